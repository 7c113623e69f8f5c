"""Format values and lists for tables and messages."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

MAX_LISTED_NAMES = 6


def abbreviate_names(names: Iterable[str]) -> str:
    """Join the first MAX_LISTED_NAMES of ``names``, and append a count of the others."""
    names = list(names)
    listing = ", ".join(names[:MAX_LISTED_NAMES])
    omitted_count = len(names) - MAX_LISTED_NAMES
    return f"{listing} and {omitted_count} more" if omitted_count > 0 else listing


def format_cell(value: Any) -> str:
    """Format a table cell: a float with at least four significant digits, and None as a dash."""
    if value is None:
        return "–"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.4g}"


def escape_markdown(value: Any) -> str:
    """Format a cell on one line, escaped so that it cannot start a cell, tag, link or emphasis."""
    return re.sub(r"[\\|<>*`&]|(?<=\])\(", r"\\\g<0>", " ".join(format_cell(value).split()))


def format_markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table, with every cell passed through `escape_markdown`."""
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(map(escape_markdown, line))} |" for line in lines)
