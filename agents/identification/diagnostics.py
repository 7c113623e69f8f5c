"""Diagnostics of a fit: parameter covariance, identifiability, whiteness and feedback tests."""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_toeplitz
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from ...common.validation import Floats
from .data.causality import RECOVERY_ROW_COUNT, forward_fill, is_granger_caused
from .prediction_error.gauss_newton import GaussNewtonSolver, Iterate
from .prediction_error.problem import DELAY, INPUT_DYNAMICS_PRIOR_STD, LAG
from .prediction_error.time_grid import TimeGrid

MAX_AR_ORDER = 12
# The standard error above which a parameter is unidentifiable, relative to half the width of its
# bounds or, for a positive parameter, to its value.
MAX_RELATIVE_ERROR = 0.4
FFT_LENGTH = 4096
FEEDBACK_LAG_COUNT, MAX_FEEDBACK_ROWS = 4, 2000  # of the regression in the feedback test


def _compute_autocovariance(series: Floats, max_lag: int) -> Floats:
    """Return the sums of lagged products for the lags 0 to `max_lag`, without normalisation."""
    return np.array([series[lag:] @ series[: len(series) - lag] for lag in range(max_lag + 1)])


def _split_innovations(iterate: Iterate) -> list[tuple[np.ndarray, Floats]]:
    """Return, for each output, the mask of its readings and its innovations in those rows."""
    smoother = iterate.smoother
    columns = zip(smoother.innovation_variances.T > 0, smoother.innovations.T, strict=True)
    return [(is_read, innovations[is_read]) for is_read, innovations in columns]


