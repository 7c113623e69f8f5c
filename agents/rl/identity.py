"""Describe a policy's training environment, and compare the description with an environment."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.serialization import to_jsonable
from ...envs import CoDesignEnv
from ...envs.model.building.timing import describe_timing
from ...envs.simulation.simulator import Conditions

# The entries that define the meaning of a network's inputs and outputs.
_INTERFACE_KEYS = ("plant", "states", "outputs", "references", "design", "ranges", "choices")
# The values of the entries that a description may omit.
_DEFAULT_ENTRIES: dict[str, Any] = {
    "trim": [],
    "sampling": [],
    "choices": {},
    "outputs": [],
    "margins": [],
}


def describe_training_env(env: CoDesignEnv, needs_summary: bool = False) -> dict[str, Any]:
    """Return the name of ``env`` and all settings that affect its episodes, as JSON data.

    Args:
        env: The environment.
        needs_summary: Whether the policy reads the summary of the last interval.
    """
    plant = env.plant
    # The equations are compared by value at fixed points: their text depends on SymPy's version.
    low, high = plant.bounds
    probe_state = 1.5 + np.cos(np.arange(len(plant.states)) ** 2)
    probe_times = plant.duration * np.array([0.13, 0.41, 0.67, 0.89])
    probe_design = low + 0.37 * (high - low)
    values = env.simulator.evaluate_signals(Conditions(probe_times, probe_state, probe_design))
    equation_values = [values.rate, values.lyapunov, values.error, values.constraints]
    if plant.outputs:
        equation_values.append(values.measured)
    description = {
        "name": env.spec.id if env.spec else plant.name,
        "plant": plant.name,
        "states": list(map(str, plant.states)),
        "references": list(map(str, plant.references)),
        "design": plant.param_names,
        "ranges": plant.bounds,
        "choices": plant.choices,
        "parameters": plant.physical,
        "equations": np.column_stack(equation_values),
        "trim": values.inputs - values.deviation if plant.trim else [],
        "start": plant.initial_state,
        "timing": [plant.interval, plant.duration, plant.tolerance],
        "sampling": _describe_sampling(env),
        "cost": plant.cost,
        "condition": plant.condition,
        "scenario": env.scenario,
    }
    if plant.outputs:
        description["outputs"] = plant.output_names
    if plant.margins:
        description["margins"] = list(plant.margins.items())
    if needs_summary:
        description["needs_summary"] = True
    return to_jsonable(description)


def _describe_sampling(env: CoDesignEnv) -> list[Any]:
    plant = env.plant
    sampled = [plant.sample_time, plant.delay, plant.is_controller_state, env.scenario.sensor_noise]
    return [*(sampled if plant.sample_time else ()), *describe_timing(plant)]


def find_env_mismatch(
    description: Mapping[str, Any], env: CoDesignEnv, transfer: bool = False
) -> str | None:
    """Return how ``env`` differs from a policy's training environment, or None if it does not.

    Args:
        description: A stored result of `describe_training_env`.
        env: The environment to run the policy on.
        transfer: Compare only the entries that define the network's inputs and outputs.

    Returns:
        The predicate of a sentence whose subject is the policy.
    """
    stored = _DEFAULT_ENTRIES | dict(description)
    current = _DEFAULT_ENTRIES | describe_training_env(env)
    keys = _INTERFACE_KEYS if transfer else [key for key in current if key != "name"]
    for key in keys:
        if not _values_match(stored[key], current[key]):
            return (
                f"was trained on {stored['name']} ({stored['plant']}), but env is "
                f"{current['name']} ({current['plant']}), which differs in its {key}"
            )
    if stored.get("needs_summary") and not env.summary:
        return (
            f"reads the summary of the last interval, which {current['name']} omits from its "
            "observations; create the environment with summary=True"
        )
    return None


def _values_match(stored: Any, current: Any) -> bool:
    """Compare JSON values recursively, with a relative tolerance of 1e-7 for floats."""
    if isinstance(stored, dict) and isinstance(current, dict):
        # Keys that only `current` has are ignored, so a new setting keeps stored policies valid.
        return all(key in current and _values_match(stored[key], current[key]) for key in stored)
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_values_match, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return math.isclose(stored, current, rel_tol=1e-7, abs_tol=1e-12)
    return bool(stored == current)
