"""RGCNConv and FastRGCNConv on their own path."""

import pytest
import torch
import torch_geometric
from helpers import assert_close, assert_same, last_runs, random_edges, twins
from torch_geometric import EdgeIndex
from torch_geometric.nn import FastRGCNConv, RGCNConv

from scv_torch import SCVTensor
from scv_torch.hw import record
from scv_torch.nn.paths import rgcn
from scv_torch.storage import relations

pytestmark = pytest.mark.any_size

NODES, EDGES, RELATIONS = 70, 600, 7
WEIGHTS = {"full": {}, "bases": {"num_bases": 3}, "blocks": {"num_blocks": 2}}

each_class = pytest.mark.parametrize("cls", [RGCNConv, FastRGCNConv])
each_kind_of_weights = pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
each_reduction = pytest.mark.parametrize("aggr", ["mean", "add"])


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(relations, "_FEWEST_PAIRS", 1)
    monkeypatch.setattr(rgcn, "_FEW_RELATIONS", 0)


@pytest.fixture(params=["each relation on its own edges", "all relations at once"])
def route(request, monkeypatch, several_batches):
    monkeypatch.setattr(rgcn, "_FEW_RELATIONS", RELATIONS * ("at once" in request.param))
    return request.param


def typed_edges(sources=NODES, targets=None, edges=EDGES):
    """The first and the last relation have no edges."""
    return random_edges(sources, edges, targets), torch.randint(1, RELATIONS - 1, (edges,))


def features(nodes=NODES, width=8, **options):
    return torch.randn(nodes, width, requires_grad=True, **options)


def assert_on_path(layer, words=""):
    assert "fused RGCN kernel" in last_runs(layer)[0] and words in last_runs(layer)[0]


def assert_same_on_path(plain, converted, *args, **kwargs):
    assert_same(plain, converted, *args, **kwargs)
    assert_on_path(converted)


@each_class
@each_kind_of_weights
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"aggr": "add", "root_weight": False},
        {"bias": False, "is_sorted": True, "flow": "target_to_source"},
    ],
    ids=str,
)
def test_matches_pyg(cls, weights, options, route):
    layers = twins(cls(8, 6, RELATIONS, **weights, **options))
    assert_same(*layers, features(), *typed_edges())
    assert_on_path(layers[1], route)


@pytest.mark.any_size(False)
@each_class
def test_relations_of_very_different_sizes(cls):
    edge_type = (40 * torch.rand(20_000) ** 4).long()
    layers = twins(cls(47, 21, 40, num_bases=5))
    assert_same_on_path(*layers, features(2000, 47), random_edges(2000, 20_000), edge_type)


@each_class
@each_kind_of_weights
def test_bipartite(cls, weights, route):
    layers = twins(cls((8, 5), 6, RELATIONS, **weights))
    assert_same_on_path(*layers, (features(), features(30, 5)), *typed_edges(NODES, 30))


@each_class
@each_reduction
@pytest.mark.parametrize("bases", ["none", "multiplied out", "a basis at a time"])
def test_embeddings(cls, aggr, bases, monkeypatch):
    if bases == "a basis at a time":
        monkeypatch.setattr(rgcn, "_FEWEST_EMBEDDINGS", 0)
        monkeypatch.setattr(rgcn, "_EMBEDDINGS_PER_EDGE", 0)
    plain, converted = twins(cls(NODES, 6, RELATIONS, None if bases == "none" else 3, aggr=aggr))
    ids, few = torch.randint(NODES, (NODES,)), torch.randint(NODES, (30,))
    for x, sizes in (None, ()), (ids, ()), (few.int(), (30,)), ((None, few), (NODES, 30)):
        assert_same(plain, converted, x, *typed_edges(*sizes))
        assert_on_path(converted, bases if "time" in bases else "on embeddings)")
    assert_same_derivatives(plain.double(), converted.double(), None, *typed_edges())


