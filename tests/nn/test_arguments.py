"""SCVTensors given to modules that were written for edge_index."""

import pytest
import torch
from helpers import assert_close, random_edges, twins
from torch_geometric.nn import DirGNNConv, GCNConv, GraphUNet, MessagePassing

from scv_torch import SCVTensor

pytestmark = pytest.mark.any_size


@pytest.fixture
def graph():
    edge_index, weight = random_edges(30, 200), torch.rand(200)
    return edge_index, weight, SCVTensor.from_edge_index(edge_index, weight, (30, 30))


def test_weights_reach_a_base_class_through_keywords(graph):
    class PassesOn(GCNConv):
        def forward(self, x, edge_index, **kwargs):
            return super().forward(x, edge_index, **kwargs).tanh()

    (plain, converted), x = twins(PassesOn(8, 4)), torch.randn(30, 8)
    assert_close(converted(x, graph[2]), plain(x, graph[0], edge_weight=graph[1]))


def test_a_users_layer_that_cannot_take_the_weights_warns(graph):
    class Unweighted(GCNConv):
        def forward(self, x, edge_index):
            return super().forward(x, edge_index)

    with pytest.warns(UserWarning, match="weights are not used"):
        Unweighted(8, 4).to_scv()(torch.randn(30, 8), graph[2])


def test_layers_that_multiply_for_themselves_keep_the_tensor(graph):
    class Multiplies(MessagePassing):
        def forward(self, x, adj):
            return sum(each @ x for each in adj) if isinstance(adj, list) else adj @ x

    x, adj, layer = torch.randn(30, 8), graph[2], Multiplies().to_scv()
    assert torch.equal(layer(x, adj), adj @ x)
    assert torch.equal(layer(x, [adj, adj]), 2 * (adj @ x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", [lambda: DirGNNConv(GCNConv(8, 4)), lambda: GraphUNet(8, 8, 4, 1)])
def test_pygs_modules_that_work_on_edge_index(make, graph):
    (plain, converted), x = twins(make()), torch.randn(30, 8)
    adj = SCVTensor.from_edge_index(graph[0], size=(30, 30))
    assert_close(converted(x, adj), plain(x, graph[0]))
