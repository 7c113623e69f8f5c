"""The plant model that an estimator uses, and the layout of its augmented state vector."""

from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from ...common.validation import Floats
from ...envs import Scenario
from ...envs.simulation.simulator import Conditions, Simulator
from . import input_filter

_parameterized_simulators: WeakKeyDictionary[Simulator, Simulator] = WeakKeyDictionary()


def parameterize_disturbances(simulator: Simulator) -> Simulator:
    """Replace each declared disturbance by a parameter, which hides its profile from the agent."""
    plant = simulator.plant
    if plant.disturbances and simulator not in _parameterized_simulators:
        parameters = {**plant.parameters, **dict.fromkeys(plant.disturbances, 0.0)}
        parameterized = replace(plant, disturbances={}, parameters=parameters)
        _parameterized_simulators[simulator] = Simulator(parameterized)
    return _parameterized_simulators.get(simulator, simulator)


def compute_covariance_factor(covariance: Floats) -> Floats:
    """Return L with L·L' = `covariance`, from the unit-invariant root of the correlation matrix."""
    std = np.sqrt(covariance.diagonal().clip(0))
    divisor = np.where(std > 0, std, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / divisor / divisor[:, None])
    correlation_root = eigenvectors * np.sqrt(eigenvalues.clip(1e-10)) @ eigenvectors.T
    return std[:, None] * correlation_root


