"""Find a log's header, and parse each column's name, unit and role."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ..tables import ParsedTable, TableRow, is_number
from .timestamps import is_timestamp
from .units import get_quantity, normalize_text

_TIME = r"(time|zeit|temps|tiempo|tempo|время|时间|時間|시간)"
# Names of time columns, by precedence. An elapsed time has a finer resolution than a date.
_TIME_PATTERNS = (
    rf"(elapsed|rel|relative|run|test|sim|total) ?{_TIME}|({_TIME} )?elapsed",
    rf"((unix|epoch|log|system|pc|local|utc|abs|date) ?)?{_TIME} ?(stamp|stempel)?( ?\d+)?"
    r"|uptime|unix|uhrzeit",
    r"t",
    r"",  # A unit of time as the entire name.
    r"t ?\d|ts|clock|epoch|x value",
    rf"{_TIME}(stamp)? .*|.* (time|timestamp)",
)
_DATE = re.compile(r"date|datum|fecha|дата|日期")
_COUNTER = re.compile(
    r"(sample|row|record|scan|line|frame)s?( ?(no|nr|number|index|id|#))?"
    r"|index|idx|no|nr|#|№|id|seq|count|counter|unnamed: 0|"
)
_BRACKETS = re.compile(r"(.*?)\s*[(\[{<](.*)[)\]}>](?:\.\d+)?", re.DOTALL)
_WORD = re.compile(r"[^\W\d_](?:[^\W\d_A-Z]+|[A-Z]*(?![a-z]))(?:/[a-zA-Z]+)?")
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,].*)")
_MAX_PREAMBLE_ROWS = 100  # rows
# As an entire name, each of these is more often a variable than a unit.
_AMBIGUOUS_UNITS = ("min", "psi", "mv", "pa", "ma", "raw", "vs", "us", "oc", "ft", "std", "samples")


class ColumnLabel(NamedTuple):
    """A column's parsed header cell.

    Attributes:
        name: The name as written, without a unit in brackets.
        stem: The name without any unit.
        unit: "" if none is stated.
        is_hint: Whether the unit could instead be part of the name, as in ``T_c``.
    """

    name: str = ""
    stem: str = ""
    unit: str = ""
    is_hint: bool = False

    @property
    def words(self) -> str:
        """The stem in lower case, with spaces between its words."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+(?<![#№:])", " ", self.stem)
        return " ".join(spaced.casefold().split())

    @property
    def key(self) -> str:
        """The stem, normalised for comparison."""
        return self.words.replace(" ", "")

    @property
    def is_date(self) -> bool:
        """Whether it names a date column."""
        return bool(_DATE.fullmatch(self.words))

    @property
    def is_counter(self) -> bool:
        """Whether it names a row counter."""
        return bool(_COUNTER.fullmatch(self.words)) and not (self.unit and not self.stem)

    @property
    def time_rank(self) -> int | None:
        """Its precedence as a time column: 0 is the highest, and None means no time column."""
        has_time_unit = get_quantity(self.unit) == "time" and not self.is_hint
        if re.fullmatch(r"T[ _]?\d?", self.stem) and not has_time_unit:
            return None  # a torque or a temperature
        if self.words or has_time_unit:
            for rank, pattern in enumerate(_TIME_PATTERNS):
                if re.fullmatch(pattern, self.words):
                    return rank
        return len(_TIME_PATTERNS) if has_time_unit or self.is_date else None

    @property
    def is_metadata(self) -> bool:
        """Whether it names a time, a date or a row counter rather than a signal."""
        is_time = self.time_rank is not None and self.time_rank <= _TIME_PATTERNS.index("")
        return is_time or self.is_date or self.is_counter

    def is_repeat_of(self, clock: "ColumnLabel") -> bool:
        """Return True for another time column like `clock`: ``time 2``, but not ``t2``."""
        own_key, clock_key = (re.sub(r"\d", "", label.key) for label in (self, clock))
        is_variable = clock.key == "t" and not re.fullmatch(r"t(\.\d+)?", self.stem)
        return self.time_rank is not None and own_key == clock_key and not is_variable

    def with_unit(self, unit: str) -> "ColumnLabel":
        """Return the label with a `unit` that is stated outside the header cell."""
        stem = self.name if self.is_hint else self.stem
        return ColumnLabel(self.name if self.is_hint else stem or self.name, stem, unit)


