"""`schedule="vector"`: whole models in the paper's order."""

import copy
import pickle

import pytest
import torch
from helpers import MODELS, assert_close, assert_same, clustered_edges, last_runs, twins
from torch_geometric.nn import DirGNNConv, EdgeConv, GCNConv, GraphConv, SAGEConv

import scv_torch
from scv_torch import SCVAggregation, SCVTensor
from scv_torch._native import core

pytestmark = pytest.mark.any_size

NETS = {
    **{name: lambda make=make: make(8, 8, 2) for name, make in MODELS.items()},
    "max": lambda: SAGEConv(8, 8, "max"),
    "cached": lambda: GCNConv(8, 8, cached=True),
    "fused messages": lambda: GraphConv(8, 8),
    "own messages": lambda: EdgeConv(torch.nn.Linear(16, 8), "mean"),
    "container": lambda: DirGNNConv(GCNConv(8, 8)),
}


@pytest.fixture
def graph():
    return torch.randn(300, 8, requires_grad=True), clustered_edges(300)


@pytest.mark.parametrize("make", NETS.values(), ids=NETS)
def test_every_product_takes_the_papers_order(monkeypatch, graph, make):
    prepared, prepare = [], core.prepare_product
    monkeypatch.setattr(core, "prepare_product", lambda *a: prepared.append(a[0]) or prepare(*a))
    plain, converted = twins(make(), "vector")
    assert_same(plain, converted, *graph)
    # The tiny layouts are those on which a path is checked against PyG.
    assert {type(each) for each in prepared if each.nbytes > 20_000} == {core.VectorLayout}
    assert all("SCV-Z, height 128, in the paper's order" in line for line in last_runs(converted))


@pytest.mark.parametrize("make", NETS.values(), ids=NETS)
def test_a_tensors_own_height_and_order_are_used(graph, make):
    x, edge_index = graph
    plain, converted = twins(make(), "vector")
    adj = SCVTensor.from_edge_index(edge_index, None, (300, 300), height=24, order="row")
    assert_close(converted(x, adj), plain(x, edge_index), 1e-4)
    assert all("SCV, height 24, in the paper's order" in line for line in last_runs(converted))


def test_terms_are_added_from_left_to_right():
    """In the order given they would add up to 1."""
    x, edge_index = torch.tensor([[1.0], [1e8], [-1e8]]), torch.tensor([[2, 1, 0], [0, 0, 0]])
    adj = SCVTensor.from_edge_index(edge_index, height=1)
    assert (adj.matmul(x, schedule="vector")[0], (adj @ x)[0]) == (0, 1)


def test_summary_names_the_default_format(graph):
    for make in NETS.values():
        converted = make().to_scv()
        converted(*graph)
        assert all("SCV-Z, height" in run or "CSR's order" in run for run in last_runs(converted))
        assert "paper" not in scv_torch.summary(converted)


def test_the_schedule_is_copied_and_can_be_changed(graph):
    def in_papers_order(model):
        model(*graph)
        return "paper's order" in scv_torch.summary(model)

    model = SAGEConv(8, 8).to_scv(schedule="vector")
    assert in_papers_order(copy.deepcopy(model))
    assert in_papers_order(pickle.loads(pickle.dumps(model)))
    assert not in_papers_order(model.to_scv())

    own = SAGEConv(8, 8, SCVAggregation("mean", schedule="vector"))
    assert in_papers_order(own.to_scv())
    follows = SAGEConv(8, 8, SCVAggregation("mean")).to_scv(schedule="vector")
    assert in_papers_order(follows)
    assert scv_torch.from_scv(follows).aggr_module.schedule == "auto"


def test_the_vector_schedule_compiles(graph):
    plain, converted = twins(MODELS["gcn"](8, 8, 2), "vector")
    assert_same(plain, torch.compile(converted, fullgraph=True, backend="aot_eager"), *graph)


def test_an_unknown_schedule_is_refused_before_anything_changes():
    layer = GCNConv(8, 8)
    with pytest.raises(ValueError, match="schedule must be 'auto' or 'vector'"):
        layer.to_scv(schedule="z")
    assert type(layer) is GCNConv
    with pytest.raises(ValueError, match="schedule must be"):
        SCVAggregation("sum", schedule=None)
