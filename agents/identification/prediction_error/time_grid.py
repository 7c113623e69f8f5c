"""Records concatenated on one time grid, and the signals that drive the plant along it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import get_lapack_funcs
from sympy import Expr

from ....common.validation import Floats
from ....envs.model.plant import Plant
from ....envs.model.signals import Signal
from ..data.causality import forward_fill
from ..data.preprocessing import find_segment_starts
from ..data.records import Record, get_sensor_indices
from ..open_loop import INPUT, REFERENCE, STATE, get_open_loop

MIN_READING_COUNT = 5
MAX_STEP_RATIO = 1.6  # A step longer than this multiple of the median step is subdivided.
MAX_SUBDIVISIONS = 50  # per gap
TIME_TOLERANCE = 1e-3  # in median steps; closer grid points are merged


class TimeGrid:
    """One row per logged time, with extra rows in gaps and at breakpoints of known signals.

    A *segment* is a record, or its part between gaps in which an input is unknown.

    Attributes:
        records: The validated records.
        open_loop: The equations that the logged outputs depend on.
        time, step_lengths: The start and duration of each row's step, shape (row_count,). The
            last step of a segment is a placeholder.
        first_rows, last_rows: Those of each segment.
        segment_indices: The segment of each row.
        record_rows: For each record, the rows of its logged times.
        readings: The outputs of `open_loop`, shape (row_count, output_count); NaN if missing.
        signals: Its driving signals before any delay, shape (row_count, signal_count); 0 for a
            delayed state.
        spacing: The median time step.
        period: The sample period in which the input filter's parameters are expressed.
    """

    def __init__(self, plant: Plant, records: Sequence[Record]) -> None:
        self._plant = plant
        self.records = records = [_validate_record(plant, record) for record in records]
        output_indices = _find_logged_outputs(plant, records)
        self.open_loop = get_open_loop(plant, output_indices, _find_logged_formulas(plant, records))
        self.spacing = _compute_median_step(records, output_indices, self.open_loop.input_indices)
        sample_time = float(plant.sample_time or 0.0)
        logs_every_sample = self.spacing < MAX_STEP_RATIO * sample_time
        self.period = sample_time if logs_every_sample else self.spacing

        segments = [
            (index, times)
            for index, record in enumerate(records)
            for times in self._split_times(record)
        ]
        grids = [self._refine_times(records[index], times) for index, times in segments]
        self.last_rows = np.cumsum([len(grid) for grid in grids]) - 1
        self.first_rows = np.append(0, self.last_rows[:-1] + 1)
        row_counts = self.last_rows + 1 - self.first_rows
        self.segment_indices = np.repeat(np.arange(len(grids)), row_counts)
        self.time = np.concatenate(grids)
        self.step_lengths = np.append(np.diff(self.time), 0.0)
        self.step_lengths[self.last_rows] = self.spacing
        self._step_edges = np.append(0.0, self.step_lengths.cumsum())

        self.record_rows, signals = [np.empty(0, int)] * len(records), []
        for (index, times), grid, first_row in zip(segments, grids, self.first_rows, strict=True):
            rows = first_row + np.searchsorted(grid, times)
            self.record_rows[index] = np.append(self.record_rows[index], rows)
            signals.append(self._sample_signals(records[index], grid))
        self.signals = np.vstack(signals)
        self.readings = np.full((len(self.time), len(output_indices)), np.nan)
        for record, rows in zip(records, self.record_rows, strict=True):
            self.readings[rows] = record.outputs[:, output_indices]

    def _split_times(self, record: Record) -> list[Floats]:
        """Split the record's times at each long gap in which an input has probably changed."""
        inputs = record.commands[:, self.open_loop.input_indices]
        return np.split(record.time, find_segment_starts(record.time, inputs, self.spacing))

    def _refine_times(self, record: Record, times: Floats) -> Floats:
        """Subdivide gaps, and add the breakpoints of delayed inputs and unlogged references."""
        steps = np.diff(times)
        is_gap = steps > MAX_STEP_RATIO * self.spacing
        subdivisions = np.where(is_gap, np.round(steps / self.spacing), 1)
        positions = np.append(0, subdivisions.clip(max=MAX_SUBDIVISIONS).cumsum())
        grid = np.interp(np.arange(positions[-1] + 1), positions, times)

        breakpoints, references = [np.empty(0)], list(self._plant.references.values())
        for kind, index, delay in self.open_loop.channels:
            if kind == INPUT and delay.is_number and delay != 0:
                breakpoints.append(times + float(delay))
            elif (
                kind == REFERENCE
                and isinstance(signal := references[index], Signal)
                and np.isnan(record.references[:, index]).all()
            ):
                breakpoints.append(np.array(signal.points)[:, 0])
        extra_times = np.unique(np.concatenate(breakpoints))
        extra_times = extra_times[(extra_times > times[0]) & (extra_times < times[-1])]
        next_rows = np.searchsorted(grid, extra_times)
        distances = np.minimum(grid[next_rows] - extra_times, extra_times - grid[next_rows - 1])
        return np.union1d(grid, extra_times[distances > TIME_TOLERANCE * self.spacing])

    def _sample_signals(self, record: Record, grid: Floats) -> Floats:
        """Return the driving signals on `grid`: logged with zero-order hold, or as declared."""
        rows = np.searchsorted(record.time, grid, side="right") - 1
        signals = np.zeros((len(grid), len(self.open_loop.channels)))
        midpoints = grid + np.append(np.diff(grid), 0.0) / 2
        for column, (kind, index, _) in enumerate(self.open_loop.channels):
            if kind == STATE:
                continue
            values = (record.commands if kind == INPUT else record.references)[:, index]
            if not np.isnan(values).all():
                signals[:, column] = forward_fill(values)[rows]
            elif kind == INPUT:
                name = list(self._plant.control)[index]
                raise ValueError(f"a record has no value of the input {name}")
            elif isinstance(reference := list(self._plant.references.values())[index], Signal):
                signals[:, column] = [reference.segment(time)[0] for time in midpoints]
            else:
                signals[:, column] = float(reference)
        return signals

    def apply_delay(self, values: Floats, delay: float, prior_values: Floats) -> Floats:
        """Return each step's mean of the zero-order-hold signal `values`, delayed by `delay`.

        `prior_values` holds the signal's constant value before each segment.
        """
        if not delay:
            return values
        edges = self._step_edges
        integral = np.append(0.0, (values * self.step_lengths).cumsum())
        segment_starts = edges[self.first_rows][self.segment_indices]
        limits = np.array([edges[:-1], edges[1:]]) - delay
        at_limits = np.interp(np.maximum(limits, segment_starts), edges, integral)
        at_limits += np.minimum(limits - segment_starts, 0.0) * prior_values[self.segment_indices]
        return (at_limits[1] - at_limits[0]) / self.step_lengths

    def apply_lag(self, values: Floats, lag: float, prior_values: Floats) -> Floats:
        """Return each step's mean response to `values` of a first-order lag of time constant `lag`.

        Each segment starts in steady state at its entry of `prior_values`.
        """
        if not lag:
            return values
        step_gains = -np.expm1(-self.step_lengths / lag)
        decay, forcing = 1 - step_gains, step_gains * values
        decay[self.last_rows], forcing[self.last_rows] = 0.0, np.roll(prior_values, -1)
        states = solve_recurrence(decay, forcing, float(prior_values[0]))
        return values + (states - values) * step_gains * lag / self.step_lengths


