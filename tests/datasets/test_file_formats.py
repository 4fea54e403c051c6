"""Files as other tools write them, and the options that settle what is ambiguous."""

import contextlib
import io
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

from scv_torch.datasets import read_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RING = [(10, 20), (20, 30), (30, 10)]
WEIGHTED_RING = [(10, 20, 0.5), (20, 30, 2), (30, 10, 3)]
PATH = [(0, 1), (1, 2)]
WORDS = [("ann", "bob"), ("bob", "cy"), ("cy", "ann")]
BANNER = "%%MatrixMarket matrix coordinate "


def edges_of(data):
    """The edges in the file's own ids, each with its weight if there is one."""
    ids = data.get("node_ids", range(data.num_nodes))
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    weights = [] if data.edge_weight is None else [data.edge_weight.tolist()]
    ends = ([ids[node] for node in row] for row in data.edge_index.tolist())
    return list(zip(*ends, *weights, strict=True))


def doubting(words):
    return pytest.warns(UserWarning, match=words) if words else contextlib.nullcontext()


def saved(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


CLEAR = [
    ('"a" "b"\n"1" 10 20\n"2" 20 30\n"3" 30 10\n', RING),
    ('"to" "from"\n"7" 20 10\n', RING[:1]),
    ('"from"\t"to"\t"weight"\n"4"\t10\t20\t0.5\n"9"\t20\t30\t2\n', WEIGHTED_RING[:2]),
    ('"V1" "V2"\n"e1" "ann" "bob"\n"e2" "bob" "cy"\n', WORDS[:2]),
    ('"";"from";"to";"weight"\n"1";10;20;0,5\n"2";20;30;2\n', WEIGHTED_RING[:2]),
    ("Unnamed: 0,a,b\n0,10,20\n1,20,30\n", RING[:2]),
    ("cited,source\n1,0\n2,1\n", PATH),
    ("src,dst\nal,Flat # 2\ncy,Flat # 3\n", [("al", "Flat # 2"), ("cy", "Flat # 3")]),
    ("src,dst,w\nFlat # A,Flat # B,2\n", [("Flat # A", "Flat # B", 2)]),
    ('src dst\n"a # b" c # note\n', [("a # b", "c")]),
    ("0,1 # 5 times\n1,2\t# x,y\n", PATH),
    ("# dst\tsrc\n1\t0\n2\t1\n", PATH),
    ("My links\n# dst src\n1 0\n2 1\n", PATH),
    ("# Format: target,source\n# made by hand\n1 0\n2 1\n", PATH),
    ("# SRC TGT TS\n0 1 17\n1 2 30\n", PATH),
    ("# FromNodeId\tToNodeId\tSign\n0\t1\t-1\n1\t2\t1\n", [(0, 1, -1), (1, 2, 1)]),
    ("ToNodeId\t# FromNodeId\n1\t0\n2\t1\n", PATH),
    ("# Directed\nSign # src dst\n-1 0 1\n1 1 2\n", [(0, 1, -1), (1, 2, 1)]),
    ("0 1 # to from\n1 2\n", PATH),
    ("% asym posweighted\n1 2 4 99\n2 3 5 100\n", [(1, 2, 4), (2, 3, 5)]),
    ("3 2\n0 1 0.5\n1 2 2\n", [(0, 1, 0.5), (1, 2, 2)]),
    ("3\n2\n0 1\n1 2\n", PATH),
    ("007,012\n012,020\n", [(7, 12), (12, 20)]),
    ("10 pp 20\n20 pd 30\n30 pp 10\n", RING),
    ("c a road\np sp 3 2\nc arcs\na 1 2 7\na 2 3 9\n", [(0, 1, 7), (1, 2, 9)]),
    ("p max 3 2\nn 1 s\nn 3 t\na 1 2 7\na 2 3 9\n", [(0, 1, 7), (1, 2, 9)]),
    ("c Jos\xe9\np sp 2 1\na 1 2 7\n".encode("latin-1"), [(0, 1, 7)]),
    ("# Jos\xe9\n0 1\n1 2\n".encode("latin-1"), PATH),
    (f"{BANNER}real general\n% \xe9\n2 2 1\n1 2 +1.5e+1\n".encode("latin-1"), [(0, 1, 15)]),
    (f"{BANNER}pattern general\n% 3 3 2\n1 2\n2 3\n", PATH),
    (f"{BANNER}integer general\n%3 3 2\n1 2 4\n2 3 5\n", [(0, 1, 4), (1, 2, 5)]),
    (f"{BANNER}integer general\n%9 9 2\n3 3 1\n2 3 5\n", [(1, 2, 5)]),
]


@pytest.mark.parametrize(("content", "edges"), CLEAR)
def test_a_clear_file_is_read_without_a_word(content, edges, read):
    assert edges_of(read(content)) == edges


TIMED = "0 1 1400000009\n1 2 1400000000\n"
# The file, its edges by default, words of the warning, options that settle it, and its edges then.
AMBIGUOUS = [
    (TIMED, PATH, "times; columns=", {"columns": (0, 1)}, PATH),
    ("0,1,2020-01-05\n1,2,2021-11-30\n", PATH, "times", {"columns": (1, 0)}, [(1, 0), (2, 1)]),
    ("0,1,2011\n1,2,2014\n", [(0, 1, 2011), (1, 2, 2014)], "times", {"columns": (0, 1)}, PATH),
    ("0,1,-3,1400000000.5\n", [(0, 1, -3)], "weight and time", {"columns": (0, 1)}, PATH[:1]),
    (
        "0,10,20\n1,20,30\n2,30,10\n",
        [(0, 10, 20), (1, 20, 30), (2, 30, 10)],
        r"columns=\(1, 2\)",
        {"columns": (1, -1)},
        RING,
    ),
    ("0,ann,bob\n1,bob,cy\n2,cy,ann\n", WORDS, "row numbers", {"columns": (1, 2)}, WORDS),
    ("from to\n1 10 20\n2 20 30\n", RING[:2], "row names", {"columns": ("from", "to")}, RING[:2]),
    (
        "from to\n4 10 20\n9 20 30\n",
        [(4, 10, 20), (9, 20, 30)],
        r"columns=\(1, 2\)",
        {"columns": (1, 2)},
        RING[:2],
    ),
    ("0 likes 1\n1 likes 2\n", PATH, "the relation", {"columns": (0, 2)}, PATH),
    (
        "1 tea 50\n2 tea 1\n1 jam 1\n",
        [("1", "tea", 50), ("2", "tea", 1), ("1", "jam", 1)],
        r"columns=\(0, 2, 1\)",
        {"columns": (0, 2, 1)},
        [(1, 50), (2, 1), (1, 1)],
    ),
    ("0,1\n10,20\n20,30\n30,10\n", [(0, 1), *RING], "header", {"columns": ("0", "1")}, RING),
    ("x,y\nann,bob\n", [("x", "y"), WORDS[0]], "header", {"columns": ("X", "y")}, WORDS[:1]),
    ("a,b,n\n0,1,4\n", PATH[:1], "'n' not read", {"columns": ("a", 1, "n")}, [(0, 1, 4)]),
    ("# src dst n\n0 1 4\n", [(0, 1, 4)], "'n' was", {"columns": ("dst", "src")}, [(1, 0)]),
    ("3 3\n0 1\n1 2\n0 2\n", [*PATH, (0, 2)], "num_nodes=3", {"num_nodes": 3}, [*PATH, (0, 2)]),
    ("3 2\n0 1\n1 2\n", [(3, 2), *PATH], "num_nodes=3", {"num_nodes": 4}, [(3, 2), *PATH]),
    ("01,2\n1,2\n", [("01", "2"), ("1", "2")], "first_id=", {"first_id": 1}, [(0, 1), (0, 1)]),
    ("1, 2\n4, 1\n", [(1, 2), (4, 1)], "first_id=1", {"first_id": 1}, [(0, 1), (3, 0)]),
    ("0 1 {'km': 4}\n", PATH[:1], "'km' not read", {"columns": (0, 1, "km")}, [(0, 1, 4)]),
    ("p min 2 1\na 1 2 0 4 9\n", PATH[:1], "columns=", {"columns": (1, 2, 5)}, [(0, 1, 9)]),
]


@pytest.mark.parametrize(("content", "guess", "words", "options", "edges"), AMBIGUOUS)
def test_a_guess_warns_and_an_option_settles_it(content, guess, words, options, edges, read):
    with pytest.warns(UserWarning, match=rf"graph\.txt: .*{words}") as caught:
        assert edges_of(read(content)) == guess
    assert caught[0].filename == read.__code__.co_filename
    assert edges_of(read(content, **options)) == edges


@pytest.mark.parametrize(
    ("content", "edges", "words"),
    [
        ("5\tkim03\n5\t8\n9\t5\n", [("5", "kim03"), ("5", "8"), ("9", "5")], "'kim03' is among"),
        ("src,dst\nal,Flat # A\n", [("al", "Flat # A")], "part of an id"),
        ("# c\nsrc,dst\nal,B # x\nal,B # y\n", [("al", "B")] * 2, "taken for a comment"),
        ("p edge 3 2\ne 1 2\ne 2 3\n", PATH, "to_undirected"),
        ("% sym unweighted\n1 2\n", [(1, 2)], "to_undirected"),
        ("# Nodes: 2 Edges: 1\n0 2\n", [(0, 2)], "declares 2 nodes"),
    ],
)
def test_other_doubts(content, edges, words, read):
    with pytest.warns(UserWarning, match=words):
        assert edges_of(read(content)) == edges


@pytest.mark.parametrize(
    ("content", "options", "nodes"),
    [
        ("# Nodes: 7 Edges: 1\n# FromNodeId\tToNodeId\n0\t2\n", {}, 7),
        ("% asym unweighted\n% 1 7 7\n1 3\n", {}, 7),
        ("p sp 7 1\na 1 3 1\n", {}, 7),
        ("7\n0 2\n", {"num_nodes": 7}, 7),
        ("5 7\n", {"first_id": 5}, 3),
        ("1 3\n", {"first_id": 1, "num_nodes": 7}, 7),
    ],
)
def test_nodes_without_edges_are_kept(content, options, nodes, read):
    data = read(content, **options)
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0], [2]], nodes)


