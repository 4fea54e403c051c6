"""GATv2Conv as one edge program. The self-loops are added once for each graph."""

from typing import Any

from torch import Tensor

from scv_torch.nn.paths.attending import attended, attending_nodes, graph_of, mapped
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fits, fused, step_aside
from scv_torch.nn.verify.inspection import maps_to
from scv_torch.ops.edges.expression import Expression
from scv_torch.ops.epilogue import Epilogue


def run_gatv2(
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
    left, right, residual = layer.lin_l, layer.lin_r, getattr(layer, "res", None)
    right = left if layer.share_weights and isinstance(x, Tensor) else right
    outputs = width if layer.concat else layer.out_channels
    maps = [(left, source, width), (right, target, width), (residual, target, outputs)]
    if not all(each[0] is None or maps_to(*each) for each in maps):
        return step_aside(UNUSUAL_LINEAR)
    if not (
        fits(layer.att, source, 1, heads, width // heads) and fits(layer.bias, source, outputs)
    ):
        return step_aside("the parameters do not fit the features")
    graph = graph_of(layer, edge_index, nodes)
    graph = graph.with_self_loops(min(nodes.shape)) if layer.add_self_loops else graph
    if not graph.nnz:
        return step_aside("there are no edges")

    values = mapped(left, source)
    queries = values if right is left and target is source else mapped(right, target)
    inputs = queries, values, layer.att.flatten(1).clone()
    out, ran = attended(layer, graph, _scored, float(layer.negative_slope), "same", *inputs)
    epilogue = Epilogue(
        None if residual is None else mapped(residual, target), None, layer.bias, relu
    )
    if layer.concat:
        return fused(epilogue.apply(out), "GATv2 kernel", ran)
    return fused(epilogue.apply_(out.unflatten(1, (heads, -1)).mean(dim=1)), "GATv2 kernel", ran)


def _scored(
    slope: float, by_head: Any, query: Expression, value: Expression, vector: Expression
) -> tuple[Expression, Expression]:
    both = query + value
    return by_head(both.then("leak", both, setting=slope) * vector), value
