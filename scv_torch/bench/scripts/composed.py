"""Models that PyG generates, and those in which graph layers are only a part of the work."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Dropout, LayerNorm, Linear, Module, ModuleList, MultiheadAttention, ReLU
from torch_geometric import nn
from torch_geometric.data import Data

from scv_torch.bench.scripts.models import perceptron
from scv_torch.bench.scripts.script import Inputs, Outcome, classified

_NODE_TYPES = ("a", "b", "c")
_EDGE_TYPES = [(source, "to", target) for source, target in product(_NODE_TYPES, repeat=2)]


def graphless(inputs: int, width: int, outputs: int) -> Module:
    """The baseline of every table of results, which never sees an edge."""
    layers: list[Module] = []
    for size in (inputs, width):
        layers += [Linear(size, width), torch.nn.BatchNorm1d(width), ReLU(), Dropout(0.5)]
    return torch.nn.Sequential(*layers, Linear(width, outputs))


def sequential(inputs: int, width: int, outputs: int) -> Module:
    """Two layers with jumping knowledge (Xu et al. 2018), in PyG's `Sequential`."""
    steps = [
        (nn.GCNConv(inputs, width), "x, edge_index -> near"),
        ReLU(inplace=True),
        (Dropout(0.5), "near -> far"),
        (nn.GCNConv(width, width), "far, edge_index -> far"),
        ReLU(inplace=True),
        (lambda *levels: list(levels), "near, far -> levels"),
        (nn.JumpingKnowledge("cat"), "levels -> x"),
        Linear(2 * width, outputs),
    ]
    return nn.Sequential("x, edge_index", steps)


class _OneType(Module):
    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = nn.SAGEConv(width, width), nn.SAGEConv(width, width)
        self.head = Linear(width, outputs)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.first(x, edge_index).relu()
        return self.head(self.second(x, edge_index).relu())


def heterogeneous(width: int, outputs: int) -> Module:
    return nn.to_hetero(_OneType(width, outputs), (list(_NODE_TYPES), _EDGE_TYPES))


def split_into_types(width: int, data: Data) -> Inputs:
    """Deals the nodes out to the types in turn, and keeps every edge."""
    count, nodes = len(_NODE_TYPES), torch.randn(data.num_nodes, width)
    features = {name: nodes[place::count].clone() for place, name in enumerate(_NODE_TYPES)}
    source, target = data.edge_index % count
    kind, ids = source * count + target, data.edge_index // count
    return features, {name: ids[:, kind == place] for place, name in enumerate(_EDGE_TYPES)}


def classify_one_type(model: Module, *inputs: dict) -> Outcome:
    return classified(model(*inputs)[_NODE_TYPES[0]])


class PoolingClassifier(Module):
    """Self-attention pooling (Lee et al. 2019): each level halves the graphs and reads them out."""

    def __init__(self, width: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.convs = ModuleList(nn.GraphConv(width, width) for _ in range(depth))
        self.pools = ModuleList(nn.SAGPooling(width, 0.5) for _ in range(depth))
        self.head = perceptron(2 * width, width, outputs)

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor) -> Tensor:
        readouts = []
        for conv, pool in zip(self.convs, self.pools, strict=True):
            x = F.relu(conv(x, edge_index))
            x, edge_index, _, batch, *_ = pool(x, edge_index, batch=batch)
            both = [nn.global_mean_pool(x, batch), nn.global_max_pool(x, batch)]
            readouts.append(torch.cat(both, 1))
        return self.head(torch.stack(readouts).sum(0))


class _TransformerBlock(Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.local, self.everywhere = nn.GCNConv(width, width), MultiheadAttention(width, heads)
        self.feed_forward = perceptron(width, 2 * width, width)
        self.first_norm, self.second_norm = LayerNorm(width), LayerNorm(width)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        # Without the weights, torch takes its fused attention.
        attended, _ = self.everywhere(x, x, x, need_weights=False)
        mixed = F.dropout(attended + self.local(x, edge_index), 0.1, self.training)
        x = self.first_norm(x + mixed)
        return self.second_norm(x + self.feed_forward(x))


class GraphTransformer(Module):
    """In each block every node attends to all others, beside a convolution over its neighbours."""

    def __init__(self, inputs: int, width: int, outputs: int, heads: int, depth: int) -> None:
        super().__init__()
        self.first, self.last = Linear(inputs, width), Linear(width, outputs)
        self.blocks = ModuleList(_TransformerBlock(width, heads) for _ in range(depth))

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.first(x)
        for block in self.blocks:
            x = block(x, edge_index)
        return self.last(x)
