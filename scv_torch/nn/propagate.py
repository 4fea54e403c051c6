"""`propagate` and `edge_updater` of a converted layer, which see every graph that it uses."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch_geometric import EdgeIndex
from torch_geometric.utils import is_sparse

from scv_torch._compat import saved_tensor_hooks
from scv_torch.nn import direct, mode, route
from scv_torch.nn.adjacency.arguments import holds_graph
from scv_torch.nn.adjacency.propagation import on_scv_tensor
from scv_torch.nn.adjacency.signatures import signature_of
from scv_torch.nn.call import Call, current, under
from scv_torch.nn.lazy.lifetime import computed
from scv_torch.nn.record import Way
from scv_torch.nn.rules.indices import is_narrow, wide
from scv_torch.nn.state import Converted
from scv_torch.nn.watch import watched, with_lazy_messages
from scv_torch.ops.dispatch import obstacle

Args = tuple[Any, ...]
Kwargs = dict[str, Any]


def propagate(layer: Converted, args: Args, kwargs: Kwargs) -> Any:
    # Looked up on each call, because PyG generates it and installs it there at any time.
    return _called(layer, layer._scv_original.propagate, True, args, kwargs)


def edge_updater(layer: Converted, args: Args, kwargs: Kwargs) -> Any:
    return _called(layer, layer._scv_original.edge_updater, False, args, kwargs)


def forward_of(layer: Converted) -> Call | None:
    """The call of the layer's own forward, if that is running on the kernels."""
    call = None if is_compiling() else current()
    if call is None or call.module is not layer or call.way not in (Way.LAZY, Way.PYG):
        return None
    # A checkpoint inside the forward is rerun after the forward has ended, as PyG's code.
    return call if call.hooks == saved_tensor_hooks() else None


def _called(
    layer: Converted, method: Callable[..., Any], propagates: bool, args: Args, kwargs: Kwargs
) -> Any:
    if is_compiling():
        if args and not holds_graph(args[:1]):
            return method(layer, wide(args[0]), *args[1:], **kwargs)
        if not args and not holds_graph((kwargs.get("edge_index"),)):
            graph = {name: wide(kwargs[name]) for name in ("edge_index",) if name in kwargs}
            return method(layer, **{**kwargs, **graph})
        return _on_any_graph(layer, method, propagates, args, kwargs)
    # The forward may have got its graph from anywhere.
    if is_narrow((*args, *kwargs.values())):
        return watched(_on_any_graph, layer, method, propagates, args, kwargs)
    call = current()
    is_small = call.way is Way.SMALL and call.module is layer and not call.graphs
    if not is_small or not args or type(args[0]) is not Tensor:
        return _on_any_graph(layer, method, propagates, args, kwargs)
    if propagates and layer._scv_direct is not None:
        return direct.propagate(layer, args, kwargs)
    return method(layer, *args, **kwargs)


@torch.compiler.disable
def _on_any_graph(
    layer: Converted, method: Callable[..., Any], propagates: bool, args: Args, kwargs: Kwargs
) -> Any:
    if not args and "edge_index" in kwargs and "edge_index" in signature_of(method).parameters:
        args = (kwargs.pop("edge_index"),)
    if holds_graph(args[:1]):
        return on_scv_tensor(_on_edges, layer, method, propagates, args, kwargs)
    for given in current().graphs:
        given.bypassed = True
    if propagates and layer.fuse and args and is_sparse(args[0]) and (call := forward_of(layer)):
        call = call._replace(multiplies=True)
        return under(call, watched, _on_edges, layer, method, args, kwargs)
    return _on_edges(layer, method, args, kwargs)


def _on_edges(layer: Converted, method: Callable[..., Any], args: Args, kwargs: Kwargs) -> Any:
    """Calls PyG's method on a graph that it knows, with lazy messages if it may have them."""
    call = forward_of(layer)
    if call is None or call.way is not Way.LAZY:
        return method(layer, *args, **kwargs)
    args, kwargs, target, watches = mode.off(_prepared, call, args, kwargs)
    run = functools.partial(method, layer, *args, **kwargs)
    return with_lazy_messages(layer, target, watches or mode.is_on(), run)


def _prepared(call: Call, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs, Tensor | None, bool]:
    layer: Any = call.module
    args, kwargs = computed(call, (args, kwargs))
    graph, target = args[0] if args else None, None
    graph = graph.as_tensor() if isinstance(graph, EdgeIndex) else graph
    if type(graph) is Tensor and not obstacle(graph) and graph.shape[:-1] == (2,):
        target = graph[int(layer.flow == "source_to_target")]
    return args, kwargs, target, route.watches_messages(layer, target, kwargs)
