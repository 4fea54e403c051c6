"""The operations behave as torch expects of its own."""

import subprocess
import sys

import pytest
import torch
from helpers import MODELS, assert_close, assert_fused, assert_same, random_edges, twins
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.library import opcheck
from torch_geometric.nn import GCNConv, GraphConv

from scv_torch import SCVTensor
from scv_torch.ops.attention import attention
from scv_torch.ops.edges import programs
from scv_torch.ops.edges.expression import Expression, code_of
from scv_torch.ops.linear import linear
from scv_torch.ops.product import product

pytestmark = pytest.mark.any_size

OPS = torch.ops.scv_torch


def doubles(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


@pytest.fixture
def graph():
    return SCVTensor.from_edge_index(random_edges(6, 14, 5), size=(5, 6))._ref


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
@pytest.mark.parametrize("heads", [(), (2,)])
@pytest.mark.parametrize("schedule", ["auto", "vector"])
def test_product_derivatives(graph, reduce, heads, schedule):
    def function(x, weight):
        return product(graph, x, reduce, weight, schedule)

    inputs = doubles(6, 4), doubles(14, *heads)
    assert gradcheck(function, inputs, check_forward_ad=True)
    assert gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("dropout", [0, 0.4])
def test_attention_derivatives(graph, dropout):
    def function(*inputs):
        torch.manual_seed(1)
        return attention(graph, *inputs, 0.2, dropout)

    inputs = doubles(6, 4), doubles(6, 2), doubles(5, 2)
    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs, fast_mode=True)


def test_linear_derivatives():
    assert gradcheck(linear, (doubles(5, 3), doubles(2, 3)))
    assert gradgradcheck(linear, (doubles(5, 3), doubles(2, 3)))


def opcheck_cases(handle):
    def plain(*shape):
        return doubles(*shape).detach()

    def floats(*shape):
        return torch.randn(shape, requires_grad=True)

    x, source, target = plain(6, 4), plain(6, 2), plain(5, 2)
    largest = OPS.product(handle, x, None, "max", "auto", False, 5)
    attended = OPS.attention(handle, x, source, target, None, 0.2)
    rows, column = torch.randn(7, 5), torch.rand(5)
    learned = [each.clone().requires_grad_() for each in (rows, column, column)]
    typed = SCVTensor.from_edge_index(random_edges(6, 14, 5), torch.arange(14) % 3, (5, 6))
    relations = typed._ref.handle, doubles(6, 4)
    gather = code_of([Expression("at_col", 4, (), 0)])
    return {
        "relational_product": [(*relations, doubles(3, 2, 2, 3), "mean", "auto", False, 5)],
        "relational_weight_gradient": [(*relations, doubles(5, 6), "sum", "auto", 3, 2)],
        "apply_mask": [(learned[0], torch.tensor([-3, 77, 5], dtype=torch.int16), 2.0)],
        "batch_norm": [(*learned, 1e-5)],
        "batch_norm_backward": [(rows, column, column, column, 1e-5, rows)],
        "relu": [(learned[0],)],
        "relu_backward": [(rows, rows.relu())],
        "product": [
            (handle, doubles(6, 4), doubles(14), "sum", "auto", False, 5),
            (handle, doubles(5, 4), None, "mean", "vector", True, 6),
            (handle, doubles(6, 4), doubles(14, 2), "max", "auto", False, 5),
        ],
        "sampled_product": [(handle, doubles(5, 4), doubles(6, 4), "mean", "auto", 14, 2)],
        "extreme_backward": [(handle, x, None, largest, plain(5, 4), "max", "auto")],
        "attention": [(handle, doubles(6, 4), doubles(6, 2), doubles(5, 2), plain(14, 2), 0.2)],
        "attention_backward": [(handle, x, source, target, None, 0.2, *attended, plain(5, 4))],
        "linear": [(floats(70, 3), floats(2, 3), bias) for bias in (None, floats(2))],
        "direct_gather": [(doubles(6, 2, 3), random_edges(6, 14)[0])],
        "linear_weight_gradient": [(torch.randn(70, 3), torch.randn(70, 2))],
        "edge_pass": [(handle, programs.forward(gather, "max", True), [x], 5, 6, 14)],
        "direct_scatter": [
            (doubles(14, 2, 3), random_edges(6, 14, 5)[1], mean, 5) for mean in (False, True)
        ],
        "direct_sum": [
            (random_edges(6, 14, 5), doubles(6, 4), plain(14), False, False, 5),
            (random_edges(6, 14, 5), doubles(5, 4), None, True, True, 6),
        ],
        "derive_graph": [(handle, "transposed", 0, None)],
        "find_graph": [(*random_edges(6, 14), None, 6, 6)],
    }