def _fit_autoregression(series: Floats) -> tuple[Floats, float]:
    """Return the Yule–Walker polynomial of least BIC, and its residual variance ratio."""
    autocovariance = _compute_autocovariance(series, min(MAX_AR_ORDER, len(series) // 10))
    polynomial, variance_ratio, min_bic = np.ones(1), 1.0, 0.0  # order 0
    if autocovariance[0] > 0:
        for order in range(1, len(autocovariance)):
            lagged = autocovariance[1 : order + 1]
            coefficients = solve_toeplitz(autocovariance[:order], lagged)
            ratio = max(1 - coefficients @ lagged / autocovariance[0], 1e-12)
            bic = len(series) * np.log(ratio) + order * np.log(len(series))
            if bic < min_bic:
                polynomial, variance_ratio, min_bic = np.append(1.0, -coefficients), ratio, bic
    return polynomial, variance_ratio


def compute_parameter_covariance(solver: GaussNewtonSolver, iterate: Iterate) -> Floats:
    """Return the covariance of all values, with zeros for those that are fixed.

    Autocorrelated innovations carry less information than independent ones. The sandwich estimator
    H⁻¹·S·H⁻¹ accounts for that, with the score covariance S from an autoregressive model.
    """
    from scipy.signal import lfilter  # It is slow to import.

    problem, jacobian = solver.problem, solver.compute_jacobian(iterate)
    free = problem.get_free_indices(iterate.structure)
    reading_count = int(np.count_nonzero(iterate.smoother.innovation_variances))
    unknown_count = len(free) + problem.state.stop * len(problem.grid.first_rows)
    degrees_of_freedom = max(reading_count - unknown_count, 1)
    hessian, score_covariance = np.eye(len(free)), np.eye(len(free))
    for output, (is_read, series) in enumerate(_split_innovations(iterate) if len(free) else ()):
        regressors = jacobian[is_read, output]
        polynomial, variance_ratio = _fit_autoregression(series)
        filtered = lfilter([1.0], polynomial, regressors[::-1], axis=0)
        variance = max(float(np.mean(series**2)), 1.0) * reading_count / degrees_of_freedom
        hessian += regressors.T @ regressors
        score_covariance += variance * variance_ratio * filtered.T @ filtered
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    inverse_hessian = eigenvectors / eigenvalues.clip(1.0) @ eigenvectors.T
    # The variance in any direction is capped at the prior's.
    variances, directions = np.linalg.eigh(inverse_hessian @ score_covariance @ inverse_hessian)
    directions = problem.prior_std[free, None] * directions
    covariance = np.zeros((len(iterate.values), len(iterate.values)))
    covariance[np.ix_(free, free)] = directions * variances.clip(1e-30, 1.0) @ directions.T
    return covariance


def find_confounded_groups(solver: GaussNewtonSolver, iterate: Iterate) -> list[list[int]]:
    """Return groups of parameter indices in which some linear combination is unidentifiable.

    The index ``parameter_count`` stands for the sum of the extra delay and lag. A group of one is
    a parameter that is unidentifiable by itself.
    """
    problem, parameter_count = solver.problem, solver.problem.parameter_count
    selection = np.eye(parameter_count + 1, len(iterate.values))
    selection[-1, [DELAY, LAG]] = 1.0
    scales = np.where(problem.is_log, problem.prior_std.clip(max=1.0), problem.prior_std)
    scales = np.append(scales[:parameter_count], INPUT_DYNAMICS_PRIOR_STD[LAG])
    covariance = selection @ compute_parameter_covariance(solver, iterate) @ selection.T
    variances, directions = np.linalg.eigh(covariance / np.outer(scales, scales))
    unidentifiable = directions[:, variances > MAX_RELATIVE_ERROR**2]
    is_linked = np.abs(unidentifiable @ unidentifiable.T) > 0.02
    group_count, labels = connected_components(is_linked, directed=False)
    groups = [
        np.flatnonzero((labels == label) & is_linked.diagonal()).tolist()
        for label in range(group_count)
    ]
    return [group for group in groups if group and group != [parameter_count]]


def has_white_innovations(iterate: Iterate) -> bool:
    """Return True if each output's innovations pass the Box–Pierce test at the 1% level."""
    for _, series in _split_innovations(iterate):
        if lag_count := min(2 * MAX_AR_ORDER, len(series) // 4):
            autocovariance = _compute_autocovariance(series, lag_count)
            statistic = len(series) * np.sum(autocovariance[1:] ** 2)
            if statistic > chdtri(lag_count, 0.01) * autocovariance[0] ** 2:
                return False
    return True


def find_spectral_peaks(iterate: Iterate, count: int) -> Floats:
    """Return the `count` highest peaks of the innovations' spectrum, in radians per row.

    The spectrum is the Blackman–Tukey estimate with a Hann window.
    """
    innovations = iterate.smoother.innovations
    max_lag = min(len(innovations) // 3, 200)
    autocovariance = sum(_compute_autocovariance(column, max_lag) for column in innovations.T)
    power = np.fft.rfft(autocovariance * np.hanning(2 * max_lag + 1)[max_lag:], FFT_LENGTH).real
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
    return 2 * np.pi * peaks[np.argsort(-power[peaks])[:count]] / FFT_LENGTH


def compute_growth_rate(solver: GaussNewtonSolver, iterate: Iterate) -> float:
    """Return the mean log spectral radius of the transition matrix: the error growth per row."""
    grid, state = solver.problem.grid, solver.problem.state
    rows = np.setdiff1d(np.linspace(0, len(grid.time) - 1, 200).astype(int), grid.last_rows)
    transition_matrices = iterate.linearization.state_jacobian[rows][..., state]
    spectral_radii = np.abs(np.linalg.eigvals(transition_matrices)).max(axis=1)
    return float(np.mean(np.log(spectral_radii.clip(0.1))))


def has_decaying_state(solver: GaussNewtonSolver, iterate: Iterate) -> bool:
    """Return True if an initial-state error decays below exp(−0.5) within an average segment."""
    grid = solver.problem.grid
    return compute_growth_rate(solver, iterate) * len(grid.time) / len(grid.first_rows) < -0.5


def has_feedback(grid: TimeGrid) -> bool:
    """Return True if the outputs predict an input beyond the inputs' own past (Granger's test).

    The least-squares test finds relays, dead bands and noisy controllers. The test by least
    absolute deviations finds a linear law whose set-point steps dominate the input's variance.
    """
    filled_outputs = np.column_stack([forward_fill(column) for column in grid.readings.T])
    has_past = ~np.isnan(grid.readings).all(axis=1)
    for first_row in grid.first_rows:
        has_past[first_row : first_row + RECOVERY_ROW_COUNT] = False
    commands = grid.signals.T[: len(grid.open_loop.input_indices)]
    # Records are tested separately, since their gains may differ.
    for command, rows in product(commands, grid.record_rows):
        signals, outputs = grid.signals[rows], filled_outputs[rows]
        # A controller reads the output of its own row, which is passed as the latest past value.
        target = np.where(has_past, command, np.nan)[rows]
        if is_granger_caused(target, signals, np.vstack([outputs[1:], outputs[-1:]])):
            return True
        if _has_linear_feedback(command[rows], signals, outputs):
            return True
    return False


def _has_linear_feedback(command: Floats, signals: Floats, outputs: Floats) -> bool:
    """Return True if `outputs` cut the error of a robust autoregression of `command` by 40%."""
    # A controller that is slower than the log holds its command between updates.
    update_rows = 1 + np.flatnonzero(np.diff(command))
    window_length = FEEDBACK_LAG_COUNT + 1
    if len(update_rows) <= 3 * window_length * (outputs.shape[1] + signals.shape[1]):
        return False
    stride = 1 + len(update_rows) // MAX_FEEDBACK_ROWS
    current_rows, *past_rows = sliding_window_view(update_rows, window_length)[::stride, ::-1].T
    target = command[current_rows]
    restricted = [np.ones((len(current_rows), 1)), *signals[past_rows]]
    unrestricted = [*restricted, *outputs[[current_rows, *past_rows]]]
    return _compute_lad_error(target, unrestricted) < 0.6 * _compute_lad_error(target, restricted)


def _compute_lad_error(target: Floats, blocks: list[Floats]) -> float:
    """Return the upper quartile of the residuals of a least-absolute-deviations regression.

    It is solved by iteratively reweighted least squares, on the columns of `blocks`.
    """
    regressors, weights = np.hstack(blocks), np.ones(len(target))
    regressors /= np.abs(regressors).max(axis=0) + 1e-300
    for _ in range(8):
        coefficients = np.linalg.lstsq(regressors * weights[:, None], target * weights)[0]
        residuals = np.abs(target - regressors @ coefficients) + 1e-9 * np.ptp(target)
        weights = (residuals.min() / residuals) ** 0.5
    return float(np.quantile(residuals, 0.75))
