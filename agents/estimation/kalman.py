"""A Kalman filter, and a disturbance smoother that scores a shock to each state at each step.

Measurements are processed sequentially, as in Durbin and Koopman's univariate treatment. The
scores are those of de Jong and Penzer, "Diagnosing shocks in time series".
"""

from typing import NamedTuple

import numpy as np

from ...common.runtime.compilation import jit_inline, jit_kernel
from ...common.validation import Floats


class TimeVaryingSystem(NamedTuple):
    """The system x ← F·x + offset + w, y = H·x + v, with w ~ N(0, Q) and v ~ N(0, R).

    Each step is a transition followed by a measurement. The first axis of every array is the
    step. Only the first rows of F are dense; the remaining states decay independently.

    Attributes:
        transition_matrix: The dense rows of F, shape (step_count, dense_count, state_count).
        offset: Shape (step_count, state_count).
        transition_diagonal: The diagonal of F, with zeros for the dense rows; shaped as `offset`.
        process_variance: The diagonal of Q; shaped as `offset`.
        observation_matrix: H, shape (step_count, output_count, state_count).
        measurements: y, shape (step_count, output_count); NaN is a missing measurement.
        measurement_variance: The diagonal of R; shaped as `measurements`.
    """

    transition_matrix: Floats
    offset: Floats
    transition_diagonal: Floats
    process_variance: Floats
    observation_matrix: Floats
    measurements: Floats
    measurement_variance: Floats


class SmootherResult(NamedTuple):
    """The output of `run_kalman_smoother`.

    A shock to one state at one step has the estimate ``score / information`` and the variance
    ``1 / information``.

    Attributes:
        means, variances: The filtered estimates after each step, shape (step_count, state_count).
        covariance: The final covariance P, shape (state_count, state_count).
        score, information: The smoother's r and the diagonal of its N; shaped as `means`.
        innovations: Standardised, shape (step_count, output_count); 0 without a measurement.
        nis: The mean normalised innovation squared.
        kalman_gains: Shape (step_count, output_count, state_count).
        innovation_variances: Shaped as `innovations`; 0 without a measurement.
        measurement_score, measurement_information: As `score` and `information`, for a shock to
            one measurement.
    """

    means: Floats
    variances: Floats
    covariance: Floats
    score: Floats
    information: Floats
    innovations: Floats
    nis: float
    kalman_gains: Floats
    innovation_variances: Floats
    measurement_score: Floats
    measurement_information: Floats


def run_kalman_smoother(
    system: TimeVaryingSystem, mean: Floats, covariance: Floats
) -> SmootherResult:
    """Filter forwards from the prior `mean` and `covariance`, and compute the scores backwards."""
    state_results = np.zeros((4, *system.transition_diagonal.shape))
    output_results = np.zeros((4, *system.measurement_variance.shape))
    kalman_gains = np.zeros(system.observation_matrix.shape)
    workspace = np.zeros((3, len(mean) + 1, len(mean)))
    workspace[0, :-1], workspace[0, -1] = covariance, mean
    contiguous = TimeVaryingSystem(*map(np.ascontiguousarray, system))
    _filter_and_smooth(contiguous, workspace, state_results, kalman_gains, output_results)

    means, variances, score, information = state_results
    residuals, innovation_variances, measurement_score, measurement_information = output_results
    is_measured = innovation_variances > 0
    innovations = residuals / np.sqrt(np.where(is_measured, innovation_variances, 1.0))
    final_covariance = workspace[0, :-1]
    return SmootherResult(
        means=means,
        variances=variances,
        covariance=(final_covariance + final_covariance.T) / 2,
        score=score,
        information=information,
        innovations=innovations,
        nis=np.sum(innovations**2) / max(np.sum(is_measured), 1),
        kalman_gains=kalman_gains,
        innovation_variances=innovation_variances,
        measurement_score=measurement_score,
        measurement_information=measurement_information,
    )


def compute_innovation_sensitivities(
    system: TimeVaryingSystem,
    smoother: SmootherResult,
    state_sensitivity: Floats,
    output_sensitivity: Floats,
) -> Floats:
    """Return −∂(standardised innovations)/∂θ for constants θ, by de Jong's augmented filter.

    Args:
        system: The system that was filtered.
        smoother: Its result, whose Kalman gains are treated as independent of θ.
        state_sensitivity: ∂(next state)/∂θ, shape (step_count, dense_count, parameter_count).
        output_sensitivity: ∂y/∂θ, shape (step_count, output_count, parameter_count). The result
            has the same shape.
    """
    sensitivities = np.array(output_sensitivity, order="C")
    workspace = np.zeros((2, output_sensitivity.shape[2], smoother.means.shape[1]))
    inputs = (
        system.transition_matrix,
        system.transition_diagonal,
        system.observation_matrix,
        smoother.kalman_gains,
        smoother.innovation_variances,
        state_sensitivity,
    )
    arguments = [*map(np.ascontiguousarray, inputs), sensitivities, workspace]
    _filter_sensitivities(*arguments)
    return sensitivities


def load_kernel() -> None:
    """Compile the filter in advance, so that the first decision meets its deadline."""
    vectors, matrices = np.ones((2, 1)), np.ones((2, 1, 1))
    system = TimeVaryingSystem(matrices, vectors, vectors, vectors, matrices, vectors, vectors)
    run_kalman_smoother(system, vectors[0], matrices[0])


