"""Read one column of a log as the (time, value) points of a reference or a load."""

import os
from typing import Any

from ...formatting import truncate_error_messages
from ...validation import Floats
from ..text import expand_home
from ..workbooks import split_sheet
from .log import Log
from .origin import Origin
from .units import get_quantity, infer_quantities


def _split_column(source: str) -> tuple[str, str]:
    """Split ``file:column`` or ``book.xlsx:sheet!column`` into (log, column)."""
    start, mark, column = source.rpartition("!")
    if split_sheet(start + mark)[1]:
        return start + mark, column
    file, _, column = source.rpartition(":")
    is_file = os.path.isfile(expand_home(file))  # noqa: PTH113 (Path's raises if too long)
    return (file, column) if is_file else (source, "")


def is_log(value: Any) -> bool:
    """Return True if `value` is a path, or a DataFrame whose columns have names."""
    names = list(getattr(value, "columns", ()))
    return isinstance(value, str | os.PathLike) or any(isinstance(name, str) for name in names)


@truncate_error_messages()
def read_profile(source: Any, name: str = "", encoding: str | None = None) -> tuple[Floats, Origin]:
    """Return the points, shape (n, 2), of a file or of ``file:column``, and their origin.

    Args:
        source: The file, or a DataFrame.
        name: The column to take from several, if ``source`` selects none.
        encoding: The encoding of a text file; detected if None.
    """
    is_file = isinstance(source, str | os.PathLike)
    file, column = _split_column(os.fspath(source)) if is_file else (source, "")
    log = Log(file, encoding=encoding, is_profile=True)
    if column or (name and name in log):
        return log.read_points(column or name)
    if len(log.labels) == 1:
        return log.read_points()
    names, quantities = [label.name for label in log.labels], infer_quantities(name)
    similar_names = (
        label.name
        for label in log.labels
        if quantities & {*infer_quantities(label.stem), get_quantity(label.unit)}
    )
    if not is_file:
        raise ValueError(f"{log.origin} has the columns {', '.join(names)}; keep one and the time")
    example = f"{file}{'' if split_sheet(file)[1] else ':'}{next(similar_names, names[0])}"
    raise ValueError(f"{file} has the columns {', '.join(names)}; choose one, as in {example}")
