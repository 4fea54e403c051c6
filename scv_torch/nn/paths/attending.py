"""What GATv2Conv and TransformerConv share: scores from the features of both ends, their softmax
and the weighted sum, all in one edge program."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.utils import is_sparse

from scv_torch.nn.paths.backend import GraphBackend, LocalBackend, backend_for
from scv_torch.nn.paths.common import Nodes, nodes_of
from scv_torch.ops import observe
from scv_torch.ops.dropout import keep_factors
from scv_torch.ops.edges import compiler, passes, runs
from scv_torch.ops.edges.expression import Code, Expression, code_of
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear
from scv_torch.ops.loans import Loan
from scv_torch.ops.matrix_ref import MatrixRef

# Takes a setting, the function that sums each head's features, and the three inputs: the target's,
# the source's and one more. Gives each head's score, and the values.
Scorer = Callable[..., tuple[Expression, Expression]]


def attending_nodes(
    layer: Any, x: Any, edge_index: Any, edge_attr: Any, returns_weights: Any
) -> Nodes | str:
    """The features of a call that such a path can run, or the reason that it cannot."""
    if torch.compiler.is_compiling() or observe.observers:
        return "its steps are being compiled or recorded"
    if isinstance(edge_index, GraphBackend):
        return "only GCNConv, SAGEConv, GINConv and GATConv can"
    if is_sparse(edge_index):
        return "its own kernel takes no sparse adj_t"
    nodes = nodes_of(layer, x, edge_index, gathers=True)
    if isinstance(nodes, str):
        return nodes
    if returns_weights is not None:
        return "the attention weights are returned"
    if edge_attr is not None or layer.lin_edge is not None:
        return "the scores use edge features"
    if layer.aggr_module.reduction != "sum" or layer.aggr_module.schedule != "auto":
        return "attention is not followed by a sum in the planned order"
    if nodes.target is None or not (len(nodes.source) and len(nodes.target)):
        return "the sources or the targets have no features"
    return compiler.obstacle() or nodes


def graph_of(layer: Any, edge_index: Any, nodes: Nodes) -> MatrixRef:
    backend = backend_for(layer, edge_index, nodes.shape)
    assert isinstance(backend, LocalBackend)
    return backend.graph.unweighted()


def mapped(module: Any, x: Tensor) -> Tensor:
    return linear(x, module.weight, Epilogue(bias=module.bias))


def attended(
    layer: Any, graph: MatrixRef, scorer: Scorer, setting: float, third: str, *inputs: Tensor
) -> tuple[Tensor, str]:
    """The heads side by side, and the graph's format. The gradient reads the result, so it must
    not be overwritten. `third` is how the last input is loaded."""
    graph, dtype = MatrixRef.of(graph.matrix, graph.handle), inputs[0].dtype
    drops = layer.training and layer.dropout > 0
    if drops:  # Drawn as PyG draws it, so that one seed drops the same edges.
        inputs += (keep_factors(inputs[0], layer.dropout, graph.nnz, layer.heads),)
    code = _code(scorer, setting, third, layer.heads, layer.out_channels, drops)
    out = passes.over_edges(graph, code, [Loan(each, True) for each in inputs], dtype, "sum")
    return out, passes.format_of(graph, code, dtype, "sum")


@functools.lru_cache(maxsize=256)
def _code(
    scorer: Scorer, setting: float, third: str, heads: int, channels: int, drops: bool
) -> Code:
    width, kinds = heads * channels, ("at_row", "at_col", third)
    inputs = [Expression(op, width, (), slot) for slot, op in enumerate(kinds)]
    spread = runs.tiled((heads, 1), (heads, channels))
    score, values = scorer(setting, lambda terms: terms.unpick(spread, heads), *inputs)
    factor = (Expression("at_edge", heads, (), 3),) * drops
    return code_of([Expression("attend", width, (score, values, *factor))])
