"""SCVTensor.matmul's maximum and minimum have torch-sparse's gradient."""

import pytest
import torch
from helpers import random_edges, twins
from torch.autograd import gradcheck, gradgradcheck
from torch_geometric.nn import SimpleConv
from torch_geometric.utils import spmm

from scv_torch import SCVTensor

pytestmark = pytest.mark.any_size

ROWS, COLS, EDGES, WIDTH = 12, 9, 50, 19
every_extreme = pytest.mark.parametrize("reduce", ["max", "min"])


def by_loops(edge_index, weight, x, upstream, reduce):
    """The result, and the gradients for x and the weights."""
    out, to_x, to_weight = map(torch.zeros_like, (upstream, x, weight))
    source, target = edge_index.tolist()
    for row in set(target):
        edges = sorted((e for e in range(EDGES) if target[e] == row), key=source.__getitem__)
        for k in range(WIDTH):
            messages = [float(weight[e] * x[source[e], k]) for e in edges]
            out[row, k] = best = (max if reduce == "max" else min)(messages)
            winner = edges[messages.index(best)]
            to_x[source[winner], k] += weight[winner] * upstream[row, k]
            to_weight[winner] += x[source[winner], k] * upstream[row, k]
    return out, to_x, to_weight


def backward(function, inputs, upstream, **options):
    inputs = [each.clone().requires_grad_() for each in inputs]
    out = function(*inputs)
    return out, *torch.autograd.grad(out, inputs, upstream, **options)


def transformed(function, inputs, upstream):
    out, pull = torch.func.vjp(function, *inputs)
    return out, *pull(upstream)


ROUTES = {
    "native": backward,
    "create_graph": lambda *call: backward(*call, create_graph=True),
    "torch.func": transformed,
}
CASES = [(route, weights) for route in ROUTES for weights in ("none", "fixed", "learned")]
CASES.remove(("torch.func", "learned"))  # No SCVTensor can be built inside a transform.


@every_extreme
@pytest.mark.parametrize(("route", "weights"), CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_ties_and_zeros(reduce, route, weights, dtype, is_sorted):
    edge_index = random_edges(COLS, EDGES, ROWS - 1)
    if is_sorted:
        edge_index = edge_index[:, (edge_index[1] * COLS + edge_index[0]).argsort()]
    x, upstream = (torch.randint(-1, 2, (count, WIDTH)).to(dtype) for count in (COLS, ROWS))
    weight = torch.ones(EDGES) if weights == "none" else torch.randint(-1, 3, (EDGES,))
    weight, size = weight.to(dtype), (ROWS, COLS)
    fixed = SCVTensor.from_edge_index(edge_index, None if weights == "none" else weight, size)

    def function(x, *learned):
        adj = SCVTensor.from_edge_index(edge_index, *learned, size) if learned else fixed
        return adj.matmul(x, reduce)

    found = ROUTES[route](function, (x, weight) if weights == "learned" else (x,), upstream)
    expected = by_loops(edge_index, weight, x, upstream, reduce)
    torch.testing.assert_close(found, expected[: len(found)], rtol=0, atol=0)


@pytest.mark.parametrize(
    "multiply",
    [
        lambda adj, x: spmm(adj, x, "max"),
        lambda adj, x: torch.sparse.mm(adj, x, "amax"),
        lambda adj, x: adj.matmul(x[None], "max", "vector"),
        lambda adj, x: adj.matmul(x.flatten(), "min"),
        torch.compile(lambda adj, x: adj.matmul(x, "max"), fullgraph=True, backend="aot_eager"),
    ],
)
def test_every_spelling(multiply):
    adj = SCVTensor.from_edge_index(torch.tensor([[2, 1, 2], [0, 0, 1]]))
    x = torch.zeros(3, 1, requires_grad=True)
    multiply(adj, x).sum().backward()
    assert x.grad.flatten().tolist() == [0, 1, 1]


@pytest.mark.parametrize("create_graph", [False, True])
def test_infinities_and_nans(create_graph):
    edge_index = torch.tensor([[1, 0, 0, 2, 3], [0, 0, 1, 1, 2]])
    x = torch.tensor([-torch.inf, -torch.inf, 5, torch.nan])

    def function(x, weight):
        return SCVTensor.from_edge_index(edge_index, weight).matmul(x, "max")

    found = backward(function, (x, torch.ones(5)), torch.ones(4), create_graph=create_graph)
    expected = [-torch.inf, 5, torch.nan, 0], [1.0, 0, 1, 0], [0, -torch.inf, 0, 5, 0]
    torch.testing.assert_close(found, tuple(map(torch.tensor, expected)), equal_nan=True)


@every_extreme
@pytest.mark.parametrize("edges", [0, 14])
def test_derivatives(reduce, edges):
    edge_index = random_edges(6, edges, 5)

    def function(x, weight):
        return SCVTensor.from_edge_index(edge_index, weight, (5, 6)).matmul(x, reduce)

    inputs = [torch.randn(shape).double().requires_grad_() for shape in ((6, 3), (edges,))]
    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs, fast_mode=True)


@every_extreme
def test_a_layer_still_shares_between_ties_as_on_an_edge_index(reduce):
    edge_index, x = random_edges(9, 40), torch.randint(-1, 2, (9, 4)).float().requires_grad_()
    plain, converted = twins(SimpleConv(reduce))
    adj = SCVTensor.from_edge_index(edge_index, size=(9, 9))
    found, expected = converted(x, adj), plain(x, edge_index)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), x) for each in (found, expected)))
