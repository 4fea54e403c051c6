"""Shapes, types and values on which sparse back ends go wrong."""

import pytest
import torch
from helpers import (
    LAYERS,
    MODELS,
    assert_close,
    assert_fused,
    assert_same,
    random_edges,
    twins,
    ways_of,
)
from torch_geometric.nn import MLP, GATConv, GCNConv, GraphConv, SimpleConv

from scv_torch import SCVTensor
from scv_torch.nn.record import Way
from scv_torch.ops import autocast

pytestmark = pytest.mark.any_size

every_layer = pytest.mark.parametrize(
    "layer", [*LAYERS.values(), GraphConv], ids=[*LAYERS, "graph"]
)


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("width", [0, 1, 3, 7, 47, 100, 129, 8710])
def test_widths(reduce, width):
    x = torch.randn(20, width, requires_grad=True)
    assert_same(*twins(SimpleConv(reduce)), x, random_edges(20, 60), torch.rand(60))


VIEWS = {
    "columns": lambda: torch.randn(70, 30)[:, 3:11],
    "strided": lambda: torch.randn(140, 16)[::2, ::2],
    "transposed": lambda: torch.randn(8, 70).t(),
    "expanded rows": lambda: torch.randn(1, 8).expand(70, 8),
    "expanded columns": lambda: torch.randn(70, 1).expand(70, 8),
    "overlapping": lambda: torch.randn(80).unfold(0, 8, 1)[:70],
    "off a cache line": lambda: torch.randn(561)[1:].view(70, 8),
    "off an element": lambda: torch.frombuffer(
        bytearray(b"\x3e" * 2241), dtype=torch.float32, offset=1
    ).view(70, 8),
    "negated lazily": lambda: torch.randn(70, 8)._neg_view(),
}


@every_layer
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_views(layer, view):
    plain, converted = twins(layer(8, 8))
    x, edge_index = view(), random_edges(70, 300)
    with torch.no_grad():
        assert_close(converted(x, edge_index), plain(x.clone(), edge_index))


@pytest.mark.parametrize("name", ["gcn", "sage", "sage-max", "gin"])
def test_batched_features(name):
    plain, converted = twins(LAYERS[name](8, 4))
    assert_same(plain, converted, torch.randn(3, 20, 8, requires_grad=True), random_edges(20, 60))
    assert_fused(converted)


def test_products_with_vectors_and_batches():
    adj = SCVTensor.from_edge_index(random_edges(9, 40, 5), size=(5, 9))
    for x in (torch.randn(9), torch.randn(2, 3, 9, 4), torch.randn(0, 9, 4)):
        assert_close(adj @ x, adj.to_dense() @ x)


@every_layer
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.bfloat16, 0.05), (torch.float16, 0.01)]
)
def test_precisions(layer, dtype, tolerance):
    plain, converted = twins(layer(8, 4).to(dtype))
    x = torch.randn(20, 8).to(dtype).requires_grad_()
    assert_same(plain, converted, x, random_edges(20, 60), tolerance=tolerance)
    assert_fused(converted)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_autocast(model):
    plain, converted = twins(model(8, 8, 2))
    with torch.autocast("cpu"):
        assert_same(plain, converted, torch.randn(20, 8), random_edges(20, 60), tolerance=0.05)
    assert Way.PATH in ways_of(converted)


@pytest.mark.parametrize("has_products", [False, True])
def test_only_a_long_product_is_narrowed_and_only_where_the_cpu_has_one(has_products, monkeypatch):
    monkeypatch.setattr(autocast, "_has_bfloat16", lambda: has_products)
    for width, density in ((64, 1), (256, 1), (256, 0.1)):
        plain, converted = twins(GCNConv(width, width))
        call = torch.randn(70, width) * (torch.rand(70, width) < density), random_edges(70, 200)
        with torch.autocast("cpu"):
            assert_same(plain, converted, *call, tolerance=0.03)
            found = converted(*call)
        is_narrowed = bool((found - plain(*call)).abs().max() > 1e-4)
        assert is_narrowed == (has_products and (width, density) == (256, 1))