def is_ambiguous_unit(word: str) -> bool:
    """Return True if the unit `word` could also be a subscript or a variable name."""
    return (len(word) == 1 and word not in "%°") or word.casefold() in _AMBIGUOUS_UNITS


def parse_label(cell: str) -> ColumnLabel:
    """Parse ``v (m/s)``, ``speed in rpm``, ``t/ms``, ``speed_rpm``, ``timeMs`` or ``rpm``."""
    text = normalize_text(cell.replace("№", "#")).strip()[:200]
    text = re.sub(r"^[#%]\s*(?=\S)", "", text).removesuffix("()")
    if match := re.fullmatch(r"(t|time)([mun]s|sec)", text, re.IGNORECASE):
        return ColumnLabel(text, match[1], match[2])
    if match := _BRACKETS.fullmatch(text):
        groups = re.split(r"[)\]]\s*[(\[]|[,;]", match[2])
        if len(groups) > 1 and (units := list(filter(get_quantity, groups))):
            return ColumnLabel(text, match[1], units[0].strip())
        return ColumnLabel(match[1] or text, match[1], match[2].strip())
    if get_quantity(text) and not is_ambiguous_unit(text):
        return ColumnLabel(text, "", text)
    for boundary in re.finditer(r"\s+in\s+|\s*[/,:]\s*|[\s_.-]+|(?<=[a-z])(?=[A-Z°%])", text):
        stem, unit = text[: boundary.start()], text[boundary.end() :]
        is_stated = boundary[0].strip() in ("in", "/")
        if stem and (get_quantity(unit) or is_stated or (boundary[0] == " " and "/" in unit)):
            is_time = ColumnLabel(stem=stem).time_rank is not None and get_quantity(unit) == "time"
            is_hint = is_ambiguous_unit(unit) and not (is_stated or is_time)
            return ColumnLabel(stem if is_stated else text, stem, unit, is_hint)
    for word in _WORD.finditer(text):
        if get_quantity(word[0]) and not is_ambiguous_unit(word[0]):
            stem = f"{text[: word.start()]} {text[word.end() :]}".strip()
            is_time = ColumnLabel(stem=stem).time_rank == 1 and get_quantity(word[0]) == "time"
            return ColumnLabel(text, stem, word[0], not is_time)
    return ColumnLabel(text, text)


def find_time_column(labels: Sequence[ColumnLabel]) -> int | None:
    """Return the index of the label with the best `time_rank`, or None."""
    ranks = {index: label.time_rank for index, label in enumerate(labels)}
    ranked = [(rank, index) for index, rank in ranks.items() if rank is not None]
    return min(ranked)[1] if ranked else None


def is_data_value(text: str) -> bool:
    """Return True if `text` is a number or a timestamp."""
    return is_number(text) or is_timestamp(text)


def split_unit(cell: str) -> tuple[str, str]:
    """Split ``0.5 sec`` into (number, unit). Any other text is returned with an empty unit."""
    match = _WITH_UNIT.fullmatch(cell[:100])
    is_split = match and get_quantity(match[2]) and is_number(match[1])
    return (match[1], match[2]) if match and is_split else (cell, "")


def _is_text_row(row: TableRow) -> bool:
    cells = row.cells
    return len(cells) > 1 and not any(map(is_data_value, cells)) and not split_unit(cells[0])[1]


def _count_units(row: TableRow) -> int:
    return sum(bool(get_quantity(cell.strip("()[]# "))) for cell in row.cells)


def _split_on_spaces(row: TableRow) -> TableRow:
    return row._replace(cells=tuple(" ".join(row.cells).split()))


def _join_bracketed_units(row: TableRow) -> TableRow:
    """In a space-separated header, attach each bracketed unit to the preceding name."""
    if any(" " in cell for cell in row.cells):
        return row  # Its names were quoted.
    cells = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", " ".join(row.cells).lstrip("#% "))
    return TableRow(row.line, tuple(cells), len(cells))


