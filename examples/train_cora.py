"""Train a GCN or a GAT on Cora. Only `.to_scv()` differs from a plain PyG script."""

import argparse

import torch
import torch.nn.functional as F
from torch_geometric.datasets import Planetoid
from torch_geometric.nn import GAT, GCN
from torch_geometric.transforms import NormalizeFeatures

import scv_torch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", choices=["gcn", "gat"], default="gcn")
parser.add_argument("--root", default="data", help="where Cora is, or is downloaded to")
parser.add_argument("--epochs", type=int, default=200)
args = parser.parse_args()

torch.manual_seed(0)
dataset = Planetoid(args.root, "Cora", transform=NormalizeFeatures())
data = dataset[0]
if args.model == "gcn":
    model = GCN(dataset.num_features, 16, 2, dataset.num_classes, dropout=0.5)
else:
    model = GAT(dataset.num_features, 64, 2, dataset.num_classes, dropout=0.6, heads=8, act="elu")
model.to_scv()
optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)

for epoch in range(1, args.epochs + 1):
    optimizer.zero_grad()
    out = model(data.x, data.edge_index)
    loss = F.cross_entropy(out[data.train_mask], data.y[data.train_mask])
    loss.backward()
    optimizer.step()
    if epoch % 20 == 0:
        print(f"Epoch {epoch:3d}, loss {loss.item():.4f}")

with torch.no_grad():
    correct = model.eval()(data.x, data.edge_index).argmax(dim=1) == data.y
print(f"Test accuracy: {correct[data.test_mask].float().mean():.1%}")
print(scv_torch.summary(model))
