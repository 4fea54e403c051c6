"""`propagate` and `edge_updater` on an SCVTensor."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch_geometric.nn import MessagePassing

from scv_torch._compat import STAND_INS, require, wanted_arguments
from scv_torch.nn.adjacency.arguments import with_whole_graphs
from scv_torch.nn.adjacency.signatures import signature_of
from scv_torch.nn.adjacency.stand_in import WITHOUT_STAND_INS, Given, StandIn
from scv_torch.nn.adjacency.values import VALUE_NAMES, values_for, warn_of_unused_values
from scv_torch.nn.call import current, note, under
from scv_torch.nn.record import Route, Way
from scv_torch.storage.cache import SpelledOut
from scv_torch.tensor import SCVTensor


@torch.compiler.disable
def on_scv_tensor(
    on_edges: Callable[..., Any],
    layer: Any,
    method: Callable[..., Any],
    propagates: bool,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """`on_edges(layer, method, args, kwargs)` goes on with an edge_index."""
    require(STAND_INS, WITHOUT_STAND_INS)
    (graph, *rest), signature = args, signature_of(method)
    if isinstance(graph, StandIn):
        if not graph.given.is_intact():
            graph.given.bypassed = True
            return on_edges(layer, method, (graph.edges(), *rest), kwargs)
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
        if propagates and not values and outer not in current().graphs:  # No forward will warn.
            warn_of_unused_values(layer)
    rows, cols = graph.shape
    if rows != cols and not rest and _is_vacant("size", signature, kwargs):
        kwargs["size"] = (cols, rows)

    edge_index = given.own_edges()
    known, vectors = SpelledOut(edge_index, graph._ref.matrix), (graph.height, graph.order)
    call = current()._replace(spelled_out=known, vectors=vectors)
    return under(call, on_edges, layer, method, (edge_index, *rest), kwargs)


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
    note(Route(Way.OWN_PRODUCT))
    return layer.update(out, **collect("update", kwargs))
