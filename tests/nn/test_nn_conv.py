"""NNConv's own path, at users' thresholds."""

import pytest
import torch
from helpers import (
    assert_close,
    assert_same,
    assert_same_second_derivatives,
    random_edges,
    twins,
    ways_of,
)
from torch.nn import BatchNorm1d, Dropout, Linear, ReLU, Sequential, Tanh
from torch_geometric.nn import NNConv

import scv_torch
from scv_torch.nn.record import Way

NODES, EDGES, INPUTS, OUTPUTS = 301, 4001, 19, 17

NETWORKS = {
    "linear": lambda: Linear(5, INPUTS * OUTPUTS),
    "hidden": lambda: Sequential(Linear(5, 23), Tanh(), Linear(23, INPUTS * OUTPUTS, bias=False)),
    "random": lambda: Sequential(
        Linear(5, 23), BatchNorm1d(23), Dropout(), Linear(23, INPUTS * OUTPUTS)
    ),
}


def layers(network="hidden", inputs=INPUTS, **options):
    return twins(NNConv(inputs, OUTPUTS, NETWORKS[network](), **options))


@pytest.fixture
def graph():
    """With a hub, and with nodes that receive nothing."""
    edge_index = random_edges(NODES, EDGES, NODES - 9)
    edge_index[1, ::7] = 3
    x, attr = (torch.randn(shape, requires_grad=True) for shape in ((NODES, INPUTS), (EDGES, 5)))
    return x, edge_index, attr


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(
    "options",
    [{}, {"aggr": "mean"}, {"root_weight": False, "bias": False}, {"flow": "target_to_source"}],
)
def test_it_gives_pygs_results(network, options, graph):
    plain, converted = layers(network, **options)
    assert_same(plain, converted, *graph)
    assert ways_of(converted) == {Way.PATH}


@pytest.mark.parametrize("has_targets", [False, True])
def test_a_bipartite_graph(has_targets, graph):
    (plain, converted), (x, *edges) = layers(inputs=(INPUTS, 7), aggr="mean"), graph
    targets = torch.randn(NODES - 5, 7, requires_grad=True) if has_targets else None
    assert_same(plain, converted, (x, targets), *edges, size=(NODES, NODES - 5))
    assert ways_of(converted) == {Way.PATH}


def test_second_derivatives(graph):
    x, edge_index, attr = graph
    x = (x.detach().double() / 9).requires_grad_()
    pair = (each.double() for each in layers())
    assert_same_second_derivatives(*pair, x, edge_index, attr.double())


@pytest.mark.parametrize("place", [0, 2])
def test_an_infinity_spreads_as_in_pyg(place, graph):
    graph[place].data[5, 1] = torch.inf
    plain, converted = layers("linear")
    assert_close(converted(*graph), plain(*graph))


def test_one_row_of_edge_features_serves_every_edge(graph):
    assert_same(*layers(), *graph[:2], graph[2][:1])


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: layers(aggr="max"), "not summed"),
        (lambda: twins(NNConv(INPUTS, OUTPUTS, Sequential(NETWORKS["linear"](), ReLU()))), "ends"),
    ],
)
def test_it_steps_aside(make, reason, graph):
    plain, converted = make()
    assert_same(plain, converted, *graph)
    assert Way.PATH not in ways_of(converted) and reason in scv_torch.summary(converted)


def test_it_steps_aside_where_nodes_have_one_edge():
    (plain, converted), edge_index = layers(), torch.arange(EDGES).repeat(2, 1)
    assert_same(plain, converted, torch.randn(EDGES, INPUTS), edge_index, torch.randn(EDGES, 5))
    assert "too few edges" in scv_torch.summary(converted)