@jit_inline
def _apply_transition(
    dense_rows: Floats, diagonal: Floats, vectors: Floats, out: Floats, transpose: bool
) -> None:
    """Write F·v, or F'·v if `transpose`, to `out` for each row v of `vectors`."""
    dense_count, size = dense_rows.shape
    for row in range(len(vectors)):
        for j in range(size):
            out[row, j] = diagonal[j] * vectors[row, j]
        for i in range(dense_count):
            if transpose:
                for j in range(size):
                    out[row, j] += vectors[row, i] * dense_rows[i, j]
            else:
                total = 0.0
                for j in range(size):
                    total += dense_rows[i, j] * vectors[row, j]
                out[row, i] = total


@jit_inline
def _propagate_moments(
    dense_rows: Floats, diagonal: Floats, moments: Floats, scratch: Floats, transpose: bool
) -> None:
    """Replace `moments` = [P; x'] by [F·P·F'; (F·x)'], with F' in place of F if `transpose`."""
    size = len(diagonal)
    _apply_transition(dense_rows, diagonal, moments, scratch, transpose)
    for i in range(size):
        moments[size, i] = scratch[size, i]
        for j in range(i):
            scratch[i, j], scratch[j, i] = scratch[j, i], scratch[i, j]
    _apply_transition(dense_rows, diagonal, scratch[:size], moments, transpose)
    # Measurement updates do not damp the asymmetry from rounding, so it could grow.
    for i in range(size):
        for j in range(i):
            moments[i, j] = moments[j, i] = (moments[i, j] + moments[j, i]) / 2


@jit_inline
def _project_moments(moments: Floats, vector: Floats, out: Floats) -> tuple[float, float]:
    """For `moments` = [P; x'] and `vector` v, write P·v to `out`, and return v'·P·v and x'·v."""
    size, quadratic_form, inner_product = len(vector), 0.0, 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += moments[i, j] * vector[j]
        out[i] = total
        quadratic_form = quadratic_form + total * vector[i]
        inner_product = inner_product + moments[size, i] * vector[i]
    return max(quadratic_form, 0.0), inner_product


@jit_kernel
def _filter_and_smooth(
    system: TimeVaryingSystem,
    workspace: Floats,
    state_results: Floats,
    gains: Floats,
    output_results: Floats,
) -> None:
    """Run both passes in place; `run_kalman_smoother` names the rows of the result arrays.

    `workspace` holds the filter's [P; x'], the smoother's [N; r'], and a scratch matrix.
    """
    forward, backward, scratch = workspace[0], workspace[1], workspace[2]
    size, product = forward.shape[1], scratch[0]
    for k in range(len(gains)):
        # Time update.
        dense_rows, diagonal = system.transition_matrix[k], system.transition_diagonal[k]
        _propagate_moments(dense_rows, diagonal, forward, scratch, False)
        for i in range(size):
            forward[i, i] += system.process_variance[k, i]
            forward[size, i] += system.offset[k, i]
        # Measurement update, one output at a time.
        for m in range(gains.shape[1]):
            if not np.isnan(system.measurements[k, m]):
                h = system.observation_matrix[k, m]
                prediction_variance, prediction = _project_moments(forward, h, product)
                innovation = system.measurements[k, m] - prediction
                variance = prediction_variance + system.measurement_variance[k, m]
                output_results[0, k, m], output_results[1, k, m] = innovation, variance
                for i in range(size):
                    gains[k, m, i] = gain = product[i] / variance
                    forward[size, i] += gain * innovation
                    for j in range(size):
                        forward[i, j] -= gain * product[j]
        for i in range(size):
            state_results[0, k, i], state_results[1, k, i] = forward[size, i], forward[i, i]

    # Backward recursion of the score r and its information matrix N.
    for k in range(len(gains) - 1, -1, -1):
        for m in range(gains.shape[1] - 1, -1, -1):
            if output_results[1, k, m] > 0:
                h, precision = system.observation_matrix[k, m], 1 / output_results[1, k, m]
                later_information, later_score = _project_moments(backward, gains[k, m], product)
                score = precision * output_results[0, k, m] - later_score
                information = precision + later_information
                output_results[2, k, m], output_results[3, k, m] = score, information
                for i in range(size):
                    backward[size, i] += h[i] * score
                    coefficient = h[i] * information - product[i]
                    for j in range(size):
                        backward[i, j] += coefficient * h[j] - h[i] * product[j]
        for i in range(size):
            state_results[2, k, i] = backward[size, i]
            state_results[3, k, i] = max(backward[i, i], 0.0)
        dense_rows, diagonal = system.transition_matrix[k], system.transition_diagonal[k]
        _propagate_moments(dense_rows, diagonal, backward, scratch, True)


@jit_kernel
def _filter_sensitivities(
    transition_matrix: Floats,
    transition_diagonal: Floats,
    observation_matrix: Floats,
    gains: Floats,
    innovation_variances: Floats,
    state_sensitivity: Floats,
    sensitivities: Floats,
    workspace: Floats,
) -> None:
    """Overwrite the output `sensitivities` with those of the standardised innovations."""
    parameter_count, size = workspace.shape[1:]
    for k in range(len(gains)):
        current, previous = workspace[k % 2], workspace[1 - k % 2]
        _apply_transition(transition_matrix[k], transition_diagonal[k], previous, current, False)
        for p in range(parameter_count):
            for i in range(state_sensitivity.shape[1]):
                current[p, i] += state_sensitivity[k, i, p]
        for m in range(gains.shape[1]):
            variance = innovation_variances[k, m]
            weight = variance**-0.5 if variance > 0 else 0.0
            for p in range(parameter_count):
                total = sensitivities[k, m, p]
                for i in range(size):
                    total += observation_matrix[k, m, i] * current[p, i]
                for i in range(size):
                    current[p, i] -= gains[k, m, i] * total
                sensitivities[k, m, p] = weight * total
