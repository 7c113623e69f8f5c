"""The expected quadratic cost of the closed loop, linearised about a frozen operating point."""

import numpy as np

from ...common.validation import Floats
from ...envs.analysis.stability.continuous_equivalent import ACCURACY, SampleMap
from ...envs.analysis.stability.finite_differences import (
    JACOBIAN_STEP,
    LinearizedLoops,
    LocalLinearization,
)
from ...envs.model.sampling import find_next_sample_indices
from ...envs.simulation.simulator import Conditions
from ..design.commissioning.linear_design import ISOTROPIC_START_WEIGHT, LinearDesign
from ..design.commissioning.optimizer import ComputeBudget
from ..estimation.model import EstimationModel

FINITE_DIFFERENCE_STEP = 1e-3  # as a fraction of each noise's standard deviation
# Fractions of the interval. The first avoids 0.5, where a reference may have a breakpoint.
LINEARIZATION_TIME_FRACTION, TIME_STEP_FRACTION = 0.487, 1e-6


class _FixedPointLinearization(LocalLinearization):
    """Uses the declared equilibrium, since a loop under load or on an orbit may have no other."""

    def _linearize_at_equilibria(self, designs: Floats) -> tuple[Floats, LinearizedLoops]:
        points = np.tile(self.equilibrium, (len(designs), 1))
        _, loops = self._compute_differences(designs, points, JACOBIAN_STEP, need_smooth=False)
        return points, loops


