"""The map between the unit cube and physical designs, and the validation of a given design."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats, validate_finite_array
from ...envs import Plant

# A weight whose range starts at zero is kept above this fraction of its maximum, so V is never ≡ 0.
WEIGHT_FLOOR = 1e-3
# A range is logarithmic if its bounds differ by at least this factor. One that starts at zero is
# logarithmic over this factor, and linear below it.
LOG_SCALE_RATIO = 30.0


class RangeRestriction(Protocol):
    """A subset of the plant's ranges, such as a safe set or a trust region."""

    def project(self, params: ArrayLike, /) -> Floats:
        """Return the nearest designs within the subset."""


class Coordinates:
    """Maps [0, 1]ⁿ onto a plant's ranges: linearly, or through sinh where a range spans decades.

    Args:
        plant: Supplies the ranges.
        log_scale: Whether each decade of a wide range of one sign gets an equal part of the cube.
        positive_weights: Whether a weight's lower bound of zero is raised to `WEIGHT_FLOOR`.
        safe: A shield's safe set or a trust region, whose narrower ranges are used instead.

    Attributes:
        low, high: The physical bounds, shape (n,).
        choice_sizes: Each choice's number of values, and zero for a continuous parameter.
    """

    def __init__(
        self,
        plant: Plant,
        log_scale: bool = True,
        positive_weights: bool = True,
        safe: RangeRestriction | None = None,
    ) -> None:
        low, high = plant.bounds if safe is None else safe.project(plant.bounds)
        # The weights of a Lyapunov equation affect no trajectory, so they are fixed at mid-range.
        low, high = np.where(plant.equation_weights, np.mean(plant.bounds, axis=0), [low, high])
        self.choices = plant.choices
        self.choice_sizes = np.zeros(len(low), np.int64)
        for index, choice in self.choices.items():
            self.choice_sizes[index] = len(choice.values)
        is_weight = np.arange(len(low)) >= len(plant.gains)
        needs_floor = is_weight & (low == 0) & (high > 0) & positive_weights
        self.low, self.high = np.where(needs_floor, WEIGHT_FLOOR * high, low), high

        min_magnitude, max_magnitude = np.sort(np.abs([self.low, high]), axis=0)
        has_one_sign = self.low * high >= 0
        is_wide = (max_magnitude >= LOG_SCALE_RATIO * min_magnitude) & (max_magnitude > 0)
        self._is_logarithmic = has_one_sign & is_wide & log_scale
        # The map is linear below this magnitude, and logarithmic above it.
        zero_based_knee = np.where(max_magnitude > 0, max_magnitude / LOG_SCALE_RATIO, 1.0)
        self._knee = np.where(min_magnitude > 0, 1e-3 * min_magnitude, zero_based_knee)
        self._offset = self._apply_arcsinh(self.low)
        self._width = self._apply_arcsinh(high) - self._offset

    def _apply_arcsinh(self, params: Floats) -> Floats:
        return np.where(self._is_logarithmic, np.arcsinh(params / self._knee), params)

    def to_params(self, points: Floats) -> Floats:
        """Convert points of the cube to physical designs; both have the shape (..., n)."""
        linear = self._offset + points * self._width
        logarithmic = self._knee * np.sinh(linear * self._is_logarithmic)
        params = np.where(self._is_logarithmic, logarithmic, linear).clip(self.low, self.high)
        return self.choices.decode_fractions(points, params)

    def to_points(self, params: Floats) -> Floats:
        """Convert physical designs to the nearest points of the cube."""
        width = np.where(self._width > 0, self._width, 1.0)  # A fixed parameter has zero width.
        points = ((self._apply_arcsinh(params) - self._offset) / width).clip(0.0, 1.0)
        return self.choices.encode_fractions(params, points)


def append_default_weights(plant: Plant, values: Any, is_optional: ArrayLike = True) -> Any:
    """Complete a vector of gains to a design, with each weight at the midpoint of its range.

    Args:
        plant: Supplies the gain count and the ranges.
        values: Unvalidated input. It is returned unchanged unless it has exactly one value for each
            gain.
        is_optional: Which entries of a design may be omitted. ``values`` is completed only if all
            the weights may.
    """
    gain_count, midpoints = len(plant.gains), np.mean(plant.bounds, axis=0)
    has_only_gains = np.array(values, object).shape == (gain_count,)
    if has_only_gains and np.broadcast_to(is_optional, midpoints.shape)[gain_count:].all():
        return [*values, *midpoints[gain_count:]]
    return values


def complete_design(plant: Plant, label: str, values: ArrayLike | Mapping[str, float]) -> Floats:
    """Return a design from ``values`` in order or by name. Omitted weights are at mid-range.

    The ranges are not checked. ``label`` names the argument in error messages.
    """
    names = list(plant.param_names)
    if isinstance(values, Mapping):
        by_name = {str(key): value for key, value in values.items()}
        gain_names = names[: len(plant.gains)]
        if not set(gain_names) <= by_name.keys() <= set(names):
            raise ValueError(f"{label} names {list(by_name)}, but a design has {names}")
        defaults = append_default_weights(plant, np.zeros(len(gain_names)))
        design = [by_name.get(name, default) for name, default in zip(names, defaults, strict=True)]
    else:
        design = append_default_weights(plant, values)
    return validate_finite_array(f"{label} ({', '.join(names)})", design, (len(names),))


def validate_design(plant: Plant, label: str, params: ArrayLike, batch: bool = False) -> Floats:
    """Return ``params`` as an array, or raise ``ValueError`` if it violates the plant's ranges.

    Args:
        plant: Supplies the ranges and the choices.
        label: Names the argument in error messages.
        params: One design, which may omit the weights if all belong to a `LyapunovEquation`.
        batch: Whether ``params`` is rows of complete designs instead.
    """
    low, high = plant.bounds
    designs = validate_finite_array(
        f"{label} ({', '.join(plant.param_names)})",
        append_default_weights(plant, params, plant.equation_weights),
        (None, len(low)) if batch else low.shape,
    )
    for *row, index in np.argwhere((designs < low) | (designs > high)):
        raise ValueError(
            f"{label}: {plant.param_names[index]} = {designs[*row, index]:g} lies outside its "
            f"range [{low[index]:g}, {high[index]:g}]"
        )
    plant.choices.check_values(designs, plant.param_names)
    return designs


def parse_design(plant: Plant, label: str, values: ArrayLike | Mapping[str, float]) -> Floats:
    """Apply `complete_design`, and then `validate_design`."""
    return validate_design(plant, label, complete_design(plant, label, values))