def test_a_linear_map_outside_the_layers_under_autocast(monkeypatch):
    monkeypatch.setattr(autocast, "_has_bfloat16", lambda: False)
    plain, converted = twins(MLP([128, 128, 128], act="tanh", norm=None))
    with torch.autocast("cpu"):
        assert_same(plain, converted, torch.randn(1500, 128, requires_grad=True), tolerance=0.03)
    assert Way.DENSE in ways_of(converted)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_accumulate_in_float32(dtype):
    edge_index = torch.zeros(2, 4096, dtype=torch.long)
    assert SimpleConv().to_scv()(torch.ones(1, 1, dtype=dtype), edge_index).item() == 4096


def test_weights_of_another_precision_promote_the_result():
    x, weight = torch.randn(20, 8), torch.rand(60, dtype=torch.float64, requires_grad=True)
    assert_same(*twins(GCNConv(8, 4)), x, random_edges(20, 60), weight)


def test_integer_features():
    x, edge_index = torch.randint(9, (20, 3)), random_edges(20, 60)
    assert torch.equal(SimpleConv().to_scv()(x, edge_index), SimpleConv()(x, edge_index))


@every_layer
@pytest.mark.parametrize("poison", [float("nan"), float("inf")])
def test_nan_and_inf_reach_neighbours_only(layer, poison):
    plain, converted = twins(layer(8, 8))
    x, edge_index = torch.randn(70, 8), random_edges(70, 140)
    x[edge_index[0, 0], 2] = poison
    with torch.no_grad():
        found, expected = converted(x, edge_index), plain(x, edge_index)
    clean = expected.isfinite().all(1)
    assert 0 < clean.sum() < 70
    assert torch.equal(found.isfinite().all(1), clean)
    assert_close(found[clean], expected[clean])


def into_one_node(values):
    edge_index = torch.tensor([[0, 1, 2], [0, 0, 0]])
    x = torch.tensor(values).view(3, 1).requires_grad_()
    return x, SimpleConv("max").to_scv()(x, edge_index)[0]


def test_max_of_nan():
    assert into_one_node([1, float("nan"), 2])[1].isnan()


@pytest.mark.parametrize(
    ("values", "expected"),
    [([1, 1, 0.5], [0.5, 0.5, 0]), ([0.0, -1, -1], [0.5, 0, 0])],  # PyG's zero start ties too.
)
def test_max_shares_its_gradient(values, expected):
    x, out = into_one_node(values)
    assert torch.autograd.grad(out, x)[0].flatten().tolist() == expected


def test_huge_attention_logits():
    plain, converted = twins(GATConv(8, 4, heads=2))
    for layer in (plain, converted):
        layer.att_src.data *= 1e4
        layer.att_dst.data *= 1e4
    x, edge_index = torch.randn(20, 8, requires_grad=True), random_edges(20, 90)
    out = converted(x, edge_index)
    assert_close(out, plain(x, edge_index), 1e-2)
    assert torch.autograd.grad(out.sum(), x)[0].isfinite().all()


@every_layer
def test_second_derivatives(layer):
    edge_index, x, weight = (
        random_edges(20, 60),
        torch.randn(20, 8).double(),
        torch.rand(60).double(),
    )
    results = []
    for module in twins(layer(8, 4).double()):
        leaves = [x.clone().requires_grad_()]
        if layer in (GCNConv, GraphConv):
            leaves.append(weight.clone().requires_grad_())
        out = module(leaves[0], edge_index, *leaves[1:])
        first = torch.autograd.grad(out.sin().sum(), leaves, create_graph=True)
        penalty = sum(each.square().sum() for each in first)
        results.append([*first, *torch.autograd.grad(penalty, [*leaves, *module.parameters()])])
    for found, expected in zip(results[1], results[0], strict=True):
        assert_close(found, expected, 1e-9)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_same_call_gives_the_same_bits(model):
    converted, x = model(40, 32, 2).to_scv(), torch.randn(3000, 40)
    edge_index = torch.cat([random_edges(3000, 60000), random_edges(3000, 20000, 1)], dim=1)

    def step():
        out = converted(x, edge_index)
        return out, *torch.autograd.grad(out.square().sum(), list(converted.parameters()))

    assert all(map(torch.equal, step(), step()))
