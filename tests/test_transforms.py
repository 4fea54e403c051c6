"""The ways in which graphs reach a model: transforms, loaders and heterogeneous data."""

import copy

import pytest
import torch
from helpers import MODELS, assert_close, assert_fused, assert_same, random_edges, twins
from torch_geometric.data import Data, HeteroData
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCN, GraphConv, GraphSAGE, HeteroConv, SAGEConv, to_hetero

from scv_torch import SCVTensor
from scv_torch.transforms import ToSCV

pytestmark = pytest.mark.any_size


def small_graph(nodes):
    edges = 3 * nodes
    return Data(torch.randn(nodes, 8), random_edges(nodes, edges), edge_weight=torch.rand(edges))


def test_to_scv():
    data = small_graph(20)
    converted = ToSCV()(data).to("cpu")
    assert set(converted.keys()) == {"x", "adj_t", "edge_rows"}
    assert "edge_index" in data
    plain, model = twins(GCN(8, 8, 2))
    assert_close(
        model(data.x, converted.adj_t.to("cpu")), plain(data.x, data.edge_index, data.edge_weight)
    )
    kept = ToSCV(attr=None, remove_edge_index=False, height=4)(data)
    assert (kept.adj_t.height, kept.adj_t.to_edge_index()[1], kept.num_edges) == (4, None, 60)


@pytest.mark.filterwarnings("ignore:Unable to accurately infer")
def test_to_scv_keeps_the_number_of_nodes():
    assert ToSCV()(Data(edge_index=torch.tensor([[0], [6]]))).num_nodes == 7


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_batches_of_small_graphs(model):
    plain, converted = twins(model(8, 8, 2))
    graphs = [small_graph(nodes) for nodes in range(1, 25)]
    loaders = DataLoader(graphs, 8), DataLoader([ToSCV()(graph) for graph in graphs], 8)
    for batch, transformed in zip(*loaders, strict=True):
        assert_same(plain, converted, batch.x, batch.edge_index)
        expected = plain(batch.x, batch.edge_index, batch.edge_weight)
        assert_close(converted(transformed.x, transformed.adj_t), expected)
    assert_fused(converted)


def test_sampled_blocks():
    plain, converted = twins(SAGEConv(8, 4))
    for targets in (5, 17, 5):
        x = torch.randn(90, 8, requires_grad=True)
        assert_same(plain, converted, (x, x[:targets]), random_edges(90, 200, targets))


def test_trimming_to_each_layer():
    edge_index = torch.cat([random_edges(10, 20, 3), random_edges(30, 40, 10)], dim=1)
    hops = {"num_sampled_nodes_per_hop": [3, 7, 20], "num_sampled_edges_per_hop": [20, 40]}
    assert_same(*twins(GraphSAGE(8, 8, 2)), torch.randn(30, 8), edge_index, **hops)


@pytest.fixture
def shop():
    data = HeteroData()
    data["user"].x, data["item"].x = torch.randn(20, 8), torch.randn(35, 8)
    data["user", "buys", "item"].edge_index = random_edges(20, 90, 35)
    data["item", "bought_by", "user"].edge_index = random_edges(35, 90, 20)
    data["user", "follows", "user"].edge_index = random_edges(20, 50)
    return data


@pytest.mark.parametrize("name", ["sage", "gat"])
@pytest.mark.parametrize("first", ["to_scv", "to_hetero"])
def test_to_hetero(shop, name, first):
    base = MODELS[name](8, 8, 2, **({"add_self_loops": False} if name == "gat" else {}))
    plain = to_hetero(base, shop.metadata())
    if first == "to_scv":
        converted = to_hetero(base.to_scv(), shop.metadata())
        converted.load_state_dict(plain.state_dict())
    else:
        converted = copy.deepcopy(plain).to_scv()
    assert_same(plain, converted, shop.x_dict, shop.edge_index_dict)
    assert_fused(converted)
    found = converted(shop.x_dict, ToSCV()(shop).adj_t_dict)
    torch.testing.assert_close(found, plain(shop.x_dict, shop.edge_index_dict))


def test_hetero_conv_takes_scv_tensors(shop):
    plain, converted = twins(HeteroConv({kind: GraphConv(8, 4) for kind in shop.edge_types}))
    graphs = ToSCV()(shop).adj_t_dict
    assert isinstance(graphs["user", "buys", "item"], SCVTensor)
    torch.testing.assert_close(
        converted(shop.x_dict, graphs), plain(shop.x_dict, shop.edge_index_dict)
    )
