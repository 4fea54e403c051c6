"""GraphML, GEXF and GML."""

import gzip
import io

import networkx as nx
import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRAPHML = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}'
    '<graph edgedefault="directed"><node id="zoë"/><node id="b"/>{}</graph></graphml>'
)
EDGE = '<edge source="zoë" target="b"/>'
GML = 'graph [ directed 1 node [ id 7 label "zoë" ] node [ id 3 label "b" ] {} ]'
GML_EDGE = "edge [ source 7 target 3 ]"


@pytest.fixture(params=[nx.write_graphml, nx.write_gexf, nx.write_gml], ids=["ml", "gexf", "gml"])
def through(request, read):
    def through(graph, **options):
        request.param(graph, file := io.BytesIO())
        return read(gzip.compress(file.getvalue()), **options)

    return through


def test_names_weights_repeats_and_lone_nodes_are_kept(through):
    graph = nx.MultiDiGraph()
    graph.add_edge("North Gate", "Old Mill, 2", weight=0.5)
    graph.add_edge("North Gate", "Old Mill, 2", weight=2.0)
    graph.add_edge("Old Mill, 2", "Fjörd")
    graph.add_node("alone")
    data = through(graph)
    assert (data.node_ids, data.num_nodes) == (list(graph), 4)
    assert data.edge_index.tolist() == [[0, 0, 1], [1, 1, 2]]
    assert data.edge_weight.tolist() == [0.5, 2, 1]


def test_an_undirected_graph_has_both_directions_and_each_loop_once(through):
    data = through(nx.Graph([(0, 1, {"weight": 2}), (1, 1, {"weight": 3})]))
    assert data.edge_index.tolist() == [[0, 1, 1], [1, 1, 0]]
    assert data.edge_weight.tolist() == [2, 3, 2]


def test_integer_ids_are_numbered_in_ascending_order(through):
    data = through(nx.DiGraph([(2, 0), (0, 1)]))
    assert (data.edge_index.tolist(), data.get("node_ids")) == ([[2, 0], [0, 1]], None)
    data = through(nx.DiGraph([(10, 9)]))
    assert (data.edge_index.tolist(), data.node_ids.tolist()) == ([[1], [0]], [9, 10])


def test_other_attributes_of_edges(through):
    graph = nx.DiGraph([(0, 1, {"km": 4, "relation": "road"}), (1, 2, {"km": 5, "relation": "x"})])
    with pytest.warns(UserWarning, match=r"columns=\(0, 1, 'km'\)"):
        data = through(graph)
    assert (data.edge_type.tolist(), data.relation_names) == ([0, 1], ["road", "x"])
    assert through(graph, columns=(0, 1, "km")).edge_weight.tolist() == [4, 5]


@pytest.mark.parametrize(
    "text", [GRAPHML.format("", EDGE), GML.format(GML_EDGE)], ids=["ml", "gml"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_encodings(text, encoding, read):
    text = text.replace("UTF-8", "ISO-8859-1") if encoding == "latin-1" else text
    data = read(text.encode(encoding))
    assert (data.edge_index.tolist(), data.node_ids) == ([[0], [1]], ["zoë", "b"])


def test_graphmls_default_weight(read):
    key = '<key id="w" for="edge" attr.name="weight" attr.type="double"><default>7</default></key>'
    assert read(GRAPHML.format(key, EDGE)).edge_weight.tolist() == [7]


def test_gml_as_other_programs_write_it(read):
    edges = "edge [ source 7 target 3 value 25e-02 ] edge [ source 7 target 3 value 2 ]"
    data = read('Creator "a graph [ maker"\n' + GML.format(edges).replace("zoë", "b"))
    assert (data.node_ids.tolist(), data.edge_weight.tolist()) == ([3, 7], [0.25, 2])


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (GRAPHML.format("", EDGE)[:-9], {}, "GraphML file cannot be read.*line 2"),
        (GRAPHML.format("", ""), {}, "no edges"),
        (GRAPHML.format("", '<edge source="b"/>'), {}, "no source or target"),
        (GRAPHML.format("", f'{EDGE}<node id="c"><graph>{EDGE}</graph></node>'), {}, "inside"),
        (GRAPHML.format("", EDGE.replace("/", ' id="e"/') * 2), {}, "the same id"),
        (GML.format("edge [ source 7 target 4 ]"), {}, "undefined target 4"),
        (GML.format('edge [ source 7 target 3 weight "x" ]'), {}, "from 7 to 3.*weight"),
        (GML.format(GML_EDGE), {"num_nodes": 3}, "2 nodes, not 3"),
        (GML.format(GML_EDGE), {"first_id": 1}, "do not apply"),
        (GML.format(GML_EDGE), {"columns": (0, 1, "km")}, "asks for 'km'"),
    ],
)
def test_a_refusal_names_its_cause(text, options, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(text, **options)
