"""Running a layer's propagate or edge_updater with lazy messages."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch.nn import dense
from scv_torch.nn.lazy.hollow import NO_MEMORY
from scv_torch.nn.lazy.linear import linear_of_edges
from scv_torch.nn.lazy.message import gathered
from scv_torch.nn.lazy.operands import lazy_gather
from scv_torch.nn.lazy.recipe import Unsupported, require
from scv_torch.nn.lazy.scope import Scope
from scv_torch.nn.lazy.strides import combine_contiguously
from scv_torch.nn.products import Products, note_kernel, plain_index
from scv_torch.ops.dispatch import obstacle

_NO_MEMORY_YET = (
    "code in {} asked for the memory of a message that is not computed yet, in a way that torch "
    "does not report; compute it first, with `message = message.to(message.device)`"
)
_running: ContextVar[tuple[Any, Scope] | None] = ContextVar("running", default=None)


def call_lazily(layer: Any, target: Tensor | None, watches: bool, run: Callable[[], Any]) -> Any:
    """`target` is each edge's node to aggregate into, if that is known. With `watches`, calls on
    ordinary tensors can start lazy values too, which costs a little on every call of torch's."""
    watched = dense.is_on() or watches
    scope = Scope(Products(layer._scv.graphs, layer._scv.schedule), target, watched)
    token = _running.set((layer, scope))
    steps_token = dense.first_steps.set(_STEPS if watched else {})
    try:
        out = dense.watch(run) if watched else run()
    except RuntimeError as error:
        if str(error).startswith(NO_MEMORY) and scope.messages:
            raise RuntimeError(_NO_MEMORY_YET.format(type(layer).__name__)) from error
        raise
    finally:
        _running.reset(token)
        dense.first_steps.reset(steps_token)
        scope.is_closed = True
    # A value that the layer kept or returned must not see later changes to its features.
    for reference in scope.messages:
        gathered(reference())
    dense.run(False, scope.history.close)
    if scope.obstacle is not None:
        note_kernel(f"the messages were computed in full for `{scope.obstacle}`")
    return out


def gather_for(layer: Any, source: Tensor, index: Tensor) -> Tensor | None:
    """The layer's x_j or x_i, or None if it cannot be lazy."""
    running = None if torch.compiler.is_compiling() else _running.get()
    if running is None or running[0] is not layer:
        return None
    try:
        return dense.run(False, lazy_gather, running[1], source, layer.node_dim, plain_index(index))
    except Unsupported:
        return None


def _index_select(scope: Scope, source: Any, dim: Any, index: Any) -> Tensor:
    index = plain_index(index)
    require(type(dim) is int and type(index) is Tensor and not obstacle(index))
    require(scope.edges and scope.knows(index))
    return lazy_gather(scope, source, dim, index)


def _index(scope: Scope, source: Any, index: Any) -> Tensor:
    # Unlike index_select, this keeps the order that the dimensions have in memory.
    require(isinstance(index, Tensor) and not obstacle(source) and combine_contiguously([source]))
    return _index_select(scope, source, 0, index)


def _repeat_by_node(
    scope: Scope, source: Any, repeats: Any, dim: Any, *, output_size: Any = None
) -> Tensor:
    """How PyG's softmax gathers when the edges are sorted."""
    require(type(dim) is int and type(repeats) is Tensor and not obstacle(source, repeats))
    require(scope.edges > 0 and repeats.shape == (source.size(dim),))
    require(scope.edges == (repeats.sum() if output_size is None else output_size))
    index = torch.repeat_interleave(repeats, output_size=output_size)
    return lazy_gather(scope, source, dim, index)


def _in_scope(start: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor | None:
    running = _running.get()
    try:
        return None if running is None else start(running[1], *args, **kwargs)
    except (Unsupported, TypeError):
        return None


_STEPS = {
    function: functools.partial(_in_scope, start)
    for function, start in (
        (torch.index_select, _index_select),
        (Tensor.index_select, _index_select),
        (Tensor.__getitem__, _index),
        (Tensor.repeat_interleave, _repeat_by_node),
        (F.linear, linear_of_edges),
    )
}
