"""Graph networks in plain torch, with none of PyG's layers."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Embedding, Linear, Module, ModuleList, Parameter, ParameterList
from torch_geometric.data import Data

from scv_torch.bench.scripts.script import Outcome


def normalised_adjacency(data: Data) -> Tensor:
    """With self-loops, and coalesced so that torch need not sort it at every product."""
    nodes = data.num_nodes
    index = torch.cat([data.edge_index.flip(0), torch.arange(nodes).expand(2, -1)], 1)
    scale = index[0].bincount().float().rsqrt()
    return torch.sparse_coo_tensor(index, scale[index].prod(0), (nodes, nodes)).coalesce()


class MatrixGCN(Module):
    """GCN (Kipf and Welling 2017) as its formula reads: two products in each layer."""

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.weights = ParameterList(
            torch.nn.init.xavier_uniform_(torch.empty(shape)) for shape in pairwise(sizes)
        )
        self.biases = ParameterList(torch.zeros(size) for size in sizes[1:])

    def forward(self, x: Tensor, adjacency: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if depth:
                x = F.dropout(F.relu(x), 0.5, self.training)
            x = torch.sparse.mm(adjacency, torch.mm(x, weight)) + bias
        return x


class Recommender(Module):
    """NGCF (Wang et al. 2019). It keeps its graph, and has no `forward`."""

    def __init__(self, adjacency: Tensor, width: int, depth: int) -> None:
        super().__init__()
        self.adjacency = adjacency
        self.table = Embedding(adjacency.size(0), width)
        torch.nn.init.normal_(self.table.weight, std=0.1)
        self.of_sums = ModuleList(Linear(width, width) for _ in range(depth))
        self.of_products = ModuleList(Linear(width, width) for _ in range(depth))

    def embeddings(self) -> Tensor:
        own: Tensor = self.table.weight
        levels = [own]
        for of_sum, of_product in zip(self.of_sums, self.of_products, strict=True):
            near = torch.sparse.mm(self.adjacency, own)
            own = F.leaky_relu(of_sum(near) + of_product(near * own), 0.2)
            levels.append(F.normalize(own, dim=1))
        return torch.cat(levels, 1)

    def ranking_loss(self, who: Tensor, liked: Tensor, other: Tensor) -> Tensor:
        """BPR (Rendle et al. 2009), with weight decay on the rows of the batch."""
        table = self.embeddings()
        asking, good, bad = table[who], table[liked], table[other]
        margin = (asking * good).sum(1) - (asking * bad).sum(1)
        size = sum(rows.square().sum() for rows in (asking, good, bad)) / len(who)
        return -F.logsigmoid(margin).mean() + 1e-5 * size


def rank_a_batch(model: Recommender, edge_index: Tensor, batch_size: int) -> Outcome:
    who, liked = edge_index[:, torch.randint(edge_index.size(1), (batch_size,))]
    loss = model.ranking_loss(who, liked, torch.randint_like(who, model.table.num_embeddings))
    return loss, loss.view(1)


class MeanLayer(Module):
    """GraphSAGE's mean, by indexing and `index_add_`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.linear = Linear(2 * inputs, outputs)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        source, target = edge_index
        total = torch.zeros_like(x).index_add_(0, target, x[source])
        count = torch.bincount(target, minlength=len(x)).clamp(min=1)
        return self.linear(torch.cat([x, total / count.unsqueeze(1)], 1))


class AttentionLayer(Module):
    """GAT with one head, whose softmax is made of `scatter_reduce_` and `scatter_add_`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.linear = Linear(inputs, outputs, bias=False)
        self.attention = Parameter(torch.randn(outputs, 2) / outputs**0.5)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        source, target = edge_index
        x = self.linear(x)
        sending, receiving = (x @ self.attention).unbind(1)
        score = F.leaky_relu(sending[source] + receiving[target], 0.2)
        peak = x.new_zeros(len(x))
        peak.scatter_reduce_(0, target, score.detach(), "amax", include_self=False)
        weight = (score - peak[target]).exp()
        weight = weight / x.new_zeros(len(x)).scatter_add_(0, target, weight)[target]
        messages = weight.unsqueeze(1) * x[source]
        index = target.unsqueeze(1).expand_as(messages)
        return x + torch.zeros_like(x).scatter_add_(0, index, messages)
