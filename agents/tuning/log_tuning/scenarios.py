"""The scenarios on which designs are compared: replays of the logs, and the plant's episode."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....common.validation import Floats
from ....envs import Plant, Scenario
from ....envs.model.input_dynamics import add_identified_dynamics
from ....envs.simulation.controller import Controller
from ....envs.simulation.simulator import Conditions, Simulator
from ...design.coordinates import parse_design
from ...design.scenarios.replay import LogSegment, compute_state_perturbation, has_excitation
from ...estimation import input_filter
from ...estimation.belief import Belief
from ...estimation.model import EstimationModel
from ...identification.data.causality import forward_fill
from ...identification.data.records import Record, get_sensor_indices
from ...identification.diagnostics import has_feedback
from ...identification.gain_recovery import RecoveredController, recover_controller
from ...identification.identified_model import IdentifiedModel, identify_model
from ...identification.prediction_error.problem import DELAY, LAG
from ..redesign import DELAY_FACTOR, convert_references_to_signals

MAX_SAMPLES = 20_000  # per replayed log
MAX_LOGS = 4  # the latest logs that are replayed


class DesignProblem(NamedTuple):
    """What the search for gains starts from.

    Attributes:
        plant: The plant that is replayed, with any long input delay in its equations.
        belief: Its time-invariant fit, with sensor noise and replaceable references.
        scenarios: What each design is simulated on.
        old: The design that was given or that the last log was taken under; None if unknown.
        logged_designs: Those that were recovered from the logs.
        notices: Sentences on the choice of scenarios.
    """

    plant: Plant
    belief: Belief
    scenarios: list[LogSegment]
    old: Floats | None
    logged_designs: list[Floats]
    notices: list[str]


def find_long_input_dynamics(identified: IdentifiedModel, plant: Plant) -> dict[str, float]:
    """Return the fitted extra ``delay`` and ``lag`` that exceed the range of a belief's filter."""
    problem, period = identified.solver.problem, float(plant.sample_time or 0.0)
    delay, lag = identified.iterate.values[[DELAY, LAG]] * problem.grid.period / period
    is_long = np.array([delay, lag]) > input_filter.UPPER_BOUNDS[:2] / DELAY_FACTOR
    samples = {"delay": np.floor(delay - input_filter.MAX_DELAY / 3), "lag": lag}
    return {name: float(period * samples[name]) for name in compress(samples, is_long)}


def replace_plant(belief: Belief, plant: Plant) -> Belief:
    """Return ``belief`` for a plant that differs only in its gain ranges."""
    return replace(
        belief,
        model=EstimationModel(
            Simulator(convert_references_to_signals(plant)), belief.model.scenario
        ),
    )


def _recover_law(
    plant: Plant, record: Record, initial_gains: Floats | None
) -> RecoveredController | None:
    """Return the gains behind ``record``. Constant references leave set-point weights at 1."""
    if not np.ptp(record.references, axis=0).any():
        weights = {
            key: (1.0, 1.0)
            for key, low, high in zip(plant.gains, *plant.bounds, strict=False)
            if str(key).startswith("setpoint_weight") and low <= 1 <= high
        }
        with warnings.catch_warnings(action="ignore"):  # They were issued when it was built.
            plant = replace(plant, gains={**plant.gains, **weights}) if weights else plant
    return recover_controller(Controller(plant), record, initial_gains)


