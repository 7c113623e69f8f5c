"""Constrained minimisation of the predicted cost itself, with CMA-ES.

The tuner's search minimises a hedged cost with a small budget, and a squared error hardly weighs
the slow tail after a load. So it can end above the SIMC rule's cost, with an integral time near the
process's own lag. The refinement starts from the best SIMC design if that is better, and constrains
the load recovery to be no slower than the rule's.
"""

from collections.abc import Callable

import numpy as np

from ....common.validation import Floats
from ....envs import Plant
from ...design.constraints.margins import MARGIN_BACKOFF, PENALTY_SLOPE, MarginConstraint
from ...design.coordinates import Coordinates
from ...search.cma_es import compute_log_cost, run_cma_es
from .fitted_loop import UNSTABLE_EXCESS, FittedLoop
from .simc import SimcRule, build_simc_rule

POPULATION, GENERATION_COUNT = 16, 12
INITIAL_STEPS = (0.05, 0.01)  # the standard deviation of each CMA-ES run, in the unit cube
RECOVERY_PENALTY = 2.0  # the exponent by which a slow recovery multiplies the cost
RECOVERY_PREMIUM = 0.03  # the fraction of the cost that may be spent on a faster recovery
RECOVERY_TOLERANCE = 1.1  # times the rule's recovery time, up to which no refinement is needed
MIN_WEIGHTING_BENEFIT = 0.01  # the fraction of the cost that set-point weighting must save


