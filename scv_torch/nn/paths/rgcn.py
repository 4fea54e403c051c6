"""RGCNConv and FastRGCNConv: a relation's map is applied only where that relation has edges."""

from typing import Any, NamedTuple

import torch
import torch_geometric
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.nn import FastRGCNConv
from torch_geometric.utils import is_sparse

from scv_torch._compat import RGCN_HEURISTIC
from scv_torch._native import core
from scv_torch.nn.adjacency.values import warn_of_unused_values
from scv_torch.nn.call import current
from scv_torch.nn.paths.backend import check_shape
from scv_torch.nn.paths.common import Nodes, Outcome, fits, fused, nodes_of, step_aside
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.ops.product import product, protected
from scv_torch.ops.relations import relational_product, stacked_product
from scv_torch.storage.checks import INDEX_TYPES, check_edge_index
from scv_torch.storage.plan import Vectors
from scv_torch.storage.relations import relations_of
from scv_torch.tensor import SCVTensor

# Up to so many relations, every pair of a node and a relation gets a row if the edges are many.
_FEW_RELATIONS, _PAIRS_PER_EDGE = 8, 2
# Without features, a product for each basis beats making every relation's embeddings once these
# outnumber the edges so many times, and are enough to pay for the calls.
_EMBEDDINGS_PER_EDGE, _FEWEST_EMBEDDINGS = 4, 1 << 17


class _Edges(NamedTuple):
    row: Tensor
    col: Tensor
    types: Tensor
    vectors: Vectors | None


class _Ids(NamedTuple):
    """The numbers of the nodes' embeddings, for a layer that is given no features."""

    source: Tensor
    target: Tensor


def run_rgcn(
    layer: Any, x: Any, edge_index: Any, edge_type: Any = None, *, relu: bool = False
) -> Outcome:
    ids = _ids_of(layer, x)
    if isinstance(ids, str):
        return step_aside(ids)
    if ids is not None:  # The checks need only the number of nodes and the precision.
        blanks = tuple(layer.weight.new_empty(len(each), 0) for each in ids)
        x = blanks if isinstance(x, tuple) else blanks[0]
    if not isinstance(edge_index, (Tensor, SCVTensor)) or is_sparse(edge_index):
        return step_aside("the graph is neither an edge_index nor an SCVTensor")
    nodes = nodes_of(layer, x, edge_index)
    if isinstance(nodes, str):
        return step_aside(nodes)
    if nodes.target is None or isinstance(x, list):
        return step_aside("x is neither a tensor nor a tuple of two")
    edges = _layer_obstacle(layer, nodes, ids) or _edges_of(layer, edge_index, edge_type, nodes)
    if isinstance(edges, str):
        return step_aside(edges)

    if not torch.compiler.is_compiling() and vars(layer).get(RGCN_HEURISTIC) is None:
        # TorchScript needs this attribute, which PyG sets only in its forward.
        vars(layer)[RGCN_HEURISTIC] = False
    if ids is None:
        out, ran = _map_features(layer, edges, nodes)
    else:
        out, ran = _sum_embeddings(layer, edges, ids.source, nodes.shape)
    if layer.root is not None and ids is None:
        out = linear(nodes.target, layer.root.t(), Epilogue(out, None, layer.bias, relu))
    else:
        root = None if ids is None or layer.root is None else layer.root.index_select(0, ids.target)
        out = Epilogue(root, None, layer.bias, relu).apply_(out)
    return fused(out, f"RGCN kernel ({layer.aggr_module.reduction}, {ran})")


def _weights(layer: Any) -> Tensor:
    if layer.num_bases is None:
        return layer.weight
    return (layer.comp @ layer.weight.flatten(1)).view(len(layer.comp), *layer.weight.shape[1:])


def _typed_graph(layer: Any, edges: _Edges, shape: tuple[int, int]) -> MatrixRef:
    return MatrixRef.find(
        layer._scv.graphs, edges.row, edges.col, shape, edges.types, edges.vectors
    )


