"""A sparse adj_t of torch or torch-sparse gives what the unconverted layer gives on it."""

import copy
import functools
from unittest import mock

import pytest
import torch
from helpers import LAYERS, assert_close, assert_fused, assert_same, last_runs, random_edges, twins
from sparse_helpers import KINDS, adjacency, assert_same_or_same_error, from_entries
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import GCN2Conv, GCNConv, GraphConv, MessagePassing, SAGEConv
from torch_geometric.utils import spmm

from scv_torch import from_scv
from scv_torch.nn.paths import gcn
from scv_torch.storage.foreign import Stored

pytestmark = [pytest.mark.any_size, pytest.mark.filterwarnings("ignore::UserWarning")]
every_kind = pytest.mark.parametrize("kind", KINDS)
N, E = 30, 200
VARIANTS = LAYERS | {
    "gcn-improved": lambda *sizes: GCNConv(*sizes, improved=True),
    "gcn-no-loops": lambda *sizes: GCNConv(*sizes, add_self_loops=False),
    "gcn-raw": lambda *sizes: GCNConv(*sizes, normalize=False, aggr="mean"),
    "gat-dropout": lambda *sizes: LAYERS["gat"](*sizes, dropout=0.5),
    "gat-no-loops": lambda *sizes: LAYERS["gat"](*sizes, add_self_loops=False),
}


def features(nodes=N, **options):
    return torch.randn(nodes, 8, requires_grad=True, **options)


class Own(MessagePassing):
    def __init__(self, multiply):
        super().__init__()
        self.multiply = multiply

    def forward(self, x, adj_t):
        return self.propagate(adj_t, x=x)

    def message_and_aggregate(self, adj_t, x):
        return self.multiply(adj_t, x).tanh()


@every_kind
@pytest.mark.parametrize("name", VARIANTS)
def test_own_kernels(name, kind):
    plain, converted = twins(VARIANTS[name](8, 4))
    for values in (None, torch.rand(E)):
        taken = assert_same_or_same_error(
            plain, converted, features(), adjacency(kind, N, E, values)
        )
        assert taken or kind == "csc" or (name, kind) == ("sage-max", "coo")
        if taken and name != "sage-max":
            assert f"fused {name.partition('-')[0].upper()} kernel" in last_runs(converted)[0]


