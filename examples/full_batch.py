"""Full-batch training in the style of OGB's scripts, with `ToSCV` in place of `ToSparseTensor`."""

import argparse

import torch
import torch.nn.functional as F
from torch_geometric.nn import SAGEConv
from torch_geometric.transforms import Compose, ToUndirected

import scv_torch
from scv_torch import datasets
from scv_torch.transforms import ToSCV


class SAGE(torch.nn.Module):
    def __init__(self, inputs, hidden, outputs):
        super().__init__()
        self.convs = torch.nn.ModuleList([SAGEConv(inputs, hidden), SAGEConv(hidden, hidden)])
        self.norms = torch.nn.ModuleList(torch.nn.BatchNorm1d(hidden) for _ in self.convs)
        self.last = SAGEConv(hidden, outputs)

    def forward(self, x, adj_t):
        for conv, norm in zip(self.convs, self.norms, strict=True):
            x = F.dropout(norm(conv(x, adj_t)).relu(), 0.5, self.training)
        return self.last(x, adj_t)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dataset", default="arxiv", help="a graph with labels: arxiv, cora, ...")
parser.add_argument("--root", default="data", help="where it is, or is downloaded to")
parser.add_argument("--epochs", type=int, default=100)
args = parser.parse_args()

data = Compose([ToUndirected(), ToSCV()])(datasets.load(args.dataset, args.root))
labels = data.y.flatten()
model = SAGE(data.num_features, 256, int(labels.max()) + 1).to_scv()
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

for epoch in range(1, args.epochs + 1):
    optimizer.zero_grad()
    out = model.train()(data.x, data.adj_t)
    loss = F.cross_entropy(out[data.train_mask], labels[data.train_mask])
    loss.backward()
    optimizer.step()
    with torch.no_grad():
        correct = (model.eval()(data.x, data.adj_t).argmax(dim=1) == labels).float()
    valid, test = correct[data.val_mask].mean(), correct[data.test_mask].mean()
    print(f"Epoch {epoch:3d}, loss {loss.item():.4f}, valid {valid:.1%}, test {test:.1%}")
print(scv_torch.summary(model))