def _map_features(layer: Any, edges: _Edges, nodes: Nodes) -> tuple[Tensor, str]:
    reduce, schedule = layer.aggr_module.reduction, layer.aggr_module.schedule
    weight = _weights(layer) if layer.num_blocks is not None else _weights(layer).unsqueeze(1)
    x, (rows, cols), relations = nodes.source, nodes.shape, layer.num_relations
    if (
        0 < relations <= _FEW_RELATIONS
        and not torch.compiler.is_compiling()
        and relations * rows <= min(_PAIRS_PER_EDGE * len(edges.row), core.MAX_INDEX)
        and _are_below(edges.row, rows)  # If not, the other route names the culprit.
    ):
        row, shape = torch.add(edges.types, edges.row, alpha=relations), (relations * rows, cols)
        graph = MatrixRef.find(layer._scv.graphs, row, edges.col, shape, None, edges.vectors)
        return stacked_product(graph, x, weight, reduce, schedule), "all relations at once"
    # Only where the root's gradient reads x does PyG too forbid overwriting it.
    if x is not nodes.target or not getattr(layer.root, "requires_grad", False):
        x = protected(x, reduce, weight)
    graph = _typed_graph(layer, edges, nodes.shape)
    return relational_product(graph, x, weight, reduce, schedule), "each relation on its own edges"


def _sum_embeddings(
    layer: Any, edges: _Edges, ids: Tensor, shape: tuple[int, int]
) -> tuple[Tensor, str]:
    """Each edge brings the row of its relation's weights that its source's id selects."""
    graph = _typed_graph(layer, edges, shape)
    cache, schedule, types = layer._scv.graphs, layer.aggr_module.schedule, edges.types.long()
    shares = relations_of(graph.matrix).shares() if layer.aggr_module.reduction == "mean" else None
    # FastRGCNConv goes by a source's position, whatever its id.
    col = edges.col if isinstance(layer, FastRGCNConv) else ids.index_select(0, edges.col)
    count = layer.in_channels_l
    embeddings = layer.num_relations * count
    if not layer.num_bases or embeddings < max(_EMBEDDINGS_PER_EDGE * len(col), _FEWEST_EMBEDDINGS):
        col, shape = torch.add(col, types, alpha=count), (graph.rows, embeddings)
        graph = MatrixRef.find(cache, edges.row, col, shape, shares, edges.vectors)
        return product(graph, _weights(layer).flatten(0, 1), schedule=schedule), "on embeddings"

    graph = MatrixRef.find(cache, edges.row, col, (graph.rows, count), None, edges.vectors)
    scale, out = None if shares is None else shares.to(layer.weight.dtype), None
    for basis, coefficients in zip(layer.weight, layer.comp.t().contiguous(), strict=True):
        weight = coefficients.index_select(0, types)
        weight = weight if scale is None else weight * scale
        out = product(graph, basis, "sum", weight, schedule, Epilogue(out))
    assert out is not None
    return out, "on embeddings, a basis at a time"


def _ids_of(layer: Any, x: Any) -> _Ids | str | None:
    """None if the call has features, and a reason if it has ids that the path cannot take."""
    paired = isinstance(x, tuple) and len(x) == 2
    source, target = x if paired else (x, x)
    if source is not None and (not isinstance(source, Tensor) or source.is_floating_point()):
        return None
    if torch.compiler.is_compiling():
        return "node ids cannot be checked under torch.compile"
    if reason := obstacle(source, target, layer.weight):
        return reason
    if layer.num_blocks is not None:
        return "blocks need features"
    count = layer.in_channels_l
    if layer.num_relations * count > core.MAX_INDEX:
        return f"there are more than {core.MAX_INDEX} embeddings"
    source = torch.arange(count, device="cpu") if source is None else source
    target = target if paired else source
    if not (_are_indices(source) and _are_indices(target)):
        return "the sources and the targets are not both features or both vectors of ids"
    known = len(source) <= count if isinstance(layer, FastRGCNConv) else _are_below(source, count)
    if not known or not (layer.root is None or _are_below(target, len(layer.root))):
        return "a node's id is negative or has no embedding"
    return _Ids(source, target)


