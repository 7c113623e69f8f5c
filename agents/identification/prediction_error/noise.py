"""The noise model of a fit: measurement noise, process noise, and sparse jumps and outliers.

The variances maximise the likelihood, by MacKay's fixed-point iteration. A *shock* (a jump or an
outlier) is an extra variance in one row, as in Tipping and Faul's sparse Bayesian learning.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ....common.validation import Floats
from ...estimation.kalman import SmootherResult, TimeVaryingSystem, run_kalman_smoother
from .problem import IdentificationProblem, LinearizedProblem, ModelStructure

MIN_RELATIVE_NOISE_STD = 1e-5  # of an output's range
MIN_RELATIVE_PROCESS_VARIANCE = 1e-7  # of its initial estimate
SHOCK_THRESHOLD = 25.0  # the χ² statistic from which a shock is accepted
DECLARED_LOAD_PREFERENCE = 1.05  # over an undeclared disturbance with the same effect
MIN_SHOCK_SEPARATION = 8  # rows between two shocks that are accepted in the same pass


class NoiseVariances(NamedTuple):
    """The diagonals of Q and R. Columns are those of the trajectory, followed by the outputs.

    Attributes:
        levels: The stationary variances, shape (column_count,); per unit of time for Q.
        shocks: Extra variances in single rows, shape (row_count, column_count).
    """

    levels: Floats
    shocks: Floats


def estimate_quantization_step(readings: Floats) -> float:
    """Return the resolution of a sensor with few distinct `readings`, and otherwise 0."""
    distinct = np.unique(readings[~np.isnan(readings)])
    is_quantized = 3 <= len(distinct) < 0.7 * np.sum(~np.isnan(readings))
    return float(np.quantile(np.diff(distinct), 0.25)) if is_quantized else 0.0


class NoiseModel:
    """The likelihood of a problem's records as a function of `NoiseVariances`, and its updates.

    Args:
        problem: The model and the records.
        min_noise_std: The lower bound on each logged output's noise standard deviation.

    Attributes:
        initial: The initial estimate, from the second differences of the readings.
        min_levels: The lower bounds of `NoiseVariances.levels`.
    """

    def __init__(self, problem: IdentificationProblem, min_noise_std: Floats) -> None:
        self.problem, grid = problem, problem.grid
        outputs = [column[~np.isnan(column)] for column in grid.readings.T]
        ranges = np.array([np.ptp(output) or np.abs(output).max() or 1.0 for output in outputs])
        resolutions = np.array([estimate_quantization_step(output) for output in outputs])
        min_sensor_variance = np.max(
            [min_noise_std**2, resolutions**2 / 12, (MIN_RELATIVE_NOISE_STD * ranges) ** 2], axis=0
        )
        # The median squared second difference of white noise is 2.7 times its variance.
        curvatures = [np.median(np.diff(y, 2) ** 2) if len(y) > 2 else 0.0 for y in outputs]
        sensor_variance = np.maximum(np.array(curvatures) / 2.7, min_sensor_variance)

        state_ranges = np.ptp(problem.initial_trajectory, axis=0)
        scales = np.where(state_ranges > 0, state_ranges, problem.scale)
        scales[problem.disturbances] = 0.1 * scales[problem.state] / grid.spacing
        scales[problem.prior_inputs] = 0.0
        process_variance = 0.1 * np.mean(sensor_variance / ranges**2) * scales**2 / grid.spacing

        levels = np.append(process_variance, sensor_variance)
        self.initial = NoiseVariances(levels, np.zeros((len(grid.time), len(levels))))
        min_process_variance = MIN_RELATIVE_PROCESS_VARIANCE * process_variance
        self.min_levels = np.append(min_process_variance, min_sensor_variance)

    def _get_active_columns(self, structure: ModelStructure) -> np.ndarray:
        active = self.problem.get_active_indices(structure)
        return np.r_[active, self.problem.disturbances.stop : len(self.min_levels)]

    def add_noise(
        self, structure: ModelStructure, system: LinearizedProblem, noise: NoiseVariances
    ) -> TimeVaryingSystem:
        """Return the state-space model of `system` with the Q and R that `noise` implies."""
        state_space, columns = system.state_space, self._get_active_columns(structure)
        state_count = state_space.transition_diagonal.shape[1]
        levels, shocks = noise.levels[columns], noise.shocks[:, columns]
        process_noise = system.noise_durations * levels[:state_count] + shocks[:, :state_count]
        process_noise *= structure.has_process_noise
        return state_space._replace(
            process_variance=state_space.process_variance + process_noise,
            measurement_variance=levels[state_count:] + shocks[:, state_count:],
        )

    def run_smoother(
        self, structure: ModelStructure, system: LinearizedProblem, noise: NoiseVariances
    ) -> tuple[SmootherResult, float]:
        """Return the smoother's result, and the deviance: twice the negative log-likelihood."""
        smoother = smooth_from_zero_prior(self.add_noise(structure, system, noise))
        variances = smoother.innovation_variances
        deviance = np.sum(smoother.innovations**2) + np.log(variances[variances > 0]).sum()
        return smoother, _add_shock_penalty(deviance, noise)

    def find_load_steps(self, noise: NoiseVariances) -> np.ndarray:
        """Return a mask of the rows in which a declared or undeclared load jumps."""
        load_columns = slice(self.problem.loads.start, self.problem.disturbances.stop)
        return np.any(noise.shocks[:, load_columns], axis=1)

    def get_measurement_variance(self, noise: NoiseVariances) -> Floats:
        """Return the variance of each reading, shape (row_count, output_count)."""
        return (noise.levels + noise.shocks)[:, self.problem.disturbances.stop :]

    def compute_output_deviance(self, outputs: Floats, noise: NoiseVariances) -> float:
        """Return the deviance of the readings, given the noise-free `outputs`."""
        readings, variance = self.problem.grid.readings, self.get_measurement_variance(noise)
        terms = (readings - outputs) ** 2 / variance + np.log(variance)
        return _add_shock_penalty(terms[~np.isnan(readings)].sum(), noise)

    def update_levels(
        self,
        structure: ModelStructure,
        system: LinearizedProblem,
        noise: NoiseVariances,
        smoother: SmootherResult,
        relaxation: float,
    ) -> NoiseVariances:
        """Take one MacKay step: multiply each level by Σ score² / Σ information.

        Near the fixed point, that ratio is raised to the over-`relaxation` power.
        """
        problem, column_count = self.problem, len(self.min_levels)
        durations = system.noise_durations * structure.has_process_noise

        def sum_over_rows(state_terms: Floats, output_terms: Floats) -> Floats:
            sums = np.zeros(column_count)
            sums[self._get_active_columns(structure)] = np.append(
                np.einsum("ki,ki->i", durations, state_terms), output_terms.sum(axis=0)
            )
            # The two states of each resonance share one level.
            resonance = problem.resonance
            sums[resonance] += np.roll(sums[resonance], len(problem.open_loop.input_indices))
            return sums

        scores = sum_over_rows(smoother.score**2, smoother.measurement_score**2)
        information = sum_over_rows(smoother.information, smoother.measurement_information)
        ratios = np.divide(scores, information, out=np.ones(column_count), where=information > 0)
        is_near_fixed_point = (ratios > 0.3) & (ratios < 3)
        factors = np.where(is_near_fixed_point, ratios**relaxation, ratios.clip(1e-3, 1e3))
        return noise._replace(levels=np.maximum(noise.levels * factors, self.min_levels))

    def update_shocks(
        self, structure: ModelStructure, noise: NoiseVariances, smoother: SmootherResult
    ) -> NoiseVariances:
        """Keep the shocks that are still significant, and add the most significant new ones."""
        problem, columns = self.problem, self._get_active_columns(structure)

        def is_within(block: slice) -> np.ndarray:
            return (columns >= block.start) & (columns < block.stop)

        old_shocks = noise.shocks[:, columns]
        score = np.hstack([smoother.score, smoother.measurement_score])
        information = np.hstack([smoother.information, smoother.measurement_information])
        # Each statistic is computed as if its own shock were absent.
        shrinkage = (1 - old_shocks * information).clip(1e-12)
        chi_squared = score**2 / (information * shrinkage + 1e-300)
        chi_squared[:, is_within(problem.prior_inputs)] = 0.0
        chi_squared[:, columns < problem.disturbances.stop] *= structure.has_process_noise

        candidates = np.where(old_shocks > 0, 0.0, chi_squared)
        candidates[:, is_within(problem.loads)] *= DECLARED_LOAD_PREFERENCE
        row_maxima = candidates.max(axis=1)
        is_peak = row_maxima == maximum_filter1d(row_maxima, 2 * MIN_SHOCK_SEPARATION + 1)
        is_peak &= row_maxima > row_maxima.max() / 3
        is_new = is_peak[:, None] & (np.arange(len(columns)) == candidates.argmax(axis=1)[:, None])
        is_shock = (is_new | (old_shocks > 0)) & (chi_squared > SHOCK_THRESHOLD)
        variances = (chi_squared - 1) * shrinkage / (information + 1e-300)
        shocks = np.zeros(noise.shocks.shape)
        shocks[:, columns] = np.where(is_shock, variances, 0.0)
        return noise._replace(shocks=shocks)


def _add_shock_penalty(deviance: float, noise: NoiseVariances) -> float:
    """Add a penalty per shock, reduced by the log-variance term that `deviance` already has."""
    penalty = (SHOCK_THRESHOLD - 5) * np.count_nonzero(noise.shocks)
    return float(deviance + penalty) if np.isfinite(deviance) else np.inf


def smooth_from_zero_prior(system: TimeVaryingSystem) -> SmootherResult:
    """Run the Kalman smoother on a `system` whose first step sets the initial state."""
    state_count = system.transition_diagonal.shape[1]
    return run_kalman_smoother(system, np.zeros(state_count), np.zeros((state_count, state_count)))
