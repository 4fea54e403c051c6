"""Kinds of graph on which sparse back ends go wrong. Plain PyG gives the right result."""

import psutil
import pytest
import torch
from helpers import LAYERS, assert_close, assert_fused, assert_same, random_edges, twins
from torch_geometric import EdgeIndex
from torch_geometric.nn import GCNConv, GraphConv, SAGEConv

from scv_torch import SCVTensor

pytestmark = pytest.mark.any_size

every_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
bipartite_layers = pytest.mark.parametrize("name", ["sage", "sage-max", "gin", "gat"])


def features(nodes, width=8):
    return torch.randn(nodes, width, requires_grad=True)


@every_layer
@pytest.mark.parametrize("flow", ["source_to_target", "target_to_source"])
@pytest.mark.parametrize("outputs", [4, 12])
def test_directed(layer, flow, outputs):
    plain, converted = twins(layer(8, outputs, flow=flow))
    x, edge_index = features(70), random_edges(70, 300)
    assert_same(plain, converted, x, edge_index)
    assert_fused(converted)
    assert_close(
        converted(x, SCVTensor.from_edge_index(edge_index, size=(70, 70))), plain(x, edge_index)
    )


GRAPHS = {
    "repeated edges": (3, [[0, 0, 0, 1], [2, 2, 2, 2]]),
    "repeated self-loops": (3, [[0, 0, 1, 1, 2], [0, 0, 1, 0, 0]]),
    "no incoming edge": (3, [[0, 0], [1, 2]]),
    "no edges": (4, [[], []]),
    "no nodes": (0, [[], []]),
    "one node": (1, [[0], [0]]),
    "isolated nodes at the end": (9, [[0, 1], [1, 0]]),
}


@every_layer
@pytest.mark.parametrize(("nodes", "edges"), GRAPHS.values(), ids=GRAPHS)
def test_corner_graphs(layer, nodes, edges):
    plain, converted = twins(layer(8, 4))
    assert_same(plain, converted, features(nodes), torch.tensor(edges, dtype=torch.long))
    assert_fused(converted)


@pytest.mark.parametrize("name", ["gcn", "gat"])
def test_no_incoming_edge_without_self_loops(name):
    plain, converted = twins(LAYERS[name](8, 4, add_self_loops=False))
    assert_same(plain, converted, features(5), torch.tensor([[0, 0], [1, 2]]))


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("schedule", ["auto", "vector"])
def test_rows_without_edges_are_zero(reduce, schedule):
    adj = SCVTensor.from_edge_index(torch.tensor([[0], [4000]]), size=(9000, 1))
    for _ in range(2):  # The second result lands in the first one's memory.
        out = adj.matmul(torch.full((1, 32), -3.0), reduce, schedule)
        assert out.count_nonzero() == 32
        assert out[4000].tolist() == [-3] * 32
        out.fill_(float("nan"))
        del out


@pytest.mark.parametrize(
    "options", [{}, {"improved": True}, {"add_self_loops": False}, {"normalize": False}]
)
@pytest.mark.parametrize("weights", ["none", "fixed", "learned"])
def test_gcn_self_loops_and_weights(options, weights):
    plain, converted = twins(GCNConv(8, 4, **options))
    x, edge_index = features(6), random_edges(6, 60)
    weight = None if weights == "none" else torch.rand(60).requires_grad_(weights == "learned")
    assert_same(plain, converted, x, edge_index, weight)
    assert_fused(converted)
    adj = SCVTensor.from_edge_index(edge_index, weight)
    assert_close(converted(x, adj), plain(x, edge_index, weight))


def test_gcn_degrees_of_zero_and_below():
    plain, converted = twins(GCNConv(8, 4))
    edge_index, weight = torch.tensor([[0, 0, 2], [1, 2, 3]]), torch.tensor([-1.0, -5.0, 1.0])
    x = features(5)
    assert_close(converted(x, edge_index, weight), plain(x, edge_index, weight))


@every_layer
def test_a_million_neighbours(layer):
    plain, converted = twins(layer(2, 2).double())
    nodes = 10**6 + 1
    edge_index = torch.stack([torch.arange(1, nodes), torch.zeros(nodes - 1, dtype=torch.long)])
    x = torch.randn(nodes, 2, dtype=torch.float64)
    with torch.no_grad():
        assert_close(converted(x, edge_index), plain(x, edge_index), 1e-9)


