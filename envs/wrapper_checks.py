"""Detect wrappers that change the observations, actions or rewards that a consumer relies on.

Library wrappers are identified by their class. A custom ``step`` may do anything, so a
`WrapperMonitor` compares its inputs and outputs with those of the base environment.
"""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..common.validation import Floats

OBSERVATIONS, ACTIONS, REWARDS = "observations", "actions", "rewards"

_LIBRARIES = ("gymnasium.", "stable_baselines3.", f"{__package__}.")
_BASES = ("Wrapper", "VectorWrapper", "VecEnvWrapper")
_INTERFACES = ("Env", "VectorEnv", "VecEnv")
_HOOKS = {"reset", "step", "step_async", "step_wait", "action", "actions"}
_HOOKS |= {"observation", "observations", "reward", "rewards"}
# Keyed by class name, since Stable-Baselines3 is optional. A class takes precedence over its bases.
_CHANGES = {
    name: changes
    for changes, names in {
        (): "Autoreset ClipAction DictInfoToList FlattenObservation HumanRendering Monitor "
        "OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo RenderCollection "
        "TimeLimit VecCheckNan VecMonitor VecVideoRecorder",
        (OBSERVATIONS,): "ObservationWrapper VectorObservationWrapper FrameStackObservation "
        "VecFrameStack",
        (ACTIONS,): "ActionWrapper VectorActionWrapper RepeatAction Shield _VectorShield",
        (REWARDS,): "RewardWrapper VectorRewardWrapper NormalizeReward",
        (OBSERVATIONS, ACTIONS): "MaxAndSkipObservation",
        (OBSERVATIONS, ACTIONS, REWARDS): "Learnable LearnableVector",
    }.items()
    for name in names.split()
}


def _is_wrapper(item: object) -> bool:
    return any(base.__name__ in _BASES and _is_library(base) for base in type(item).__mro__)


def _is_library(base: type) -> bool:
    return str(base.__module__).startswith(_LIBRARIES)


def _get_inner_layers(layer: Any) -> list[Any]:
    """Return what ``layer`` wraps. Wrappers forward attributes, so only its own are read."""
    attributes = getattr(layer, "__dict__", {})
    for name in ("venv", "env", "envs", "batch", "prototype"):
        if name in attributes:
            return attributes[name] if isinstance(attributes[name], list) else [attributes[name]]
    inner = getattr(layer, "unwrapped", layer)
    return [] if inner is layer else [inner]


def iterate_layers(env: Any) -> Iterator[Any]:
    """Yield ``env`` and everything inside its wrappers and vector environments, outermost first."""
    yield env
    if _is_wrapper(env) or not isinstance(env, gym.Env):
        for inner in _get_inner_layers(env):
            yield from iterate_layers(inner)


def list_wrappers(env: Any) -> list[Any]:
    """Return the wrappers among the layers of ``env``, outermost first."""
    return list(filter(_is_wrapper, iterate_layers(env)))


def _get_known_class_name(wrapper: Any) -> str | None:
    names = (base.__name__ for base in type(wrapper).__mro__ if _is_library(base))
    return next((name for name in names if name in _CHANGES or name == "VecNormalize"), None)


def list_changes(wrapper: Any) -> list[str]:
    """Return which of observations, actions and rewards it changes, by its class and spaces."""
    inner, name = _get_inner_layers(wrapper)[0], _get_known_class_name(wrapper)
    if name == "VecNormalize":
        return [OBSERVATIONS] * wrapper.norm_obs + [REWARDS] * wrapper.norm_reward
    changed = set(_CHANGES.get(name or "", ()))
    if wrapper.observation_space != inner.observation_space:
        changed.add(OBSERVATIONS)
    if name != "ClipAction" and wrapper.action_space != inner.action_space:
        changed.add(ACTIONS)
    elif type(wrapper).__name__ == "RescaleAction":
        changed.discard(ACTIONS)  # Rescaling onto the same box is the identity.
    return [quantity for quantity in (OBSERVATIONS, ACTIONS, REWARDS) if quantity in changed]


def is_opaque(wrapper: Any) -> bool:
    """Return True if ``wrapper`` steps or resets with code whose effect is unknown."""
    is_known = _get_known_class_name(wrapper) is not None
    return any(
        not _HOOKS.isdisjoint(vars(base))
        for base in type(wrapper).__mro__
        if not _is_library(base) or not (is_known or base.__name__ in _BASES + _INTERFACES)
    )


def _keeps_units(wrapper: Any) -> bool:
    return bool(vars(wrapper).get("keeps_units", getattr(type(wrapper), "keeps_units", False)))