def test_the_tu_collection_counts_its_nodes_in_another_file(read, tmp_path):
    (tmp_path / "M_graph_indicator.txt").write_text("1\n1\n1\n2\n2\n")
    data = read("1, 2\n4, 1\n", "M_A.txt")
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0, 3], [1, 0]], 5)


def test_sif_has_several_targets_lone_nodes_and_names_with_spaces(read):
    data = read("p 53\tbinds\tb\tc\nalone\nb\tcuts\tc\n", "net.sif")
    assert edges_of(data) == [("p 53", "b"), ("p 53", "c"), ("b", "c")]
    assert data.node_ids == ["p 53", "b", "c", "alone"]


def test_columns_leaves_the_others_unread(read):
    assert edges_of(read("0,1,x,y\n1,2\n2,0\n0,2,z\n", columns=(0, 1))) == [*PATH, (2, 0), (0, 2)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("% bip unweighted\n% 3 2 3\n1 1\n2 3\n2 2\n", "bipartite=True"),
        ("userId,movieId\n0,0\n1,2\n1,1\n", "bipartite=True"),
        ("# author paper\n1 1\n2 3\n2 2\n", "bipartite=True"),
        ("user_id,friend_id\n0,0\n1,2\n1,1\n", ""),
    ],
)
def test_two_sides(content, words, read):
    with doubting(words):
        assert read(content).num_nodes == 3
    data = read(content, bipartite=True)
    assert data.edge_index.tolist() == [[0, 1, 1], [2, 4, 3]]
    assert (data.num_nodes, data.node_type.tolist()) == (5, [0, 0, 1, 1, 1])


