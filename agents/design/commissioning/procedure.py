"""Commissioning: the best stabilising constant design for a whole episode, on the agent's model."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....common.validation import Floats
from ....envs.analysis.margins import CALL_SECONDS
from ....envs.analysis.stability.asymptotics import (
    DIVERGING,
    classify_behavior,
    simulate_fixed_design,
)
from ....envs.simulation.integrators.interface import STEP_LIMIT_REACHED, SUCCESS
from ....envs.simulation.simulator import Conditions
from ...estimation.belief import Belief
from ...search.cma_es import compute_log_cost
from ..constraints.local_stability import StabilityCheck, strip_to_operating_point
from ..constraints.margins import MarginConstraint, build_margin_constraint, sample_plausible_plants
from ..scenarios.sampling import (
    COST_CUTOFF_FACTOR,
    PREDICTION_ACCURACY,
    SCENARIOS_PER_KIND,
    sample_parameter_jumps,
    sample_scenarios,
)
from ..task import DesignTask
from .linear_design import ISOTROPIC_START_WEIGHT, LinearDesign, find_linear_designs
from .optimizer import (
    AGREEMENT_TOLERANCE,
    POOL_SIZE,
    TIER_OFFSET,
    ComputeBudget,
    DesignOptimizer,
    ScoredDesign,
    sample_designs,
    select_best_design,
)

BASE_BUDGET, BUDGET_PER_PARAMETER, MAX_BUDGET = 1.5, 0.4, 12.0  # nominal core-seconds
FALLBACK_FRACTION = 0.25  # of that budget, and of the episode's duration, for the fallback design
STEP_LIMITED_ACCURACY = replace(PREDICTION_ACCURACY, max_steps=50_000, counts_samples=True)
EXTENDED_EPISODE_COUNT = 8  # the horizon if the best design for one episode diverges after it
# A plant at this fraction of the worst jump determines the gains that only a model error excites.
PERTURBATION_FRACTION = 0.1

NO_STABLE_DESIGN_MESSAGE = (
    "No stabilising design was found in the ranges. Widen them, check the control law and its "
    "signs, or pass a trusted design as start."
)


@dataclass(frozen=True, eq=False)
class Commissioning:
    """The result of commissioning, which precedes an agent's first decision.

    Attributes:
        params: The design.
        cost: Its predicted cost over ``horizon``; infinite if the simulation fails.
        stable: Whether it stabilises the model. If not, no evaluated design does.
        method: ``"linearisation"`` if eigenvalues determined that, else ``"simulation"``.
        horizon: The simulated duration (s): one episode; longer if that hid a divergence, and
            shorter if an episode takes too many steps.
        evaluations: The number of trajectories simulated and linear loops solved.
        seconds: The wall-clock time (s).
        fallback: For a model that may change, a design that is robust over the bounds of the
            uncertain parameters.
    """

    params: Floats
    cost: float
    stable: bool
    method: str
    horizon: float
    evaluations: int
    seconds: float
    fallback: Floats | None = None


def find_design(
    task: DesignTask,
    belief: Belief,
    trusted_designs: Floats,
    rng: np.random.Generator,
    on_progress: Callable[[float], object] | None = None,
) -> Commissioning:
    """Optimise the gains on the linear loop, refine them by simulation, and then fit V.

    Args:
        task: The plant and the agent's settings.
        belief: The prior, before the episode.
        trusted_designs: Rows of designs to evaluate first.
        rng: The source of all randomness.
        on_progress: Called with the fraction of the budget that has been used.
    """
    start_time, simulator, duration = time.perf_counter(), task.simulator, task.plant.duration
    budget_seconds = _compute_budget_seconds(task)
    budget = ComputeBudget(budget_seconds, on_progress)
    conditions = strip_to_operating_point(belief.build_conditions(task.coordinates.high))
    belief = replace(belief, memory=simulator.compute_initial_memory(conditions)[0])
    pool, results = np.vstack([trusted_designs, sample_designs(task, POOL_SIZE, rng)]), []
    for horizon in (duration, EXTENDED_EPISODE_COUNT * duration):
        stages = _CommissioningStages(task, belief, horizon, pool, budget, rng)
        design = stages.optimize_weights(stages.optimize_gains())
        history, end, has_failed = simulate_fixed_design(
            simulator, conditions._replace(params=design)
        )
        cost = float(stages.scenarios.simulate_costs(design[None]).total[0, 0])
        is_completed = cost < stages.scenarios.cost_cutoff and not has_failed
        is_stable = is_completed and classify_behavior(simulator, end, history) != DIVERGING
        is_linear = stages.stability_check.is_linear
        results.append(
            Commissioning(
                params=design,
                cost=cost if is_completed else np.inf,
                stable=is_stable,
                method="linearisation" if is_linear else "simulation",
                horizon=stages.scenarios.end,
                evaluations=0,
                seconds=0.0,
            )
        )
        if is_stable or not is_completed or (is_linear and not stages.requires_stability):
            break
        budget.add_seconds(budget_seconds / 2)
    best = results[-1] if is_stable else results[0]
    return replace(best, evaluations=budget.evaluations, seconds=time.perf_counter() - start_time)


def add_fallback_design(
    task: DesignTask, belief: Belief, result: Commissioning, rng: np.random.Generator
) -> Commissioning:
    """Return ``result`` with a robust design: the optimum for a jump probability of 0.75."""
    start_time, plant = time.perf_counter(), task.plant
    budget = ComputeBudget(FALLBACK_FRACTION * _compute_budget_seconds(task))
    horizon = max(FALLBACK_FRACTION * plant.duration, min(plant.interval, plant.duration))
    scenarios = sample_scenarios(
        belief, min(horizon, result.horizon), rng, include_uncertainty=True, jump_probability=0.75
    )
    probes = np.vstack([result.params, task.scale_gains(result.params)])
    constraint = None
    if plant.margins:
        jumps = np.tile(belief.map_estimate, (SCENARIOS_PER_KIND, 1))
        if plant.uncertain:
            columns = task.model.parameters
            jumps[:, columns] = sample_parameter_jumps(
                task.model, belief.map_estimate[columns], rng
            )
        constraint = MarginConstraint(sample_plausible_plants(belief, rng, jumps))
        constraint.compute_excess(probes)  # Selects the active plants.

    def compute_scores(designs: Floats) -> Floats:
        costs = scenarios.simulate_costs(designs)
        budget.record_usage(costs.seconds, costs.total.size)
        mean_log_costs = compute_log_cost(costs.total) @ scenarios.weights
        return mean_log_costs + _compute_margin_penalty(constraint, designs, budget)

    is_free = task.affects_dynamics | task.affects_only_lyapunov
    optimizer = DesignOptimizer(compute_scores, task, is_free, budget, rng)
    fallback = optimizer.run_once(select_best_design(compute_scores, probes).design, 0.3).design
    return replace(
        result,
        fallback=fallback,
        evaluations=result.evaluations + budget.evaluations,
        seconds=result.seconds + time.perf_counter() - start_time,
    )


def _compute_margin_penalty(
    constraint: MarginConstraint | None, designs: Floats, budget: ComputeBudget
) -> Floats:
    if constraint is None:
        return np.zeros(len(designs))
    budget.record_usage(CALL_SECONDS + constraint.seconds * len(designs), 0)
    return constraint.compute_log_penalty(designs)


def _compute_budget_seconds(task: DesignTask) -> float:
    return min(BASE_BUDGET + BUDGET_PER_PARAMETER * len(task.affects_dynamics), MAX_BUDGET)


class _CommissioningStages:
    """The stages of one commissioning run, on the most probable plant and a perturbed one."""

    def __init__(
        self,
        task: DesignTask,
        belief: Belief,
        horizon: float,
        pool: Floats,
        budget: ComputeBudget,
        rng: np.random.Generator,
    ) -> None:
        self._task, self._pool, self._budget, self._rng = task, pool, budget, rng
        conditions = belief.build_conditions(task.coordinates.high)
        self.stability_check = StabilityCheck(task, conditions, pool[:16], rng)
        self.scenarios, self.requires_stability = sample_scenarios(belief, horizon, rng), False
        self._margin_constraint = build_margin_constraint(belief)
        self._perturbed_start: Conditions | None = None
        linear = self.stability_check.linear
        self._isotropic_design = LinearDesign(
            linear, linear.linearize_implemented, budget, initial_state_weight=0
        )

    def optimize_gains(self) -> Floats:
        """Return the design with the lowest performance cost. Its weights are still arbitrary."""
        task, budget, check = self._task, self._budget, self.stability_check
        budget.allocate_fraction(0.3)
        iterates, is_stable = find_linear_designs(task, check, self._pool, budget, self._rng)
        iterates = iterates[:: 1 + len(iterates) // POOL_SIZE]
        pool = np.vstack([self._pool, iterates])
        if is_stable and task.search.screen_stability:
            self.requires_stability = True
            check.linear.require_decay_if_possible(iterates)
        self._limit_horizon(pool)
        score = partial(self._compute_scores, include_lyapunov=False)
        best_designs = pool[np.argsort(score(pool), kind="stable")[:4]]
        if task.plant.uncertain:
            self._perturbed_start = self._find_worst_perturbation(best_designs)
        budget.allocate_fraction(0.4)
        optimizer = DesignOptimizer(score, task, task.affects_dynamics, budget, self._rng)
        return optimizer.run_with_restarts(best_designs[0], 0.1, 1.0).design

    def _limit_horizon(self, designs: Floats) -> None:
        """Shorten the scenarios if most ``designs`` reach the step limit before their end."""
        simulator, scenarios = self._task.simulator, self.scenarios
        start = scenarios.start._replace(params=designs)
        rollout = simulator.integrate_until(start, scenarios.end, STEP_LIMITED_ACCURACY)
        step_seconds = simulator.estimate_step_seconds(STEP_LIMITED_ACCURACY)
        self._budget.record_usage(step_seconds * rollout.steps.sum(), len(designs))
        end_times = rollout.end_time[np.isin(rollout.status, (SUCCESS, STEP_LIMIT_REACHED))]
        if len(end_times) and np.median(end_times) < scenarios.end:
            end_time = max(self._task.plant.interval, float(np.median(end_times)) / 10)
            self.scenarios = replace(scenarios, end=min(scenarios.end, end_time))

    def _find_worst_perturbation(self, designs: Floats) -> Conditions:
        """Return the conditions with the small parameter change that costs ``designs`` most."""
        start, indices = self.scenarios.start, list(self._task.plant.uncertain)
        physical = np.asarray(start.physical)
        jumps = sample_parameter_jumps(self._task.model, physical[0, indices], self._rng)
        perturbed = np.repeat(physical, len(jumps), axis=0)
        perturbed[:, indices] += PERTURBATION_FRACTION * (jumps - perturbed[:, indices])
        return max(
            (start._replace(physical=row) for row in perturbed),
            key=lambda conditions: compute_log_cost(self._compute_costs(designs, conditions)).sum(),
        )

    def optimize_weights(self, design: Floats) -> Floats:
        """Return ``design`` with a valid V, and with gains that account for V's penalties."""
        task, check = self._task, self.stability_check
        lower_bound = self._compute_scores(design[None], include_lyapunov=False)[0]
        weight_variants = np.where(task.affects_dynamics, design, self._pool)
        best = self._refit_best_design(np.vstack([design, weight_variants, self._pool]))
        is_free = task.affects_dynamics | task.affects_only_lyapunov
        optimizer = DesignOptimizer(self._compute_scores, task, is_free, self._budget, self._rng)
        for budget_fraction in (0.7, 1.0):
            if best.score < lower_bound + AGREEMENT_TOLERANCE:
                break
            self._budget.allocate_fraction(budget_fraction)
            required_decay = check.requires_decay
            optimized = optimizer.run_with_restarts(best.design, 0.3, 1.0)
            best = self._refit_best_design(optimized.design[None])
            if check.requires_decay == required_decay and best.score >= optimized.score:
                break
        return best.design

    def _refit_best_design(self, designs: Floats) -> ScoredDesign:
        best_design = select_best_design(self._compute_scores, designs).design
        # A refit may enable the decay constraint, which invalidates the reference cost.
        self.scenarios = replace(self.scenarios, reference_costs=None)
        refitted = self.stability_check.refit_weights(best_design)
        return select_best_design(self._compute_scores, np.vstack([best_design, designs, refitted]))

    def _compute_costs(
        self, designs: Floats, start: Conditions, include_lyapunov: bool = True
    ) -> Floats:
        costs = replace(self.scenarios, start=start).simulate_costs(designs)
        self._budget.record_usage(costs.seconds, len(designs))
        return (costs.total if include_lyapunov else costs.performance)[:, 0]

    def _compute_scores(self, designs: Floats, include_lyapunov: bool = True) -> Floats:
        """Return log costs in ascending tiers: feasible, invalid V, failed run, unstable."""
        linear_scores = np.zeros(len(designs))
        if self.requires_stability:
            linear_scores = self._isotropic_design.compute_scores(designs)
        scores = 2 * TIER_OFFSET + linear_scores
        rows = np.flatnonzero(linear_scores < TIER_OFFSET)
        if not len(rows):
            return scores
        designs = designs[rows]
        costs = self._compute_costs(designs, self.scenarios.start, include_lyapunov)
        cutoff_ratios = costs / self.scenarios.cost_cutoff
        is_completed = cutoff_ratios < 1
        if self._perturbed_start is not None and is_completed.any():
            perturbed_costs = self._compute_costs(
                designs[is_completed], self._perturbed_start, include_lyapunov
            )
            perturbed_costs = np.minimum(perturbed_costs, COST_CUTOFF_FACTOR * costs[is_completed])
            costs[is_completed] += ISOTROPIC_START_WEIGHT * perturbed_costs
        log_costs = compute_log_cost(costs) + ISOTROPIC_START_WEIGHT * linear_scores[rows]
        log_costs += _compute_margin_penalty(self._margin_constraint, designs, self._budget)
        if include_lyapunov:
            violations = self.stability_check.compute_violation(designs)
            infeasible_scores = TIER_OFFSET + violations + 1e-3 * log_costs
            log_costs = np.where(violations > 0, infeasible_scores, log_costs)
        scores[rows] = np.where(is_completed, log_costs, 3 * TIER_OFFSET + cutoff_ratios)
        if include_lyapunov and (is_feasible := scores[rows] < TIER_OFFSET / 2).any():
            self.scenarios = self.scenarios.calibrate_regret(costs[is_feasible, None])
        return scores