def _make_wrapper_error(responsible: Iterable[Any], quantity: str) -> ValueError:
    names = " or ".join(dict.fromkeys(type(wrapper).__name__ for wrapper in responsible))
    return ValueError(
        f"the wrapper {names} changes the {quantity}, which qcodesign reads in the environment's "
        "units. Use the environment without it. If it only perturbs them, as noise does, set "
        "keeps_units = True on it"
    )


def check_wrappers(env: Any, needed: Iterable[str] = (OBSERVATIONS, ACTIONS)) -> None:
    """Raise a ValueError if a wrapper of ``env`` is known to change anything in ``needed``."""
    for wrapper in list_wrappers(env):
        changed = [quantity for quantity in list_changes(wrapper) if quantity in needed]
        if changed and not _keeps_units(wrapper):
            raise _make_wrapper_error([wrapper], " and ".join(changed))


class _Callers(list[Any]):
    """The objects whose ``step`` is on the call stack. Copies and pickles omit them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Callers, ()


class StepRecord(NamedTuple):
    """The last reset or step of a base environment, or of a batch of its copies."""

    sequence_number: int = 0
    observations: Floats | None = None
    actions: ArrayLike | None = None
    rewards: ArrayLike | None = None
    callers: Iterable[Any] = ()

    def create_next(self, observations: Floats, actions: Any, rewards: Any) -> "StepRecord":
        """Return the record of the current step. Its wrappers are found on the call stack."""
        callers, frame = _Callers(), inspect.currentframe()
        while frame := frame and frame.f_back:
            if frame.f_code.co_name in ("step", "step_wait"):
                callers.append(frame.f_locals.get("self"))
        return StepRecord(self.sequence_number + 1, observations.copy(), actions, rewards, callers)


def _are_batches_close(first: ArrayLike, second: ArrayLike) -> bool:
    """Return True if two batches are close; one may be a single row of the other."""
    first, second = np.atleast_2d(first, second)
    if len(first) != len(second) and min(len(first), len(second)) > 1:
        return True
    # The tolerance allows for a cast to float32.
    rows = np.isclose(first, second, rtol=1e-6, atol=1e-6).all(axis=1)
    return bool(rows.all() if len(first) == len(second) else rows.any())


class WrapperMonitor:
    """Raises when a wrapper changes the data between a base environment and its consumer.

    Args:
        env: The base environment.
        wrappers: The wrappers in between; by default those on the call stack of each step.
    """

    def __init__(self, env: Any, wrappers: list[Any] | None = None) -> None:
        self._env, self._wrappers = env, wrappers
        self._sequence_number, self._actions = -2, np.empty(0)
        self._ignored: set[str] = set()

    def record_actions(self, actions: ArrayLike) -> None:
        """Record the actions that are about to be applied."""
        self._sequence_number, self._actions = (
            self._env.traffic.sequence_number,
            np.array(actions, float),
        )

    def check_step(self, observations: ArrayLike, rewards: ArrayLike | None = None) -> None:
        """Check a step's results, if it is the only step since `record_actions`."""
        record = self._env.traffic
        if record.sequence_number != self._sequence_number + 1 or record.actions is None:
            return
        pairs = {
            OBSERVATIONS: (observations, record.observations),
            ACTIONS: (self._actions.clip(-1, 1), np.clip(record.actions, -1, 1)),
        }
        if rewards is not None:
            pairs[REWARDS] = np.reshape(rewards, (-1, 1)), np.reshape(record.rewards, (-1, 1))
        differing = [quantity for quantity, pair in pairs.items() if not _are_batches_close(*pair)]
        for quantity in (quantity for quantity in differing if quantity not in self._ignored):
            if responsible := self._find_responsible_wrappers(quantity):
                raise _make_wrapper_error(responsible, quantity)
            self._ignored.add(quantity)  # caused by the caller, e.g. exploration noise

    def _find_responsible_wrappers(self, quantity: str) -> list[Any]:
        candidates = self._wrappers
        if candidates is None:
            callers = filter(_is_wrapper, self._env.traffic.callers)
            candidates = [
                item for item in callers if any(part is self._env for part in iterate_layers(item))
            ]
        known = [wrapper for wrapper in candidates if quantity in list_changes(wrapper)]
        suspects = known + [wrapper for wrapper in candidates if is_opaque(wrapper)]
        if any(map(_keeps_units, suspects)):
            return [wrapper for wrapper in known if not _keeps_units(wrapper)]
        return known or suspects
