"""CMA-ES on the unit cube, from the cmaes package; CMA-ES with margin if there are choices."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats

# Wide enough that the package never resamples: points outside the cube are clipped and penalised.
UNBOUNDED = 1e12
# The standard deviation of a choice, in cells: about one sample in ten takes a neighbouring value.
CHOICE_STEP_SIZE = 0.3

# Maps rows of points or designs to the logarithms of their costs.
ScoreFunction = Callable[[Floats], Floats]


class Generation(NamedTuple):
    """One population's points, shape (population_size, dimension), and their scores."""

    points: Floats
    scores: Floats


def compute_log_cost(costs: Floats) -> Floats:
    """Return the logarithms of ``costs``, clipped to be finite. NaN counts as the maximum."""
    return np.log(np.nan_to_num(costs, nan=1e300).clip(1e-300, 1e300))


def run_cma_es(
    score: ScoreFunction,
    mean: Floats,
    step_sizes: Floats | float,
    choice_sizes: NDArray[np.int64],
    rng: np.random.Generator,
    *,
    population_size: int | None = None,
    max_evaluations: float = np.inf,
    should_stop: Callable[[list[Generation]], bool] | None = None,
) -> list[Generation]:
    """Minimise ``score`` over the unit cube, and return all generations in order.

    Besides the limits below, the run ends when CMA-ES converges or its covariance degenerates.

    Args:
        score: The function to minimise.
        mean: The initial mean, shape (dimension,).
        step_sizes: The initial standard deviation of the continuous coordinates, or of each.
        choice_sizes: Each choice's number of values, and zero for a continuous coordinate.
        rng: Seeds the package.
        population_size: The points per generation; the package's default if None.
        max_evaluations: No generation starts once this many points have been evaluated.
        should_stop: Called with the generations so far after each one; True ends the run.
    """
    generations: list[Generation] = []
    if max_evaluations <= 0:
        return generations
    evaluation_count = 0
    for generation in _iterate_generations(
        score, mean, step_sizes, choice_sizes, population_size, rng
    ):
        generations.append(generation)
        evaluation_count += len(generation.points)
        if (should_stop and should_stop(generations)) or evaluation_count >= max_evaluations:
            break
    return generations


def _iterate_generations(
    score: ScoreFunction,
    mean: Floats,
    step_sizes: Floats | float,
    choice_sizes: NDArray[np.int64],
    population_size: int | None,
    rng: np.random.Generator,
) -> Iterator[Generation]:
    """Yield generations until CMA-ES terminates. The arguments are those of `run_cma_es`."""
    import cmaes  # It imports scipy.stats, which is slow.

    # A choice divides [0, 1] into equal cells, and starts at the centre of one.
    is_choice, cell_counts = choice_sizes > 0, np.maximum(choice_sizes, 1)
    cell_indices = np.minimum(np.floor(mean * cell_counts), cell_counts - 1)
    origin = np.where(is_choice, (cell_indices + 0.5) / cell_counts, mean)
    scales = np.where(is_choice, CHOICE_STEP_SIZE / cell_counts, step_sizes)
    # The package works in the standardised coordinates (point − origin) / scales.
    options = {"seed": int(rng.integers(2**32)), "population_size": population_size}
    if is_choice.any():
        choice_bounds = np.array([-cell_indices, cell_counts - 1 - cell_indices]) / CHOICE_STEP_SIZE
        bounds = np.where(is_choice, choice_bounds, [[-UNBOUNDED], [UNBOUNDED]]).T
        optimizer = cmaes.CMAwM(0 * origin, 1.0, bounds, is_choice / CHOICE_STEP_SIZE, **options)
    else:
        optimizer = cmaes.CMA(0 * origin, 1.0, **options)
    while not optimizer.should_stop():
        samples = np.array([optimizer.ask() for _ in range(optimizer.population_size)])
        # CMAwM returns each sample twice: discretised for evaluation, and raw for the update.
        discretized, raw = samples.swapaxes(0, 1) if samples.ndim == 3 else (samples, samples)
        unclipped_points = origin + scales * discretized
        points = unclipped_points.clip(0.0, 1.0)
        scores = score(points)
        yield Generation(points, scores)
        boundary_penalties = ((unclipped_points - points) ** 2).sum(axis=1)
        optimizer.tell(list(zip(raw, scores + boundary_penalties, strict=True)))
