"""Read a log: named columns with units, each with its own times.

Names match in any case, with or without a unit.

- The time column is one named like ``time``, ``t``, ``timestamp`` or ``millis``; else one of
  timestamps, one sample time ``Ts``, or the first. Without any, ``sample_time`` spaces the rows.
- Times are numbers, oldest or newest first. Dates, clock times, ``millis`` and Unix times count
  from the earliest row. For an ambiguous one, such as ``10:30`` or ``01/02/2026``, the header must
  state the format: ``time (hh:mm)`` or ``date (dd/mm/yyyy)``.
- Units are written as ``speed (rpm)``, ``t/ms`` or ``speed_rpm``, as the entire name, in a row or a
  column of their own, or in each cell as ``0.5 sec``.
- Values are numbers, ``true`` and ``false``, or ``on`` and ``off``. An empty cell or ``NaN`` is a
  missing value, so columns may have different rates. So is an error code, with a warning.
- The layout is a column for each signal, a time column before each signal, or rows of time, ``tag``
  and ``value``.
- Settings above the header, row counters, columns of text, repeated headers, and closing text or
  totals are skipped.

Pint converts a profile to the units of the plant's ``display`` when the plant takes it; until then
its ``points`` are in the file's. If either states no unit, the numbers are unchanged. Temperatures
are converted as absolute values, not as differences. A unit of another dimension is rejected, and
an unknown one gets a warning.
"""

import itertools
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ...formatting import truncate_error_messages
from ...validation import Floats, validate_choice, validate_number
from ..tables import ParsedTable, TableRow, is_number, read_table
from .body import (
    drop_damaged_rows,
    drop_text_rows,
    is_empty,
    is_error_code,
    move_units_to_labels,
    parse_boolean,
)
from .clocks import (
    LogClock,
    find_clock_column,
    is_period_column,
    is_row_counter,
    make_uniform_clock,
    read_clock,
)
from .frames import convert_frame
from .headers import ColumnLabel, parse_label, split_header
from .locations import LineLocator, LineNumbers
from .origin import Origin

MAX_TIE_FRACTION = 0.2  # of the rows that may share their time with the next one
_TAGS = ("tag", "tagname", "signal", "channel", "name", "variable", "sensor", "parameter", "field")
_NO_COLUMN = -1  # the time index of a log without a time column


@dataclass(frozen=True, eq=False)
class _Column:
    label: ColumnLabel
    index: int
    time_index: int
    rows: Sequence[TableRow]


class _Samples(NamedTuple):
    points: Floats
    line_numbers: LineNumbers
    label: ColumnLabel


def _read_file(path: str, encoding: str | None) -> tuple[ParsedTable, list[ColumnLabel]]:
    table = read_table(path, lambda cells: False, encoding=encoding, display_percent=True)
    table, labels = split_header(table)
    if not table.rows:
        last = table.headings[-1]
        raise table.make_error(last, f"no row starts with a time; this has {last.cells[0]!r}")
    return table, labels or [ColumnLabel(), ColumnLabel()]