def _rank_time_column(row: TableRow) -> tuple[int | None, int]:
    """Return (index, rank) of the time column in a row of names, or (None, the lowest rank)."""
    labels = [parse_label(cell) for cell in row.cells]
    index = find_time_column(labels)
    return index, len(_TIME_PATTERNS) + 1 if index is None else labels[index].time_rank or 0


def _is_setting(rows: Sequence[TableRow], column: int, names: TableRow | None) -> bool:
    """Return True if ``rows[0]`` is a single row of values above another header with a time."""
    if len(rows) < 2 or is_data_value(rows[1].get_cell(column)):
        return False
    others = (row for row in rows if _is_text_row(row) and not (names and row.cells == names.cells))
    return any(_rank_time_column(row)[0] is not None for row in others)


def _find_header(rows: Sequence[TableRow], separator: str) -> tuple[TableRow | None, int]:
    """Return the row of names and the index of the first data row. Settings may precede both."""
    names, time, rank, is_below = None, None, 0, False
    for index, row in enumerate(rows):
        next_rows = rows[index : index + _MAX_PREAMBLE_ROWS]
        if _is_text_row(row):
            row = _join_bracketed_units(row) if separator == " " else row
            found, row_rank = _rank_time_column(row)
            is_units = 2 * _count_units(row) >= sum(map(bool, row.cells))
            if not is_below or (not is_units and row_rank <= rank):
                names, time, rank = row, found, row_rank
            is_below = True
        elif time is not None and is_data_value(split_unit(row.get_cell(time))[0]):
            if not _is_setting(next_rows, time, names):
                return names, index
            is_below = False
        elif is_data_value(row.cells[0]) or (
            not row.cells[0] and any(map(is_data_value, row.cells))
        ):
            is_title = len(row.cells) == 1 and any(map(_is_text_row, next_rows[1:2]))
            if not is_title and not _is_setting(next_rows, 0, names):
                return names, index
        elif names is not None and len(row.cells) >= len(names.cells):
            # Text in the first column: data, unless these are settings above the true header.
            if not any(map(_is_text_row, next_rows)):
                return names, index
            is_below = False
    return names, len(rows)


def _check_names(table: ParsedTable, names: TableRow) -> None:
    """Reject a header in which a name contains the separator, which shifts the later names."""
    is_split = table.separator == " " or any(c.count("(") > c.count(")") for c in names.cells)
    if is_split and all(len(row.cells) < len(names.cells) for row in table.rows) and table.rows:
        cause = f"{len(names.cells)} names head {len(table.rows[0].cells)} columns"
        raise table.make_error(names, f"{cause}; quote each name that contains {table.separator!r}")


def split_header(table: ParsedTable) -> tuple[ParsedTable, list[ColumnLabel]]:
    """Return `table` with only data in its rows, and the labels (empty without a header)."""
    rows = [*table.headings, *table.rows]
    names, start = _find_header(rows, table.separator)
    table = replace(table, headings=rows[:start], rows=rows[start:])
    if names is None and table.rows:
        comments = (
            _join_bracketed_units(_split_on_spaces(row))
            for row in table.comments
            if row.line < table.rows[0].line
        )
        candidates = [row for row in comments if len(row.cells) == len(table.rows[0].cells)]
        timed = (
            r for r in candidates if find_time_column(list(map(parse_label, r.cells))) is not None
        )
        names = next(timed, None)
    if names is None and table.rows and (last := table.header):
        if _rank_time_column(last)[0] is None:
            table.parse_number(last, 0, "the time")  # Raises: it is a malformed data row.
        else:
            names = last  # Its channels have numbers for names.
    if names is None:
        return table, []
    _check_names(table, names)
    below = [row for row in table.headings if row.line > names.line and _is_text_row(row)]
    above = [row for row in table.headings if row.line < names.line][-1:]
    above = [row for row in above if _count_units(row) == len(names.cells)]
    units = max(below + above, key=_count_units, default=TableRow(0, ()))
    labels = []
    for index, label in enumerate(map(parse_label, names.cells)):
        unit = units.get_cell(index).strip("()[]# ")
        is_replaced = unit.strip("-") and (label.is_hint or not label.unit)
        labels.append(label.with_unit(unit) if is_replaced else label)
    return table, labels