@every_kind
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("edges", [0, 60])
def test_repeated_edges_and_none(name, kind, edges):
    places = torch.randint(36, (edges,)).sort()[0]
    adj_t = from_entries(kind, places // 6, places % 6, torch.rand(edges), (6, 6))
    assert_same_or_same_error(*twins(VARIANTS[name](8, 4)), features(6), adj_t)


@every_kind
@pytest.mark.parametrize("name", ["sage", "gin", "gat"])
def test_bipartite(name, kind):
    plain, converted = twins(LAYERS[name](8, 4))
    adj_t = adjacency(kind, 12, E, torch.rand(E), cols=N)
    for targets in (features(12), None):
        if assert_same_or_same_error(plain, converted, (features(), targets), adj_t):
            assert_fused(converted)


@every_kind
@pytest.mark.parametrize("name", ["gcn", "sage", "gat"])
def test_what_pyg_refuses_is_refused(name, kind):
    adj_t, make = adjacency(kind, N, E), LAYERS[name]
    assert not assert_same_or_same_error(
        *twins(make(8, 4, flow="target_to_source")), features(), adj_t
    )
    assert not assert_same_or_same_error(*twins(make(8, 4)), (features(), features(9)), adj_t)
    assert_same_or_same_error(*twins(make(8, 4).double()), features(dtype=torch.float64), adj_t)


@pytest.mark.parametrize("kind", ["csr", "coo", "SparseTensor"])
@pytest.mark.parametrize("make", [GCNConv, GraphConv, lambda *sizes: GraphConv(*sizes, "mean")])
def test_learned_values(make, kind):
    if (make, kind) == (GCNConv, "coo"):  # PyG's normalisation of COO has no gradient.
        make = functools.partial(GCNConv, normalize=False)
    plain, converted = twins(make(8, 4))
    x, values, results = features(), torch.rand(E, requires_grad=True), []
    for layer in (converted, plain):
        out = layer(x, adjacency(kind, N, E, values))
        results.append((out, *torch.autograd.grad(out.square().sum(), (x, values))))
    for found, expected in zip(*results, strict=True):
        assert_close(found, expected)
    assert_fused(converted)


@pytest.mark.parametrize("kind", ["csr", "SparseTensor"])
@pytest.mark.parametrize("reduce", ["max", "min"])
def test_ties_and_nans_follow_the_library(reduce, kind):
    plain, converted = twins(SAGEConv(8, 4, reduce))
    x, adj_t = torch.randint(-1, 2, (N, 8)).float().requires_grad_(), adjacency(kind, N, E)
    assert_same(plain, converted, x, adj_t)
    assert_fused(converted)
    x = x.detach().index_fill(0, torch.tensor(3), float("nan"))
    assert_close(converted(x, adj_t), plain(x, adj_t))
    assert "finite features" in last_runs(converted)[0]


@pytest.mark.parametrize(
    ("kind", "multiply"),
    [
        *((kind, spmm) for kind in KINDS),
        ("coo", torch.sparse.mm),
        ("csr", lambda adj_t, x: adj_t @ x),
        ("csr", lambda adj_t, x: torch.sparse.mm(adj_t, x, reduce="amax")),
        *(
            ("SparseTensor", lambda adj_t, x, reduce=reduce: adj_t.matmul(x, reduce))
            for reduce in ("sum", "mean", "max", "min")
        ),
        ("SparseTensor", lambda adj_t, x: spmm(adj_t, torch.stack([x, -x]))),
    ],
)
def test_a_users_message_and_aggregate(kind, multiply):
    plain, converted = twins(Own(multiply))
    assert assert_same_or_same_error(plain, converted, features(), adjacency(kind, N, E))
    assert_fused(converted)


@every_kind
def test_a_layer_without_a_generated_propagate_gathers_lazily(kind):
    class Gathers(MessagePassing):
        def forward(self, x, adj_t):
            return MessagePassing.propagate(self, adj_t, x=x)

    plain, converted = twins(Gathers())
    assert assert_same_or_same_error(plain, converted, features(), adjacency(kind, N, E))
    assert "fused messages" in last_runs(converted)[0]


@pytest.mark.parametrize("kind", ["csr", "coo", "SparseTensor"])
@pytest.mark.parametrize("make", [GCNConv, lambda *_, cached: GCN2Conv(8, 0.1, cached=cached)])
def test_cached_layers_keep_their_first_graph(make, kind):
    plain, converted = twins(make(8, 4, cached=True))
    x = (features(),) * (1 if make is GCNConv else 2)
    for graph in (adjacency(kind, N, E), adjacency(kind, N, 90), random_edges(N, 50)):
        assert_same(plain, converted, *x, graph)
        assert_fused(converted)
    assert_same(plain, from_scv(converted), *x, adjacency(kind, N, 70))


@pytest.mark.parametrize("kind", ["csr", "coo", "SparseTensor"])
def test_one_conversion_and_normalisation_for_each_content(kind):
    layer, x = GCNConv(8, 4).to_scv(), features()
    layer(x, adjacency(kind, N, E))
    with (
        mock.patch.object(Stored, "indices", side_effect=AssertionError),
        mock.patch.object(gcn, "gcn_conv", None),
    ):
        layer(x, adjacency(kind, N, E))
    assert "fused GCN kernel" in last_runs(layer)[0]


@pytest.mark.parametrize("kind", ["csr", "SparseTensor"])
@pytest.mark.parametrize("make", [GCNConv, GraphConv])
def test_changes_in_place_are_seen(make, kind):
    (plain, converted), x = twins(make(8, 4)), features()
    row, col, values = torch.arange(N), torch.arange(N).roll(1), torch.ones(N)
    adj_t = from_entries(kind, row, col, values, (N, N))
    before = converted(x, adj_t)
    for array in (col, values):
        array.numpy()[4] = 9
        after = converted(x, adj_t)
        assert_close(after, plain(x, adj_t))
        assert not torch.equal(after, before)
        before = after


def test_a_damaged_adjacency_is_refused():
    adj_t = torch.sparse_csr_tensor([0, 1, 2], [0, 77], [1.0, 1.0], (2, 2), check_invariants=False)
    for layer in (SAGEConv(8, 4), GraphConv(8, 4)):
        with pytest.raises(IndexError, match="77"):
            layer.to_scv()(features(2), adj_t)


def test_a_compiled_layer():
    plain, converted = twins(GCNConv(8, 4))
    assert_same(
        plain, torch.compile(converted, backend="eager"), features(), adjacency("csr", N, E)
    )
    assert_fused(converted)


def test_checkpoints_and_hooks():
    class Checkpointed(Own):
        def forward(self, x, adj_t):
            return checkpoint(lambda: self.propagate(adj_t, x=x), use_reentrant=False)

    adj_t = adjacency("csr", N, E, torch.rand(E))
    assert_same(*twins(Checkpointed(spmm)), features(), adj_t)
    plain = SAGEConv(8, 4)
    plain.register_message_and_aggregate_forward_hook(lambda layer, inputs, out: 2 * out)
    assert_same(plain, copy.deepcopy(plain).to_scv(), features(), adj_t)
