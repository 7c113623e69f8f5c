"""The EKF's transition and observation models for one interval, linearised along a trajectory.

If the commands are known, the plant is simulated in open loop under them, as in the direct approach
to closed-loop identification. Otherwise the closed loop is simulated.
"""

from functools import partial

import numpy as np

from ...common.validation import Floats
from ...envs.model.sampling import SAMPLE_TOLERANCE
from ...envs.simulation.simulator import Accuracy, Conditions, Rollout
from . import input_filter
from .belief import Belief
from .kalman import TimeVaryingSystem
from .linearization import invert_output_jacobian, linearize_along_trajectory
from .measurements import Measurements

ACCURACY = Accuracy(rtol=1e-7, max_steps=20_000)
DIFFERENCE_STEP = 1e-3  # relative to each entry's scale
MIN_NOISE_STD = 1e-4  # relative to each entry's scale
MODEL_ERROR_FRACTION = 0.01  # of the state's change in a step; treated as process noise


class IntervalTransitions:
    """The steps between the measurements of one interval.

    The first step has zero duration, and absorbs any jump at the time of the redesign.

    Attributes:
        time: The belief's time, followed by the end of each step; shape (step_count + 1,).
        commands: The belief's commands followed by the interval's; None if those are unknown.
        memory: The loop's final delay state in the latest simulation.
        is_known: Marks the entries of the augmented state that the controller supplies.
        scale: The magnitude of each entry of the augmented state.
    """

    def __init__(self, belief: Belief, measurements: Measurements) -> None:
        self._belief, self._model = belief, belief.model
        model, plant = belief.model, belief.model.plant
        self.time = np.concatenate([[belief.time] * 2, measurements.time])
        design, outputs = measurements.design, measurements.outputs
        self._design = model.initial_conditions.params if design is None else design
        self._outputs = np.vstack([np.full_like(outputs[:1], np.nan), outputs])
        self._noise_std = np.vstack([measurements.noise_std[:1], measurements.noise_std])
        self._has_duration = np.diff(self.time) > 100 * SAMPLE_TOLERANCE * (
            plant.sample_time or 0.0
        )
        self.commands, self.memory = None, belief.memory
        self.is_known = np.zeros(len(belief.mean), bool)
        if measurements.commands is not None:
            self.commands = np.vstack([belief.commands, measurements.commands])
            self.is_known[model.state] = plant.is_controller_state
        self.scale = model.scale.copy()

    def initialize_trajectory(self) -> Floats:
        """Return the MAP estimate at each time, with its state corrected to match the outputs.

        This also adapts `scale` to the trajectory, and drops the outputs that depend on a known
        controller state. The result has shape (step_count + 1, augmented state size).
        """
        estimate, state = self._belief.map_estimate, self._model.state
        offsets = DIFFERENCE_STEP * np.eye(len(estimate))[state] * self.scale
        outputs = self._evaluate_outputs(self.time[0], np.vstack([estimate, estimate + offsets]))
        scaled_jacobian = np.nan_to_num(outputs[1:] - outputs[0]).T / DIFFERENCE_STEP
        correction_gain = invert_output_jacobian(scaled_jacobian, self.scale[state])
        trajectory = np.tile(estimate, (len(self.time), 1))
        trajectory[1:, state] += np.nan_to_num(self._outputs - outputs[0]) @ correction_gain.T

        states = trajectory[:, state]
        magnitudes = np.maximum(np.ptp(states, axis=0), 0.01 * np.abs(states).max(axis=0))
        self.scale[state] = magnitudes + 1e-6 * self.scale[state]
        reads_known_state = (scaled_jacobian[:, self.is_known[state]] != 0).any(axis=1)
        self._outputs[:, reads_known_state] = np.nan
        return trajectory

    def linearize_system(self, trajectory: Floats, active: np.ndarray) -> TimeVaryingSystem:
        """Return F, Q, H and R along `trajectory`, for the `active` indices of the augmented state.

        `active` is sorted, and includes every plant state that is not known.
        """
        model, has_duration = self._model, self._has_duration
        active_states = active[active < model.state.stop]
        state_count, step_count = len(active_states), len(has_duration)
        # The steps point inwards, since the model may be undefined beyond the bounds.
        is_near_upper_bound = model.upper_bounds - trajectory[-1] < 0.1 * self.scale
        steps = DIFFERENCE_STEP * self.scale * np.where(is_near_upper_bound, -1, 1)

        transition_matrix = np.tile(np.eye(state_count, len(active)), (step_count, 1, 1))
        offset, process_variance = np.zeros((2, step_count, len(active)))
        if has_duration.any():
            simulate = partial(self._simulate_steps, state_indices=active_states)
            next_states, jacobians = linearize_along_trajectory(
                simulate, trajectory[:-1][has_duration], steps, active
            )
            # A step that cannot be integrated resets the state to the trajectory, with a large Q.
            is_failed = ~np.isfinite(jacobians).all(axis=(1, 2))
            next_states[is_failed] = trajectory[1:][has_duration][is_failed][:, active_states]
            jacobians[is_failed] = 0.0
            transition_matrix[has_duration] = jacobians
            starts = trajectory[:-1, active][has_duration]
            linear_part = np.matvec(transition_matrix[has_duration], starts)
            offset[has_duration, :state_count] = next_states - linear_part
            model_error = MODEL_ERROR_FRACTION * (next_states - starts[:, :state_count])
            model_error[is_failed] = self.scale[active_states]
            min_variance = (MIN_NOISE_STD * self.scale[active_states]) ** 2
            process_variance[has_duration, :state_count] = model_error**2 + min_variance

        diagonal = np.ones_like(trajectory[1:])
        diagonal[:, model.state] = 0.0
        diagonal[:, model.noise_states] = self._compute_noise_decay()
        driving_variance = (1 - diagonal**2) * self.scale**2  # keeps each noise state stationary
        process_variance += driving_variance[:, active] * (active >= model.state.stop)

        observation_matrix, measurements = self._linearize_outputs(trajectory[1:], steps, active)
        min_output_std = MIN_NOISE_STD * np.abs(observation_matrix) @ self.scale[active] + 1e-150
        return TimeVaryingSystem(
            transition_matrix=transition_matrix,
            offset=offset,
            transition_diagonal=diagonal[:, active],
            process_variance=process_variance,
            observation_matrix=observation_matrix,
            measurements=measurements,
            measurement_variance=self._noise_std**2 + min_output_std**2,
        )

    def _linearize_outputs(
        self, points: Floats, steps: Floats, active: np.ndarray
    ) -> tuple[Floats, Floats]:
        """Return H at `points`, and the measurements minus the linearisation's constant term."""
        if (measured_states := self._model.measured_states) is not None:
            selection = measured_states[:, None] == active
            return np.tile(selection, (len(points), 1, 1)).astype(float), self._outputs

        def evaluate_variants(variants: Floats) -> Floats:
            times = np.tile(self.time[1:], len(variants))
            outputs = self._evaluate_outputs(times, variants.reshape(len(times), -1))
            return outputs.reshape(len(variants), len(points), -1)

        outputs, jacobians = linearize_along_trajectory(evaluate_variants, points, steps, active)
        jacobians = np.nan_to_num(jacobians)
        return jacobians, self._outputs - outputs + np.matvec(jacobians, points[:, active])

    def _evaluate_outputs(self, time: Floats, points: Floats) -> Floats:
        physical = self._belief.get_physical_parameters(points)
        conditions = Conditions(time, points[:, self._model.state], self._design, physical)
        return self._model.simulator.evaluate_signals(conditions).measured

    def _compute_noise_decay(self) -> Floats:
        """Return the diagonal of F for the noise states, shape (step_count, noise state count).

        Coloured process noise decays exponentially. The scenario's disturbance is constant, and is
        resampled at the end of the interval.
        """
        model, durations = self._model, np.diff(self.time)[:, None]
        decay = np.exp(-durations / (model.scenario.correlation_time or 1e-300))
        decay = np.where(self._has_duration[:, None], decay, 1.0)
        is_constant = np.arange(len(durations))[:, None] < len(durations) - self._has_duration.any()
        is_process_noise = model.noise_state_indices < len(model.plant.states)
        return np.where(is_process_noise, decay, is_constant)

    def _simulate_steps(self, points: Floats, state_indices: np.ndarray) -> Floats:
        """Return the states `state_indices` after each step; NaN if the integration fails.

        `points` has shape (variant_count, step_count, augmented state size).
        """
        model = self._model
        variant_count, step_count, size = points.shape
        start_times = self.time[:-1][self._has_duration]
        end_times = self.time[1:][self._has_duration]
        memory = np.tile(self._belief.memory, (variant_count, step_count, 1))
        carry_start = 0  # From this index on, the delay state is carried over from earlier steps.
        if self.commands is not None:
            # A simulation that starts just after a sample applies the commands in its delay state.
            start_times = start_times + 10 * SAMPLE_TOLERANCE * (model.plant.sample_time or 0.0)
            carry_start = model.simulator.source.history_slice.start
            filter_parameters = points[:, 0, model.unmodelled]
            buffers = self._build_command_buffers(filter_parameters[0])
            memory[..., : buffers.shape[1]] = buffers
            for variant in np.flatnonzero((filter_parameters != filter_parameters[0]).any(axis=1)):
                buffers = self._build_command_buffers(filter_parameters[variant])
                memory[variant, :, : buffers.shape[1]] = buffers
        if carry_start < memory.shape[2]:
            for step in range(step_count):
                rows = points[:, step].copy()
                rows[:, model.state] = rows[0, model.state]
                rollout = self._advance_rows(
                    rows, memory[:, step], start_times[step], end_times[step]
                )
                next_memory = np.nan_to_num(rollout.memory)
                memory[:, step + 1 : step + 2, carry_start:] = next_memory[:, None, carry_start:]
                self.memory = next_memory[0]
        rows, times = points.reshape(-1, size), np.tile([start_times, end_times], variant_count)
        rollout = self._advance_rows(rows, memory.reshape(len(rows), -1), *times)
        next_states = np.where(rollout.status[:, None] == 0, rollout.state, np.nan)
        return next_states.reshape(variant_count, step_count, -1)[..., state_indices]

    def _advance_rows(
        self, points: Floats, memory: Floats, start_time: Floats, end_time: Floats
    ) -> Rollout:
        model, physical = self._model, self._belief.get_physical_parameters(points)
        state, disturbance = points[:, model.state], model.get_additive_disturbance(points)
        conditions = Conditions(start_time, state, self._design, physical, disturbance, memory)
        return model.simulator.integrate_until(conditions, end_time, ACCURACY)

    def _build_command_buffers(self, filter_parameters: Floats) -> Floats:
        """Return each step's buffer of pending commands, after the input filter, newest first."""
        model, commands = self._model, np.array(self.commands)
        transfer_function = input_filter.build_transfer_function(filter_parameters)
        deviations = commands[:, model.acting_inputs] - model.input_trim
        filtered, _ = input_filter.filter_commands(transfer_function, deviations)
        commands[:, model.acting_inputs] = model.input_trim + filtered
        newest_rows = np.flatnonzero(self._has_duration) + len(self._belief.commands) - 2
        buffers = commands[
            newest_rows[:, None] - np.arange(model.simulator.source.command_slot_count)
        ]
        return buffers.reshape(len(buffers), -1)
