"""Layers that compute on every edge, in the settings that scripts put them in."""

import functools
import gc
import pickle
import re
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import (
    assert_close,
    assert_fused,
    assert_same,
    assert_same_inference,
    clustered_edges,
    random_edges,
    twins,
    ways_of,
)
from own_layers import Own
from torch.nn import Linear, ReLU, Sequential
from torch.utils.checkpoint import checkpoint
from torch_geometric import EdgeIndex
from torch_geometric.nn import (
    EdgeConv,
    GATConv,
    GATv2Conv,
    GENConv,
    GINEConv,
    PNAConv,
    TransformerConv,
)
from torch_geometric.nn.aggr import SoftmaxAggregation
from torch_geometric.utils import scatter

import scv_torch
from scv_torch import SCVTensor
from scv_torch.nn.record import Way
from scv_torch.ops.edges import compiler, kernel
from scv_torch.ops.edges.compiler import machine

pytestmark = pytest.mark.any_size

N, E, C = 40, 300, 16
AGGREGATORS = ["mean", "min", "max", "std"]


class Ignoring(EdgeConv):
    def forward(self, x, edge_index, edge_attr):
        return super().forward(x, edge_index)


LAYERS = {
    "gatv2": lambda: GATv2Conv(C, 8, heads=2, edge_dim=C, dropout=0.3),
    "gat": lambda: GATConv(C, 8, heads=2, edge_dim=C),
    "transformer": lambda: TransformerConv(C, 8, heads=2, edge_dim=C, dropout=0.3),
    "gen": lambda: GENConv(C, C, learn_t=True, norm="layer"),
    "gine": lambda: GINEConv(Linear(C, C)),
    "edge": lambda: Ignoring(Sequential(Linear(2 * C, 24), ReLU(), Linear(24, C)), "mean"),
    "pna": lambda: PNAConv(C, C, AGGREGATORS[:3], ["identity"], torch.tensor([1, 2]), C, 2),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


@pytest.fixture
def call():
    edge_index = random_edges(N - 3, E).unique(dim=1).contiguous()
    attr = torch.randn(edge_index.size(1), C, requires_grad=True)
    return torch.randn(N, C, requires_grad=True), edge_index, attr


class Wrapped(torch.nn.Module):
    def __init__(self, layer, run):
        super().__init__()
        self.layer, self.run = layer, run

    def forward(self, *args):
        return self.run(self.layer, *args)


def overwriting(layer, x, edge_index, attr):
    x, attr = x * 2, attr * 2
    out = layer(x + 0, edge_index, attr + 0)
    return out.add_(1) + layer(x, edge_index.flip(0), attr)


def with_a_strided_view(layer, x, edge_index, attr):
    return layer(x.t().contiguous().t(), edge_index.t().contiguous().t(), attr[:1].expand_as(attr))


SETTINGS = {
    "checkpoint": lambda *args: checkpoint(*args, use_reentrant=False),
    "overwriting": overwriting,
    "strides": with_a_strided_view,
    "EdgeIndex": lambda layer, x, edges, attr: layer(x, EdgeIndex(edges, sort_order="row"), attr),
    "no edges": lambda layer, x, edges, attr: layer(x, edges[:, :0], attr[:0]),
    "one edge": lambda layer, x, edges, attr: layer(x, edges[:, :1], attr[:1]),
    "as many edges as nodes": lambda layer, x, edges, attr: layer(x, edges[:, :N], attr[:N]),
}


@every_layer
@pytest.mark.parametrize("run", SETTINGS.values(), ids=SETTINGS)
def test_settings(make, run, call):
    assert_same(*twins(Wrapped(make(), run)), *call)


@pytest.mark.parametrize("name", sorted(set(LAYERS) - {"pna"}))
def test_sources_apart_from_targets(name, call):
    plain, converted = twins(LAYERS[name]())
    assert_same(plain, converted, (call[0], torch.randn(N + 9, C, requires_grad=True)), *call[1:])
    assert_fused(converted)


@every_layer
def test_other_forms_of_the_graph(make, call):
    (plain, converted), (x, edge_index, attr) = twins(make().eval()), call
    expected = plain(*call)
    for graph in (SCVTensor.from_edge_index(edge_index, size=(N, N)), edge_index.int()):
        out = converted(x, graph, attr)
        assert_close(out, expected, 1e-4)
        slopes = (torch.autograd.grad(y.sin().sum(), x, retain_graph=True) for y in (out, expected))
        assert_close(*(slope for (slope,) in slopes), 1e-4)
        assert_fused(converted)


@every_layer
@pytest.mark.parametrize("special", [torch.nan, torch.inf])
def test_a_number_that_is_not_finite_reaches_the_same_nodes(make, special, call):
    plain, converted = twins(make().eval())
    with torch.inference_mode():
        x = call[0].clone()
        x[5, 2] = special
        found, expected = converted(x, *call[1:]), plain(x, *call[1:])
    finite = expected.isfinite().all(1)
    assert torch.equal(found.isfinite().all(1), finite)
    assert_close(found[finite], expected[finite], 1e-4)


@every_layer
@pytest.mark.parametrize("autocast", [False, True])
def test_bfloat16(make, autocast, call):
    plain, converted = twins(make().eval())
    exact, (x, edge_index, attr) = plain(*call), call
    if not autocast:
        plain, converted, x, attr = (each.bfloat16() for each in (plain, converted, x, attr))
    with torch.autocast("cpu", enabled=autocast):
        found, expected = converted(x, edge_index, attr), plain(x, edge_index, attr)
    assert found.dtype == expected.dtype
    assert_close(found.float(), exact, 4e-2)
    found.sum().backward()


@every_layer
def test_transformed_gradients(make, call):
    seeds, results = torch.randn(3, N, C), []
    for layer in twins(make().eval()):
        out = layer(*call)
        (batched,) = torch.autograd.grad(out, call[0], seeds, is_grads_batched=True)
        slope = torch.func.grad(lambda x, layer=layer: layer(x, *call[1:]).sin().sum())(call[0])
        results.append(torch.cat([batched, slope[None]]))
    assert_close(*results, 1e-4)


@pytest.mark.parametrize("name", ["gatv2", "gat", "transformer"])
def test_attention_weights_are_part_of_the_graph(name, call):
    results = []
    for layer in twins(LAYERS[name]().eval()):
        out, (_, alpha) = layer(*call, return_attention_weights=True)
        assert type(alpha) is torch.Tensor
        slopes = torch.autograd.grad(out.sin().sum() + alpha.square().sum(), [call[0], alpha])
        results.append(torch.cat([each.flatten() for each in (alpha, *slopes)]))
    assert_close(*results, 1e-4)


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_hooked_modules_output_is_part_of_the_graph(place, call):
    """As attribution methods need it."""
    results = []
    for layer in twins(LAYERS["edge"]()):
        kept = []
        layer.nn[place].register_forward_hook(lambda *hooked, kept=kept: kept.append(hooked[2]))
        results += torch.autograd.grad(layer(*call).sin().sum(), kept)
    assert_close(*results, 1e-4)


@every_layer
def test_threads_share_a_layer(make, call):
    plain, converted = twins(make().eval())
    calls = [(torch.randn(N, C), random_edges(N, E), torch.randn(E, C)) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: assert_same_inference(plain, converted, *each), calls))


