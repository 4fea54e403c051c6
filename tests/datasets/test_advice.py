"""Doing what a message advises gives the right graph, in Python and on the command line."""

import argparse
import ast
import io
import re
import shlex
import warnings
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat
from torch_geometric.utils import to_undirected

from scv_torch.bench.graphs import from_file
from scv_torch.cli.arguments import add_file_options, file_options
from scv_torch.datasets import read_graph

PATH = [(0, 1), (1, 2)]
RING = [*PATH, (2, 0)]
WEIGHTED = [(0, 1, 4), (1, 2, 5)]
SQUARE = "0,1,0,0\n0,0,1,0\n0,0,0,0\n0,0,0,0\n"
T = 1_400_000_000
LONG_RING = [(n, (n + 1) % 6) for n in range(6)]


def written(write, value):
    file = io.BytesIO()
    write(*((file, value) if write in (np.save, savemat, sparse.save_npz) else (value, file)))
    return file.getvalue()


def array(rows):
    return written(np.save, np.array(rows))


def summary(data):
    """The number of nodes, and the edges with any weights or relations."""
    extras = [data[key].tolist() for key in ("edge_weight", "edge_type") if key in data]
    return data.num_nodes, list(zip(*data.edge_index.tolist(), *extras, strict=True))


@pytest.fixture
def said(read):
    def said(content, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                read(content, **options)
            except ValueError as error:
                return str(error)
        return "\n".join(str(warning.message) for warning in caught)

    return said


# The file, the options so far, the options that its message spells out, and the graph then.
OPTIONS = [
    ("7\n0 1\n1 2\n", {}, "num_nodes=7", 7, PATH),
    ("3\n1 2\n2 3\n", {}, "num_nodes=3 and first_id=1", 3, PATH),
    ("4\n0 1\n1 2\n2 0\n0 1\n", {}, "num_nodes=4", 4, [*RING, (0, 1)]),
    ("3\n0 1 1\n1 3 0\n2 0 1\n", {}, "columns=(0, 1)", 4, [(0, 1), (1, 3), (2, 0)]),
    ("4 2\n0 1\n1 2\n", {}, "num_nodes=4", 4, PATH),
    ("5 3\n0 1\n1 2\n2 0\n", {}, "num_nodes=5", 5, RING),
    ("5 2\n1 2 4\n2 3 5\n", {}, "first_id=1", 5, WEIGHTED),
    ("1 2\n2 4\n", {}, "first_id=1", 4, [(0, 1), (1, 3)]),
    ("5 6\n6 7\n", {"num_nodes": 3}, "first_id=5", 3, PATH),
    ("p sp 3 2\na 0 1 4\na 1 2 5\n", {}, "first_id=0", 3, WEIGHTED),
    ("p min 3 2\na 1 2 0 4\na 2 3 0 5\n", {}, "columns=(1, 2, 4)", 3, WEIGHTED),
    ("0,1\n10,20\n20,30\n", {}, "columns=('0', '1')", 3, PATH),
    ("0,1,2\n10,20,4\n20,30,5\n", {}, "columns=('0', '1', '2')", 3, WEIGHTED),
    ("Who (x);it's, y\na;b\nb;c\n", {}, "columns=('Who (x)', \"it's, y\")", 3, PATH),
    ("s,p,o\na,x,b\nb,x,c\n", {}, "columns=('s', 'o', 'p')", 3, [(0, 1, 0), (1, 2, 0)]),
    ("from to\n0 1 4\n1 2 5\n", {}, "columns=(0, 1, 2)", 3, WEIGHTED),
    ("from to\n7 0 1\n9 1 2\n", {}, "columns=(1, 2)", 3, PATH),
    ("# src dst n\n0 1 4\n1 2 5\n", {}, "columns=(0, 1)", 3, PATH),
    (f"0 1 {T}\n1 2 {T}\n", {}, "columns=(0, 1, 2)", 3, [(0, 1, T), (1, 2, T)]),
    ("0,1,2020-01-05\n1,2,2021-11-30\n", {}, "columns=(0, 1)", 3, PATH),
    ("0,1,2011\n1,2,2014\n", {}, "columns=(0, 1)", 3, PATH),
    ("0,a,b\n1,b,c\n2,c,a\n", {}, "columns=(1, 2)", 3, RING),
    ("0,10,20\n1,20,30\n2,30,10\n", {}, "columns=(1, 2)", 3, RING),
    ("".join(f"{a % 2} {a} {b}\n" for a, b in LONG_RING), {}, "columns=(1, 2)", 6, LONG_RING),
    ("".join(f"{a + 9} 0 {b + 9}\n" for a, b in LONG_RING), {}, "columns=(0, 2)", 6, LONG_RING),
    ("cites 0 1\ncites 1 2\n", {}, "columns=(1, 2, 0)", 3, [(0, 1, 0), (1, 2, 0)]),
    ("0 x 1\n1 y 2\n", {}, "columns=(0, 2, 1)", 3, [(0, 1, 0), (1, 2, 1)]),
    ("4 a b\n5 b c\n", {}, "columns=(1, 2)", 3, PATH),
    ("a 4 b\nb 5 c\n", {}, "columns=(0, 2, 1)", 3, WEIGHTED),
    ("a on 1990-01-02\nb on 1990-01-02\n", {}, "columns=(0, 2, 1)", 3, [(0, 1, 0), (2, 1, 0)]),
    ("1 tea 1\n2 tea 3\n", {}, "columns=(0, 1, 2)", 3, [(0, 1, 1), (2, 1, 3)]),
    ("a b x\nc d x\n", {}, "columns=(0, 1, 2)", 4, [(0, 1, 0), (2, 3, 0)]),
    ("0 1 {'c': 'x', 'km': 4}\n1 2 {'km': 5}\n", {}, "columns=(0, 1, 'km')", 3, WEIGHTED),
    ("user,item\n0,0\n1,0\n", {}, "bipartite=True", 3, [(0, 2), (1, 2)]),
    (written(sparse.save_npz, sparse.eye(1, 2, format="coo")), {}, "bipartite=True", 3, PATH[:1]),
    (
        ",a,b,c,d\n" + re.sub("(?m)^0", "{},0", SQUARE).format(*"wxyz"),
        {},
        "bipartite=True",
        8,
        [(0, 5), (1, 6)],
    ),
    (array([*WEIGHTED, (2, 0, 6)]), {}, "columns=(0, 1, 2)", 3, [*WEIGHTED, (2, 0, 6)]),
    (array([[0, 1], [2, 0]]), {}, "columns=(0, 1)", 3, [(0, 1), (2, 0)]),
    (array([[0, 1, T + 0.5], [1, 2, T]]), {}, "columns=(0, 1, 2)", 3, [(0, 1, T), (1, 2, T)]),
]


def short(value):
    return "binary" if isinstance(value, bytes) else None


@pytest.mark.parametrize(("content", "before", "advice", "nodes", "edges"), OPTIONS, ids=short)
def test_an_option_that_is_spelt_out(content, before, advice, nodes, edges, said, read, tmp_path):
    assert advice in said(content, **before)
    call = ast.parse(f"f({advice.replace(' and ', ', ')})", mode="eval").body
    options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    assert said(content, **before | options) == ""
    assert summary(read(content, **before | options)) == (nodes, edges)

    try:
        note = from_file(str(tmp_path / "graph.txt"), before)[1]
    except ValueError as error:
        note = str(error)
    add_file_options(parser := argparse.ArgumentParser())
    word = r"""(?:\d+|(?:'[^']*'|"[^"]*")+|km\b|[spo]\b)"""
    flags = re.findall(rf"--columns(?: {word}){{2,3}}|--[-a-z]+(?: \d+)?", note)
    parsed = [file_options(parser.parse_args(shlex.split(f))) for f in flags if f != "--columns"]
    for name, value in options.items():
        assert {name: list(value) if name == "columns" else value} in parsed


# The file, words of its message, the file and the options after the advice, and the graph then.
IN_WORDS = [
    ("0 1 7 8\n1 2 7 8\n", "lists edges, pass columns=", None, {"columns": (0, 1)}, PATH),
    ("a,b,c,d\n0,1,7,8\n1,2,7,8\n", "pass columns=", None, {"columns": ("a", "b")}, PATH),
    (f"0 1 4 {T}\n1 2 5 {T}\n", "columns= settles", None, {"columns": (0, 1, 2)}, WEIGHTED),
    ("u,v,n\n0,1,4\n1,2,5\n", "columns= chooses", None, {"columns": ("u", "v", "n")}, WEIGHTED),
    ("0,1\n1,2,x\n2,0\n", "columns= to skip", None, {"columns": (0, 1)}, RING),
    ("p sp 3 2\na 1 2\na 2 3 9\n", "columns= to skip", None, {"columns": (1, 2)}, PATH),
    ("0,1,4\n1,2,?\n", "two ends alone", None, {"columns": (0, 1)}, PATH),
    ("a,x,b\nb,,c\nc,x,a\n", "two ends alone", None, {"columns": (0, 2)}, RING),
    ("01,2\n2,3\n3,1\n", "first_id= reads them as numbers", None, {"first_id": 1}, RING),
    ("# Nodes: 9 Edges: 2\n1 2\n2 3\n", "settle", None, {"first_id": 1, "num_nodes": 9}, PATH),
    ("a b\nb c d\nc a\n", "separator in quotes", 'a b\nb "c d"\n"c d" a\n', {}, RING),
    ("u,v\na,B # x\n", "id in quotes", 'u,v\na,"B # x"\n"B # x",c\n', {}, PATH),
    ("a,b\n#c,a\nb,a\n", "id in quotes", 'a,b\nb,"#c"\n"#c",a\n', {}, RING),
    ("a,b\n#c,a\nb,c\n", "space after the mark", "a,b\n# c,a\nb,c\n", {}, PATH),
    ("3 3\n0 1\n1 2\n2 0\n", "header above it", "u v\n3 3\n0 1\n1 2\n", {}, [(3, 3), *PATH]),
    ("a,b,x\nb,c,5\n", "header above it", "u,v,weight\na,b,4\nb,c,5\n", {}, WEIGHTED),
    ("\t0\t\t1\n1\t\t\t2\n", "in a header", "a\tu\tb\tv\n\t0\t\t1\nx\t1\t\t2\n", {}, PATH),
    ("a,é\né,c\n".encode("cp1252"), "save it as UTF-8", "a,é\né,c\n", {}, PATH),
    ("1.0E+01,1.378E+03\n", "plain integer", "10,1378\n1378,1379\n", {}, PATH),
    ("0,1,0\n0,0,1\n0,0,0\n", "numpy.save", array(np.eye(3, k=1)), {}, PATH),
    ("n,u,v\nx,0,1\ny,1,2\nTotal,1,3\n", "totals, delete it", "n,u,v\nx,0,1\ny,1,2\n", {}, PATH),
    ("digraph { a -> b -> c }", "as an edge list", "a b\nb c\n", {}, PATH),
    ("3 3\n2 3\n1 3\n1 2\n", "if it is one", None, {"columns": (0, 1)}, [(1, 2), (0, 2), (0, 1)]),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("content", "words", "mended", "options", "edges"), IN_WORDS, ids=short)
def test_advice_in_words(content, words, mended, options, edges, said, read):
    assert words in said(content)
    assert summary(read(mended or content, **options))[1] == edges


def test_a_matrix_that_is_read_by_columns(said, read):
    assert "adjacency matrix, leave out the choice of columns" in said(SQUARE, columns=(0, 1))
    assert summary(read(SQUARE)) == (4, PATH)


def test_a_table_that_is_no_typical_matrix(said, read):
    text = "1,2,0,0\n0,0,0,0\n0,0,0,0\n0,0,0,0\n"
    assert "if it is a matrix, save it with scipy.sparse.save_npz" in said(text)
    matrix = sparse.coo_array(np.loadtxt(io.StringIO(text), delimiter=","))
    assert summary(read(written(sparse.save_npz, matrix))) == (4, [(0, 0, 1), (0, 1, 2)])


def test_an_edge_list_that_is_called_sif(said, read):
    assert "columns=(0, 1) reads an edge list" in said("0 1\n1 2\n", name="a.sif")
    assert summary(read("0 1\n1 2\n", "a.sif", columns=(0, 1))) == (3, PATH)


def test_insisting_on_integers_finds_the_word(said):
    assert "first_id= insists on integers" in said("0 1\n1 kim03\n2 0\n")
    assert "line 2 " in said("0 1\n1 kim03\n2 0\n", first_id=0)


def test_to_undirected_keeps_the_weights(read):
    with pytest.warns(UserWarning, match="to_undirected, with reduce='mean'"):
        data = read("% sym weighted\n1 2 4\n2 3 5\n3 1 6\n3 3 7\n")  # as many edges in as out
    weights = to_undirected(data.edge_index, data.edge_weight, reduce="mean")[1]
    assert weights.tolist() == [4, 6, 4, 5, 6, 5, 7]


def test_graphml_that_states_no_direction(said, read):
    text = '<graphml><graph><node id="0"/><node id="1"/><edge source="0" target="1"/></graph>'
    text += "</graphml>"
    attribute = re.search(r'edgedefault="\w+"', said(text))[0]
    assert summary(read(text.replace("<graph>", f"<graph {attribute}>"))) == (2, PATH[:1])


@pytest.mark.parametrize("write", [nx.write_pajek, nx.write_multiline_adjlist, nx.write_edgelist])
def test_through_networkx(write, said, read, tmp_path):
    middle = "b" if write is nx.write_multiline_adjlist else "Old Mill"
    graph = nx.DiGraph([("a", middle, {"weight": 4}), (middle, "c", {"weight": 5})])
    *load, save = re.findall(r"networkx\.(\w+)", said(written(write, graph)))
    for name in load:
        options = {} if name == "read_pajek" else {"create_using": nx.DiGraph}
        graph = getattr(nx, name)(tmp_path / "graph.txt", **options)
    assert summary(read(written(getattr(nx, save), graph))) == (3, WEIGHTED)


def test_through_scipy(said, read):
    content = written(savemat, {"A": sparse.csc_matrix(np.eye(3, k=1))})
    assert "scipy.sparse.save_npz" in said(content)
    assert summary(read(written(sparse.save_npz, loadmat(io.BytesIO(content))["A"]))) == (3, PATH)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("start", [b"PAR1\x15", b"ARROW1\0"])
def test_through_pandas(start, said, read):
    assert "save it as CSV" in said(start)
    frame = pd.DataFrame(WEIGHTED, columns=["source", "target", "weight"])
    assert summary(read(frame.to_csv())) == (3, WEIGHTED)


def test_an_archive_of_several_files(said, tmp_path):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("edges.csv", "0,1\n1,2\n")
        archive.writestr("README", "Two edges.")
    assert "unpacked" in said(file.getvalue())
    assert summary(read_graph(zipfile.ZipFile(file).extract("edges.csv", tmp_path))) == (3, PATH)


def test_arrays_of_unknown_names(said, read):
    np.savez(file := io.BytesIO(), p=[0, 1], q=[1, 2])
    assert "call the edges edge_index, or name the arrays" in said(file.getvalue())
    assert summary(read(file.getvalue(), columns=("p", "q"))) == (3, PATH)
    np.savez(file := io.BytesIO(), edge_index=[[0, 1], [1, 2]], q=[1, 2])
    assert summary(read(file.getvalue())) == (3, PATH)