def test_opcheck_of_every_op(graph):
    cases = opcheck_cases(graph.handle)
    registered = torch._C._dispatch_get_all_op_names()
    assert {f"scv_torch::{name}" for name in cases} == {n for n in registered if "scv_torch::" in n}
    for name, calls in cases.items():
        for arguments in calls:
            assert set(opcheck(getattr(OPS, name).default, arguments).values()) == {"SUCCESS"}


def test_a_stray_handle_is_refused():
    with pytest.raises(ValueError, match="handle"):
        OPS.product(torch.tensor(-7), torch.ones(2, 2), None, "sum", "auto", False, 2)


@pytest.mark.parametrize("multiply", [torch.matmul, torch.sparse.mm, torch.mm, torch.spmm])
def test_torch_products_take_an_scv_tensor(multiply):
    adj, x = (
        SCVTensor.from_edge_index(random_edges(9, 40), torch.rand(40), (9, 9)),
        torch.randn(9, 3),
    )
    assert_close(multiply(adj, x), adj.to_dense() @ x)
    with pytest.raises(TypeError):
        multiply(x.t(), adj)


def test_sparse_mm_takes_a_reduction():
    adj, x = SCVTensor.from_edge_index(random_edges(9, 40), size=(9, 9)), torch.randn(9, 3)
    assert torch.equal(torch.sparse.mm(adj, x, "amax"), adj.matmul(x, "max"))


def test_learned_weights_are_read_on_every_call():
    weight = torch.nn.Parameter(torch.tensor([2.0, 3.0]))
    adj, x = (
        SCVTensor.from_edge_index(torch.tensor([[0, 0], [1, 1]]), weight),
        torch.tensor([5.0, 7.0]),
    )
    (adj @ x).sum().backward()
    assert weight.grad.tolist() == [5, 5]
    torch.optim.SGD([weight], lr=1).step()
    assert (adj @ x).tolist() == [0, -25]
    assert (adj.t() @ x).tolist() == [-35, 0]


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.usefixtures("fresh_compiler")
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_compiles_without_graph_breaks(model):
    plain, converted = twins(model(12, 8, 2))
    compiled = torch.compile(converted, fullgraph=True, backend="aot_eager")
    for nodes in (70, 70, 90):  # Another graph of the same size, then another size.
        x, edge_index = torch.randn(nodes, 12, requires_grad=True), random_edges(nodes, 300)
        adj = SCVTensor.from_edge_index(edge_index, size=(nodes, nodes))
        outs = compiled(x, adj), plain(x, edge_index)
        assert_close(*outs)
        assert_close(*(torch.autograd.grad(out.square().sum(), x)[0] for out in outs), 1e-4)
    assert_fused(converted)
    assert_close(compiled(x, edge_index), plain(x, edge_index))


@pytest.mark.usefixtures("fresh_compiler")
def test_compiles_with_inductor():
    plain, converted = twins(MODELS["gat"](12, 8, 2, dropout=0.0))
    x, edge_index = torch.randn(70, 12), random_edges(70, 300)
    out = torch.compile(converted, fullgraph=True)(
        x, SCVTensor.from_edge_index(edge_index, size=(70, 70))
    )
    expected = plain(x, edge_index)
    assert_close(out, expected)
    out.square().sum().backward(), expected.square().sum().backward()
    assert_close(converted.convs[0].lin.weight.grad, plain.convs[0].lin.weight.grad, 1e-4)


@pytest.mark.usefixtures("fresh_compiler")
@pytest.mark.parametrize("make", [GraphConv, lambda *sizes: GCNConv(*sizes, cached=True)])
def test_compiles_other_layers(make):
    plain, converted = twins(make(8, 4))
    compiled = torch.compile(converted, backend="aot_eager")
    x, edge_index, weight = torch.randn(30, 8), random_edges(30, 90), torch.rand(90)
    assert_same(plain, compiled, x, edge_index, weight)
    adj = SCVTensor.from_edge_index(edge_index, weight, (30, 30))
    assert_close(compiled(x, adj), plain(x, edge_index, weight))


