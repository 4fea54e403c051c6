"""A forward gets its SCVTensor whatever it calls it, wherever it sits and however it uses it."""

import copy
import pickle
from collections import namedtuple
from unittest import mock

import pytest
import torch
from helpers import assert_close, assert_fused, random_edges, twins
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import GATConv, GCNConv, GraphConv, MessagePassing, SAGEConv
from torch_geometric.utils import add_self_loops, spmm

from scv_torch import SCVTensor
from scv_torch.storage import cache

pytestmark = [pytest.mark.any_size, pytest.mark.filterwarnings("error::UserWarning")]
N = 30
Graphs = namedtuple("Graphs", "first second")


class Runs(MessagePassing):
    """Its forward is the function that it is given."""

    def __init__(self, function, **options):
        super().__init__(**options)
        self.function = function

    def forward(self, h, anything):
        # propagate_type: (x: Tensor, edge_weight: OptTensor)
        return self.function(self, h, anything)

    def message(self, x_j, edge_weight):
        return x_j if edge_weight is None else edge_weight.view(-1, 1) * x_j

    def hop(self, h, graph):
        return self.propagate(graph, x=h, edge_weight=None)


@pytest.fixture
def x():
    return torch.randn(N, 8, requires_grad=True)


@pytest.fixture
def adj():
    return SCVTensor.from_edge_index(random_edges(N, 200), torch.rand(200), (N, N))


PRODUCTS = {
    "@": lambda layer, h, g: g @ h,
    "matmul": lambda layer, h, g: g.matmul(h, reduce="sum"),
    "sparse.mm": lambda layer, h, g: torch.sparse.mm(g, h),
    "spmm": lambda layer, h, g: spmm(g, h),
    "moved": lambda layer, h, g: g.to(h.device) @ h,
    "cast": lambda layer, h, g: g.to(h.dtype) @ h,
    "dense": lambda layer, h, g: g.to_dense() @ h,
    "transposed twice": lambda layer, h, g: g.t().t() @ h,
    "by type": lambda layer, h, g: g @ h if isinstance(g, SCVTensor) else None,
    "propagate": lambda layer, h, g: layer.hop(h, g),
    "keyword": lambda layer, h, g: layer.propagate(edge_index=g, x=h, edge_weight=None),
    "both": lambda layer, h, g: (layer.hop(h, g) + g @ h) / 2,
    "checkpoint": lambda layer, h, g: checkpoint(lambda: layer.hop(h, g), use_reentrant=False),
    "shape first": lambda layer, h, g: g.size(0) / N * (g @ h[: g.shape[1]]),
    "shape last": lambda layer, h, g: (g @ h) * g.size(0) / N,
    "shape and propagate": lambda layer, h, g: layer.hop(h.view(g.size(1), 8), g),
}


@pytest.mark.parametrize("function", PRODUCTS.values(), ids=PRODUCTS)
def test_as_a_matrix(function, x, adj):
    layer, expected = Runs(function).to_scv(), adj.to_dense() @ x
    gradient = torch.autograd.grad(expected.square().sum(), x)[0]
    for _ in range(2):
        out = layer(x, adj)
        assert_close(out, expected)
        assert_close(torch.autograd.grad(out.square().sum(), x)[0], gradient)


def unpacks(layer, h, edge_index):
    source, target = edge_index
    return torch.zeros_like(h).index_add(0, target, h[source]) / edge_index.size(1)


def overwrites(layer, h, edge_index):
    edge_index.numpy()[0] = 3
    return layer.hop(h, edge_index)


EDGE_USES = {
    "unpacks": unpacks,
    "overwrites": overwrites,
    "loops": lambda layer, h, g: layer.hop(h, add_self_loops(g, num_nodes=N)[0]),
    "flips": lambda layer, h, g: layer.hop(h, g.flip(0)),
    "pairs": lambda layer, h, g: h[g.t()].sum(1),
    "copies": lambda layer, h, g: layer.hop(h, pickle.loads(pickle.dumps(copy.deepcopy(g)))),
    "returns": lambda layer, h, g: g,
}


