"""The scripts, by the graph that each runs on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Linear, Module
from torch_geometric import nn
from torch_geometric.data import Data
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

from scv_torch.bench.graphs import Graph
from scv_torch.bench.scripts import by_hand, composed, links
from scv_torch.bench.scripts.models import DeepGCN, EdgeSum, Stack, perceptron
from scv_torch.bench.scripts.script import Inputs, Script

TUTORIALS, OGB, HEAVY, SMALL = "tutorials", "OGB", "heavy", "small"
BY_HAND, LINKS, COMPOSED = "plain torch", "links", "composed"
_RELATIONS = 90
_ATOMS, _RINGS = 25, 3  # which makes 54 directed edges


def _features(data: Data, width: int) -> Tensor:
    return torch.randn(data.num_nodes, width)


def _own(data: Data) -> Inputs:
    return data.x, data.edge_index


def _random(width: int, edge_width: int, data: Data) -> Inputs:
    edges = [torch.randn(data.num_edges, edge_width)] if edge_width else []
    return _features(data, width), data.edge_index, *edges


def _csr(data: Data, edge_index: Tensor, weight: Tensor | None = None) -> Tensor:
    return to_torch_csr_tensor(edge_index.flip(0), weight, data.num_nodes)


def _molecules(count: int, width: int, edge_width: int, _: Data) -> Inputs:
    """Branching chains with a few rings each."""
    atom = torch.arange(1, _ATOMS).expand(count, -1)
    parent = (atom - torch.randint(1, 4, atom.shape)).clamp(min=0)
    closing = torch.randint(5, _ATOMS, (count, _RINGS))
    bonds = torch.stack([torch.cat([atom, closing], 1), torch.cat([parent, closing - 5], 1)])
    bonds = (bonds + _ATOMS * torch.arange(count).unsqueeze(1)).flatten(1)
    batch = Data(edge_index=torch.cat([bonds, bonds.flip(0)], 1), num_nodes=count * _ATOMS)
    return _random(width, edge_width, batch)


def _molecules_and_batch(count: int, width: int, data: Data) -> Inputs:
    return *_molecules(count, width, 0, data), torch.arange(count).repeat_interleave(_ATOMS)


def _points() -> Data:
    """4,096 points, each joined to its 20 nearest."""
    points = torch.rand(4096, 3, generator=torch.Generator().manual_seed(0))
    near = torch.cdist(points, points).topk(20, largest=False).indices
    return Data(points, torch.stack([near.flatten(), torch.arange(4096).repeat_interleave(20)]))


def _relations() -> Data:
    generator = torch.Generator().manual_seed(0)
    edge_index = torch.randint(8285, (2, 58_000), generator=generator)
    edge_type = torch.randint(_RELATIONS, (58_000,), generator=generator)
    return Data(edge_index=edge_index, edge_type=edge_type, num_nodes=8285)


def _repeat(count: int, layer: Callable[[], Module], **between: Any) -> Callable[[Data], Module]:
    return lambda _: Stack((layer() for _ in range(count)), **between)


def _attention(layer: Callable[..., Module]) -> Callable[[Data], Module]:
    return lambda data: Stack(layer(inputs, 32, heads=4) for inputs in (data.num_features, 128))


def _node_classifier(title: str, layer: Callable[[int, int], Module]) -> Script:
    sizes = (128, 256), (256, 256), (256, 40)
    return Script(
        OGB,
        f"{title} 128-256-256-40, batch norm, CSR",
        lambda _: Stack((layer(*size) for size in sizes), norm_width=256, dropout=0.5),
        lambda data: (_features(data, 128), _csr(data, data.edge_index)),
    )


def _small(title: str, model: Callable[[Data], Module], *sizes: int) -> Script:
    return Script(SMALL, title, model, partial(_molecules, *sizes), fresh=True)


def _pna() -> Module:
    degrees = torch.tensor([0, 250, 400, 250, 80, 20])
    kinds = ["mean", "min", "max", "std"], ["identity", "amplification", "attenuation"]
    return nn.PNAConv(75, 75, *kinds, degrees, edge_dim=50, towers=5)


SCRIPTS: dict[str, tuple[Script, ...]] = {
    "cora": (
        Script(
            TUTORIALS,
            "GCN 1433-16-7",
            lambda data: Stack(
                [nn.GCNConv(data.num_features, 16), nn.GCNConv(16, 7)],
                dropout=0.5,
                drops_input=True,
            ),
            _own,
        ),
        Script(
            TUTORIALS,
            "GAT 8x8",
            lambda data: Stack(
                [
                    nn.GATConv(data.num_features, 8, heads=8, dropout=0.6),
                    nn.GATConv(64, 7, concat=False, dropout=0.6),
                ],
                dropout=0.6,
                drops_input=True,
                activation=F.elu,
            ),
            _own,
        ),
        Script(
            TUTORIALS,
            "16 GCN2Conv of 64, CSR",
            lambda data: DeepGCN(data.num_features, 64, 7, depth=16, dropout=0.6),
            lambda data: (data.x, _csr(data, *gcn_norm(data.edge_index, None, data.num_nodes))),
        ),
        Script(
            COMPOSED,
            "2 blocks of global attention and GCN, 4x16",
            lambda data: composed.GraphTransformer(data.num_features, 64, 7, heads=4, depth=2),
            _own,
        ),
    ),
    "citeseer": (
        Script(
            LINKS,
            "GCN 3703-128-64, dot-product decoder",
            lambda data: links.DotProductLinks(data.num_features, 128, 64),
            _own,
            loss=links.score_every_edge,
        ),
    ),
    "pubmed": (
        Script(
            BY_HAND,
            "GCN 500-64-3 by torch.sparse.mm, COO",
            lambda _: by_hand.MatrixGCN((500, 64, 3)),
            lambda data: (_features(data, 500), by_hand.normalised_adjacency(data)),
        ),
        Script(
            COMPOSED,
            "PyG's Sequential, 2 GCNConv of 64",
            lambda _: composed.sequential(500, 64, 3),
            partial(_random, 500, 0),
        ),
    ),
    "coauthor-cs": (
        Script(
            BY_HAND,
            "SAGE 128-128-15 by index_add_",
            lambda _: Stack((by_hand.MeanLayer(128, size) for size in (128, 15)), dropout=0.5),
            partial(_random, 128, 0),
        ),
        Script(
            LINKS,
            "2 SAGE of 128, MLP decoder",
            lambda _: links.PerceptronLinks(128),
            partial(_random, 128, 0),
            loss=partial(links.score_a_batch, batch_size=32_768),
        ),
    ),
    "facebook-pages": (
        Script(
            BY_HAND,
            "NGCF of 64 by torch.sparse.mm, BPR, CSR",
            lambda data: by_hand.Recommender(
                by_hand.normalised_adjacency(data).to_sparse_csr(), 64, depth=3
            ),
            lambda data: (data.edge_index,),
            loss=partial(by_hand.rank_a_batch, batch_size=2048),
        ),
        Script(
            COMPOSED,
            "to_hetero, 2 SAGE of 64, 3 made-up types",
            lambda _: composed.heterogeneous(64, 4),
            partial(composed.split_into_types, 64),
            loss=composed.classify_one_type,
        ),
    ),
    "twitch-de": (
        Script(
            BY_HAND,
            "2 attention layers of 64 by scatter_add_",
            _repeat(2, partial(by_hand.AttentionLayer, 64, 64), activation=F.elu),
            partial(_random, 64, 0),
        ),
    ),
    "computers": (
        _node_classifier("GCN", partial(nn.GCNConv, cached=True)),
        _node_classifier("SAGE", nn.SAGEConv),
        Script(
            COMPOSED,
            "MLP 767-256-256-10, no graph layer",
            lambda data: composed.graphless(data.num_features, 256, 10),
            lambda data: (data.x,),
        ),
    ),
    "ogbl-ddi": (
        Script(
            OGB,
            "2 SAGE of 256, CSR",
            _repeat(2, partial(nn.SAGEConv, 256, 256), dropout=0.5),
            # The features are a learned embedding.
            lambda data: (_features(data, 256).requires_grad_(), _csr(data, data.edge_index)),
        ),
    ),
    "photo": (
        Script(HEAVY, "2 GATv2Conv 4x32", _attention(nn.GATv2Conv), _own),
        Script(HEAVY, "2 TransformerConv 4x32", _attention(nn.TransformerConv), _own),
        Script(
            HEAVY,
            "2 GATConv 4x32, edge_dim=8",
            _attention(partial(nn.GATConv, edge_dim=8)),
            lambda data: (*_own(data), torch.randn(data.num_edges, 8)),
        ),
        Script(
            HEAVY,
            "2 GENConv of 64, edge features",
            _repeat(2, partial(nn.GENConv, 64, 64, learn_t=True)),
            partial(_random, 64, 64),
        ),
        Script(
            HEAVY,
            "2 own layers of 64",
            _repeat(2, lambda: EdgeSum(Linear(64, 64))),
            partial(_random, 64, 64),
        ),
    ),
    "points": (
        Script(
            HEAVY,
            "2 EdgeConv of 64",
            lambda _: Stack(nn.EdgeConv(perceptron(2 * inputs, 64, 64)) for inputs in (3, 64)),
            _own,
        ),
    ),
    "relations": (
        Script(
            HEAVY,
            "2 RGCNConv of 64",
            _repeat(2, partial(nn.RGCNConv, 64, 64, _RELATIONS, num_bases=30)),
            lambda data: (*_random(64, 0, data), data.edge_type),
        ),
    ),
    "molecules": (
        _small(
            "128 a batch, 5 GINConv of 32",
            _repeat(5, lambda: nn.GINConv(perceptron(32, 32, 32))),
            *(128, 32, 0),
        ),
        _small(
            "32 a batch, 5 own layers of 300",
            _repeat(
                5, lambda: EdgeSum(perceptron(300, 600, 300, True)), norm_width=300, dropout=0.5
            ),
            *(32, 300, 300),
        ),
        _small("128 a batch, 2 PNAConv of 75", _repeat(2, _pna), 128, 75, 50),
        _small(
            "32 a batch, 3 GraphConv of 64", _repeat(3, lambda: nn.GraphConv(64, 64)), 32, 64, 0
        ),
        _small(
            "one, 3 TransformerConv 4x16",
            _repeat(3, lambda: nn.TransformerConv(64, 16, heads=4)),
            *(1, 64, 0),
        ),
        Script(
            COMPOSED,
            "128 a batch, 3 levels of SAGPooling of 128",
            lambda _: composed.PoolingClassifier(128, 2, depth=3),
            partial(_molecules_and_batch, 128, 128),
            fresh=True,
        ),
    ),
}

GENERATED = {
    "points": Graph("points (generated)", True, _points),
    "relations": Graph("relations (generated)", True, _relations),
    "molecules": Graph("molecules (generated)", True, Data),
}
