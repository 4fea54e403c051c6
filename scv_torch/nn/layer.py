"""What a converted message-passing layer does when it is called.

Unless the call is small, it tries its hand-written path, if it has one, and then its own forward
with lazy messages.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import is_sparse

from scv_torch._compat import (
    HOOKS_ARE_KNOWN,
    INDEX_SELECT,
    KERNELS,
    LAZY_MESSAGES,
    LIFT,
    OFF,
    children_of,
    has_hooks,
    saved_tensor_hooks,
)
from scv_torch.nn import dense, small
from scv_torch.nn.adjacency.arguments import (
    call_on_graphs,
    given_graphs,
    holds_graph,
    with_whole_graphs,
)
from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.lazy.call import call_lazily, gather_for
from scv_torch.nn.paths.backend import GraphBackend
from scv_torch.nn.paths.choice import try_path
from scv_torch.nn.products import kernels_run
from scv_torch.nn.propagate import Running, edge_updater, forward_of, propagate, running
from scv_torch.nn.verify.inspection import watched_messages
from scv_torch.ops import observe
from scv_torch.storage.cache import running_call
from scv_torch.storage.foreign import stored_arrays


def forward(
    layer: Any,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    relu: bool = False,
    eager: bool = False,
) -> Any:
    if dense.is_on():  # Every look at a tensor would go through the mode of the module around us.
        return dense.run(False, forward, layer, args, kwargs, relu, eager)
    inputs = (*args, *kwargs.values())
    if observe.observers and observe.is_news(layer):
        return observe.within(layer, inputs, forward, layer, args, kwargs, relu, eager)
    if not eager and (largest := small.largest_if_small(layer, inputs)):
        layer._scv.last_run = small.NOTE
        # A layer around this one has to learn that its SCVTensor was not passed on.
        token = small.running_layer.set(None if given_graphs.get() else layer)
        try:
            if largest < dense.LARGE_INPUT:
                out = layer._scv_original.forward(layer, *args, **kwargs)
            else:
                out = _own_forward(layer, args, kwargs)
        finally:
            small.running_layer.reset(token)
        return torch.relu(out) if relu else out
    if not eager and any(map(is_sparse, inputs)):
        return _forward_eagerly(layer, args, kwargs, relu, eager=True)
    has_graphs = holds_graph(inputs)
    if has_graphs:
        args, kwargs = with_whole_graphs(args, kwargs)
    reason = None
    if layer._scv_path_base is not None:
        out, reason = try_path(layer, args, kwargs, relu)
        if out is not None:
            layer._scv.last_run = reason
            return out
    if any(isinstance(each, GraphBackend) for each in (*args, *kwargs.values())):
        raise NotImplementedError(
            f"{type(layer).__name__} cannot run on a distributed graph: "
            f"{reason or 'only GCNConv, SAGEConv, GINConv and GATConv can'}"
        )
    if has_graphs:
        run = functools.partial(_forward_lazily, layer, reason=reason)
        out = call_on_graphs(layer, run, args, kwargs)
    elif torch.compiler.is_compiling():
        layer._scv.last_run = "PyG's path, left to torch.compile"
        out = layer._scv_original.forward(layer, *args, **kwargs)
    else:
        out = _forward_lazily(layer, args, kwargs, reason)
    return torch.relu(out) if relu else out


# torch.compile takes no sparse tensors, and fails on the arrays inside them.
_forward_eagerly = torch.compiler.disable(forward)


def index_select(layer: Any, source: Tensor, index: Tensor) -> Tensor:
    """Replaces MessagePassing._index_select, through which PyG makes every x_j and x_i."""
    message = gather_for(layer, source, index)
    if message is None:
        return getattr(layer._scv_original, INDEX_SELECT)(layer, source, index)
    return message


def lift(layer: Any, source: Tensor, edge_index: Any, dim: int) -> Tensor:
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


@torch.compiler.disable
def _forward_lazily(
    layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], reason: str | None
) -> Any:
    _warn_off_cpu(layer, (*args, *kwargs.values()))
    hooks = saved_tensor_hooks()
    watched = watched_messages(layer) or _why_never_lazy(hooks)
    lazy = not watched and _takes_lazy_messages(layer.aggr_module)
    kernels: list[str] = []
    token = running.set(Running(layer, hooks, lazy, kernels))
    kernels_token = kernels_run.set(kernels)
    call_token = running_call.set(object())
    try:
        if lazy and _is_users(layer):  # It may call super().propagate, which is not ours.
            out = call_lazily(layer, None, True, lambda: _own_forward(layer, args, kwargs))
        else:
            out = _own_forward(layer, args, kwargs)
    finally:
        running.reset(token)
        kernels_run.reset(kernels_token)
        running_call.reset(call_token)

    reason = reason or watched
    ran = "; ".join(dict.fromkeys(kernels))
    if not ran:
        ran, reason = "PyG's path", reason or _why_not_aggregated(layer)
    layer._scv.last_run = ran if not reason or reason in ran else f"{ran}: {reason}"
    return out


def _own_forward(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if _has_dense_steps(layer) and dense.is_large((*args, *kwargs.values())):
        return dense.run(True, layer._scv_original.forward, layer, *args, **kwargs)
    return layer._scv_original.forward(layer, *args, **kwargs)


def _has_dense_steps(layer: Any) -> bool:
    """PyG's layers have them in modules beside their aggregation, or under the name `dropout`."""
    return len(children_of(layer)) > 1 or bool(layer.__dict__.get("dropout")) or _is_users(layer)


def _is_users(layer: Any) -> bool:
    return not layer._scv_original.forward.__module__.startswith("torch_geometric.")


def _why_not_aggregated(layer: Any) -> str:
    if isinstance(layer.aggr_module, SCVAggregation):
        return (
            "its own aggregate or message_and_aggregate ran instead of the aggregation; call "
            "self.aggr_module or torch_geometric.utils.spmm there"
        )
    return f"there is no kernel for its aggregation, {type(layer.aggr_module).__name__}"


def _why_never_lazy(hooks: Any) -> str | None:
    if hooks and not HOOKS_ARE_KNOWN:
        return "this release of torch cannot fuse messages under a checkpoint or saved-tensor hooks"
    return OFF.get(LAZY_MESSAGES) or OFF.get(KERNELS)


def _takes_lazy_messages(aggregation: Any) -> bool:
    return aggregation is None or not any(map(has_hooks, aggregation.modules()))


def _warn_off_cpu(layer: Any, inputs: tuple[Any, ...]) -> None:
    if any(isinstance(each, Tensor) and not each.is_cpu for each in inputs):
        layer._scv.warn_once(
            "scv_torch has kernels for the CPU only; other devices take PyG's path"
        )


# The methods of MessagePassing that a converted layer's class replaces, besides forward.
OVERRIDES: dict[str, Any] = {"propagate": propagate, "edge_updater": edge_updater}
if LAZY_MESSAGES not in OFF:
    OVERRIDES |= {INDEX_SELECT: index_select, LIFT: lift}
