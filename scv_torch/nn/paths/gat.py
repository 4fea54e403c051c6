"""GATConv: scores, softmax and weighted sum run as one kernel, with nothing kept per edge."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.utils import add_self_loops, is_sparse, remove_self_loops

from scv_torch.nn.paths.backend import GraphBackend, backend_for, sparse_backend
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fits, fused, nodes_of, step_aside
from scv_torch.nn.verify.inspection import is_plain_linear
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import block_linear, linear
from scv_torch.tensor import SCVTensor


def run_gat(
    layer: Any,
    x: Any,
    edge_index: Any,
    edge_attr: Tensor | None = None,
    size: Any = None,
    return_attention_weights: bool | None = None,
    *,
    relu: bool = False,
) -> Outcome:
    nodes = nodes_of(layer, x, edge_index, size, gathers=True)
    if isinstance(nodes, str):
        return step_aside(nodes)
    if return_attention_weights:
        return step_aside("the attention weights are returned")
    sparse = is_sparse(edge_index)
    has_values = sparse or (isinstance(edge_index, SCVTensor) and edge_index._has_values)
    if (edge_attr is not None or has_values) and layer.lin_edge is not None:
        return step_aside("the scores use edge features")
    if sparse and edge_attr is not None:
        return step_aside("edge_attr comes beside a sparse adjacency")
    if layer.aggr_module.reduction != "sum":
        return step_aside("attention is not followed by a sum")
    if layer.aggr_module.schedule == "vector" and not isinstance(edge_index, GraphBackend):
        return step_aside("the paper's order takes the attention as weights of the edges")
    source, target = nodes.source, nodes.target
    heads, channels = layer.heads, layer.out_channels
    width = heads * channels if layer.concat else channels
    lin_source, lin_target = (
        (layer.lin_src, layer.lin_dst) if layer.lin is None else [layer.lin] * 2
    )
    if not (
        _maps(lin_source, source, heads * channels)
        and (target is None or _maps(lin_target, target, heads * channels))
        and (target is None or layer.res is None or _maps(layer.res, target, width))
    ):
        return step_aside(UNUSUAL_LINEAR)
    if not (
        fits(layer.att_src, source, 1, heads, channels)
        and fits(layer.att_dst, source, 1, heads, channels)
        and fits(layer.bias, source, width)
    ):
        return step_aside("the parameters do not fit the features")

    backend: GraphBackend
    if sparse:
        rewrite = (lambda: _with_self_loops(edge_index)) if layer.add_self_loops else None
        backend = sparse_backend(layer, edge_index, False, rewrite, "self-loops")
    else:
        backend = backend_for(layer, edge_index, nodes.shape)
    mapped = linear(source, lin_source.weight)
    if target is source and lin_target is lin_source:
        source_score, target_score = _scores(mapped, layer.att_src, layer.att_dst).chunk(2, dim=1)
    else:
        source_score = _scores(mapped, layer.att_src)
        if target is None:
            target_score = mapped.new_zeros(nodes.shape[0], heads)
        else:
            target_score = _scores(linear(target, lin_target.weight), layer.att_dst)
    residual = None if target is None or layer.res is None else linear(target, layer.res.weight)
    out = backend.attend(
        mapped,
        (source_score, target_score),
        self_loops=layer.add_self_loops and not sparse,
        slope=float(layer.negative_slope),
        dropout=layer.dropout if layer.training else 0.0,
        average=not layer.concat,
        epilogue=Epilogue(residual, None, layer.bias, relu),
    )
    return fused(out, "GAT kernel", backend.ran)


def _with_self_loops(adj_t: Any) -> Any:
    """As PyG does it, which merges repeated edges in torch's tensors and orders the dropout."""
    if isinstance(adj_t, Tensor):
        return add_self_loops(remove_self_loops(adj_t)[0])[0]
    return adj_t.set_diag()


def _maps(module: Any, x: Tensor, outputs: int) -> bool:
    if not is_plain_linear(module, x.dtype, x.size(1)):
        return False
    return module.bias is None and module.weight.size(0) == outputs > 0


def _scores(mapped: Tensor, *vectors: Tensor) -> Tensor:
    """Each head's dot product with each [1, heads, channels] vector.

    As one product with a block-diagonal matrix, which reads `mapped` once and copies none of it.
    """
    heads = vectors[0].size(1)
    diagonal = torch.eye(heads, dtype=mapped.dtype, device="cpu").unsqueeze(2)
    weight = torch.cat([(vector * diagonal).flatten(1) for vector in vectors])
    return block_linear(mapped, weight, heads)
