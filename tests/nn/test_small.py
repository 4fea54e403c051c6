"""Graphs too small to be worth converting get PyG's bits."""

import pytest
import torch
from helpers import LAYERS, assert_fused, assert_same, last_runs, random_edges, twins
from torch_geometric.nn import GraphConv, MessagePassing, PNAConv, RGCNConv, TransformerConv
from torch_geometric.nn.aggr import Aggregation
from torch_geometric.utils import scatter

import scv_torch
from scv_torch import SCVTensor
from scv_torch.hw import record

MAKERS = {**LAYERS, "graph": GraphConv, "transformer": TransformerConv}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_molecule_gets_pygs_bits_and_a_large_graph_the_kernels(make):
    plain, converted = twins(make(32, 32))
    x, edge_index = torch.randn(25, 32), random_edges(25, 54)
    assert torch.equal(converted(x, edge_index), plain(x, edge_index))
    assert "too small" in last_runs(converted)[0]
    assert_same(plain, converted, torch.randn(2000, 32), random_edges(2000, 30_000))
    assert_fused(converted)


def test_a_converted_graph_the_papers_order_and_a_recorder_take_any_size():
    x, edge_index = torch.randn(25, 8), random_edges(25, 54)
    layer = GraphConv(8, 8).to_scv()
    layer(x, SCVTensor.from_edge_index(edge_index, size=(25, 25)))
    assert_fused(layer)
    with record(layer):
        layer(x, edge_index)
    assert_fused(layer)
    layer.to_scv(schedule="vector")(x, edge_index)
    assert_fused(layer)


def test_the_parts_of_a_combined_aggregation_are_converted_and_restored():
    kinds = ["mean", "min", "max", "std"], ["identity", "amplification"]
    plain, converted = twins(PNAConv(32, 32, *kinds, torch.tensor([0, 5, 9]), towers=2))
    x = torch.randn(2000, 32, requires_grad=True)
    assert_same(plain, converted, x, random_edges(2000, 30_000).unique(dim=1), tolerance=1e-3)
    assert "edge program" in last_runs(converted)[0]
    assert repr(scv_torch.from_scv(converted).aggr_module.aggr) == repr(plain.aggr_module.aggr)


def test_many_relations_pay_on_any_graph():
    call = torch.randn(25, 8), random_edges(25, 54), torch.randint(3, (54,))
    for relations, note in ((3, "too small"), (30, "fused RGCN")):
        plain, converted = twins(RGCNConv(8, 8, relations))
        assert_same(plain, converted, *call)
        assert note in last_runs(converted)[0]


@pytest.mark.parametrize("graph", ["converted", "int32"])
def test_a_small_call_still_sees_the_other_graphs_that_its_layer_holds(graph):
    class TwoGraphs(GraphConv):
        def forward(self, x, edge_index):
            graphs = edge_index, self.own
            return sum(self.propagate(each, x=(x, x), edge_weight=None) for each in graphs)

    plain, converted = twins(TwoGraphs(32, 32))
    plain.own = own = random_edges(25, 70)
    converted.own = own.int() if graph == "int32" else SCVTensor.from_edge_index(own, size=(25, 25))
    x, edge_index = torch.randn(25, 32, requires_grad=True), random_edges(25, 54)
    outs = plain(x, edge_index), converted(x, edge_index)
    torch.testing.assert_close(*outs)
    torch.testing.assert_close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in outs))
    assert "too small" in last_runs(converted)[0]


def test_a_small_call_that_fails_leaves_nothing_behind():
    plain, converted = twins(GraphConv(32, 32))
    with pytest.raises(IndexError):
        converted(torch.randn(5, 32), random_edges(25, 54))
    assert_same(plain, converted, torch.randn(2000, 32), random_edges(2000, 30_000))
    assert_fused(converted)


def test_a_small_call_still_widens_an_int32_index_beside_the_graph():
    class Pooled(MessagePassing):
        def forward(self, x, edge_index):
            return self.propagate(edge_index, x=x, kind=self.kind)

        def message(self, x_j, kind):
            return x_j + scatter(x_j, kind, 0, 5).square().mean(0)

    plain, converted = twins(Pooled())
    plain.kind = torch.randint(5, (600,))
    converted.kind = plain.kind.int()
    x, edge_index = torch.randn(90, 32, requires_grad=True), random_edges(90, 600)
    outs = plain(x, edge_index), converted(x, edge_index)
    torch.testing.assert_close(*outs)
    torch.testing.assert_close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in outs))
    assert "too small" in last_runs(converted)[0]


@pytest.mark.parametrize("change", ["hook", "patch", "subclass"])
def test_an_aggregation_of_few_messages_skips_nothing_that_was_added(monkeypatch, change):
    class Doubled(scv_torch.SCVAggregation):
        def forward(self, *args, **kwargs):
            return 2 * super().forward(*args, **kwargs)

    x, index = torch.randn(9, 4), torch.randint(3, (9,))
    aggregation = Doubled() if change == "subclass" else scv_torch.SCVAggregation()
    if change == "hook":
        aggregation.register_forward_hook(lambda module, inputs, out: 2 * out)
    if change == "patch":
        call = Aggregation.__call__
        monkeypatch.setattr(Aggregation, "__call__", lambda *a, **k: 2 * call(*a, **k))
    assert torch.equal(aggregation(x, index, dim_size=3), 2 * scatter(x, index, 0, 3))


def test_an_aggregation_of_few_messages_has_pygs_errors():
    x, index = torch.randn(9, 4), torch.arange(9)
    with pytest.raises(ValueError, match="invalid 'dim_size'"):
        scv_torch.SCVAggregation()(x, index, dim_size=3)
    with pytest.raises(ValueError, match="invalid dimension"):
        scv_torch.SCVAggregation()(x, index, dim_size=9, dim=2)
