"""SAGEConv: the linear map goes first where that narrows what is aggregated."""

from typing import Any

import torch
from torch import Tensor

from scv_torch.nn.paths.backend import GraphBackend, backend_for
from scv_torch.nn.paths.common import (
    UNUSUAL_LINEAR,
    Outcome,
    for_mapping_first,
    fused,
    nodes_of,
    step_aside,
)
from scv_torch.nn.verify.inspection import is_plain_linear
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.ops.linear import linear


def run_sage(
    layer: Any, x: Any, edge_index: Any, size: Any = None, *, relu: bool = False
) -> Outcome:
    nodes = nodes_of(layer, x, edge_index, size)
    if isinstance(nodes, str):
        return step_aside(nodes)
    source, root = nodes.source, nodes.target if layer.root_weight else None
    projects = layer.project and hasattr(layer, "lin")
    if not (
        is_plain_linear(layer.lin_l, source.dtype, source.size(1))
        and (not projects or is_plain_linear(layer.lin, source.dtype, source.size(1)))
        and (root is None or is_plain_linear(layer.lin_r, root.dtype, root.size(1)))
        and (root is None or layer.lin_r.bias is None)
    ):
        return step_aside(UNUSUAL_LINEAR)

    backend = backend_for(layer, edge_index, nodes.shape)
    if projects:
        source = linear(source, layer.lin.weight, Epilogue(bias=layer.lin.bias, relu=True))
    reduce, fused_relu = layer.aggr_module.reduction, relu and not layer.normalize
    outputs, inputs = layer.lin_l.weight.shape
    first: Tensor | None = None
    if reduce in ("sum", "mean") and outputs < inputs:
        # The gradient of the root's weight reads its input in PyG too.
        is_read = root is source and layer.lin_r.weight.requires_grad
        first = source if is_read else for_mapping_first(source, layer.lin_l.weight, True)
    if first is not None:
        out = _map_then_aggregate(layer, backend, first, root, fused_relu)
        kernel = f"SAGE kernel ({reduce}, linear map first)"
    else:
        neighbours = backend.aggregate(source, reduce, NO_EPILOGUE)
        root_term = None if root is None else linear(root, layer.lin_r.weight)
        epilogue = Epilogue(root_term, None, layer.lin_l.bias, fused_relu)
        out, kernel = linear(neighbours, layer.lin_l.weight, epilogue), f"SAGE kernel ({reduce})"
    if layer.normalize:
        out = torch.nn.functional.normalize(out, p=2.0, dim=-1)
        out = out.relu() if relu else out
    return fused(out, kernel, backend.ran, is_narrowed=True)


def _map_then_aggregate(
    layer: Any, backend: GraphBackend, source: Tensor, root: Tensor | None, relu: bool
) -> Tensor:
    if root is source:  # One pass over the wide input serves both maps.
        both = linear(source, torch.cat([layer.lin_l.weight, layer.lin_r.weight]))
        mapped, root = both.chunk(2, dim=1)
    else:
        mapped = linear(source, layer.lin_l.weight)
        root = None if root is None else linear(root, layer.lin_r.weight)
    epilogue = Epilogue(root, None, layer.lin_l.bias, relu)
    return backend.aggregate(mapped, layer.aggr_module.reduction, epilogue)
