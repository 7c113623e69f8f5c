"""Parse dates and clock times.

dateutil parses the date, the hour, AM/PM and the UTC offset. Minutes and seconds are added here,
because it rejects durations, leap seconds and ``hh:mm:ss:mmm``, and truncates nanoseconds.
"""

import datetime
import functools
import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from dateutil import parser  # type: ignore[import-untyped]

from ..tables import ParsedTable, TableRow

HOUR, DAY = 3600, 86400
MAX_LENGTH = 60  # characters of a timestamp

_FIELD_ORDERS = ("ymd", "dmy", "mdy")
_DEFAULT_DATE = datetime.datetime(2000, 1, 1)
_CLOCK = re.compile(
    r"(?:^(?P<days>\d{1,5}) days?,? *)?(?P<hours>\d{1,6}):(?P<minutes>\d\d?)"
    r"(?::(?P<seconds>\d\d?))?(?:(?P<mark>[.,:])(?P<fraction>\d{1,12}))?(?!\d)",
    re.ASCII,
)
_COMPACT = re.compile(r"^(20\d\d)-?(\d\d)-?(\d\d)[T_ ](\d\d)[:-]?(\d\d)[:-]?(\d\d)")
# Rewrites of the forms that dateutil rejects. It also inverts the sign in UTC+2.
_REWRITES = (
    (re.compile(r"^\[|\]$|(?:UTC|GMT)(?=[+-])|日"), ""),
    (_COMPACT, r"\1-\2-\3 \4:\5:\6"),
    (re.compile("[年月]"), "-"),
    (re.compile("_"), " "),
)
_NEEDS_REWRITE = re.compile(r"[]\[_年UG]|\d{6}|\d[T ]\d\d-?\d\d")
_DATE_SHAPE = re.compile(r"\d([-/.])\d\d?\1\d|[a-z]{3}.*\d", re.IGNORECASE)


class _Hour(NamedTuple):
    """The start of a timestamp's hour."""

    seconds: int  # as in `Timestamps`
    has_date: bool
    has_offset: bool


class _Parts(NamedTuple):
    """A timestamp, split at the start of its hour."""

    hour_text: str  # the timestamp with zero minutes and no seconds
    seconds: Decimal  # what `hour_text` omits
    period: int  # after which a clock without a date restarts


class Timestamps(NamedTuple):
    """The parsed timestamps of a column.

    Attributes:
        seconds: Since midnight, plus ``DAY * date.toordinal()`` if there is a date.
        period: Seconds after which the clock restarts; None with a date.
        is_local: Whether they have a date but no UTC offset, so that daylight saving may apply.
    """

    seconds: list[Decimal]
    period: int | None
    is_local: bool


@functools.lru_cache(maxsize=4096)
def _parse_hour(text: str, order: str) -> _Hour | None:
    """Parse a `_Parts.hour_text`; None if it is invalid with the date's fields in this `order`."""
    try:
        moment = parser.parse(
            text,
            default=_DEFAULT_DATE,
            dayfirst=order == "dmy",
            yearfirst=order == "ymd",
            tzinfos=lambda name, offset: offset,
        )
        offset = moment.utcoffset()
    except (ValueError, OverflowError):
        return None
    seconds = HOUR * moment.hour - (int(offset.total_seconds()) if offset else 0)
    date_text = re.sub(r"\d+:00(\D*[+-][\d:]+)?", " ", text, count=1)
    if not (fields := re.findall(r"\d+", date_text)):
        return _Hour(seconds, False, offset is not None)
    # dateutil silently tries other orders, and fills in missing fields, so verify its result.
    patterns = {
        "y": f"({moment.year // 100})?{moment.year % 100:02}",
        "m": f"0?{moment.month}",
        "d": f"0?{moment.day}",
    }
    has_month_name = any(map(parser.parserinfo().month, re.findall("[A-Za-z]+", date_text)))
    expected = " ".join(patterns[key] for key in order if key != "m" or not has_month_name)
    is_dotted_month_first = order == "mdy" and not has_month_name and "." in date_text[:3]
    if is_dotted_month_first or not re.fullmatch(expected, " ".join(fields)):
        return None
    return _Hour(seconds + DAY * moment.toordinal(), True, offset is not None)