@every_layer
def test_a_steps_tensors_are_freed_without_the_collector(make, call):
    layer = make().to_scv()
    layer(*call)
    gc.collect()
    gc.disable()
    try:
        x, attr = call[0] * 2, call[2] * 2
        left = [weakref.ref(each.untyped_storage()) for each in (x, attr)]
        layer(x, call[1], attr).sum().backward()
        del x, attr
        assert [each() for each in left] == [None, None]
    finally:
        gc.enable()


class MeshBlock(Own):
    """As in MeshGraphNets, where the messages are also the edges' new state."""

    def aggregate(self, messages, index):
        return torch.cat([scatter(messages, index, 0, 997), messages])


@pytest.mark.parametrize("aggr", ["sum", "max", "state"])
@pytest.mark.parametrize("is_trained", [False, True])
def test_a_wide_network_on_the_edges(is_trained, aggr, monkeypatch):
    """Its gradient computes no linear map of the forward pass again."""
    network = Sequential(
        Linear(3 * 73, 79), torch.nn.Tanh(), Linear(79, 75), torch.nn.LayerNorm(75)
    )
    kind = MeshBlock if aggr == "state" else functools.partial(Own, aggr=aggr)
    layer = kind(lambda layer, *parts: layer.lin(torch.cat(parts, 1)))
    layer.lin = network.requires_grad_(is_trained)
    plain, converted = twins(layer.double())
    x, attr = (torch.randn(rows, 73).double().requires_grad_() for rows in (997, 12007))
    given = x, random_edges(997, 12007), attr
    assert_same(plain, converted, *given, tolerance=1e-9)
    out, texts, run = converted(*given), [], kernel.run
    assert (Way.IN_FULL in ways_of(converted)) == (aggr == "state")
    monkeypatch.setattr(kernel, "run", lambda *args: texts.append(args[1]) or run(*args))
    out.sum().backward()
    assert '"linear_back"' in "".join(texts) and '"linear"' not in "".join(texts)


