"""Under torch's autocast the kernels go on in float32, and results get the type that torch's would
have. Only a long product of matrices is worth narrowing, and only on a CPU that has one."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import has_bfloat16_products
from scv_torch.ops import limits

_suspended: contextvars.ContextVar[torch.dtype | None] = contextvars.ContextVar(
    "suspended autocast", default=None
)


def narrow_type() -> torch.dtype | None:
    """The type to which autocast is narrowing products, if it is on."""
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else None


def suspended_type() -> torch.dtype | None:
    """The same for an autocast that has been suspended."""
    return None if torch.compiler.is_compiling() else _suspended.get()


@contextlib.contextmanager
def _switched(is_on: bool, suspended: torch.dtype | None) -> Iterator[None]:
    """Not through torch.autocast, which would also drop its cache of narrowed weights."""
    token, was_on = _suspended.set(suspended), torch.is_autocast_enabled("cpu")
    torch.set_autocast_enabled("cpu", is_on)
    try:
        yield
    finally:
        torch.set_autocast_enabled("cpu", was_on)
        _suspended.reset(token)


def suspended() -> contextlib.AbstractContextManager[None]:
    """For our own operations."""
    return _switched(False, narrow_type() or suspended_type())


def resumed() -> contextlib.AbstractContextManager[None]:
    """For the user's code that these call."""
    return _switched(True, None)


def in_backward(backward: Callable[..., Any]) -> Callable[..., Any]:
    """For a gradient of ours, since a script may call `backward` inside the autocast block."""

    @functools.wraps(backward)
    def run(*args: Any) -> Any:
        if not torch.is_autocast_enabled("cpu"):
            return backward(*args)
        with _switched(False, None):
            return backward(*args)

    return run


def widened(tensor: Tensor) -> Tensor:
    is_narrow = tensor.dtype in (torch.bfloat16, torch.float16) and tensor.layout is torch.strided
    return tensor.float() if is_narrow else tensor


def has_products(dtype: torch.dtype | None) -> bool:
    """Whether this CPU multiplies matrices of that type faster than those of float32."""
    return dtype is torch.bfloat16 and _has_bfloat16()


def pays_to_narrow(x: Tensor, weight: Tensor) -> bool:
    """For a linear map in float32, whose input would have to be narrowed and its result widened."""
    if x.dtype is not torch.float32 or not has_products(suspended_type()):
        return False
    return weight.numel() >= limits.NARROWED_WIDTH * sum(weight.shape)


_has_bfloat16 = functools.cache(has_bfloat16_products)
