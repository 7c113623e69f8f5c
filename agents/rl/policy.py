"""The agent that runs a trained policy, and the policy's file format."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ...common.serialization import FileFormat
from ...common.validation import Floats, validate_finite_array
from ...envs.env import unwrap_env
from ...envs.wrappers.scaling import Scaler, Scaling
from ..base import Agent, Observation
from ..model_based.adapter import read_measurements
from .history import HistoryEncoder
from .identity import describe_training_env, find_env_mismatch
from .network import Layer, evaluate_network, parse_layers

FORMAT = FileFormat("policy", 3)
POLICY_FILE = "policy.json"
# The entries of the training record that every format version has.
TRAINING_KEYS = ("algorithm", "seed", "budget", "steps", "seconds", "curve", "best", "versions")


class _TimedDesign(NamedTuple):
    """A design, and the episode time at which it was chosen."""

    time: float
    design: Floats


class PolicyAgent(Agent):
    """Maps raw observations to designs with a trained network. `train` and `load` return one.

    Args:
        scaler: The observation and action scaling used in training, bound to the environment.
        layers: The network.
        training: The training record.
        history: Encodes the episode's history as further inputs. It is None for policy files of
            versions 1 and 2.

    Attributes:
        training: Has ``algorithm``, ``seed`` and ``max_episode_steps``; the exploration ``budget``
            and the ``steps`` completed; the learning ``curve`` of [steps, unscaled validation
            cost]; and its ``best`` point, which belongs to ``layers``. ``used`` has the
            environment ``steps`` and wall-clock ``seconds`` of each phase: ``tuning`` the warm
            start, calibrating the ``scaling``, ``demonstrations`` with behaviour cloning,
            ``exploration`` and ``validation``. Their sums are ``total_steps`` and ``seconds``;
            versions 1 and 2 count only exploration steps. ``demonstrations`` lists the ``seed``
            and ``designs`` of each teacher episode. ``shield`` is None, or the lower and upper
            design bounds of the safe set used in training.
    """

    knowledge = "episodes of the same scenario, before the run"
    sees = "measurements"

    def __init__(
        self,
        scaler: Scaler,
        layers: Sequence[Layer],
        training: dict[str, Any],
        history: HistoryEncoder | None = None,
    ) -> None:
        super().__init__(scaler.env, seed=0)
        self.scaler, self.layers, self.training = scaler, layers, training
        self.history = history

    def begin(self) -> None:
        self._previous: _TimedDesign | None = None
        if self.history:
            self._averages = self.history.create_initial_averages(1)

    def design(self, observation: Observation) -> Floats:
        previous = self._previous
        if self.history and previous is not None and previous.time == observation.time:
            return previous.design  # A repeated call must not update the averages again.
        design = self._compute_design(self._encode_inputs(observation)[0])
        self._previous = _TimedDesign(observation.time, design)
        return design

    def _encode_inputs(self, observation: Observation) -> Floats:
        """Return the network's inputs, shape (1, input_size), and update the running averages."""
        features, encoder = self.scaler.compute_features(observation.vector[None]), self.history
        if encoder is None:
            return features
        if self._previous is None:
            return encoder.encode_initial(features)
        samples = None
        if encoder.reads_samples:
            samples = self._extract_samples(encoder, observation, self._previous)
        inputs, self._averages = encoder.encode_step(self._averages, features, samples)
        return inputs

    def _extract_samples(
        self, encoder: HistoryEncoder, observation: Observation, previous: _TimedDesign
    ) -> Floats | None:
        """Return the last interval's outputs and commands, shape (1, sample_count, signal_count).

        They are the measurements that an identifying agent receives. If they are missing or
        incomplete, this warns and returns None.
        """
        log = read_measurements(self.env, observation, previous.time, previous.design)
        commands = [] if log.commands is None else [log.commands]
        samples = np.hstack([log.outputs[:-1], *commands])
        if encoder.accepts_samples(samples):
            return samples[None]
        warnings.warn(
            "the policy did not receive the samples of the last interval, and uses only the "
            "observation; call act(observation, info) once in every interval",
            stacklevel=2,
        )
        return None

    def _compute_design(self, inputs: Floats) -> Floats:
        action = self.scaler.to_env_action(evaluate_network(self.layers, inputs))
        design = self.env.to_params(action)
        # A policy that was trained behind a shield has no training data outside its bounds.
        shield_bounds = self.training.get("shield")
        return design.clip(*shield_bounds) if shield_bounds else design

    @property
    def settings(self) -> dict[str, Any]:
        return {key: self.training[key] for key in ("algorithm", "seed", "steps")}

    def dumps(self) -> str:
        """Return the JSON text of the policy file."""
        return FORMAT.dumps(
            {
                "env": describe_training_env(self.env, self.scaler.reads_summary),
                "training": self.training,
                "scaling": asdict(self.scaler.measured),
                "history": self.history and {"standards": self.history.standards},
                "layers": [vars(layer) for layer in self.layers],
            }
        )

    @classmethod
    def load(cls, path: str | Path, env: Any, *, transfer: bool = False) -> Self:
        """Load a policy file. It is plain JSON: nothing is unpickled, and torch is not needed.

        Args:
            path: The policy file, or the output directory of the training run.
            env: The training environment. Any other raises a ValueError that names the difference.
            transfer: Also accept the same plant with a different scenario, parameters or cost.
        """
        path, env = Path(path), unwrap_env(env)
        if path.is_dir():
            path /= POLICY_FILE
        if not path.is_file():
            raise FileNotFoundError(f"there is no policy at {path}; 'qcodesign train' writes one")
        with FORMAT.open_content(path) as content:
            mismatch = find_env_mismatch(content["env"], env, transfer)
            if mismatch is None:
                # Version 1 has no "standards", and reads no summary.
                scaler = Scaler(env, Scaling(**{"standards": (), **content["scaling"]}))
                history = content.get("history")
                encoder = HistoryEncoder(scaler, history["standards"]) if history else None
                action_size = len(env.plant.param_names)
                layers = parse_layers(content["layers"], (encoder or scaler).size, action_size)
                training = _parse_training_record(content["training"], action_size)
                return cls(scaler, layers, training, encoder)
        raise ValueError(f"{path} {mismatch}")


def _parse_training_record(stored: Mapping[str, Any], action_size: int) -> dict[str, Any]:
    """Return `PolicyAgent.training`, with defaults for the entries that versions 1 and 2 lack."""
    record = {key: stored[key] for key in TRAINING_KEYS}
    defaults = {
        "used": {"exploration": {"steps": record["steps"], "seconds": record["seconds"]}},
        "total_steps": record["steps"],
        "demonstrations": [],
        "max_episode_steps": None,
        "shield": None,
    }
    record |= {key: stored.get(key, default) for key, default in defaults.items()}
    if record["shield"] is not None:
        record["shield"] = validate_finite_array(
            "its shield", record["shield"], (2, action_size)
        ).tolist()
    return record