def test_two_sides_of_text_and_of_a_matrix(read):
    data = read("src,dst\na,b\nb,a\n", bipartite=True)
    assert (data.edge_index.tolist(), data.node_ids) == ([[0, 1], [2, 3]], ["a", "b", "b", "a"])
    data = read(f"{BANNER}pattern general\n2 3 1\n2 1\n", bipartite=True)
    assert (edges_of(data), data.node_type.tolist()) == ([(1, 2)], [0, 0, 1, 1, 1])


@pytest.mark.parametrize("separator", [",", "\t", " ", ";"])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("edges", [RING, WEIGHTED_RING, WORDS])
def test_pandas(edges, index, separator, tmp_path):
    frame = pd.DataFrame(edges, columns=["source", "target", "weight"][: len(edges[0])])
    frame.to_csv(tmp_path / "edges.zip", sep=separator, index=index)
    assert edges_of(read_graph(tmp_path / "edges.zip")) == edges


def test_pandas_with_its_default_header(read):
    assert edges_of(read(pd.DataFrame(RING).to_csv())) == RING


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_networkx(delimiter, read):
    def written(write, graph):
        write(graph, file := io.BytesIO(), delimiter=delimiter)
        return read(file.getvalue())

    graph = nx.DiGraph(WORDS)
    assert edges_of(written(nx.write_edgelist, graph)) == WORDS
    graph.add_edge("ann", "bob", note="a, 'weight': 9 # b", inner={"weight": 8}, weight=0.5)
    graph.add_edge("bob", "cy", weight=np.float64(2))
    weighted = [(*edge, weight) for edge, weight in zip(WORDS, (0.5, 2, 1), strict=True)]
    assert edges_of(written(nx.write_edgelist, graph)) == weighted

    graph = nx.DiGraph([(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)])
    graph.add_node(3)
    data = written(nx.write_adjlist, graph)
    assert (edges_of(data), data.num_nodes) == (list(graph.edges), 4)
    assert edges_of(written(nx.write_edgelist, nx.grid_2d_graph(1, 2))) == [("(0, 0)", "(0, 1)")]


