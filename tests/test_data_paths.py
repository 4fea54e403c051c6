"""What works after PyG's ToSparseTensor works after ToSCV."""

import copy
import io
import pickle
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from helpers import assert_close, random_edges, twins
from torch_geometric import nn
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.loader import DataLoader
from torch_geometric.utils import spmm

from scv_torch import SCVTensor
from scv_torch.transforms import ToSCV

pytestmark = pytest.mark.any_size


def graph(nodes=20, edges=70, **attributes):
    return Data(torch.randn(nodes, 8), random_edges(nodes, edges), **attributes)


FEATURE_LAYERS = {
    "gat": lambda width: nn.GATConv(8, 4, edge_dim=width),
    "gatv2": lambda width: nn.GATv2Conv(8, 4, edge_dim=width),
    "transformer": lambda width: nn.TransformerConv(8, 4, edge_dim=width),
    "gine": lambda width: nn.GINEConv(torch.nn.Linear(8, 4), edge_dim=width),
    "cg": lambda width: nn.CGConv(8, width),
    "model": lambda width: nn.GAT(8, 4, 2, edge_dim=width),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("make", FEATURE_LAYERS.values(), ids=FEATURE_LAYERS)
def test_edge_features_reach_the_layer(make, width):
    plain, converted = twins(make(width))
    graphs = [graph(edge_attr=torch.randn(70, width)) for _ in range(2)]
    moved = [copy.deepcopy(ToSCV("edge_attr")(each)) for each in graphs]
    for data, ours in ((graphs[0], moved[0]), map(Batch.from_data_list, (graphs, moved))):
        expected = plain(data.x, data.edge_index, edge_attr=data.edge_attr)
        assert_close(converted(ours.x, ours.adj_t), expected)


def test_edge_types_reach_the_layer():
    data, (plain, converted) = graph(edge_type=torch.randint(3, (70,))), twins(nn.RGCNConv(8, 4, 3))
    expected = plain(data.x, data.edge_index, data.edge_type)
    assert_close(converted(data.x, ToSCV("edge_type")(data).adj_t), expected)


def test_edge_features_are_refused_where_weights_are_needed():
    data = ToSCV("edge_attr")(graph(edge_attr=torch.randn(70, 3)))
    for use in (lambda adj: adj @ data.x, lambda adj: adj.t().to_dense()):
        with pytest.raises(ValueError, match=r"edge features of shape \[70, 3\]"):
            use(data.adj_t)
    with pytest.warns(UserWarning, match="not used"):
        nn.GCNConv(8, 4).to_scv()(data.x, data.adj_t)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_number_of_edges():
    graphs = [ToSCV()(graph(edges=edges)) for edges in (0, 70, 5)]
    assert [each.num_edges for each in graphs] == [0, 70, 5]
    (batch,) = DataLoader(graphs, 3, num_workers=1, timeout=60)
    assert (batch.num_edges, batch[2].num_edges, batch.num_nodes) == (75, 5, 60)


def test_a_graph_goes_to_another_process_without_open_files(monkeypatch):
    monkeypatch.setattr("multiprocessing.reduction.DupFd", None)
    data = graph(edge_weight=torch.rand(70))
    arrived = pickle.loads(ForkingPickler.dumps(ToSCV()(data).adj_t))
    torch.testing.assert_close(arrived.to_edge_index(), (data.edge_index, data.edge_weight))


@pytest.mark.parametrize("weight", [None, torch.ones(70), torch.nn.Parameter(torch.ones(70))])
def test_torch_load_needs_no_permission(weight):
    adj, file = SCVTensor.from_edge_index(random_edges(20, 70), weight, (21, 22), 4), io.BytesIO()
    torch.save({"adj_t": adj}, file)
    file.seek(0)
    loaded = torch.load(file, weights_only=True)["adj_t"]
    assert repr(loaded) == repr(adj)
    torch.testing.assert_close(loaded.to_edge_index(), adj.to_edge_index())


def test_a_pickle_of_the_first_release_loads():
    edge_index = random_edges(20, 70)

    class AsReleased:
        def __reduce__(self):
            return SCVTensor.from_edge_index, (edge_index, None, (20, 20), 128, "z")

    assert torch.equal(pickle.loads(pickle.dumps(AsReleased())).to_edge_index()[0], edge_index)


@pytest.mark.parametrize("reduce", ["add", "mean", "max", "min"])
def test_spmm(reduce):
    data = graph()
    expected = nn.SimpleConv(reduce)(data.x, data.edge_index)
    assert_close(spmm(ToSCV()(data).adj_t, data.x, reduce), expected)


@pytest.mark.parametrize("users", [2, 20])
def test_to_hetero_with_bases(users):
    data = HeteroData()
    data["user"].x, data["item"].x = torch.randn(users, 8), torch.randn(35, 8)
    data["item", "suits", "user"].edge_index = random_edges(35, 60, users)
    data["user", "buys", "item"].edge_index = random_edges(users, 90, 35)
    base = nn.Sequential("x, edge_index", [(nn.SAGEConv(8, 8), "x, edge_index -> x")])
    plain = nn.to_hetero_with_bases(base, data.metadata(), 2)
    expected, moved = plain(data.x_dict, data.edge_index_dict), ToSCV()(data)
    assert moved.num_edges == 150
    torch.testing.assert_close(plain.to_scv()(data.x_dict, moved.adj_t_dict), expected)


def test_an_explainer_is_told_what_to_pass():
    data = ToSCV()(graph())
    config = {"mode": "regression", "task_level": "node"}
    explainer = Explainer(
        nn.GCN(8, 4, 2).to_scv(), GNNExplainer(1), "model", config, edge_mask_type="object"
    )
    with pytest.raises((TypeError, AttributeError), match=r"adj.to_edge_index\(\)"):
        explainer(data.x, data.adj_t)