@pytest.mark.usefixtures("fresh_compiler")
def test_compiles_a_cached_gcn_whole():
    plain, converted = twins(GCNConv(8, 4, cached=True))
    compiled = torch.compile(converted, fullgraph=True, backend="aot_eager")
    x = torch.randn(30, 8)
    for edge_index in (random_edges(30, 90), random_edges(30, 50)):
        adj = SCVTensor.from_edge_index(edge_index, size=(30, 30))
        assert_close(compiled(x, adj), plain(x, edge_index))
    assert_close(converted(x, adj), plain(x, edge_index))


@pytest.mark.usefixtures("fresh_compiler")
def test_compiles_products():
    adj, x = SCVTensor.from_edge_index(random_edges(9, 40), size=(9, 9)), torch.randn(9, 3)

    def function(adj, x):
        return adj.matmul(adj.matmul(x), "max") + torch.matmul(adj, x)

    assert_close(
        torch.compile(function, fullgraph=True, backend="aot_eager")(adj, x), function(adj, x)
    )
    assert_close(torch.compile(lambda: (adj @ x).sin(), backend="aot_eager")(), (adj @ x).sin())


IMPORT_CHECK = """
import sys, warnings, torch, torch_geometric
from torch_geometric.nn import GCN, GATConv, GCNConv, MessagePassing, aggr

GCN(2, 2, 2)  # PyG itself changes a class when it makes the first instance.
owners = [torch, torch.Tensor, torch.nn.Module, torch.sparse, torch.nn.functional]
owners += [torch_geometric.nn, torch_geometric.utils, aggr.Aggregation, aggr.SumAggregation]
owners += [MessagePassing, GCN, GCNConv, GATConv]

def snapshot():
    found = {(str(owner), name): value for owner in owners for name, value in vars(owner).items()}
    return {key: id(value) for key, value in found.items() if not isinstance(value, type(sys))}

def settings():
    return torch.get_num_threads(), torch.get_rng_state().tolist(), list(warnings.filters)

before, modules, settings_before = snapshot(), set(sys.modules), settings()
import scv_torch
assert settings() == settings_before
heavy = {"numba", "ogb", "matplotlib", "pandas", "scipy"} & (set(sys.modules) - modules)
GCN(2, 2, 2).to_scv()
print(sorted(name for _, name in dict(snapshot().items() - before.items())), sorted(heavy))
"""


def test_importing_adds_to_scv_and_nothing_else():
    result = subprocess.run([sys.executable, "-c", IMPORT_CHECK], capture_output=True, text=True)
    assert result.stdout.strip() == "['to_scv'] []", result.stderr


@pytest.mark.parametrize("nodes", [25, 3000])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.any_size(False)
def test_a_gradient_of_zeros_that_has_no_memory(model, nodes):
    x, edge_index = torch.randn(nodes, 40, requires_grad=True), random_edges(nodes, 8 * nodes)
    for layer in twins(model(40, 40, 2)):
        (gradient,) = torch.autograd.grad(layer(x, edge_index).sgn().sum(), x)
        assert torch.equal(gradient, torch.zeros_like(x))


def test_a_tangent_that_comes_only_with_the_backward_pass_is_refused_and_not_dropped(graph):
    x = doubles(6, 4)
    out = product(graph, x)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        torch.autograd.grad(out, x, forward_ad.make_dual(torch.ones_like(out), out.detach()))


def zeros_without_memory(*shape):
    x = torch.randn(shape, requires_grad=True)
    return torch.autograd.grad(x.sgn().sum(), x)[0]


@pytest.mark.parametrize("offset", [0, 2])
def test_zeros_without_memory_as_features_and_as_weights(offset):
    edge_index, layer = random_edges(9, 40), GCNConv(4, 4, add_self_loops=False).to_scv()
    adj = SCVTensor.from_edge_index(edge_index, size=(9, 9))
    for _ in range(3):  # Later calls of one shape take a shorter way.
        assert not (adj @ zeros_without_memory(9 + offset, 4)[offset:]).any()
    weight = zeros_without_memory(40 + offset)[offset:]
    assert not layer(torch.randn(9, 4), edge_index, weight).any()
    assert not (SCVTensor.from_edge_index(edge_index, weight, (9, 9)) @ torch.ones(9, 4)).any()


def test_zeros_without_memory_as_the_gradient_of_several_heads(graph):
    x = doubles(6, 4)
    product(graph, x, "sum", doubles(14, 2)).sgn().sum().backward()
    assert not x.grad.any()
