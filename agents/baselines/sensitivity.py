"""Forward sensitivities of a measured trajectory's cost to the design, by finite differences."""

from itertools import pairwise

import numpy as np

from ...common.validation import Floats
from ...envs.simulation.simulator import Accuracy, Conditions
from ..design.scenarios.sampling import add_noise
from ..design.task import DesignTask

ACCURACY = Accuracy(rtol=1e-7, max_steps=20_000)


class ForwardSensitivities:
    """Simulations along the measured trajectory, each with a slightly different design.

    The first has the applied design. The correction that moves it to each reading is applied to
    all, so their differences are the state's sensitivities. Those persist between intervals.
    """

    def __init__(self, task: DesignTask, rng: np.random.Generator) -> None:
        self._task, self._simulator, self._rng = task, task.simulator, rng
        noise = task.model.noise
        disturbance_stds = np.hypot(noise.disturbance, noise.process_noise)
        self._disturbance_inputs = np.diag(disturbance_stds)[disturbance_stds > 0]
        self._reading_std = noise.readings
        self._offsets: Floats | float = 0.0

    def replay_trajectory(
        self, trajectory: Floats, memory: Floats, designs: Floats, physical: Floats
    ) -> Floats | None:
        """Return the cost of each design along ``trajectory``, or None if a simulation fails.

        Args:
            trajectory: Rows of a time (s) and the state estimate, shape (rows, 1 + state_count).
            memory: The delay state at the first row.
            designs: The applied design, then its perturbations, shape (design_count, dimension).
            physical: The physical parameters.
        """
        offsets, self._offsets = self._offsets, 0.0  # A failure resets the sensitivities.
        state_count, costs = trajectory.shape[1] - 1, np.zeros(len(designs))
        for row, next_row in pairwise(trajectory):
            time, end_time = row[0], next_row[0]
            if end_time <= time:
                continue
            points = np.append(row[1:], memory) + offsets + np.zeros((len(designs), 1))
            states, memories = points[:, :state_count], points[:, state_count:]
            conditions = Conditions(time, states, designs, physical, memory=memories)
            # The readings omit most samples, and so most of the noise that high gains amplify.
            noisy_conditions = add_noise(conditions, self._task.model, end_time - time, self._rng)
            sensor_noise = noisy_conditions.sensor_noise
            if sensor_noise is not None:
                np.asarray(sensor_noise)[:, 0] = 0.0  # The first sample is the reading itself.
            disturbance = self._estimate_disturbance(conditions, end_time, next_row[1:])
            conditions = conditions._replace(disturbance=disturbance, sensor_noise=sensor_noise)
            rollout = self._simulator.integrate_until(conditions, end_time, ACCURACY)
            if rollout.status.any():
                return None
            end_points = np.hstack([rollout.state, rollout.memory])
            costs += rollout.terms.sum(axis=1)
            offsets, memory = end_points - end_points[0], rollout.memory[0]
        self._offsets = offsets
        return costs

    def _estimate_disturbance(
        self, conditions: Conditions, end_time: float, reading: Floats
    ) -> Floats | float:
        """Return the MAP constant disturbance that takes the first row to ``reading``.

        The remaining residual is treated as a state jump.
        """
        if not len(self._disturbance_inputs):
            return 0.0
        probes = conditions._replace(
            state=np.asarray(conditions.state)[0],
            params=np.asarray(conditions.params)[0],
            memory=np.asarray(conditions.memory)[0],
            disturbance=np.vstack([np.zeros_like(reading), self._disturbance_inputs]),
        )
        end_states = np.nan_to_num(
            self._simulator.integrate_until(probes, end_time, ACCURACY).state
        )
        responses = end_states[1:] - end_states[0]
        # With output sensors, the trajectory is a filtered estimate and not a noisy reading.
        reading_std = 0.0 if self._task.plant.outputs else self._reading_std
        model_std = 1e-3 * np.linalg.norm(responses, axis=0)
        residual_std = np.hypot(np.sqrt(2) * reading_std, model_std) + 1e-100
        # Ridge regression: the identity block is the standard normal prior of the coefficients.
        matrix = np.vstack([(responses / residual_std).T, np.eye(len(responses))])
        targets = np.append((reading - end_states[0]) / residual_std, np.zeros(len(responses)))
        return np.linalg.lstsq(matrix, targets)[0] @ self._disturbance_inputs
