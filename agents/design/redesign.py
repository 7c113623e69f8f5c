"""One redesign: from a belief, through scenarios and the objective, to a design."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...common.validation import Floats
from ...envs.model.building.equilibrium import generate_golden_fractions
from ..estimation.belief import Belief
from ..search.sampling import scatter
from .commissioning.linear_design import LinearDesign
from .commissioning.optimizer import ComputeBudget
from .constraints.local_stability import StabilityCheck
from .constraints.lyapunov import LyapunovConstraints
from .constraints.margins import apply_margin_penalty, build_margin_constraint
from .decision import Decision
from .lyapunov_weights import select_with_weights
from .objective import Objective
from .scenarios.horizon import compute_budget_horizon, compute_settling_horizon, get_max_horizon
from .scenarios.sampling import TINY, ScenarioSet, add_noise, sample_scenarios
from .task import DesignTask

PROBE_COUNT = 8
# The warm start is stale if the search's or the last decision's cost is below this fraction of it.
STALE_COST_RATIO = 0.5
RESTABILIZATION_BUDGET = 0.4  # nominal core-seconds
SEARCH_BUDGET_FRACTION = 0.6  # The rest evaluates a few designs on all scenarios.
MAX_FINALIST_COST_RATIO = 30.0  # to the minimum cost; a finalist above it is not confirmed
STATE_PERTURBATION = 1e-3  # as a fraction of each state's scale
INTERPOLATION_FRACTIONS = np.array([[0.25], [0.5], [0.75]])

SearchFunction = Callable[[Objective, Decision | None, np.random.Generator], Decision]


@dataclass(frozen=True)
class RedesignProblem:
    """The inputs of one redesign.

    Attributes:
        known_designs: Candidates besides the search's result; any incumbent is the last row.
        jump_probability: The probability of a parameter jump before a new design can respond.
        confirmation_horizon: The minimum horizon (s) over which a winner is confirmed.
        decision_history: The episode's latest decisions, oldest first.
    """

    task: DesignTask
    belief: Belief
    known_designs: Floats
    constraints: LyapunovConstraints
    jump_probability: float = 0.0
    confirmation_horizon: float = 0.0
    decision_history: Sequence[Decision] = ()

    def recall_designs(self) -> list[Floats]:
        """Return the earlier designs for the nearest and farthest plant; the latest in a tie."""
        decisions = self.decision_history[-2::-1]  # newest first, without the incumbent's
        if not decisions:
            return []
        indices, estimate = list(self.task.plant.uncertain), self.belief.physical_estimate
        scales = self.task.model.scale[self.task.model.parameters]
        offsets = [(decision.physical - estimate)[indices] / scales for decision in decisions]
        distances = np.array([np.linalg.norm(offset).round(1) for offset in offsets])
        return [decisions[int(index)].params for index in (distances.argmin(), distances.argmax())]


class _ScenarioPlan(NamedTuple):
    """The scenarios of one redesign, and the probe designs with which they were calibrated.

    Attributes:
        scenarios: The full set.
        reduced: The subset on which the search runs.
        probes: The known designs, multiples of the incumbent's gains, and two earlier designs.
        probe_costs: Their costs on the full set, shape (probes, scenarios).
        is_horizon_sufficient: Whether a winner needs no confirmation over a longer horizon.
    """

    scenarios: ScenarioSet
    reduced: ScenarioSet
    probes: Floats
    probe_costs: Floats
    is_horizon_sufficient: bool


class _Selection(NamedTuple):
    params: Floats
    cost: float
    incumbent_cost: float | None


def solve_redesign(
    problem: RedesignProblem,
    minimize: SearchFunction,
    previous: Decision | None,
    rng: np.random.Generator,
) -> Decision:
    """Return the next decision. ``minimize`` is the search, and ``previous`` its last result."""
    task, belief, search = problem.task, problem.belief, problem.task.search
    plan = _prepare_scenarios(problem, rng)
    objective = _build_objective(problem, plan, rng)
    is_enabled = search.confirm and search.keep_incumbent and search.long_horizon
    confirms = is_enabled and len(problem.known_designs) > 0
    objective.defers_stability_check = (
        confirms and plan.is_horizon_sufficient and objective.has_stable_design
    )
    decision = _run_search_passes(minimize, objective, previous, rng)
    winner, cost = finalize_winner(decision.params, decision.cost, objective)
    if confirms:
        selection = _confirm_winner(winner, objective, plan, problem.confirmation_horizon, rng)
    else:
        _, winner = select_with_weights(task, belief, winner[None], np.ones(1), rng)
        selection = _Selection(winner, cost, objective.outcome["held_cost"])
    return replace(
        replace(decision, **objective.outcome),
        params=selection.params,
        cost=selection.cost,
        held_cost=selection.incumbent_cost,
        shortfall=objective.compute_margin_violation(selection.params),
    )


def _prepare_scenarios(problem: RedesignProblem, rng: np.random.Generator) -> _ScenarioPlan:
    """Choose the horizon, sample the scenarios, and reduce them to what the budget affords."""
    task, belief, known = problem.task, problem.belief, problem.known_designs
    plant, search, dimension = task.plant, task.search, known.shape[1]
    if not search.long_horizon:
        end_time = belief.time + (plant.cost.horizon or plant.interval)
        conditions = belief.build_conditions(known)
        scenarios = ScenarioSet(task.simulator, conditions, end_time, np.ones(1), is_published=True)
        return _ScenarioPlan(scenarios, scenarios, known[:0], np.empty((0, 1)), True)

    center = task.coordinates.to_points(known[-1]) if search.warm_start and len(known) else None
    probe_points = scatter(np.zeros(dimension), np.ones(dimension), PROBE_COUNT, rng, center)
    probes = task.coordinates.to_params(probe_points)
    conditions = belief.build_conditions(probes)
    design_seconds = search.work / search.evaluations(dimension)
    budget_horizon = compute_budget_horizon(task.simulator, conditions, design_seconds)
    settling_horizon = None
    if task.model.is_noisy and len(known):
        noisy = add_noise(conditions._replace(params=known[-1]), task.model, plant.interval, rng)
        settling_horizon = compute_settling_horizon(task.simulator, noisy, budget_horizon)
    horizon = settling_horizon or budget_horizon
    scenarios = sample_scenarios(belief, horizon, rng, search.hedge > 0, problem.jump_probability)

    if len(known):
        others = problem.recall_designs() or probes[2 : PROBE_COUNT // 2]
        probes = np.vstack([known, task.scale_gains(known[-1]), others])
    probe_costs, _, probe_seconds = scenarios.simulate_costs(probes)
    scenarios = scenarios.calibrate_regret(probe_costs)
    search_seconds = SEARCH_BUDGET_FRACTION * design_seconds
    affordable_count = search_seconds * probe_costs.size / (probe_seconds + TINY)
    reduced = scenarios.reduce_scenarios(probe_costs, max(2, int(affordable_count)))
    return _ScenarioPlan(scenarios, reduced, probes, probe_costs, settling_horizon is not None)


def _build_objective(
    problem: RedesignProblem, plan: _ScenarioPlan, rng: np.random.Generator
) -> Objective:
    """Return the objective, warm-started with the known designs and the best probe."""
    task, belief, known = problem.task, problem.belief, problem.known_designs
    conditions = belief.build_conditions(task.coordinates.low)
    check = StabilityCheck(task, conditions, np.vstack([known, task.typical_designs]), rng)
    margins = build_margin_constraint(belief, rng if task.search.hedge else None)
    objective = Objective(task, belief, plan.reduced, check, problem.constraints, margins)
    objective.evaluations += plan.probe_costs.size
    if not len(known):
        return objective
    if margins is not None and margins.is_cheap(plan.probes):
        margins.compute_excess(known[-1:])
        margins.compute_active_excess(plan.probes)  # Fills the cache in one batch.
    _evaluate_known_designs(known, objective, rng)
    if len(plan.probes) and task.search.warm_start:
        costs = plan.scenarios.aggregate_costs(plan.probe_costs)
        if margins is not None:
            excess = margins.compute_excess_lazily(plan.probes, costs, objective.best_cost)
            costs = apply_margin_penalty(costs, excess)
        objective.evaluate_designs(plan.probes[[costs.argmin()]])
    return objective


def _evaluate_known_designs(known: Floats, objective: Objective, rng: np.random.Generator) -> None:
    """Evaluate the known designs, and repair the best if a model change has invalidated it."""
    check, repaired = objective.stability_check, known[:0]
    objective.reset_incumbent(known)
    if not objective.has_stable_design and check.compute_instability(known).all():
        budget = ComputeBudget(RESTABILIZATION_BUDGET)
        linear_design = LinearDesign(check.linear, check.linear.linearize_implemented, budget)
        iterates, _ = linear_design.optimize_gains(objective.task, objective.best_params, rng)
        repaired = iterates[:1]
        objective.evaluate_designs(repaired)
    repaired = np.vstack([repaired, check.refit_weights(objective.best_params)])
    if len(repaired) or (check.requires_decay and check.compute_violation(known).any()):
        objective.reset_incumbent(known, repaired)


def _run_search_passes(
    minimize: SearchFunction,
    objective: Objective,
    previous: Decision | None,
    rng: np.random.Generator,
) -> Decision:
    """Run the search, and repeat it while the warm start is stale and the budget allows."""
    search, seconds = objective.task.search, Counter[str]()
    for _ in range(search.cold_passes):
        decision = minimize(objective, previous, rng)
        seconds.update(decision.seconds)
        achievable_cost = min(decision.cost, previous.cost if previous else np.inf)
        is_current = achievable_cost >= STALE_COST_RATIO * objective.known_costs.min(initial=np.inf)
        is_exhausted = objective.work > search.work or len(objective.scenarios.weights) > 1
        if is_current or (is_exhausted and len(objective.known_designs)):
            break
    return replace(decision, seconds=dict(seconds))


def finalize_winner(winner: Floats, cost: float, objective: Objective) -> tuple[Floats, float]:
    """Enforce the margins, then refit the Lyapunov weights, which the search may have omitted.

    Returns:
        The best resulting design and its cost.
    """
    task, search, check = objective.task, objective.task.search, objective.stability_check
    winner, cost = objective.enforce_margins(winner, cost)
    if not (search.screen_stability or search.fit_lyapunov or search.confirm):
        return winner, cost
    if not search.keep_incumbent:
        checked_cost = objective.evaluate_designs(winner[None], check_all=True)[0]
        if checked_cost > 2 * cost:
            winner, cost = objective.best_params, objective.best_cost
    variants = [check.refit_weights(winner)]
    if task.fits_weights_separately:
        points, performance = objective.get_samples()
        best_gains = task.coordinates.to_params(points[performance.argmin()])
        design = np.where(task.affects_dynamics, best_gains, winner)
        variants += [task.scale_lyapunov_weights(design), check.refit_weights(design)]
    if not sum(map(len, variants)):
        return winner, cost
    objective.reset_incumbent(objective.known_designs, np.vstack([*variants, winner]))
    return objective.best_params, objective.best_cost


def _confirm_winner(
    winner: Floats,
    objective: Objective,
    plan: _ScenarioPlan,
    min_horizon: float,
    rng: np.random.Generator,
) -> _Selection:
    """Select among ``winner``, the known designs and interpolants, on the full scenario set.

    A search overfits its reduced scenario set and its horizon. If that horizon is insufficient,
    each cost is extrapolated to the episode's end, and at least to ``min_horizon`` (s).
    """
    task, belief, known = objective.task, objective.belief, objective.known_designs
    scenarios = plan.scenarios
    finalists = np.vstack([known[::-1], winner])  # The incumbent is first, so it wins a tie.
    if len(scenarios.weights) > 1:
        best_known = known[objective.known_costs.argmin()]
        start, end = task.coordinates.to_points(np.array([best_known, winner]))
        interpolants = task.coordinates.to_params(start + INTERPOLATION_FRACTIONS * (end - start))
        finalists = np.vstack([finalists, interpolants])
    costs = objective.evaluate_designs(finalists, check_all=True)
    is_competitive = ~objective.is_infeasible & (costs <= MAX_FINALIST_COST_RATIO * costs.min())
    rows = np.flatnonzero(is_competitive | (costs == costs.min()))
    if scenarios is not objective.scenarios:
        new_costs = scenarios.simulate_costs(finalists[len(known) :]).total
        all_costs = np.vstack([plan.probe_costs[: len(known)][::-1], new_costs])
        full_costs = apply_margin_penalty(scenarios.aggregate_costs(all_costs), objective.excess)
        costs[rows] = full_costs[rows]
        objective.evaluations += new_costs.size
    extrapolated_costs = costs[rows]
    if not plan.is_horizon_sufficient:
        horizon = scenarios.end - belief.time
        long_horizon = max(get_max_horizon(task.simulator, belief.time), min_horizon)
        if long_horizon > horizon or not objective.stability_check.is_linear:
            growth = _compute_cost_growth(finalists[rows], objective, horizon, long_horizon, rng)
            extrapolated_costs = extrapolated_costs * growth
    index, design = select_with_weights(task, belief, finalists[rows], extrapolated_costs, rng)
    penalty_factors = apply_margin_penalty(np.ones(len(costs)), objective.excess)
    cost = costs[rows[index]] / penalty_factors[rows[index]]
    return _Selection(design, float(cost), float(costs[0]))


def _compute_cost_growth(
    designs: Floats,
    objective: Objective,
    horizon: float,
    long_horizon: float,
    rng: np.random.Generator,
) -> Floats:
    """Return the ratio of the costs over the two horizons (s), on the most probable plant."""
    short = sample_scenarios(objective.belief, horizon, rng)
    long = sample_scenarios(objective.belief, max(long_horizon, horizon), rng)
    if not objective.stability_check.is_linear:
        # Without eigenvalues, only a perturbation exposes a design at an unstable equilibrium.
        scales = long.simulator.scales
        perturbation = STATE_PERTURBATION * scales * generate_golden_fractions(len(scales))
        long = replace(long, start=long.start._replace(state=long.start.state + perturbation))
    short_costs = short.simulate_costs(designs).total[:, 0] + TINY
    long_costs = long.simulate_costs(designs).total[:, 0] + TINY
    objective.evaluations += 2 * len(designs)
    return long_costs / short_costs