class Refinement:
    """Improves ``design`` within the ranges of ``plant``.

    Args:
        plant: Supplies the ranges and the required margins.
        loop: The fitted plant.
        requirement: The margins on the plausible plants; None if the plant requires none.
        compute_costs: The predicted cost of each row of designs.
        design: The starting point.
        keeps_sensitivity: Whether the result's peak sensitivity must not exceed that of ``design``.
    """

    def __init__(
        self,
        plant: Plant,
        loop: FittedLoop,
        requirement: MarginConstraint | None,
        compute_costs: Callable[[Floats], Floats],
        design: Floats,
        keeps_sensitivity: bool,
    ) -> None:
        self._plant, self._loop, self._requirement = plant, loop, requirement
        self._compute_costs, self._start = compute_costs, design
        self._time, self._start_check = loop.find_worst_case(design)
        self.meets_margins = bool(self._start_check.excess[0] <= 0)
        self.rule: SimcRule | None = build_simc_rule(loop, design, self._time)
        is_limited = self.meets_margins and (keeps_sensitivity or not plant.margins)
        self._max_sensitivity = self._start_check.sensitivity[0] if is_limited else np.inf
        self._max_recovery_time = np.inf

    def trails_simc(self) -> bool:
        """Return True if SIMC at the start's peak sensitivity costs less or recovers faster."""
        sensitivity = self._start_check.sensitivity[0]
        if self.rule is None or not (simc := self.rule.match_sensitivity(sensitivity)):
            return False
        designs = np.array([self._start, simc.design])
        costs, recovery = self._compute_costs(designs), self.rule.compute_recovery_time(designs)
        return bool(costs[0] > costs[1] or recovery[0] > RECOVERY_TOLERANCE * recovery[1])

    def optimize_gains(self, rng: np.random.Generator) -> Floats:
        """Return the best design that is found; it meets the margins if any evaluated one does."""
        coordinates, best = Coordinates(self._plant), self._start
        gain_count = len(self._plant.gains)
        evaluated = [np.vstack([best, *self._find_best_simc()])]
        scores = [self._score_designs(evaluated[0])]

        def score_points(points: Floats) -> Floats:
            designs = coordinates.to_params(points)
            designs[:, gain_count:] = self._start[gain_count:]
            evaluated.append(designs)
            scores.append(self._score_designs(designs))
            return scores[-1]

        for step in INITIAL_STEPS:
            mean = coordinates.to_points(np.vstack(evaluated)[np.concatenate(scores).argmin()])
            steps = np.full(len(mean), step)
            run_cma_es(
                score_points,
                mean,
                steps,
                coordinates.choice_sizes,
                rng,
                population_size=POPULATION,
                max_evaluations=POPULATION * GENERATION_COUNT,
            )
            best = self._select_design(np.vstack(evaluated)[np.argsort(np.concatenate(scores))])
            # The selection may have found a worse plant, which invalidates the scores.
            evaluated[:] = [np.vstack([best, evaluated[0]])]
            scores[:] = [self._score_designs(evaluated[0])]
        return self._prefer_simc(self._drop_idle_weighting(best))

    def _check_constraints(self, designs: Floats) -> tuple[Floats, Floats]:
        """Return each design's peak sensitivity, and its violation of the margin constraints.

        The violation is at most 0 for a design that keeps the margins on the fitted plant and on
        those plausible plants that have been the worst so far.
        """
        sensitivity, excess = self._loop.check_margins(designs, self._time)
        if self._requirement is not None and (is_stable := np.isfinite(sensitivity)).any():
            worst = self._requirement.compute_active_excess(designs[is_stable])
            excess[is_stable] = np.maximum(excess[is_stable], worst)
        ratio = np.minimum(sensitivity, np.exp(UNSTABLE_EXCESS)) / self._max_sensitivity
        return sensitivity, np.maximum(excess + MARGIN_BACKOFF / 2, np.log(ratio + 1e-300))

    def _find_best_simc(self) -> list[Floats]:
        """Return the fastest feasible SIMC design of nearly least cost, and adopt its recovery."""
        if self.rule is None:
            return []
        designs = self.rule.compute_designs(self.rule.closed_loop_times).clip(*self._plant.bounds)
        designs = designs[self._check_constraints(designs)[1] <= 0]
        if not len(designs):
            return []
        costs = self._compute_costs(designs)
        best = designs[costs <= (1 + RECOVERY_PREMIUM) * costs.min()][-1]
        self._max_recovery_time = float(self.rule.compute_recovery_time(best[None])[0])
        return [best]

    def _score_designs(self, designs: Floats) -> Floats:
        """Return the logarithm of each design's cost, plus exact penalties for the constraints."""
        sensitivity, violation = self._check_constraints(designs)
        is_stable = np.isfinite(sensitivity)
        scores = np.full(len(designs), np.log(self._plant.cost.ceiling))
        if is_stable.any():
            scores[is_stable] = compute_log_cost(self._compute_costs(designs[is_stable]))
        if self.rule is not None:
            rule_times = self.rule.interpolate_recovery_time(sensitivity)
            limits = np.minimum(rule_times, self._max_recovery_time)
            slowness = np.log(self.rule.compute_recovery_time(designs) / limits)
            scores += RECOVERY_PENALTY * slowness.clip(0) * is_stable
        return np.asarray(scores + PENALTY_SLOPE * violation.clip(0))

    def _select_design(self, ranked: Floats) -> Floats:
        """Return the first of ``ranked`` that keeps the margins on all plausible plants.

        If none does, return the first that keeps them on the fitted plant, or else the first.
        """
        batches = np.array_split(ranked, max(len(ranked) // POPULATION, 1))
        for batch in batches:
            for design in batch[self._check_constraints(batch)[1] <= MARGIN_BACKOFF / 4]:
                if self._requirement is None or not self._requirement.compute_violation(design):
                    return np.asarray(design)
        for batch in batches:
            for design in batch[
                self._loop.check_margins(batch, self._time).excess <= -MARGIN_BACKOFF / 4
            ]:
                return np.asarray(design)
        return np.asarray(ranked[0])

    def _drop_idle_weighting(self, design: Floats) -> Floats:
        """Return ``design`` with a set-point weight of 1, unless its own weight saves cost."""
        is_weight = np.char.startswith(self._plant.param_names, "setpoint_weight")
        unweighted = np.where(is_weight, 1.0, design).clip(*self._plant.bounds)
        costs = self._compute_costs(np.array([design, unweighted]))
        return design if costs[0] < (1 - MIN_WEIGHTING_BENEFIT) * costs[1] else unweighted

    def _prefer_simc(self, design: Floats) -> Floats:
        """Return the rule's design at the peak sensitivity of ``design`` if that costs less."""
        sensitivity = self._loop.check_margins(design[None], self._time).sensitivity[0]
        if self.rule is None or not (simc := self.rule.match_sensitivity(sensitivity)):
            return design
        alternative = simc.design.clip(*self._plant.bounds)
        costs = self._compute_costs(np.array([design, alternative]))
        is_feasible = self._loop.find_worst_case(alternative)[1].excess[0] <= 0
        return alternative if is_feasible and costs[1] < costs[0] else design
