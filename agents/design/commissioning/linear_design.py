"""Gains for a linearised loop: minimise its spectral abscissa, and then its quadratic cost."""

from collections.abc import Callable

import numpy as np

from ....common.validation import Floats
from ....envs.analysis.lyapunov_equation import compute_cost_matrices
from ....envs.analysis.stability.finite_differences import LinearizedLoops, LocalLinearization
from ...search.cma_es import compute_log_cost
from ..constraints.local_stability import StabilityCheck
from ..task import DesignTask
from .optimizer import TIER_OFFSET, ComputeBudget, DesignOptimizer, select_best_design

# The weight of initial states in all directions. The plant's own may excite only some modes.
ISOTROPIC_START_WEIGHT = 0.02


class LinearDesign:
    """Scores and optimises designs on their linearised loops.

    Args:
        linear: The plant at its operating point.
        linearize: Returns the linear loop of each row of designs.
        budget: Charged for every evaluation.
        initial_state_weight: The weight of the response to the plant's own initial state.
    """

    def __init__(
        self,
        linear: LocalLinearization,
        linearize: Callable[[Floats], LinearizedLoops],
        budget: ComputeBudget,
        initial_state_weight: int = 1,
    ) -> None:
        self._linear, self._linearize, self._budget = linear, linearize, budget
        self._initial_state_weight = initial_state_weight
        self.seconds_per_design = 1.5e-5 + 4e-7 * linear.size**2 + 5e-9 * linear.size**3
        if linear.plant.sample_time is not None:
            self.seconds_per_design *= 4

    def compute_scores(self, designs: Floats) -> Floats:
        """Return each log cost; for an unstable loop, 2 × `TIER_OFFSET` + its log growth rate."""
        linear, plant, loops = self._linear, self._linear.plant, self._linearize(designs)
        self._budget.record_usage(5e-4 + self.seconds_per_design * len(designs), len(designs))
        growth_rates = linear.compute_growth_rates(loops)
        costs = plant.duration * plant.choices.compute_price(designs)
        is_stable = growth_rates <= linear.max_growth_rate
        if is_stable.any():
            stable_loops = loops.select_rows(is_stable)
            with np.errstate(all="ignore"):
                costs[is_stable] += self._compute_costs(designs[is_stable], stable_loops)
        unstable_scores = 2 * TIER_OFFSET + compute_log_cost(growth_rates + 2 * linear.neutral_rate)
        is_valid = is_stable & (costs >= 0) & (costs < np.inf)
        return np.where(is_valid, compute_log_cost(costs), unstable_scores)

    def _compute_costs(self, designs: Floats, loops: LinearizedLoops) -> Floats:
        """Return tr(S X): the cost matrix S, and the second moment X of the initial states."""
        offset, state_count = self._linear.offset / self._linear.scale, len(self._linear.scale)
        isotropic_moments = ISOTROPIC_START_WEIGHT * np.eye(state_count) / state_count
        moments = self._initial_state_weight * np.outer(offset, offset) + isotropic_moments
        cost_matrices = self._compute_cost_matrices(loops.matrix, loops.error, loops.inputs)
        return (cost_matrices[:, :state_count, :state_count] * moments).sum(axis=(1, 2))

    def _compute_cost_matrices(self, matrix: Floats, error: Floats, inputs: Floats) -> Floats:
        """Return each S with cost = x₀'Sx₀ over an episode, from the loop's system matrices."""
        plant = self._linear.plant
        weights = error.mT @ plant.error_weights @ error + inputs.mT @ plant.effort_weights @ inputs
        return compute_cost_matrices(matrix, weights, plant.duration)

    def optimize_gains(
        self, task: DesignTask, start: Floats, rng: np.random.Generator
    ) -> tuple[Floats, bool]:
        """Return the best design followed by all iterates, and whether the best is stable."""
        optimizer = DesignOptimizer(
            self.compute_scores, task, task.affects_dynamics, self._budget, rng
        )
        best = optimizer.run_with_restarts(start, 0.5)
        return np.array([best.design, *optimizer.visited]), best.score < TIER_OFFSET


def find_linear_designs(
    task: DesignTask,
    stability_check: StabilityCheck,
    pool: Floats,
    budget: ComputeBudget,
    rng: np.random.Generator,
) -> tuple[Floats, bool]:
    """Optimise the gains on the linearised loop, from the best design in ``pool``.

    Returns:
        The optimum, followed by the iterates, whose lower gains saturate less. Second, whether it
        stabilises the Jacobian linearisation; if not, the rows include a secant linearisation's.
    """
    linear, iterates = stability_check.linear, []
    methods = [linear.linearize_implemented] if stability_check.is_linear else []
    for linearize in [*methods, linear.linearize_by_secants]:
        linear_design = LinearDesign(linear, linearize, budget)
        start = select_best_design(linear_design.compute_scores, pool).design
        designs, is_stable = linear_design.optimize_gains(task, start, rng)
        iterates.append(designs)
        if is_stable:
            break
        budget.allocate_fraction(0.1)
    return np.vstack(iterates), is_stable and stability_check.is_linear and len(iterates) == 1
