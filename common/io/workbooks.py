"""Read a sheet of an .xlsx workbook as rows of text."""

import datetime
import io
import re
import warnings
import zipfile
from contextlib import closing, suppress
from decimal import Decimal
from typing import Any

from ..validation import validate_choice
from .text import check_size

Sheet = list[list[Any]]

# Quoted, escaped, padding and bracketed parts of a number format, which do not scale the value.
_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


def is_workbook(raw: bytes) -> bool:
    """Return True if `raw` is a complete .xlsx or .xlsm file."""
    with suppress(zipfile.BadZipFile):
        return raw.startswith(b"PK") and "xl/workbook.xml" in _open_archive(raw).namelist()
    return False


def split_sheet(source: str) -> tuple[str, str]:
    """Split ``book.xlsx:sheet!`` into (file, sheet); the sheet is empty for any other name."""
    match = re.fullmatch(r"(.*\.xls[xm]):'?([^:]+?)'?!", source, re.IGNORECASE)
    return (match[1], match[2]) if match else (source, "")


def _open_archive(raw: bytes) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(raw))


def _load_sheets(raw: bytes, origin: str, data_only: bool) -> dict[str, Sheet]:
    import openpyxl  # type: ignore[import-untyped]

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it would not keep
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
            with closing(book):
                visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                for sheet in visible:
                    sheet.reset_dimensions()  # Some programs state them wrongly.
                return {sheet.title: list(map(list, sheet.iter_rows())) for sheet in visible}
    except Exception as error:  # Its parsers raise errors of many kinds.
        raise ValueError(f"{origin} is a damaged workbook: {error}") from None


def _has_table(sheet: Sheet) -> bool:
    counts = (sum(c.value is not None and c.data_type != "s" for c in row) for row in sheet)
    return sum(count > 1 for count in counts) > 1


def _select_sheet(sheets: dict[str, Sheet], origin: str, sheet_name: str) -> str:
    if sheet_name:
        return validate_choice(f"sheet of {origin}", sheet_name, sheets)
    filled = [n for n, rows in sheets.items() if any(c.value is not None for r in rows for c in r)]
    names = [name for name in filled if _has_table(sheets[name])] or filled
    if len(names) > 1:
        raise ValueError(
            f"{origin} has tables on the sheets {', '.join(names)}; "
            f"choose one, as in {origin}:{names[0]}!"
        )
    return names[0] if names else ""


def format_value(value: Any) -> str:
    """Format a cell's value as unambiguous text."""
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days {datetime.timedelta(0, value.seconds, value.microseconds)}"
    if isinstance(value, float):  # A trailing zero distinguishes 1.234 from 1234.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)))
    return "" if value is None else str(value)


def _format_cell(cell: Any, display_percent: bool) -> str:
    is_scalable = display_percent and type(cell.value) in (int, float)
    if is_scalable and "%" in _FORMAT_LITERALS.sub("", cell.number_format):
        return f"{format_value(float(100 * Decimal(repr(cell.value))))}%"
    return format_value(cell.value)


def read_sheet(
    raw: bytes, origin: str, sheet_name: str = "", *, display_percent: bool = False
) -> list[tuple[int, list[str]]]:
    """Return (row number, cells) for each row of `sheet_name`, or of the only sheet with a table.

    With `display_percent`, 0.4 in a percent format is ``40%``, as in the sheet's CSV export.
    """
    check_size(
        sum(item.file_size for item in _open_archive(raw).infolist()), f"{origin}, unpacked,"
    )
    sheets = _load_sheets(raw, origin, data_only=False)
    rows = sheets.get(name := _select_sheet(sheets, origin, sheet_name), [])
    if formulas := [cell for row in rows for cell in row if cell.data_type == "f"]:
        rows = _load_sheets(raw, origin, data_only=True)[name]
        for formula in formulas:
            result = rows[formula.row - 1][formula.column - 1]
            if result.value is None and result.data_type == "n":
                raise ValueError(
                    f"{origin}, cell {formula.coordinate}: the formula was never calculated; "
                    "open the workbook in a spreadsheet and save it"
                )
    texts = [[_format_cell(cell, display_percent) for cell in row] for row in rows]
    width = max(map(len, texts), default=0)
    return [(line, row + [""] * (width - len(row))) for line, row in enumerate(texts, 1)]