def solve_recurrence(decay: np.ndarray, forcing: np.ndarray, initial: complex) -> np.ndarray:
    """Solve s[k + 1] = decay[k]·s[k] + forcing[k], s[0] = `initial`, as a bidiagonal system."""
    bands = np.array([np.ones(len(decay)), -decay])
    (solve_banded,) = get_lapack_funcs(["tbtrs"], [bands])
    return solve_banded(bands, np.append(initial, forcing[:-1]), uplo="L", diag="U")[0]


def _find_logged_outputs(plant: Plant, records: Sequence[Record]) -> tuple[int, ...]:
    """Return the indices of the sensors in any record; raise ValueError for too few readings."""
    is_logged = np.any([np.isfinite(record.outputs).any(axis=0) for record in records], axis=0)
    indices = tuple(index for index in get_sensor_indices(plant) if is_logged[index])
    row_count = sum(np.isfinite(record.outputs[:, indices]).any(axis=1).sum() for record in records)
    if row_count < MIN_READING_COUNT:
        raise ValueError(
            f"a fit needs {MIN_READING_COUNT} rows with an output, but has {row_count}"
        )
    return indices


def _find_logged_formulas(plant: Plant, records: Sequence[Record]) -> frozenset[str]:
    """Return the names of the references that are formulas, and that every record contains."""
    is_logged = np.all([np.isfinite(record.references).any(axis=0) for record in records], axis=0)
    return frozenset(
        str(symbol)
        for (symbol, value), is_present in zip(plant.references.items(), is_logged, strict=True)
        if is_present and isinstance(value, Expr) and value.free_symbols
    )


def _compute_median_step(
    records: Sequence[Record], output_indices: Sequence[int], input_indices: Sequence[int]
) -> float:
    """Return the median time between two values of the signal that is logged most often."""
    steps_by_signal: list[list[Floats]] = [[] for _ in (*output_indices, *input_indices)]
    for record in records:
        table = np.hstack([record.outputs[:, output_indices], record.commands[:, input_indices]])
        for signal_steps, column in zip(steps_by_signal, table.T, strict=True):
            signal_steps.append(np.diff(record.time[~np.isnan(column)]))
    steps = max(map(np.concatenate, steps_by_signal), key=len)
    if not len(steps):
        raise ValueError("a fit needs a log with at least two values of an output")
    return float(np.median(steps))


def _validate_record(plant: Plant, record: Record) -> Record:
    """Return `record` with float arrays of the plant's widths, and NaN for infinite values."""
    time = np.asarray(record.time, float)
    if time.ndim != 1 or not len(time) or not (np.diff(time) > 0).all() or np.isinf(time).any():
        raise ValueError("a record's time must be a non-empty, finite and increasing 1-D array")

    def convert_signals(name: str, values: ArrayLike | None, column_count: int) -> Floats:
        shape = len(time), column_count
        array = np.full(shape, np.nan) if values is None else np.array(values, float)
        if array.shape != shape:
            raise ValueError(f"a record's {name} must have shape {shape}, not {array.shape}")
        array[np.isinf(array)] = np.nan
        return array

    return record._replace(
        time=time,
        outputs=convert_signals("outputs", record.outputs, len(plant.output_names)),
        commands=convert_signals("commands", record.commands, len(plant.control)),
        references=convert_signals("references", record.references, len(plant.references)),
    )