def test_a_million_neighbours_are_shared_between_threads():
    edge_index = torch.stack([torch.arange(10**6), torch.zeros(10**6, dtype=torch.long)])
    adj = SCVTensor.from_edge_index(edge_index, size=(1, 10**6))
    for schedule in ("auto", "vector"):
        assert adj.matmul(torch.ones(10**6, 3), schedule=schedule).tolist() == [[10**6] * 3]
    assert adj._pattern.planned(8, torch.float32).layout.tasks >= 64


@bipartite_layers
@pytest.mark.parametrize("targets", [5, 90])
@pytest.mark.parametrize("form", ["pair", "pair and size", "sources and size"])
def test_bipartite(name, targets, form):
    plain, converted = twins(LAYERS[name](8, 4))
    edge_index = random_edges(20, 100, targets)
    x = (features(20), None if form == "sources and size" else features(targets))
    size = None if form == "pair" else (20, targets)
    assert_same(plain, converted, x, edge_index, size=size)
    assert_fused(converted)
    adj = SCVTensor.from_edge_index(edge_index, size=(targets, 20))
    assert_close(converted(x, adj), plain(x, edge_index, size=(20, targets)))


@bipartite_layers
def test_sources_alone(name):
    assert_same(*twins(LAYERS[name](8, 4)), (features(20), None), random_edges(20, 50))


@pytest.mark.parametrize("name", ["sage", "gat"])
def test_bipartite_with_two_widths(name):
    x = (features(20, 9), features(7, 3))
    assert_same(*twins(LAYERS[name]((9, 3), 4)), x, random_edges(20, 50, 7))


FORMS = {
    "int32": lambda edge_index: edge_index.int(),
    "transposed memory": lambda edge_index: edge_index.t().contiguous().t(),
    "strided": lambda edge_index: edge_index.repeat_interleave(2, dim=1)[:, ::2],
    "EdgeIndex": EdgeIndex,
    "sorted EdgeIndex": lambda e: EdgeIndex(e, sparse_size=(30, 30)).sort_by("col")[0],
}


@pytest.mark.parametrize("layer", [*LAYERS.values(), GraphConv], ids=[*LAYERS, "graph"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_edge_index(layer, form):
    plain, converted = twins(layer(8, 4))
    x, edge_index = features(30), random_edges(30, 200)
    assert_close(converted(x, form(edge_index)), plain(x, edge_index))


@every_layer
@pytest.mark.parametrize(
    ("edge_index", "error", "message"),
    [
        (torch.tensor([[0, -3], [1, 2]]), IndexError, r"-3.*\[0, 5\)"),
        (torch.tensor([[0, 1], [1, 77]]), IndexError, r"77.*\[0, 5\)"),
        (torch.tensor([[0.0], [1.0]]), TypeError, "integers.*float32"),
        (torch.zeros(4, 2, dtype=torch.long), ValueError, r"\[2, num_edges\].*\[4, 2\]"),
        (SCVTensor.from_edge_index(torch.tensor([[0], [2]])), ValueError, "3 targets.*have 5"),
    ],
)
def test_bad_graphs(layer, edge_index, error, message):
    with pytest.raises(error, match=message):
        layer(8, 4).to_scv()(features(5), edge_index)


def test_wrong_number_of_weights_or_rows():
    with pytest.raises(ValueError, match=r"\[6\].*\[5\]"):
        GCNConv(8, 4).to_scv()(features(5), random_edges(5, 6), torch.ones(5))
    with pytest.raises(ValueError, match=r"size 5 .* expected size 9"):
        SAGEConv(8, 4).to_scv()(features(5), random_edges(5, 6), size=(9, 9))


def test_too_many_nodes_are_refused_at_once():
    with pytest.raises(ValueError, match="2147483647"):
        GCNConv(8, 4).to_scv()(torch.ones(1, 8).expand(2**31, 8), random_edges(5, 6))


@pytest.mark.skipif(psutil.virtual_memory().available < 8 << 30, reason="needs 8 GB of memory")
def test_more_than_two_billion_features():
    nodes, width = 2**21 + 1, 1024
    x = torch.empty(nodes, width, dtype=torch.bfloat16)  # Untouched pages take no memory.
    x[-1], x[0] = 3, 5
    adj = SCVTensor.from_edge_index(torch.tensor([[nodes - 1, 0], [0, nodes - 1]]))
    out = adj @ x
    assert out[[0, 1, -2, -1]].tolist() == [[value] * width for value in (3, 0, 0, 5)]
