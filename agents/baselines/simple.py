"""Agents that ignore their observations."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats
from ...envs import Plant
from ..base import Agent, Observation, Seed
from ..design.coordinates import validate_design


def get_baseline_design(plant: Plant) -> Floats:
    """Return the plant's published design, or else the midpoint of its ranges."""
    midpoint = plant.choices.snap_to_values(np.mean(plant.bounds, axis=0))
    return np.array(plant.published.baseline or midpoint, float)


class FixedAgent(Agent):
    """Applies one design throughout the episode.

    Args:
        env: The environment.
        params: Gains and weights. If None, the published baseline, or the midpoint of the ranges.
        seed: Unused; every agent accepts it.
    """

    sees = "measurements"

    def __init__(self, env: Any, params: ArrayLike | None = None, *, seed: Seed = None) -> None:
        super().__init__(env, seed=seed)
        params = get_baseline_design(self.plant) if params is None else params
        self.params = validate_design(self.plant, "params", params)

    def design(self, observation: Observation) -> Floats:
        return self.params

    @property
    def settings(self) -> dict[str, Any]:
        return {"params": self.params}


class RandomAgent(Agent):
    """Samples each design uniformly from the ranges."""

    sees = "measurements"

    def design(self, observation: Observation) -> Floats:
        low, high = self.plant.bounds
        fractions = self.rng.random(len(low))
        return self.plant.choices.decode_fractions(fractions, low + (high - low) * fractions)