class _ScenarioBuilder:
    """Builds scenarios from the latest logs of a fit.

    Args:
        simulator: The plant that was fitted.
        identified: The fit.
        initial_gains: An initial estimate of the gains under which the logs were taken.

    Attributes:
        laws: For each log, the recovered gains and controller state; None if none explain it.
    """

    def __init__(
        self, simulator: Simulator, identified: IdentifiedModel, initial_gains: Floats | None
    ) -> None:
        self._simulator, self._identified, grid = (
            simulator,
            identified,
            identified.solver.problem.grid,
        )
        self._period = float(simulator.plant.sample_time or 0.0)
        latest = grid.records[-MAX_LOGS:]
        self._records = [self._fill_references(record) for record in latest]
        self._has_references = [not np.isnan(item.references).all(axis=0).any() for item in latest]
        self._has_feedback = has_feedback(grid)
        self.laws = [_recover_law(simulator.plant, item, initial_gains) for item in self._records]

    def _evaluate_exogenous(self, times: Floats) -> Floats:
        """Return the plant's own references and then disturbances, one row per time."""
        plant = self._simulator.plant
        at = Conditions(times + 1e-3 * self._period, plant.initial_state, plant.bounds[0])
        return self._simulator.evaluate_signals(at).references

    def _fill_references(self, record: Record) -> Record:
        reference_count = len(self._simulator.plant.references)
        references = self._evaluate_exogenous(record.time)[:, :reference_count]
        for declared, logged in zip(references.T, record.references.T, strict=True):
            declared[:] = declared if np.isnan(logged).all() else forward_fill(logged)
        return record._replace(references=references)

    def replay_logs(self) -> Iterator[LogSegment]:
        """Yield each closed-loop log that has known references and excitation above its noise."""
        identified, plant = self._identified, self._simulator.plant
        states, disturbances = (
            identified.initial_states[-MAX_LOGS:],
            identified.disturbances[-MAX_LOGS:],
        )
        for index, (record, law) in enumerate(zip(self._records, self.laws, strict=True)):
            is_excited = has_excitation(
                record.outputs[:, get_sensor_indices(plant)],
                identified.noise_std[get_sensor_indices(plant)],
            )
            is_closed_loop = law or (self._has_references[index] and self._has_feedback)
            if not (is_excited and is_closed_loop):
                continue
            sample_count = min(round(np.ptp(record.time) / self._period) + 1, MAX_SAMPLES)
            sample_times = record.time[0] + self._period * (np.arange(sample_count) + 0.5)
            rows = np.searchsorted(record.time, sample_times) - 1
            controller_state = law.state if law else self._get_controller_equilibrium(record)
            states[index][plant.is_controller_state] = controller_state
            yield LogSegment(states[index], record.references[rows], disturbances[index][rows])

    def _get_controller_equilibrium(self, record: Record) -> Floats:
        model, belief = self._identified.solver.problem.model, self._identified.belief
        plant = self._simulator.plant
        at = model.initial_conditions._replace(
            time=record.time[0], physical=belief.get_physical_parameters(belief.map_estimate)
        )
        return model.simulator.evaluate_signals(at).equilibrium[0, plant.is_controller_state]

    def build_episode(self, belief: Belief) -> LogSegment:
        """Return one episode of the plant, with its disturbances as additive terms of dx/dt."""
        plant, model = self._simulator.plant, belief.model
        sample_count = max(min(round(plant.duration / self._period), MAX_SAMPLES), 2)
        signals = self._evaluate_exogenous(self._period * np.arange(sample_count, dtype=float))
        references, loads = np.hsplit(signals, [len(plant.references)])
        points = np.tile(belief.map_estimate, (len(signals) + 1, 1))
        points[1:, model.loads] = loads
        at = model.initial_conditions._replace(
            physical=belief.get_physical_parameters(points), memory=model.initial_memory
        )
        rates = model.simulator.evaluate_signals(at).rate
        is_constant = not np.ptp(signals, axis=0).any()
        state = plant.initial_state + is_constant * compute_state_perturbation(self._simulator)
        return LogSegment(state, references, np.nan_to_num(rates[1:] - rates[0]))


def build_design_problem(
    plant: Plant,
    identified: IdentifiedModel,
    records: Sequence[Record],
    sensor_noise: ArrayLike | None,
    old: Floats | None,
) -> DesignProblem:
    """Build the scenarios from the fit ``identified`` of ``plant`` to ``records``."""
    if dynamics := find_long_input_dynamics(identified, plant):
        model = identified.solver.problem.model
        plant = add_identified_dynamics(
            plant, dynamics, model.simulator.compute_trim(model.initial_conditions)[0].tolist()
        )
        identified = identify_model(
            EstimationModel(Simulator(plant), Scenario()), records, sensor_noise
        )
    model = EstimationModel(
        Simulator(convert_references_to_signals(plant)),
        Scenario(sensor_noise=identified.noise_std.tolist()),
    )
    belief = replace(
        identified.belief, model=model, change_history=0 * identified.belief.change_history
    )
    builder = _ScenarioBuilder(Simulator(plant), identified, old)
    logged = [parse_design(plant, "the log's gains", law.gains) for law in builder.laws if law]
    if old is None and builder.laws[-1]:
        old = logged[-1]
    scenarios, notices = list(builder.replay_logs()), []
    if not scenarios:
        notices.append("The gains are judged on the plant's own references and disturbances.")
    if not scenarios or plant.disturbances:
        scenarios.insert(0, builder.build_episode(belief))
    return DesignProblem(plant, belief, scenarios, old, logged, notices)
