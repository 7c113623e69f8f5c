"""Find the time column of a log, and read it."""

import itertools
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import NamedTuple

from ..tables import ParsedTable, TableRow, is_number
from .discontinuities import SignalReader, Timeline
from .headers import ColumnLabel, find_time_column, parse_label
from .locations import LineLocator
from .timestamps import Timestamps, has_date, is_timestamp, parse_timestamps
from .units import get_quantity, get_unit_symbol

UNIX_TIME_RANGE = (946_684_800, 4_102_444_800)  # s; the years 2000 to 2100
SPREADSHEET_DAY_RANGE = (36_526, 73_051)  # the same years, as a spreadsheet counts days
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UPTIME_NAMES = ("millis", "micros", "uptime")
_INDEX_NAMES = ("k", "n", "i", "step", "iteration")
_PERIOD = re.compile(r"t ?s|dt|(sample|sampling) ?(time|period|interval)")
_PROBE_ROW_COUNT = 20


class LogClock(NamedTuple):
    """The time of each line that has a valid one, its unit, and the time that counts as zero."""

    times: dict[int, Decimal]
    unit: str
    zero: Decimal = Decimal(0)


def is_period_column(table: ParsedTable, label: ColumnLabel, index: int) -> bool:
    """Return True if a column gives one sample time for all rows, as ``Ts`` does."""
    if not _PERIOD.fullmatch(label.words) or len(table.rows) < 2:
        return False
    cells = {row.get_cell(index) for row in table.rows} - {""}
    return len(cells) == 1 and is_number(table.rows[0].get_cell(index))


def _is_monotonic(table: ParsedTable, index: int, row_count: int = _PROBE_ROW_COUNT) -> bool:
    """Return True if at least 95% of the steps in a column's first rows rise, or as many fall."""
    rows = (row for row in table.rows[:row_count] if is_number(row.get_cell(index)))
    values = [table.parse_number(row, index) for row in rows if row.get_cell(index)[-1].isdigit()]
    signs = [(after > before) - (after < before) for before, after in itertools.pairwise(values)]
    return len(values) > 2 and max(signs.count(1), signs.count(-1)) >= 0.95 * len(signs)


def is_row_counter(table: ParsedTable, index: int) -> bool:
    """Return True if a column counts 0, 1, 2 or 1, 2, 3 from its first or its last row."""
    for rows in (table.rows[:_PROBE_ROW_COUNT], table.rows[: -_PROBE_ROW_COUNT - 1 : -1]):
        cells = [row.get_cell(index) for row in rows]
        if any(cells == [str(start + step) for step in range(len(cells))] for start in (0, 1)):
            return len(cells) > 2
    return False


def find_clock_column(
    table: ParsedTable,
    labels: Sequence[ColumnLabel],
    has_sample_time: bool,
    signal_names: Collection[str],
) -> int | None:
    """Return the index of the column named time; else of timestamps, of ``Ts``, or the first.

    With `has_sample_time`, return None rather than a column without a time's name that counts the
    rows, is not monotonic, or is one of `signal_names`.
    """
    periods = [i for i, label in enumerate(labels) if is_period_column(table, label, i)]
    named = find_time_column(
        [ColumnLabel() if i in periods else item for i, item in enumerate(labels)]
    )
    if named is not None:
        return named
    first = table.rows[0]
    if stamped := [index for index, cell in enumerate(first.cells) if is_timestamp(cell)]:
        return next((index for index in stamped if ":" in first.get_cell(index)), stamped[0])
    if periods:
        return periods[0]
    index = int(len(labels) > 2 and not labels[0].name)  # after the index of pandas or R
    counts_rows = is_row_counter(table, index)
    is_integer = all(row.get_cell(index).isdecimal() for row in table.rows)
    is_counter = bool(labels[index].name) and labels[index].is_counter and is_integer
    stems = [label.stem for label in labels]
    is_t_the_time = "T" in stems[index + 1 :] and not is_counter and not _is_monotonic(table, index)
    if is_t_the_time and _is_monotonic(table, stems.index("T")):
        index, counts_rows = stems.index("T"), False
    may_count_rows = is_counter or (
        counts_rows and len(labels) > index + 2 and _is_monotonic(table, index + 1)
    )
    if has_sample_time:
        is_signal = labels[index].key in {parse_label(name).key for name in signal_names}
        is_index = is_counter or (counts_rows and labels[index].key in _INDEX_NAMES)
        is_index |= counts_rows and not labels[index].name and any(stems)
        if is_signal or is_index or not _is_monotonic(table, index, len(table.rows)):
            return None
    if may_count_rows:
        cause = f"{labels[index].name} may count the rows, and no column is called time; name one"
        raise table.make_error(first, cause)
    return index


def make_uniform_clock(
    table: ParsedTable, period: Decimal, unit: str, locator: LineLocator
) -> LogClock:
    """Space the rows `period` apart. A row of empty cells between them is a missing sample."""
    lines = [row.line for row in table.rows]
    empty_lines = [line for line in table.empty_lines if lines[0] < line < lines[-1]]
    locator.warn_about_lines(
        empty_lines, "counted as missing samples, because the log has no time column"
    )
    return LogClock({line: i * period for i, line in enumerate(sorted(lines + empty_lines))}, unit)


