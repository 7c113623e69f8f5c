"""The forms and the size of a consensus graph."""

import networkx as nx
import numpy as np
import pytest

from qcodesign.envs import make_env
from qcodesign.envs.plants.graphs import build_adjacency_matrix


def make_ring_edges(count):
    return [(node, (node + 1) % count) for node in range(count)]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (make_ring_edges(5000), "5,000 agents; the limit is 500"),
        (np.broadcast_to(1.0, (10**5, 10**5)), "100,000 agents; the limit is 500"),
        (np.broadcast_to(1.0, (10**9, 2)), "1,000,000,000 edges; the limit is 20,000"),
        (1 - np.eye(300), "44,850 edges; the limit is 20,000"),
    ],
)
def test_oversized_graph_is_rejected(graph, message):
    with pytest.raises(ValueError, match=message):
        make_env("consensus1", graph=graph)


def test_any_graph_of_200_agents_is_allowed():
    assert build_adjacency_matrix(make_ring_edges(200)).sum() == 400
    assert build_adjacency_matrix(1 - np.eye(200)).sum() == 200 * 199


@pytest.mark.parametrize(
    ("name", "graph"),
    [
        ("ring:50", nx.cycle_graph(50)),
        ("Ring:2", nx.path_graph(2)),
        ("path:3", nx.path_graph(3)),
        ("star:4", nx.star_graph(3)),
        ("complete:3", nx.complete_graph(3)),
        ("grid:3x4", nx.grid_2d_graph(3, 4)),
    ],
)
def test_families_and_networkx_graphs_match_the_networkx_matrix(name, graph):
    for representation in (name, graph, graph.to_directed(), nx.to_scipy_sparse_array(graph)):
        np.testing.assert_array_equal(
            build_adjacency_matrix(representation), nx.to_numpy_array(graph)
        )


@pytest.fixture
def read_adjacency(tmp_path):
    def write_and_read(text):
        (tmp_path / "edges.csv").write_text(text, encoding="cp1252")
        return build_adjacency_matrix(tmp_path / "edges.csv").tolist()

    return write_and_read


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1,2,0.5\n",
        "0,1,2\n1,2,0.5\n1,0,2\n",
        "Lines, 2024 edition\nvon;nach;Gewicht\n30;20;0,5\n10;20;2\n",
        "Köln,Zürich,2\nZürich,Wien,0.5\n",
        "Id,Weight,Target,Source\n7,2,1,0\n8,0.5,2,1\n",
        ",source,target,weight\n0,0,1,2\n1,1,2,0.5\n",
        "0,2,0\n2,0,0.5\n0,0.5,0\n",
        ",a,b,c\na,0,2,0\nb,2,0,0.5\nc,0,0.5,0\n",
        ",0,1,2\n0,0,2,0\n1,2,0,0.5\n2,0,0.5,0\n",
    ],
)
def test_weighted_file_formats_are_parsed(read_adjacency, text):
    assert read_adjacency(text) == [[0, 2, 0], [2, 0, 0.5], [0, 0.5, 0]]


@pytest.mark.parametrize(
    "text", ["a,b\nb,c\n", "from,to\na,b\nb,c\n", "a,b\n1,2\n2,3\n", "0 1\n1 2", "i,j\nj,k\n"]
)
def test_header_is_distinguished_from_an_edge(read_adjacency, text):
    path = build_adjacency_matrix([("a", "b"), ("b", "c")]).tolist()
    assert read_adjacency(text) == path == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nc,d\nd,e\n", "from node 'a' to the nodes .'c', 'd', 'e'.. If that is a header"),
        ("0,1\n1,2x\n", "line 2: '2x' follows the node 0"),
        ("a,b\nB,c\nc,a\n", "line 2: 'B' and 'b' differ only in letter case"),
        ("0,1,2\n1,0,3\n", "line 2: line 1 gives this edge the weight 2"),
        ("0,1,2\n1,2\n", "line 2: the weight is missing"),
        ("a,b,heavy\nb,c,1\nc,a,1\n", "line 1: the weight is 'heavy'"),
        ("0,1,1\n1,2,0,5\n", "line 2: '1,2,0,5' has 4 cells"),
        ("0,1\n1,1\n", "line 2: the node 1 is joined to itself"),
        (",1\n1,2\n2,0\n", "line 1: a node is missing"),
        ("a,\nb,c\nc,a\n", "line 1: the edge from 'a' lacks its other node"),
        ("a,b\nb\0,c\nc,a\n", "line 2: a zero byte"),
        ("source,target\n", "no edge"),
    ],
)
def test_invalid_file_is_rejected_with_its_cause(read_adjacency, text, message):
    with pytest.raises(ValueError, match=message):
        read_adjacency(text)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ("rign:5", "did you mean 'ring'"),
        ("grid:5", "write grid:4x5"),
        ("complete:100000", "the limit is 500"),
        ("ring:1", "fewer than two"),
        ("nowhere.csv", "there is no file nowhere.csv"),
        (nx.DiGraph([(0, 1)]), "not symmetric"),
        (nx.MultiGraph([(0, 1), (0, 1)]), "parallel edges"),
        (nx.Graph({"a": ["b"], "alone": []}), "alone"),
    ],
)
def test_invalid_family_or_networkx_graph_is_rejected_with_its_cause(graph, message):
    with pytest.raises(ValueError, match=message):
        build_adjacency_matrix(graph)
