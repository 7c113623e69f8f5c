"""A Stable-Baselines3 model that is trained in reproducible stages, and its checkpoints."""

import io
import math
import random
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import stable_baselines3
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecEnvWrapper

from ....common.serialization import FileFormat, write_atomically
from ....common.validation import Floats
from ....envs import CoDesignEnv, SafeSet
from ....envs.vector import CoDesignVectorEnv
from ....envs.wrappers.centering import EXPLORATION_STD
from ....envs.wrappers.learnable import LearnableVector
from ....envs.wrappers.scaling import TRAINING_ACCURACY, Scaling
from ....envs.wrappers.shield import apply_shield
from ..algorithms import get_hyperparameters
from ..history import HistoryEncoder, HistoryObservation
from ..network import Layer
from .common_random_numbers import (
    EXPLORATION_SEED_RANGE,
    assign_group_seeds,
    copy_with_realization_cache,
    subtract_group_baseline,
)
from .off_policy import SAC, TD3
from .vec_env import SB3VecEnv

FORMAT = FileFormat("checkpoint", 2)
_OFF_POLICY_CLASSES = {"sac": SAC, "td3": TD3}
_COUNTERS_MEMBER, _REPLAY_MEMBER = "qcodesign.json", "replay.npz"
_REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_MAX_BUFFER_SIZE = 16_384  # small, so that the critics are fitted near the current policy
_MAX_RESCALING, _MAX_INITIAL_RESCALING = 30.0, 1e6
# PPO uses little noise on the Lyapunov weights: their rare, large penalties would raise the gains.
_LYAPUNOV_WEIGHT_LOG_STD = -1.5
_CLONING_STEP_COUNT, _CLONING_BATCH_SIZE, _CLONING_LEARNING_RATE = 600, 256, 2e-3
_CLONING_WEIGHT_DECAY = 1.0  # prevents overfitting to a few demonstrations


