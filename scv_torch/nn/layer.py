"""What a converted message-passing layer does when called: the route that nn/route.py chose."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import is_sparse

from scv_torch._compat import INDEX_SELECT, LAZY_MESSAGES, LIFT, OFF, saved_tensor_hooks
from scv_torch.nn import mode, route
from scv_torch.nn.adjacency.arguments import call_on_graphs, holds_graph, with_whole_graphs
from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.call import current, under
from scv_torch.nn.lazy.lifetime import computed
from scv_torch.nn.lazy.operands import lazy_gather
from scv_torch.nn.lazy.recipe import Unsupported
from scv_torch.nn.paths.attempt import try_path
from scv_torch.nn.paths.backend import GraphBackend
from scv_torch.nn.products import plain_index
from scv_torch.nn.propagate import edge_updater, forward_of, propagate
from scv_torch.nn.record import INCIDENTAL, Route, Way
from scv_torch.nn.rules.indices import is_narrow
from scv_torch.nn.state import Converted
from scv_torch.nn.watch import watched, with_lazy_messages
from scv_torch.ops import observe
from scv_torch.storage.foreign import stored_arrays

Args = tuple[Any, ...]
Kwargs = dict[str, Any]
_SMALL, _COMPILED = Route(Way.SMALL), (Route(Way.COMPILER),)


def forward(
    layer: Converted, args: Args, kwargs: Kwargs, relu: bool = False, eager: bool = False
) -> Any:
    if mode.is_on():  # Every look at a tensor would go through the rules of the code around us.
        return mode.off(_forward_from_watched_code, layer, args, kwargs, relu, eager)
    inputs = (*args, *kwargs.values())
    if observe.observers and observe.is_news(layer):
        return observe.within(layer, inputs, forward, layer, args, kwargs, relu, eager)
    choice = route.for_layer(layer, inputs)
    if choice.way is Way.SMALL:
        out = _forward_small(layer, args, kwargs, choice.watches or is_narrow(inputs))
        return torch.relu(out) if relu else out
    if not eager and any(map(is_sparse, inputs)):
        return _forward_eagerly(layer, args, kwargs, relu, eager=True)
    has_graphs, reason = holds_graph(inputs), choice.reason
    if has_graphs:
        args, kwargs = with_whole_graphs(args, kwargs)
    if choice.way is Way.PATH:
        out, ran, _ = try_path(layer, args, kwargs, relu)
        if out is not None:
            layer._scv.last_run = (ran,)
            return out
        reason = ran.reason
    if any(isinstance(each, GraphBackend) for each in (*args, *kwargs.values())):
        raise NotImplementedError(
            f"{type(layer).__name__} cannot run on a distributed graph: "
            f"{reason or 'only GCNConv, SAGEConv, GINConv and GATConv can'}"
        )
    if has_graphs:
        run = functools.partial(_own_forward, layer, reason=reason)
        out = call_on_graphs(layer, run, args, kwargs)
    elif torch.compiler.is_compiling():
        layer._scv.last_run = _COMPILED
        out = layer._scv_original.forward(layer, *args, **kwargs)
    else:
        out = _own_forward(layer, args, kwargs, reason)
    return torch.relu(out) if relu else out


# torch.compile takes no sparse tensors, and fails on the arrays inside them.
_forward_eagerly = torch.compiler.disable(forward)


def _forward_from_watched_code(layer: Converted, args: Args, kwargs: Kwargs, *flags: bool) -> Any:
    return forward(layer, *computed(current(), (args, kwargs)), *flags)


def _forward_small(layer: Converted, args: Args, kwargs: Kwargs, watches: bool) -> Any:
    call, function = current().inner(layer, Way.SMALL), layer._scv_original.forward
    call.routes[_SMALL], layer._scv.last_run = None, call.routes
    if watches or call.has_lenders:
        return under(call, watched, function, layer, *args, **kwargs)
    return under(call, function, layer, *args, **kwargs)


@torch.compiler.disable
def _own_forward(layer: Converted, args: Args, kwargs: Kwargs, reason: str | None) -> Any:
    inputs = (*args, *kwargs.values())
    _warn_off_cpu(layer, inputs)
    choice = route.for_own_forward(layer, inputs)
    call = current().inner(layer, choice.way, saved_tensor_hooks())
    run = functools.partial(layer._scv_original.forward, layer, *args, **kwargs)
    # A user's may call super().propagate, which is not ours.
    if choice.way is Way.LAZY and route.has_users_forward(layer):
        out = under(call, with_lazy_messages, layer, None, True, run)
    elif choice.watches or call.has_lenders or is_narrow(inputs):
        out = under(call, watched, run)
    else:
        out = under(call, run)

    reason, routes = reason or choice.reason, list(call.routes)
    if all(each.way in INCIDENTAL for each in routes):
        routes, reason = [*routes, Route(Way.PYG)], reason or _why_not_aggregated(layer)
    layer._scv.last_run = [*routes, Route(Way.ASIDE, reason=reason)] if reason else routes
    return out


def index_select(layer: Converted, source: Tensor, index: Tensor) -> Tensor:
    """Replaces MessagePassing._index_select, through which PyG makes every x_j and x_i."""
    call = None if torch.compiler.is_dynamo_compiling() else current()
    if call is not None and call.scope is not None and call.module is layer:
        try:
            return mode.off(lazy_gather, call.scope, source, layer.node_dim, plain_index(index))
        except Unsupported:
            pass
    return getattr(layer._scv_original, INDEX_SELECT)(layer, source, index)


def lift(layer: Converted, source: Tensor, edge_index: Any, dim: int) -> Tensor:
    """Replaces MessagePassing._lift, which bypasses _index_select for a sparse adj_t. PyG uses it
    for layers whose propagate it cannot generate."""
    original = getattr(layer._scv_original, LIFT)
    if is_sparse(edge_index) and forward_of(layer) and original is getattr(MessagePassing, LIFT):
        if not isinstance(edge_index, Tensor):
            return index_select(layer, source, edge_index.coo()[1 - dim])
        if edge_index.is_cpu and not edge_index.requires_grad and edge_index.dim() == 2:
            index = stored_arrays(edge_index).indices()[1 - dim]
            # PyG 2.6 goes on to mark a COO tensor as coalesced, which counts as a write to it.
            is_coo = edge_index.layout == torch.sparse_coo
            return index_select(layer, source, index.clone() if is_coo else index)
    return original(layer, source, edge_index, dim)


def _why_not_aggregated(layer: Converted) -> str:
    if isinstance(layer.aggr_module, SCVAggregation):
        return (
            "its own aggregate or message_and_aggregate ran instead of the aggregation; call "
            "self.aggr_module or torch_geometric.utils.spmm there"
        )
    return f"there is no kernel for its aggregation, {type(layer.aggr_module).__name__}"


def _warn_off_cpu(layer: Converted, inputs: Args) -> None:
    if any(isinstance(each, Tensor) and not each.is_cpu for each in inputs):
        layer._scv.warn_once(
            "scv_torch has kernels for the CPU only; other devices take PyG's path"
        )


def _spread(method: Any) -> Any:
    return lambda layer, args, kwargs: method(layer, *args, **kwargs)


# The methods of MessagePassing that a converted layer's class replaces, besides forward.
OVERRIDES: dict[str, Any] = {"propagate": propagate, "edge_updater": edge_updater}
if LAZY_MESSAGES not in OFF:
    OVERRIDES |= {INDEX_SELECT: _spread(index_select), LIFT: _spread(lift)}
