"""TransformerConv as one edge program."""

from typing import Any

import torch
from torch import Tensor

from scv_torch.nn.paths.attending import attended, attending_nodes, graph_of, mapped
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fused, step_aside
from scv_torch.nn.verify.inspection import is_plain_linear, maps_to
from scv_torch.ops.edges.expression import Expression
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear


def run_transformer(
    layer: Any,
    x: Any,
    edge_index: Any,
    edge_attr: Tensor | None = None,
    return_attention_weights: bool | None = None,
    *,
    relu: bool = False,
) -> Outcome:
    nodes = attending_nodes(layer, x, edge_index, edge_attr, return_attention_weights)
    if isinstance(nodes, str):
        return step_aside(nodes)
    source, target, heads = nodes.source, nodes.target, layer.heads
    assert target is not None
    width = heads * layer.out_channels
    outputs = width if layer.concat else layer.out_channels
    maps = [(layer.lin_query, target), (layer.lin_key, source), (layer.lin_value, source)]
    gate = layer.lin_beta if layer.root_weight else None
    if not (
        all(maps_to(*each, width) for each in maps)
        and (not layer.root_weight or maps_to(layer.lin_skip, target, outputs))
        and (gate is None or _is_gate(gate, source.dtype, outputs))
    ):
        return step_aside(UNUSUAL_LINEAR)
    graph = graph_of(layer, edge_index, nodes)
    if not graph.nnz:
        return step_aside("there are no edges")

    inputs = [mapped(*each) for each in maps]
    out, ran = attended(layer, graph, _scored, layer.out_channels**-0.5, "at_col", *inputs)
    out = out if layer.concat else out.unflatten(1, (heads, -1)).mean(dim=1)
    if not layer.root_weight:
        out = out.clone()
    elif gate is None:
        out = mapped(layer.lin_skip, target).add_(out)
    else:
        root = mapped(layer.lin_skip, target)
        # The gate is a map of the result, the root term and their difference, side by side.
        own, of_root, of_both = gate.weight.chunk(3, dim=1)
        share = (linear(out, own + of_both) + linear(root, of_root - of_both)).sigmoid()
        out = torch.addcmul(share * root, 1 - share, out)
    return fused(Epilogue(relu=relu).apply_(out), "transformer kernel", ran, is_narrowed=True)


def _is_gate(module: Any, dtype: torch.dtype, outputs: int) -> bool:
    is_linear = is_plain_linear(module, dtype, 3 * outputs)
    return is_linear and module.bias is None and len(module.weight) == 1


def _scored(
    scale: float, by_head: Any, query: Expression, key: Expression, value: Expression
) -> tuple[Expression, Expression]:
    return by_head(query * key) * scale, value
