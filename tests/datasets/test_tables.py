"""Tables that are more than two ends and a weight: empty cells, triples, matrices, directions."""

import gzip
import io
import itertools

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SEPARATORS = ["\t", ",", ";", "|"]


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("ids", [["0", "1", "2"], ["ann", "bob", "cy"]])
@pytest.mark.parametrize("filler", ["ok", "8"])
@pytest.mark.parametrize("has_header", [True, False])
def test_an_empty_cell_moves_no_column(separator, ids, filler, has_header, read):
    for place, blanks in itertools.product(range(4), [{0}, {1}, {2}, {0, 1}, {1, 2}]):
        rows = [[ids[n], ids[(n + 1) % 3], str(n + 5)] for n in range(3)]
        for n, row in enumerate(rows):
            row.insert(place, "" if n in blanks else filler)
        header = ["source", "target", "weight"]
        header.insert(place, "note")
        text = "".join(separator.join(row) + "\n" for row in [header] * has_header + rows)
        data = read(text, columns=[n for n in range(4) if n != place])
        assert data.edge_index.tolist() == [[0, 1, 2], [1, 2, 0]], text
        assert data.edge_weight.tolist() == [5, 6, 7], text
        if has_header:
            with pytest.warns(UserWarning, match="'note' not read"):
                assert read(text).to_dict().keys() == data.to_dict().keys()
                assert read(text).edge_index.equal(data.edge_index), text


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("line", [",2,6", "1,,6"])
def test_an_empty_end_is_refused(separator, line, read):
    with pytest.raises(ValueError, match="line 2 .*source and a target"):
        read(f"0,1,5\n{line}\n2,0,7\n".replace(",", separator), columns=(0, 1))


@pytest.mark.parametrize("text", ["\t0\t1\n\t1\t2\n", "0\t\t1\n1\t\t2\n", "0\t\t1\n1\t2\n"])
def test_tabs_that_only_align_are_no_cells(text, read):
    assert read(text).edge_index.tolist() == [[0, 1], [1, 2]]


TRIPLES = [("ann", "lives in", "Old Mill"), ("bob", "lives in", "Ford"), ("ann", "knows", "bob")]


def check_triples(data):
    edges = zip(*data.edge_index.tolist(), data.edge_type.tolist(), strict=True)
    found = [(data.node_ids[s], data.relation_names[r], data.node_ids[t]) for s, t, r in edges]
    assert (found, data.num_nodes, data.edge_weight) == (TRIPLES, 4, None)


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize(
    ("top", "order"),
    [
        ("", (0, 1, 2)),
        ("3\n", (0, 1, 2)),
        ("head,relation,tail\n", (0, 1, 2)),
        ("# head,relation,tail\n", (0, 1, 2)),
        ("subject,predicate,object\n", (0, 1, 2)),
        ("object,predicate,subject\n", (2, 1, 0)),
        ("source,target,type\n", (0, 2, 1)),
    ],
)
def test_named_relations_are_types_of_edges(separator, top, order, read):
    text = top + "".join(",".join(triple[n] for n in order) + "\n" for triple in TRIPLES)
    check_triples(read(text.replace(",", separator)))


@pytest.mark.parametrize(
    ("order", "columns"), [((0, 2, 1), (0, 1, 2)), ((1, 0, 2), (1, 2, 0))], ids=["last", "first"]
)
def test_a_relation_that_is_not_in_the_middle_gets_a_warning(order, columns, read):
    text = "".join("\t".join(triple[n] for n in order) + "\n" for triple in TRIPLES)
    with pytest.warns(UserWarning, match=f"column {columns[2]} was taken for the relation"):
        check_triples(read(text))
    check_triples(read(text, columns=columns))


def test_a_header_can_name_a_weight_and_a_relation(read):
    data = read("from,relation,to,weight\n0,b,1,2\n1,a,2,3\n2,b,0,4\n")
    assert (data.edge_type.tolist(), data.relation_names) == ([0, 1, 0], ["b", "a"])
    assert data.edge_weight.tolist() == [2, 3, 4]


@pytest.mark.parametrize(
    "text",
    ["0,1,NA\n1,2,NA\n", "0,1,$5\n1,2,$6\n", "a,b,1\nb,c,x\nc,a,y\n", "u,v,weight\n0,1,hi\n"],
)
def test_a_damaged_weight_is_no_relation(text, read):
    with pytest.raises(ValueError, match="finite number for the weight"):
        read(text)


