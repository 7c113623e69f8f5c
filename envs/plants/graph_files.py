"""Read a graph from a file with an edge list or an adjacency matrix."""

import dataclasses
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

from ...common.io.tables import ParsedTable, TableRow, has_no_number, is_number, read_table

Edge = tuple[Hashable, Hashable, float]

_SOURCE, _TARGET = {"source", "from", "src"}, {"target", "to", "dst"}
_WEIGHT = {"weight", "weights", "w"}
_NODE = re.compile(r"(source|from|src|target|to|dst|start|end|node|agent|vertex)[ _]?\w*|[ijuv]")
_NO_WEIGHT = {"id", "index", "label", "name", "type"}


def _normalize_cells(row: TableRow) -> list[str]:
    return [cell.lstrip("# ").casefold() for cell in row.cells]


def _is_matrix_header(row: TableRow, rows: Sequence[TableRow]) -> bool:
    """Return whether ``row`` heads a labelled matrix, or one with pandas' default indices."""
    if row.cells[0] or len(row.cells) < 3:
        return False
    labels = tuple(other.cells[0] for other in rows if other.line > row.line)
    sides = (row.cells[1:], labels)
    return len(set(sides)) == 1 or all(s == tuple(map(str, range(len(s)))) for s in sides)


def _detect_header(table: ParsedTable) -> ParsedTable:
    """Return ``table`` with its header rows separated from its data.

    Named nodes look like a header. So a header's cells must occur in no edge, and in a two-column
    table without numbers they must be typical column names.
    """
    cell_counts = Counter(cell for row in table.rows for cell in row.cells)

    def is_header_candidate(row: TableRow) -> bool:
        is_unique = all(cell_counts[cell] == 1 for cell in row.cells[:2])
        return (is_unique and has_no_number(row.cells)) or _is_matrix_header(row, table.rows)

    headings = list(itertools.takewhile(is_header_candidate, table.rows[:-1]))
    has_numbers = not has_no_number(table.rows[len(headings)].cells)
    while headings and not has_numbers and len(headings[-1].cells) == 2:
        if all(map(_NODE.fullmatch, _normalize_cells(headings[-1]))):
            break
        headings.pop()
    return dataclasses.replace(table, headings=headings, rows=table.rows[len(headings) :])


def _parse_matrix(table: ParsedTable) -> list[list[float]] | None:
    """Return the adjacency matrix if ``table`` is labelled or shaped as one, and otherwise None."""
    header, rows = table.header, table.rows
    is_labeled = header is not None and header.cells[1:] == tuple(row.cells[0] for row in rows)
    if not is_labeled:
        width = max(len(row.cells) for row in rows)
        is_square = width == len(rows) and all(
            is_number(cell) for row in rows for cell in row.cells
        )
        if not is_square or (
            header and (not header.cells[0] or _SOURCE & {*_normalize_cells(header)})
        ):
            return None
        if width < 4 and any(table.parse_number(row, index) for index, row in enumerate(rows[:2])):
            return None
    columns = range(is_labeled, is_labeled + len(rows))
    return [[table.parse_number(row, column) for column in columns] for row in rows]


def _find_edge_columns(table: ParsedTable) -> list[int]:
    """Return the column indices of the source, the target and, if present, the weight."""
    if table.header is None:
        return [0, 1, 2][: max(2, *(len(row.cells) for row in table.rows))]
    names = _normalize_cells(table.header)
    named_columns = [
        next((index for index, name in enumerate(names) if name in aliases), None)
        for aliases in (_SOURCE, _TARGET, _WEIGHT)
    ]
    source, target, _ = named_columns
    unassigned = [
        index
        for index, name in enumerate(names)
        if index not in named_columns and name not in _NO_WEIGHT
    ]
    required_count = [source, target].count(None)
    is_ambiguous = None in named_columns and len(unassigned) > named_columns.count(None)
    if len(unassigned) < required_count or is_ambiguous:
        raise table.make_error(table.header, "call the columns source, target and weight")
    columns = []
    for index in named_columns:
        if index is not None:
            columns.append(index)
        elif unassigned:
            columns.append(unassigned.pop(0))
    return columns


def _parse_node(
    table: ParsedTable, row: TableRow, column: int, seen: dict[Hashable, Hashable]
) -> Hashable:
    """Return the node in a cell, as an integer or a name, and add it to ``seen``."""
    text = " ".join(unicodedata.normalize("NFC", row.get_cell(column)).split())
    node: Hashable = text
    if not text or is_number(text):
        if (number := table.parse_number(row, column, "a node")) % 1:
            raise table.make_error(row, f"the node {text!r} is not an integer")
        node = int(number)
    if type(first := next(iter(seen.values()), node)) is not type(node):
        raise table.make_error(
            row, f"{text!r} follows the node {first!r}; number all the nodes, or name them all"
        )
    if (earlier := seen.setdefault(str(node).casefold(), node)) != node:
        raise table.make_error(row, f"{node!r} and {earlier!r} differ only in letter case")
    return node


def _parse_edges(table: ParsedTable) -> list[Edge]:
    """Return the distinct undirected edges of ``table``."""
    columns = _find_edge_columns(table)
    width = len(table.header.cells) if table.header else len(columns)
    is_weighted = len(columns) == 3 and any(row.get_cell(columns[2]) for row in table.rows)
    seen: dict[Hashable, Hashable] = {}
    edges: dict[frozenset[Hashable], tuple[int, Edge]] = {}
    for row in table.rows:
        if len(row.cells) > width:
            text = table.separator.join(row.cells)
            raise table.make_error(row, f"{text!r} has {len(row.cells)} cells, not {width}")
        source, target = (_parse_node(table, row, column, seen) for column in columns[:2])
        weight = table.parse_number(row, columns[2], "the weight") if is_weighted else 1.0
        line, edge = edges.setdefault(
            frozenset((source, target)), (row.line, (source, target, weight))
        )
        for is_invalid, message in (
            (source == target, f"the node {source!r} is joined to itself"),
            (weight < 0, f"the weight {weight:g} is negative"),
            (weight != edge[2], f"line {line} gives this edge the weight {edge[2]:g}"),
        ):
            if is_invalid:
                raise table.make_error(row, message)
    return [edge for _, edge in edges.values()]


def read_graph(path: str | Path) -> tuple[list[Edge], list[list[float]] | None]:
    """Return ``(edges, None)`` for an edge list, or ``([], matrix)`` for an adjacency matrix."""
    table = read_table(path, lambda cells: False)
    if not table.rows or (len(table.rows) == 1 and _SOURCE & {*_normalize_cells(table.rows[0])}):
        raise ValueError(f"{path} holds no edge; each needs a row with its two nodes")
    nodes = {cell for row in table.rows for cell in row.cells[:2]}
    for title in table.headings:
        if title.cells[-1] in nodes:
            raise table.make_error(title, f"the edge from {title.cells[-1]!r} lacks its other node")
    table = _detect_header(table)
    if matrix := _parse_matrix(table):
        return [], matrix
    return _parse_edges(table.drop_index_column()), None
