"""The layers that have a path of their own."""

from collections.abc import Callable

from torch_geometric.nn import (
    FastRGCNConv,
    GATConv,
    GATv2Conv,
    GCNConv,
    GINConv,
    NNConv,
    RGCNConv,
    SAGEConv,
    TransformerConv,
)

from scv_torch.nn.paths.common import Outcome
from scv_torch.nn.paths.gat import run_gat
from scv_torch.nn.paths.gatv2 import run_gatv2
from scv_torch.nn.paths.gcn import run_gcn
from scv_torch.nn.paths.gin import run_gin
from scv_torch.nn.paths.nn_conv import run_nn_conv
from scv_torch.nn.paths.rgcn import run_rgcn
from scv_torch.nn.paths.sage import run_sage
from scv_torch.nn.paths.transformer import run_transformer

PATHS: dict[type, Callable[..., Outcome]] = {
    GCNConv: run_gcn,
    SAGEConv: run_sage,
    GINConv: run_gin,
    GATConv: run_gat,
    GATv2Conv: run_gatv2,
    TransformerConv: run_transformer,
    NNConv: run_nn_conv,
    RGCNConv: run_rgcn,
    FastRGCNConv: run_rgcn,
}
