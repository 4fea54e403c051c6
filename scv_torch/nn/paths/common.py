"""What the hand-written paths share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.utils import is_sparse

from scv_torch.nn.aggregation import OWN_TYPES
from scv_torch.nn.nested import mapped
from scv_torch.nn.paths.backend import graph_obstacle
from scv_torch.nn.record import Route, Way
from scv_torch.nn.verify.inspection import is_plain, watched_messages
from scv_torch.ops import autocast, observe
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.huge_pages import copy
from scv_torch.ops.linear import is_finite
from scv_torch.tensor import SCVTensor

UNUSUAL_LINEAR = "a linear map is uninitialised, wrapped, hooked or does not fit the features"


class Outcome(NamedTuple):
    """A result and the kernel that made it, or no result and the reason."""

    out: Tensor | None
    ran: Route
    is_narrowed: bool = False  # Whether PyG's result would have autocast's type.


def fused(out: Tensor, kernel: str, format: str = "", is_narrowed: bool = False) -> Outcome:
    return Outcome(out, Route(Way.PATH, kernel, format), is_narrowed)


def run_path(path: Callable[..., Outcome], layer: Any, /, *args: Any, **kwargs: Any) -> Outcome:
    """Under autocast it runs in float32, and only its result may be narrowed."""
    narrow = autocast.narrow_type()
    if narrow is None:
        return path(layer, *args, **kwargs)
    if torch.compiler.is_compiling() or observe.observers:
        return step_aside("autocast is on while it is compiled or recorded")
    wide = functools.cache(autocast.widened)  # The same features may come twice.
    args, kwargs = mapped(Tensor, wide, (args, kwargs))
    with autocast.suspended():
        out, ran, is_narrowed = path(layer, *args, **kwargs)
    # With a fused ReLU, the result only goes on to the next layer of the same kind.
    if out is not None and is_narrowed and out.dtype is torch.float32 and not kwargs.get("relu"):
        out = out.to(narrow)
    return Outcome(out, ran)


def step_aside(reason: str) -> Outcome:
    return Outcome(None, Route(Way.ASIDE, reason=reason))


class Nodes(NamedTuple):
    """A layer's input features, and the graph's shape that they imply."""

    source: Tensor
    target: Tensor | None
    shape: tuple[int, int]


def nodes_of(
    layer: Any, x: Any, edge_index: Any, size: Any = None, gathers: bool = False
) -> Nodes | str:
    """The features of a call that the hand-written paths can run, or the reason they cannot."""
    paired = isinstance(x, (tuple, list)) and len(x) == 2
    source, target = x if paired else (x, x)
    if not isinstance(source, Tensor):
        return "there are no source features"
    reason = obstacle(source, target) or _layer_obstacle(layer)
    if reason:
        return reason
    if source.dim() != 2 or (target is not None and target.dim() != 2):
        return "the features are not a matrix"
    if source.dtype not in (torch.float32, torch.float64):
        return "the precision is neither float32 nor float64"
    if target is not None and target.dtype != source.dtype:
        return "sources and targets differ in precision"
    if layer.flow != "source_to_target" and (paired or size is not None):
        return "the graph is bipartite and the flow reversed"

    if target is not None:
        rows = target.size(0)
    elif size is not None:
        rows = size[1]
    elif isinstance(edge_index, SCVTensor) or is_sparse(edge_index):
        rows = edge_index.size(0)
    else:
        rows = source.size(0)
    shape = (rows, source.size(0))
    if size is not None and (not isinstance(size[1], int) or (size[1], size[0]) != shape):
        return "size is incomplete or is not that of the features"
    return graph_obstacle(layer, edge_index, source, shape, gathers) or Nodes(source, target, shape)


def fits(parameter: Tensor | None, like: Tensor, *shape: int) -> bool:
    """Whether an optional parameter can go to a kernel beside these features."""
    if parameter is None:
        return True
    return not obstacle(parameter) and parameter.dtype == like.dtype and parameter.shape == shape


def for_mapping_first(x: Tensor, weight: Tensor, may_go_unread: bool) -> Tensor | None:
    """x for a linear map that PyG applies after the sum, or None if it cannot go first.

    The weight's gradient then reads x where PyG's reads the sum, so it gets a copy. And it reads
    every node, so one that PyG may leave unread has to be finite.
    """
    if not (weight.requires_grad and torch.is_grad_enabled()):
        return x
    if may_go_unread and not torch.compiler.is_compiling() and not is_finite(x):
        return None
    return observe.reported(None, copy, x) if observe.observers else copy(x)


def _layer_obstacle(layer: Any) -> str | None:
    if not is_plain(layer.aggr_module, *OWN_TYPES):
        return "the aggregation is not a plain sum, mean, max or min"
    if layer.node_dim not in (0, -2):
        return "node_dim is not the first dimension"
    return watched_messages(layer)
