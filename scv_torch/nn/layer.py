"""What a converted message-passing layer does when it is called.

It tries its hand-written path, if it has one, and then its own forward with lazy messages.
"""

import warnings
import weakref
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.nn.aggr import MultiAggregation

from scv_torch.nn.adjacency import Adjacency
from scv_torch.nn.aggregation import SCVAggregation, kernels_run, plain_index
from scv_torch.nn.arguments import with_batches_joined, with_edge_index
from scv_torch.nn.inspection import has_hooks, watched_messages
from scv_torch.nn.lazy import LazyMessage, lazy_gather
from scv_torch.nn.paths import PATHS
from scv_torch.nn.paths.common import Outcome, step_aside

_METHODS = ("forward", "message", "aggregate", "update", "edge_update", "message_and_aggregate")
# PyG's own methods, to tell them from overrides and from later patches.
_ORIGINALS = {base: [getattr(base, name) for name in _METHODS] for base in PATHS}

# The layer whose forward is running with lazy messages, and the messages it has made.
_lazy_call: ContextVar[tuple[Any, list["weakref.ref[LazyMessage]"]] | None] = ContextVar(
    "lazy_call", default=None
)


def path_base(cls: type) -> type | None:
    """The class with a hand-written path that `cls` derives from."""
    return next((base for base in cls.__mro__ if base in PATHS), None)


def forward(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], relu: bool = False) -> Any:
    args, kwargs = with_batches_joined(args, kwargs)
    reason = None
    if layer._scv_path_base is not None:
        out, reason = _try_path(layer, args, kwargs, relu)
        if out is not None:
            layer._scv.last_run = reason
            return out
    if any(isinstance(each, Adjacency) for each in (*args, *kwargs.values())):
        raise NotImplementedError(
            f"{type(layer).__name__} cannot run on a distributed graph: "
            f"{reason or 'only GCNConv, SAGEConv, GINConv and GATConv can'}"
        )
    args, kwargs = with_edge_index(layer, args, kwargs)
    if torch.compiler.is_compiling():
        layer._scv.last_run = "PyG's path, left to torch.compile"
        out = layer._scv_original.forward(layer, *args, **kwargs)
    else:
        out = _forward_lazily(layer, args, kwargs, reason)
    return torch.relu(out) if relu else out


def index_select(layer: Any, source: Tensor, index: Tensor) -> Tensor:
    """Replaces MessagePassing._index_select, through which PyG makes every x_j and x_i."""
    call = None if torch.compiler.is_compiling() else _lazy_call.get()
    if call is not None and call[0] is layer:
        message = lazy_gather(source, plain_index(index), layer.node_dim, call[1])
        if message is not None:
            return message
    return layer._scv_original._index_select(layer, source, index)


def _try_path(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], relu: bool) -> Outcome:
    base, cls = layer._scv_path_base, layer._scv_original
    for name, original in zip(_METHODS, _ORIGINALS[base], strict=True):
        if getattr(cls, name) is not original or name in layer.__dict__:
            return step_aside(f"{name} is overridden")
    if type(layer) is not layer._scv_converted:
        return step_aside("the layer was given a new class after conversion")
    if not _is_pygs(layer.propagate) or not _is_pygs(layer.edge_updater):
        return step_aside("propagate is overridden")
    return PATHS[base](layer, *args, **kwargs, relu=relu)


def _is_pygs(method: Any) -> bool:
    """PyG generates propagate and edge_updater for each class, in a module named after them."""
    module = getattr(method, "__module__", None) or ""
    return module == MessagePassing.__module__ or module.endswith(("_propagate", "_edge_updater"))


@torch.compiler.disable
def _forward_lazily(
    layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], reason: str | None
) -> Any:
    _warn_off_cpu(layer, (*args, *kwargs.values()))
    watched = watched_messages(layer)
    lazy = not watched and _takes_lazy_messages(layer.aggr_module)
    messages: list[weakref.ref[LazyMessage]] = []
    kernels: list[str] = []
    lazy_token = _lazy_call.set((layer, messages) if lazy else None)
    kernels_token = kernels_run.set(kernels)
    try:
        out = layer._scv_original.forward(layer, *args, **kwargs)
    finally:
        _lazy_call.reset(lazy_token)
        kernels_run.reset(kernels_token)
    # A message that the layer kept or returned must not see later changes to its features.
    for reference in messages:
        message = reference()
        if message is not None:
            message.value()

    reason = reason or watched
    ran = "; ".join(dict.fromkeys(kernels))
    if not ran:
        ran, reason = "PyG's path", reason or "it did not aggregate with a sum, mean, max or min"
    layer._scv.last_run = ran if not reason or reason in ran else f"{ran}: {reason}"
    return out


def _takes_lazy_messages(aggregation: Any) -> bool:
    if aggregation is None or has_hooks(aggregation):
        return False
    if type(aggregation) is MultiAggregation:
        return all(map(_takes_lazy_messages, aggregation.aggrs))
    return type(aggregation) is SCVAggregation


def _warn_off_cpu(layer: Any, inputs: tuple[Any, ...]) -> None:
    devices = [each.device.type for each in inputs if isinstance(each, Tensor) and not each.is_cpu]
    if devices and "device" not in layer._scv.warnings_given:
        layer._scv.warnings_given.add("device")
        warnings.warn(
            f"scv_torch has kernels for the CPU only; tensors on '{devices[0]}' take PyG's path",
            stacklevel=2,
        )