def test_scipy_writes_unsigned_integers(read):
    matrix = sparse.coo_array(np.array([[0, 3], [1, 0]], np.uint32))
    assert edges_of(read(saved(mmwrite, matrix))) == [(0, 1, 3), (1, 0, 1)]


def test_numpy(read):
    ring, weighted = np.array(RING), np.array([*WEIGHTED_RING, (10, 10, 1)])
    for array in (ring, ring.T, ring.astype(np.float32), ring.astype(np.uint64)):
        assert edges_of(read(saved(np.save, array))) == RING
        assert edges_of(read(saved(np.savez, array))) == RING
    assert edges_of(read(saved(np.save, weighted))) == [*WEIGHTED_RING, (10, 10, 1)]
    assert edges_of(read(saved(np.save, np.array(WORDS)))) == WORDS
    assert edges_of(read(saved(np.save, np.eye(4, k=2)))) == [(0, 2), (1, 3)]
    assert edges_of(read(saved(np.savetxt, ring[:, ::-1], header="dst src"))) == RING
    with pytest.warns(UserWarning, match="first row"):
        assert edges_of(read(saved(np.save, ring[[0, 2]]))) == [(10, 30), (20, 10)]
    assert edges_of(read(saved(np.save, ring[[0, 2]]), columns=(0, 1))) == [RING[0], RING[2]]

    data = read(saved(np.savez, edge_index=ring.T, edge_weight=[0.5, 2, 3], num_nodes=40))
    assert (edges_of(data), data.num_nodes) == (WEIGHTED_RING, 40)
    assert edges_of(read(saved(np.savez, dst=ring[:, 1], src=ring[:, 0]))) == RING
    assert edges_of(read(saved(np.savez, p=ring[:, 1], q=ring[:, 0]), columns=("q", "p"))) == RING
    unread = np.array([{}], object)
    csr = saved(np.savez, adj_indices=[1, 2], adj_indptr=[0, 1, 2, 2], names=unread)
    assert edges_of(read(csr)) == PATH


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (nx.write_pajek, "Pajek"),
        (nx.write_multiline_adjlist, "multiline adjacency"),
    ],
)
def test_a_format_that_is_not_read_is_named(write, name, read):
    write(nx.path_graph(3), file := io.BytesIO())
    with pytest.raises(ValueError, match=name):
        read(file.getvalue())


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("% c\n4 2\n2\n1 3\n2\n\n", {}, "METIS"),
        ("3 3\n2 3\n1 3\n1 2\n", {}, "METIS"),
        ("3 2 001\n2 7\n1 7 3 9\n2 9\n", {}, "METIS"),
        ("digraph G {\n0 -> 1\n}\n", {}, "DOT"),
        ("[[0, 1],\n[1, 2]]\n", {}, "JSON"),
        ("p sp 3 9\na 1 2 1\n", {}, "line 1 .*9 edges are due"),
        ("p sp 3 2\na 1 2 1\na 1 4 1\n", {}, "line 3 .*from 1 to 3"),
        ("0 1 {}\n1 2 {'weight': None}\n", {}, "line 2 .*None.*weight"),
        ("0,1\n1,2\n2,about 3\n", {}, "line 3 .*integer"),
        ("0 1\n1 2\n2 NA\n", {}, "line 3 .*integer"),
        ("0 1\n1 2\n2 0\n(3 rows)\n", {}, "line 4 .*integer"),
        ("1 2\n2 kim03\n", {"first_id": 1}, "line 2 .*node numbers"),
        ("1 2\n0 1\n", {"first_id": 1}, "line 2 .*from 1 to 2"),
        ("1 2\n2 3\n", {"num_nodes": 3}, "line 2 .*first_id=1"),
        ("1 9999999999\n", {"first_id": 1}, "the limit"),
        ("0 1 2 3\n", {}, "columns="),
        ("0 1\n", {"columns": (0, 2)}, "only 0 to 1"),
        ("0 1\n", {"columns": (0, -2)}, "twice"),
        ("0 1\n", {"columns": (0,)}, "two or three"),
        ("a,b\n0,1\n", {"columns": ("a", "c")}, "'c', and the header has 'a', 'b'"),
        (f"{BANNER}pattern general\n2 3 1\n2 1\n", {}, "bipartite=True"),
        (f"{BANNER}pattern general\n2 2 1\n2 1\n", {"columns": (1, 0)}, "does not apply"),
        (f"{BANNER}pattern general\n2 2 1\n2 1\n", {"first_id": 0}, "counts from 1"),
        (saved(np.save, np.array([[0.5, 1]])), {}, "edge 0: .*integer"),
        (saved(np.save, np.array([[{}, 1]], object)), {}, "not a matrix"),
        (saved(np.savez, p=[0], q=[1]), {}, "p, q; .*columns="),
        (saved(np.savez, adj_indices=[7], adj_indptr=[0, 1]), {}, "not a matrix"),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_a_refusal_names_its_cause(content, options, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


@pytest.mark.parametrize("options", [{"columns": "ab"}, {"columns": (0.0, 1)}, {"first_id": "1"}])
def test_an_option_of_the_wrong_type(options, read):
    with pytest.raises(TypeError, match=r"column|first_id"):
        read("0 1\n", **options)


OPTIONS = [{}, {"bipartite": True}, {"first_id": 1}, {"num_nodes": 3}, {"columns": (1, 0, 2)}]


@settings(max_examples=100, derandomize=True)
@given(
    st.sampled_from([case[0] for case in CLEAR + AMBIGUOUS if isinstance(case[0], str)]),
    st.text("01,. \t\n\"#%a{}'", max_size=4),
    st.sampled_from(OPTIONS),
    st.data(),
)
def test_damage_gives_a_graph_or_a_value_error(read, text, junk, options, draw):
    place = draw.draw(st.integers(0, len(text)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data = read(text[:place] + junk + text[place + 1 :], **options)
    except ValueError as error:
        assert "graph.txt: " in str(error)
    else:
        assert data.validate()
