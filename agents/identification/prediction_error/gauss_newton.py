"""Maximum-likelihood estimation from whole records, by damped Gauss–Newton steps.

Each row's step is linearised at the Kalman filter's estimate, as in multiple shooting, so an
unstable plant never diverges. Without process noise that estimate is the simulated trajectory, and
this is the output-error method. With process noise it is the prediction-error method, which
feedback does not bias.
"""

import copy
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import lsq_linear

from ....common.validation import Floats
from ...estimation.kalman import SmootherResult, compute_innovation_sensitivities
from ..open_loop import StepLinearization
from .noise import NoiseModel, NoiseVariances, smooth_from_zero_prior
from .problem import INITIAL_STATE_STD, IdentificationProblem, LinearizedProblem, ModelStructure

FAILED_STEP_PENALTY = 50.0  # added to the deviance for each step that cannot be integrated
MAX_DAMPING_TRIALS = 10  # per output-error step
MAX_NOISE_PASSES = 6  # between two Gauss–Newton steps


class Iterate(NamedTuple):
    """An estimate of the values, the trajectory and the noise, and the quantities derived from it.

    `deviance` is twice the negative log-posterior, up to a constant.
    """

    structure: ModelStructure
    values: Floats
    trajectory: Floats
    noise: NoiseVariances
    linearization: StepLinearization
    system: LinearizedProblem
    smoother: SmootherResult
    deviance: float


class _NormalEquations(NamedTuple):
    """`matrix`·step = `vector`, for a step of the free values in prior standard deviations."""

    matrix: Floats
    vector: Floats


def select_best(*iterates: Iterate) -> Iterate:
    """Return the first of the `iterates` with the lowest deviance."""
    return min(iterates, key=attrgetter("deviance"))