class EstimationModel:
    """A plant's equations, nominal parameters and noise levels, without any true value.

    Args:
        simulator: The plant as declared.
        scenario: Supplies the noise levels only.

    Attributes:
        state, noise_states, parameters, loads, unmodelled: Consecutive slices of the augmented
            state: the plant's state, the noise terms added to dx/dt, the `Uncertain` parameters,
            the declared disturbances, and the six parameters of `input_filter`.
        drifting: The slice of `parameters` and `loads` together.
        drifting_indices: The indices of those among the physical parameters.
        declared_indices: The indices of the physical parameters that the original plant declares.
        noise_state_indices: The index of each noise state in the concatenation of the process
            noise and the scenario's disturbance, each of which has one entry per state.
        noise_state_std: Their stationary standard deviations.
        acting_inputs: The indices of the inputs of a sampled loop that affect the dynamics.
        lower_bounds, upper_bounds, nominal: The bounds and nominal value of the augmented state.
        scale: The magnitude of each of its entries. For a parameter this is the width of its
            bounds, and for a load the value that has a measurable effect.
    """

    def __init__(self, simulator: Simulator, scenario: Scenario) -> None:
        self.simulator, self.scenario = parameterize_disturbances(simulator), scenario
        self.plant = plant = self.simulator.plant
        self.noise = scenario.deviations(plant)
        self.is_noisy = bool(self.noise.sensor_noise.any() or self.noise.process_noise.any())
        self.acting_inputs = self.simulator.source.acting_input_indices
        self.initial_conditions = Conditions(
            0.0, plant.initial_state, plant.bounds[0], plant.nominal
        )

        declared = simulator.plant
        self.declared_indices = [plant.physical_index(name) for name in declared.physical_names]
        load_indices = [plant.physical_index(load.name) for load in declared.disturbances]
        self.drifting_indices = [*plant.uncertain, *load_indices]
        noise_std = np.append(self.noise.process_noise, self.noise.disturbance)
        self.noise_state_indices = np.flatnonzero(noise_std)
        self.noise_state_std = noise_std[self.noise_state_indices]

        nominal_blocks: list[Floats] = [
            np.array(plant.initial_state),
            np.zeros(len(self.noise_state_indices)),
            plant.nominal[list(plant.uncertain)],
            plant.nominal[load_indices],
            input_filter.IDENTITY,
        ]
        self.nominal = np.concatenate(nominal_blocks)
        edges = accumulate(map(len, nominal_blocks), initial=0)
        blocks = [slice(start, stop) for start, stop in pairwise(edges)]
        self.state, self.noise_states, self.parameters, self.loads, self.unmodelled = blocks
        self.drifting = slice(self.parameters.start, self.loads.stop)

        self.lower_bounds = lower = np.full(len(self.nominal), -np.inf)
        self.upper_bounds = upper = np.full(len(self.nominal), np.inf)
        parameter_bounds = np.reshape([item.bounds for item in plant.uncertain.values()], (-1, 2))
        lower[self.parameters], upper[self.parameters] = parameter_bounds.T
        lower[self.unmodelled] = input_filter.LOWER_BOUNDS
        upper[self.unmodelled] = input_filter.UPPER_BOUNDS

        self.scale = np.where(np.isfinite(upper), upper - lower, 1.0)
        self.scale[self.state] = self.simulator.scales
        self.scale[self.noise_states] = self.noise_state_std
        self.scale[self.loads] = self._compute_load_scales(load_indices)
        self.scale[self.unmodelled] = 1.0
        self.initial_memory = self.simulator.compute_initial_memory(self.initial_conditions)[0]

    @cached_property
    def filtered_simulator(self) -> Simulator:
        """A simulator of the plant with `input_filter` in series with its inputs."""
        return Simulator(self.plant, input_filter.ORDER)

    @cached_property
    def measured_states(self) -> NDArray[np.intp] | None:
        """The state index of each output; None unless every output is a state."""
        states, outputs = list(self.plant.states), self.plant.outputs.values()
        if not all(output in states for output in outputs):
            return None
        return np.array([states.index(output) for output in outputs or states])

    @cached_property
    def input_trim(self) -> Floats:
        """The initial trim of the acting inputs. The input gain scales deviations from it."""
        return self.get_buffered_commands(self.initial_memory)[0, self.acting_inputs]

    def compute_truncated_mode(self, means: Floats, factor: Floats) -> Floats:
        """Return the modes of Gaussians that are truncated to the bounds.

        Each is found by Lawson and Hanson's least-distance programming.

        Args:
            means: One mean per row, shape (count, augmented state size).
            factor: The `compute_covariance_factor` of their common covariance.
        """
        lower, upper = self.lower_bounds, self.upper_bounds
        std, modes = np.linalg.norm(factor, axis=1), means.copy()
        is_constrained = np.isfinite(lower) & (std > 0)
        factor_rows, constrained_std = factor[is_constrained], std[is_constrained]
        normals = np.vstack([factor_rows, -factor_rows]).T / np.tile(constrained_std, 2)
        for mode in modes:
            violations = np.array([lower - mode, mode - upper])[:, is_constrained] / constrained_std
            if (max_violation := violations.max(initial=0.0)) > 0:
                relative = violations.ravel().clip(-1e6 * max_violation) / max_violation
                matrix = np.vstack([normals, relative])
                multipliers = nnls(matrix, np.eye(len(matrix))[-1], maxiter=1000)[0]
                projection = matrix @ multipliers
                mode += factor @ projection[:-1] * max_violation / max(1 - projection[-1], 1e-12)
        return np.where(is_constrained, modes.clip(lower, upper), modes)

    def get_additive_disturbance(self, points: Floats) -> Floats:
        """Return the term that the noise states of `points` add to dx/dt, shape (..., states)."""
        state_count = len(self.plant.states)
        selection = np.eye(state_count)[self.noise_state_indices % state_count]
        return points[..., self.noise_states] @ selection

    def get_buffered_commands(self, memory: Floats) -> Floats:
        """Return the commands in a digital loop's delay state, one row per sample, oldest first."""
        sample_count, input_count = (
            self.simulator.source.command_slot_count,
            len(self.plant.control),
        )
        return memory[: sample_count * input_count].reshape(sample_count, input_count)[::-1]

    def _compute_load_scales(self, load_indices: list[int]) -> Floats:
        """Return the value of each load that moves a state by 1% of its scale in one interval."""
        nominal = self.plant.nominal
        # Row 0 is the nominal plant, and each further row adds 1 to one load.
        perturbed = nominal + np.eye(len(nominal) + 1)[[-1, *load_indices], :-1]
        rates = self.simulator.evaluate_signals(
            self.initial_conditions._replace(physical=perturbed)
        ).rate
        effects = self.plant.interval * np.abs(rates[1:] - rates[0]) / self.simulator.scales
        max_effects = np.nan_to_num(effects).max(axis=1)
        return 0.01 / np.where(max_effects > 0, max_effects, 0.01)
