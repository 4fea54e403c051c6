"""Link prediction: an encoder of nodes, and a decoder that scores pairs of them."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Module
from torch_geometric.nn import GCNConv, SAGEConv
from torch_geometric.utils import negative_sampling

from scv_torch.bench.scripts.models import Stack, perceptron
from scv_torch.bench.scripts.script import Outcome


class DotProductLinks(Module):
    def __init__(self, inputs: int, hidden: int, width: int) -> None:
        super().__init__()
        self.first, self.second = GCNConv(inputs, hidden), GCNConv(hidden, width)

    def encode(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.second(F.relu(self.first(x, edge_index)), edge_index)

    def decode(self, z: Tensor, pairs: Tensor) -> Tensor:
        left, right = pairs
        return (z[left] * z[right]).sum(1)


class PerceptronLinks(Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.encoder = Stack((SAGEConv(width, width) for _ in range(2)), dropout=0.3)
        self.scorer = perceptron(2 * width, width, 1)

    def encode(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.encoder(x, edge_index)

    def decode(self, z: Tensor, pairs: Tensor) -> Tensor:
        left, right = pairs
        return self.scorer(torch.cat([z[left], z[right]], 1)).squeeze(1)


def score_every_edge(model: DotProductLinks, x: Tensor, edge_index: Tensor) -> Outcome:
    """Against as many pairs from PyG's sampler, whose time both sides pay."""
    absent = negative_sampling(edge_index, len(x))
    z = model.encode(x, edge_index)
    return _told_apart(model.decode(z, edge_index), model.decode(z, absent))


def score_a_batch(
    model: PerceptronLinks, x: Tensor, edge_index: Tensor, batch_size: int
) -> Outcome:
    """Against as many random pairs."""
    present = edge_index[:, torch.randint(edge_index.size(1), (batch_size,))]
    z = model.encode(x, edge_index)
    absent = torch.randint_like(present, len(x))
    return _told_apart(model.decode(z, present), model.decode(z, absent))


def _told_apart(present: Tensor, absent: Tensor) -> Outcome:
    scores = torch.cat([present, absent])
    labels = torch.cat([torch.ones_like(present), torch.zeros_like(absent)])
    return F.binary_cross_entropy_with_logits(scores, labels), scores
