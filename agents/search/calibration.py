"""Black Hole calibration: contract a box around the best point of a population."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats
from .sampling import scatter

__all__ = ["Calibration", "black_hole", "scatter"]


class Calibration(NamedTuple):
    """The bounds of the contracted box, and the number of iterations that were run."""

    low: Floats
    high: Floats
    iterations: int


def black_hole(
    cost: Callable[[Floats], Floats],
    stars: Floats,
    iterations: int,
    freeze_width: ArrayLike,
    rng: np.random.Generator,
) -> Calibration:
    """Run the Black Hole algorithm: move each point by a random fraction towards the best one.

    It stops early when every coordinate is frozen.

    Args:
        cost: Maps points, shape (point_count, dimension), to costs, shape (point_count,).
        stars: The initial population, shape (point_count, dimension).
        iterations: The maximum number of iterations.
        freeze_width: A coordinate is frozen once the population's range in it is at most this.
        rng: Draws the step fractions.
    """
    population = stars.copy()
    is_active = np.ones(population.shape[1], bool)
    iteration_count = 0
    while iteration_count < iterations and is_active.any():
        best_point = population[np.argmin(cost(population))]
        population += is_active * rng.random(population.shape) * (best_point - population)
        is_active &= np.ptp(population, axis=0) > freeze_width
        iteration_count += 1
    return Calibration(population.min(axis=0), population.max(axis=0), iteration_count)
