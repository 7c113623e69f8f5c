"""Wrappers that scale the problem for a learner. ``info`` keeps the true costs."""

from dataclasses import asdict
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ...common.options import apply_overrides
from ..env import CoDesignEnv, get_template_env
from ..specs import decode_option
from ..wrapper_checks import (
    ACTIONS,
    OBSERVATIONS,
    REWARDS,
    WrapperMonitor,
    check_wrappers,
    is_opaque,
    list_wrappers,
)
from .scaling import FEATURE_LIMIT, Scaler, Scaling
from .shield import list_shields


def _build_scaler(env: Any, scaling: Scaling | None) -> Scaler:
    check_wrappers(env, (OBSERVATIONS, ACTIONS, REWARDS))
    return Scaler(env, apply_overrides(Scaling(), decode_option(scaling)))


def _step_with_monitor(env: Any, monitor: WrapperMonitor | None, actions: Any) -> Any:
    if monitor is None:
        return env.step(actions)
    monitor.record_actions(actions)
    result = env.step(actions)
    monitor.check_step(*result[:2])
    return result


def _build_monitor(env: Any, scaler: Scaler) -> WrapperMonitor | None:
    wrappers = list_wrappers(env)
    return WrapperMonitor(scaler.env, wrappers) if any(map(is_opaque, wrappers)) else None


def build_feature_space(scaler: Scaler) -> gym.spaces.Box:
    """Return the space of a scaler's features, labelled with the data that reproduces them."""
    space = gym.spaces.Box(-FEATURE_LIMIT, FEATURE_LIMIT, (scaler.size,), np.float32)
    vars(space)["qcodesign"] = scaler.env.label | {"scaling": asdict(scaler.measured)}
    return space


class Learnable(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Scales observations, actions and rewards with a `Scaler`.

    The end of the plant's duration becomes a termination: no cost follows it, so a learner must
    not bootstrap from it. A Stable-Baselines3 model trained through this wrapper stores its
    scaling, and can be used as an agent on the unwrapped environment.

    Args:
        env: An environment whose observations, actions and rewards are unmodified.
        scaling: The scaler's constants.
    """

    def __init__(self, env: gym.Env[Any, Any], scaling: Scaling | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, scaling=scaling)
        super().__init__(env)
        self.scaler = _build_scaler(env, scaling)
        self._monitor = _build_monitor(env, self.scaler)
        self.observation_space = build_feature_space(self.scaler)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self.scaler.compute_features(observation), info

    def step(self, action: ArrayLike) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Apply one action on the learner's scale."""
        scaler = self.scaler
        result = _step_with_monitor(self.env, self._monitor, scaler.to_env_action(action))
        observation, reward, terminated, truncated, info = result
        scaled = float(scaler.scale_reward(float(reward), info.get("failed", False)))
        is_done = terminated or scaler.env.time >= scaler.plant.duration
        return (
            scaler.compute_features(observation),
            scaled,
            is_done,
            truncated and not is_done,
            info,
        )


class LearnableVector(VectorWrapper):
    """`Learnable` for a vector environment, in any autoreset mode.

    Args:
        env: The vector environment.
        scaling: The scaler's constants.
    """

    def __init__(self, env: VectorEnv, scaling: Scaling | None = None) -> None:
        super().__init__(env)
        self.scaler = _build_scaler(env, scaling)
        self._monitor = _build_monitor(env, self.scaler)
        self.single_observation_space = build_feature_space(self.scaler)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start episodes."""
        observations, info = self.env.reset(seed=seed, options=options)
        return self.scaler.compute_features(observations), info

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Apply one action on the learner's scale in each environment."""
        scaler = self.scaler
        result = _step_with_monitor(self.env, self._monitor, scaler.to_env_action(actions))
        observations, rewards, terminated, truncated, info = result
        failed = info.get("failed", False) | info.get("final_info", {}).get("failed", False)
        times = observations[:, len(scaler.plant.output_names)].copy()
        if "final_obs" in info:
            rows = np.flatnonzero(info["_final_obs"])
            final_observations = np.stack(info["final_obs"][rows])
            times[rows] = final_observations[:, len(scaler.plant.output_names)]
            info["final_obs"][rows] = np.fromiter(
                scaler.compute_features(final_observations), object, len(rows)
            )
        is_done = terminated | (times >= scaler.plant.duration)
        scaled = scaler.scale_reward(rewards, failed)
        return scaler.compute_features(observations), scaled, is_done, truncated & ~is_done, info


def get_scaled_template(env: Any) -> tuple[CoDesignEnv, Scaling | None]:
    """Return the `get_template_env` of ``env``, and the `Scaling` of its `Learnable` if it has one.

    The caller must scale the copies, and shield them with the set from `find_safe_set`.
    """
    scaling_wrappers = [
        item for item in list_wrappers(env) if isinstance(item, Learnable | LearnableVector)
    ]
    template = get_template_env(env, applied=scaling_wrappers + list_shields(env)[-1:])
    return template, scaling_wrappers[0].scaler.scaling if scaling_wrappers else None
