"""The one-line change, on a generated graph."""

import torch
from torch_geometric.nn import GCN

import scv_torch
from scv_torch.datasets import community_graph

edge_index = community_graph(20_000, 400_000, communities=10, seed=0).edge_index
x = torch.randn(20_000, 128)
model = GCN(128, 128, num_layers=2, out_channels=16).eval()

with torch.no_grad():
    expected = model(x, edge_index)
    model.to_scv()
    out = model(x, edge_index)

print(scv_torch.summary(model))
print(f"Largest difference from plain PyG: {(out - expected).abs().max():.1e}")