@pytest.mark.parametrize("text", ["1 a b\n2 b c\n1 c a\n", "a 1 b\nb 2 c\nc 1 a\n"])
def test_a_numbered_relation_between_named_nodes_is_no_node(text, read):
    with pytest.warns(UserWarning, match="was left out"):
        data = read(text)
    assert (data.edge_index.tolist(), data.node_ids) == ([[0, 1, 2], [1, 2, 0]], list("abc"))


def test_a_numbered_relation_that_the_header_names_is_no_end(read):
    with pytest.warns(UserWarning, match="'relation' not read"):
        data = read("subject,relation,object\n0,7,1\n1,7,2\n")
    assert data.edge_index.tolist() == [[0, 1], [1, 2]]


def test_words_for_directions_can_be_relations_and_nodes(read):
    text = "source,target,type\nann,Jaws,directed\nbob,Jaws,acted\n"
    assert read(text).relation_names == ["directed", "acted"]
    assert read(text, columns=(0, 1)).num_edges == 2
    assert read("a is b\nb is undirected\n").node_ids == ["a", "b", "undirected"]


def test_a_line_above_triples_counts_them(read):
    text = "3\n0 4 1\n4 2 0\n3 1 1\n"
    data = read(text, columns=(0, 1))
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0, 4, 3], [4, 2, 1]], 5)
    assert read(text, columns=(0, 1), num_nodes=9).num_nodes == 9
    with pytest.raises(ValueError, match=r"line 1 .*3 edges follow$"):
        read("2" + text[1:], columns=(0, 1))


MATRIX = np.array([[0, 2, 0, 0], [0, 0, 0.5, 0], [3, 0, 0, 0], [0, 0, 0, 0]])
NAMES = ["u", "v", "Old Mill", "x"]


@pytest.mark.parametrize("separator", [*SEPARATORS, " "])
@pytest.mark.parametrize("labels", [None, NAMES, list("abcd")])
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
def test_a_matrix_as_text(separator, labels, index, header, read):
    if labels == NAMES and header and not index:
        labels = list("pqrs")  # u and v alone are the header of an edge list
    if labels is None and index and not header:
        index = False  # nothing would tell the row numbers from a column
    text = pd.DataFrame(MATRIX, labels, labels).to_csv(sep=separator, index=index, header=header)
    data = read(text)
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0, 1, 2], [1, 2, 0]], 4)
    assert data.edge_weight.tolist() == [2, 0.5, 3]
    assert data.get("node_ids") == (labels if index or header else None)


@pytest.mark.parametrize(
    "text",
    [
        "0;2;0;0\n0;0;0,5;0\n3;0;0;0\n0;0;0;0\n",
        ",a,b,c,d\na,,2,,\nb,,,0.5,\nc,3,,,\nd,,,,\n",
        "\ta\tb\tc\td\na\t-\t2\nb\t\t-\t0.5\nc\t3\t\t-\nd\t\t\t\t-\n",
        "id,1,2,3,4\n1,0,2,0,0\n2,0,0,0.5,0\n3,3,0,0,0\n4,0,0,0,0\n",
        '"","V1","V2","V3","V4"\n"1",0,2,0,0\n"2",0,0,0.5,0\n"3",3,0,0,0\n"4",0,0,0,0\n',
    ],
    ids=["decimal commas", "empty cells", "dashes", "corner", "R"],
)
def test_a_matrix_as_people_and_programs_write_it(text, read):
    data = read(text)
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0, 1, 2], [1, 2, 0]], 4)
    assert data.edge_weight.tolist() == [2, 0.5, 3]


@pytest.mark.parametrize("corner", ["", "NaN", "n/a"])
def test_a_damaged_corner_makes_no_names_of_a_matrixs_first_row(corner, read):
    with pytest.raises(ValueError, match="matrix"):
        read(corner + ",1,0,0,1\n1,0,1,0,0\n0,1,0,1,0\n0,0,1,0,0\n1,0,0,0,0\n")


def test_a_line_break_in_a_matrixs_name_is_refused(read):
    with pytest.raises(ValueError, match="quotation mark"):
        read(pd.DataFrame(MATRIX, ["a\nz", *"bcd"], list("abcd")).to_csv())


def test_a_small_table_that_may_be_a_matrix_gets_a_warning(read):
    with pytest.warns(UserWarning, match="if it is an adjacency matrix"):
        assert read("0,1,0\n1,0,1\n0,1,0\n").edge_index.tolist() == [[0, 1, 0], [1, 0, 1]]
    assert read(",a,b\na,0,1\nb,0,0\n").edge_index.tolist() == [[0], [1]]


