"""An int32 index gets the gradient of an int64 one, also where torch's scatter runs."""

import pytest
import torch
from helpers import assert_close, outputs_and_gradients, random_edges, twins
from torch.utils.checkpoint import checkpoint
from torch_geometric import nn
from torch_geometric.utils import scatter

from scv_torch import SCVAggregation

pytestmark = pytest.mark.any_size


class Direct(nn.MessagePassing):
    def forward(self, x, edge_index):
        return scatter(x[edge_index[0]], edge_index[1], dim_size=len(x))


class Nested(nn.MessagePassing):
    def forward(self, x, graph):
        # propagate_type: (x: torch.Tensor)
        return checkpoint(self.propagate, graph["edges"], x=x, use_reentrant=False)


def assert_same_gradients(plain, ours, x, index, *more, wrap=lambda index: index):
    expected = outputs_and_gradients(plain, x, wrap(index), *more)
    found = outputs_and_gradients(ours, x, wrap(index.int()), *more)
    assert_close(*(torch.cat([each.flatten() for each in side]) for side in (found, expected)))


@pytest.fixture
def graph():
    return torch.randn(60, 12, requires_grad=True), random_edges(60, 400)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.EdgeConv(torch.nn.Linear(24, 5), aggr="sum"),
        lambda: nn.EdgeConv(torch.nn.Linear(24, 5), aggr="max"),
        lambda: nn.SAGEConv(12, 5, aggr=["mean", "std", "softmax"]),
        lambda: nn.GATv2Conv(12, 5, heads=3),
        lambda: nn.TransformerConv(12, 5, heads=3),
        lambda: nn.GraphSAGE(12, 12, 2, aggr="var"),
        Direct,
    ],
)
def test_layers(make, graph):
    assert_same_gradients(*twins(make()), *graph)


def test_edge_features_of_added_self_loops(graph):
    edge_attr = torch.randn(400, 6, requires_grad=True)
    assert_same_gradients(*twins(nn.GATConv(12, 5, heads=3, edge_dim=6)), *graph, edge_attr)


def test_a_nested_graph_in_a_checkpoint(graph):
    assert_same_gradients(*twins(Nested("std")), *graph, wrap=lambda index: {"edges": index})


def test_compiled(graph):
    torch.compiler.reset()
    plain, converted = twins(nn.TransformerConv(12, 5, heads=3))
    assert_same_gradients(plain, torch.compile(converted, backend="eager"), *graph)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("prepare", [lambda module: module, torch.jit.script])
def test_the_aggregation_alone(prepare, graph):
    ours, index = prepare(SCVAggregation("mean")), torch.randint(9, (60,))
    assert_same_gradients(nn.MeanAggregation(), ours, graph[0], index)
