"""Random points of a box, and random bitstrings."""

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from ..solvers.classical.random_bitstrings import sample_distinct_bitstrings

# Global samples exceed the box by this fraction of its width and are clipped, so that some lie on
# its faces. After a fault, often only a bound of a range is feasible.
BOUNDARY_OVERSHOOT = 0.2


def scatter(
    low: Floats, high: Floats, count: int, rng: np.random.Generator, around: Floats | None = None
) -> Floats:
    """Sample points between ``low`` and ``high``, shape (count, dimension).

    Without ``around`` they are uniform. With it, the first is ``around`` itself and half are
    Gaussian perturbations of it. Their standard deviations range from 0.01 to 0.3 of the width,
    since the distance to the new optimum is unknown.
    """
    dimension = len(low)
    if around is None:
        return rng.uniform(low, high, (count, dimension))
    local_count, width = (count + 1) // 2, high - low
    stds = np.append(0.0, np.geomspace(0.01, 0.3, local_count - 1))[:, None] * width
    local_points = around + stds * rng.standard_normal((local_count, dimension))
    overshoot = BOUNDARY_OVERSHOOT * width
    global_points = rng.uniform(low - overshoot, high + overshoot, (count - local_count, dimension))
    return np.vstack([local_points, global_points]).clip(low, high)


def distinct_strings(qubits: int, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Sample distinct uniformly random bitstrings, shape (count, qubits)."""
    return sample_distinct_bitstrings(qubits, count, rng)
