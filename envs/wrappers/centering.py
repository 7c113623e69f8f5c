"""An action space centered on a nominal design."""

import numpy as np

from ...common.validation import Floats
from ..model.plant import Plant

# The relative change of a gain per unit of action, near the center.
SLOPE = 1.5
# The standard deviation of exploratory actions around the center.
EXPLORATION_STD = 0.15
# A range that contains zero is logarithmic above this fraction of its extent, and linear below.
GAIN_KNEE, WEIGHT_KNEE = 1 / 30, 1e-3
_POWER = 5


class CenteredActionMap:
    """Maps [−1, 1]ⁿ onto a plant's ranges so that the action 0 is the design ``center``.

    Small actions change each parameter in proportion to its magnitude. The map steepens towards ±1,
    so it covers the entire range. The values of a `Choice` get intervals of equal width.
    """

    def __init__(self, plant: Plant, center: Floats) -> None:
        self._choices, (self._low, self._high) = plant.choices, plant.bounds
        min_magnitude, max_magnitude = np.sort(np.abs(plant.bounds), axis=0)
        knee_fraction = np.where(
            np.arange(len(max_magnitude)) < len(plant.gains), GAIN_KNEE, WEIGHT_KNEE
        )
        knee = np.where(
            self._low * self._high > 0,
            min_magnitude / 10,
            np.maximum(min_magnitude, knee_fraction * max_magnitude),
        )
        self._knee = np.where(knee > 0, knee, 1.0)
        self._center = self._warp_params(center)
        warped_bounds = np.arcsinh(np.array(plant.bounds) / self._knee)
        self._max_offset = np.abs(warped_bounds - self._center).max(axis=0)
        self._max_offset[list(self._choices)] = 1.0
        self._slope = np.minimum(self._max_offset, SLOPE)

    def _warp_params(self, params: Floats) -> Floats:
        return self._choices.encode_fractions(params, np.arcsinh(params / self._knee))

    def _compute_offset(self, actions: Floats) -> Floats:
        return self._slope * actions + (self._max_offset - self._slope) * actions**_POWER

    def to_params(self, actions: Floats) -> Floats:
        """Convert ``actions`` to designs."""
        warped = self._center + self._compute_offset(actions)
        params = (self._knee * np.sinh(warped)).clip(self._low, self._high)
        return self._choices.decode_fractions(warped.clip(0, 1), params)

    def to_actions(self, params: Floats) -> Floats:
        """Return the smallest actions that give the designs ``params``, by bisection."""
        offset = self._warp_params(params) - self._center
        actions = np.zeros_like(offset)
        for iteration in range(1, 31):
            actions += np.sign(offset - self._compute_offset(actions)) / 2**iteration
        return actions
