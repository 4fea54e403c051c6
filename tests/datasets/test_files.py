import bz2
import gzip
import json
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from scv_torch.cli import main
from scv_torch.datasets import read_graph

CLEAN = "0,1\n1,2\n3,0\n1,2\n"
EDGES = [[0, 1, 3, 1], [1, 2, 0, 2]]
WEIGHTED = "0,1,0.5\n1,2,2\n3,0,-1.25\n1,2,1e2\n"
NAMES = "ann,bob\nbob,zoë\nNA,ann\nbob,zoë\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n% note\n4 4 2\n1 2 0.5\n4 1 2\n"


def with_header(text):
    return ("source,target,weight\n" if text == WEIGHTED else "source,target\n") + text


SAVED_AS = {
    "clean": lambda text: text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n\n"),
    "comments": lambda text: "# a, b\n% c\n" + text.replace("\n", " # d\n# e\n"),
    "all at once": lambda text: gzip.compress(text.replace("\n", "\r\n\r\n").encode("utf-16")),
}
TABLE_SAVED_AS = {
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: " " + text.replace(",", "  \t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1],
    "empty cells": lambda text: text.replace("\n", ",,\n,,,\n"),
    "header": with_header,
    "title and header": lambda text: "My graph, 2024\n\n" + with_header(text),
    "padded title": lambda text: "My graph,,\n" + with_header(text),
    "excel hint": lambda text: "sep=;\n" + with_header(text).replace(",", ";"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [CLEAN, WEIGHTED, NAMES], ids=["clean", "weighted", "names"])
@pytest.mark.parametrize("variant", SAVED_AS | TABLE_SAVED_AS)
def test_an_edge_list_gives_one_graph_however_it_is_saved(variant, text, read):
    data = read((SAVED_AS | TABLE_SAVED_AS)[variant](text))
    assert (data.edge_index.tolist(), data.num_nodes) == (EDGES, 4)
    assert data.get("node_ids") == (["ann", "bob", "zoë", "NA"] if text == NAMES else None)
    if text == WEIGHTED:
        assert data.edge_weight.tolist() == [0.5, 2, -1.25, 100]
    else:
        assert data.edge_weight is None


@pytest.mark.parametrize(
    "text",
    [
        "My graph\n" + CLEAN,
        "Links of 2024\n" + CLEAN.replace(",", " "),
        "citing,cited\n" + CLEAN,
        "Title\nciting,cited\n" + CLEAN,
        "target,source\n1,0\n2,1\n0,3\n2,1\n",
        ",src,dst\n0,0,1\n1,1,2\n2,3,0\n3,1,2\n",
        "0.0,1.0\n1.0,2.0\n3.0,0.0\n1.0,2.0\n",
        "".join(f"{a:.18e} {b:.18e}\n" for a, b in zip(*EDGES, strict=True)),
        "0 1 0,5\n1 2 0,5\n3 0 0,5\n1 2 0,5\n",
    ],
)
def test_titles_headers_and_spellings_of_numbers(text, read):
    assert read(text).edge_index.tolist() == EDGES


def test_ids_are_kept_only_if_they_are_node_numbers(read):
    assert read("0,1\n3,0\n").num_nodes == 4
    data = read("9000000000000000001,-5\n70,9000000000000000002\n")
    assert data.edge_index.tolist() == [[2, 1], [0, 3]]
    assert data.node_ids.tolist() == [-5, 70, 9000000000000000001, 9000000000000000002]
    assert read("1,2\n2,3\n").node_ids.tolist() == [1, 2, 3]
    assert read("1,2\n2,3\n", num_nodes=9).edge_index.tolist() == [[1, 2], [2, 3]]
    assert read(f"{2**70},1\n{2**70 + 1},1\n").num_nodes == 3
    assert read("99999,1e+05\n100000,5\n").node_ids.tolist() == [5, 99_999, 100_000]
    assert read("1,tea\n2,tea\n").node_ids == ["1", "tea", "2"]


def test_a_guess_comes_with_a_warning(read):
    with pytest.warns(UserWarning, match="'year' not read"):
        assert read("from,to,year\n0,1,2020\n").edge_weight is None
    with pytest.warns(UserWarning, match="'person', 'friend' was read as an edge"):
        assert read("person,friend\n" + NAMES).num_edges == 5


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no edges"),
        ("# nothing\nsource,target\n", "no edges"),
        ("# c\n\n0,1\n\n2\n3,4\n", "line 5 .*source and a target"),
        ("src,dst\n0,1\n1,2\n2,3,4\n", "line 4 .*found 3"),
        ("0,1,7\n1,2\n2,3\n", "line 1 "),
        ("5\n0,1\n1,2\n", "line 1 "),
        ("O,1\n1,2\n2,3\n", "line 1 .*integer"),
        ("0,1\n1,2\nTotal,2\n", "line 3 .*integer"),
        ("0,1\n1,2.5\n2,3\n", "line 2 .*integer"),
        ("0,1\n1,1.23457E+11\n2,3\n", "line 2 .*integer"),
        ("1.0E+01,1.378E+03\n1.0E+01,1.544E+03\n", "line 1 .*rounded"),
        ("0,1\n,2\n2,3\n", "line 2 "),
        ("0,1\n#REF!,2\n", "line 2 .*spreadsheet"),
        ("0,1,1\n1,2,1\n2,3\n", "line 3 .*weight"),
        ("0,1,1\n1,2,nan\n", "line 2 .*weight"),
        ("0,1,1\n1,2,1e99\n", "line 2 .*weight"),
        ("0;1;5\n1;2;1,234\n", "line 2 .*thousands"),
        ("0,1,1,0\n1,0,0,1\n", "4 columns"),
        ('a,b\n"b,c\nc,a"\n', "line 2 .*quotation"),
        ("a,b\n#tag,a\nb,a\n", "line 2 .*comment or an edge"),
        ("from,to\na,b\nfrom,to\nb,a\n", "line 3 .*header is repeated"),
        ("a,b\nb,zoë\n".encode("cp1252"), "line 2 .*UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not a text file"),
        (gzip.compress(CLEAN.encode())[:-6], "cut off"),
        (b"PK\x03\x04 a workbook", "save_npz"),
        (MARKET.replace("0.5", "0,5"), "line 4 .*real value"),
        (MARKET.replace("4 1 2", "5 1 2"), "Line 5"),
        (MARKET.replace("4 4 2", "4 4 99999999999"), "line 3 .*2 follow"),
        (MARKET.replace("4 4 2", "4 5 2"), "square"),
        (MARKET.replace("real", "complex"), "line 1 "),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, cause, read):
    with pytest.raises(ValueError, match=rf"graph\.txt: .*{cause}"):
        read(content)


@pytest.mark.parametrize("variant", [name for name in SAVED_AS if name != "comments"])
def test_matrix_market_however_it_is_saved(variant, read):
    data = read(SAVED_AS[variant](MARKET))
    assert (data.edge_index.tolist(), data.edge_weight.tolist()) == ([[0, 3], [1, 0]], [0.5, 2])


def test_matrix_market_without_its_banner_is_not_an_edge_list(tmp_path):
    (tmp_path / "a.mtx").write_text(MARKET.partition("\n")[2])
    with pytest.raises(ValueError, match="expected '%%MatrixMarket"):
        read_graph(tmp_path / "a.mtx")


def test_a_symmetric_pattern_has_both_directions_and_its_isolated_nodes(read):
    data = read("%%MatrixMarket matrix coordinate pattern symmetric\n9 9 1\n2 1\n")
    assert sorted(data.edge_index.t().tolist()) == [[0, 1], [1, 0]]
    assert (data.num_nodes, data.edge_weight) == (9, None)


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "dia"])
def test_npz(layout, tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.coo_array(3 * np.eye(3, k=2)).asformat(layout))
    data = read_graph(tmp_path / "a.npz")
    assert (data.edge_index.tolist(), data.edge_weight.tolist()) == ([[0], [2]], [3])


