"""Widening of the gain ranges that the library chose, when a design is at one of their bounds."""

from collections.abc import Mapping
from dataclasses import replace

from numpy.typing import ArrayLike

from ...common.validation import validate_finite_array
from ..model.plant import Plant

BOUND_TOLERANCE = 1.2  # A gain within this factor of a bound is at that bound.
WIDENING_FACTOR = 10.0  # between a gain and its widened bound


def widen_gain_ranges(plant: Plant, design: ArrayLike | Mapping[str, float]) -> Plant:
    """Return ``plant`` with each default gain range extended where ``design`` is at its bound.

    The bound moves to a factor of 10 beyond the gain, within the `DefaultRange`'s ``limits``, so
    repeated calls terminate. A range that the user gave or replaced is never changed.

    Args:
        plant: The plant, whose ``default_ranges`` record the ranges that the library chose.
        design: The values in the order of ``plant.param_names``, or by name.

    Returns:
        The same object if no range needs widening.
    """
    values = _get_gain_values(plant, design)
    gains, default_ranges = dict(plant.gains), []
    symbols = {str(symbol): symbol for symbol in gains}
    for default in plant.default_ranges:
        if default.name not in symbols or gains[symbols[default.name]] != default.bounds:
            continue
        value, (low, high) = values[default.name], default.bounds
        if value <= low * BOUND_TOLERANCE:
            low = max(value / WIDENING_FACTOR, default.limits[0])
        if value >= high / BOUND_TOLERANCE:
            high = min(value * WIDENING_FACTOR, default.limits[1])
        gains[symbols[default.name]] = (low, high)
        default_ranges.append(replace(default, bounds=(low, high)))
    if gains == plant.gains:
        return plant
    return replace(plant, gains=gains, default_ranges=tuple(default_ranges))


def _get_gain_values(plant: Plant, design: ArrayLike | Mapping[str, float]) -> dict[str, float]:
    """Validate ``design`` and return its gains by name. Lyapunov weights may be omitted."""
    names = plant.param_names[: len(plant.gains)]
    if isinstance(design, Mapping):
        by_name = {str(key): value for key, value in design.items()}
        design = [by_name[name] for name in names if name in by_name]
    values = validate_finite_array("design", design, (None,)).tolist()
    if len(values) not in (len(names), len(plant.param_names)):
        raise ValueError(f"design needs a value for each of {names}, but has {len(values)}")
    return dict(zip(names, values, strict=False))
