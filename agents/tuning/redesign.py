"""Gain design for a real loop, from a belief and logged segments, without an environment."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...common.validation import Floats
from ...envs import Plant, Steps
from ...envs.model.signals import Signal
from ...envs.simulation.simulator import Conditions, Simulator
from ..design.constraints.local_stability import StabilityCheck
from ..design.constraints.lyapunov import LyapunovConstraints
from ..design.constraints.margins import MarginConstraint, build_margin_constraint
from ..design.coordinates import Coordinates
from ..design.objective import Objective
from ..design.quantum_decision import QuantumDecision
from ..design.qubo_search import QuboSearch, prepare_solver
from ..design.redesign import finalize_winner
from ..design.scenarios.replay import (
    LogSegment,
    ReplaySet,
    build_replay_set,
    compute_state_perturbation,
)
from ..design.scenarios.sampling import (
    RESPONSE_INTERVALS,
    SCENARIOS_PER_KIND,
    TINY,
    sample_belief,
    sample_parameter_jumps,
)
from ..design.settings import Search, Stability
from ..design.task import DesignTask
from ..estimation import input_filter
from ..estimation.belief import Belief
from ..solvers import Solver

# For robustness, each design is also evaluated with a larger input gain, and a longer input delay
# and lag, than were estimated.
GAIN_FACTOR, DELAY_FACTOR = 1.25, 1.15
# Of the MAP estimate, those two perturbed plants, and four posterior samples.
PLANT_WEIGHTS = (0.35, 0.15, 0.1, 0.1, 0.1, 0.1, 0.1)
MIN_HORIZON_SAMPLES, MAX_HORIZON_SAMPLES = 200, 2000
MIN_LOAD_COST_FRACTION = 0.05  # of the replayed cost, added by a hypothetical load step
ADDITIVE_RADIUS_FRACTION = 0.01  # of a range that contains zero, per unit of log(radius)
LOCAL_SEARCH = Search(
    population=12, iterations=3, sample_factor=0.75, min_samples=24, candidates=16
)


@dataclass(frozen=True)
class _BoxConstraint:
    low: Floats
    high: Floats

    def project(self, params: ArrayLike) -> Floats:
        return np.clip(params, self.low, self.high)


@dataclass(frozen=True)
class _TrustRegionTask(DesignTask):
    """A task in which each gain stays within the factor `radius` of `center`.

    A gain whose range contains zero also has an additive radius, so that it can leave zero.
    """

    center: Any = None
    radius: float = 1.0

    @cached_property
    def coordinates(self) -> Coordinates:
        low, high = bounds = self.plant.bounds
        region = np.sort(self.center * [[1 / self.radius], [self.radius]], axis=0)
        contains_zero = low * high <= 0
        margin = contains_zero * ADDITIVE_RADIUS_FRACTION * np.log(self.radius) * (high - low)
        region += np.outer([-1, 1], margin)
        box = _BoxConstraint(*np.where(self.affects_dynamics, region.clip(low, high), bounds))
        return Coordinates(self.plant, safe=box)


def convert_references_to_signals(plant: Plant) -> Plant:
    """Return `plant` with only `Signal` references, which a simulator can replace at run time.

    If any reference is a formula or a number, each becomes a constant at its initial value.
    """
    if all(isinstance(reference, Signal) for reference in plant.references.values()):
        return plant
    conditions = Conditions(0.0, plant.initial_state, plant.bounds[0])
    values = Simulator(plant).evaluate_signals(conditions).references[0].tolist()
    references = {
        symbol: Steps([(0, value)]) for symbol, value in zip(plant.references, values, strict=False)
    }
    with warnings.catch_warnings(action="ignore"):  # They were issued when the plant was built.
        return replace(plant, references=references)


def with_constant_references(belief: Belief, references: Floats) -> Belief:
    """Return `belief` at time 0, with the constant `references` in place of the plant's own."""
    filtered_simulator = belief.model.filtered_simulator  # Built once, and shared with the copy.
    model = copy.copy(belief.model)
    model.simulator = model.simulator.with_references(np.zeros(1), references[None])
    model.filtered_simulator = filtered_simulator
    return replace(belief, model=model, time=0.0)


def get_horizon_samples(plant: Plant) -> int:
    """Return the minimum number of samples to evaluate a design on: one episode, within limits."""
    sample_count = round(plant.duration / (plant.sample_time or np.inf))
    return int(np.clip(sample_count, MIN_HORIZON_SAMPLES, MAX_HORIZON_SAMPLES))