def _layer_obstacle(layer: Any, nodes: Nodes, ids: _Ids | None) -> str | None:
    reduce, like = layer.aggr_module.reduction, nodes.source
    if reduce not in ("sum", "mean"):
        return f"relations are fused under a sum or a mean, not a {reduce}"
    if isinstance(layer, FastRGCNConv):
        if layer.aggr not in ("add", "sum", "mean") or (layer.aggr == "mean") != (reduce == "mean"):
            return "the layer's aggr does not name its aggregation"
    elif torch.promote_types(like.dtype, torch.get_default_dtype()) != like.dtype:
        return "PyG widens the result to torch's default precision"

    assert nodes.target is not None
    relations, bases, blocks = layer.num_relations, layer.num_bases, layer.num_blocks
    inputs, outputs = layer.in_channels_l, layer.out_channels
    shape = [relations if bases is None else bases, inputs, outputs]
    if blocks is not None:
        shape[1:] = blocks, inputs // blocks, outputs // blocks
    root_inputs = nodes.target.size(1) if ids is None or layer.root is None else len(layer.root)
    fit = (
        (ids is not None or like.size(1) == inputs)
        and fits(layer.weight, like, *shape)
        and (bases is None or fits(layer.comp, like, relations, bases))
        and fits(layer.root, like, root_inputs, outputs)
        and fits(layer.bias, like, outputs)
    )
    return None if fit else "the parameters do not fit the features"


def _edges_of(layer: Any, edge_index: Any, types: Any, nodes: Nodes) -> _Edges | str:
    compiling, forwards = torch.compiler.is_compiling(), layer.flow == "source_to_target"
    vectors, unused_values = None if compiling else current().vectors, False
    if isinstance(edge_index, SCVTensor):
        if compiling:
            return "an SCVTensor's edge types cannot be read under torch.compile"
        check_shape((edge_index.size(0), edge_index.size(1)), nodes.shape)
        unused_values = types is not None and edge_index._has_values
        if types is None and (values := edge_index._values()) is not None:
            types = values.flatten()
        vectors, edge_index = (edge_index.height, edge_index.order), edge_index._edge_index()
    elif isinstance(edge_index, EdgeIndex):
        edge_index = edge_index.as_tensor()
    check_edge_index(edge_index)
    if obstacle(types) or not _are_indices(types) or len(types) != edge_index.size(1):
        return "edge_type is not a plain vector with an integer for each edge"
    if compiling and not _refuses_unknown_types(layer):
        return "edge types cannot be checked under torch.compile"
    if not compiling and not _are_below(types, layer.num_relations):
        return f"an edge type is outside [0, {layer.num_relations})"
    if not compiling and nodes.source.size(1) and _pyg_lib_differs(layer, types):
        return "PyG would use pyg-lib, which averages over all relations and trusts is_sorted"
    if unused_values:
        warn_of_unused_values(layer)
    first, second = torch.unbind(edge_index)
    row, col = (second, first) if forwards else (first, second)
    return _Edges(row, col, types, None if layer.aggr_module.schedule == "auto" else vectors)


def _refuses_unknown_types(layer: Any) -> bool:
    """Whether PyG raises for them, as the kernel does. Otherwise it skips or wraps them."""
    if isinstance(layer, FastRGCNConv):
        return layer.aggr == "mean"
    return layer.num_blocks is None and torch_geometric.backend.use_segment_matmul is None


def _pyg_lib_differs(layer: Any, types: Tensor) -> bool:
    if not torch_geometric.typing.WITH_SEGMM or isinstance(layer, FastRGCNConv):
        return False
    if layer.num_bases is not None or layer.num_blocks is not None:
        return False
    if layer.aggr_module.reduction != "mean" and not layer.is_sorted:
        return False
    backend = torch_geometric.backend
    if backend.use_segment_matmul is not None:
        return backend.use_segment_matmul
    largest = int(torch.bincount(types, minlength=1).max())
    return backend.use_segment_matmul_heuristic(len(layer.weight), largest, *layer.weight.shape[1:])


def _are_indices(values: Any) -> bool:
    return isinstance(values, Tensor) and values.dim() == 1 and values.dtype in INDEX_TYPES


def _are_below(indices: Tensor, limit: int) -> bool:
    if not len(indices):
        return True
    least, most = torch.aminmax(indices)
    return int(least) >= 0 and int(most) < limit
