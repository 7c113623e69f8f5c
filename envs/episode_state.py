"""A batch of episodes stepped together: the state machine behind every environment."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..common.validation import Floats
from .analysis.decay import SampledDecayCheck, compute_q_diagonal
from .model.building.timing import count_max_samples, count_readings
from .model.scenario import Realisation
from .simulation.failures import RolloutFailure
from .simulation.integrators.interface import DIVERGED, STATE_LIMIT, SUCCESS
from .simulation.readings import IntervalSummarizer, get_summary_size
from .simulation.simulator import COST_TERMS, STEP_ACCURACY, Accuracy, Conditions, Simulator
from .simulation.true_plant import TruePlant

if TYPE_CHECKING:
    from .analysis.margins import LoopMargins

Rows = NDArray[np.intp]
Flags = NDArray[np.bool_]


class Transition(NamedTuple):
    """The result of one interval, with a row for each stepped episode.

    Attributes:
        terms: The costs, in the order of `COST_TERMS`.
        status: The integrator's status; 0 for success.
        error_norm: The norm of the true error at the end of the interval.
        terminated: Whether the episode failed, or its error settled within the tolerance.
        truncated: Whether it reached the plant's duration without terminating.
        failures: An entry for each row that failed, in order.
        loop_margins: The true plant's at the start of the interval, if it requires margins.
    """

    terms: Floats
    status: NDArray[np.int64]
    error_norm: Floats
    terminated: Flags
    truncated: Flags
    failures: Sequence[RolloutFailure]
    loop_margins: "LoopMargins | None" = None


class EpisodeBatch:
    """The state and the pre-drawn randomness of one episode for each realization.

    Args:
        simulator: The plant as modelled.
        realisations: One for each row, all drawn from the same scenario.
        records_readings: Whether `step` stores the ``readings`` of the outputs over each row's last
            interval, and a sampled controller's ``log`` of it.
        with_summary: Whether it stores the readings, and observations end with a summary of them.

    Attributes:
        plant: The model.
        truth: The plant including any hidden delay and lag.
        simulator: The simulator of ``truth``, which sets the shapes of the arrays here.
        epoch: The index of each row's next interval.
        required_margins: The margins whose violation is penalized.
        checks_decay: Whether an increase of the V of a sampled `LyapunovEquation` is penalized.
    """

    def __init__(
        self,
        simulator: Simulator,
        realisations: Sequence[Realisation],
        *,
        records_readings: bool = False,
        with_summary: bool = False,
    ) -> None:
        self.plant = plant = simulator.plant
        self.truth = TruePlant(simulator, realisations[0].max_hidden)
        self.simulator, self._summarizer = self.truth.simulator, IntervalSummarizer(simulator)
        self.required_margins = plant.margins
        self.checks_decay = bool(
            plant.closed_loop.lyapunov_diagonal and plant.sample_time and plant.cost.decay
        )
        draws = list(map(self.truth.augment_realization, realisations))
        self.state = np.array([draw.start for draw in draws])
        self.physical = np.array([draw.physical for draw in draws])
        self.kicks = np.array([draw.kicks for draw in draws])
        self.disturbance = np.array([draw.disturbance for draw in draws])
        self.noise = np.array([draw.noise for draw in draws])
        self.last_change_index = np.array([draw.last_change_index for draw in draws])
        self.sensor_noise = np.array([draw.sensor_noise for draw in draws])
        self.process_noise = np.array([draw.process_noise for draw in draws])
        self.reading_noise = np.array([draw.reading_noise for draw in draws])

        row_count, output_count = len(draws), self.noise.shape[2]
        reading_count = count_readings(plant) if records_readings or with_summary else 0
        self.readings = np.zeros((row_count, reading_count, output_count))
        self._needs_inputs = with_summary and not self._summarizer.can_reconstruct_inputs
        sample_count = count_max_samples(plant) if records_readings or self._needs_inputs else 0
        self.log = np.zeros((row_count, sample_count, output_count + len(plant.control)))
        self._summary = np.zeros((row_count, get_summary_size(plant) if with_summary else 0))
        self.epoch = np.zeros(row_count, np.intp)
        self.rows = np.arange(row_count)
        self._midrange_params = np.mean(plant.bounds, axis=0)
        self.memory = np.empty((row_count, self.simulator.memory_size))
        self._reset_memory(self.rows)

    @property
    def samples(self) -> Floats:
        """Each row's ``log`` if the controller is sampled, else its ``readings``."""
        return self.log if self.plant.sample_time else self.readings

    def reset_rows(self, rows: Rows | int, realisation: Realisation) -> None:
        """Start a new episode from ``realisation`` in each of ``rows``."""
        draw = self.truth.augment_realization(realisation)
        self.state[rows] = draw.start
        self.physical[rows] = draw.physical
        self.kicks[rows] = draw.kicks
        self.disturbance[rows] = draw.disturbance
        self.noise[rows] = draw.noise
        self.last_change_index[rows] = draw.last_change_index
        self.sensor_noise[rows] = draw.sensor_noise
        self.process_noise[rows] = draw.process_noise
        self.reading_noise[rows] = draw.reading_noise
        self.epoch[rows] = self._summary[rows] = 0
        self._reset_memory(rows)

    def _reset_memory(self, rows: Rows | int) -> None:
        if self.simulator.memory_size:
            start = Conditions(0.0, self.state[rows], self._midrange_params, self.physical[rows, 0])
            self.memory[rows] = self.simulator.compute_initial_memory(start)

    def get_conditions(self, rows: Rows, params: Floats) -> Conditions:
        """Return the initial conditions of the next interval of ``rows``, under ``params``."""
        epoch, has_memory = self.epoch[rows], self.simulator.memory_size > 0
        return Conditions(
            time=self.plant.times[epoch],
            state=self.state[rows],
            params=params,
            physical=self.physical[rows, epoch],
            disturbance=self.disturbance[rows, epoch],
            memory=self.memory[rows] if has_memory else None,
            sensor_noise=self.sensor_noise[rows, epoch] if has_memory else None,
            process_noise=self.process_noise[rows, epoch] if has_memory else None,
        )

    def get_observations(self) -> Floats:
        """Return for every row the measured outputs, the time, the references and any summary."""
        plant, outputs = self.plant, self.truth.get_model_state(self.state)
        references = np.empty((len(outputs), 0))
        if plant.references or plant.outputs:
            conditions = self.get_conditions(self.rows, self._midrange_params)
            signals = self.simulator.evaluate_signals(conditions)
            outputs = np.nan_to_num(signals.measured)
            references = np.nan_to_num(signals.references[:, : len(plant.references)])
        measured, time = outputs + self.noise[self.rows, self.epoch], plant.times[self.epoch, None]
        observations = np.hstack([measured, time, references, self._summary])
        return observations.clip(-STATE_LIMIT, STATE_LIMIT)

    def get_true_state_info(self, rows: Rows) -> dict[str, Floats]:
        """Return the ground-truth entries of ``info`` for ``rows``, in the model's shapes."""
        truth, physical = self.truth, self.physical[rows, self.epoch[rows]]
        entries = {
            "state": truth.get_model_state(self.state[rows]),
            "physical": truth.get_model_parameters(physical),
        }
        optional = {
            "memory": truth.get_model_memory(self.memory[rows]),
            "hidden": truth.get_hidden_parameters(physical),
        }
        return entries | {name: values for name, values in optional.items() if values.shape[1]}

    def step(self, rows: Rows, params: Floats, accuracy: Accuracy = STEP_ACCURACY) -> Transition:
        """Simulate one interval in each of ``rows``, with the designs ``params``."""
        plant, next_epoch = self.plant, self.epoch[rows] + 1
        start, end = self.get_conditions(rows, params), plant.times[next_epoch]
        reading_count, sample_count = self.readings.shape[1], self.log.shape[1]
        rollout = self.simulator.integrate_until(start, end, accuracy, reading_count, sample_count)
        if reading_count:
            self.log[rows] = rollout.log
            self._record_readings(rows, start, end, rollout.trace)
        state, memory = rollout.state + self.kicks[rows, next_epoch], rollout.memory
        with np.errstate(all="ignore"):
            error = self.simulator.evaluate_signals(start.with_state(end, state, memory)).error
            error_norm = np.sqrt((error * error).sum(axis=1))
        status, terms = rollout.status, rollout.terms
        margins = self._add_margin_penalty(start, terms) if self.required_margins else None
        if self.checks_decay:
            self._add_decay_penalty(start, terms)

        status[(status == SUCCESS) & ~np.isfinite(error_norm)] = DIVERGED
        failed = status != SUCCESS
        failures = []
        if failed.any():
            failures = [
                RolloutFailure(self.simulator, start, rollout, row)
                for row in np.flatnonzero(failed).tolist()
            ]
            memory[failed] = self.memory[rows[failed]]
            # A successful interval costs less than the ceiling, so failing never lowers the cost.
            terms[failed] = 0.0
            terms[failed, 0] = plant.cost.ceiling * (len(plant.times) - next_epoch[failed])
            state[failed], error_norm[failed] = self.state[rows[failed]], STATE_LIMIT
        self.state[rows], self.memory[rows], self.epoch[rows] = state, memory, next_epoch
        is_within_tolerance = error_norm <= (plant.tolerance or -1.0)
        terminated = failed | (is_within_tolerance & (next_epoch >= self.last_change_index[rows]))
        truncated = (next_epoch == len(plant.times) - 1) & ~terminated
        return Transition(terms, status, error_norm, terminated, truncated, failures, margins)

    @np.errstate(all="ignore")
    def _add_margin_penalty(self, start: Conditions, terms: Floats) -> "LoopMargins":
        """Penalize the relative shortage of the required margins, and return the margins."""
        from .analysis.margins import LoopMargins  # deferred, since it imports Numba

        margins = LoopMargins(self.simulator, start)
        violation = (1 - margins.compute_margin_fraction(self.required_margins)).clip(0)
        self._add_penalty(terms, "constraint_penalty", self.plant.cost.robustness * violation)
        return margins

    def _add_decay_penalty(self, start: Conditions, terms: Floats) -> None:
        """Penalize the relative increase of V, which is independent of V's scale."""
        designs = np.asarray(start.params)
        designs = np.broadcast_to(designs, (len(terms), designs.shape[-1]))
        q_diagonals = compute_q_diagonal(self.plant, designs)[:, None]
        violation = SampledDecayCheck(self.simulator, start).compute_violation(q_diagonals)[:, 0]
        self._add_penalty(terms, "decay_penalty", self.plant.cost.decay * violation)

    def _add_penalty(self, terms: Floats, name: str, factor: Floats) -> None:
        """Add the dimensionless ``factor`` times the performance cost, up to the cost ceiling."""
        penalty = factor * terms[:, :2].sum(axis=1)
        headroom = (self.plant.cost.ceiling - terms.sum(axis=1)).clip(0)
        terms[:, COST_TERMS.index(name)] += np.minimum(penalty, headroom)

    def _record_readings(self, rows: Rows, start: Conditions, end: Floats, trace: Floats) -> None:
        """Store the readings along ``trace``, shape (row, reading, state), and their summary."""
        row_count, reading_count, state_count = trace.shape
        readings, inputs = self.truth.get_model_state(trace), None
        if not self._summarizer.has_full_state:
            params = np.broadcast_to(start.params, (row_count, len(self._midrange_params)))
            points = Conditions(
                time=np.linspace(np.asarray(start.time), end, reading_count, axis=1).ravel(),
                state=trace.reshape(-1, state_count),
                params=np.repeat(params, reading_count, axis=0),
                physical=np.repeat(np.asarray(start.physical), reading_count, axis=0),
            )
            signals = self.simulator.evaluate_signals(points)
            readings = signals.measured.reshape(row_count, reading_count, -1)
        if self._needs_inputs and self.plant.sample_time:
            inputs = self.log[rows, :, readings.shape[2] :]
        elif self._needs_inputs:
            if self.memory.size:
                _, signals = self.simulator.record_signals(start, end, reading_count)
            shape = (row_count, reading_count, len(self.plant.control))
            inputs = signals.inputs.reshape(shape)[:, :-1]
        if self.reading_noise.size:
            readings = readings + self.reading_noise[rows, self.epoch[rows]]
        self.readings[rows] = readings
        if self._summary.size:
            self._summary[rows] = self._summarizer.compute_summary(start, end, readings, inputs)

    def run_to_end(
        self,
        schedules: Floats,
        accuracy: Accuracy,
        cost_cutoff: float = np.inf,
        max_steps: int | None = None,
    ) -> tuple[Floats, Flags]:
        """Step each row until its episode ends, it takes ``max_steps``, or exceeds ``cost_cutoff``.

        ``schedules`` has shape (row, interval, parameter), or (row, parameter) for fixed designs.

        Returns:
            Each row's summed cost terms, and whether it failed.
        """
        rows, is_constant = self.rows, schedules.ndim == 2
        terms, failed = np.zeros((len(rows), len(COST_TERMS))), np.zeros(len(rows), bool)
        while len(rows):
            params = schedules[rows] if is_constant else schedules[rows, self.epoch[rows]]
            transition = self.step(rows, params, accuracy)
            terms[rows] += transition.terms
            failed[rows] = transition.status != SUCCESS
            is_done = transition.terminated | transition.truncated | (self.epoch[rows] == max_steps)
            rows = rows[~(is_done | (terms[rows].sum(axis=1) > cost_cutoff))]
        return terms, failed
