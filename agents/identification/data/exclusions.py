"""Apply `clean_log` to records, and keep account of the values that a fit leaves out."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....envs.model.plant import Plant
from .faults import Mask
from .preprocessing import clean_log
from .records import Record, get_sensor_indices


class ExcludedRows(NamedTuple):
    """The values of one signal in one log that a fit leaves out.

    Attributes:
        log_index: The log's index among those fitted.
        signal: The name of the output or input.
        line_numbers: The lines of a file, from 1, or the rows of data in memory, from 0.
        location: Those as text, such as ``step.csv, lines 4, 7-9``.
    """

    log_index: int
    signal: str
    line_numbers: list[int]
    location: str


class CleanedRecord(NamedTuple):
    """A record before and after `clean_record`.

    Attributes:
        original: The record as read.
        record: The record to fit. It lacks the rows in which an input is unknown.
        is_excluded: Shape (original row count, output count + input count).
        advanced_inputs: The names of the inputs that were moved one row earlier.
    """

    original: Record
    record: Record
    is_excluded: Mask
    advanced_inputs: list[str]


def clean_record(plant: Plant, record: Record) -> CleanedRecord:
    """Clean a record that was read from a log. Live data, without line numbers, stay unchanged."""
    output_count, input_names = len(plant.output_names), list(map(str, plant.control))
    is_excluded = np.zeros((len(record.time), output_count + len(input_names)), bool)
    if record.line_numbers is None:
        return CleanedRecord(record, record, is_excluded, [])
    measured, outputs = get_sensor_indices(plant), record.outputs.copy()
    log = clean_log(
        record.time,
        outputs[:, measured],
        record.commands,
        record.references,
        record.unclipped_commands,
    )
    _warn_of_saturation(record, input_names, log.is_input_fault)
    outputs[:, measured] = log.outputs
    is_excluded[:, measured], is_excluded[:, output_count:] = (
        log.is_output_fault,
        log.is_input_fault,
    )
    is_excluded[log.is_input_unknown, :output_count] |= ~np.isnan(outputs[log.is_input_unknown])
    is_kept = ~log.is_input_unknown
    cleaned = record._replace(
        time=record.time[is_kept],
        outputs=outputs[is_kept],
        commands=log.inputs[is_kept],
        references=record.references[is_kept],
        line_numbers=record.line_numbers[is_kept],
        unclipped_commands=None,
    )
    advanced_inputs = [input_names[index] for index in log.advanced_inputs]
    return CleanedRecord(record, cleaned, is_excluded, advanced_inputs)


def _warn_of_saturation(record: Record, input_names: list[str], is_fault: Mask) -> None:
    """Warn of each input that clipping changed by over 0.1%, apart from its faulty values."""
    if record.unclipped_commands is None:
        return
    commands = np.nan_to_num(record.commands)
    excess = np.abs(np.nan_to_num(record.unclipped_commands) - commands)
    is_saturated = (excess > 1e-3 * np.abs(commands).max(axis=0)) & ~is_fault
    for name, column in zip(input_names, is_saturated.T, strict=True):
        if len(rows := np.flatnonzero(column)):
            warnings.warn(
                f"{name} exceeds its input_limits, and is taken to saturate: "
                f"{record.format_rows(rows)}",
                stacklevel=2,
            )


def list_excluded_rows(
    plant: Plant, log_index: int, cleaned: CleanedRecord, is_spike: Mask
) -> Iterator[ExcludedRows]:
    """Yield the exclusions of `cleaned`, joined with the fit's own.

    `is_spike` marks the readings that the fit rejected, shape (fitted row count, output count).
    """
    original, is_excluded = cleaned.original, cleaned.is_excluded.copy()
    fitted_rows = np.searchsorted(original.time, cleaned.record.time)
    is_excluded[fitted_rows, : is_spike.shape[1]] |= is_spike
    names = [*plant.output_names, *map(str, plant.control)]
    for name, column in zip(names, is_excluded.T, strict=True):
        if len(rows := np.flatnonzero(column)):
            lines = rows if original.line_numbers is None else original.line_numbers[rows]
            yield ExcludedRows(log_index, name, lines.tolist(), original.format_rows(rows))
