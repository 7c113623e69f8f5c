"""An adapter from any object with a Stable-Baselines3 ``predict`` method to an `Agent`."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ....common.formatting import format_repr
from ....common.options import apply_overrides
from ....common.validation import Floats, validate_finite_array
from ....envs.wrappers.learnable import build_feature_space
from ....envs.wrappers.scaling import Scaler, Scaling
from ...base import Agent, Observation, Seed
from .model_file import is_model_file, read_model, read_statistics
from .normalization import (
    TimeFeature,
    find_statistics_file,
    get_attached_statistics,
    needs_statistics,
)
from .spaces import find_label_mismatch, find_space_mismatch, get_space_label

_PREDICT_KEYWORDS = ("state", "episode_start", "deterministic")


class ExternalAgent(Agent):
    """Runs a policy trained outside qcodesign. `make_agent` and `run_episode` apply it implicitly.

    It calls ``predict`` as Stable-Baselines3's ``evaluate_policy`` does: with a batch of one
    observation, and with those of ``state``, ``episode_start`` and ``deterministic=True`` that it
    accepts. ``predict`` returns the actions, or a pair of the actions and the next recurrent state.

    **Loading a ``.zip`` or its statistics runs the pickled code in them.** Load only files that you
    trust.

    Args:
        env: The environment, without the wrappers that the policy was trained through.
        policy: An object with ``predict``, or the path of a Stable-Baselines3 model of any
            algorithm. A ValueError is raised if its spaces differ from the environment's.
        seed: Unused; every agent accepts it.
        statistics: The ``VecNormalize`` that it was trained through, or its file; False disables
            normalisation. If None, a model in memory supplies its own. For ``NAME.zip``, its
            directory is searched in this order: ``NAME_vecnormalize.pkl``,
            ``NAME/vecnormalize.pkl``, the file that ``CheckpointCallback`` wrote with it,
            ``vecnormalize.pkl``, and the file of an RL Zoo run. The spelling ``vec_normalize`` is
            accepted too. A model that needs statistics is rejected without them, or with those of
            another training run. For an off-policy model that was loaded with ``env=``, that need
            may be undecidable, and this argument is then required.
        scaling: The `Scaling` of the `Learnable` that it was trained through. A Stable-Baselines3
            model stores it in its observation space, so only other policies need this argument.

    Attributes:
        training: Has the number of training ``steps``, if the policy records it.
        statistics_file: The file that the statistics were loaded from, or None.
    """

    knowledge = "what it learnt in its own training"

    def __init__(
        self,
        env: Any,
        policy: Any,
        *,
        seed: Seed = None,
        statistics: Any = None,
        scaling: Scaling | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(env, seed=seed)
        path = Path(policy) if isinstance(policy, str | Path) else None
        self.policy = policy = read_model(path) if path else policy
        self._name = str(path or type(policy).__name__)
        if not has_predict(policy):
            raise TypeError(f"a policy needs the method predict, which {format_repr(policy)} lacks")
        self.sees = getattr(policy, "sees", "measurements")
        step_count = getattr(policy, "num_timesteps", None)
        self.training = {} if step_count is None else {"steps": int(step_count)}
        scaling = scaling or get_space_label(policy).get("scaling")
        self._scaler = self._create_scaler(scaling)
        self.statistics_file: Path | None = None
        self._statistics = self._load_statistics(statistics, path)
        self._keywords = _get_accepted_keywords(policy)

    def _create_scaler(self, scaling: Any) -> Scaler | None:
        """Return the scaler for ``scaling``, if any, after checking the policy's spaces."""
        # The labels are compared first: another plant's scaling would raise a less clear error.
        if mismatch := find_label_mismatch(self.policy, self.env):
            raise ValueError(f"the policy {self._name} {mismatch}")
        scaler = None if scaling is None else Scaler(self.env, apply_overrides(Scaling(), scaling))
        space = build_feature_space(scaler) if scaler else self.env.observation_space
        if mismatch := find_space_mismatch(self.policy, self.env, space):
            raise ValueError(f"the policy {self._name} {mismatch}")
        return scaler

    def _locate_time_feature(self) -> TimeFeature:
        """Find how the policy's input encodes the time, from zero observations at two times."""
        column = self.env.observation_names.index("time", len(self.plant.output_names))
        inputs = np.zeros((2, len(self.env.observation_names)))
        inputs[:, column] = self.plant.times[:2]
        if self._scaler:
            column, inputs = 0, self._scaler.compute_features(inputs)
        first, second = inputs[:, column].tolist()
        return TimeFeature(column, first, second - first, len(self.plant.times) - 1)

    def _find_default_statistics(self, path: Path | None) -> Any:
        """Return the policy's own ``VecNormalize`` or its file; None if it needs none."""
        is_needed = needs_statistics(self.policy, self._locate_time_feature())
        if is_needed is False:
            return None
        statistics = (
            find_statistics_file(self.policy, path)
            if path
            else get_attached_statistics(self.policy)
        )
        if statistics is not None:
            return statistics
        if is_needed is None:
            raise ValueError(
                f"the policy {self._name} may have been trained through VecNormalize: loading it "
                "with env= cleared the attributes that show this. Pass the path of its .zip, load "
                "it without env=, or pass the option statistics (False if it needs none)"
            )
        remedy = (
            f"Save them as {path.with_suffix('')}_vecnormalize.pkl, or pass" if path else "Pass"
        )
        raise ValueError(
            f"the policy {self._name} was trained through VecNormalize, but its statistics were "
            f"not found. {remedy} them as the option statistics; statistics=False disables "
            "normalisation"
        )

    def _load_statistics(self, source: Any, path: Path | None) -> Any:
        """Return the ``VecNormalize`` for the argument ``statistics``, checked against ``env``."""
        if source is None:
            source = self._find_default_statistics(path)
        if source is None or source is False:
            return None
        self.statistics_file = Path(source) if isinstance(source, str | Path) else None
        statistics = read_statistics(self.statistics_file) if self.statistics_file else source
        if not hasattr(statistics, "normalize_obs"):
            raise ValueError(f"statistics must be a VecNormalize or its file, not {source}")
        space = build_feature_space(self._scaler) if self._scaler else self.env.observation_space
        # An unpickled VecNormalize forwards unknown attributes to an environment that it lacks.
        spaces = SimpleNamespace(observation_space=statistics.observation_space)
        mismatch = find_label_mismatch(spaces, self.env)
        if mismatch := mismatch or find_space_mismatch(spaces, self.env, space):
            raise ValueError(f"the VecNormalize {source} {mismatch}")
        return statistics

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "policy": Path(self._name).name,
            "normalised": self._statistics is not None and bool(self._statistics.norm_obs),
            "scaled": self._scaler is not None,
            **self.training,
        }

    def begin(self) -> None:
        self._recurrent_state: Any = None
        self._is_episode_start = True

    def design(self, observation: Observation) -> Floats:
        if observation.time == 0:  # The previous episode may have ended in its first step.
            self.begin()
        inputs = observation.vector[None]
        if self._scaler:
            inputs = self._scaler.compute_features(inputs)
        if self._statistics is not None:
            inputs = self._statistics.normalize_obs(inputs)
        actions = self._predict_actions(inputs)
        shape = (len(self.plant.param_names),)
        action = validate_finite_array(f"the action of {self._name}", np.ravel(actions), shape)
        return self.env.to_params(self._scaler.to_env_action(action) if self._scaler else action)

    def _predict_actions(self, inputs: Floats) -> Any:
        """Call the policy's ``predict``, and store the next recurrent state if it returns one."""
        keywords = {
            "state": self._recurrent_state,
            "episode_start": np.array([self._is_episode_start]),
            "deterministic": True,
        }
        result = self.policy.predict(inputs, **{name: keywords[name] for name in self._keywords})
        has_state = isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) > 0
        actions, self._recurrent_state = result if has_state else (result, None)
        self._is_episode_start = False
        return actions


def _get_accepted_keywords(policy: Any) -> list[str]:
    """Return those of `_PREDICT_KEYWORDS` that ``policy.predict`` accepts."""
    parameters = inspect.signature(policy.predict).parameters
    accepts_any = any(item.kind is item.VAR_KEYWORD for item in parameters.values())
    return [name for name in _PREDICT_KEYWORDS if accepts_any or name in parameters]


def has_predict(candidate: Any) -> bool:
    """Return True if ``candidate`` is an instance, not a class, with a ``predict`` method."""
    return callable(getattr(candidate, "predict", None)) and not isinstance(candidate, type)


def coerce_agent(agent: Any, env: Any) -> Any:
    """Wrap a model file, or a policy without ``act`` and ``reset``, in an `ExternalAgent`.

    Any other ``agent`` is returned unchanged.
    """
    has_agent_interface = hasattr(agent, "act") and hasattr(agent, "reset")
    is_external = is_model_file(agent) or (has_predict(agent) and not has_agent_interface)
    return ExternalAgent(env, agent) if is_external else agent
