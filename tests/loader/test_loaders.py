"""The loaders' arguments, workers and refusals."""

import copy
import inspect

import numpy as np
import pytest
import torch
import torch_geometric
from helpers import assert_close, random_edges
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn import SAGEConv
from torch_geometric.sampler import NodeSamplerInput, NumNeighbors
from torch_geometric.testing import MyFeatureStore, MyGraphStore
from torch_geometric.transforms import ToSparseTensor

from scv_torch.loader import LinkNeighborLoader, NeighborLoader
from scv_torch.transforms import ToSCV

pytestmark = pytest.mark.any_size

RATES, RATED = ("user", "rates", "film"), ("film", "rated", "user")


@pytest.fixture
def data():
    return Data(torch.randn(50, 4), random_edges(50, 600))


@pytest.fixture
def typed():
    data = HeteroData()
    data["user"].x, data["film"].x = torch.randn(30, 4), torch.randn(10, 4)
    data[RATES].edge_index = random_edges(30, 90, 10)
    data[RATED].edge_index = data[RATES].edge_index.flip(0)
    return data


def epoch(loader, seed=None):
    if seed is not None:
        torch.manual_seed(seed)
    return [batch.e_id.tolist() for batch in loader]


@pytest.mark.parametrize("cls", [NeighborLoader, LinkNeighborLoader])
def test_they_are_pygs_loaders(cls):
    theirs = getattr(torch_geometric.loader, cls.__name__)
    assert issubclass(cls, theirs)
    assert inspect.signature(cls.__init__) == inspect.signature(theirs.__init__)


@pytest.mark.parametrize("workers", [0, 2])
def test_manual_seed_fixes_the_batches(data, workers):
    loader = NeighborLoader(data, [3, 3], torch.zeros(4).long(), num_workers=workers)
    first = epoch(loader, 1)
    assert len(set(map(tuple, first))) == 4  # No two workers draw alike.
    assert epoch(loader) != first
    assert epoch(loader, 1) == first
    assert epoch(loader, 2) != first


def test_spawned_and_persistent_workers_draw_as_forked_ones(data):
    epochs = []
    for context in ("fork", "spawn"):
        options = {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": context}
        loader = LinkNeighborLoader(data, [3], neg_sampling_ratio=1, batch_size=200, **options)
        epochs.append([epoch(loader, 1), epoch(loader)])
    assert epochs[0] == epochs[1]
    assert epochs[0][0] != epochs[0][1]


def test_a_copy_of_a_loader_draws_the_same(data):
    loader = NeighborLoader(data, [3, 3], batch_size=10, shuffle=True)
    assert epoch(copy.deepcopy(loader), 1) == epoch(loader, 1)


def test_kinds_of_seeds(data, typed):
    ids = torch.tensor([2, 3, 7])
    mask = torch.zeros(50, dtype=torch.bool).index_fill_(0, ids, True)
    for seeds in (ids, ids.int(), ids.tolist(), ids.numpy(), mask, mask.numpy()):
        (batch,) = NeighborLoader(data, np.array([2]), seeds, batch_size=5)
        assert torch.equal(batch.n_id[: batch.batch_size], ids)
    (batch,) = NeighborLoader(typed, [2], ("film", mask[:10]), batch_size=5)
    assert torch.equal(batch["film"].n_id[:3], ids)
    assert torch.equal(batch["film"].input_id, ids)
    assert len(NeighborLoader(typed, [2], ("film", None))) == 10
    assert list(NeighborLoader(data, [2], [])) == []


def test_kinds_of_edge_index(data):
    expected = epoch(NeighborLoader(data, [3, 2], batch_size=10), 1)
    edges = data.edge_index
    for data.edge_index in (edges.int(), edges.t().contiguous().t(), EdgeIndex(edges)):
        # A false is_sorted does no harm.
        assert epoch(NeighborLoader(data, [3, 2], batch_size=10, is_sorted=True), 1) == expected


@pytest.mark.parametrize("edges", [None, torch.empty(2, 0).long()])
def test_a_graph_without_edges(edges):
    batch = NeighborLoader(Data(torch.randn(3, 2), edges), [2, 2])([2, 0])
    assert batch.n_id.tolist() == [2, 0]
    assert (batch.num_sampled_nodes, batch.num_sampled_edges) == ([2, 0, 0], [0, 0])


def test_fan_outs_by_type_and_changed_later(typed):
    loader = NeighborLoader(typed, NumNeighbors({RATES: [0, 0]}, default=[1, 1]), "film")
    assert loader([0])["film"].num_sampled_nodes == [1, 0, 0]
    loader.node_sampler.num_neighbors = [10**30]
    assert len(loader([0])[RATES].e_id) == (typed[RATES].edge_index[1] == 0).sum()


def test_a_transform_can_convert_each_batch(data):
    layer = SAGEConv(4, 3).to_scv()
    batch = NeighborLoader(data, [-1], transform=ToSCV())([5, 6])
    assert_close(layer(batch.x, batch.adj_t)[:2], layer(data.x, data.edge_index)[5:7])


def test_a_sparse_tensor(data):
    pytest.importorskip("torch_sparse")
    data.edge_weight = torch.rand(600)
    data = ToSparseTensor()(data)
    batch = NeighborLoader(data, [-1])([5, 6])
    assert_close((batch.adj_t @ batch.x)[:2], (data.adj_t @ data.x)[5:7])


@pytest.mark.parametrize("is_typed", [False, True])
def test_feature_and_graph_stores(data, typed, is_typed):
    data, features, graph = typed if is_typed else data, MyFeatureStore(), MyGraphStore()
    for store in data.node_stores:
        features.put_tensor(store.x, group_name=store._key, attr_name="x", index=None)
    for store in data.edge_stores:
        graph.put_edge_index(tuple(store.edge_index), store._key, "coo", size=store.size())
    seeds = "film" if is_typed else None
    ours, theirs = (
        NeighborLoader(each, [-1, -1], seeds)([1]) for each in ((features, graph), data)
    )
    for name in ("x", "edge_index"):
        found, expected = (
            batch.collect(name) if is_typed else batch[name] for batch in (ours, theirs)
        )
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"input_nodes": torch.tensor([3, 50])}, IndexError, r"\[0, 50\) \(got 50\)"),
        ({"input_nodes": [-1]}, IndexError, "got -1"),
        ({"input_nodes": [0.5]}, TypeError, "must hold integers"),
        ({"input_nodes": "user"}, TypeError, "node ids or a mask"),
        ({"input_nodes": torch.ones(49).bool()}, ValueError, "50 entries"),
        ({"input_nodes": torch.ones(50, 1).bool()}, ValueError, "one dimension"),
        ({"num_neighbors": 5}, TypeError, "for each hop"),
        ({"num_neighbors": [2.5]}, TypeError, "for each hop"),
        ({"num_neighbors": [5, -2]}, ValueError, "-1 for all"),
        ({"num_neighbors": {RATES: [2]}}, TypeError, "homogeneous"),
        ({"subgraph_type": "other"}, ValueError, "SubgraphType"),
        ({"time_attr": "time"}, ValueError, "time_attr 'time' is not"),
        ({"input_time": torch.ones(50)}, ValueError, "input_time"),
        ({"weight_attr": "weight"}, ValueError, "weight_attr 'weight' is not"),
        ({"data": Data(torch.ones(2, 1), torch.tensor([[0], [2]]))}, IndexError, "2"),
        ({"data": Data(torch.ones(2, 1), torch.zeros(2, 1))}, TypeError, "integers"),
        ({"data": Data(num_nodes=1 << 31)}, ValueError, "limit"),
        ({"data": [1]}, ValueError, "HeteroData"),
    ],
)
def test_bad_arguments_are_refused_at_once(data, options, error, words):
    with pytest.raises(error, match=words):
        NeighborLoader(**{"data": data, "num_neighbors": [2]} | options)


