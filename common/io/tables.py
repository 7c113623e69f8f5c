"""Read a table from a text file or an .xlsx workbook. All table readers call `read_table`.

Of several sheets with tables, select one as ``book.xlsx:SHEET!``, or a column of it as
``book.xlsx:SHEET!COLUMN``. An error names the line, the value and the cause.

- Encodings: UTF-8, UTF-16 and UTF-32, with or without a byte-order mark, and Windows-1252. Any
  other needs ``encoding``.
- Separators: comma, semicolon, tab, bar or spaces, or the one in a first line such as ``sep=;``.
- Numbers: decimal points or commas, exponents, thousands separators and quotes.
- Skipped: titles, blank rows, ``#`` comments, empty columns at either side, and the index column of
  pandas and R.

``1,234`` can mean 1.234 or 1234. The file's other numbers decide: ``0,5`` shows a decimal comma,
and ``0.5`` a decimal point. If none does, the file is rejected. The same applies to ``1.234``
between semicolons or tabs.
"""

import csv
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..formatting import truncate_middle
from .text import decode_text, read_bytes, require_file
from .workbooks import is_workbook, read_sheet, split_sheet

_SEPARATORS = "\t;,|"  # In order of precedence, for ties.
_DECLARATION = re.compile(r'"?sep=([^\r\n])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip and .xls
_QUOTED = re.compile(r'"[^"]*"')
_ASCII_EQUIVALENTS = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("\xa0\u202f\u2009’'", " "))
_ASCII_EQUIVALENTS |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_NOTATIONS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([ {group}]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+(\.(?!\d{3}$)\d+)?", re.ASCII)
_NON_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#[a-z/0]+[!?]", re.IGNORECASE)


class EmptyTableError(ValueError):
    """The file contains no cell."""


class TableRow(NamedTuple):
    """A row's first line (1-based), its stripped cells, and their count with trailing empties."""

    line: int
    cells: tuple[str, ...]
    width: int = 0

    def get_cell(self, column: int) -> str:
        """Return the text in `column`; empty beyond the row's last non-empty cell."""
        return self.cells[column] if column < len(self.cells) else ""


def _normalize_number(text: str) -> dict[str, str]:
    """Map each decimal mark with which `text` is a number to that number in Python syntax."""
    if _PLAIN.fullmatch(text):
        return dict.fromkeys("." if "." in text else ".,", text)
    text = re.sub(r'^="(.*)"$', r"\1", text).translate(_ASCII_EQUIVALENTS).strip()
    return {
        mark: re.sub(rf"[^\deE+\-{mark}]", "", text).replace(mark, ".")
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(text)
    }


def is_number(text: str) -> bool:
    """Return True if `text` is a number in some notation, or a non-finite value such as NaN."""
    return bool(_normalize_number(text) or _NON_FINITE.fullmatch(text))


def has_no_number(cells: Sequence[str]) -> bool:
    """Return True if no cell is a number, which is the default test for a heading."""
    return not any(map(is_number, cells))


@dataclass(frozen=True)
class ParsedTable:
    """The non-empty rows of a file.

    Attributes:
        origin: The file's name in messages.
        separator: The cell separator.
        headings: The rows above the data: titles, column names and units.
        rows: The data.
        comments: The lines that start with ``#`` and contain no separator but spaces.
        empty_lines: The numbers of the lines whose cells are all empty, such as ``,,``.
        assumed_encoding: The code page that was assumed for a file that is not Unicode.
        unterminated_line: The number of the last line if it has no line ending, else None.
        line_noun: What messages call a `TableRow.line`: "line" or "row".
    """

    origin: str
    separator: str
    headings: Sequence[TableRow]
    rows: Sequence[TableRow]
    comments: Sequence[TableRow] = ()
    empty_lines: Sequence[int] = ()
    assumed_encoding: str | None = None
    unterminated_line: int | None = None
    line_noun: str = "line"

    @property
    def header(self) -> TableRow | None:
        """The last heading that has more than one cell."""
        return next((row for row in reversed(self.headings) if not _is_title(row)), None)

    def drop_index_column(self) -> "ParsedTable":
        """Return the table without the unnamed index column that pandas and R write."""
        if self.header is None or self.header.cells[0] or len(self.header.cells) < 3:
            return self
        headings, rows = (
            [TableRow(row.line, row.cells[1:] or ("",), row.width - 1) for row in part]
            for part in (self.headings, self.rows)
        )
        return replace(self, headings=headings, rows=rows)

    def make_error(self, row: TableRow, cause: str) -> ValueError:
        """Return an error that names the file, the line of `row` and `cause`."""
        return ValueError(
            f"{self.origin}, {self.line_noun} {row.line}: {truncate_middle(cause, 600)}"
        )

    def parse_number(self, row: TableRow, column: int, name: str = "") -> float:
        """Return the finite number in a cell. Error messages call the cell `name`."""
        return float(self._resolve_digits(row, column, name))

    def parse_decimal(self, row: TableRow, column: int, name: str = "") -> Decimal:
        """Like `parse_number`, but exact, as a Unix time in nanoseconds requires."""
        digits = self._resolve_digits(row, column, name)
        return Decimal(digits if float(digits) else 0)

    def _resolve_digits(self, row: TableRow, column: int, name: str) -> str:
        """Return a cell's number in Python syntax; the file's other numbers disambiguate 1,234."""
        text, name = row.get_cell(column), name or f"column {column + 1}"
        candidates = _normalize_number(text)
        if not text:
            raise self.make_error(row, f"{name} is missing")
        values = set(map(float, candidates.values()))
        if not values or not all(map(math.isfinite, values)):
            raise self.make_error(row, f"{name} is {text!r}, which is not a finite number")
        if len(values) == 1:
            return min(candidates.values())
        marks = self._decimal_marks.get(column) or set().union(*self._decimal_marks.values())
        if not marks and "." in text and self.separator in ", ":
            marks = {"."}
        if len(marks) != 1:
            small, large = sorted(values, key=abs)
            raise self.make_error(
                row,
                f"{name} is {text!r}, which could mean {small:g} or {large:g}; "
                f"write {text}0 for the first or {large:g} for the second",
            )
        return candidates[min(marks)]

    @cached_property
    def _decimal_marks(self) -> dict[int, set[str]]:
        """For each column, the decimal marks of its unambiguous numbers."""
        marks: dict[int, set[str]] = {}
        for row in self.rows:
            for column, text in enumerate(row.cells):
                if len(candidates := _normalize_number(text)) == 1:
                    marks.setdefault(column, set()).update(candidates)
        return marks


def _detect_separator(text: str) -> str:
    """Return the separator that occurs in the most lines; a space if the data contain none."""
    lines = [line.strip() for line in _QUOTED.sub("_", text).splitlines()]
    lines = [re.sub(r"(?<=[,;])\t+", "", line) for line in lines if line and line[0] not in "#`"]
    # Beside another separator, a comma between digits belongs to a number.
    lines = [
        re.sub(r"(?<=\d),(?=\d)", "", line) if set(line) & set("\t;|") else line for line in lines
    ]
    counts = {separator: sum(separator in line for line in lines) for separator in _SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    return " " if lines and best not in lines[-1] and 2 * counts[best] < len(lines) else best


def _parse_records(text: str, separator: str, origin: str) -> list[tuple[int, list[str]]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    records, line = [], 1
    try:
        for record in reader:
            records.append((line, record))
            if record and record[-1].endswith(("\n", "\r")) and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{origin}, line {line}: {error}") from None
    return records


def _split_comments(
    records: Iterable[tuple[int, list[str]]], separator: str
) -> tuple[list[TableRow], list[TableRow]]:
    """Return the non-empty rows and the comment rows."""
    rows, comments = list[TableRow](), list[TableRow]()
    for line, record in records:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            is_marked = cells[0].startswith(("#", "```")) and not _NON_FINITE.fullmatch(cells[0])
            is_comment = is_marked and (len(cells) == 1 or separator == " ")
            (comments if is_comment else rows).append(TableRow(line, tuple(cells), len(record)))
    # A table need not start in the sheet's first column.
    indents = (next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    if indent := min(indents, default=0):
        rows = [TableRow(row.line, row.cells[indent:], row.width - indent) for row in rows]
    return rows, comments


def _is_title(row: TableRow) -> bool:
    return sum(map(bool, row.cells)) == 1 and has_no_number(row.cells)


def read_table(
    path: str | Path,
    is_heading: Callable[[Sequence[str]], bool] = has_no_number,
    *,
    encoding: str | None = None,
    display_percent: bool = False,
) -> ParsedTable:
    """Read a workbook, or text that is separated by commas, semicolons, tabs, bars or spaces.

    Args:
        path: The file, or ``book.xlsx:sheet!`` if several sheets contain tables.
        is_heading: Whether a row with these cells is a heading. The data begin with the first
            row that is neither a heading nor a single-cell title.
        encoding: The encoding of a text file; detected if None.
        display_percent: Whether a workbook's percent cell is read as ``40%`` instead of ``0.4``.
    """
    file, sheet = split_sheet(origin := str(path))
    raw = read_bytes(require_file(file))
    records, separator, assumed_encoding, is_unterminated = [], ",", None, False
    if is_workbook(raw):
        records = read_sheet(raw, file, sheet, display_percent=display_percent)
        # A CSV file that was imported with the wrong separator has each line in one cell.
        text = "".join(f"{''.join(cells)}\n" for _, cells in records)
        is_text = all(len(cells) <= 1 for _, cells in records)
    elif raw.startswith(_ARCHIVE_SIGNATURES):
        raise ValueError(f"{origin} is an archive or an old workbook; save it as CSV or .xlsx")
    else:
        text, assumed_encoding = decode_text(raw, origin, encoding)
        is_text, is_unterminated = True, not text.rstrip(" ").endswith(("\n", "\r"))
    if is_text:
        if declared := _DECLARATION.match(text):
            separator, text = declared[1], text[declared.end() :]
        else:
            separator = _detect_separator(text)
        records = _parse_records(text, separator, origin)
    rows, comments = _split_comments(records, separator)
    if not rows:
        raise EmptyTableError(f"{path} is empty")
    headings = list(itertools.takewhile(lambda row: _is_title(row) or is_heading(row.cells), rows))
    return ParsedTable(
        origin,
        separator,
        headings,
        rows[len(headings) :],
        comments=comments,
        empty_lines=[line for line, cells in records if len(cells) > 1 and not any(cells)],
        assumed_encoding=assumed_encoding,
        unterminated_line=records[-1][0] if is_unterminated else None,
    )