@pytest.mark.parametrize("function", EDGE_USES.values(), ids=EDGE_USES)
def test_as_an_edge_index(function, x):
    edge_index = random_edges(N, 200)
    adj, (plain, converted) = SCVTensor.from_edge_index(edge_index), twins(Runs(function))
    out = converted(x, adj)
    assert type(out) is torch.Tensor
    torch.testing.assert_close(out, plain(x, edge_index.clone()))
    assert torch.equal(adj.to_edge_index()[0], edge_index)


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda a, b: (a, b), lambda g: g),
        (lambda a, b: [a, b], lambda g: g),
        (Graphs, lambda g: (g.first, g.second)),
        (lambda a, b: {"a": [(a, 1)], "b": b}, lambda g: (g["a"][0][0], g["b"])),
        (lambda a, b: mock.Mock(a=a, b=b), lambda g: (g.a, g.b)),
    ],
    ids=["tuple", "list", "named tuple", "nested", "object"],
)
def test_wherever_the_graphs_sit(pack, unpack, x, adj):
    layer = Runs(lambda layer, h, g: layer.hop(layer.hop(h, unpack(g)[0]), unpack(g)[1])).to_scv()
    assert_close(layer(x, anything=pack(adj, adj.t())), adj.t() @ (adj @ x))
    assert_fused(layer)


def test_propagate_knows_the_size_and_the_transpose():
    adj = SCVTensor.from_edge_index(random_edges(9, 40, 5), torch.rand(40), (7, 9))
    x = torch.randn(9, 3)
    layer = Runs(lambda layer, h, g: layer.hop(layer.hop(h, g), g.t())).to_scv()
    assert_close(layer(x, adj), adj.t() @ (adj @ x))
    assert_close(layer.hop(x, adj), adj @ x)


@pytest.mark.parametrize("flow", ["source_to_target", "target_to_source"])
def test_propagate_neither_hashes_nor_converts(flow, x):
    edge_index, (plain, converted) = random_edges(N, 200), twins(GraphConv(8, 4, flow=flow))
    with mock.patch.object(cache, "fingerprint", side_effect=AssertionError):
        assert_close(converted(x, SCVTensor.from_edge_index(edge_index)), plain(x, edge_index))


def test_a_layer_with_only_message_and_aggregate(x, adj):
    class Multiplies(MessagePassing):
        def forward(self, x, adj_t):
            return self.propagate(adj_t, x=x)

        def message_and_aggregate(self, adj_t, x):
            return 2 * spmm(adj_t, x, "mean")

    assert_close(Multiplies().to_scv()(x, adj), 2 * adj.matmul(x, "mean"))


def test_an_inner_layer_gets_the_values(x, adj):
    layer = Runs(lambda layer, h, g: layer.inner(h, g))
    layer.inner = GCNConv(8, 4)
    plain, converted = twins(layer)
    assert_close(converted(x, adj), plain.inner(x, *adj.to_edge_index()))


def test_pygs_code_still_sees_an_edge_index_where_the_user_sees_a_matrix(x):
    class Both(GCNConv):
        def forward(self, x, graph):
            return super().forward(graph @ x / graph.size(0), graph)

    edge_index, (plain, converted) = random_edges(N, 200), twins(Both(8, 4))
    adj = SCVTensor.from_edge_index(edge_index)
    assert_close(converted(x, adj), GCNConv.forward(plain, adj @ x / N, edge_index))


def test_starting_over_leaves_no_trace(x, adj):
    layer = Runs(lambda layer, h, g: g.size(0) * (g @ layer.first(h)))
    layer.first = torch.nn.Sequential(torch.nn.BatchNorm1d(8), torch.nn.Dropout())
    plain, converted = twins(layer)
    outs = []
    for each, graph in ((converted, adj), (plain, adj.to_dense())):
        torch.manual_seed(1)
        outs.append(each(x, graph))
    assert_close(*outs)
    torch.testing.assert_close(converted.state_dict(), plain.state_dict())


def test_a_shape_that_may_have_been_meant_otherwise_warns(x, adj):
    with pytest.warns(UserWarning, match=r"got that of its edge_index"):
        Runs(lambda layer, h, g: layer.hop(h, g) / g.size(0)).to_scv()(x, adj)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SAGEConv(8, 4),
        lambda: SAGEConv(8, 4, "median"),
        lambda: GATConv(8, 4),
        lambda: Runs(lambda layer, h, g: layer.hop(h, g) + layer.hop(h, g.flip(0))),
    ],
)
def test_unused_values_warn(make, x, adj):
    with pytest.warns(UserWarning, match="weights are not used"):
        make().to_scv()(x, adj)