@pytest.mark.parametrize(
    ("fan_outs", "seeds", "words"),
    [
        ([2], None, "must be a node type"),
        ([2], "actor", "'actor' is not a node type"),
        ({RATES: [2]}, "user", "Missing number of neighbors"),
        ({RATES: [2], RATED: [2, 2]}, "user", "hops must be the same"),
        ({("user", "likes", "film"): [2]}, "user", "'likes'"),
    ],
)
def test_bad_heterogeneous_arguments(typed, fan_outs, seeds, words):
    with pytest.raises(ValueError, match=words):
        NeighborLoader(typed, fan_outs, seeds)
    assert typed.node_types == ["user", "film"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"edge_label_index": None}, ValueError, "must be an edge type"),
        ({"edge_label_index": ("user", "likes", "film")}, ValueError, "not an edge type"),
        ({"edge_label_index": (RATES, torch.tensor([[20], [20]]))}, IndexError, r"\[0, 10\)"),
        ({"edge_label_index": (RATES, torch.zeros(3, 2).long())}, ValueError, "shape"),
        ({"edge_label": torch.ones(3)}, ValueError, "90 rows"),
        ({"edge_label_time": torch.ones(90)}, ValueError, "edge_label_time"),
    ],
)
def test_bad_links(typed, options, error, words):
    with pytest.raises(error, match=words):
        LinkNeighborLoader(typed, [2], **{"edge_label_index": RATES} | options)


def test_a_converted_graph_is_refused_with_advice(data):
    with pytest.raises(NotImplementedError, match=r"SCVTensor.*transform=ToSCV\(\)"):
        NeighborLoader(ToSCV()(data), [2])


def test_the_sampler_checks_what_it_reads(data):
    sampler = NeighborLoader(data, [2]).node_sampler
    with pytest.raises(IndexError, match="got 50"):
        sampler.sample_from_nodes(NodeSamplerInput(None, torch.tensor([50])))
    lists = sampler.graph.neighbours[None]
    for array, words in ((lists.sources, "a neighbour must be in"), (lists.ptr, "damaged")):
        array += 1000
        with pytest.raises((IndexError, ValueError), match=words):
            sampler.sample_from_nodes(NodeSamplerInput(None, torch.arange(50)))


def test_a_batch_past_the_limit_is_refused(data):
    with pytest.raises(ValueError, match="at most 2147483647 edges"):
        NeighborLoader(data, [1 << 30], replace=True)([0, 1, 2])
