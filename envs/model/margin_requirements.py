"""The robustness margins that a plant may require of every design."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.formatting import format_repr
from ...common.validation import Floats, validate_choice, validate_number
from .display import append_unit

# Each function maps a margin to a distance from instability. For the peak sensitivity, that is the
# Nyquist curve's distance from −1.
DISTANCE_FUNCTIONS: dict[str, Any] = {
    "sensitivity": np.reciprocal,
    "gain": np.log,
    "phase": np.abs,
    "delay": np.abs,
}
MARGINS = tuple(DISTANCE_FUNCTIONS)
TITLES = {name: f"{name} margin" for name in MARGINS} | {"sensitivity": "peak sensitivity"}


def validate_margins(margins: Any) -> dict[str, float]:
    """Return the limits by name, in the order of `MARGINS`. Limits of None are omitted."""
    if margins is None:
        return {}
    if not isinstance(margins, Mapping):
        raise ValueError(
            f'margins must map names to limits, as {{"sensitivity": 2}} does, not '
            f"{format_repr(margins)}"
        )
    raw_limits = {
        validate_choice("margin", name, MARGINS): limit for name, limit in margins.items()
    }
    units = {"sensitivity": "a ratio", "gain": "a ratio", "phase": "in degrees", "delay": "a time"}
    limits = {
        name: validate_number(
            f"the {TITLES[name]}, {unit},", raw_limits[name], greater_than=float(unit == "a ratio")
        )
        for name, unit in units.items()
        if raw_limits.get(name) is not None
    }
    if limits.get("phase", 0) >= 180:
        raise ValueError(f"the phase margin must be under 180 degrees, not {limits['phase']:g}")
    return limits


def compute_margin_ratio(margins: Mapping[str, Any], required: Mapping[str, float]) -> Floats:
    """Return the smallest ratio of achieved to required margin: 0 if unstable, at least 1 if met.

    The ratio is that of the distances from −1 for the sensitivity, of the decibels for the gain,
    and of the margins themselves for the phase and the delay. It is 0.75 for a peak sensitivity of
    2.67 against a required 2, and for a gain margin of 1.68 against a required 2.

    Args:
        margins: The achieved margins by name, as arrays of the result's shape.
        required: The limits by name.
    """
    ratios = [
        DISTANCE_FUNCTIONS[name](margins[name]) / DISTANCE_FUNCTIONS[name](required[name])
        for name in required
    ]
    return np.asarray(np.min(ratios, axis=0))


def format_margin_label(name: str, time_unit: str) -> str:
    """Return the title of the margin ``name`` with its unit."""
    return append_unit(TITLES[name], {"phase": "°", "delay": time_unit}.get(name, ""))


def describe_requirements(required: Mapping[str, float], time_unit: str) -> str:
    """Return ``required`` as a phrase, such as "a phase margin of at least 45°"."""
    units = {"phase": "°", "delay": f" {time_unit}".rstrip()}
    return " and ".join(
        f"a {TITLES[name]} of at {'most' if name == 'sensitivity' else 'least'} "
        f"{limit:g}{units.get(name, '')}"
        for name, limit in required.items()
    )
