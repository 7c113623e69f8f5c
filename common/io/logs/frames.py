"""Convert a DataFrame, a dict of columns or a record array to a `ParsedTable`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..tables import ParsedTable, TableRow
from ..workbooks import format_value
from .headers import ColumnLabel, find_time_column, parse_label

ORIGIN = "the log"


def _list_columns(source: Any) -> list[tuple[Any, Any]]:
    if isinstance(source, Mapping):
        return list(source.items())
    if names := getattr(getattr(source, "dtype", None), "names", None):
        return [(name, source[name]) for name in names]
    if not hasattr(source, "columns"):
        raise TypeError(
            f"a log must be a path, a DataFrame or a dict of columns, not {type(source).__name__}"
        )
    if not hasattr(source, "index"):
        return [(name, source[name]) for name in source.columns]
    columns, index = list(source.items()), source.index
    if index.name is not None:
        return [(index.name, index), *columns]
    is_timed = find_time_column([_parse_column_name(name) for name, _ in columns]) is not None
    return columns if is_timed or index.dtype.kind not in "fmM" else [("time", index), *columns]


def _parse_column_name(name: Any) -> ColumnLabel:
    """Parse a column name. For a two-row header, pandas gives the tuple (name, unit)."""
    if isinstance(name, tuple) and len(name) == 2:
        unit = str(name[1]).strip("()[] ")
        name = name[0] if not unit or unit.startswith("Unnamed:") else f"{name[0]} ({unit})"
    return parse_label(str(name))


def _format_column(name: str, column: Any) -> list[str]:
    array = np.asanyarray(column, None if hasattr(column, "dtype") else object)
    if sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"{name} in {ORIGIN} must be one column, not of the shape {array.shape}")
    if array.dtype.kind in "mM":  # Python's own types end at microseconds.
        array = array.astype(f"{array.dtype.kind}8[us]")
    return [format_value(value).strip() for value in array.ravel().tolist()]


def convert_frame(source: Any) -> tuple[ParsedTable, list[ColumnLabel]]:
    """Return the table, with rows numbered from 0, and the labels. A scalar is broadcast."""
    named_columns = _list_columns(source)
    labels = [_parse_column_name(name) for name, _ in named_columns]
    columns = [_format_column(str(name), column) for name, column in named_columns]
    row_count = max(map(len, columns), default=0)
    for index, (name, column) in enumerate(named_columns):
        if not hasattr(column, "__len__") or isinstance(column, str):
            columns[index] *= row_count
        elif len(columns[index]) != row_count:
            raise ValueError(
                f"{name} in {ORIGIN} has {len(columns[index])} values, not {row_count}"
            )
    cells = enumerate(zip(*columns, strict=True))
    if not (rows := [TableRow(line, row, len(row)) for line, row in cells if any(row)]):
        raise ValueError(f"{ORIGIN} is empty")
    empty_lines = sorted(set(range(row_count)) - {row.line for row in rows})
    return ParsedTable(ORIGIN, ",", (), rows, empty_lines=empty_lines, line_noun="row"), labels
