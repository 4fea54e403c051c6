"""`propagate` and `edge_updater` of a converted layer, which see every graph that it uses."""

import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch_geometric import EdgeIndex
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import is_sparse

from scv_torch._compat import (
    STAND_INS,
    children_of,
    has_hooks,
    require,
    saved_tensor_hooks,
    wanted_arguments,
)
from scv_torch.nn.adjacency.arguments import (
    given_graphs,
    holds_graph,
    signature_of,
    with_whole_graphs,
)
from scv_torch.nn.adjacency.stand_in import WITHOUT_STAND_INS, Given, StandIn
from scv_torch.nn.adjacency.values import VALUE_NAMES, values_for, warn_of_unused_values
from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.lazy.call import call_lazily
from scv_torch.nn.products import given_vectors, note_kernel
from scv_torch.nn.sparse import SparseProducts
from scv_torch.nn.verify.source import is_stock
from scv_torch.ops.dispatch import obstacle
from scv_torch.storage.cache import SpelledOut, spelled_out_matrix
from scv_torch.tensor import SCVTensor

_STEPS = ("message", "aggregate", "update", "edge_update")
_INDICES = {"index", "edge_index", "edge_index_i", "edge_index_j"}


class Running(NamedTuple):
    """A layer's own forward, while it runs on the kernels."""

    layer: Any
    hooks: Any  # The saved-tensor hooks at its start.
    lazy: bool  # Whether its messages can be.
    notes: list[str]


running: ContextVar[Running | None] = ContextVar("running", default=None)


def forward_of(layer: Any) -> Running | None:
    call = None if torch.compiler.is_compiling() else running.get()
    # A checkpoint inside the forward is rerun after the forward has ended, as PyG's code.
    if call is not None and call.layer is layer and call.hooks == saved_tensor_hooks():
        return call
    return None


def propagate(layer: Any, /, *args: Any, **kwargs: Any) -> Any:
    # Looked up on each call, because PyG generates it and installs it there at any time.
    method = layer._scv_original.propagate
    if _needs_nothing(args):
        return _on_edges(layer, method, args, kwargs)
    return _on_any_graph(layer, method, True, args, kwargs)


def edge_updater(layer: Any, /, *args: Any, **kwargs: Any) -> Any:
    method = layer._scv_original.edge_updater
    if _needs_nothing(args):
        return _on_edges(layer, method, args, kwargs)
    return _on_any_graph(layer, method, False, args, kwargs)


def _needs_nothing(args: tuple[Any, ...]) -> bool:
    if torch.compiler.is_compiling():
        return not holds_graph(args[:1])
    plain = args and type(args[0]) is torch.Tensor and args[0].layout is torch.strided
    return bool(plain) and not given_graphs.get()


