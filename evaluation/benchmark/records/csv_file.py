"""Write ``results.csv``, and read it back, also after a spreadsheet or pandas has rewritten it."""

import csv
import io
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any, get_args

from ....common.formatting import truncate_error_messages
from ....common.io import tables
from ....common.io.workbooks import split_sheet
from ....common.serialization import write_atomically
from .rows import Row

CSV_VERSION = 1
COLUMNS = (*(field.name for field in fields(Row)), "rows", "format_version")
_OPTIONAL_COLUMNS = ("behaviour", "modulus_margin", "margins_kept", "certified", "rows")
# A spreadsheet evaluates a cell with one of these prefixes. The quote makes escaping reversible.
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
_IS_FAILURE = {"converged": False, "completed": False, "failed": True, "error": True}
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_MISSING_VALUES = ("", "na", "n/a", "#n/a", "<na>", "nan", "none", "null")


def _escape_formula(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_PREFIXES) else value


def write_csv(path: str | Path, rows: Sequence[Row]) -> None:
    """Write ``rows`` to ``path``. Each ends with the format version, which reveals truncation."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    writer.writerows([*map(_escape_formula, astuple(row)), len(rows), CSV_VERSION] for row in rows)
    write_atomically(path, text.getvalue())


def _normalize_column_names(line: tables.TableRow) -> list[str]:
    return ["_".join(cell.casefold().split()) for cell in line.cells]


class _RowParser:
    """Parses the lines of ``table`` by column name, so that columns may be reordered or added."""

    def __init__(self, table: tables.ParsedTable, header: tables.TableRow) -> None:
        names = _normalize_column_names(header)
        self._table, self._column_count = table, len(names)
        self._indices = {name: names.index(name) for name in COLUMNS if name in names}
        if missing := [name for name in COLUMNS if name not in (*names, *_OPTIONAL_COLUMNS)]:
            raise _create_damage_error(table, header, f"the header lacks {', '.join(missing)}")
        if duplicates := [name for name in self._indices if names.count(name) > 1]:
            raise table.make_error(header, f"two columns are named {duplicates[0]}")

    def parse_row(self, line: tables.TableRow) -> Row:
        """Return the `Row` in ``line``, or raise a ValueError with its line number."""
        table = self._table
        self._check_layout(line)
        values = {
            field.name: self._parse_cell(line, field.name, field.type)
            for field in fields(Row)
            if field.name in self._indices
        }
        for name in ("env", "agent"):
            if not values[name]:
                raise table.make_error(line, f"{name} is missing")
        outcome = values["outcome"].casefold()
        if outcome not in _IS_FAILURE:
            cause = f"outcome is {outcome!r}, not one of {', '.join(_IS_FAILURE)}"
            raise table.make_error(line, cause)
        # A spreadsheet may write localised booleans, so `failed` is derived from the outcome.
        failed = _IS_FAILURE[outcome]
        if _BOOLEANS.get(values["failed"].casefold(), failed) != failed:
            raise table.make_error(line, f"failed is {values['failed']}, but outcome is {outcome}")
        values.update(outcome=outcome, failed=failed)
        return Row(**values)

    def _check_layout(self, line: tables.TableRow) -> None:
        """Raise a ValueError if ``line`` is truncated, too long, or has a newer format version."""
        table = self._table
        if not line.get_cell(self._indices["format_version"]):
            raise _create_damage_error(table, line, "the row ends before its format_version")
        if len(line.cells) > self._column_count:
            cause = f"the row has {len(line.cells)} cells and the header {self._column_count}"
            raise table.make_error(line, cause)
        if (version := self._parse_cell(line, "format_version", int)) > CSV_VERSION:
            raise ValueError(
                f"{table.origin} has the newer results format version {version}; this release "
                f"reads up to version {CSV_VERSION}. Upgrade qcodesign"
            )

    def _parse_cell(self, line: tables.TableRow, name: str, annotation: Any) -> Any:
        """Convert the cell in column ``name`` to the type ``annotation``; a bool stays a string."""
        union_members = get_args(annotation)
        value_type = union_members[0] if union_members else annotation
        text = line.get_cell(self._indices[name])
        if value_type in (str, bool):
            return text.removeprefix("'")
        if type(None) in union_members and text.casefold() in _MISSING_VALUES:
            return None
        value = self._table.parse_number(line, self._indices[name], name)
        if value_type is int and not value.is_integer():
            raise self._table.make_error(line, f"{name} is {text!r}, which is not an integer")
        return value_type(value)


def _create_damage_error(
    table: tables.ParsedTable, line: tables.TableRow, cause: str
) -> ValueError:
    return ValueError(f"{table.origin} is truncated or damaged at line {line.line}: {cause}")


def _warn_of_assumed_encoding(table: tables.ParsedTable, rows: Sequence[Row]) -> None:
    """Warn if a label depends on the code page that was assumed for the file."""
    labels = (label for row in rows for label in (row.env, row.agent) if not label.isascii())
    if table.assumed_encoding and (label := next(labels, None)):
        warnings.warn(
            f"{table.origin} is not Unicode and was read as {table.assumed_encoding}, which gives "
            f"the label {label}. If that is wrong, pass its encoding=",
            stacklevel=4,
        )


@truncate_error_messages()
def read_csv(path: str | Path, encoding: str | None = None) -> list[Row]:
    """Read the rows of a ``results.csv``, also after it was filtered, sorted or saved again.

    The file may have other separators, decimal commas, another encoding, reordered or added
    columns, and blank rows. Its columns are the fields of `Row`, then ``rows``, the number of rows
    written, and ``format_version``, which also marks the end of a row. A truncated row therefore
    raises a ValueError, but missing rows are indistinguishable from a filter. Text that a
    spreadsheet would evaluate as a formula is written with a leading ``'``, which is removed here.
    A file that is not Unicode is read as Windows-1252, with a warning if a label depends on that.

    Args:
        path: A text file or an .xlsx workbook.
        encoding: Such as ``"cp1251"``; it is detected if None.
    """
    Path(split_sheet(str(path))[0]).stat()  # Raises an OSError if the file is missing.
    table = None
    with suppress(tables.EmptyTableError):
        table = tables.read_table(path, lambda cells: False, encoding=encoding)
    all_lines = table.rows if table else ()
    header = next((line for line in all_lines if "outcome" in _normalize_column_names(line)), None)
    if table is None or header is None:
        raise ValueError(f"{path} is truncated, or is not a qcodesign results file with its header")
    parser = _RowParser(table, header)
    # Concatenated files repeat the header.
    lines = [line for line in all_lines if line.line > header.line and line.cells != header.cells]
    if not lines:
        raise _create_damage_error(table, header, "no row follows the header")
    rows = [parser.parse_row(line) for line in lines]
    _warn_of_assumed_encoding(table, rows)
    return rows
