"""Model-free tests of which logged signal drives which, by least-squares ARX regressions.

Each signal's past enters as means over lag windows of doubling length (lag 1, 2, 3-4, 5-8, ...),
so a dozen regressors cover slow dynamics and long dead times. Arrays have one row per sample and
one column per signal; NaN is a missing value.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....common.validation import Floats

SIGNIFICANT_DEVIANCE = 16.0  # likelihood-ratio statistic of four standard deviations
MIN_ROW_COUNT, MIN_STEP_COUNT = 40, 6
MAX_LAG_FRACTION = 0.25  # of the row count
MAX_STEP_FRACTION = 0.2  # of rows in which a piecewise-constant input changes
MAX_BRIDGED_GAP, RECOVERY_ROW_COUNT = 2.5, 8  # in sample periods; readings after a longer gap
MIN_JUMP_TO_NOISE = 5.0
MIN_RESPONSE_GROWTH = 1.2  # late step response over same-row response, for a low-pass process
SMOOTH_VARIANCE_RATIO = 2e-3  # unpredictable fraction of a smooth input's variance
EXACT_VARIANCE_RATIO = 1e-4  # residual variance ratio below which a relation is deterministic


class _Regression(NamedTuple):
    coefficients: Floats
    residual_variance: float
    row_count: int

    def compute_deviance_gain(self, other: "_Regression") -> float:
        """Return twice the log-likelihood ratio of this regression to `other`."""
        return self.row_count * float(np.log(other.residual_variance / self.residual_variance))


def forward_fill(values: Floats) -> Floats:
    """Replace each NaN of a 1-D array by the last value, or at the start by the first value."""
    is_known = ~np.isnan(values)
    indices = np.where(is_known, np.arange(len(values)), is_known.argmax())
    return values[np.maximum.accumulate(indices)]


def _get_lag_edges(row_count: int) -> list[int]:
    """Return [0, 1, 2, 4, ...]; window i holds the lags above edge i, up to edge i + 1."""
    return [0, *(2**power for power in range(int(np.log2(MAX_LAG_FRACTION * row_count)) + 1))]


def _fill_columns(signals: Floats) -> Floats:
    return np.nan_to_num(np.column_stack([forward_fill(column) for column in signals.T]))


def _build_past(signals: Floats) -> Floats:
    """Return the lag-window means, shape (row count, window count × signal count)."""
    filled, edges = _fill_columns(signals), _get_lag_edges(len(signals))
    sums = np.pad((filled - filled[0]).cumsum(axis=0), [(edges[-1] + 1, 0), (0, 0)])
    rows = edges[-1] + np.arange(len(signals))
    return np.hstack(
        [(sums[rows - near] - sums[rows - far]) / (far - near) for near, far in pairwise(edges)]
    )


def _fit_regression(target: Floats, *blocks: Floats) -> _Regression:
    """Regress the non-NaN rows of `target` on a constant and the columns of `blocks`."""
    is_known = ~np.isnan(target)
    regressors, centred = np.column_stack(blocks)[is_known], target[is_known]
    regressors, centred = regressors - regressors.mean(axis=0), centred - centred.mean()
    norms = np.linalg.norm(regressors, axis=0) + 1e-300
    coefficients = np.linalg.lstsq(regressors / norms, centred, rcond=1e-9)[0] / norms
    variance = np.mean((centred - regressors @ coefficients) ** 2) + 1e-12 * centred.var() + 1e-300
    return _Regression(coefficients, float(variance), len(centred))


def _select_outputs(outputs: Floats) -> list[Floats]:
    """Return the columns of `outputs` that have enough readings for a regression."""
    return [column for column in outputs.T if np.sum(~np.isnan(column)) >= MIN_ROW_COUNT]


def _mask_after_gaps(signal: Floats) -> Floats:
    """Return `signal` with NaN in the readings just after a gap, whose past is unknown."""
    rows, masked = np.flatnonzero(~np.isnan(signal)), signal.copy()
    if len(steps := np.diff(rows)):
        resumptions = 1 + np.flatnonzero(steps > MAX_BRIDGED_GAP * np.median(steps))
        indices = resumptions[:, None] + np.arange(RECOVERY_ROW_COUNT)
        masked[rows[indices.clip(max=len(rows) - 1)]] = np.nan
    return masked


def compare_inputs(outputs: Floats, inputs: Floats, other_inputs: Floats) -> float:
    """Return the deviance by which `inputs` predict `outputs` better than `other_inputs` do."""
    total = 0.0
    for output in _select_outputs(outputs):
        own_past = _build_past(output[:, None])
        first, second = (
            _fit_regression(_mask_after_gaps(output), own_past, _build_past(signals))
            for signals in (inputs, other_inputs)
        )
        total += first.compute_deviance_gain(second)
    return total


def _is_scheduled(command: Floats) -> bool:
    """Return True if `command` has few steps, or steps that keep a fixed period to within a row.

    The phase of a relay's oscillation drifts under disturbances; that of a square wave does not.
    """
    step_rows = np.flatnonzero(np.diff(forward_fill(command)))
    if len(step_rows) < MIN_STEP_COUNT:
        return True
    cycle_rows = step_rows[1::2]
    drift = cycle_rows - np.linspace(cycle_rows[0], cycle_rows[-1], len(cycle_rows))
    return bool(len(step_rows) < MAX_STEP_FRACTION * len(command) and np.abs(drift).max() < 1)


def is_granger_caused(command: Floats, inputs: Floats, outputs: Floats) -> bool:
    """Return True if past `outputs` predict `command` significantly beyond the past `inputs`.

    A periodic or smooth `command` is not tested: its own past determines it, and the output would
    merely serve as a clock.
    """
    if np.sum(~np.isnan(command)) < MIN_ROW_COUNT or _is_scheduled(command):
        return False
    own_past, output_past = _build_past(inputs), _build_past(outputs)
    restricted = _fit_regression(command, own_past)
    if restricted.residual_variance < SMOOTH_VARIANCE_RATIO * np.nanvar(command):
        return False
    gain = _fit_regression(command, own_past, output_past).compute_deviance_gain(restricted)
    return gain > SIGNIFICANT_DEVIANCE + 3 * output_past.shape[1]


def responds_in_same_row(input_index: int, inputs: Floats, outputs: Floats) -> bool:
    """Return True if an output in row k responds to input `input_index` in row k.

    A controller also correlates the two, in the other causal direction. The correlation counts as
    a response if the input is piecewise constant and an output jumps with it, or if the response
    keeps growing in the same direction and nothing indicates feedback.
    """
    command = forward_fill(inputs[:, input_index])
    changes = np.diff(command)
    if not changes.any():
        return False
    for output in _select_outputs(outputs):
        own_past, input_past = _build_past(output[:, None]), _build_past(inputs)
        target = _mask_after_gaps(output)
        lagged = _fit_regression(target, own_past, input_past)
        direct = _fit_regression(target, command, own_past, input_past)
        if direct.compute_deviance_gain(lagged) < 2 * SIGNIFICANT_DEVIANCE:
            continue
        if np.mean(changes != 0) < MAX_STEP_FRACTION:
            jump = abs(direct.coefficients[0]) * np.median(np.abs(changes[changes != 0]))
            if jump > MIN_JUMP_TO_NOISE * np.sqrt(direct.residual_variance):
                return True
        past = input_past, _build_past(outputs)
        known_command = np.where(np.isnan(target), np.nan, command)
        law = _fit_regression(known_command, *past, _fill_columns(outputs))
        is_control_law = (
            law.residual_variance
            < EXACT_VARIANCE_RATIO * _fit_regression(known_command, *past).residual_variance
        )
        growth = _compute_response_growth(direct, input_index, inputs.shape)
        is_feedback = is_control_law or is_granger_caused(known_command, inputs, outputs)
        if growth > MIN_RESPONSE_GROWTH and not is_feedback:
            return True
    return False


def _compute_response_growth(
    direct: _Regression, input_index: int, input_shape: tuple[int, ...]
) -> float:
    """Return the ARX step response after a tenth of the log, over its same-row value."""
    from scipy.signal import lfilter

    row_count, input_count = input_shape
    widths = np.diff(_get_lag_edges(row_count))
    same_row, of_output, of_inputs = np.split(direct.coefficients, [1, 1 + len(widths)])
    numerator = np.r_[same_row, np.repeat(of_inputs[input_index::input_count] / widths, widths)]
    denominator = np.r_[1.0, -np.repeat(of_output / widths, widths)]
    step = np.ones(row_count // 10)
    return float(lfilter(numerator[: len(step)], denominator[: len(step)], step)[-1] / same_row[0])