def _on_any_graph(
    layer: Any,
    method: Callable[..., Any],
    propagates: bool,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    if not args and "edge_index" in kwargs and "edge_index" in signature_of(method).parameters:
        args = (kwargs.pop("edge_index"),)
    if holds_graph(args[:1]):
        return _on_scv_tensor(layer, method, propagates, args, kwargs)
    for given in given_graphs.get():
        given.bypassed = True
    if propagates and layer.fuse and args and is_sparse(args[0]) and (call := forward_of(layer)):
        return SparseProducts(layer, call.notes).run(_on_edges, layer, method, args, kwargs)
    return _on_edges(layer, method, args, kwargs)


def _on_edges(
    layer: Any, method: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Calls PyG's method on a graph that it knows, with lazy messages if it may have them."""
    call = forward_of(layer)
    if call is None or not call.lazy:
        return method(layer, *args, **kwargs)
    graph, target = args[0] if args else None, None
    graph = graph.as_tensor() if isinstance(graph, EdgeIndex) else graph
    if type(graph) is Tensor and not obstacle(graph) and graph.shape[:-1] == (2,):
        target = graph[int(layer.flow == "source_to_target")]
    run = functools.partial(method, layer, *args, **kwargs)
    return call_lazily(layer, target, _needs_watching(layer, target, kwargs), run)


def _needs_watching(layer: Any, target: Tensor | None, kwargs: dict[str, Any]) -> bool:
    """Whether a user's code may see the messages, and so write to what they borrow; or the layer
    is likely to gather by an index itself, or to map features of the edges."""
    if not all(is_stock(getattr(layer._scv_original, name)) for name in _STEPS):
        return True
    if not vars(layer).keys().isdisjoint(_STEPS) or any(map(_is_users, layer.children())):
        return True
    if type(children_of(layer).get("aggr_module")) is not SCVAggregation:
        return True
    if _takes_an_index(layer._scv_original.message, layer._scv_original.edge_update):
        return True
    return any(
        type(each) is Tensor and each.dim() > 1 and (target is None or len(each) == len(target))
        for each in kwargs.values()
    )


def _is_users(module: Module) -> bool:
    if type(module) is SCVAggregation:
        return False
    return (
        has_hooks(module)
        or not is_stock(type(module).forward)
        or any(map(_is_users, module.children()))
    )


@functools.lru_cache(maxsize=256)
def _takes_an_index(*methods: Callable[..., Any]) -> bool:
    return any(not _INDICES.isdisjoint(signature_of(each).parameters) for each in methods)


@torch.compiler.disable
def _on_scv_tensor(
    layer: Any,
    method: Callable[..., Any],
    propagates: bool,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    require(STAND_INS, WITHOUT_STAND_INS)
    (graph, *rest), signature = args, signature_of(method)
    if isinstance(graph, StandIn):
        if not graph.given.is_intact():
            graph.given.bypassed = True
            return _on_edges(layer, method, (graph.edges(), *rest), kwargs)
        outer = graph.given
        given = Given(graph.graph()) if graph.transposed else outer
    else:
        graph = with_whole_graphs((), {"x": kwargs.get("x"), "graph": graph})[1]["graph"]
        if not isinstance(graph, SCVTensor):
            return method(layer, *args, **kwargs)
        outer = given = Given(graph)
    graph = given.graph
    if propagates and _only_multiplies(layer):
        outer.values_used = True
        return _multiplied(layer, graph, kwargs)

    if graph._has_values and not outer.values_passed:
        wanted = wanted_arguments(layer, propagates)
        vacant = [
            name for name in VALUE_NAMES if name in wanted and _is_vacant(name, signature, kwargs)
        ]
        values = values_for(layer, graph, vacant, kwargs.get("x"))
        kwargs |= values
        outer.values_used |= bool(values)
        if propagates and not values and outer not in given_graphs.get():  # No forward will warn.
            warn_of_unused_values(layer)
    rows, cols = graph.shape
    if rows != cols and not rest and _is_vacant("size", signature, kwargs):
        kwargs["size"] = (cols, rows)

    edge_index = given.own_edges()
    matrix_token = spelled_out_matrix.set(SpelledOut(edge_index, graph._ref.matrix))
    vectors_token = given_vectors.set((graph.height, graph.order))
    try:
        return _on_edges(layer, method, (edge_index, *rest), kwargs)
    finally:
        spelled_out_matrix.reset(matrix_token)
        given_vectors.reset(vectors_token)


def _is_vacant(name: str, signature: inspect.Signature, kwargs: dict[str, Any]) -> bool:
    """Whether the method takes this keyword, and has been given nothing for it."""
    if name in kwargs:
        return kwargs[name] is None
    parameters = signature.parameters
    return name in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _only_multiplies(layer: Any) -> bool:
    """Whether message_and_aggregate is the layer's only account of its messages."""
    cls = layer._scv_original
    if not layer.fuse or cls.message is not MessagePassing.message:
        return False
    return cls.aggregate is MessagePassing.aggregate and not (
        cls.message_and_aggregate.__module__.startswith("torch_geometric.")
    )


def _multiplied(layer: Any, graph: SCVTensor, kwargs: dict[str, Any]) -> Any:
    collect = layer.inspector.collect_param_data
    out = layer.message_and_aggregate(graph, **collect("message_and_aggregate", kwargs))
    note_kernel("its own message_and_aggregate, on the SCVTensor")
    return layer.update(out, **collect("update", kwargs))
