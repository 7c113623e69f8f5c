"""Separate a log's data from comments, footers, damaged rows and sensor error codes."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..tables import ParsedTable, TableRow, is_number
from .headers import ColumnLabel, is_data_value, split_unit
from .locations import LineLocator
from .units import get_unit_symbol

MAX_DAMAGED_FRACTION = 0.05  # of the rows; with more, their widths are the writer's format
REFERENCE_ROW_COUNT = 10  # rows with whose number format the last row is compared

_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min|max|std|count)\w*\W*", re.IGNORECASE)
_WORDS = re.compile(r"[^\W\d_]{2}|[-=*_]{3}")
_EMPTY = re.compile(r"|[+-]?nan|<na>|nat|null|none", re.IGNORECASE)
_STANDARD_ERROR_CODE = re.compile(r"-+|n/?a|#[a-z/0]+[!?]?|err(or)?|bad|fault|ovf", re.IGNORECASE)
# No digit, a word before a number, an over-range mark, or C's 1.#INF. Other text is a mistyped
# number.
_ANY_ERROR_CODE = re.compile(r"\D+|([^\W\d_]|[#<>*]).*|.*\.#.*", re.DOTALL)
_BOOLEANS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


def parse_boolean(cell: str) -> float | None:
    """Return 1 for true or on, 0 for false or off, and None for any other cell."""
    return _BOOLEANS.get(cell.casefold())


def is_empty(cell: str) -> bool:
    """Return True for an empty cell or NaN, which is normal where columns have different rates."""
    return bool(_EMPTY.fullmatch(cell))


def is_error_code(cell: str, is_profile: bool = False) -> bool:
    """Return True for text that a sensor or a spreadsheet writes instead of a value.

    A profile is often typed by hand, so only standard codes count there, and a typo is an error.
    """
    pattern = _STANDARD_ERROR_CODE if is_profile else _ANY_ERROR_CODE
    return bool(pattern.fullmatch(cell)) and not is_empty(cell) and parse_boolean(cell) is None


def _is_footer(row: TableRow, first_row: TableRow, time_index: int) -> bool:
    """Return True if the last row, `row`, is closing text or a total."""
    start = next(cell for cell in row.cells if cell)
    if is_data_value(start) or not _WORDS.search(start):
        return False
    if len(row.cells) == 1:
        return not first_row.cells[0].startswith(start)  # else a truncated row
    if not is_data_value(first_row.cells[0]) and is_data_value(row.get_cell(time_index)):
        return bool(_SUMMARY.fullmatch(start))
    return not start[0].isdigit()


def drop_text_rows(table: ParsedTable, time_index: int) -> ParsedTable:
    """Return `table` without comments, repeated headers, and closing text or totals."""
    headings = {row.cells for row in table.headings}
    rows = [
        row
        for row in table.rows
        if row.cells not in headings
        and (not row.cells[0].startswith("#") or is_data_value(row.get_cell(time_index)))
    ]
    while len(rows) > 1 and _is_footer(rows[-1], rows[0], time_index):
        rows.pop()
    return replace(table, rows=rows or table.rows)


def _count_decimals(cell: str) -> int:
    return len(match[1]) if (match := re.search(r"[.,](\d+)", cell)) else 0


def _is_last_row_truncated(table: ParsedTable, is_profile: bool) -> bool:
    """Return True if the last row has no line ending, and is shorter than the rows above it."""
    *previous_rows, last = table.rows[-REFERENCE_ROW_COUNT - 1 :]
    if last.line != table.unterminated_line or not previous_rows:
        return False
    if all(len(last.cells) < len(row.cells) for row in previous_rows):
        return True
    cell = last.cells[-1]
    previous = [row.get_cell(len(last.cells) - 1) for row in previous_rows]
    previous = [text for text in previous if re.search(r"\d", text) and not is_error_code(text)]
    if last.width > len(last.cells) or len(previous) < 2 or is_empty(cell):
        return False
    decimal_counts = set(map(_count_decimals, previous))
    if len(decimal_counts) == 1 and _count_decimals(cell) < min(decimal_counts):
        return not is_profile or len(previous) == REFERENCE_ROW_COUNT
    if is_profile:
        return False
    if not is_number(cell) and is_number(previous[-1]):
        return True
    if all("e" in text.lower() for text in previous) and "e" not in cell.lower():
        return True
    # In a variable-width format: fewer integer digits, or no decimals where all others have some.
    integer_part = re.split("[.,]", previous[-1])[0]
    is_prefix = len(cell) < len(integer_part) and len(cell) < min(map(len, previous))
    return (is_prefix and cell != "0") or _count_decimals(cell) == 0 < min(decimal_counts)


def drop_damaged_rows(table: ParsedTable, width: int, is_profile: bool) -> ParsedTable:
    """Drop a truncated last row and isolated rows that do not have `width` cells, with a warning.

    Raises:
        ValueError: Many rows are too wide, or a profile has a damaged row other than its last.
    """
    locator, rows = LineLocator(table.origin, table.line_noun), list(table.rows)
    max_damaged_count = MAX_DAMAGED_FRACTION * len(rows)
    wide_rows = [row for row in rows if len(row.cells) > width]
    if wide_rows and (is_profile or len(wide_rows) > max_damaged_count):
        row = wide_rows[0]
        raise table.make_error(
            row,
            f"{table.separator.join(row.cells)!r} has {len(row.cells)} cells, not {width}. "
            "Name every column in a header; with decimal commas, separate the cells by semicolons",
        )
    if _is_last_row_truncated(table, is_profile):
        last = rows.pop()
        text = table.separator.join(last.cells)
        locator.warn_about_lines(
            [last.line], f"the last row, {text[:100]!r}, is truncated and was dropped"
        )
    short_rows = [row for row in rows if row.width < width]
    if len(short_rows) == len(rows) or len(short_rows) > 1 + max_damaged_count:
        short_rows = []  # Their writer omits trailing empty cells.
    if short_rows and is_profile:
        row = short_rows[0]
        text = table.separator.join(row.cells)
        cause = f"the row {text!r} is truncated, with {len(row.cells)} of {width} cells"
        raise table.make_error(row, f"{cause}; complete or delete it")
    damaged_lines = {row.line for row in short_rows + wide_rows}
    locator.warn_about_lines(
        list(damaged_lines), f"dropped as damaged; a row must have {width} cells"
    )
    return replace(table, rows=[row for row in rows if row.line not in damaged_lines] or rows)


def _find_cell_unit(table: ParsedTable, label: ColumnLabel, index: int) -> str:
    """Return the unit that follows the numbers in a column, as in ``50%``, or ""."""
    cells = [row.get_cell(index) for row in table.rows]
    with_suffix = (cell for cell in cells if cell and not cell[-1].isdecimal())
    first_cell = next(
        (cell for cell in with_suffix if not (is_empty(cell) or is_error_code(cell))), ""
    )
    if not (unit := split_unit(first_cell)[1]):
        return ""
    if label.unit and not label.is_hint:
        return unit if get_unit_symbol(label.unit) == get_unit_symbol(unit) else ""
    # A bare 0.4 beside 40% is ambiguous. Without a unit, the column is rejected when it is read.
    has_bare_number = any(is_number(cell) and re.search("[1-9]", cell) for cell in cells)
    return "" if has_bare_number and (unit == "%" or first_cell != cells[0]) else unit


def move_units_to_labels(
    table: ParsedTable, labels: Sequence[ColumnLabel]
) -> tuple[ParsedTable, list[ColumnLabel]]:
    """Move a unit that follows each of a column's numbers to the column's label."""
    units = [_find_cell_unit(table, label, index) for index, label in enumerate(labels)]
    if not any(units):
        return table, list(labels)

    def strip_unit(cell: str, unit: str) -> str:
        number, cell_unit = split_unit(cell) if unit else (cell, "")
        return number if cell_unit == unit else cell

    rows = [row._replace(cells=tuple(map(strip_unit, row.cells, units))) for row in table.rows]
    pairs = zip(labels, units, strict=True)
    return replace(table, rows=rows), [old.with_unit(unit) if unit else old for old, unit in pairs]