@pytest.mark.parametrize(("indices", "indptr"), [([9], [0, 1, 1]), ([0], [0, 10**6, 0])])
def test_an_npz_that_points_outside_itself_is_refused(indices, indptr, tmp_path):
    np.savez(tmp_path / "a", format="csr", shape=[2, 2], data=[1], indices=indices, indptr=indptr)
    with pytest.raises(ValueError, match="not a matrix"):
        read_graph(tmp_path / "a.npz")


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200)
@given(
    st.sampled_from([CLEAN, WEIGHTED, NAMES, MARKET]),
    st.text('01,;. \t\n"#a\f', max_size=8),
    st.data(),
)
def test_damage_gives_a_graph_or_a_value_error(read, text, junk, draw):
    place = draw.draw(st.integers(0, len(text)))
    try:
        data = read(text[:place] + junk + text[place + 1 :])
    except ValueError as error:
        assert "graph.txt: " in str(error)
    else:
        assert data.validate()


def test_bench_runs_on_a_file_and_says_what_it_read(tmp_path, capsys):
    (tmp_path / "Mine.csv").write_text(NAMES, "utf-8")
    assert main(["bench", "--graph", str(tmp_path / "Mine.csv"), "--budget", "0", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert "Read 4 nodes and 4 edges" in report["notes"][0]
    assert report["cases"][0]["graph"].endswith("Mine.csv")
    assert main(["bench", "--graph", "Absent.csv"]) == 1
    assert "neither a file nor one of cora" in capsys.readouterr().err