def _split_timestamp(text: str, header_format: str) -> _Parts:
    """Split `text`. `header_format`, such as ``mm:ss``, disambiguates a clock with two fields."""
    if len(text) > MAX_LENGTH:
        raise ValueError("is too long for a timestamp")
    if _NEEDS_REWRITE.search(text):
        for pattern, replacement in _REWRITES:
            text = pattern.sub(replacement, text)
    if not (clock := _CLOCK.search(text)):
        if not _DATE_SHAPE.search(text):
            raise ValueError("is not a date or a clock time like the others")
        return _Parts(text, Decimal(0), DAY)
    prefix, suffix = text[: clock.start()], text[clock.end() :]
    hours, minutes = int(clock["hours"]), int(clock["minutes"])
    seconds, period = int(clock["seconds"] or 0), DAY
    if clock["seconds"] is None:
        if clock["fraction"] or re.fullmatch(r"m\w*:s.*", header_format):
            hours, minutes, seconds, period = hours // 60, hours % 60, minutes, HOUR
        elif not (prefix or suffix or re.fullmatch(r"h\w*:m\w*", header_format)):
            raise ValueError("could be hours or minutes; write (hh:mm) or (mm:ss) in the header")
    if minutes > 59 or seconds > 60:
        raise ValueError("is not a valid clock time")
    fraction = clock["fraction"] or "0"
    if clock["mark"] == ":":  # a count of milliseconds
        fraction = fraction.zfill(3)
    seconds += DAY * (int(clock["days"] or 0) + hours // 24) + 60 * minutes
    return _Parts(f"{prefix}{hours % 24:02}:00{suffix}", Decimal(f"{seconds}.{fraction}"), period)


def _probe_timestamp(text: str) -> _Hour | None:
    try:
        hour_text = _split_timestamp(text, "hh:mm").hour_text
    except ValueError:
        return None
    hour = next(filter(None, (_parse_hour(hour_text, order) for order in _FIELD_ORDERS)), None)
    return hour if hour and (hour.has_date or ":" in hour_text) else None


def is_timestamp(text: str) -> bool:
    """Return True if `text` is a date, a clock time, or both."""
    return _probe_timestamp(text) is not None


def has_date(text: str) -> bool:
    """Return True if `text` is a date, with or without a clock time."""
    return bool((hour := _probe_timestamp(text)) and hour.has_date)


def parse_timestamps(
    table: ParsedTable, rows: Sequence[TableRow], texts: Sequence[str], header_format: str
) -> Timestamps:
    """Parse a column, with the one order of day and month that fits all its rows.

    Args:
        table: The file, for messages.
        rows: The rows that have a time.
        texts: Their dates or clock times.
        header_format: What the header states, such as ``mm:ss`` or ``dd/mm/yyyy``.
    """
    header_format = header_format.lower()
    stated_order = "".join(dict.fromkeys(re.findall("[dmy]", header_format)))
    orders = [stated_order] if stated_order in _FIELD_ORDERS else _FIELD_ORDERS
    candidates: dict[str, list[Decimal]] = {order: [] for order in orders}
    is_dated, period, has_offsets = has_date(texts[0]), DAY, True
    for row, text in zip(rows, texts, strict=True):
        try:
            hour_text, seconds, period = _split_timestamp(text, header_format)
        except ValueError as error:
            raise table.make_error(row, f"the time {text!r} {error}") from None
        for order in list(candidates):
            if (hour := _parse_hour(hour_text, order)) and hour.has_date == is_dated:
                candidates[order].append(hour.seconds + seconds)
                has_offsets &= hour.has_offset
            else:
                del candidates[order]
        if not candidates:
            cause = f"the time {text!r} is invalid, or not in the format of the first, {texts[0]!r}"
            raise table.make_error(row, cause)
    times = _select_order(table, rows, texts, list(candidates.values()))
    return Timestamps(times, None if is_dated else period, is_dated and not has_offsets)


def _count_reversals(times: list[Decimal]) -> int:
    steps = [after - before for before, after in itertools.pairwise(times)]
    return min(sum(step < 0 for step in steps), sum(step > 0 for step in steps))


def _select_order(
    table: ParsedTable,
    rows: Sequence[TableRow],
    texts: Sequence[str],
    candidates: list[list[Decimal]],
) -> list[Decimal]:
    """Return the most nearly monotonic candidate. Equally good ones must agree on all intervals."""
    reversal_counts = list(map(_count_reversals, candidates))
    best, *others = itertools.compress(
        candidates, (count == min(reversal_counts) for count in reversal_counts)
    )
    for other in others:
        for row, text, best_time, other_time in zip(rows, texts, best, other, strict=True):
            if best_time - best[0] != other_time - other[0]:
                raise table.make_error(
                    row,
                    f"the day of {text!r} could come first or second; write the dates as "
                    "2026-03-01, or (dd/mm/yyyy) or (mm/dd/yyyy) in the header",
                )
    return best
