"""A layer that scv-torch has never seen, with a learned weight per edge and head, runs fused."""

import torch
from torch_geometric.nn import MessagePassing

import scv_torch
from scv_torch.datasets import community_graph


class EdgeGatedConv(MessagePassing):
    def __init__(self, channels, heads, edge_channels):
        super().__init__(aggr="mean", node_dim=0)
        self.heads = heads
        self.lin = torch.nn.Linear(channels, channels)
        self.gate = torch.nn.Linear(edge_channels, heads)

    def forward(self, x, edge_index, edge_attr):
        x = self.lin(x).unflatten(1, (self.heads, -1))
        return self.propagate(edge_index, x=x, gate=self.gate(edge_attr).sigmoid()).flatten(1)

    def message(self, x_j, gate):
        return gate.unsqueeze(-1) * x_j


edge_index = community_graph(5_000, 100_000, communities=5, seed=0).edge_index
x, edge_attr = torch.randn(5_000, 64), torch.randn(100_000, 3)
layer = EdgeGatedConv(64, heads=4, edge_channels=3)


def gate_gradient():
    loss = layer(x, edge_index, edge_attr).square().mean()
    return torch.autograd.grad(loss, layer.gate.weight)[0]


expected = gate_gradient()
layer.to_scv()
print(f"Largest difference in the gate's gradient: {(gate_gradient() - expected).abs().max():.1e}")
print(scv_torch.summary(layer))
