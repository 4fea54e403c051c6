"""SCVTensors among a layer's arguments, for layers that know only of edge_index."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from scv_torch.nn.adjacency import check_shape
from scv_torch.tensor import SCVTensor

Call = tuple[tuple[Any, ...], dict[str, Any]]


def with_batches_joined(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """PyG's DataLoader collates SCVTensors into a list, which stands for their block diagonal."""
    if not any(map(_is_batch, (*args, *kwargs.values()))):
        return args, kwargs
    return _mapped(lambda each: _joined(tuple(each)) if _is_batch(each) else each, args, kwargs)


def with_edge_index(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    """The same call with each SCVTensor spelled out as the edge_index, edge_weight and size that
    the layer's own forward takes."""
    graphs = [each for each in (*args, *kwargs.values()) if isinstance(each, SCVTensor)]
    return _spelled_out(layer, graphs, args, kwargs) if graphs else (args, kwargs)


def _is_batch(value: Any) -> bool:
    return type(value) is list and len(value) > 0 and isinstance(value[0], SCVTensor)


def _mapped(function: Callable[[Any], Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Call:
    return tuple(map(function, args)), {name: function(value) for name, value in kwargs.items()}


@torch.compiler.disable
def _joined(graphs: tuple[SCVTensor, ...]) -> SCVTensor:
    learned = any(graph._learned_weight is not None for graph in graphs)
    return _block_diagonal(graphs) if learned else _recent_block_diagonal(graphs)


def _block_diagonal(graphs: tuple[SCVTensor, ...]) -> SCVTensor:
    indices, weights, rows, cols = [], [], 0, 0
    for graph in graphs:
        edge_index, weight = graph.to_edge_index()
        indices.append(edge_index.add_(torch.tensor([[cols], [rows]])))
        weights.append(weight)
        rows, cols = rows + graph.shape[0], cols + graph.shape[1]
    given = [weight for weight in weights if weight is not None]
    if 0 < len(given) < len(graphs):
        raise ValueError("a batch cannot mix weighted and unweighted SCVTensors")
    edge_weight = torch.cat(given) if given else None
    return SCVTensor.from_edge_index(torch.cat(indices, dim=1), edge_weight, (rows, cols))


# Every layer of a model is handed the same list.
_recent_block_diagonal = functools.lru_cache(maxsize=8)(_block_diagonal)


@torch.compiler.disable
def _spelled_out(
    layer: Any, graphs: list[SCVTensor], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Call:
    call = inspect.signature(layer._scv_original.forward).bind(layer, *args, **kwargs)
    call.apply_defaults()
    named = call.arguments
    edges = {graph: graph.to_edge_index() for graph in graphs}
    if len(graphs) == 1:
        (rows, cols), weight, x = graphs[0].shape, edges[graphs[0]][1], named.get("x")
        if rows != cols and "size" in named and named["size"] is None:
            named["size"] = (cols, rows)
        elif isinstance(x, Tensor) and "hyperedge_index" not in named:
            check_shape((rows, cols), (x.size(layer.node_dim),) * 2)
        if weight is not None and "edge_weight" in named and named["edge_weight"] is None:
            floating = isinstance(x, Tensor) and x.is_floating_point()
            named["edge_weight"] = weight.to(named["x"].dtype) if floating else weight
    return _mapped(
        lambda each: edges[each][0] if isinstance(each, SCVTensor) else each,
        call.args[1:],
        call.kwargs,
    )