def test_a_matrix_whose_rows_are_in_another_order_is_refused(read):
    with pytest.raises(ValueError, match="not in the order"):
        read(pd.DataFrame(MATRIX, list("bacd"), list("abcd")).to_csv())


@pytest.mark.parametrize("options", [{}, {"columns": ("Source", "Target", "Weight")}])
def test_gephis_undirected_edges_run_both_ways(options, read):
    rows = ["0,1,Undirected,2", "1,2,Directed,3", "2,2,undirected,4", "2,3,,5", "3,0,UNDIRECTED,6"]
    data = read("\n".join(["Source,Target,Type,Weight", *rows]), **options)
    assert data.edge_index.tolist() == [[0, 1, 2, 2, 3, 1, 0], [1, 2, 2, 3, 0, 0, 3]]
    assert (data.edge_weight.tolist(), data.get("edge_type")) == ([2, 3, 4, 5, 6, 2, 6], None)


def test_an_undirected_edge_that_is_listed_both_ways_is_not_doubled(read):
    data = read("Source,Target,Type\n0,1,Undirected\n1,0,Undirected\n")
    assert data.edge_index.tolist() == [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="line 3 .*Directed or Undirected"):
        read("Source,Target,Type\n0,1,Undirected\n1,2,Undirect\n")


def test_gephis_rows_without_their_header(read):
    assert read("a,b,Undirected\nb,c,Directed\n").edge_index.tolist() == [[0, 1, 1], [1, 2, 0]]


def test_any_comment_above_the_edges_can_call_them_undirected(read):
    with pytest.warns(UserWarning, match="calls its edges undirected"):
        read("# Roads, as an undirected graph\n0 1\n1 2\n")
    assert read("# undirected: false\n0 1\n1 2\n").num_edges == 2
    assert read("# undirected\n0 1 0 0\n1 0 0 0\n0 0 0 0\n0 0 0 0\n").num_nodes == 4


@pytest.fixture(params=["csv", "npz"])
def read_ogb(request, read, tmp_path):
    def read_ogb(edges, nodes, sizes):
        if request.param == "npz":
            lists = {"num_nodes_list": nodes, "num_edges_list": sizes}
            np.savez(file := io.BytesIO(), edge_index=np.array(edges).T, **lists)
            return read(file.getvalue(), "data.npz")
        for name, counts in {"node": nodes, "edge": sizes}.items():
            np.savetxt(tmp_path / f"num-{name}-list.csv.gz", counts, "%d")
        text = "".join(f"{source},{target}\n" for source, target in edges)
        return read(gzip.compress(text.encode()), "edge.csv.gz")

    return read_ogb


@pytest.mark.parametrize("edges", [[[0, 1], [20, 9], [9, 30]], [[3, 2], [1, 2], [2, 3]]])
def test_ogb_keeps_its_ids_and_its_nodes_without_edges(edges, read_ogb):
    data = read_ogb(edges, [50], [3])
    assert (data.edge_index.t().tolist(), data.num_nodes, data.get("node_ids")) == (edges, 50, None)


def test_several_graphs_of_ogb_get_separate_nodes(read_ogb):
    data = read_ogb([[0, 1], [0, 1], [1, 0]], [3, 4], [1, 2])
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0, 3, 4], [1, 4, 3]], 7)
    with pytest.raises(ValueError, match="4 edges together, not 3"):
        read_ogb([[0, 1], [0, 1], [1, 0]], [3, 4], [2, 2])
    with pytest.raises(ValueError, match="no such node"):
        read_ogb([[0, 3], [0, 1], [1, 0]], [3, 4], [1, 2])


def test_ogb_counts_each_type_of_node(read, tmp_path):
    (tmp_path / "num-node-dict.csv.gz").write_bytes(gzip.compress(b"author,paper\n4,9\n"))
    for folder in ("paper___cites___paper", "author___writes___paper"):
        (tmp_path / "relations" / folder).mkdir(parents=True)
    assert read("0,1\n", "relations/paper___cites___paper/edge.csv").num_nodes == 9
    data = read("0,1\n", "relations/author___writes___paper/edge.csv", bipartite=True)
    assert (data.edge_index.tolist(), data.num_nodes) == ([[0], [5]], 13)