class GaussNewtonSolver:
    """Minimises the deviance of `problem`, with output noise of at least `min_noise_std`."""

    def __init__(self, problem: IdentificationProblem, min_noise_std: Floats) -> None:
        self.problem = problem
        self.noise_model = NoiseModel(problem, min_noise_std)
        self._is_frozen = False

    def freeze_parameters(self) -> Self:
        """Return a solver that keeps the values fixed, and fits the initial states and noise."""
        other = copy.copy(self)
        other._is_frozen = True
        return other

    def with_readings(self, readings: Floats) -> Self:
        """Return a solver for other output `readings`, with the same scales and noise bounds."""
        other = copy.copy(self)
        other.noise_model = copy.copy(self.noise_model)
        other.problem = other.noise_model.problem = self.problem.with_readings(readings)
        return other

    def build_iterate(
        self,
        structure: ModelStructure,
        values: Floats,
        trajectory: Floats,
        noise: NoiseVariances,
        linearization: StepLinearization | None = None,
    ) -> Iterate:
        """Filter the records, reusing a nearby `linearization` of the plant if one is given.

        Without process noise the plant is always simulated and linearised again, from the first
        row of each segment of `trajectory`.
        """
        problem = self.problem
        is_active = np.isin(np.arange(trajectory.shape[1]), problem.get_active_indices(structure))
        trajectory = trajectory * is_active
        if linearization is None:
            linearization = problem.linearize_plant(values, trajectory)
        if not structure.has_process_noise:
            step_count = linearization.mean_step_count
            simulated, _ = problem.simulate_trajectory(values, trajectory, step_count)
            return self._build_simulated_iterate(
                structure, values, simulated, noise, step_count, fallback=trajectory
            )
        system = problem.build_system(structure, values, trajectory, linearization)
        return self._evaluate_iterate(structure, values, trajectory, noise, linearization, system)

    def _build_simulated_iterate(
        self,
        structure: ModelStructure,
        values: Floats,
        simulated: Floats,
        noise: NoiseVariances,
        mean_step_count: float,
        fallback: Floats,
    ) -> Iterate:
        """Linearise along the `simulated` trajectory, and along `fallback` in its NaN rows."""
        problem, is_failed = self.problem, np.isnan(simulated).any(axis=1)
        trajectory = np.where(np.reshape(is_failed, (-1, 1)), fallback, simulated)
        trajectory = problem.clip_to_domain(trajectory)
        linearization = problem.linearize_plant(values, trajectory, mean_step_count)
        system = problem.build_system(structure, values, trajectory, linearization)
        linearization = linearization._replace(is_failed=linearization.is_failed | is_failed)
        return self._evaluate_iterate(structure, values, trajectory, noise, linearization, system)

    def with_noise(self, iterate: Iterate, noise: NoiseVariances) -> Iterate:
        """Return `iterate` filtered again with other `noise` variances."""
        return self._evaluate_iterate(
            iterate.structure,
            iterate.values,
            iterate.trajectory,
            noise,
            iterate.linearization,
            iterate.system,
        )

    def _evaluate_iterate(
        self,
        structure: ModelStructure,
        values: Floats,
        trajectory: Floats,
        noise: NoiseVariances,
        linearization: StepLinearization,
        system: LinearizedProblem,
    ) -> Iterate:
        smoother, deviance = self.noise_model.run_smoother(structure, system, noise)
        if not structure.has_process_noise:
            deviance = self._compute_simulation_deviance(trajectory, linearization.outputs, noise)
        failure_penalty = FAILED_STEP_PENALTY * linearization.is_failed.sum()
        deviance += self._compute_prior_deviance(values) + failure_penalty
        return Iterate(
            structure, values, trajectory, noise, linearization, system, smoother, deviance
        )

    def _compute_prior_deviance(self, values: Floats) -> float:
        return float(np.sum(((values - self.problem.prior_mean) / self.problem.prior_std) ** 2))

    def _compute_simulation_deviance(
        self, trajectory: Floats, outputs: Floats, noise: NoiseVariances
    ) -> float:
        """Return the deviance for the initial states of `trajectory`, not for the optimal ones."""
        problem, first_rows = self.problem, self.problem.grid.first_rows
        deviations = trajectory[first_rows] - problem.initial_trajectory[first_rows]
        prior_deviance = float(np.sum((deviations / (INITIAL_STATE_STD * problem.scale)) ** 2))
        return self.noise_model.compute_output_deviance(outputs, noise) + prior_deviance

    def estimate_noise(
        self, iterate: Iterate, max_passes: int, tolerance: float, detect_shocks: bool = False
    ) -> Iterate:
        """Update the noise variances until a pass lowers the deviance by at most `tolerance`."""
        noise_model, relaxation = self.noise_model, 1.0
        for _ in range(max_passes):
            initial_deviance = iterate.deviance
            if detect_shocks:
                noise = noise_model.update_shocks(
                    iterate.structure, iterate.noise, iterate.smoother
                )
                if noise.shocks.any() or iterate.noise.shocks.any():
                    iterate = select_best(iterate, self.with_noise(iterate, noise))
            noise = noise_model.update_levels(
                iterate.structure, iterate.system, iterate.noise, iterate.smoother, relaxation
            )
            trial = self.with_noise(iterate, noise)
            is_accepted = trial.deviance < iterate.deviance
            has_overshot = relaxation > 1 and not is_accepted
            relaxation = min(2 * relaxation, 4) if is_accepted else 1
            iterate = trial if is_accepted else iterate
            if not (initial_deviance - iterate.deviance > tolerance or has_overshot):
                break
        return iterate

    def compute_jacobian(self, iterate: Iterate) -> Floats:
        """Return −∂(innovations)/∂(free values), per prior standard deviation of each value.

        The shape is (row_count, output_count, free_count).
        """
        system, free = iterate.system, self.problem.get_free_indices(iterate.structure)
        sensitivities = compute_innovation_sensitivities(
            system.state_space,
            iterate.smoother,
            system.state_sensitivity,
            system.output_sensitivity,
        )
        return np.nan_to_num(sensitivities) * self.problem.prior_std[free]

    def _build_normal_equations(self, iterate: Iterate) -> _NormalEquations:
        problem, free = self.problem, self.problem.get_free_indices(iterate.structure)
        innovations = iterate.smoother.innovations.ravel()
        jacobian = self.compute_jacobian(iterate).reshape(len(innovations), len(free))
        prior_residuals = ((problem.prior_mean - iterate.values) / problem.prior_std)[free]
        return _NormalEquations(
            matrix=jacobian.T @ jacobian + np.eye(len(free)),
            vector=jacobian.T @ innovations + prior_residuals,
        )

    def _solve_step(
        self, iterate: Iterate, equations: _NormalEquations, damping: float
    ) -> tuple[Floats, float]:
        """Return the bounded Levenberg step of the free values, and the predicted decrease."""
        problem, free = self.problem, self.problem.get_free_indices(iterate.structure)
        matrix, vector = equations
        if self._is_frozen or not len(free) or not np.isfinite(matrix.sum() + vector.sum()):
            return np.zeros(len(free)), 0.0
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        roots = np.sqrt(eigenvalues.clip(1.0) + damping)
        bounds = [
            ((bound - iterate.values) / problem.prior_std)[free]
            for bound in (problem.lower_bounds, problem.upper_bounds)
        ]
        factor, target = roots[:, None] * eigenvectors.T, vector @ eigenvectors / roots
        step = lsq_linear(factor, target, bounds, "bvls").x
        return step * problem.prior_std[free], float(step @ (2 * vector - matrix @ step))

    def predict_deviance(self, iterate: Iterate) -> float:
        """Return the deviance after one undamped step, according to the linearised problem."""
        _, decrease = self._solve_step(iterate, self._build_normal_equations(iterate), 0.0)
        return iterate.deviance - self._predict_initial_state_decrease(iterate) - decrease

    def _predict_initial_state_decrease(self, iterate: Iterate) -> float:
        """Return the deviance that optimal initial states would save; 0 with process noise."""
        if iterate.structure.has_process_noise:
            return 0.0
        residuals = self.problem.grid.readings - iterate.linearization.outputs
        variance = self.noise_model.get_measurement_variance(iterate.noise)
        return float(np.nansum(residuals**2 / variance) - np.sum(iterate.smoother.innovations**2))

    def apply_step(
        self, iterate: Iterate, step: Floats | None = None, fraction: float = 1.0
    ) -> Iterate:
        """Add `step` to the free values, and apply `fraction` of the trajectory's correction."""
        values, trajectory = self._predict_step(iterate, step, fraction)
        linearization = iterate.linearization
        if iterate.structure.has_process_noise:
            step_count = linearization.mean_step_count
            linearization = self.problem.linearize_plant(values, trajectory, step_count)
        return self.build_iterate(
            iterate.structure, values, trajectory, iterate.noise, linearization
        )

    def _predict_step(
        self, iterate: Iterate, step: Floats | None, fraction: float
    ) -> tuple[Floats, Floats]:
        """Return the values after `step`, and the trajectory that the linear filter predicts."""
        problem, system, smoother = self.problem, iterate.system, iterate.smoother
        state_space = self.noise_model.add_noise(iterate.structure, system, iterate.noise)
        values, offset = iterate.values.copy(), state_space.offset.copy()
        if step is not None and step.any():
            values[problem.get_free_indices(iterate.structure)] += step
            offset[:, : system.state_sensitivity.shape[1]] += system.state_sensitivity @ step
            measurements = state_space.measurements - system.output_sensitivity @ step
            state_space = state_space._replace(offset=offset, measurements=measurements)
            smoother = smooth_from_zero_prior(state_space)
        # Only the initial states are smoothed, so later states are independent of future noise.
        first_rows, process_variance = problem.grid.first_rows, state_space.process_variance.copy()
        offset[first_rows] += process_variance[first_rows] * smoother.score[first_rows]
        process_variance[first_rows] = 0.0
        state_space = state_space._replace(offset=offset, process_variance=process_variance)
        means = smooth_from_zero_prior(state_space).means
        trajectory = iterate.trajectory.copy()
        active = problem.get_active_indices(iterate.structure)
        trajectory[:, active] += fraction * np.nan_to_num(means - trajectory[:, active])
        values = values.clip(problem.lower_bounds, problem.upper_bounds)
        return values, problem.clip_to_domain(trajectory)

    def smooth_trajectory(self, iterate: Iterate) -> Floats:
        """Return the fixed-interval smoothed trajectory, conditional on all readings."""
        smoother = iterate.smoother
        state_space = self.noise_model.add_noise(iterate.structure, iterate.system, iterate.noise)
        # With both smoothed noises removed, the filter only keeps rounding errors from growing.
        process_noise = state_space.process_variance * smoother.score
        measurement_noise = state_space.measurement_variance * smoother.measurement_score
        state_space = state_space._replace(
            offset=state_space.offset + process_noise,
            measurements=state_space.measurements - measurement_noise,
        )
        trajectory = iterate.trajectory.copy()
        active = self.problem.get_active_indices(iterate.structure)
        trajectory[:, active] = smooth_from_zero_prior(state_space).means
        return trajectory

    def update_trajectory(self, iterate: Iterate) -> Iterate:
        """Relinearise at the filtered states, unless more steps then fail to integrate."""
        if not iterate.structure.has_process_noise:
            return iterate
        failure_count = iterate.linearization.is_failed.sum()
        for fraction in (1.0, 0.3):
            trial = self.apply_step(iterate, fraction=fraction)
            if trial.linearization.is_failed.sum() <= failure_count and trial.deviance < np.inf:
                return trial
        return iterate

    def minimize_deviance(
        self, iterate: Iterate, max_steps: int, tolerance: float, detect_shocks: bool = False
    ) -> Iterate:
        """Alternate noise updates and Levenberg–Marquardt steps.

        Args:
            iterate: The initial estimate.
            max_steps: The iteration limit; tripled for an output-error fit.
            tolerance: The decrease of the deviance below which the iteration stops, before
                multiplication by `compute_variance_inflation`.
            detect_shocks: Whether to update the jumps and outliers.
        """
        if iterate.structure.has_process_noise:
            return self._minimize_prediction_error(iterate, max_steps, tolerance, detect_shocks)
        return self._minimize_output_error(iterate, 3 * max_steps, tolerance, detect_shocks)

    def _minimize_prediction_error(
        self, iterate: Iterate, max_steps: int, tolerance: float, detect_shocks: bool
    ) -> Iterate:
        prior_std = self.problem.prior_std[self.problem.get_free_indices(iterate.structure)]
        damping, has_failed = 0.0, False
        for _ in range(max_steps):
            initial_deviance = iterate.deviance
            min_decrease = tolerance * compute_variance_inflation(iterate)
            iterate = self.estimate_noise(iterate, MAX_NOISE_PASSES, min_decrease, detect_shocks)
            equations = self._build_normal_equations(iterate)
            for attempt in range(4):
                step, predicted = self._solve_step(iterate, equations, damping)
                trial = self.apply_step(iterate, step, 0.5 ** max(attempt - 1, 0))
                # The Jacobian ignores changes of the Kalman gains, so near convergence a step may
                # raise the deviance by up to 1.
                if is_accepted := trial.deviance < iterate.deviance + (predicted < 1):
                    break
                scaled_step = step / prior_std
                damping = max(5 * damping, predicted / (scaled_step @ scaled_step + 1e-300))
            if is_accepted:
                if iterate.deviance - trial.deviance > predicted / 2:
                    damping /= 5
                iterate, has_failed = trial, False
                decrease = initial_deviance - iterate.deviance
                is_nearly_stationary = predicted < min_decrease and decrease < 5 * min_decrease
                if abs(decrease) < min_decrease or is_nearly_stationary:
                    break
            elif has_failed:
                break
            else:
                # An outdated trajectory can give a deviance lower than any attainable one.
                iterate, damping, has_failed = self.update_trajectory(iterate), 0.0, True
        return iterate

    def _minimize_output_error(
        self, iterate: Iterate, max_steps: int, tolerance: float, detect_shocks: bool
    ) -> Iterate:
        """Run Levenberg–Marquardt on the simulated output, over the values and initial states."""
        damping, stall_count = 0.0, 0
        for _ in range(max_steps):
            initial_deviance = iterate.deviance
            min_decrease = tolerance * compute_variance_inflation(iterate)
            iterate = self.estimate_noise(iterate, MAX_NOISE_PASSES, min_decrease, detect_shocks)
            noise, step_count = iterate.noise, iterate.linearization.mean_step_count
            for _ in range(MAX_DAMPING_TRIALS):
                damped = self._damp_initial_states(iterate, damping)
                equations = self._build_normal_equations(damped)
                step, predicted = self._solve_step(damped, equations, damping)
                predicted += self._predict_initial_state_decrease(damped)
                values, trajectory = self._predict_step(damped, step, 1.0)
                trajectory, outputs = self.problem.simulate_trajectory(
                    values, trajectory, step_count
                )
                trial_deviance = self._compute_simulation_deviance(trajectory, outputs, noise)
                decrease = iterate.deviance - trial_deviance - self._compute_prior_deviance(values)
                if decrease > 0 or predicted < min_decrease / 10:
                    break
                damping = max(4 * damping, predicted / 10)
            if decrease > 0:
                trial = self._build_simulated_iterate(
                    iterate.structure, values, trajectory, noise, step_count, iterate.trajectory
                )
                iterate = select_best(iterate, trial)
                gain_ratio = min(decrease / max(predicted, decrease), 1)
                damping *= max(0.1, 1 - (2 * gain_ratio - 1) ** 3)
            has_progressed = initial_deviance - iterate.deviance > min_decrease
            stall_count = 0 if has_progressed else stall_count + 1
            if stall_count > (2 if damping and decrease > 0 else 0):
                break
        return iterate

    def _damp_initial_states(self, iterate: Iterate, damping: float) -> Iterate:
        """Return `iterate` with Levenberg `damping` added to the prior of each initial state."""
        if not damping:
            return iterate
        state_space, first_rows = iterate.system.state_space, self.problem.grid.first_rows
        offset, process_variance = state_space.offset.copy(), state_space.process_variance.copy()
        weight = damping * INITIAL_STATE_STD**2
        active = self.problem.get_active_indices(iterate.structure)
        initial_states = iterate.trajectory[first_rows][:, active]
        offset[first_rows] = (offset[first_rows] + weight * initial_states) / (1 + weight)
        process_variance[first_rows] /= 1 + weight
        state_space = state_space._replace(offset=offset, process_variance=process_variance)
        system = iterate.system._replace(state_space=state_space)
        return self.with_noise(iterate._replace(system=system), iterate.noise)


def compute_variance_inflation(iterate: Iterate) -> float:
    """Return (1 + ρ) / (1 − ρ), for the innovations' lag-1 autocorrelation ρ clipped to [0, 0.95].

    This is the number of correlated readings that is equivalent to one independent reading.
    """
    smoother, sum_of_squares, sum_of_products = iterate.smoother, 1e-300, 0.0
    is_measured = smoother.innovation_variances > 0
    for column, is_read in zip(smoother.innovations.T, is_measured.T, strict=True):
        series = column[is_read]
        sum_of_squares += series @ series
        sum_of_products += series[1:] @ series[:-1]
    correlation = np.clip(np.nan_to_num(sum_of_products / sum_of_squares), 0.0, 0.95)
    return float((1 + correlation) / (1 - correlation))
