"""Keeping int32 indices away from torch's scatter.

The gradient of a scatter is a gather, and torch 2.13 gathers the wrong elements if the index is
int32 and expanded over the features, as PyG's is. torch 2.6 refuses any int32 index. The user's
code still sees the index it gave.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, int32, is_grad_enabled, sparse_csr

from scv_torch.ops.modes import Mode, current_mode

# Each takes the index third.
_INDEXED = {
    getattr(owner, name)
    for owner in (torch, Tensor)
    for stem in ("gather", "scatter", "scatter_add", "scatter_reduce")
    for name in (stem, f"{stem}_")
    if hasattr(owner, name)
}


def wide(index: Any) -> Any:
    return index.long() if isinstance(index, Tensor) and index.dtype == int32 else index


def is_narrow(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether a call may need a gradient through an int32 index."""
    if not is_grad_enabled():
        return False
    for each in (*args, *kwargs.values()):
        if isinstance(each, Tensor):
            index = each.crow_indices() if each.layout == sparse_csr else each
            if index.dtype == int32:
                return True
    return False


def widened_forward(run: Callable[..., Any], module: Any, args: Any, kwargs: Any) -> Any:
    if torch.compiler.is_compiling() or _is_widening():
        return run(module, args, kwargs)
    return _Widening().run(run, module, args, kwargs)


def widened_graph_method(run: Callable[..., Any], layer: Any, args: Any, kwargs: Any) -> Any:
    """For propagate and edge_updater, which see a graph wherever the forward got it from."""
    if torch.compiler.is_compiling():
        if args:
            args = (wide(args[0]), *args[1:])
        elif "edge_index" in kwargs:
            kwargs = {**kwargs, "edge_index": wide(kwargs["edge_index"])}
    elif not _is_widening():
        return _Widening().run(run, layer, *args, **kwargs)
    return run(layer, *args, **kwargs)


def unwatched(run: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Runs code that does not scatter, without the cost of having its calls looked at."""
    if torch.compiler.is_compiling() or not _is_widening():
        return run(*args, **kwargs)
    return current_mode().paused(run, *args, **kwargs)


def _is_widening() -> bool:
    return isinstance(current_mode(), _Widening)


class _Widening(Mode):
    def handle(self, function: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if function in _INDEXED:
            if len(args) > 2:
                args = (*args[:2], _wide_and_compact(args[2]), *args[3:])
            elif "index" in kwargs:
                kwargs = {**kwargs, "index": _wide_and_compact(kwargs["index"])}
        return function(*args, **kwargs)


def _wide_and_compact(index: Any) -> Any:
    if not isinstance(index, Tensor) or index.dtype != int32:
        return index
    once = tuple(slice(None if stride else 1) for stride in index.stride())
    return index[once].long().expand_as(index)
