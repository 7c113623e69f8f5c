"""CMA-ES with restarts over selected entries of a design, within a compute budget."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....common.validation import Floats
from ...search.cma_es import Generation, ScoreFunction, run_cma_es
from ..task import DesignTask

# Scores are logarithms of costs, so these are fractions of the cost.
STAGNATION_TOLERANCE, AGREEMENT_TOLERANCE = 1e-4, 1e-3
# Added to a score for each class of violated constraint, for a lexicographic order.
TIER_OFFSET = 1e4
GENERATION_SECONDS = 6e-4  # nominal core-seconds of Python overhead
POOL_SIZE = 48  # random designs, of which the best initialises a restart
MAX_RUNS = 40


class ComputeBudget:
    """Nominal core-seconds. They are counted, not read from a clock, so runs are reproducible."""

    def __init__(self, seconds: float, on_progress: Callable[[float], object] | None = None):
        self.seconds, self._on_progress = seconds, on_progress
        self.spent, self.evaluations = 0.0, 0
        self._stage_limit, self._progress = seconds, 0.0

    def allocate_fraction(self, fraction: float) -> None:
        """Limit the next stage to ``fraction`` of the remaining budget."""
        self._stage_limit = self.spent + fraction * (self.seconds - self.spent)

    def add_seconds(self, seconds: float) -> None:
        """Increase the remaining budget by ``seconds``, even if it has been overrun."""
        self.seconds = max(self.seconds, self.spent) + seconds

    def record_usage(self, seconds: float, evaluations: int) -> None:
        """Count ``seconds`` and ``evaluations`` as spent, and report the progress."""
        self.spent += seconds
        self.evaluations += evaluations
        if self._on_progress:
            self._progress = max(self._progress, min(self.spent / self.seconds, 0.99))
            self._on_progress(self._progress)

    @property
    def is_exhausted(self) -> bool:
        """Whether the current stage has reached its limit."""
        return self.spent >= self._stage_limit


class ScoredDesign(NamedTuple):
    """A design and its score."""

    design: Floats
    score: float


def sample_designs(task: DesignTask, count: int, rng: np.random.Generator) -> Floats:
    """Return ``count`` random designs. Half are shrunk towards zero, as ranges are often wide."""
    coordinates = task.coordinates
    points = rng.random((count, len(coordinates.low)))
    origin = coordinates.to_points(np.zeros_like(coordinates.low))
    factors = np.minimum(1.0, 10 ** rng.uniform(-2.0, 2.0, (count, 1)))
    return coordinates.to_params(origin + factors * (points - origin))


def select_best_design(score: ScoreFunction, designs: Floats) -> ScoredDesign:
    """Return the row of ``designs`` with the lowest score; the first if there is a tie."""
    scores = score(designs)
    return ScoredDesign(designs[scores.argmin()], float(scores.min()))


@dataclass(frozen=True)
class DesignOptimizer:
    """Minimises ``score`` over the ``free`` entries. ``visited`` records each generation's best."""

    score: ScoreFunction
    task: DesignTask
    free: NDArray[np.bool_]
    budget: ComputeBudget
    rng: np.random.Generator
    visited: list[Floats] = field(default_factory=list)

    def run_with_restarts(self, start: Floats, *relative_steps: float) -> ScoredDesign:
        """Run from ``start`` with each step size, then randomly, until two feasible runs agree."""
        results: list[ScoredDesign] = []
        while not results or (len(results) < MAX_RUNS and not self.budget.is_exhausted):
            if len(results) < len(relative_steps):
                results.append(self.run_once(start, relative_steps[len(results)]))
            else:
                pool = np.where(self.free, sample_designs(self.task, POOL_SIZE, self.rng), start)
                results.append(self.run_once(select_best_design(self.score, pool).design, 0.5))
            results.sort(key=lambda result: result.score)
            agreement_limit = min(results[0].score + AGREEMENT_TOLERANCE, TIER_OFFSET / 2)
            if len(results) > 1 and results[1].score < agreement_limit:
                break
        return results[0]

    def run_once(self, start: Floats, relative_step: float) -> ScoredDesign:
        """Run CMA-ES, with step sizes of ``relative_step`` times each entry's distance from 0."""
        best = select_best_design(self.score, start[None])
        coordinates, free, dimension = self.task.coordinates, self.free, int(self.free.sum())
        if not dimension or self.budget.is_exhausted:
            return best
        mean, origin = coordinates.to_points(np.array([start, 0 * start]))[:, free]
        distances, axes = np.abs(mean - origin), np.eye(len(start))[free]
        min_distance = max(0.3 * np.median(distances), 1e-4)
        window_length = 6 + dimension  # generations
        quartiles = []

        def build_designs(points: Floats) -> Floats:
            return np.where(free, coordinates.to_params(points @ axes), start)

        def compute_scores(points: Floats) -> Floats:
            scores = self.score(build_designs(points))
            self.budget.record_usage(GENERATION_SECONDS, 0)
            return scores

        def should_stop(generations: list[Generation]) -> bool:
            quartiles.append(np.quantile(generations[-1].scores, 0.25, method="lower"))
            is_flat = np.ptp(quartiles[-window_length:]) < STAGNATION_TOLERANCE * window_length / 4
            return self.budget.is_exhausted or bool(len(quartiles) >= window_length and is_flat)

        generations = run_cma_es(
            compute_scores,
            mean,
            relative_step * np.maximum(distances, min_distance).clip(max=0.4),
            coordinates.choice_sizes[free],
            self.rng,
            population_size=12 + dimension,
            should_stop=should_stop,
        )
        for points, scores in generations:
            self.visited.append(build_designs(points)[scores.argmin()])
            if scores.min() < best.score:
                best = ScoredDesign(self.visited[-1], float(scores.min()))
        return best
