"""Layers that compute on every edge, in the settings that scripts put them in."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import (
    assert_close,
    assert_fused,
    assert_same,
    assert_same_inference,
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

from scv_torch import SCVTensor
from scv_torch.nn.record import Way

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


@pytest.mark.parametrize("is_trained", [False, True])
def test_wide_maps_on_the_edges_are_dense_products_in_training(is_trained):
    network = torch.nn.Sequential(
        torch.nn.Linear(3 * 73, 79), torch.nn.Tanh(), torch.nn.Linear(79, 75)
    )
    layer = Own(lambda layer, *parts: layer.lin(torch.cat(parts, 1)))
    layer.lin = network.requires_grad_(is_trained)
    plain, converted = twins(layer)
    x, attr = torch.randn(997, 73, requires_grad=True), torch.randn(12007, 73, requires_grad=True)
    given = x, random_edges(997, 12007), attr
    assert_same(plain, converted, *given)
    converted(*given)
    assert (Way.IN_FULL in ways_of(converted)) == is_trained