def assert_same_derivatives(plain, converted, x, *graph):
    """Up to the third."""

    def derivatives(layer):
        leaves = [*layer.parameters(), *([] if x is None else [x])]
        loss, found = layer(x, *graph).sin().sum(), []
        for _ in range(3):
            gradients = torch.autograd.grad(loss, leaves, create_graph=True)
            found.append(torch.cat([each.flatten() for each in gradients]))
            loss = found[-1].square().mean()
        return found

    for ours, theirs in zip(derivatives(converted), derivatives(plain), strict=True):
        assert_close(ours, theirs, 1e-9)
    assert_on_path(converted)


@each_kind_of_weights
@each_reduction
def test_higher_derivatives(weights, aggr, route):
    layers = twins(RGCNConv(8, 6, RELATIONS, aggr=aggr, **weights).double())
    assert_same_derivatives(*layers, features(dtype=torch.float64), *typed_edges())


def test_a_vectorised_jacobian():
    layers, graph, x = twins(RGCNConv(2, 2, RELATIONS)), typed_edges(6, edges=20), features(6, 2)
    jacobians = [
        torch.autograd.functional.jacobian(lambda x, f=layer: f(x, *graph), x, vectorize=True)
        for layer in layers
    ]
    assert_close(*jacobians)


@each_class
@pytest.mark.parametrize("given", [features, lambda: None], ids=["features", "embeddings"])
def test_changes_in_place_are_seen(cls, given, route):
    x, (edge_index, edge_type) = given(), typed_edges()
    layers = twins(cls(NODES if x is None else 8, 6, RELATIONS))
    for changed in (edge_type, edge_index, edge_type):
        assert_same_on_path(*layers, x, edge_index, edge_type)
        changed.numpy()[..., :200] //= 2
    assert_same_on_path(*layers, x, edge_index, edge_type)


@pytest.mark.parametrize("given", [features, lambda: None], ids=["features", "embeddings"])
def test_training_after_inference_mode(given):
    x, graph = given(), typed_edges()
    plain, converted = twins(RGCNConv(NODES if x is None else 8, 6, RELATIONS))
    with torch.inference_mode():
        converted(x, *graph)
    assert_same_on_path(plain, converted, x, *graph)


@each_class
@each_kind_of_weights
@each_reduction
@pytest.mark.parametrize("unknown", [-1, RELATIONS])
def test_unknown_types_are_left_to_pyg(cls, weights, aggr, unknown):
    plain, converted = twins(cls(8, 6, RELATIONS, aggr=aggr, **weights))
    x, (edge_index, edge_type) = features(), typed_edges()
    edge_type[5] = unknown
    try:
        plain(x, edge_index, edge_type)
    except (IndexError, RuntimeError) as error:
        assert unknown > 0 or rgcn._refuses_unknown_types(plain)
        with pytest.raises(type(error)):
            converted(x, edge_index, edge_type)
    else:
        assert not rgcn._refuses_unknown_types(plain)
        assert_same(plain, converted, x, edge_index, edge_type)
        assert "an edge type is outside [0, 7)" in last_runs(converted)[0]


def test_reasons_for_stepping_aside():
    def reason(layer, x):
        plain, converted = twins(layer)
        assert_same(plain, converted, x, *typed_edges())
        return last_runs(converted)[0]

    assert "not a max" in reason(RGCNConv(8, 6, RELATIONS, aggr="max"), features())
    assert "negative" in reason(RGCNConv(NODES, 6, RELATIONS), torch.arange(NODES) - 3)
    mixed = None, features()
    assert "not both" in reason(FastRGCNConv((NODES, 8), 6, RELATIONS), mixed)

    class Doubled(RGCNConv):
        def message(self, x_j):
            return 2 * x_j

    assert "overridden" in reason(Doubled(8, 6, RELATIONS), features())


