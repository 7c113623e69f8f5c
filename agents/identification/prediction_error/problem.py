"""The unknowns of a fit, and the linear time-varying approximation of the plant near an estimate.

The *values* are the constant unknowns: the uncertain parameters, log-transformed if their bounds
are positive, followed by the six parameters of `input_filter`. The *trajectory* holds the Kalman
filter's augmented state in each row of the time grid.
"""

import copy
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from ....common.validation import Floats
from ...estimation.kalman import TimeVaryingSystem
from ...estimation.linearization import invert_output_jacobian
from ...estimation.model import EstimationModel
from ..data.records import Record
from ..open_loop import INPUT, STATE, StepLinearization
from .time_grid import TimeGrid, solve_recurrence

DIFFERENCE_STEP = 1e-6  # relative to each variable's scale
INITIAL_STATE_STD = 3.0  # of a segment's first state, relative to its scale
MAX_RELAXATION_COUNT = 30  # waveform-relaxation passes of a simulation with delayed states
MAX_DELAY_FRACTION = 0.1  # the upper bound of the delay and of the lag, relative to a record
DELAY, LAG, GAIN, RESIDUE, FREQUENCY, DAMPING = range(-6, 0)  # indices into the values
INPUT_DYNAMICS_PRIOR_STD = np.array([6, 25, 0.5, 3, 3, 1.5])  # nearly uninformative


class ModelStructure(NamedTuple):
    """The terms that a fit adds to the declared equations.

    Attributes:
        has_process_noise: White process noise. Without it, the fit is by output error.
        has_delay: An input delay and a first-order lag.
        has_gain: An input gain.
        has_resonance: A resonance in series with the inputs.
        has_load: A random-walk load on each state; used only with process noise.
    """

    has_process_noise: bool = True
    has_delay: bool = False
    has_gain: bool = False
    has_resonance: bool = False
    has_load: bool = True


class LinearizedProblem(NamedTuple):
    """The state-space model along a trajectory, and its sensitivity to the free values.

    Attributes:
        state_space: Without the estimated noise variances.
        noise_durations: The factor from a variance per unit of time to each step's Q, shape
            (row_count, active_count).
        state_sensitivity: ∂(next state)/∂(free values), shape (row_count, dense_count, free_count).
        output_sensitivity: ∂(outputs)/∂(free values), shape (row_count, output_count, free_count).
    """

    state_space: TimeVaryingSystem
    noise_durations: Floats
    state_sensitivity: Floats
    output_sensitivity: Floats


