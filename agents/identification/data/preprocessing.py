"""Prepare a log for identification: remove faulty values, and align inputs with outputs."""

from typing import NamedTuple

import numpy as np

from ....common.validation import Floats
from .causality import forward_fill, responds_in_same_row
from .faults import Indices, Mask, find_frozen_values, find_input_faults, find_outliers

LONG_GAP = 5.5  # in sample periods
MAX_FILLED_ROWS = 20  # per gap
MAX_EXPECTED_MOVES = 0.2  # of an input within a gap across which it is held


class CleanedLog(NamedTuple):
    """The result of `clean_log`. Arrays have the log's rows, and one column per signal.

    Attributes:
        outputs, inputs: The signals, with NaN for each faulty value.
        is_output_fault, is_input_fault: Where those values were.
        is_input_unknown: The rows within a long dropout of an input that keeps moving.
        advanced_inputs: The columns of `inputs` that were moved one row earlier.
    """

    outputs: Floats
    inputs: Floats
    is_output_fault: Mask
    is_input_fault: Mask
    is_input_unknown: Mask
    advanced_inputs: list[int]


def clean_log(
    time: Floats,
    outputs: Floats,
    inputs: Floats,
    references: Floats,
    unclipped_inputs: Floats | None = None,
) -> CleanedLog:
    """Remove outliers, error codes and frozen values, without a model of the process.

    A controller reads the output before its new input acts. If a log shows the response in the
    input's own row, that input has acted since the previous row, and is moved there.

    Args:
        time: Increasing, shape (row count,).
        outputs, inputs, references: Shape (row count, signal count); NaN is no value.
        unclipped_inputs: The inputs as logged, if `inputs` are clipped to an actuator's limits.
    """
    # The tests count rows, so each gap in time is filled with empty rows.
    steps = np.diff(time) / np.median(np.diff(time)) if len(time) > 1 else np.empty(0)
    row_steps = np.where(steps > LONG_GAP, np.minimum(np.rint(steps), MAX_FILLED_ROWS), 1)
    rows = np.append(0, row_steps.cumsum()).astype(int)

    def fill_gaps(signals: Floats) -> Floats:
        filled = np.full((rows[-1] + 1, signals.shape[1]), np.nan)
        filled[rows] = signals
        return filled

    unclipped_inputs = inputs if unclipped_inputs is None else unclipped_inputs
    log = _clean_uniform_log(*map(fill_gaps, (outputs, inputs, references, unclipped_inputs)))
    return CleanedLog(
        outputs=log.outputs[rows],
        inputs=log.inputs[rows],
        is_output_fault=log.is_output_fault[rows],
        is_input_fault=log.is_input_fault[rows],
        is_input_unknown=log.is_input_unknown[rows],
        advanced_inputs=log.advanced_inputs,
    )


def _clean_uniform_log(
    outputs: Floats, inputs: Floats, references: Floats, unclipped_inputs: Floats
) -> CleanedLog:
    """Apply `clean_log` to evenly spaced rows, modifying `outputs` and `inputs` in place."""
    is_output_fault, is_input_fault = np.zeros(outputs.shape, bool), np.zeros(inputs.shape, bool)
    drivers = np.hstack([inputs, references])
    for index in _get_logged_columns(outputs):
        is_outlier = find_outliers(outputs[:, index], drivers)
        is_frozen = find_frozen_values(np.where(is_outlier, np.nan, outputs[:, index]))
        is_output_fault[:, index] = is_outlier | is_frozen
    is_read = np.sum(~np.isnan(outputs), axis=1) > 0
    outputs[is_output_fault] = np.nan

    is_input_unknown, advanced_inputs = np.zeros(len(inputs), bool), []
    for index in _get_logged_columns(inputs):
        rows = np.flatnonzero(~np.isnan(inputs[:, index]))
        is_input_fault[:, index] = find_input_faults(
            index, inputs, outputs, unclipped_inputs[:, index]
        )
        inputs[is_input_fault[:, index], index] = np.nan
        is_input_unknown |= _find_dropouts(inputs[:, index])
        is_synchronous = np.sum(is_read[rows[1:]] & (np.diff(rows) == 1)) > len(rows) / 2
        if is_synchronous and responds_in_same_row(index, inputs, outputs):
            inputs[:-1, index] = inputs[1:, index].copy()
            advanced_inputs.append(index)
    return CleanedLog(
        outputs, inputs, is_output_fault, is_input_fault, is_input_unknown, advanced_inputs
    )


def find_segment_starts(time: Floats, inputs: Floats, sample_period: float) -> Indices:
    """Return the rows after each long gap in `time` in which an input has probably moved."""
    gaps = np.diff(time) / sample_period
    has_moved = np.zeros(len(gaps), bool)
    for column in inputs.T:
        moves = np.diff(forward_fill(column)) != 0
        has_moved |= moves | (gaps * moves.sum() > MAX_EXPECTED_MOVES * gaps.sum())
    return 1 + np.flatnonzero(has_moved & (gaps > LONG_GAP))


def _get_logged_columns(signals: Floats) -> list[int]:
    return np.flatnonzero(~np.isnan(signals).all(axis=0)).tolist()


def _find_dropouts(signal: Floats) -> Mask:
    """Return the rows within long gaps of an input that is logged and changes in most rows."""
    rows, is_dropout = np.flatnonzero(~np.isnan(signal)), np.zeros(len(signal), bool)
    if np.count_nonzero(np.diff(signal[rows])) > len(signal) / 2:
        edges = np.r_[-1, rows, len(signal)]
        for index in np.flatnonzero(np.diff(edges) > LONG_GAP):
            is_dropout[edges[index] + 1 : edges[index + 1]] = True
    return is_dropout