def retune_gains(
    belief: Belief,
    segments: Sequence[LogSegment],
    trusted_design: Floats,
    radius: float,
    rng: np.random.Generator,
    solver: Solver | None = None,
    incumbent: Floats | None = None,
    requirement: MarginConstraint | None = None,
) -> tuple[QuantumDecision, ReplaySet]:
    """Minimise the replayed cost of `segments` in a trust region; return the replays too.

    Args:
        belief: The identified plant, whose references are all `Steps`.
        segments: The logged references and disturbances. The last is extended to the horizon.
        trusted_design: The centre of the trust region: a design that is validated on the loop.
        radius: The factor by which each gain may differ from `trusted_design`.
        rng: Draws the plants and their noise, and drives the search.
        solver: A result of `prepare_solver`; QITE if None.
        incumbent: The current design, if it is not `trusted_design`. It wins ties.
        requirement: The plants on which the margins must hold; sampled from `belief` if None.
    """
    *earlier_segments, last_segment = segments
    belief = with_constant_references(belief, last_segment.references[-1])
    model, plant = belief.model, belief.model.plant
    horizon, logged_length = get_horizon_samples(plant), len(last_segment.references)
    remaining_length = horizon - sum(len(segment.references) for segment in earlier_segments)
    response_length = round(RESPONSE_INTERVALS * plant.interval / (plant.sample_time or np.inf))
    min_length = logged_length + min(response_length, MIN_HORIZON_SAMPLES)
    last_segment = last_segment.pad_to_length(max(remaining_length, min_length))

    plants, weights = _sample_robust_plants(belief, rng), np.array(PLANT_WEIGHTS)
    replays = build_replay_set(belief, [last_segment, *earlier_segments], plants, weights, rng)
    designs = np.array([trusted_design, trusted_design if incumbent is None else incumbent])
    typical_cost = replays.simulate_costs(designs)[0][:, 0].min() + TINY
    # A load may occur in the part of the horizon that is not logged. This keeps integral action.
    load_fraction = max((remaining_length - logged_length) / horizon, MIN_LOAD_COST_FRACTION)
    replays = replays.add_load_step(model, designs[0], logged_length, load_fraction * typical_cost)
    reference_costs = np.full(len(plants), typical_cost)
    replays = replace(replays, reference_costs=reference_costs, typical_cost=typical_cost)

    center = np.asarray(trusted_design)
    task = _TrustRegionTask(model, LOCAL_SEARCH, Stability(), center=center, radius=radius)
    return _search_design(task, belief, replays, designs, solver, rng, requirement), replays


def _sample_robust_plants(belief: Belief, rng: np.random.Generator) -> Floats:
    """Return one augmented state for each entry of `PLANT_WEIGHTS`."""
    posterior_samples = sample_belief(belief, rng)[:: SCENARIOS_PER_KIND // 4]
    plants = np.vstack([np.tile(belief.map_estimate, (3, 1)), posterior_samples])
    delay, lag, log_gain = range(belief.model.unmodelled.start, belief.model.unmodelled.start + 3)
    plants[1, log_gain] += np.log(GAIN_FACTOR)
    lengthened = DELAY_FACTOR * plants[2, [delay, lag]]
    plants[2, [delay, lag]] = lengthened.clip(max=input_filter.UPPER_BOUNDS[:2])
    return plants


def design_initial_gains(
    belief: Belief, rng: np.random.Generator, solver: Solver | None = None
) -> QuantumDecision:
    """Design gains without data, by minimising the regret over delays, lags and parameters.

    The first search is on a response from a perturbed initial state. The second adds a load step
    that is scaled to the first result.
    """
    references = belief.model.simulator.table[0, 1::2]
    belief = with_constant_references(belief, references)
    model, plant = belief.model, belief.model.plant
    horizon = get_horizon_samples(plant)

    plants = np.tile(belief.map_estimate, (SCENARIOS_PER_KIND + 1, 1))
    delays = lags = np.geomspace(1, input_filter.MAX_DELAY, SCENARIOS_PER_KIND)
    log_gains = np.full(SCENARIOS_PER_KIND, np.log(GAIN_FACTOR))
    plants[1:, model.unmodelled][:, :3] = np.c_[delays, lags, log_gains]
    if plant.uncertain:
        parameters = belief.map_estimate[model.parameters]
        plants[1:, model.parameters] = sample_parameter_jumps(model, parameters, rng)
    initial_state = plant.initial_state + compute_state_perturbation(model.simulator)
    segment = LogSegment(initial_state, references[None]).pad_to_length(horizon)
    weights = np.full(len(plants), 1 / len(plants))
    replays = build_replay_set(belief, [segment], plants, weights, rng)

    task = DesignTask(model, Search(), Stability())
    unit_points = rng.random((16 * SCENARIOS_PER_KIND, len(plant.param_names)))
    designs = task.coordinates.to_params(unit_points)
    for has_load in (False, True):
        if has_load:
            replays = replays.add_load_step(model, designs[-1], horizon // 2, replays.typical_cost)
        costs = replays.simulate_costs(designs)[0]
        min_costs = costs.min(axis=0) + TINY
        replays = replace(replays, reference_costs=min_costs, typical_cost=float(min_costs[0]))
        best_design = designs[[replays.aggregate_costs(costs).argmin()]]
        decision = _search_design(task, belief, replays, best_design, solver, rng)
        designs = np.vstack([designs, decision.params])
    return decision


def _search_design(
    task: DesignTask,
    belief: Belief,
    replays: ReplaySet,
    known_designs: Floats,
    solver: Solver | None,
    rng: np.random.Generator,
    margin_constraint: MarginConstraint | None = None,
) -> QuantumDecision:
    """Run the QUBO search on `replays`. The last row of `known_designs` is the incumbent."""
    conditions = belief.build_conditions(known_designs[-1])
    reference_designs = np.vstack([known_designs, task.typical_designs])
    stability_check = StabilityCheck(task, conditions, reference_designs, rng)
    constraints = LyapunovConstraints(task, conditions, np.empty((0, 0)), np.inf)
    margin_constraint = margin_constraint or build_margin_constraint(belief, rng)
    objective = Objective(task, belief, replays, stability_check, constraints, margin_constraint)
    objective.reset_incumbent(known_designs)
    search = QuboSearch(prepare_solver(None, task) if solver is None else solver)
    decision = search(objective, None, rng)
    params, cost = finalize_winner(decision.params, decision.cost, objective)
    violation = objective.compute_margin_violation(params)
    decision = replace(decision, **objective.outcome)
    return replace(decision, params=params, cost=cost, shortfall=violation)
