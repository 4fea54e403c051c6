"""What `to_scv` covers besides layers: a module's own methods, and code that PyG generates."""

import copy
import io
import sys

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    FUSED,
    assert_close,
    assert_same,
    random_edges,
    twins,
    two_gcns_in_sequence,
    ways_of,
)
from torch_geometric.nn import (
    GAE,
    MLP,
    GATv2Conv,
    GCNConv,
    GraphSAGE,
    SAGEConv,
    to_hetero,
)

import scv_torch
from scv_torch.nn.classes import is_converted
from scv_torch.nn.record import Way
from scv_torch.nn.summary import runs_of

NODES, EDGES, WIDTH = 2003, 30011, 37


class Recommender(torch.nn.Module):
    """It has no forward, and its methods are given no features."""

    def __init__(self):
        super().__init__()
        self.table = torch.nn.Embedding(NODES, WIDTH)
        edges, size = random_edges(NODES, EDGES), (NODES, NODES)
        self.adj = torch.sparse_coo_tensor(edges, torch.rand(EDGES) / 9, size).coalesce()

    def embed(self):
        return torch.sparse.mm(self.adj, self.table.weight)

    def loss(self, users, items):
        z = self.embed()
        return F.softplus((z[users] * z[items]).sum(1)).mean()

    @staticmethod
    def name():
        return "recommender"


class Two(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = SAGEConv(WIDTH, WIDTH), SAGEConv(WIDTH, 5)

    def forward(self, x, edge_index):
        x = F.dropout(self.first(x, edge_index), training=self.training)
        return self.second(x, edge_index)


def graph():
    return torch.randn(NODES, WIDTH, requires_grad=True), random_edges(NODES, EDGES)


def hetero():
    (x, edges), kinds = graph(), [("user", "buys", "item"), ("item", "sells", "user")]
    inputs = (
        {"user": x, "item": x.flip(0).detach()},
        dict(zip(kinds, (edges, edges.flip(0)), strict=True)),
    )
    return to_hetero(Two(), (["user", "item"], kinds)), inputs


def sequential():
    return two_gcns_in_sequence(WIDTH), graph()


def no_layer():
    return MLP([WIDTH, 301, 5], dropout=0.5), graph()[:1]


def torch_sequential():
    return torch.nn.Sequential(torch.nn.Linear(WIDTH, 301), torch.nn.Dropout()), graph()[:1]


def reloaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def ways_by_row(model):
    return {each.name: {route.way for route in each.routes} for each in runs_of(model)}


@pytest.mark.parametrize("make", [hetero, sequential, no_layer, torch_sequential])
@pytest.mark.parametrize("duplicate", [lambda model: model, copy.deepcopy, reloaded])
def test_the_steps_between_layers_run_on_the_kernels(make, duplicate):
    model, inputs = make()
    plain, converted = twins(model)
    converted = duplicate(converted)
    assert_same(plain, converted, *inputs)
    assert Way.DENSE in ways_by_row(converted)["(model)"]
    assert isinstance(converted, type(plain).__mro__[make is hetero])
    assert not any(map(is_converted, scv_torch.from_scv(converted).modules()))
    assert_same(plain, converted, *inputs)


def test_a_generated_module_may_be_recompiled():
    model, inputs = hetero()
    plain, converted = twins(model)
    converted.recompile()
    assert_same(plain, converted, *inputs)
    assert Way.DENSE in ways_by_row(converted)["(model)"]


def test_a_module_of_torchs_can_be_scripted():
    model, inputs = torch_sequential()
    plain, converted = twins(model.eval())
    assert_close(torch.jit.script(converted)(*inputs), plain(*inputs))


def test_torch_package_takes_a_converted_model(tmp_path):
    (plain, converted), inputs = twins(GraphSAGE(WIDTH, 5, 2)), graph()
    with torch.package.PackageExporter(tmp_path / "model.pt") as exporter:
        exporter.extern(["torch_geometric.**", "_operator"])
        exporter.save_pickle("models", "sage", converted)
    loaded = torch.package.PackageImporter(tmp_path / "model.pt").load_pickle("models", "sage")
    assert_same(plain, loaded, *inputs)
    assert ways_of(loaded) & FUSED


def test_methods_besides_forward():
    (plain, converted), pairs = twins(Recommender()), random_edges(NODES, EDGES)
    for model in (plain, converted):
        model.loss(*pairs).backward()
    assert_close(converted.table.weight.grad, plain.table.weight.grad)
    assert_close(converted.embed(), plain.embed())
    assert ways_by_row(converted) == {
        "(model).loss()": {Way.SPARSE, Way.PROGRAM},
        "(model).embed()": {Way.SPARSE},
    }
    assert converted.name() == "recommender"


def test_the_decoder_of_one_of_pygs_models():
    (plain, converted), (x, edge_index) = twins(GAE(GCNConv(WIDTH, WIDTH))), graph()
    found, expected = (
        model.recon_loss(model.encode(x, edge_index), edge_index, edge_index.roll(1, 1) // 2)
        for model in (converted, plain)
    )
    assert_close(found, expected)
    assert ways_by_row(converted)["(model).recon_loss()"] & FUSED


def test_nothing_changes_outside_a_call():
    model, (x, edge_index) = Recommender().to_scv(), graph()
    with pytest.raises(IndexError):
        model.loss(edge_index[0], edge_index[1] + NODES)
    assert not torch.overrides.has_torch_function((x,))
    assert type(x[edge_index[0]].grad_fn).__name__ == "IndexBackward0"


def test_a_warm_gatv2_makes_few_python_calls():
    layer, inputs, calls = GATv2Conv(WIDTH, 16, heads=4).to_scv(), graph(), []
    for _ in range(3):
        layer(*inputs)
    sys.setprofile(lambda frame, event, _: calls.append(event))
    try:
        layer(*inputs)
    finally:
        sys.setprofile(None)
    assert ways_of(layer) & FUSED
    assert calls.count("call") <= 720
