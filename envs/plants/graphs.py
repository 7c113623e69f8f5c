"""Communication graphs for the consensus plants."""

import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence, Sized
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import sympy
from scipy.sparse import issparse
from scipy.sparse.csgraph import connected_components

from ...common.validation import Floats, validate_choice, validate_finite_array, validate_number
from .graph_files import Edge, read_graph

# A matrix, edges, a file of either, a family such as "ring:50", or a NetworkX graph.
Graph: TypeAlias = Any

_FAMILY = re.compile(r"\w{2,20}(:[^/\\]*)?")
PAPER_AGENTS = 5
# Every agent and edge becomes code to derive and compile.
MAX_AGENTS, MAX_EDGES = 500, 20_000


def _check_size(agent_count: int = 0, edge_count: int = 0) -> None:
    for noun, count, limit in (
        ("agents", agent_count, MAX_AGENTS),
        ("edges", edge_count, MAX_EDGES),
    ):
        if count > limit:
            raise ValueError(f"the graph has {count:,} {noun}; the limit is {limit:,}")


def _build_from_edges(edges: Floats) -> Floats:
    nodes = edges[:, :2]
    if (nodes < 0).any() or (nodes != nodes.round()).any():
        raise ValueError("malformed graph: an edge list numbers its nodes 0, 1, 2, …")
    if (node_count := int(nodes.max()) + 1) > nodes.size:
        raise ValueError(f"disconnected graph: {len(edges)} edges cannot join {node_count} nodes")
    _check_size(node_count)
    adjacency = np.zeros((node_count, node_count))
    sources, targets = nodes.astype(int).T
    adjacency[sources, targets] = adjacency[targets, sources] = (
        edges[:, 2] if edges.shape[1] > 2 else 1
    )
    return adjacency


def _list_grid_edges(rows: int, columns: int) -> list[tuple[int, int]]:
    nodes = range(rows * columns)
    horizontal = [(node, node + 1) for node in nodes if (node + 1) % columns]
    return horizontal + [(node, node + columns) for node in nodes[:-columns]]


FAMILIES: dict[str, Callable[..., Iterable[tuple[int, ...]]]] = {
    "ring": lambda count: [(node, (node + 1) % count) for node in range(count)],
    "path": lambda count: _list_grid_edges(1, count),
    "star": lambda count: [(0, node) for node in range(1, count)],
    "complete": lambda count: itertools.combinations(range(count), 2),
    "grid": _list_grid_edges,
}


def _build_from_family(text: str) -> Floats:
    name, _, size = text.partition(":")
    name = validate_choice("graph family", name, FAMILIES)
    example = "4x5" if name == "grid" else "50"
    sizes = re.split("[x×]", size.strip().casefold())
    if len(sizes) != len(example.split("x")) or not all(map(str.isdecimal, sizes)):
        raise ValueError(f"malformed graph: write {name}:{example}, not {text}")
    _check_size(node_count := math.prod(map(int, sizes)))
    if node_count < 2:
        raise ValueError("malformed graph: it has fewer than two agents")
    return _build_from_edges(np.array(list(FAMILIES[name](*map(int, sizes))), float))


def _build_from_named_edges(
    edges: Sequence[Edge], nodes: Iterable[Hashable] = (), is_directed: bool = False
) -> tuple[Floats, list[Any]]:
    """Return the adjacency matrix and its nodes: integers sorted, names by first appearance."""
    names: list[Any] = list(dict.fromkeys([*nodes, *(node for edge in edges for node in edge[:2])]))
    _check_size(len(names))
    if all(isinstance(name, Integral) for name in names):
        names.sort()
    indices = {name: index for index, name in enumerate(names)}
    adjacency = np.zeros((len(names), len(names)))
    for source, target, weight in edges:
        entry = indices[source], indices[target]
        adjacency[entry] = validate_number(f"the weight of the edge {source, target}", weight)
        if not is_directed:
            adjacency[entry[::-1]] = adjacency[entry]
    return adjacency, names


def _is_named_edge(edge: Any) -> bool:
    is_edge = isinstance(edge, list | tuple) and len(edge) in (2, 3)
    return is_edge and all(isinstance(node, str) for node in edge[:2])


