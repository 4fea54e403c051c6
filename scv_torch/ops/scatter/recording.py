"""What the functions need in order to run under torch's tracers and transforms."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.fx import Proxy
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from scv_torch._compat import in_dispatch_mode, promise
from scv_torch.ops.dispatch import obstacle

_P = ParamSpec("_P")
_R = TypeVar("_R")


def fx_leaf(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Has torch.fx, which knows no shapes, record one call. `to_hetero` traces with it.

    A lazy message is handed the call too, so that it need not be computed.
    """

    @functools.wraps(function)
    def leaf(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for each in (*args, *kwargs.values()):
            if isinstance(each, Proxy):
                return cast(_R, each.tracer.create_proxy("call_function", leaf, args, kwargs))
        src: Any = args[0] if args else kwargs.get("src")
        if type(src) is not Tensor and getattr(src, "_scv_value", None) is not None:
            return cast(_R, src._scv_call(leaf, args, kwargs))
        return function(*args, **kwargs)

    # torch.compile limits the recompilations of each code object, so none is shared.
    made: Any = leaf
    made.__code__ = made.__code__.replace(co_name=function.__name__)
    made.__prepare_scriptable__ = lambda: function
    return leaf


def is_blind(*tensors: Tensor | None) -> bool:
    """Whether a call must do without the kernels, and without looking at its tensors. No branch
    may then depend on a size, a value or `requires_grad`, which differ when a recording runs."""
    return (
        torch.compiler.is_compiling()
        or obstacle(*tensors) is not None
        or (in_dispatch_mode() > 0 and get_proxy_mode() is not None)
    )


def as_size(size: Any) -> Any:
    """An int, or what the tracer has in place of one. To torch.jit.trace, sizes are tensors."""
    if isinstance(size, Tensor) and not torch.jit.is_tracing():
        size = size.long().item()
        promise(size >= 0)
    return size
