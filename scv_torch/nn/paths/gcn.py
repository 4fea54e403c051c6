"""GCNConv: the normalised matrix is built once per graph, and the bias is fused."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn.conv import gcn_conv
from torch_geometric.typing import SparseTensor
from torch_geometric.utils import is_sparse

from scv_torch._compat import CACHED_ADJ_T, CACHED_EDGES, GCN_PATH, OFF
from scv_torch.nn.paths.backend import (
    GraphBackend,
    LocalBackend,
    backend_for,
    graph_obstacle,
    sparse_backend,
)
from scv_torch.nn.paths.common import UNUSUAL_LINEAR, Outcome, fits, fused, nodes_of, step_aside
from scv_torch.nn.verify.inspection import is_plain_linear
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.tensor import SCVTensor


def run_gcn(
    layer: Any, x: Any, edge_index: Any, edge_weight: Tensor | None = None, *, relu: bool = False
) -> Outcome:
    if GCN_PATH in OFF:
        return step_aside(OFF[GCN_PATH])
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
    if reason:
        return step_aside(reason)
    cache = _cache_for(layer, edge_index)
    backend: GraphBackend
    if cache is None and layer.normalize and is_sparse(edge_index):
        backend, loop_weight = _normalised(layer, edge_index, x), None
    elif cache is None:
        backend = backend_for(layer, edge_index, nodes.shape, edge_weight, weighted=True)
        if layer.cached and loop_weight is not None and isinstance(backend, LocalBackend):
            graph = backend.graph.gcn_normalised(loop_weight, x.dtype)
            setattr(layer, CACHED_EDGES, _CachedGraph(graph, x.dtype, layer.flow))
    elif isinstance(cache, _CachedGraph) and (cache.graph.rows, cache.dtype) == (len(x), x.dtype):
        backend, loop_weight = cache.backend(layer.aggr_module.schedule), None
    else:
        reason = graph_obstacle(layer, cache[0], x, nodes.shape) or _weight_obstacle(x, *cache)
        if reason:
            return step_aside(reason)
        backend = backend_for(layer, cache[0], nodes.shape, cache[1], weighted=True)
        loop_weight = None

    reduce, epilogue = layer.aggr_module.reduction, Epilogue(bias=layer.bias, relu=relu)
    out = backend.convolve(linear(x, layer.lin.weight), reduce, loop_weight, epilogue)
    return fused(out, f"GCN kernel ({reduce})", backend.ran)


def _cache_for(layer: Any, edge_index: Any) -> Any:
    """The graph and weights that PyG would use in place of this input, if any."""
    if not layer.normalize or isinstance(edge_index, GraphBackend):
        return None
    if isinstance(edge_index, SparseTensor):
        adj_t = getattr(layer, CACHED_ADJ_T)
        return None if adj_t is None else (adj_t, None)
    return getattr(layer, CACHED_EDGES)


def _normalised(layer: Any, adj_t: Any, x: Tensor) -> GraphBackend:
    settings = len(x), layer.improved, layer.add_self_loops, layer.flow, x.dtype

    def normalise() -> Any:
        result = gcn_conv.gcn_norm(adj_t, None, *settings)
        return result[0] if isinstance(adj_t, Tensor) else result

    if not layer.cached:
        return sparse_backend(layer, adj_t, True, normalise, settings)
    normalised = normalise()
    if isinstance(adj_t, Tensor):
        setattr(layer, CACHED_EDGES, (normalised, None))
    else:
        setattr(layer, CACHED_ADJ_T, normalised)
    return sparse_backend(layer, normalised, True)


def _weight_obstacle(x: Tensor, edge_index: Any, edge_weight: Tensor | None) -> str | None:
    if isinstance(edge_index, (SCVTensor, GraphBackend)) and edge_weight is not None:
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


class _CachedGraph:
    """Stands in for the (edge_index, edge_weight) that GCNConv(cached=True) keeps, in PyG's own
    attribute so that reset_parameters clears it. It is spelled out only if PyG's code asks."""

    def __init__(self, graph: MatrixRef, dtype: torch.dtype, flow: str) -> None:
        self.graph, self.dtype, self._flow = graph, dtype, flow

    def backend(self, schedule: str) -> GraphBackend:
        if not torch.compiler.is_compiling():
            self.graph.matrix.pattern.expect_reuse()
        return LocalBackend(self.graph, schedule)

    @functools.cached_property
    def _pair(self) -> tuple[Tensor, Tensor | None]:
        with torch.inference_mode(False):
            edge_index, weight = SCVTensor(self.graph.matrix).to_edge_index()
            return edge_index if self._flow == "source_to_target" else edge_index.flip(0), weight

    def __getitem__(self, index: int) -> Any:
        return self._pair[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self._pair,)
