"""Project any agent's gains onto a set within which arbitrary switching is proved stable."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from ...common.validation import Floats
from ..analysis.proof_coverage import (
    RANGE_TOLERANCE,
    SAMPLED_PROOF_FIELDS,
    Allowance,
    compute_scenario_ranges,
    find_unmodeled_fields,
)
from ..env import CoDesignEnv, unwrap_env
from ..wrapper_checks import iterate_layers, list_wrappers
from .safe_set import SafeSet

# Rounding to float32 can move an action on the set's boundary this far outside it.
ACTION_TOLERANCE = 1e-7


def _list_member_envs(env: Any) -> list[CoDesignEnv]:
    """Return each environment that ``env`` steps, or the prototype of a batch."""
    members = [layer for layer in iterate_layers(env) if isinstance(layer, CoDesignEnv)]
    if hasattr(env, "num_envs"):
        base_env = getattr(env, "unwrapped", env)
        count = 1 if hasattr(base_env, "prototype") else env.num_envs
        if not isinstance(env, VectorEnv) or len(members) != count:
            raise TypeError(
                f"a shield cannot check every environment of this {type(base_env).__name__}; "
                "shield each where it is made, as in lambda: Shield(make_env(...), safe)"
            )
    unwrap_env(env)
    return members


def _check_proof_coverage(env: CoDesignEnv, safe: SafeSet) -> Iterator[str]:
    """Yield a warning for each way a run may leave the proof; raise if it does not apply."""
    safe.require_fit(env.plant)
    names, remedy = find_unmodeled_fields(env.scenario), "run without that, or without the shield"
    if safe.allowance is not None and set(names) <= set(SAMPLED_PROOF_FIELDS):
        names = safe.allowance.find_exceeded_fields(
            Allowance.from_scenario(env.plant, env.scenario)
        )
        remedy = "find the set with scenario=env.scenario"
    # Noise only perturbs a loop that is proved stable, whereas a lag can destabilize it.
    if destabilizing := [name for name in names if not name.endswith(("noise", "disturbance"))]:
        raise ValueError(
            f"the safe set's proof does not cover the scenario's {' or '.join(destabilizing)}; "
            f"{remedy}"
        )
    if names:
        yield f"this safe set's proof does not cover the scenario's {', '.join(names)}"
    if violations := safe.uncovered(np.array(compute_scenario_ranges(env.plant, env.scenario))):
        yield (
            "the scenario changes physical parameters to values that this safe set's proof does "
            f"not cover: {violations}; make them Uncertain with bounds that contain these values, "
            "and find the set with robust=True"
        )
    if not safe.holds(env.plant.initial_state):
        yield (
            "the region of this safe set's proof does not hold the plant's initial_state; find a "
            "set for this plant with safe_set"
        )


def _compute_action_bounds(env: CoDesignEnv, safe: SafeSet) -> Floats:
    """Return the lowest and the highest action whose design is in ``safe``, shape (2, action)."""
    bounds = env.to_action([safe.low, safe.high]).clip(-1.0, 1.0)
    # Move the bounds inward until the conversion to physical units rounds into the set.
    for _ in range(8):
        params = env.to_params(bounds)
        bounds = bounds + np.sign(safe.project(params) - params) * 2.0**-52
    return np.sort(bounds, axis=0)


class _ShieldMixin:
    """The projection and the checks that the single and the vector shield have in common."""

    # Tells check_wrappers that the actions stay in the environment's units.
    keeps_units = True

    def _initialize_shield(self, env: Any, safe: SafeSet) -> None:
        if not isinstance(safe, SafeSet):
            raise TypeError(f"a shield needs a SafeSet, such as safe_set(plant), not {safe!r}")
        members = _list_member_envs(env)
        for message in dict.fromkeys(
            message for member in members for message in _check_proof_coverage(member, safe)
        ):
            warnings.warn(message, stacklevel=3)
        self.safe, self._is_innermost = safe, not list_shields(env)
        # Sub-environments may have different ranges, and so different actions for the same gains.
        bounds = np.stack([_compute_action_bounds(member, safe) for member in members], axis=1)
        self._low, self._high = bounds if len(members) > 1 else bounds[:, 0]
        tolerance = RANGE_TOLERANCE * np.max(
            [np.ptp(member.plant.bounds, axis=0) for member in members], axis=0
        )
        self._min_params, self._max_params = safe.low - tolerance, safe.high + tolerance

    def allowed(self, actions: ArrayLike) -> tuple[Floats, Any]:
        """Return the nearest actions in the set, and for each whether its design was changed."""
        actions, size = np.asarray(actions, float), len(self.safe.low)
        if actions.shape[-1:] != (size,) or not np.isfinite(actions).all():
            raise ValueError(f"an action must be {size} finite numbers, not {actions}")
        allowed = np.minimum(np.maximum(actions, self._low), self._high)
        requested = np.minimum(np.maximum(actions, -1.0), 1.0)
        return allowed, (np.abs(allowed - requested) > ACTION_TOLERANCE).any(axis=-1)

    def _is_outside(self, states: Floats) -> Any:
        return ~self.safe.holds(states)

    def _check_applied(self, params: Floats) -> None:
        if self._is_innermost and ((params < self._min_params) | (params > self._max_params)).any():
            warnings.warn(
                "a wrapper inside the shield moved a design out of the safe set, so the proof does "
                "not cover this run; put the shield inside that wrapper",
                stacklevel=3,
            )


class Shield(_ShieldMixin, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Projects each action onto a safe set. The spaces are unchanged.

    ``info["shielded"]`` says whether the action was changed, and ``info["params"]`` has the design
    that was applied. ``info["outside_region"]``, which ``reset`` returns too, says whether the true
    state is outside the region of the proof. For a sampled loop it tests the states only, so it can
    miss a pending command that is too large.

    Every sub-environment of a vector environment is checked. One with other equations or sampling,
    with a `Choice`, or with parameters or a hidden delay or lag outside the proof is rejected. A
    warning is issued for one that starts outside the region, has a ``disturbance`` or noise that is
    not covered, or whose ``spread`` or ``changes`` can leave the proved ranges, and when a wrapper
    inside the shield moves a design out of the set.

    It can wrap a `CoDesignVectorEnv`. It cannot check an ``AsyncVectorEnv`` or a Stable-Baselines3
    ``VecEnv``, so shield each of their members: ``lambda: Shield(make_env(...), safe)``.

    Args:
        env: A single or a vector environment, with unmodified observations and actions.
        safe: The set, from ``safe_set`` or ``load_safe_set``.
    """

    def __new__(cls, env: Any = None, safe: Any = None) -> Any:
        return _VectorShield(env, safe) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any, safe: SafeSet) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, safe=safe)
        self._initialize_shield(env, safe)
        gym.Wrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        is_outside = bool(self._is_outside(info["state"]))
        return observation, info | {"shielded": False, "outside_region": is_outside}

    def step(self, action: ArrayLike) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Apply the nearest safe design."""
        allowed, changed = self.allowed(action)
        observation, reward, terminated, truncated, info = self.env.step(allowed)
        self._check_applied(info["params"])
        info |= {"shielded": bool(changed), "outside_region": bool(self._is_outside(info["state"]))}
        return observation, reward, terminated, truncated, info


class _VectorShield(_ShieldMixin, VectorWrapper):
    """The `Shield` of a vector environment, in any autoreset mode."""

    def __init__(self, env: VectorEnv, safe: SafeSet) -> None:
        self._initialize_shield(env, safe)
        VectorWrapper.__init__(self, env)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        self._annotate_info(info)
        return observations, info

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        allowed, changed = self.allowed(actions)
        observations, rewards, terminated, truncated, info = self.env.step(allowed)
        for part in filter(None, (info, info.get("final_info"))):
            self._annotate_info(part, changed)
        return observations, rewards, terminated, truncated, info

    def _annotate_info(self, info: dict[str, Any], changed: Any = False) -> None:
        is_valid = info["_state"]
        stepped = is_valid & np.isfinite(info["params"]).all(axis=1)  # The others were just reset.
        self._check_applied(info["params"][stepped])
        outside = self._is_outside(info["state"]) & is_valid
        info |= {"shielded": changed & stepped, "_shielded": is_valid.copy()}
        info |= {"outside_region": outside, "_outside_region": is_valid.copy()}


def list_shields(env: Any) -> list[Any]:
    """Return the shields among the wrappers of ``env``, outermost first."""
    return [wrapper for wrapper in list_wrappers(env) if isinstance(wrapper, _ShieldMixin)]


def find_safe_set(env: Any) -> SafeSet | None:
    """Return the safe set of the innermost shield of ``env``, which acts last, or None."""
    return next((shield.safe for shield in reversed(list_shields(env))), None)


def apply_shield(env: Any, safe: SafeSet | None) -> Any:
    """Return ``env`` wrapped in a `Shield`, or unchanged if ``safe`` is None."""
    return env if safe is None else Shield(env, safe)
