"""The Kalman smoother, the truncated mode and the input filter, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.optimize import lsq_linear

from qcodesign.agents.estimation import input_filter
from qcodesign.agents.estimation.kalman import TimeVaryingSystem, run_kalman_smoother
from qcodesign.agents.estimation.linearization import linearize_along_trajectory
from qcodesign.agents.estimation.model import EstimationModel, compute_covariance_factor
from qcodesign.envs import Scenario, make_env

SEEDS = st.integers(0, 10**6)


@given(SEEDS)
def test_kalman_smoother_matches_batch_gaussian_conditioning(seed):
    rng, step_count = np.random.default_rng(seed), 6
    system = TimeVaryingSystem(
        transition_matrix=0.6 * rng.standard_normal((step_count, 2, 3)),
        offset=rng.standard_normal((step_count, 3)),
        transition_diagonal=rng.random((step_count, 3)) * [0, 0, 1],
        process_variance=rng.random((step_count, 3)),
        observation_matrix=rng.standard_normal((step_count, 2, 3)),
        measurements=np.where(
            rng.random((step_count, 2)) < 0.2, np.nan, rng.standard_normal((step_count, 2))
        ),
        measurement_variance=0.1 + rng.random((step_count, 2)),
    )
    system.measurements[0, 0] = 1.0
    smoother = run_kalman_smoother(system, np.ones(3), np.eye(3))

    # All states and outputs are linear in the initial state and the process noise.
    mean, sensitivity, rows, expected = np.ones(3), np.eye(3, 3 + 3 * step_count), [], []
    for k in range(step_count):
        transition = np.diag(system.transition_diagonal[k]) + np.pad(
            system.transition_matrix[k], ((0, 1), (0, 0))
        )
        mean = transition @ mean + system.offset[k]
        sensitivity = transition @ sensitivity + np.eye(3, 3 + 3 * step_count, 3 + 3 * k)
        rows.append(system.observation_matrix[k] @ sensitivity)
        expected.append(system.observation_matrix[k] @ mean)
    is_read, prior = (
        ~np.isnan(system.measurements.ravel()),
        np.append(np.ones(3), system.process_variance),
    )
    rows, residuals = np.vstack(rows)[is_read], (system.measurements - expected).ravel()[is_read]
    output_covariance = rows * prior @ rows.T + np.diag(
        system.measurement_variance.ravel()[is_read]
    )
    cross_covariance, precision = sensitivity * prior @ rows.T, np.linalg.inv(output_covariance)
    assert smoother.means[-1] == pytest.approx(mean + cross_covariance @ precision @ residuals)
    assert smoother.covariance == pytest.approx(
        sensitivity * prior @ sensitivity.T - cross_covariance @ precision @ cross_covariance.T
    )
    assert smoother.score.ravel() == pytest.approx((rows.T @ precision @ residuals)[3:])
    assert smoother.information.ravel() == pytest.approx((rows.T @ precision @ rows).diagonal()[3:])
    assert smoother.nis == pytest.approx(residuals @ precision @ residuals / len(residuals))


def test_trajectory_linearization_matches_the_analytic_jacobian_in_the_selected_coordinates():
    def evaluate_function(points):
        a, b, c = np.moveaxis(points, -1, 0)
        return np.stack([a * b, np.sin(c) + a], axis=-1)

    points, steps = np.random.default_rng(0).normal(size=(5, 3)), np.array([1e-7, 0, -1e-7])
    values, jacobians = linearize_along_trajectory(evaluate_function, points, steps, [0, 2])
    np.testing.assert_array_equal(values, evaluate_function(points))
    expected = [[[b, 0], [1, np.cos(c)]] for _, b, c in points]
    np.testing.assert_allclose(jacobians, expected, atol=1e-6)


@pytest.fixture(scope="module")
def model():
    return EstimationModel(make_env("motor").simulator, Scenario())


@given(SEEDS)
def test_truncated_mode_matches_bounded_least_squares(model, seed):
    rng, size = np.random.default_rng(seed), len(model.scale)
    factor = model.scale[:, None] * (np.eye(size) + 0.3 * rng.standard_normal((size, size)))
    mean = model.nominal + 2 * model.scale * rng.standard_normal(size)
    (mode,) = model.compute_truncated_mode(mean[None], compute_covariance_factor(factor @ factor.T))
    whitening = np.linalg.inv(factor)
    reference = lsq_linear(
        whitening,
        whitening @ mean,
        (model.lower_bounds, model.upper_bounds),
        method="bvls",
        max_iter=999,
    )
    assert (model.lower_bounds <= mode).all() and (mode <= model.upper_bounds).all()
    assert np.sum((whitening @ (mode - mean)) ** 2) == pytest.approx(2 * reference.cost, rel=1e-5)


@given(st.integers(0, input_filter.MAX_DELAY), st.floats(0.05, 20), st.floats(-1, 1))
def test_delay_lag_and_gain_match_the_sample_averaged_step_response(delay, lag, log_gain):
    parameters = np.array([delay, lag, log_gain, *input_filter.IDENTITY[3:]])
    response, _ = input_filter.filter_commands(
        input_filter.build_transfer_function(parameters), np.ones((40, 1))
    )
    elapsed = (np.arange(41) - delay).clip(0)
    integral = np.exp(log_gain) * (elapsed - lag * (1 - np.exp(-elapsed / lag)))
    assert response[:, 0] == pytest.approx(np.diff(integral), abs=1e-9)


@given(st.floats(-0.9, 3), st.floats(0.1, 2), st.floats(0.005, 0.05))
def test_resonance_matches_the_sample_averaged_step_response(residue, frequency, damping):
    parameters = np.array([0, 0, 0, residue, np.log(frequency), np.log(damping)])
    response, _ = input_filter.filter_commands(
        input_filter.build_transfer_function(parameters), np.ones((20, 1))
    )
    denominator = np.array([1, 2 * damping * frequency, frequency**2])
    _, integral = signal.step((denominator + [residue, 0, 0], [*denominator, 0]), T=np.arange(21))  # noqa: RUF005
    assert response[:, 0] == pytest.approx(np.diff(integral), abs=0.02 * abs(residue) + 1e-6)
