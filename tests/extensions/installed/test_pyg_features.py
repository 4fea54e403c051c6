"""What PyG cannot do without pyg-lib or torch-cluster, through its own classes."""

import pytest
import torch
import torch_cluster
import torch_geometric.loader as loaders
import torch_geometric.nn as gnn
import torch_geometric.typing as flags
import torch_spline_conv
from helpers import assert_close, random_edges
from torch_geometric.data import Data, HeteroData
from torch_geometric.utils import coalesce

from scv_torch import _switches as switches


@pytest.fixture
def data():
    edges = coalesce(random_edges(300, 3000))
    count = edges.size(1)
    arrays = {
        "name": torch.arange(300),
        "time": torch.randint(9, (300,)),
        "edge_weight": torch.rand(count),
    }
    return Data(torch.randn(300, 4), edges, torch.arange(count), **arrays)


LOADERS = {
    "plain": lambda data: loaders.NeighborLoader(data, [3, 2], batch_size=100),
    "temporal": lambda data: loaders.NeighborLoader(data, [3, 2], batch_size=100, time_attr="time"),
    "weighted": lambda data: loaders.NeighborLoader(
        data, [3], batch_size=100, weight_attr="edge_weight"
    ),
    "induced": lambda data: loaders.NeighborLoader(
        data, [1], batch_size=100, subgraph_type="induced"
    ),
    "links": lambda data: loaders.LinkNeighborLoader(
        data, [2], batch_size=999, neg_sampling="binary"
    ),
    "workers": lambda data: loaders.NeighborLoader(data, [3], batch_size=100, num_workers=1),
    "ShaDow": lambda data: loaders.ShaDowKHopSampler(data, 2, 3, batch_size=100),
    "SAINT nodes": lambda data: loaders.GraphSAINTNodeSampler(data, 100, 2),
    "SAINT edges": lambda data: loaders.GraphSAINTEdgeSampler(data, 50, 2),
    "SAINT walks": lambda data: loaders.GraphSAINTRandomWalkSampler(data, 30, 2, 2, 2, log=False),
    "clusters": lambda data: loaders.ClusterLoader(
        loaders.ClusterData(data, 6, log=False), batch_size=2
    ),
}


@pytest.mark.parametrize("name", LOADERS)
def test_a_loaders_edges_are_the_graphs(name, data):
    batches = list(LOADERS[name](data))
    assert batches and all(each.num_edges for each in batches)
    for batch in batches:
        assert torch.equal(batch.name[batch.edge_index], data.edge_index[:, batch.edge_attr])


def test_the_old_sampler_and_the_heterogeneous_loaders(data):
    _, nodes, (adj, _) = next(iter(loaders.NeighborSampler(data.edge_index, [3, 2], batch_size=9)))
    assert torch.equal(nodes[adj.edge_index], data.edge_index[:, adj.e_id])
    typed = HeteroData({"a": {"x": data.x}, "b": {"x": data.x}})
    typed["a", "to", "b"].edge_index = typed["b", "to", "a"].edge_index = data.edge_index
    for loader in (
        loaders.HGTLoader(typed, [20, 20], "b", batch_size=9),
        loaders.NeighborLoader(typed, [2, 2], "b", batch_size=9),
        loaders.NeighborLoader(typed, [2, 2], "b", batch_size=9, subgraph_type="induced"),
    ):
        batch = next(iter(loader))
        for (source, _, target), store in batch.edge_items():
            ends = batch[source].n_id[store.edge_index[0]], batch[target].n_id[store.edge_index[1]]
            assert store.num_edges and torch.equal(
                torch.stack(ends), data.edge_index[:, store.e_id]
            )


def test_the_flags_that_would_change_numbers_stay_off():
    assert flags.WITH_PYG_LIB and not (
        flags.WITH_SEGMM or flags.WITH_INDEX_SORT or flags.WITH_SOFTMAX
    )


def test_pygs_functions_agree_with_torch_clusters_scripted_or_not():
    pos, batch = torch.rand(400, 3), torch.arange(400) // 150
    calls = {
        "knn_graph": (pos, 5, batch),
        "radius_graph": (pos, 0.3, batch),
        "knn": (pos, pos[:200], 4, batch, batch[:200]),
        "nearest": (pos, pos[::7], batch, batch[::7]),
        "fps": (pos, batch, 0.1, False),
    }
    for name, args in calls.items():
        function, expected = getattr(torch_cluster, name), getattr(gnn, name)(*args)
        assert torch.equal(function(*args), expected)
        assert torch.equal(torch.jit.script(function)(*args), expected)
    cells = torch_cluster.grid_cluster(pos, torch.full((3,), 0.5))
    assert torch.equal(gnn.voxel_grid(pos, 0.5), cells)
    edges = gnn.knn_graph(pos, 3)
    assert (
        gnn.graclus(edges).bincount().max()
        == torch_cluster.graclus_cluster(*edges).bincount().max()
        == 2
    )
    walks, steps = torch_cluster.random_walk(
        *edges.flip(0), torch.arange(9), 4, return_edge_indices=True
    )
    assert torch.equal(coalesce(edges.flip(0))[1][steps], walks[:, 1:])
    assert sorted(
        torch_cluster.neighbor_sampler(torch.tensor([1]), torch.tensor([0, 2, 5]), 1.0).tolist()
    ) == [2, 3, 4]


