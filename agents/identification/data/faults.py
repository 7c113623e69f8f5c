"""Model-free detection of outliers, sensor error codes and frozen values in a logged signal.

Consecutive equal values are collapsed into runs, so quantisation, sample-and-hold sensors and a
repeated error code need no special treatment. A *jump* is a change between runs far above the
signal's usual change. An *excursion* is a segment that is entered and left by opposite jumps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import percentile_filter

from ....common.validation import Floats
from .causality import MIN_ROW_COUNT, SIGNIFICANT_DEVIANCE, compare_inputs, forward_fill

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

JUMP_TO_QUARTILE = 16.0  # of the absolute changes: 7 standard deviations of white noise
WINDOW_LENGTH = 31  # changes from which the local quartile is taken
MAX_SPIKE_LENGTH = 3  # rows
MAX_FAULT_FRACTION = 0.1  # of the rows, for an excursion whose values vary
CONTINUATION_RATIO = 0.125  # of a jump; a larger change in the same direction marks a transient
MAX_PASS_COUNT = 20
MIN_CODE_COUNT = 10  # separate occurrences of a frequent error code
MAX_RESPONSE_LAG = 50  # rows between an input step and the output jump that it explains
MIN_FROZEN_LENGTH = 5  # rows
FROZEN_PROBABILITY = 1e-6  # that noise repeats a value as often as a frozen run does
MAX_INPUT_TEST_COUNT = 8


class _Runs(NamedTuple):
    """Runs of equal values: their values, and their first and last rows."""

    values: Floats
    first_rows: Indices
    last_rows: Indices


def _find_runs(signal: Floats) -> _Runs:
    rows = np.flatnonzero(~np.isnan(signal))
    starts = np.flatnonzero(np.diff(signal[rows], prepend=np.nan) != 0)
    return _Runs(signal[rows[starts]], rows[starts], rows[np.append(starts[1:], len(rows)) - 1])


def _find_jumps(runs: _Runs) -> Mask:
    """Return whether each change between consecutive runs is a jump, per row that it spans."""
    slopes = np.abs(np.diff(runs.values)) / (runs.first_rows[1:] - runs.last_rows[:-1])
    local_quartile = percentile_filter(slopes, 25, WINDOW_LENGTH, mode="mirror")
    floor = max(np.quantile(slopes, 0.25), 1e-7 * np.ptp(runs.values))
    return slopes > JUMP_TO_QUARTILE * np.maximum(local_quartile, floor)


def _find_response_rows(jump_rows: Indices, drivers: Floats, min_lag: int) -> Mask:
    """Return the rows at a fixed lag after steps of a driver, if most of those rows have a jump."""
    row_count = len(drivers)
    is_jump, is_response = np.zeros((2, row_count + MAX_RESPONSE_LAG + MAX_SPIKE_LENGTH), bool)
    is_jump[jump_rows] = True
    for driver in drivers.T:
        changes = np.abs(np.diff(forward_fill(driver), prepend=np.nan))
        changes = np.nan_to_num(changes)
        if changes.any():
            step_rows = np.flatnonzero(changes > changes.max() / 4)
            match_counts = is_jump[step_rows + np.arange(MAX_RESPONSE_LAG)[:, None]].sum(axis=1)
            # Noise can hide the jumps after most steps; the visible ones then all follow a step.
            explains_all = len(jump_rows) > 2 and len(step_rows) < MAX_FAULT_FRACTION * row_count
            is_match = explains_all & (match_counts == len(jump_rows))
            lags = np.flatnonzero(is_match | (match_counts > len(step_rows) / 2))
            if len(lags) and lags[0] >= min_lag:
                response_lags = lags[0] + np.arange(MAX_SPIKE_LENGTH)
                is_response[np.flatnonzero(changes)[:, None] + response_lags] = True
    return is_response[:row_count]


def _find_excursions(signal: Floats, drivers: Floats) -> Mask:
    """Return the rows of excursions; of adjacent ones, only the farthest from the median."""
    runs, is_excursion = _find_runs(signal), np.zeros(len(signal), bool)
    run_count = len(runs.values)
    if run_count < 4 or not (is_jump := _find_jumps(runs)).any():
        return is_excursion
    # Segment i holds the runs from starts[i] to stops[i] - 1; changes[j + 1] leads into run j.
    starts = np.append(0, 1 + np.flatnonzero(is_jump))
    stops = np.append(starts[1:], run_count)
    changes = np.pad(np.diff(runs.values), 2)
    entering, leaving = changes[starts + 1], changes[stops + 1]
    first_rows, last_rows = runs.first_rows[starts], runs.last_rows[stops - 1]
    reading_counts = np.cumsum(~np.isnan(signal))
    lengths = reading_counts[last_rows] + 1 - reading_counts[first_rows]
    is_spike, is_constant = lengths <= MAX_SPIKE_LENGTH, stops - starts == 1
    is_at_end = (starts == 0) | (stops == run_count)
    returns = np.abs(entering + leaving) < np.minimum(np.abs(entering), np.abs(leaving))
    is_brief = lengths < MAX_FAULT_FRACTION * len(signal)
    is_suspect = np.where(is_spike | is_constant, entering * leaving <= 0, returns & is_brief)

    # A fast transient goes on in the direction of its jump.
    for jump, adjacent in ((entering, changes[starts]), (leaving, changes[stops + 2])):
        is_continued = jump * adjacent > CONTINUATION_RATIO * jump**2
        is_suspect &= ~is_continued

    # A controller answers a spike in the same row, so a driver explains a spike only if it leads.
    for min_lag, applies in ((1, True), (0, ~is_spike & (is_at_end | ~is_constant))):
        is_response = _find_response_rows(first_rows[1:], drivers, min_lag)[first_rows[1:]]
        is_suspect &= ~(applies & np.append(True, is_response) & np.append(is_response, True))

    distances = np.pad(is_suspect * np.abs(runs.values[starts] - np.median(runs.values)), 1)
    is_suspect &= distances[1:-1] >= np.maximum(distances[:-2], distances[2:])
    for first_row, last_row in zip(first_rows[is_suspect], last_rows[is_suspect], strict=True):
        is_excursion[first_row : last_row + 1] = True
    return is_excursion & ~np.isnan(signal)


def _find_frequent_codes(signal: Floats, drivers: Floats) -> Mask:
    """Return the rows at an isolated extreme value that recurs too often to appear as jumps."""
    runs, distinct = _find_runs(signal), np.unique(signal[~np.isnan(signal)])
    if len(distinct) > MIN_CODE_COUNT:
        for code, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
            entry_rows = runs.first_rows[runs.values == code]
            usual_range = np.ptp(np.quantile(others, [0.1, 0.9]))
            if len(entry_rows) >= MIN_CODE_COUNT and np.abs(others - code).min() > usual_range / 2:
                exit_rows = runs.last_rows[runs.values == code] + 1
                is_response = _find_response_rows(np.append(entry_rows, exit_rows), drivers, 1)
                if is_response[entry_rows].mean() < 0.5:
                    return signal == code
    return np.zeros(len(signal), bool)


def find_outliers(signal: Floats, drivers: Floats) -> Mask:
    """Return the rows of spikes, error codes and dropouts in an output.

    Args:
        signal: The output, shape (row count,); NaN is no reading.
        drivers: Inputs and references, shape (row count, count). Jumps that consistently follow
            their steps are the response of a fast process, and no faults.
    """
    remaining = signal.copy()
    for _ in range(MAX_PASS_COUNT):
        is_excursion = _find_frequent_codes(remaining, drivers)
        if not is_excursion.any():
            is_excursion = _find_excursions(remaining, drivers)
        if not is_excursion.any():
            break
        remaining[is_excursion] = np.nan
    is_outlier = np.isnan(remaining) & ~np.isnan(signal)
    if is_outlier.any():
        # Valid readings between two faults also look like an excursion.
        rows, kept_rows = np.arange(len(signal)), np.flatnonzero(~np.isnan(remaining))
        deviations = np.abs(signal - np.interp(rows, kept_rows, signal[kept_rows]))
        changes = np.abs(np.diff(_find_runs(remaining).values))
        is_outlier &= deviations > (np.quantile(changes, 0.25) * 8 if len(changes) else 0.0)
    return is_outlier


def find_frozen_values(signal: Floats) -> Mask:
    """Return the rows in which a noisy output repeats its last value improbably often.

    A run at the output's minimum or maximum that is left without a jump is saturation, and stays.
    """
    rows, is_frozen = np.flatnonzero(~np.isnan(signal)), np.zeros(len(signal), bool)
    readings = signal[rows]
    if len(np.unique(readings)) < 4:
        return is_frozen
    runs = _find_runs(readings)
    resolution = np.diff(np.unique(readings)).min()
    ends_in_jump = np.append(_find_jumps(runs), False)
    lengths = runs.last_rows + 1 - runs.first_rows
    is_saturated = np.isin(runs.values, [readings.min(), readings.max()]) & ~ends_in_jump
    for index in np.flatnonzero((lengths >= MIN_FROZEN_LENGTH) & ~is_saturated):
        first_row, last_row = runs.first_rows[index], runs.last_rows[index]
        preceding = readings[max(first_row - WINDOW_LENGTH, 0) : first_row + 1]
        if len(preceding) < 2 * MIN_FROZEN_LENGTH:
            continue
        repeat_probability = (np.sum(np.diff(preceding) == 0) + 1) / len(preceding)
        curvature = np.diff(preceding, 2)
        is_noisy = (
            np.median(np.abs(curvature)) > 1.5 * resolution and curvature[1:] @ curvature[:-1] < 0
        )
        # A quantised ramp shows no noise, but catches up by a jump in its own direction.
        catches_up = ends_in_jump[index] and (
            (runs.values[index + 1] - runs.values[index]) * (preceding[-1] - preceding[0]) > 0
            and lengths[index] * abs(preceding[-1] - preceding[-5]) / 4
            > abs(runs.values[index + 1] - runs.values[index])
            and np.ptp(readings[last_row + 1 : last_row + 1 + WINDOW_LENGTH])
            < abs(runs.values[index + 1] - runs.values[index])
        )
        is_improbable = repeat_probability ** (lengths[index] - 1) < FROZEN_PROBABILITY
        if is_improbable and (is_noisy or catches_up):
            is_frozen[rows[first_row + 1 : last_row + 1]] = True
    return is_frozen


def find_input_faults(input_index: int, inputs: Floats, outputs: Floats, unclipped: Floats) -> Mask:
    """Return the rows of error codes in column `input_index` of `inputs`.

    A real input may jump and pulse, so `outputs` decide. The rows at the input's extreme value are
    compared with holding the preceding value. A rare value beyond the others by more than their
    range is a fault unless it predicts the outputs significantly better. Any other extreme value
    is a fault only if holding predicts them significantly better.

    Extreme values are searched in `unclipped`, the input as logged, since clipping to the
    actuator's limits would hide an error code. The predictions use the clipped `inputs`.
    """
    is_fault = np.zeros(len(inputs), bool)
    signal, signs = unclipped.copy(), [1.0, -1.0]
    for _ in range(MAX_INPUT_TEST_COUNT):
        suspects = [(_find_extreme_pulses(sign * signal), sign) for sign in signs]
        if not suspects:
            break
        (is_suspect, excess), sign = max(suspects, key=lambda item: item[0][1])
        repaired = inputs.copy()
        repaired[is_suspect, input_index] = np.nan
        is_implausible = excess > 1 and is_suspect.mean() < MAX_FAULT_FRACTION
        threshold = SIGNIFICANT_DEVIANCE if is_implausible else -SIGNIFICANT_DEVIANCE
        can_test = np.sum(~np.isnan(outputs), axis=0).max() >= MIN_ROW_COUNT or excess > 10
        if is_suspect.any() and can_test and compare_inputs(outputs, inputs, repaired) < threshold:
            signal[is_suspect], is_fault[is_suspect] = np.nan, True
            inputs = repaired
        else:
            signs.remove(sign)
    return is_fault


def _find_extreme_pulses(signal: Floats) -> tuple[Mask, float]:
    """Return the rows of pulses to the maximum of `signal`, and their relative excess.

    The excess is the maximum's distance from the other values, over the range of their central
    90%, which other error codes do not inflate, or over their level if that range is 0. It is at
    most 1 for the peak of a continuous transient, such as a controller's start-up.
    """
    is_pulse, runs = np.zeros(len(signal), bool), _find_runs(signal)
    peak = np.nanmax(signal)
    others = signal[signal < peak]
    if not len(others):
        return is_pulse, 0.0
    low, high = np.quantile(others, [0.05, 0.95], method="nearest")
    excess = float((peak - high) / (high - low or abs(high) or 1e-300))
    if not _has_isolated_peak(runs.values, high):
        excess = min(excess, 1.0)
    padded = np.pad(runs.values, 1, mode="reflect")
    smaller_jump = peak - np.maximum(padded[:-2], padded[2:])
    returns = np.abs(padded[2:] - padded[:-2]) < smaller_jump / 4
    is_at_end = np.isin(np.arange(len(runs.values)), [0, len(runs.values) - 1])
    is_spike = runs.last_rows - runs.first_rows < MAX_SPIKE_LENGTH
    # The level before a log's only step is no pulse, unless it is far beyond a plausible step.
    is_only_step = not np.ptp(others) and (not high or excess < 3)
    is_end_pulse = (is_spike | (excess > 1)) & (not is_only_step)
    is_selected = np.where(is_at_end, is_end_pulse, returns | (excess > 1))
    for index in np.flatnonzero((runs.values == peak) & is_selected):
        is_pulse[runs.first_rows[index] : runs.last_rows[index] + 1] = True
    is_pulse &= ~np.isnan(signal)
    max_fraction = 0.5 if excess > 1 else MAX_FAULT_FRACTION
    return is_pulse & (is_pulse.mean() < max_fraction), excess


def _has_isolated_peak(values: Floats, baseline: float) -> bool:
    """Return True if the maximum of `values` is in a pulse that is entered and left by jumps.

    A pulse is a sequence of values above the midpoint of `baseline` and the maximum, and a jump is
    at least the distance from that midpoint to the maximum. An end of the log counts as a jump.
    """
    peak = values.max()
    half_height = (peak - baseline) / 2
    padded = np.pad(values, 1, constant_values=-np.inf)
    crossings = np.flatnonzero(np.diff(padded > peak - half_height))
    is_jump = np.abs(np.diff(padded)) >= half_height
    return any(
        is_jump[start] and is_jump[stop] and values[start:stop].max() == peak
        for start, stop in crossings.reshape(-1, 2)
    )