def _parse_graph(graph: Graph) -> tuple[Floats, Sequence[Any]]:
    """Return the unvalidated adjacency matrix of ``graph``, and its node names if it has any."""
    if isinstance(graph, str) and _FAMILY.fullmatch(graph) and not Path(graph).is_file():
        return _build_from_family(graph), ()
    if isinstance(graph, str | Path):
        edges, matrix = read_graph(graph)
        return _build_from_named_edges(edges) if matrix is None else (_build_from_array(matrix), ())
    if hasattr(graph, "is_multigraph"):
        if graph.is_multigraph():
            raise ValueError("malformed graph: merge the parallel edges of a multigraph first")
        edges = list(graph.edges(data="weight", default=1.0))
        return _build_from_named_edges(edges, graph.nodes, graph.is_directed())
    if isinstance(graph, list | tuple) and graph and all(map(_is_named_edge, graph)):
        return _build_from_named_edges([(edge[0], edge[1], (*edge, 1.0)[2]) for edge in graph])
    if issparse(graph):
        _check_size(max(graph.shape))
        graph = graph.toarray()
    return _build_from_array(graph), ()


def build_adjacency_matrix(graph: Graph) -> Floats:
    """Return the validated adjacency matrix of an undirected, connected graph.

    ``graph`` is such a matrix, a list of ``(i, j)`` or ``(i, j, weight)`` edges, a CSV file of
    either, one of `FAMILIES` with its size, or a NetworkX graph; the paper's ring if None.

    A matrix may be a nested list, a NumPy array or a SciPy sparse one. An edge's ``weight`` is 1
    unless it is given. Numbered nodes enter the state in ascending order, and named ones in
    order of first appearance. A list numbers its nodes from 0, while a file may use any
    integers. A file's header is optional; with one, the columns ``source``, ``target`` and
    ``weight`` may come in any order. The limits are 500 nodes and 20,000 edges.
    """
    adjacency, names = _parse_graph(f"ring:{PAPER_AGENTS}" if graph is None else graph)
    _check_size(len(adjacency), int(np.count_nonzero(adjacency)) // 2)
    _check_adjacency(adjacency, names or range(len(adjacency)))
    return adjacency


def _build_from_array(graph: Graph) -> Floats:
    """Return the adjacency matrix of an array, which is either that matrix or an edge list.

    A square array is a matrix if it has more than three rows or a zero diagonal. A list of two or
    three edges with a zero diagonal would be malformed anyway.
    """
    if isinstance(graph, Sequence | np.ndarray) and np.iterable(graph) and len(graph):
        # Check the size before copying. Only a matrix has rows of more than three entries.
        is_wide = isinstance(graph[0], Sized) and len(graph[0]) > 3
        _check_size(*((len(graph), 0) if is_wide else (0, len(graph))))
    try:
        table = validate_finite_array("the graph", graph, (None, None))
    except ValueError as error:
        raise ValueError(f"malformed graph: {error}") from error
    rows, columns = table.shape
    is_matrix = rows == columns and (rows > 3 or not table.diagonal().any())
    is_symmetric = rows == columns and np.array_equal(table, table.T)
    if is_matrix and (is_symmetric or rows > 2):
        return table
    if rows and columns in (2, 3):
        return _build_from_edges(table)
    raise ValueError(
        f"malformed graph: shape {table.shape} is neither a square adjacency matrix nor a "
        "list of (i, j) or (i, j, weight) edges"
    )


def _check_adjacency(adjacency: Floats, names: Sequence[Any]) -> None:
    """Raise ValueError unless the graph is undirected, connected and without self-loops."""
    for is_invalid, message in (
        (len(adjacency) < 2, "it has fewer than two agents"),
        ((adjacency < 0).any(), "a weight is negative"),
        (adjacency.diagonal().any(), "a node has a self-loop"),
        (not np.array_equal(adjacency, adjacency.T), "its adjacency matrix is not symmetric"),
    ):
        if is_invalid:
            raise ValueError(f"malformed graph: {message}")
    component_count, labels = connected_components(adjacency != 0)
    if component_count > 1:
        unreachable = [names[index] for index in np.flatnonzero(labels != labels[0]).tolist()]
        may_be_header = isinstance(names[0], str) and len(unreachable) == len(names) - 2
        raise ValueError(
            f"disconnected graph: no path leads from node {names[0]!r} to the nodes {unreachable}"
            + ". If that is a header, call the columns source and target" * may_be_header
        )


def apply_laplacian(adjacency: Floats, values: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return L·values. Each entry is an ``UnevaluatedExpr``, so that it is computed once."""
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    return [
        sympy.UnevaluatedExpr(
            sympy.Add(*(sympy.Rational(row[j]) * values[j] for j in np.flatnonzero(row).tolist()))
        )
        for row in laplacian
    ]


def tile_pattern(pattern: Sequence[float], count: int) -> list[float]:
    """Return ``pattern`` repeated cyclically to the length ``count``."""
    return np.resize(pattern, count).tolist()
