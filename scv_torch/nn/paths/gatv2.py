"""GATv2Conv: the passes that its lazy messages come to, with none of the work of finding them.
The self-loops are added once for each graph."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.utils import is_sparse

from scv_torch.nn.paths.backend import GraphBackend, LocalBackend, backend_for
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fits, fused, nodes_of, step_aside
from scv_torch.nn.verify.inspection import maps_to
from scv_torch.ops import observe
from scv_torch.ops.dropout import keep_factors
from scv_torch.ops.edges import runs
from scv_torch.ops.edges.expression import Code, Expression, code_of
from scv_torch.ops.edges.passes import over_edges
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear
from scv_torch.ops.loans import Loan
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.ops.product import product


def run_gatv2(
    layer: Any,
    x: Any,
    edge_index: Any,
    edge_attr: Tensor | None = None,
    return_attention_weights: bool | None = None,
    *,
    relu: bool = False,
) -> Outcome:
    if torch.compiler.is_compiling() or observe.observers:
        return step_aside("its steps are being compiled or recorded")
    if isinstance(edge_index, GraphBackend):
        return step_aside("only GCNConv, SAGEConv, GINConv and GATConv can")
    if is_sparse(edge_index):
        return step_aside("its own kernel takes no sparse adj_t")
    nodes = nodes_of(layer, x, edge_index, gathers=True)
    if isinstance(nodes, str):
        return step_aside(nodes)
    source, target, heads = nodes.source, nodes.target, layer.heads
    if return_attention_weights is not None:
        return step_aside("the attention weights are returned")
    if edge_attr is not None or layer.lin_edge is not None:
        return step_aside("the scores use edge features")
    if layer.aggr_module.reduction != "sum" or layer.aggr_module.schedule != "auto":
        return step_aside("attention is not followed by a sum in the planned order")
    if target is None or not (len(source) and len(target)):
        return step_aside("the sources or the targets have no features")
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
    backend = backend_for(layer, edge_index, nodes.shape)
    assert isinstance(backend, LocalBackend)
    graph = backend.graph.unweighted()
    graph = graph.with_self_loops(min(nodes.shape)) if layer.add_self_loops else graph
    if not graph.nnz:
        return step_aside("there are no edges")

    graph = MatrixRef.of(graph.matrix, graph.handle)
    values = _mapped(left, source)
    queries = values if right is left and target is source else _mapped(right, target)
    weights = _attention(graph, values, queries, layer.att, float(layer.negative_slope))
    if layer.training and layer.dropout > 0:
        weights = weights * keep_factors(weights, layer.dropout, graph.nnz, heads)
    out = product(graph, values, "sum", weights)
    out = out if layer.concat else out.unflatten(1, (heads, -1)).mean(dim=1)
    root = None if residual is None else _mapped(residual, target)
    out = Epilogue(root, None, layer.bias, relu).apply_(out)
    return fused(out, "GATv2 kernel", graph.format_for(width // heads, values.dtype, "auto"))


def _mapped(module: Any, x: Tensor) -> Tensor:
    return linear(x, module.weight, Epilogue(bias=module.bias))


def _attention(
    graph: MatrixRef, values: Tensor, queries: Tensor, vector: Tensor, slope: float
) -> Tensor:
    """Each edge's weight for each head."""
    score, largest, total, share = _programs(*vector.shape[1:], slope)
    inputs = [Loan(queries, True), Loan(values, True), Loan(vector.flatten(1).clone(), True)]
    inputs = [Loan(over_edges(graph, score, inputs, values.dtype, None), True)]
    for code, reduce in ((largest, "max"), (total, "sum")):
        inputs.append(Loan(over_edges(graph, code, inputs, values.dtype, reduce), True))
    return over_edges(graph, share, inputs, values.dtype, None)


@functools.lru_cache(maxsize=256)
def _programs(heads: int, channels: int, slope: float) -> list[Code]:
    def loads(width: int, *ops: str) -> list[Expression]:
        return [Expression(op, width, (), slot) for slot, op in enumerate(ops)]

    query, value, vector = loads(heads * channels, "at_row", "at_col", "same")
    both = query + value
    terms = both.then("leak", both, setting=slope) * vector
    score, largest, total = loads(heads, "at_edge", "at_row", "at_row")
    power = (score - largest).then("exp")
    by_head = terms.unpick(runs.tiled((1, heads, 1), (1, heads, channels)), heads)
    results = by_head, score.then("detach"), power, power / (total + 1e-16)
    return [code_of([each]) for each in results]
