"""A layer whose message a test writes, on a graph that is large enough at users' thresholds."""

import copy

import torch
from helpers import assert_close, random_edges
from torch_geometric.nn import MessagePassing

import scv_torch

NODES, EDGES, WIDTH = 1500, 32_000, 24


class Own(MessagePassing):
    """`body(layer, x_i, x_j, attr)` is the message. What it puts in `layer.kept` stays there."""

    def __init__(self, body, aggr="sum"):
        super().__init__(aggr)
        self.body, self.kept = body, []
        self.lin, self.other = torch.nn.Linear(WIDTH, WIDTH), torch.nn.Linear(WIDTH, WIDTH)

    def forward(self, x, edge_index, attr):
        return self.propagate(edge_index, x=x, attr=attr)

    def message(self, x_i, x_j, attr, index):
        self.index = index
        return self.body(self, x_i, x_j, attr)


def arguments(dtype=torch.float64, learned=True):
    """The same on every call."""
    with torch.random.fork_rng():
        torch.manual_seed(3)
        x, attr = torch.randn(NODES, WIDTH), torch.randn(EDGES, WIDTH)
        edge_index = random_edges(NODES - 1, EDGES)  # The last node has no edges.
    return x.to(dtype).requires_grad_(learned), edge_index, attr.to(dtype).requires_grad_(learned)


def trained(layer):
    """The result and every gradient, with None where there is none."""
    x, edge_index, attr = arguments()
    out = layer(x, edge_index, attr)
    out.sin().sum().backward()
    return [out, *(each.grad for each in (x, attr, *layer.parameters()))]


def assert_alike(plain, use=trained):
    """`use(layer)` gives a list of tensors or plain values. Returns the converted one's summary."""
    converted, sides = copy.deepcopy(plain.double()).to_scv(), []
    for layer in (converted, plain):
        torch.manual_seed(1)
        sides.append([*use(layer), torch.get_rng_state()])
    for found, expected in zip(*sides, strict=True):
        if isinstance(expected, torch.Tensor) and expected.is_floating_point():
            assert found is not None
            assert_close(found, expected, 1e-9)
        elif isinstance(expected, torch.Tensor):
            assert torch.equal(found, expected)
        else:
            assert type(found) is type(expected) and found == expected
    return scv_torch.summary(converted)


def is_fused(summary):
    return "fused" in summary and "in full" not in summary
