"""GCNConv: the normalised matrix is built once per graph, and the bias is fused."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from scv_torch.nn.adjacency import Adjacency, adjacency_for, graph_obstacle
from scv_torch.nn.inspection import is_plain_linear
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fits, nodes_of, step_aside
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear
from scv_torch.tensor import SCVTensor


def run_gcn(
    layer: Any, x: Any, edge_index: Any, edge_weight: Tensor | None = None, *, relu: bool = False
) -> Outcome:
    if not isinstance(x, Tensor):
        return step_aside("the features are not one tensor")
    nodes = nodes_of(layer, x, edge_index)
    if isinstance(nodes, str):
        return step_aside(nodes)
    if not is_plain_linear(layer.lin, x.dtype, x.size(1)) or layer.lin.bias is not None:
        return step_aside(UNUSUAL_LINEAR)
    if not fits(layer.bias, x, layer.lin.weight.size(0)):
        return step_aside("the bias does not fit the features")

    loop_weight = None
    if layer.normalize:
        loop_weight = (2 if layer.improved else 1) if layer.add_self_loops else 0
    reason = _weight_obstacle(x, edge_index, edge_weight)
    if not reason and layer.normalize and not isinstance(edge_index, Adjacency):
        if layer.cached and layer._cached_edge_index is None:
            _fill_cache(layer, x, edge_index, edge_weight)
        if layer._cached_edge_index is not None:
            (edge_index, edge_weight), loop_weight = layer._cached_edge_index, None
            reason = graph_obstacle(layer, edge_index, nodes.shape)
            reason = reason or _weight_obstacle(x, edge_index, edge_weight)
    if reason:
        return step_aside(reason)

    adjacency = adjacency_for(layer, edge_index, nodes.shape, edge_weight)
    reduce, epilogue = layer.aggr_module.reduction, Epilogue(bias=layer.bias, relu=relu)
    out = adjacency.convolve(linear(x, layer.lin.weight), reduce, loop_weight, epilogue)
    return Outcome(out, f"fused GCN kernel ({reduce})")


def _weight_obstacle(x: Tensor, edge_index: Any, edge_weight: Tensor | None) -> str | None:
    if isinstance(edge_index, SCVTensor | Adjacency) and edge_weight is not None:
        return "edge_weight comes beside a converted graph"
    if isinstance(edge_index, SCVTensor) and edge_index._learned_weight is not None:
        return "the edge weights are learned"
    if edge_weight is None:
        return None
    reason = obstacle(edge_weight)
    if reason:
        return reason
    if edge_weight.requires_grad:
        return "the edge weights are learned"
    return None if edge_weight.dtype == x.dtype else "edge_weight differs from x in precision"


@torch.compiler.disable
def _fill_cache(layer: Any, x: Tensor, edge_index: Any, edge_weight: Tensor | None) -> None:
    """Fills PyG's own cache, so that copies, from_scv and reset_parameters treat it as usual."""
    adjacency_for(layer, edge_index, (len(x), len(x)), edge_weight)  # Refuses a bad graph first.
    if isinstance(edge_index, SCVTensor):
        edge_index, edge_weight = edge_index.to_edge_index()
        edge_weight = None if edge_weight is None else edge_weight.to(x.dtype)
    layer._cached_edge_index = gcn_norm(
        edge_index, edge_weight, len(x), layer.improved, layer.add_self_loops, layer.flow, x.dtype
    )