class Log:
    """Timed columns. Each is parsed on request, so the others may contain anything.

    Args:
        source: A text file, a workbook, ``book.xlsx:sheet!``, a DataFrame or a dict of columns.
        encoding: The encoding of a text file; detected if None.
        sample_time: The spacing of the rows if there is no time column.
        signal_names: Columns that will be read, and so cannot be an unnamed time column.
        is_profile: Whether the rows are breakpoints rather than measurements. Then long steps are
            not gaps, and damaged or unordered rows are errors.

    Attributes:
        origin: The log's name in messages.
        locator: Formats the results of `get_line_numbers`.
    """

    @truncate_error_messages()
    def __init__(
        self,
        source: Any,
        *,
        encoding: str | None = None,
        sample_time: float | None = None,
        signal_names: Collection[str] = (),
        is_profile: bool = False,
    ) -> None:
        if isinstance(source, str | os.PathLike):
            table, labels = _read_file(os.fspath(source), encoding)
        else:
            table, labels = convert_frame(source)
        self.origin, self.locator = table.origin, LineLocator(table.origin, table.line_noun)
        self._is_profile = is_profile
        time_index = find_clock_column(table, labels, sample_time is not None, signal_names)
        self._time_index = _NO_COLUMN if time_index is None else time_index
        table = drop_text_rows(table, len(labels) - 1 if time_index is None else time_index)
        self._table, self._labels = move_units_to_labels(
            drop_damaged_rows(table, len(labels), is_profile), labels
        )
        self._clocks: dict[int, LogClock] = {}
        self._samples: dict[_Column, _Samples] = {}
        # A damaged row occupies a sample, so a uniform clock counts the rows before the drop.
        if time_index is None:
            period = Decimal(repr(validate_number("sample_time", sample_time)))
            self._set_uniform_clock(table, period, "")
        elif is_period_column(self._table, label := self._labels[time_index], time_index):
            period = table.parse_decimal(self._table.rows[0], time_index, "the sample time")
            self._set_uniform_clock(table, period, label.unit)
        self._tag_columns = self._find_tag_columns()
        self._columns = self._tag_columns or self._find_signal_columns()

    @property
    def labels(self) -> list[ColumnLabel]:
        """The labels of the numeric columns, without further times and row counters."""
        has_counter = self._time_index > 0 and is_row_counter(self._table, 0)
        labels = [item.label for item in self._columns if item.index > 0 or not has_counter]
        signals = [label for label in labels if not label.is_metadata]
        return signals or [column.label for column in self._columns]

    def __contains__(self, name: str) -> bool:
        return self._find_column(name) is not None

    @truncate_error_messages()
    def read_points(self, name: str | None = None) -> tuple[Floats, Origin]:
        """Return a column's (time, value) rows, oldest first and without missing values.

        Args:
            name: The column; by default the first signal.
        """
        if name is None:
            column = next(item for item in self._columns if item.label == self.labels[0])
        else:
            column = self._require_column(name)
        samples, time_unit = self._get_samples(column), self._get_clock(column.time_index).unit
        origin = Origin(
            self.origin, samples.label, time_unit, name is not None, self._table.assumed_encoding
        )
        return samples.points.copy(), origin

    def get_line_numbers(self, name: str) -> LineNumbers:
        """Return the line number of each row of ``read_points(name)``."""
        return self._get_samples(self._require_column(name)).line_numbers

    @truncate_error_messages()
    def read(self, units: Mapping[str, str], time_unit: str = "s") -> tuple[Floats, Floats]:
        """Return increasing times, shape (n,), and values, (n, len(units)), with NaN if missing.

        Args:
            units: The columns to read, by name in any case, and the target unit of each or "".
            time_unit: The target unit of the times.
        """
        names, columns = dict[_Column, str](), list[Floats]()
        for name, unit in units.items():
            if (other := names.setdefault(self._require_column(name), name)) != name:
                raise ValueError(f"{self.origin} has one column for both {other} and {name}")
            points, origin = self.read_points(name)
            columns.append(origin.convert_points(points, name, unit, time_unit)[0])
        times = np.unique(np.concatenate([points[:, 0] for points in columns]))
        values = np.full((len(times), len(columns)), np.nan)
        for index, points in enumerate(columns):
            values[np.searchsorted(times, points[:, 0]), index] = points[:, 1]
        return times, values

    def _find_column(self, name: str) -> _Column | None:
        """Find the column `name`, with or without its unit. An exact spelling takes precedence."""
        requested, key = parse_label(name), ColumnLabel(stem=name).key
        for is_match in (
            lambda label: label == requested,
            lambda label: label.name == name,
            lambda label: label.name.casefold() == name.strip().casefold(),
            lambda label: label.stem == name and not label.is_hint,
            lambda label: key and key == ColumnLabel(stem=label.name).key,
            lambda label: key and key == label.key and (len(name) > 2 or not label.is_hint),
        ):
            matches = [column for column in self._columns if is_match(column.label)]
            if len(matches) > 1:
                raise ValueError(f"{self.origin} has more than one column called {name}")
            if matches:
                return matches[0]
        return None

    def _require_column(self, name: str) -> _Column:
        if column := self._find_column(name):
            return column
        for index, label in enumerate(self._labels):
            if label.key != ColumnLabel(stem=name).key:
                continue
            if index == self._time_index:
                raise ValueError(
                    f"{self.origin} needs a column called time, apart from {name}, or a sample_time"
                )
            self._table.parse_number(self._table.rows[0], index, name)
        names = [column.label.name for column in self._columns]
        description = f"column of {self.origin}"
        if (encoding := self._table.assumed_encoding) and not name.isascii():
            description += f" (read as {encoding}; pass encoding= for another code page)"
        return self._columns[names.index(validate_choice(description, name, names))]

    def _is_missing(self, cell: str) -> bool:
        if cell[:1].isdecimal() and "#" not in cell:  # fast path for an ordinary number
            return False
        return is_empty(cell) or is_error_code(cell, self._is_profile)

    def _parse_value(self, row: TableRow, column: _Column) -> float:
        if (boolean := parse_boolean(row.get_cell(column.index))) is not None:
            return boolean
        return self._table.parse_number(row, column.index, column.label.name or "the value")

    def _get_samples(self, column: _Column) -> _Samples:
        """Parse `column` once, so that each warning is issued once."""
        if column not in self._samples:
            clock, rows = self._get_clock(column.time_index), self._select_valid_rows(column)
            rows = [row for row in rows if row.line in clock.times]
            times = [float(clock.times[row.line] - clock.zero) for row in rows]
            points = np.column_stack([times, [self._parse_value(row, column) for row in rows]])
            indices = self._order_points(points, rows, column.time_index)
            line_numbers = np.array([row.line for row in rows], np.int64)[indices]
            label = self._apply_unit_column(column, rows)
            self._samples[column] = _Samples(points[indices], line_numbers, label)
        return self._samples[column]

    def _select_valid_rows(self, column: _Column) -> list[TableRow]:
        """Return the rows in which `column` has a value, and warn of error codes."""
        rows, error_codes = [], {}
        for row in column.rows:
            if not self._is_missing(cell := row.get_cell(column.index)):
                rows.append(row)
            elif not is_empty(cell):
                error_codes[row.line] = cell
        examples = ", ".join(repr(code[:40]) for code in sorted(set(error_codes.values()))[:5])
        name = column.label.name or "the value"
        self.locator.warn_about_lines(
            list(error_codes), f"{name} is {examples}, which is treated as missing"
        )
        times = self._get_clock(column.time_index).times
        untimed_rows = [
            row
            for row in rows
            if row.line not in times and self._is_time_missing(row, column.time_index)
        ]
        max_untimed_count = 0 if self._is_profile else len(rows) // 10
        if len(untimed_rows) > max_untimed_count:
            cell = untimed_rows[0].get_cell(column.time_index)
            cause = f"the time is {repr(cell) if cell else 'missing'}"
            raise self._table.make_error(untimed_rows[0], cause)
        self.locator.warn_about_lines(
            [row.line for row in untimed_rows], "dropped, because it has no time"
        )
        return rows

    def _is_time_missing(self, row: TableRow, time_index: int) -> bool:
        return not any(map(str.isdecimal, row.get_cell(time_index)))

    def _order_points(
        self, points: Floats, rows: Sequence[TableRow], time_index: int
    ) -> LineNumbers:
        """Return the indices of `points`, oldest first. Of rows with one time, keep the last."""
        steps, changes = np.diff(points, axis=0).T
        direction = -1 if (steps < 0).sum() > (steps > 0).sum() else 1
        is_tie = (steps == 0) & (changes != 0)
        allows_ties = not self._is_profile and np.sum(steps == 0) <= MAX_TIE_FRACTION * len(steps)
        is_invalid = (direction * steps < 0) | (is_tie & (not allows_ties))
        for index in np.flatnonzero(is_invalid).tolist():
            before, after = (row.get_cell(time_index) for row in rows[index : index + 2])
            fix = "sort it, or split it there if the logger restarted"
            if is_tie[index]:
                fix = "log finer times, or keep one row"
            if (label := self._labels[time_index]).name and label.time_rank is None:
                fix = f"no column is called time, so {label.name} was taken for it"
            trend = "increase" if direction > 0 else "fall throughout if the newest is first"
            cause = f"times must {trend}, but {after} follows {before}; {fix}"
            raise self._table.make_error(rows[index + 1], cause)
        tied_indices = np.flatnonzero(is_tie) + (direction < 0)
        tied_lines = [rows[index].line for index in tied_indices.tolist()]
        self.locator.warn_about_lines(
            tied_lines, "dropped, because the next sample has the same time"
        )
        indices = np.arange(len(points))[::direction]
        return indices[np.append(steps[::direction] != 0, True)[: len(points)]]

    def _has_numbers(self, index: int, rows: Sequence[TableRow]) -> bool:
        cells = (cell for row in rows if not self._is_missing(cell := row.get_cell(index)))
        return any(is_number(cell) or parse_boolean(cell) is not None for cell in cells)

    def _find_signal_columns(self) -> list[_Column]:
        """A logger with several rates may repeat the time column before each signal."""
        columns, time_index, rows = [], self._time_index, self._table.rows
        has_time = self._time_index != _NO_COLUMN
        for index, label in enumerate(self._labels):
            if has_time and index > time_index and label.is_repeat_of(self._labels[time_index]):
                time_index = index
            if index != time_index and self._has_numbers(index, rows):
                columns.append(_Column(label, index, time_index, rows))
        if all(column.label.is_metadata for column in columns) and len(self._labels) > 2:
            columns = columns if len(columns) == len(self._labels) - 1 else []
        if not columns:
            other_indices = [i for i in range(len(self._labels)) if i != self._time_index]
            for index in other_indices[-1:]:
                self._table.parse_number(rows[0], index, "the value")
            raise self._table.make_error(rows[0], "no column contains values beside the time")
        return columns

    def _find_tag_columns(self) -> list[_Column]:
        """A historian writes one value per row, beside the name of its signal."""
        keys = [label.key for label in self._labels]
        tag_index = next((index for index, key in enumerate(keys) if key in _TAGS), None)
        if tag_index is None or "value" not in keys or self._time_index in (tag_index, _NO_COLUMN):
            return []
        groups: dict[str, list[TableRow]] = {}
        for row in self._table.rows:
            groups.setdefault(row.get_cell(tag_index), []).append(row)
        index = keys.index("value")
        unit = self._labels[index].unit
        return [
            _Column(label._replace(unit=label.unit or unit), index, self._time_index, rows)
            for name, rows in groups.items()
            if self._has_numbers(index, rows) and (label := parse_label(name))
        ]

    def _apply_unit_column(self, column: _Column, rows: Sequence[TableRow]) -> ColumnLabel:
        """Return the label of `column`, with the unit from the next column if that states units."""
        index = column.index + 1
        if index == len(self._labels) or self._labels[index].key not in ("unit", "units", "uom"):
            return column.label
        unit = rows[0].get_cell(index)
        for row in rows:
            if row.get_cell(index) not in (unit, ""):
                cause = f"the unit changes from {unit} to {row.get_cell(index)}; use one throughout"
                raise self._table.make_error(row, cause)
        return column.label.with_unit(unit) if unit else column.label

    def _set_uniform_clock(self, table: ParsedTable, period: Decimal, unit: str) -> None:
        if period <= 0:
            raise table.make_error(table.rows[0], f"the sample time {period} must be positive")
        self._clocks[self._time_index] = make_uniform_clock(table, period, unit, self.locator)

    def _read_signals(self, rows: Sequence[TableRow]) -> Floats:
        """Return all signals in `rows`, shape (row_count, signal_count); NaN where unreadable."""
        labels = self.labels
        columns = [column for column in self._columns if column.label in labels]
        values = np.full((len(rows), len(columns)), np.nan)
        for (i, row), (j, column) in itertools.product(enumerate(rows), enumerate(columns)):
            with suppress(ValueError):
                values[i, j] = self._parse_value(row, column)
        return values

    def _get_clock(self, index: int) -> LogClock:
        """Return the clock in column `index`. All clocks count from the zero of the first."""
        if index in self._clocks:
            return self._clocks[index]
        groups = [column.rows for column in self._tag_columns]
        if not groups or any(a[-1].line > b[0].line for a, b in itertools.pairwise(groups)):
            groups = [self._table.rows]  # unless the rows are sorted by tag
        is_single_clock = all(column.time_index == index for column in self._columns)
        can_repair = is_single_clock and not self._tag_columns and not self._is_profile
        clock = read_clock(
            self._table,
            self._labels,
            index,
            [[row for row in rows if not self._is_time_missing(row, index)] for rows in groups],
            report_gaps=not self._is_profile,
            read_signals=self._read_signals if can_repair else None,
        )
        if index != self._time_index:
            first = self._get_clock(self._time_index)
            if (clock.zero or first.zero) and clock.unit != first.unit:
                raise ValueError(f"{self.origin} has time columns in different formats")
            clock = clock._replace(zero=first.zero)
        self._clocks[index] = clock
        return clock
