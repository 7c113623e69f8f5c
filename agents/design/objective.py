"""The order of designs: by stability, then by the margins and V's conditions, and then by cost."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.validation import Floats
from ..estimation.belief import Belief
from .constraints.local_stability import StabilityCheck
from .constraints.margins import MAX_EXCESS, MarginConstraint, apply_margin_penalty
from .scenarios.sampling import ScenarioSet
from .task import DesignTask

# An infeasible design wins only if every feasible one costs this many times more.
INFEASIBILITY_FACTOR = 1e6
RUNNER_UP_COUNT = 4  # that are re-evaluated if the winner of a search violates the margins


class Objective:
    """Evaluates designs and tracks the best. For a search, it is a function on the unit cube.

    Args:
        task: The plant and the agent's settings.
        belief: The distribution from which the scenarios were sampled.
        scenarios: The conditions under which each design is simulated.
        stability_check: Checks a design at the equilibrium.
        constraints: Returns each design's violation of the user's additional constraints.
        margin_constraint: The plant's margins, if it has any. During a search they are a steep but
            continuous penalty, so that it can follow their boundary; see `enforce_margins`.

    Attributes:
        known_designs: The designs that were known before the search; the incumbent is last.
        known_costs: Their costs.
        best_params, best_cost: The best design so far. The incumbent wins a tie.
        work: The nominal core-seconds of its simulations.
        is_infeasible: Which designs of the last evaluated batch violate a constraint.
        excess: That batch's margin excess; NaN where it was not computed.
        defers_stability_check: Whether only the finalists' eigenvalues are computed, to save time.
    """

    def __init__(
        self,
        task: DesignTask,
        belief: Belief,
        scenarios: ScenarioSet,
        stability_check: StabilityCheck,
        constraints: Callable[[Floats], Floats],
        margin_constraint: MarginConstraint | None = None,
    ) -> None:
        self.task, self.belief, self.scenarios = task, belief, scenarios
        self.stability_check, self._constraints = stability_check, constraints
        self.margin_constraint, self._enforces_margins = margin_constraint, False
        self.choice_sizes, self.is_searched = task.coordinates.choice_sizes, task.is_searched
        self.evaluations, self.work, self.defers_stability_check = 0, 0.0, False
        self._feasible_designs: list[tuple[float, Floats]] = []
        self._samples: list[tuple[Floats, Floats]] = []
        self.reset_incumbent(np.empty((0, len(self.choice_sizes))))

    def reset_incumbent(self, known_designs: Floats, others: Floats | None = None) -> None:
        """Discard the best design, and evaluate these designs under the current constraints."""
        self.best_cost, self.best_params = np.inf, self.task.coordinates.low
        self.has_stable_design = False
        designs = known_designs if others is None else np.vstack([others, known_designs])
        costs = self.evaluate_designs(designs, check_all=True) if len(designs) else np.empty(0)
        self.known_designs = known_designs
        self.known_costs = costs[len(designs) - len(known_designs) :]

    @property
    def best_point(self) -> Floats:
        """The best design so far, in the unit cube."""
        return self.task.coordinates.to_points(self.best_params)

    @property
    def warm_point(self) -> Floats | None:
        """`best_point`, or None if there is none or ``warm_start`` is disabled."""
        return self.best_point if self.task.search.warm_start and self.best_cost < np.inf else None

    def to_params(self, points: Floats) -> Floats:
        """Convert points to designs. The best design's entries are kept even outside the cube."""
        is_best_entry = (points == self.best_point) & (self.best_cost < np.inf)
        return np.where(is_best_entry, self.best_params, self.task.coordinates.to_params(points))

    def __call__(self, points: Floats) -> Floats:
        return self.evaluate_designs(self.to_params(points))

    @property
    def outcome(self) -> dict[str, Any]:
        """The keyword arguments of a `Decision` for the best design so far."""
        return {
            "time": self.belief.time,
            "horizon": self.scenarios.end - self.belief.time,
            "physical": self.belief.physical_estimate,
            "params": self.best_params,
            "cost": self.best_cost,
            "held_cost": float(self.known_costs[-1]) if len(self.known_designs) else None,
            "evaluations": self.evaluations,
        }

    def get_samples(self) -> tuple[Floats, Floats]:
        """Return all evaluated points, and the part of their costs that the search can change."""
        designs, costs = map(np.concatenate, zip(*self._samples, strict=True))
        return self.task.coordinates.to_points(designs), costs

    def evaluate_designs(self, designs: Floats, check_all: bool = False) -> Floats:
        """Return the cost of each row of ``designs``, with penalties for violated constraints.

        Unless ``check_all``, the margins and the stability are checked lazily: only for the designs
        that could become the best.
        """
        simulated = self.scenarios.simulate_costs(designs)
        self.work += simulated.seconds
        self.evaluations += simulated.total.size
        costs = self.scenarios.aggregate_costs(simulated.total)
        performance = self.scenarios.aggregate_costs(simulated.performance)
        self.excess = np.full(len(designs), np.nan)
        if self.margin_constraint is not None:
            self.excess = self._compute_excess(self.margin_constraint, designs, costs, check_all)
            is_feasible = self.excess <= 0
            feasible_costs = costs[is_feasible].tolist()
            self._feasible_designs += zip(feasible_costs, designs[is_feasible], strict=True)
            costs = self._apply_margin_penalty(costs)
            performance = self._apply_margin_penalty(performance)
        self._samples.append((designs, performance if self.task.fits_weights_separately else costs))

        unconstrained_costs = costs
        is_completed = simulated.total.min(axis=1) < self.scenarios.cost_cutoff
        violations = self._constraints(designs) + (self._enforces_margins & (self.excess > 0))
        costs = self._penalize_infeasible(costs, violations)
        queue, batch_size = np.argsort(costs, kind="stable"), len(costs) if check_all else 2
        while len(queue):
            if not check_all and self.has_stable_design and costs[queue[0]] >= self.best_cost:
                break
            rows, queue = np.sort(queue[:batch_size]), queue[batch_size:]
            batch_size *= 4
            is_unstable = self._are_unstable(designs, rows, check_all)
            costs[rows] = self._apply_stability_check(
                designs[rows], costs[rows], is_completed[rows], is_unstable
            )
        self.is_infeasible = costs > unconstrained_costs
        return costs

    def _compute_excess(
        self, constraint: MarginConstraint, designs: Floats, costs: Floats, check_all: bool
    ) -> Floats:
        if not check_all:
            return constraint.compute_excess_lazily(designs, costs, self.best_cost)
        excess = constraint.compute_active_excess(designs)
        if (needs_full_check := (excess <= 0) & self._enforces_margins).any():
            excess[needs_full_check] = constraint.compute_excess(designs[needs_full_check])
        return excess

    def _apply_margin_penalty(self, costs: Floats) -> Floats:
        ceiling = 0.5 * self.task.plant.cost.ceiling
        return np.maximum(costs, np.minimum(apply_margin_penalty(costs, self.excess), ceiling))

    def enforce_margins(self, winner: Floats, cost: float) -> tuple[Floats, float]:
        """Make the margins a hard constraint, if any evaluated design satisfies them.

        Returns:
            ``winner`` and ``cost``; or, if it violates the margins and another design does not, the
            best such design and its cost.
        """
        constraint = self.margin_constraint
        if constraint is None:
            return winner, cost
        self._enforces_margins = bool(constraint.compute_excess(winner[None])[0] <= 0)
        if self._enforces_margins:
            return winner, cost
        runners_up = sorted(self._feasible_designs, key=lambda pair: pair[0])[:RUNNER_UP_COUNT]
        candidates = np.vstack([*(design for _, design in runners_up), winner, self.known_designs])
        candidates = candidates[constraint.compute_active_excess(candidates) <= 0]
        self._enforces_margins = bool((constraint.compute_excess(candidates) <= 0).any())
        if not self._enforces_margins:
            return winner, cost
        self.reset_incumbent(self.known_designs, candidates)
        return self.best_params, self.best_cost

    def compute_margin_violation(self, design: Floats) -> float:
        """Return the violation on the worst plant, as a fraction of the required margin."""
        constraint = self.margin_constraint
        return 0.0 if constraint is None else constraint.compute_violation(design)

    def _are_unstable(
        self, designs: Floats, rows: NDArray[np.intp], is_final: bool
    ) -> NDArray[np.bool_]:
        if self.margin_constraint is not None:
            return self.excess[rows] > MAX_EXCESS
        if is_final or not self.defers_stability_check:
            return self.stability_check.compute_instability(designs[rows]) > 0
        return np.zeros(len(rows), bool)

    def _apply_stability_check(
        self,
        designs: Floats,
        costs: Floats,
        is_completed: NDArray[np.bool_],
        is_unstable: NDArray[np.bool_],
    ) -> Floats:
        """Penalise an invalid V and instability, update the best design, and return the costs."""
        is_stable = ~is_unstable & is_completed
        costs = self._penalize_infeasible(costs, self.stability_check.compute_violation(designs))
        if is_stable.any() and not self.has_stable_design:
            self.has_stable_design, self.best_cost = True, np.inf
        if self.has_stable_design:  # Until then, unstable designs are ordered by cost alone.
            best_stable_cost = min(self.best_cost, costs[is_stable].min(initial=np.inf))
            penalized = self._penalize_infeasible(np.maximum(costs, best_stable_cost), np.ones(1))
            costs = np.where(is_unstable, np.maximum(penalized, 1.01 * best_stable_cost), costs)
        if (min_cost := costs.min()) < self.best_cost:
            self.best_cost = float(min_cost)
            self.best_params = designs[costs == min_cost][-1].copy()
        return costs

    def _penalize_infeasible(self, costs: Floats, violations: Floats) -> Floats:
        ceiling = 0.5 * self.task.plant.cost.ceiling
        penalized = np.minimum((costs + 1e-300) * INFEASIBILITY_FACTOR * (1 + violations), ceiling)
        return np.where(violations > 0, np.maximum(costs, penalized), costs)