class IdentificationProblem:
    """A model, and the records to fit it to.

    Args:
        model: The plant's equations.
        records: The runs, each with its own initial state.
        is_capped: Whether to bound the delay and lag to the range that a `Belief` can represent.

    Attributes:
        state, resonance, prior_inputs, loads, disturbances: Consecutive slices of a row of the
            trajectory: the plant's state, the resonance's two states per input, each input's
            value before its segment minus its first value, the declared loads, and the undeclared
            terms of dx/dt.
        scale: The magnitude of each column of the trajectory.
        initial_trajectory: The initial estimate, shape (row_count, column_count).
        lower_bounds, upper_bounds, prior_mean, prior_std: The values' bounds and Gaussian prior.
        is_log: Marks the log-transformed uncertain parameters among the values.
        belief_indices: The index of each value in a belief's augmented state.
        load_indices: The index of each declared load among the physical parameters.
    """

    def __init__(
        self, model: EstimationModel, records: Sequence[Record], is_capped: bool = False
    ) -> None:
        self.model, self.grid = model, TimeGrid(model.plant, records)
        self.open_loop = open_loop = self.grid.open_loop
        self.parameter_count = len(model.plant.uncertain)
        self.load_indices = model.drifting_indices[self.parameter_count :]
        state_count = len(open_loop.state_indices)
        self._input_count = input_count = len(open_loop.input_indices)
        sizes = state_count, 2 * input_count, input_count, len(self.load_indices), state_count
        self.state, self.resonance, self.prior_inputs, self.loads, self.disturbances = (
            slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))
        )

        self.belief_indices = indices = np.r_[model.parameters, model.unmodelled]
        self._decoded_bounds = lower, upper = (
            model.lower_bounds[indices],
            model.upper_bounds[indices],
        )
        self.is_log = (lower > 0) & (indices < model.unmodelled.start)
        self.lower_bounds = self.encode_parameters(lower)
        self.upper_bounds = self.encode_parameters(upper)
        self.prior_mean = self.encode_parameters(model.nominal[indices])
        half_widths = (self.upper_bounds - self.lower_bounds)[: self.parameter_count] / 2
        self.prior_std = np.append(half_widths, INPUT_DYNAMICS_PRIOR_STD)
        if not is_capped:
            duration = max(np.ptp(record.time) for record in self.grid.records)
            default_limits = self.upper_bounds[[DELAY, LAG]]
            limits = np.maximum(default_limits, MAX_DELAY_FRACTION * (duration / self.grid.period))
            self.prior_std[[DELAY, LAG]] *= limits / default_limits
            self.upper_bounds[[DELAY, LAG]] = upper[[DELAY, LAG]] = limits

        self._input_trim = np.zeros(input_count)
        if model.acting_inputs:
            initial_commands = model.get_buffered_commands(model.initial_memory)
            self._input_trim = initial_commands[0, open_loop.input_indices]
        signals = self.grid.signals
        magnitudes = np.maximum(np.ptp(signals, axis=0), np.abs(signals).max(axis=0, initial=0.0))
        self._signal_scale = np.where(magnitudes > 0, magnitudes, 1.0)
        self.scale = np.ones(self.disturbances.stop)
        self.scale[self.state] = open_loop.simulator.scales
        self.scale[self.resonance] = np.tile(self._signal_scale[:input_count], 2)
        self.scale[self.prior_inputs] = self._signal_scale[:input_count]
        self.scale[self.loads] = 100 * model.scale[model.loads]
        self.initial_trajectory = self._initialize_trajectory()
        self.update_scales(self.initial_trajectory)

    def with_readings(self, readings: Floats) -> Self:
        """Return a copy with other output `readings` on the same time grid; NaN is no reading."""
        other = copy.copy(self)
        other.grid = copy.copy(self.grid)
        other.grid.readings = readings
        return other

    def encode_parameters(self, parameters: Floats) -> Floats:
        """Return the values for `parameters`, by taking the logarithm of the `is_log` entries."""
        return np.where(self.is_log, np.log(np.where(self.is_log, parameters, 1.0)), parameters)

    def decode_parameters(self, values: Floats) -> Floats:
        """Invert `encode_parameters`, and clip the result to the bounds."""
        parameters = np.where(self.is_log, np.exp(np.where(self.is_log, values, 0.0)), values)
        return parameters.clip(*self._decoded_bounds)

    def get_physical_parameters(self, values: Floats) -> Floats:
        """Return all physical parameters for `values`, with every load at zero."""
        physical, count = self.model.plant.nominal, self.parameter_count
        physical[self.model.drifting_indices[:count]] = self.decode_parameters(values)[:count]
        return physical

    def get_free_indices(self, structure: ModelStructure) -> np.ndarray:
        """Return the indices of the values that are estimated under `structure`."""
        terms = [structure.has_delay, structure.has_gain, structure.has_resonance]
        is_free = np.repeat(terms, [2, 1, 3]) * bool(self._input_count)
        return np.flatnonzero(np.append(np.ones(self.parameter_count), is_free))

    def get_active_indices(self, structure: ModelStructure) -> np.ndarray:
        """Return the columns of the trajectory that the filter estimates under `structure`."""
        signals = self.open_loop.channels
        has_declared_delay = any(signal.kind == INPUT and signal.delay != 0 for signal in signals)
        is_active = np.ones(self.disturbances.stop, bool)
        is_active[self.resonance] = structure.has_resonance
        is_active[self.prior_inputs] = structure.has_delay or has_declared_delay
        is_active[self.disturbances] = structure.has_process_noise and structure.has_load
        return np.flatnonzero(is_active)

    def update_scales(self, trajectory: Floats) -> None:
        """Raise the scale of each unmeasured state to its largest magnitude in `trajectory`."""
        old_scales = self.scale[self.state]
        magnitudes = np.abs(trajectory[:, self.state]).max(axis=0)
        scales = np.where(self._is_state_measured, old_scales, np.maximum(magnitudes, old_scales))
        self.scale[self.state], self.scale[self.disturbances] = scales, scales / self.grid.spacing

    def _initialize_trajectory(self) -> Floats:
        """Return the plant's initial state in each row, corrected to match that row's readings.

        This also sets the scale of each state that the readings correct.
        """
        grid, state = self.grid, self.state
        trajectory = np.zeros((len(grid.time), self.disturbances.stop))
        initial_state = np.array(self.model.plant.initial_state)
        trajectory[:, state] = initial_state[self.open_loop.state_indices]
        rows, readings = np.arange(len(trajectory)), grid.readings.copy()
        for column in readings.T:
            column[:] = np.interp(rows, rows[~np.isnan(column)], column[~np.isnan(column)])
        points = self._build_points(self.prior_mean, trajectory, grid.signals)
        steps = np.pad(DIFFERENCE_STEP * self.scale[state], (0, points.shape[1] - state.stop))
        outputs, jacobians = self.open_loop.linearize_outputs(grid.time, points, steps)
        scaled_jacobian = jacobians[0, :, state] * self.scale[state]
        correction_gain = invert_output_jacobian(scaled_jacobian, self.scale[state])
        trajectory[:, state] += np.nan_to_num(readings - outputs) @ correction_gain.T
        magnitudes = np.abs(trajectory[:, state]).max(axis=0)
        self._is_state_measured = correction_gain.any(axis=1) & (magnitudes > 0)
        self.scale[state] = np.where(self._is_state_measured, magnitudes, self.scale[state])
        return self.clip_to_domain(trajectory)

    def clip_to_domain(self, trajectory: Floats) -> Floats:
        """Make the states that appear under a root positive, in place; return `trajectory`."""
        for index in self.open_loop.simulator.source.nonnegative_state_indices:
            trajectory[:, index] = trajectory[:, index].clip(1e-9 * self.scale[index])
        return trajectory

    def apply_input_dynamics(self, values: Floats, trajectory: Floats) -> Floats:
        """Apply the delays, lag, gain and resonance to the driving signals.

        Returns each step's mean of those signals, followed by the resonance's next states; shape
        (row_count, signal_count + 2·input_count).
        """
        grid, input_count = self.grid, self._input_count
        signals, prior_signals = grid.signals.copy(), grid.signals[grid.first_rows]
        prior_signals[:, :input_count] += trajectory[grid.first_rows, self.prior_inputs]
        delays = self.open_loop.compute_delays(self.get_physical_parameters(values))
        delays[:input_count] += values[DELAY] * grid.period
        for column, (kind, index, _) in enumerate(self.open_loop.channels):
            signal = signals[:, column]
            if kind == STATE:
                history = trajectory[:, self.open_loop.state_indices.index(index)]
                signal = (history + np.roll(history, -1)) / 2
                prior_signals[:, column] = history[grid.first_rows]
            signal = grid.apply_delay(signal, delays[column], prior_signals[:, column])
            lag = values[LAG] * grid.period * (kind == INPUT)
            signals[:, column] = grid.apply_lag(signal, lag, prior_signals[:, column])

        inputs, resonance = signals[:, :input_count], trajectory[:, self.resonance]
        input_steps = np.diff(inputs, axis=0, prepend=inputs[:1])
        input_steps[grid.first_rows] = inputs[grid.first_rows] - prior_signals[:, :input_count]
        inputs += np.expm1(values[GAIN]) * (inputs - self._input_trim)
        if values[RESIDUE] or resonance.any():
            # The two states are the real and imaginary parts of a mode that input steps excite.
            damping, residue = np.exp(values[DAMPING]), values[RESIDUE] * np.exp(values[GAIN])
            exponents = self._compute_resonance_exponents(values)[:, None]
            rotations = np.exp(exponents)
            mode = resonance[:, :input_count] + 1j * resonance[:, input_count:]
            mode = mode + residue * input_steps
            inputs += (mode * ((1 + 1j * damping) * (rotations - 1) / exponents)).real
            next_mode = rotations * mode
            resonance = np.hstack([next_mode.real, next_mode.imag])
        return np.hstack([signals, resonance])

    def _build_points(self, values: Floats, trajectory: Floats, signals: Floats) -> Floats:
        """Return the arguments of `open_loop` in each row: state, physical parameters, signals."""
        physical = np.tile(self.get_physical_parameters(values), (len(trajectory), 1))
        physical[:, self.load_indices] = trajectory[:, self.loads]
        signal_count = len(self.open_loop.channels)
        return np.hstack([trajectory[:, self.state], physical, signals[:, :signal_count]])

    def _compute_value_steps(self, values: Floats) -> Floats:
        """Return finite-difference steps that point inwards, where the model is defined."""
        scales = self.prior_std.clip(max=np.where(self.is_log, 1, np.inf))
        is_near_upper_bound = self.upper_bounds - values < 0.01 * self.prior_std
        return DIFFERENCE_STEP * scales * np.where(is_near_upper_bound, -1, 1)

    def linearize_plant(
        self, values: Floats, trajectory: Floats, mean_step_count: float = np.inf
    ) -> StepLinearization:
        """Integrate and linearise one step from each row of `trajectory`.

        If a sample of the rows needs far more integrator steps than the expected
        `mean_step_count`, the trial is abandoned and every row is marked as failed.
        """
        perturbed = self.get_physical_parameters(values + self._compute_value_steps(values))
        physical_steps = perturbed - self.get_physical_parameters(values)
        physical_steps[self.load_indices] = DIFFERENCE_STEP * self.scale[self.loads]
        state_steps = DIFFERENCE_STEP * self.scale[self.state]
        steps = np.concatenate([state_steps, physical_steps, DIFFERENCE_STEP * self._signal_scale])
        signals = self.apply_input_dynamics(values, trajectory)
        points = self._build_points(values, trajectory, signals)
        time, lengths = self.grid.time, self.grid.step_lengths.copy()
        lengths[self.grid.last_rows] = 0.0

        sample, no_steps = slice(None, None, 1 + len(time) // 32), np.zeros_like(steps)
        probe = self.open_loop.linearize_steps(
            time[sample], lengths[sample], points[sample], no_steps, mean_step_count
        )
        if probe.mean_step_count > 6 + 3 * mean_step_count:
            failed = self.open_loop.linearize_steps(time, np.zeros_like(time), points, no_steps)
            is_failed = np.ones(len(time), bool)
            return failed._replace(is_failed=is_failed, mean_step_count=mean_step_count)
        return self.open_loop.linearize_steps(time, lengths, points, steps, probe.mean_step_count)

    def simulate_trajectory(
        self,
        values: Floats,
        trajectory: Floats,
        mean_step_count: float,
        start_rows: np.ndarray | None = None,
    ) -> tuple[Floats, Floats]:
        """Simulate from the states in `start_rows`, by default the first row of each segment.

        Returns the trajectory and the outputs, with NaN after a failure. Delayed states are solved
        by waveform relaxation: each pass extends the solution by one delay.
        """
        grid, open_loop = self.grid, self.open_loop
        start_rows = grid.first_rows if start_rows is None else start_rows
        trajectory = self._simulate_resonance(values, trajectory, start_rows)
        has_delayed_state = any(signal.kind == STATE for signal in open_loop.channels)
        tolerance = DIFFERENCE_STEP * self.scale[self.state]
        for _ in range(MAX_RELAXATION_COUNT if has_delayed_state else 1):
            signals = self.apply_input_dynamics(values, trajectory)
            points = self._build_points(values, trajectory, signals)
            disturbances = trajectory[:, self.disturbances]
            trajectory[:, self.state] = states = open_loop.simulate_states(
                grid.time, grid.step_lengths, points, disturbances, start_rows, mean_step_count
            )
            if not (np.abs(states - points[:, self.state]) > tolerance).any():
                break
        points[:, self.state] = states
        outputs, _ = open_loop.linearize_outputs(grid.time, points, 0 * points[0])
        return trajectory, outputs

    def predict_next_states(
        self, values: Floats, trajectory: Floats, linearization: StepLinearization, signals: Floats
    ) -> Floats:
        """Return each step's final state under `linearization`, without undeclared disturbances."""
        deviations = self._build_points(values, trajectory, signals) - linearization.points
        return linearization.next_states + np.matvec(linearization.state_jacobian, deviations)

    def compute_disturbance_matrix(self, linearization: StepLinearization) -> Floats:
        """Return (F + I) / 2: the effect of a unit state change distributed over each step."""
        transition_matrix = linearization.state_jacobian[..., self.state]
        return (transition_matrix + (1 + 1e-9) * np.eye(self.state.stop)) / 2

    def remove_disturbances(self, values: Floats, trajectory: Floats) -> Floats:
        """Return `trajectory` without disturbances, and with input dynamics that start at trim."""
        first_rows, nominal = self.grid.first_rows, trajectory.copy()
        nominal[:, self.resonance], nominal[:, self.disturbances] = 0.0, 0.0
        first_inputs = self.grid.signals[first_rows, : self._input_count]
        nominal[first_rows, self.prior_inputs] = self._input_trim - first_inputs
        return self._simulate_resonance(values, nominal, first_rows)

    def _simulate_resonance(
        self, values: Floats, trajectory: Floats, start_rows: np.ndarray
    ) -> Floats:
        """Return a copy of `trajectory` with the resonance's noise-free response to the inputs."""
        input_count, simulated = self._input_count, trajectory.copy()
        simulated[:, self.resonance] = 0.0
        if values[RESIDUE] or trajectory[:, self.resonance].any():
            signal_count = len(self.open_loop.channels)
            forcing = self.apply_input_dynamics(values, simulated)[:, signal_count:]
            rotations = np.exp(self._compute_resonance_exponents(values))
            rotations[start_rows - 1] = 0.0
            forcing[start_rows - 1] = trajectory[start_rows, self.resonance]
            complex_forcing = forcing[:, :input_count] + 1j * forcing[:, input_count:]
            resonance = simulated[:, self.resonance]
            for index, column in enumerate(complex_forcing.T):
                mode = solve_recurrence(rotations, column, column[-1])
                resonance[:, index], resonance[:, input_count + index] = mode.real, mode.imag
        return simulated

    def _compute_resonance_exponents(self, values: Floats) -> np.ndarray:
        """Return the resonance's complex pole times the length of each step."""
        pole = np.exp(values[FREQUENCY]) * (1j - np.exp(values[DAMPING])) / self.grid.period
        return pole * self.grid.step_lengths

    def build_system(
        self,
        structure: ModelStructure,
        values: Floats,
        trajectory: Floats,
        linearization: StepLinearization,
    ) -> LinearizedProblem:
        """Return the state-space model of the active columns, linearised along `trajectory`."""
        grid, state, active = self.grid, self.state, self.get_active_indices(structure)
        signal_count, row_count = len(self.open_loop.channels), len(trajectory)
        dense_count = self.resonance.stop if structure.has_resonance else state.stop
        state_jacobian, output_jacobian = (
            linearization.state_jacobian,
            linearization.output_jacobian,
        )
        signals = self.apply_input_dynamics(values, trajectory)
        signal_jacobian = state_jacobian[..., state.stop + len(self.model.plant.nominal) :]

        def differentiate_step(perturbed_signals: Floats, step: Floats | float) -> Floats:
            """Return the derivative of the dense states through the driving signals."""
            derivative = (perturbed_signals - signals) / step
            state_derivative = np.matvec(signal_jacobian, derivative[:, :signal_count])
            return np.hstack([state_derivative, derivative[:, signal_count:]])[:, :dense_count]

        # F and H, first for all columns of the trajectory.
        transition = np.zeros((row_count, dense_count, self.disturbances.stop))
        observation = np.zeros((row_count, grid.readings.shape[1], self.disturbances.stop))
        load_columns = state.stop + np.array(self.load_indices, int)
        transition[:, state, state] = state_jacobian[..., state]
        transition[:, state, self.loads] = state_jacobian[..., load_columns]
        transition[:, state, self.disturbances] = (
            self.compute_disturbance_matrix(linearization) * grid.step_lengths[:, None, None]
        )
        observation[..., state] = output_jacobian[..., state]
        observation[..., self.loads] = output_jacobian[..., load_columns]
        for index in active[(active >= state.stop) & (active < self.prior_inputs.stop)]:
            perturbed = trajectory.copy()
            perturbed[:, index] += self.scale[index]  # The effect is linear, so any step is exact.
            perturbed_signals = self.apply_input_dynamics(values, perturbed)
            transition[..., index] = differentiate_step(perturbed_signals, self.scale[index])

        # The constant terms.
        next_states = self.predict_next_states(values, trajectory, linearization, signals)
        disturbances = trajectory[:, self.disturbances]
        next_states += np.matvec(transition[:, state, self.disturbances], disturbances)
        next_states = np.hstack([next_states, signals[:, signal_count:]])[:, :dense_count]
        transition, observation = transition[..., active], observation[..., active]
        offset, diagonal, process_variance = np.zeros((3, row_count, len(active)))
        offset[:, :dense_count] = next_states - np.matvec(transition, trajectory[:, active])
        diagonal[:, dense_count:] = 1.0
        process_variance[linearization.is_failed, state] = self.scale[state] ** 2
        deviations = self._build_points(values, trajectory, signals) - linearization.points
        outputs = linearization.outputs + np.matvec(output_jacobian, deviations)
        measurements = grid.readings - outputs + np.matvec(observation, trajectory[:, active])

        # The sensitivities to the free values.
        free, steps = self.get_free_indices(structure), self._compute_value_steps(values)
        state_sensitivity = np.zeros((row_count, dense_count, len(free)))
        output_sensitivity = np.zeros((*measurements.shape, len(free)))
        for column, index in enumerate(free):
            is_physical = index < self.parameter_count
            physical_index = self.model.drifting_indices[index] if is_physical else None
            if physical_index is None or physical_index in self.open_loop.delay_parameter_indices:
                perturbed = values + steps * (np.arange(len(values)) == index)
                perturbed_signals = self.apply_input_dynamics(perturbed, trajectory)
                state_sensitivity[..., column] = differentiate_step(perturbed_signals, steps[index])
            if physical_index is not None:
                factor = np.exp(values[index]) if self.is_log[index] else 1.0
                point_index = state.stop + physical_index
                state_sensitivity[:, state, column] += factor * state_jacobian[..., point_index]
                output_sensitivity[..., column] = factor * output_jacobian[..., point_index]

        # The last step of a segment resets the state to the prior of the next segment.
        last_rows = grid.last_rows
        initial_variance, initial_durations = self._compute_initial_noise(structure, values)
        transition[last_rows] = state_sensitivity[last_rows] = diagonal[last_rows] = 0.0
        offset[last_rows] = self.initial_trajectory[np.roll(grid.first_rows, -1)][:, active]
        process_variance[last_rows] = initial_variance[active]
        noise_durations = np.tile(grid.step_lengths[:, None], len(active))
        noise_durations[last_rows] = np.roll(initial_durations[:, active], -1, axis=0)

        # The filter's step k ends in row k, so each transition is shifted by one row.
        state_space = TimeVaryingSystem(
            transition_matrix=np.roll(transition, 1, axis=0),
            offset=np.roll(offset, 1, axis=0),
            transition_diagonal=np.roll(diagonal, 1, axis=0),
            process_variance=np.roll(process_variance, 1, axis=0),
            observation_matrix=observation,
            measurements=measurements,
            measurement_variance=np.zeros(measurements.shape),
        )
        return LinearizedProblem(
            state_space,
            noise_durations=np.roll(noise_durations, 1, axis=0),
            state_sensitivity=np.roll(state_sensitivity, 1, axis=0),
            output_sensitivity=output_sensitivity,
        )

    def _compute_initial_noise(
        self, structure: ModelStructure, values: Floats
    ) -> tuple[Floats, Floats]:
        """Return the prior of each segment's first row, as a fixed variance and a noise duration.

        The variance has shape (column_count,). The duration, shape (segment_count, column_count),
        is the time for which the estimated process noise has accumulated before the segment.
        """
        grid = self.grid
        variance = (INITIAL_STATE_STD * self.scale) ** 2
        variance[self.resonance] *= not structure.has_process_noise
        variance[self.loads.start :] = 0.0
        max_durations = np.zeros(self.disturbances.stop)
        decay_rate = np.exp(values[FREQUENCY] + values[DAMPING])
        max_durations[self.resonance] = grid.period / (2 * decay_rate)  # the stationary variance
        max_durations[self.loads.start :] = np.inf
        segment_durations = grid.time[grid.last_rows] - grid.time[grid.first_rows]
        return variance, np.minimum(max_durations, segment_durations[:, None])
