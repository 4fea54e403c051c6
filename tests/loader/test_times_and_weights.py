"""Temporal and weighted sampling in our own loaders."""

import pytest
import torch
from helpers import random_edges
from torch_geometric.data import Data, HeteroData

from scv_torch.loader import LinkNeighborLoader, NeighborLoader

BUYS, BOUGHT = ("user", "buys", "item"), ("item", "bought", "user")


@pytest.fixture
def data():
    times = {"born": torch.randint(50, (200,)), "edge_time": torch.rand(3000) * 50}
    return Data(edge_index=random_edges(200, 3000), num_nodes=200, **times)


@pytest.mark.parametrize("subgraph_type", ["directional", "induced"])
@pytest.mark.parametrize("name", ["born", "edge_time"])
def test_no_batch_sees_the_future(data, name, subgraph_type):
    given = data.born if name == "born" else torch.rand(200) * 50
    options = {"input_time": None if name == "born" else given, "subgraph_type": subgraph_type}
    for batch in NeighborLoader(data, [4, 4], time_attr=name, batch_size=64, **options):
        source, target = batch.edge_index
        assert torch.equal(batch.n_id[batch.edge_index], data.edge_index[:, batch.e_id])
        times = batch.born[source] if name == "born" else batch.edge_time
        assert len(times) and (times <= given[batch.input_id][batch.batch[target]]).all()


def test_the_last_edges_are_the_latest_of_the_past(data):
    options = {"time_attr": "edge_time", "temporal_strategy": "last", "batch_size": 200}
    (batch,) = NeighborLoader(data, [3], input_time=torch.full((200,), 20), **options)
    for node in range(200):
        past = data.edge_time[(data.edge_index[1] == node) & (data.edge_time <= 20)]
        assert torch.equal(batch.edge_time[batch.edge_index[1] == node], past.sort().values[-3:])


def test_links_of_a_heterogeneous_graph_have_times():
    data = HeteroData()
    data["user"].num_nodes, data["item"].num_nodes = 30, 20
    data[BUYS].edge_index, data[BUYS].time = random_edges(30, 400, 20), torch.randint(99, (400,))
    data[BOUGHT].edge_index, data[BOUGHT].time = data[BUYS].edge_index.flip(0), data[BUYS].time
    options = {
        "time_attr": "time",
        "edge_label_time": data[BUYS].time - 1,
        "neg_sampling": "binary",
    }
    for batch in LinkNeighborLoader(data, [3, 3], BUYS, batch_size=100, **options):
        for key in (BUYS, BOUGHT):
            trees = batch[key[2]].batch[batch[key].edge_index[1]]
            assert len(trees) and (batch[key].time <= batch[BUYS].edge_label_time[trees]).all()


def test_weights_follow_their_edges_through_the_sort_by_time(data):
    data.chance = (torch.arange(3000) % 3 == 0).half()
    for options in ({}, {"time_attr": "born"}):
        batch = NeighborLoader(data, [5], replace=True, weight_attr="chance", **options)(range(200))
        assert batch.num_edges and (batch.e_id % 3 == 0).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time_attr": "nothing"}, "'nothing' is not an attribute"),
        ({"time_attr": "gaps"}, "NaN"),
        ({"weight_attr": "born"}, "one number for each edge"),
        ({"weight_attr": "debt"}, "negative"),
        ({"time_attr": "born", "temporal_strategy": "first"}, "temporal_strategy"),
    ],
)
def test_a_bad_attribute_is_refused_at_once(data, options, words):
    data.gaps, data.debt = data.born / 0 * 0, -data.edge_time
    with pytest.raises(ValueError, match=words):
        NeighborLoader(data, [2], **options)