def test_pyg_libs_other_mean_is_left_to_it(monkeypatch):
    monkeypatch.setattr(torch_geometric.typing, "WITH_SEGMM", True)
    monkeypatch.setattr(torch_geometric.backend, "use_segment_matmul", True)
    x, graph = features(), typed_edges()
    assert "pyg-lib" in rgcn.run_rgcn(RGCNConv(8, 6, RELATIONS).to_scv(), x, *graph).ran.reason
    assert_same_on_path(*twins(RGCNConv(8, 6, RELATIONS, num_bases=2)), x, *graph)


@each_class
def test_bad_graphs_are_refused(cls, route):
    layer, (edge_index, edge_type) = cls(8, 6, RELATIONS).to_scv(), typed_edges()
    with pytest.raises(IndexError, match="70"):
        layer(features(), edge_index + 1, edge_type)
    edge_index[1, 0] = 1 << 62
    with pytest.raises(IndexError, match=str(1 << 62)):
        layer(features(), edge_index, edge_type)
    with pytest.raises((IndexError, RuntimeError)):
        layer(features(), edge_index[:, 1:], edge_type)


@each_class
@pytest.mark.parametrize(("nodes", "edges"), [(5, 0), (1, 3)])
def test_tiny_graphs(cls, nodes, edges):
    layers = twins(cls(8, 6, RELATIONS))
    assert_same_on_path(*layers, features(nodes), *typed_edges(nodes, edges=edges))


@each_class
@pytest.mark.parametrize("schedule", ["auto", "vector"])
def test_other_kinds_of_graph(cls, schedule, route):
    plain, converted = twins(cls(8, 6, RELATIONS), schedule)
    x, (edge_index, edge_type), size = features(), typed_edges(), (NODES, NODES)
    for graph in (
        (edge_index.int(), edge_type.int()),
        (EdgeIndex(edge_index, sparse_size=size), edge_type),
        (SCVTensor.from_edge_index(edge_index, size=size), edge_type),
        (SCVTensor.from_edge_index(edge_index, edge_type, size),),
    ):
        assert_close(converted(x, *graph), plain(x, edge_index, edge_type))
        assert_on_path(converted)


def test_features_may_be_overwritten_where_pyg_allows_it(route):
    x, graph, gradients = features(), typed_edges(), []
    for layer in twins(RGCNConv(8, 8, RELATIONS, root_weight=False)):
        hidden = x * 2
        hidden += layer(hidden, *graph)
        gradients.append(torch.autograd.grad(hidden.square().sum(), layer.weight)[0])
    assert_close(*gradients)


def test_nothing_is_kept_for_each_edge():
    layer, sizes = RGCNConv(8, 8, RELATIONS).to_scv(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), lambda t: t):
        layer(features(), *typed_edges())
    assert max(sizes) == NODES * 8


@each_class
def test_compiles_whole(cls):
    torch.compiler.reset()
    plain, converted = twins(cls(8, 6, RELATIONS, num_bases=3))
    compiled = torch.compile(converted, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        assert_same(plain, compiled, features(), *typed_edges())
    assert_on_path(converted)
    edge_index, edge_type = typed_edges()
    with pytest.raises(IndexError, match=r"edge types must be in \[0, 7\) \(got -1\)"):
        compiled(features(), edge_index, edge_type - 2)


def test_scripts_after_a_call():
    x, graph, layers = features(), typed_edges(), twins(RGCNConv(8, 6, RELATIONS))
    for layer in layers:
        assert_close(layer(x, *graph), torch.jit.script(layer)(x, *graph))


def test_the_recorder_sees_each_pair_once():
    layer, (edge_index, edge_type) = RGCNConv(8, 6, RELATIONS).to_scv(), typed_edges()
    with record(layer) as stream:
        layer(features(), edge_index, edge_type)
    pairs = len(set(zip(edge_index[1].tolist(), edge_type.tolist(), strict=True)))
    assert sum(op.graph.nnz for op in stream.ops if hasattr(op, "graph")) == EDGES + pairs
    assert sum(op.rows for op in stream.ops if not hasattr(op, "graph")) == pairs + NODES
