"""Minimisation of a deterministic score over the unit cube, within an evaluation budget."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ...common.validation import Floats
from ..design.coordinates import Coordinates
from ..search.cma_es import ScoreFunction, run_cma_es

MIN_BATCH_SIZE = 8  # A batch of fewer trajectories takes just as long.
INITIAL_CMA_STEP = 0.25  # the expected norm of CMA-ES's first steps
INITIAL_LBFGS_STEP = 0.1  # the norm of L-BFGS's first step
FINITE_DIFFERENCE_STEP = 1e-3  # large enough to dominate the integration error
LBFGS_ITERATIONS_PER_ROUND = 10  # between two optimisations of the choices
SCORE_TOLERANCE = 1e-5  # A score is a log cost, so this is a fraction of the cost.


class _EvaluationLimitError(Exception):
    """Raised when the budget is exhausted, to interrupt SciPy within a line search."""


class BoxMinimizer:
    """Global and local search on the unit cube, with a record of all evaluations.

    Args:
        score: The function to minimise.
        coordinates: Determines which coordinates are choices, and which are fixed.
        initial_points: The points to evaluate first, shape (point_count, dimension).

    Attributes:
        points: All evaluated points, in order.
        scores: Their scores.
        evaluation_count: Their number, with each batch counted as at least `MIN_BATCH_SIZE`.
    """

    def __init__(
        self, score: ScoreFunction, coordinates: Coordinates, initial_points: Floats
    ) -> None:
        self._score, self._choice_sizes = score, coordinates.choice_sizes
        self._is_continuous = (self._choice_sizes == 0) & (coordinates.high > coordinates.low)
        self.points, self.scores, self.evaluation_count = initial_points[:0], np.empty(0), 0
        self.evaluate_points(initial_points)

    @property
    def best_point(self) -> Floats:
        """The point with the lowest score; the earliest if there is a tie."""
        return self.points[self.scores.argmin()]

    def get_best_points(self, count: int) -> Floats:
        """Return the ``count`` points with the lowest scores, in ascending order."""
        return self.points[np.argsort(self.scores, kind="stable")[:count]]

    def evaluate_points(self, points: Floats) -> Floats:
        """Compute, record and return the score of each row of ``points``."""
        scores = self._score(points)
        self.points, self.scores = np.vstack([self.points, points]), np.append(self.scores, scores)
        self.evaluation_count += max(len(points), MIN_BATCH_SIZE)
        return scores

    def search_globally(
        self, start: Floats, max_evaluations: float, rng: np.random.Generator
    ) -> Floats:
        """Run CMA-ES from ``start``, and return its last population, or ``start`` if it had none.

        Unlike L-BFGS, it tolerates a non-smooth score and failed simulations.
        """
        population_size = MIN_BATCH_SIZE * (1 if len(start) <= 4 else 2)
        generations = run_cma_es(
            self.evaluate_points,
            start,
            INITIAL_CMA_STEP / np.sqrt(len(start)),
            self._choice_sizes,
            rng,
            population_size=population_size,
            max_evaluations=max_evaluations // population_size * population_size,
            should_stop=lambda history: bool(np.ptp(history[-1].scores) < SCORE_TOLERANCE),
        )
        return generations[-1].points if generations else start[None]

    def refine_locally(
        self, max_evaluations: float, difference_step: float = FINITE_DIFFERENCE_STEP
    ) -> bool:
        """From the best point, alternate between the choices and L-BFGS on the other coordinates.

        Gradients are one-sided finite differences over ``difference_step``.

        Returns:
            Whether the search converged within ``max_evaluations``.
        """
        limit, previous_score = self.evaluation_count + max_evaluations, np.inf
        # The best choices depend on the other coordinates, so a final pass over them is reserved.
        alternation_limit = limit - self._choice_sizes.sum()
        with suppress(_EvaluationLimitError):
            while self.scores.min() < previous_score - SCORE_TOLERANCE:
                previous_score = self.scores.min()
                self._optimize_choices(alternation_limit)
                self._run_lbfgs(alternation_limit, difference_step)
            return True
        with suppress(_EvaluationLimitError):
            self._optimize_choices(limit)
        return False

    def _evaluate_within_limit(self, limit: float, points: Floats) -> Floats:
        if self.evaluation_count + len(points) > limit:
            raise _EvaluationLimitError
        return self.evaluate_points(points)

    def _optimize_choices(self, limit: float) -> None:
        """Evaluate each single change of a choice, and then the improving ones cumulatively."""
        incumbent, incumbent_score = self.best_point, self.scores.min()
        neighbors, changed_axes = list_neighbors(incumbent, self._choice_sizes, 0.0)
        is_choice = self._choice_sizes[changed_axes] > 0
        neighbors, changed_axes = neighbors[is_choice], changed_axes[is_choice]
        if not len(neighbors):
            return
        scores = self._evaluate_within_limit(limit, neighbors)
        improving = np.argsort(scores, kind="stable")[: (scores < incumbent_score).sum()]
        _, best_per_axis = np.unique(changed_axes[improving], return_index=True)
        improving = improving[np.sort(best_per_axis)]
        if len(improving) > 1:
            combined_steps = (neighbors[improving] - incumbent).cumsum(axis=0)[1:]
            self._evaluate_within_limit(limit, incumbent + combined_steps)

    def _run_lbfgs(self, limit: float, difference_step: float) -> None:
        """Run L-BFGS-B on the continuous coordinates, in units of `INITIAL_LBFGS_STEP`."""
        start, start_score = self.best_point, self.scores.min()
        axes = np.eye(len(start))[self._is_continuous]
        if not len(axes):
            return
        score_scale: float | None = None

        def compute_score_and_gradient(offsets: Floats) -> tuple[float, Floats]:
            nonlocal score_scale
            point = (start + INITIAL_LBFGS_STEP * offsets @ axes).clip(0.0, 1.0)
            steps = np.where(axes @ point > 0.5, -difference_step, difference_step)
            stencil = np.vstack([point, point + steps[:, None] * axes])
            scores = self._evaluate_within_limit(limit, stencil)
            gradient = INITIAL_LBFGS_STEP * (scores[1:] - scores[0]) / steps
            if score_scale is None:  # With bounds, the first step is the gradient: give it norm 1.
                score_scale = float(np.linalg.norm(gradient)) or 1.0
            return (scores[0] - start_score) / score_scale, gradient / score_scale

        options = {"ftol": SCORE_TOLERANCE, "maxls": 5, "maxcor": 20}
        if self._choice_sizes.any():
            options["maxiter"] = LBFGS_ITERATIONS_PER_ROUND
        minimize(
            compute_score_and_gradient,
            np.zeros(len(axes)),
            jac=True,
            method="L-BFGS-B",
            bounds=(np.array([[0.0], [1.0]]) - axes @ start).T / INITIAL_LBFGS_STEP,
            options=options,
        )


def list_neighbors(
    point: Floats, choice_sizes: NDArray[np.int64], step: float
) -> tuple[Floats, NDArray[np.intp]]:
    """Return the points that differ from ``point`` in one coordinate, and that coordinate's index.

    A choice takes each of its other values, and a continuous coordinate changes by ±``step``.
    """
    values_by_axis = [
        (np.arange(size) + 0.5) / size if size else value + np.array([-step, step])
        for value, size in zip(point, choice_sizes, strict=True)
    ]
    changed_axes = np.repeat(np.arange(len(point)), [len(values) for values in values_by_axis])
    neighbors = np.tile(point, (len(changed_axes), 1))
    neighbors[np.arange(len(changed_axes)), changed_axes] = np.concatenate(values_by_axis)
    is_neighbor = (neighbors != point).any(axis=1) | (choice_sizes[changed_axes] == 0)
    return neighbors[is_neighbor], changed_axes[is_neighbor]