@pytest.mark.parametrize(
    "call",
    [
        lambda pos, batch: gnn.knn_graph(pos, 1, batch),
        lambda pos, batch: gnn.fps(pos, batch),
        lambda pos, batch: gnn.DynamicEdgeConv(torch.nn.Identity(), 1)(pos, batch),
        lambda pos, batch: torch_cluster.radius_graph(pos, 1.0, batch),
    ],
)
def test_a_batch_vector_that_is_not_sorted_is_named(call):
    with pytest.raises(ValueError, match="batch vector is not sorted"):
        call(torch.rand(4, 3), torch.tensor([0, 1, 0, 1]))


@pytest.mark.parametrize("edges", [[[0], [10**7]], [[10**7], [0]], [[-1], [-1]]])
@pytest.mark.parametrize(
    "call",
    [
        lambda data: list(loaders.NeighborLoader(data, [2])),
        lambda data: loaders.ClusterData(data, 2, log=False),
        lambda data: gnn.graclus(data.edge_index, num_nodes=3),
        lambda data: list(gnn.Node2Vec(data.edge_index, 2, 2, 2, num_nodes=3).loader()),
    ],
)
def test_an_edge_out_of_range_is_named(call, edges):
    with pytest.raises(IndexError, match=r"names the node|must be in \[0, 3\)"):
        call(Data(edge_index=torch.tensor(edges), num_nodes=3))


def point_net(pos, batch):
    conv, centres = gnn.PointNetConv(torch.nn.Linear(3, 16)), gnn.fps(pos, batch, 0.5)
    edges = gnn.radius(pos, pos[centres], 1.5, batch, batch[centres]).flip(0)
    return conv((None, None), (pos, pos[centres]), edges)


def spline_net(pos, batch):
    edges = gnn.knn_graph(pos, 30, batch)
    return gnn.SplineConv(48, 7, 3, 3)(
        pos.repeat(1, 16), edges, (pos[edges[0]] - pos[edges[1]]).sigmoid()
    )


MODELS = {
    "PointNet++": point_net,
    "SplineCNN": spline_net,
    "DGCNN": lambda pos, batch: gnn.DynamicEdgeConv(torch.nn.Linear(6, 64), 20)(pos, batch),
    "SchNet": lambda pos, batch: gnn.SchNet(32, 32, 2, 8)(batch + 1, pos, batch),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_on_points_trains_as_it_does_unconverted(name):
    pos, batch = torch.randn(1200, 3, requires_grad=True), torch.arange(1200) // 300

    def results():
        torch.manual_seed(1)
        out = MODELS[name](pos, batch)
        return out, *torch.autograd.grad(out.sum(), pos)

    with switches.paused():
        expected = results()
    for found, wanted in zip(results(), expected, strict=True):
        assert_close(found, wanted, 1e-3)


def test_dimenets_triplets():
    from torch_geometric.nn.models.dimenet import triplets

    edges = gnn.radius_graph(torch.rand(9, 3), 0.8)
    i, j, k = triplets(edges, 9)[2:5]
    pairs = edges.t().tolist()
    expected = {(c, b, a) for a, b in pairs for other, c in pairs if other == b and a != c}
    assert set(zip(i.tolist(), j.tolist(), k.tolist(), strict=True)) == expected


def test_node2vec_takes_p_and_q(data):
    model = gnn.Node2Vec(data.edge_index, 8, 6, 3, p=0.5, q=2.0)
    assert model.loss(*next(iter(model.loader(batch_size=32)))).isfinite()


def test_torch_spline_conv_gives_pygs_layer(data):
    conv, pseudo = gnn.SplineConv(4, 5, 2, 3), torch.rand(data.num_edges, 2)
    settings = (
        conv.weight,
        conv.kernel_size,
        conv.is_open_spline,
        1,
        True,
        conv.lin.weight.t(),
        conv.bias,
    )
    found = torch.jit.script(torch_spline_conv.spline_conv)(
        data.x, data.edge_index.flip(0), pseudo, *settings
    )
    assert_close(found, conv(data.x, data.edge_index, pseudo))


def test_a_search_is_a_break_in_a_compiled_graph():
    conv, pos = gnn.DynamicEdgeConv(torch.nn.Linear(6, 4), 3), torch.randn(50, 3)
    assert_close(torch.compile(conv, backend="eager")(pos), conv(pos))