@contextmanager
def _isolate_global_state(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators from ``rng`` and configure torch; restore both on exit."""
    numpy_random: Any = np.random
    python_state, numpy_state = random.getstate(), numpy_random.get_state()
    thread_count = torch.get_num_threads()
    validates_arguments = torch.distributions.Distribution._validate_args
    with torch.random.fork_rng(devices=[]):
        seed = int(rng.integers(2**32))
        random.seed(seed)
        numpy_random.seed(seed)
        torch.default_generator.manual_seed(seed)
        torch.set_num_threads(1)  # Faster for small networks, and the summation order is fixed.
        # The environment validates every action.
        torch.distributions.Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            torch.distributions.Distribution.set_default_validate_args(validates_arguments)
            random.setstate(python_state)
            numpy_random.set_state(numpy_state)
            torch.set_num_threads(thread_count)


class _ScaleReward(VecEnvWrapper):
    """Multiplies the rewards by ``gain``."""

    def __init__(self, envs: SB3VecEnv, gain: float) -> None:
        super().__init__(envs)
        self.gain = gain

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, self.gain * rewards, dones, infos


class _RolloutEndCallback(BaseCallback):
    """Calls ``function`` after each rollout, before the policy update."""

    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self.function = function

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self.function()


def _create_training_envs(
    env: CoDesignEnv,
    env_count: int,
    scaling: Scaling,
    safe_set: SafeSet | None,
    encoder: HistoryEncoder | None,
) -> SB3VecEnv:
    """Return ``env_count`` scaled copies of ``env``, integrated at the training accuracy."""
    base_env = CoDesignVectorEnv(
        copy_with_realization_cache(env),
        env_count,
        autoreset_mode=AutoresetMode.SAME_STEP,
        accuracy=TRAINING_ACCURACY,
    )
    scaled_env = LearnableVector(apply_shield(base_env, safe_set), scaling)
    vector_env: VectorEnv = HistoryObservation(scaled_env, encoder) if encoder else scaled_env
    return SB3VecEnv(vector_env, full_infos=False)


class Learner:
    """A Stable-Baselines3 model with its scaled training environments.

    Args:
        env: The environment to copy.
        algo: A key of `ALGORITHMS`.
        budget: The total number of exploration steps, over which the learning rate decays.
        scaling: The calibrated scaling. If it has a ``centre``, that is the warm start.
        rng: Seeds the initial weights.
        safe_set: If given, training runs behind a shield with this set.
        encoder: Adds the history to the scaled observations, if given.
    """

    def __init__(
        self,
        env: CoDesignEnv,
        algo: str,
        budget: int,
        scaling: Scaling,
        rng: np.random.Generator,
        safe_set: SafeSet | None = None,
        encoder: HistoryEncoder | None = None,
    ) -> None:
        is_centered = scaling.centre is not None
        self.algorithm = algorithm = get_hyperparameters(algo, is_centered)
        self.budget, self.is_on_policy = budget, algo not in _OFF_POLICY_CLASSES
        self._initial_log_std = math.log(EXPLORATION_STD) if is_centered else 0.0
        self._base_envs = _create_training_envs(env, algorithm.num_envs, scaling, safe_set, encoder)
        self.envs = _ScaleReward(self._base_envs, algorithm.reward_gain)
        model_class = _OFF_POLICY_CLASSES.get(algo, stable_baselines3.PPO)
        options = self._get_model_options(len(env.plant.param_names))
        # No seed is passed: the library would seed the environments with it, and it is held out.
        with _isolate_global_state(rng):
            self.model: Any = model_class("MlpPolicy", self.envs, device="cpu", **options)
        self.model.set_logger(Logger(None, []))
        if self.is_on_policy:
            self.model.policy.log_std.data[len(env.plant.gains) :] = _LYAPUNOV_WEIGHT_LOG_STD
            # Random initial values can be 1,000 times the rewards, and would distort advantages.
            self.model.policy.value_net.weight.data.zero_()
        if is_centered:
            self._center_actor()

    def _get_model_options(self, action_size: int) -> dict[str, Any]:
        """Return the keyword arguments of the algorithm's class."""
        algorithm = self.algorithm
        options = dict(algorithm.options)
        options["policy_kwargs"] = {**algorithm.policy, "optimizer_kwargs": {"fused": True}}
        if self.is_on_policy:
            options["n_steps"] = algorithm.rollout
        else:
            options["train_freq"] = algorithm.rollout
            options["buffer_size"] = min(self.budget, _MAX_BUFFER_SIZE)
        if algorithm.action_noise:
            noise_std = np.full(action_size, algorithm.action_noise)
            options["action_noise"] = NormalActionNoise(np.zeros(action_size), noise_std)
        return options

    def _center_actor(self) -> None:
        """Initialise the actor to output the action 0 for every input, with little noise."""
        model, output_layer = self.model, self._get_linear_layers()[-1]
        output_layer.weight.data.zero_()
        output_layer.bias.data.zero_()
        if self.is_on_policy:
            model.policy.log_std.data.fill_(self._initial_log_std)
            return
        model.is_centered = True
        if isinstance(model, SAC):
            log_std_layer: Any = model.actor.log_std
            log_std_layer.weight.data.zero_()
            log_std_layer.bias.data.fill_(self._initial_log_std)
        else:
            model.actor_target.load_state_dict(model.actor.state_dict())

    def clone_behavior(self, inputs: Floats, actions: Floats, rng: np.random.Generator) -> None:
        """Fit PPO's actor to a teacher's actions, by minimising the mean squared error with AdamW.

        Args:
            inputs: Shape (example_count, input_size).
            actions: Shape (example_count, action_size).
            rng: Seeds the selection of minibatches.
        """
        actor = self._get_actor()
        features = torch.as_tensor(inputs, dtype=torch.float32)
        targets = torch.as_tensor(actions, dtype=torch.float32)
        optimizer = torch.optim.AdamW(
            actor.parameters(),
            _CLONING_LEARNING_RATE,
            weight_decay=_CLONING_WEIGHT_DECAY,
            fused=True,
        )
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, _CLONING_STEP_COUNT)
        with _isolate_global_state(rng):
            for indices in torch.randint(len(features), (_CLONING_STEP_COUNT, _CLONING_BATCH_SIZE)):
                optimizer.zero_grad()
                loss = (actor(features[indices]) - targets[indices]).square().mean()
                loss.backward()
                optimizer.step()
                scheduler.step()

    def learn_until(self, step_count: int, rng: np.random.Generator) -> None:
        """Train on new episodes until the model has taken ``step_count`` steps in total.

        The result depends only on ``rng`` and on the state that `save_checkpoint` stores.
        """
        model = self.model
        progress = model.num_timesteps / self.budget
        model.learning_rate = self.algorithm.learning_rate * (1 - progress)
        model._setup_lr_schedule()
        if self.is_on_policy:
            # A policy whose noise stays high keeps a costly distance from the failing designs.
            final_log_std = self.algorithm.last_log_std
            max_log_std = self._initial_log_std * (1 - progress) + final_log_std * progress
            model.policy.log_std.data.clamp_(max=max_log_std)
        first_seed = int(rng.integers(*EXPLORATION_SEED_RANGE))
        self._base_envs.set_seeds(assign_group_seeds(first_seed, self.algorithm.num_envs))
        model.action_space.seed(int(rng.integers(2**32)))
        model.set_env(self.envs, force_reset=True)
        with _isolate_global_state(rng):
            model.learn(
                step_count - model.num_timesteps,
                _RolloutEndCallback(self._postprocess_rollout) if self.is_on_policy else None,
                log_interval=None,
                reset_num_timesteps=False,
            )
        if self.is_on_policy:
            self._rescale_values(_MAX_RESCALING)

    def _postprocess_rollout(self) -> None:
        """Subtract the group baseline from PPO's advantages, and normalise them."""
        buffer = self.model.rollout_buffer
        if self.model.num_timesteps == self.algorithm.batch:
            buffer.returns *= self._rescale_values(_MAX_INITIAL_RESCALING)
        # The library's own normalisation fails for advantages that are not well above 1e-8.
        advantages = subtract_group_baseline(buffer.advantages)
        buffer.advantages[:] = advantages / (advantages.std() or 1.0)

    def _rescale_values(self, max_factor: float) -> float:
        """Scale the rewards and the critic so that the returns have unit standard deviation.

        The returns shrink by a factor of 1,000 once episodes stop failing, and would then be
        smaller than the critic's error.

        Returns:
            The factor applied, which is between 1 / ``max_factor`` and ``max_factor``.
        """
        return_std = float(self.model.rollout_buffer.returns.std())
        factor = 1 / float(np.clip(return_std, 1 / max_factor, max_factor))
        self.envs.gain *= factor
        for parameter in self.model.policy.value_net.parameters():
            parameter.data *= factor
        return factor

    def _get_actor(self) -> torch.nn.Sequential:
        """Return the modules that map an input to the mean action. They share the weights."""
        policy = self.model.policy
        if self.is_on_policy:
            return torch.nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
        hidden_layers = getattr(policy.actor, "latent_pi", torch.nn.Identity())
        return torch.nn.Sequential(hidden_layers, policy.actor.mu)

    def _get_linear_layers(self) -> list[torch.nn.Linear]:
        modules = self._get_actor().modules()
        return [module for module in modules if isinstance(module, torch.nn.Linear)]

    def export_layers(self) -> list[Layer]:
        """Return a NumPy copy of the deterministic actor."""
        hidden_activation = "tanh" if self.is_on_policy else "relu"
        output_activation = "clip" if self.is_on_policy else "tanh"
        modules = self._get_linear_layers()
        return [
            Layer(
                module.weight.detach().double().numpy(),
                module.bias.detach().double().numpy(),
                output_activation if module is modules[-1] else hidden_activation,
            )
            for module in modules
        ]

    def save_checkpoint(self, path: Path) -> None:
        """Write the Stable-Baselines3 archive, with the counters and the replay buffer appended."""
        model, content = self.model, io.BytesIO()
        model.save(content)
        counters = {
            "steps": model.num_timesteps,
            "updates": model._n_updates,
            "gain": self.envs.gain,
            "log_values": not self.is_on_policy,
        }
        with zipfile.ZipFile(content, "a") as archive:
            if not self.is_on_policy:
                buffer = model.replay_buffer
                arrays = {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAY_ARRAYS}
                with archive.open(_REPLAY_MEMBER, "w", force_zip64=True) as file:
                    np.savez(file, **arrays)
            archive.writestr(_COUNTERS_MEMBER, FORMAT.dumps(counters))
        write_atomically(path, content.getvalue())

    def load_checkpoint(self, path: Path) -> None:
        """Restore the counters, tensors and arrays of a checkpoint. Nothing is unpickled."""
        model = self.model
        try:
            with zipfile.ZipFile(path) as archive:
                counters = FORMAT.loads(archive.read(_COUNTERS_MEMBER), path)
                model.num_timesteps, model._n_updates = counters["steps"], counters["updates"]
                self.envs.gain = counters["gain"]
                if not self.is_on_policy:
                    self._load_replay_buffer(np.load(io.BytesIO(archive.read(_REPLAY_MEMBER))))
            _, parameters, _ = load_from_zip_file(path, load_data=False, device="cpu")
            if self.is_on_policy or counters.get("log_values"):
                model.set_parameters(parameters, device="cpu")
            else:
                # Version 1 has critics on a linear scale. New ones learn from its replay buffer.
                self._load_actor_weights(parameters["policy"])
        except (zipfile.BadZipFile, KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is a truncated or damaged checkpoint: {error}") from error

    def _load_actor_weights(self, stored_state: Any) -> None:
        state = self.model.policy.state_dict()
        state.update({name: stored_state[name] for name in state if name.startswith("actor")})
        self.model.policy.load_state_dict(state)

    def _load_replay_buffer(self, arrays: Any) -> None:
        buffer = self.model.replay_buffer
        for name in _REPLAY_ARRAYS:
            if name != "timeouts" or name in arrays:  # Version 1 has no "timeouts".
                stored = arrays[name]
                getattr(buffer, name)[: len(stored)] = stored
        steps_per_env = self.model.num_timesteps // buffer.n_envs
        wrap_count, buffer.pos = divmod(steps_per_env, buffer.buffer_size)
        buffer.full = wrap_count > 0