@pytest.mark.parametrize(
    "options", [{}, {"t": 0.3}, {"learn": True, "channels": 24}, {"t": 2.0, "semi_grad": True}]
)
def test_a_softmax_aggregation_takes_one_pass(options, monkeypatch):
    plain, converted = twins(GENConv(24, 24, aggr=SoftmaxAggregation(**options), edge_dim=5))
    x, attr = torch.randn(N, 24, requires_grad=True), torch.randn(E, 5, requires_grad=True)
    given = x, random_edges(N, E, N - 3), attr
    assert_same(plain.eval(), converted.eval(), *given)
    assert_same(plain, pickle.loads(pickle.dumps(converted)), *given)
    texts, run = [], kernel.run
    monkeypatch.setattr(kernel, "run", lambda *args: texts.append(args[1]) or run(*args))
    converted(*given)
    assert len(texts) == 1 and "attend_to_row" in texts[0]
    assert_close(torch.jit.script(converted)(*given), plain(*given))
    assert type(scv_torch.from_scv(converted).aggr_module) is SoftmaxAggregation


ON_STRIPS = {
    "own": lambda: Own(lambda _, x_i, x_j, attr: (x_j - x_i).relu()),
    "gatv2": lambda: GATv2Conv(C, 4, heads=4),
    "transformer": lambda: TransformerConv(C, 4, heads=4, beta=True),
}


@pytest.mark.any_size(False)
@pytest.mark.parametrize("name", ON_STRIPS)
def test_rows_that_share_columns_are_walked_together(name):
    plain, converted = twins(ON_STRIPS[name]())
    edge_index = clustered_edges()
    given = torch.randn(1500, C, requires_grad=True), edge_index
    given += (torch.randn(edge_index.size(1), 1),) * (name == "own")
    assert_same(plain, converted, *given, tolerance=1e-3)
    assert re.search("on SCV-Z, height [234]", scv_torch.summary(converted))


@pytest.mark.parametrize("use_reentrant", [False, True])
@pytest.mark.parametrize("kind", [GATv2Conv, TransformerConv])
def test_attention_with_dropout_in_a_checkpoint(kind, use_reentrant):
    plain, converted = twins(kind(C, 5, heads=3, dropout=0.4))
    x, edge_index, gradients = torch.randn(N, C, requires_grad=True), random_edges(N, E), []
    for layer in (plain, converted):
        torch.manual_seed(1)
        checkpoint(layer, x, edge_index, use_reentrant=use_reentrant).relu_().sum().backward()
        gradients.append(x.grad)
        x.grad = None
    assert_close(*gradients, 1e-4)
    assert ways_of(converted) == {Way.PATH}


@pytest.mark.parametrize("name", ON_STRIPS)
def test_where_no_code_can_be_generated_the_layer_takes_pygs_path(name, monkeypatch):
    def refuse():
        raise OSError("no executable memory")

    monkeypatch.setattr(machine, "_llvm", refuse)
    monkeypatch.setattr(compiler, "obstacle", machine.obstacle.__wrapped__)
    plain, converted = twins(ON_STRIPS[name]())
    given = torch.randn(N, C, requires_grad=True), random_edges(N, E)
    assert_same(plain, converted, *given, *[torch.randn(E, 1)] * (name == "own"))
    assert "cannot be generated here (no executable memory)" in scv_torch.summary(converted)
    assert not ways_of(converted) & {Way.PATH, Way.PROGRAM}