def _read_timestamps(
    table: ParsedTable, labels: Sequence[ColumnLabel], index: int, rows: list[TableRow]
) -> Timestamps:
    """Parse column `index`, joined with the date if that has a column of its own."""
    texts, header_format = [row.get_cell(index) for row in rows], labels[index].unit
    date_index = next((i for i, cell in enumerate(rows[0].cells) if has_date(cell)), None)
    if date_index is not None and not has_date(texts[0]):
        dates = (re.sub(r"[ T]+00:00(:00)?(\.0+)?$", "", row.get_cell(date_index)) for row in rows)
        joined = [f"{date} {text}" for date, text in zip(dates, texts, strict=True)]
        if is_timestamp(joined[0]):
            texts, header_format = joined, labels[date_index].unit
    return parse_timestamps(table, rows, texts, header_format)


def read_clock(
    table: ParsedTable,
    labels: Sequence[ColumnLabel],
    index: int,
    row_groups: Sequence[Sequence[TableRow]],
    *,
    report_gaps: bool,
    read_signals: SignalReader | None,
) -> LogClock:
    """Read the times in column `index`, and correct their discontinuities.

    Timestamps, Unix times and uptimes count from the earliest row.

    Args:
        table: The data.
        labels: Its columns.
        index: The time column.
        row_groups: The rows that have a time, in groups that each run through time once.
        report_gaps: Whether to warn of gaps.
        read_signals: If given, rows out of sequence are dropped and clock steps are removed.
            Rollovers and daylight saving are corrected in any case.
    """
    label, rows = labels[index], list(itertools.chain(*row_groups))
    unit = "" if label.is_hint and get_quantity(label.unit) != "time" else label.unit
    if not rows:
        return LogClock({}, unit)
    timestamps = None
    if is_timestamp(rows[0].get_cell(index)):
        timestamps = _read_timestamps(table, labels, index, rows)
        parsed, unit = iter(timestamps.seconds), "s"
    else:
        parsed = (table.parse_decimal(row, index, "the time") for row in rows)
    # A column that was taken for the time only because it is the first is not corrected.
    is_known_time = bool(timestamps) or label.time_rank is not None or not label.name
    locator, is_counter = LineLocator(table.origin, table.line_noun), False
    period = timestamps.period if timestamps else None
    times: dict[int, Decimal] = {}
    for group in filter(None, row_groups):
        group_times = list(itertools.islice(parsed, len(group)))
        timeline = Timeline(group, group_times, locator, unit, period)
        if read_signals and is_known_time:
            timeline.drop_outliers()
        if period:
            timeline.unwrap_clock()
        elif timestamps and timestamps.is_local:
            timeline.remove_daylight_saving()
        elif is_known_time and not timestamps:
            is_counter |= timeline.unwrap_counter()
        if read_signals and is_known_time:
            timeline.drop_repeated_rows()
            timeline.remove_clock_steps(read_signals)
        if report_gaps:
            timeline.report_gaps()
        times.update(zip((row.line for row in timeline.rows), timeline.times, strict=True))
    if timestamps:
        return LogClock(times, unit, min(times.values()))
    return _infer_unit_and_zero(LogClock(times, unit), table, rows[0], label, index, is_counter)


def _infer_unit_and_zero(
    clock: LogClock,
    table: ParsedTable,
    first_row: TableRow,
    label: ColumnLabel,
    index: int,
    is_counter: bool,
) -> LogClock:
    """Recognise Unix times, spreadsheet dates and uptimes, and reject ambiguous numbers."""
    start, end = min(clock.times.values()), max(clock.times.values())
    has_unit, symbol = get_quantity(clock.unit) == "time", get_unit_symbol(clock.unit)
    subject = f"the time {first_row.get_cell(index)}"
    for name, ticks in _TICKS_PER_SECOND.items():
        is_unix_time = UNIX_TIME_RANGE[0] * ticks <= start <= UNIX_TIME_RANGE[1] * ticks
        if is_unix_time and not is_counter and (not has_unit or symbol == name):
            return clock._replace(unit=name, zero=start)
    if SPREADSHEET_DAY_RANGE[0] <= start <= SPREADSHEET_DAY_RANGE[1]:
        if symbol == "day" or (label.key.startswith("dat") and not has_unit):
            return clock._replace(unit="day", zero=start)
        if not has_unit and 0 < end - start < len(clock.times) / 24:
            cause = f"{subject} could be a spreadsheet's date"
            fix = "write time (days) or time (s) in the header"
            raise table.make_error(first_row, f"{cause}; {fix}")
    if not has_unit and (label.is_date or start > UNIX_TIME_RANGE[0] / 10):
        cause = f"{subject} is a number of unknown meaning"
        raise table.make_error(first_row, f"{cause}; write dates, or a header such as time (ms)")
    is_uptime = is_counter or label.name.casefold().startswith(_UPTIME_NAMES)
    return clock._replace(zero=start) if is_uptime else clock