class ExpectedCost(LinearDesign):
    """Scores designs for the interval that starts at ``conditions.time``.

    The loop is excited by the scenario's noise, the plant's initial error, the jumps of the
    equilibrium at the references' breakpoints, and the residual of the dynamics at the equilibrium.
    """

    def __init__(self, model: EstimationModel, conditions: Conditions) -> None:
        simulator, plant, noise = model.simulator, model.plant, model.noise
        time = np.add(conditions.time, LINEARIZATION_TIME_FRACTION * plant.interval)
        if cycle := simulator.cycle:
            time = cycle * find_next_sample_indices(time, cycle)
        self.linear = linear = _FixedPointLinearization(simulator, conditions._replace(time=time))
        super().__init__(linear, linear.linearize_implemented, ComputeBudget(np.inf))
        self._conditions = Conditions(
            time, linear.equilibrium, conditions.params, conditions.physical
        )

        # The initial error and each jump of the equilibrium act as initial conditions.
        time_step, state_count = TIME_STEP_FRACTION * plant.interval, len(linear.scale)
        breakpoints = np.array(
            [corner for corner in simulator.corners if 0 < corner < plant.duration]
        )
        times = np.hstack([0.0, time + time_step, breakpoints - time_step, breakpoints + time_step])
        equilibria = simulator.evaluate_signals(self._conditions._replace(time=times)).equilibrium
        left_limits, right_limits = equilibria[2:].reshape(2, len(breakpoints), state_count)
        offsets = np.vstack([plant.initial_state - equilibria[0], left_limits - right_limits])
        offsets = np.nan_to_num(offsets) / linear.scale
        diagonal_factors = 1 + ISOTROPIC_START_WEIGHT * np.eye(state_count)
        self._offset_moments = offsets.T @ offsets * diagonal_factors
        self._equilibrium_rate = (equilibria[1] - linear.equilibrium) / time_step

        self._sensor_inputs = _build_noise_inputs(noise.sensor_noise)
        process_inputs = _build_noise_inputs(noise.process_noise)
        held_inputs = _build_noise_inputs(noise.disturbance)
        self._disturbance_inputs = np.vstack([process_inputs, held_inputs])
        # Each disturbance is a first-order Markov state of unit variance. One that is held for an
        # interval has the power of one with half that time constant. The last state is a constant.
        period = plant.sample_time or plant.interval
        correlation = model.scenario.kept_over(period)
        rates = 2 / period * (1 - correlation) / (1 + correlation), 2 / plant.interval, 0.0
        self._decay_rates = np.repeat(rates, [len(process_inputs), len(held_inputs), 1])

    def _compute_costs(self, designs: Floats, loops: LinearizedLoops) -> Floats:
        """Return each design's expected cost, on its loop augmented with the disturbance states."""
        linear, plant, cycle = self.linear, self.linear.plant, self.linear.simulator.cycle
        state_count, loop_size = len(linear.scale), loops.matrix.shape[1]
        padding = (0, len(self._decay_rates))
        matrix = np.pad(loops.matrix, ((0, 0), padding, padding))
        error_matrix = np.pad(loops.error, ((0, 0), (0, 0), padding))
        input_matrix = np.pad(loops.inputs, ((0, 0), (0, 0), padding))
        signals = linear.simulator.evaluate_signals(self._conditions._replace(params=designs))
        if cycle:
            responses, feedthrough = self._compute_cycle_responses(designs, cycle)
            forcing, sensor_responses = np.split(responses, [len(self._decay_rates)], axis=1)
            matrix[:, :loop_size, loop_size:] = forcing.mT / cycle
        else:
            matrix[:, :loop_size, loop_size:-1] = (self._disturbance_inputs / linear.scale).T
            matrix[:, :loop_size, -1] = signals.rate / linear.scale
        matrix[:, :state_count, -1] -= self._equilibrium_rate / linear.scale
        matrix[:, loop_size:, loop_size:] = -np.diag(self._decay_rates)
        error_matrix[..., -1], input_matrix[..., -1] = signals.error, signals.deviation

        gramians = self._compute_cost_matrices(matrix, error_matrix, input_matrix)
        intensities = np.append(2 * self._decay_rates[:-1] * plant.duration, 1.0)
        costs = (gramians[:, :state_count, :state_count] * self._offset_moments).sum(axis=(1, 2))
        costs += gramians.diagonal(axis1=1, axis2=2)[:, loop_size:] @ intensities
        if cycle:  # Sensor noise costs effort directly, and excites the loop.
            loop_gramians = gramians[:, :loop_size, :loop_size]
            effort = (feedthrough @ plant.effort_weights * feedthrough).sum(axis=(1, 2))
            excitation = (sensor_responses @ loop_gramians * sensor_responses).sum(axis=(1, 2))
            costs += plant.duration * (effort + excitation / cycle)
        return costs

    def _compute_cycle_responses(self, designs: Floats, cycle: float) -> tuple[Floats, Floats]:
        """Differentiate the sampled loop over one ``cycle`` (s) with respect to the noise inputs.

        Returns:
            The response of the scaled loop state, shape (designs, probes, loop_size). The probes
            are each disturbance, then the unforced motion, then each sensor's noise. Second, the
            feedthrough from sensor noise to the commands, shape (designs, sensors, inputs).
        """
        linear, (sensor_count, output_count) = self.linear, self._sensor_inputs.shape
        unforced = len(self._disturbance_inputs)  # the index of the probe without any input
        probe_count = unforced + 1 + sensor_count
        conditions = self._conditions._replace(
            state=linear.find_equilibria(designs), params=designs
        )
        sample_map = SampleMap(linear.simulator, conditions, linear.scale)
        points = sample_map.points.repeat(probe_count, axis=0)
        state, memory = np.split(points, [len(linear.scale)], axis=1)
        disturbances = np.pad(self._disturbance_inputs, ((0, 1 + sensor_count), (0, 0)))
        sensor_noise = np.pad(self._sensor_inputs, ((unforced + 1, 0), (0, 0)))
        probes = conditions._replace(
            state=state,
            params=designs.repeat(probe_count, axis=0),
            disturbance=np.tile(FINITE_DIFFERENCE_STEP * disturbances, (len(designs), 1)),
            memory=memory,
            sensor_noise=FINITE_DIFFERENCE_STEP * sensor_noise[:, None],
        )
        end_time = np.add(conditions.time, cycle)
        rollout = linear.simulator.integrate_until(probes, end_time, ACCURACY, logged=1)
        results = np.hstack([rollout.state, rollout.memory, rollout.log[:, 0, output_count:]])
        results = results.reshape(len(designs), probe_count, -1)
        loop_size = sample_map.units.shape[1]
        jacobians = (results - results[:, [unforced]]) / FINITE_DIFFERENCE_STEP
        jacobians[:, unforced, :loop_size] = results[:, unforced, :loop_size] - sample_map.points
        responses = jacobians[..., :loop_size] / sample_map.units[:, None]
        return responses, jacobians[:, unforced + 1 :, loop_size:]


def _build_noise_inputs(stds: Floats) -> Floats:
    """Return the non-zero rows of diag(``stds``): one input direction for each noise source."""
    return np.diag(stds)[stds > 0]
