"""The dense steps of a converted model: dropout, linear maps, batch norm, ReLU, cat and slices.

While a converted module's forward runs on large inputs, a torch function mode sends these calls to
faster kernels. A mode belongs to one thread and ends with the forward, so nothing else is changed.
Every call that it lets through costs a microsecond or two, which is why small inputs go without.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from scv_torch._compat import (
    in_dispatch_mode,
    in_function_mode,
    is_jit_tracing,
    saved_tensor_hooks,
)
from scv_torch.nn.nested import leaves
from scv_torch.ops import dropout, loans, observe
from scv_torch.ops.batch_norm import batch_norm
from scv_torch.ops.dispatch import PLAIN_TYPES, active_transform, obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.huge_pages import Concatenation, relu
from scv_torch.ops.linear import linear
from scv_torch.ops.modes import Mode, current_mode
from scv_torch.ops.slices import gives_a_view, sliced

# The sizes from which each pays: an input's elements, a linear map's multiply-adds, and so on.
LARGE_INPUT, _MANY_INDICES = 1 << 17, 1 << 11
_FEWEST_MULTIPLY_ADDS = 1 << 23
_FEWEST_TO_NORMALISE = _FEWEST_TO_SLICE = 1 << 18
_FEWEST_FOR_HUGE_PAGES = 1 << 21
_MOST_LOOKED_AT = 16  # Of a list among the arguments.

_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]

# Steps that are tried before this module's own, as those that start lazy messages are.
first_steps: ContextVar[Mapping[Any, Callable[..., Any]]] = ContextVar(
    "first_steps", default=MappingProxyType({})
)


def forward(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The forward of a user's own module that holds layers."""
    if observe.observers and observe.is_news(module):
        return observe.within(module, (args, kwargs), forward, module, args, kwargs)
    if is_large((*args, *kwargs.values())):
        return run(True, module._scv_original.forward, module, *args, **kwargs)
    return module._scv_original.forward(module, *args, **kwargs)


def is_on() -> bool:
    if is_dynamo_compiling() or not in_function_mode():
        return False
    return type(current_mode()) is _FasterSteps


def can_run() -> bool:
    return _gives_way(current_mode())


def _gives_way(mode: Any) -> bool:
    """Someone else's mode has to see every call."""
    return mode is None or (isinstance(mode, observe.Observer) and mode.hides_no_mode)


def is_large(values: tuple[Any, ...]) -> bool:
    """Whether they hold a large tensor, also inside a tuple, a dict or a Data."""
    if torch.compiler.is_compiling() or is_jit_tracing():
        return False
    largest, has_features = 0, False
    for each in leaves(values, in_data=True, most=_MOST_LOOKED_AT):
        if type(each) in PLAIN_TYPES and each.layout is torch.strided and not each.is_nested:
            largest = max(largest, each.numel())
            has_features = has_features or (each.is_floating_point() and each.dim() > 1)
    # Without a matrix of features, the indices are likely to select rows of embeddings.
    return largest >= (LARGE_INPUT if has_features else _MANY_INDICES) and not active_transform()


def run(faster: bool, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls the function with the faster steps on or off, and then restores what was before."""
    mode = current_mode()
    if faster and _gives_way(mode):
        return _FasterSteps().run(function, *args, **kwargs)
    if faster or not isinstance(mode, _Watch):
        return function(*args, **kwargs)
    return mode.paused(function, *args, **kwargs)


def watch(function: Callable[[], Any]) -> Any:
    """Calls the function with its writes reported to the loans, and the faster steps if it may."""
    return run(True, function) if is_on() or can_run() else _Watch().run(function)


class _Watch(Mode):
    """Changes no call, so it can lie on top of someone else's mode."""

    def handle(self, function: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        _before(function, args, kwargs)
        return function(*args, **kwargs)


class _FasterSteps(_Watch):
    def handle(self, function: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        _before(function, args, kwargs)
        step = first_steps.get().get(function)
        out = None if step is None else step(*args, **kwargs)
        return call(function, args, kwargs) if out is None else out


def _before(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if loans.guarded:
        loans.before_call(function, args, kwargs)
    # `x.data = message` takes the message's memory, and torch asks only `x` about it.
    if function == _SET_DATA and getattr(args[1], "_scv_value", None) is not None:
        args[1].data_ptr()


def call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Calls one of torch's functions, or the faster step that stands for it."""
    step = _STEPS.get(function)
    if step is not None and takes(step, len(args), tuple(kwargs)):
        out = step(*args, **kwargs)
        if out is not None:
            return out
    return function(*args, **kwargs)


@functools.lru_cache(maxsize=1024)
def takes(step: Callable[..., Any], positional: int, keywords: tuple[str, ...]) -> bool:
    """Whether it names these arguments. torch has more spellings, such as NumPy's."""
    try:
        inspect.signature(step).bind(*[None] * positional, **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


# Each step has the arguments of the function that it replaces, and returns None to leave the call
# to torch.


def _is_plain(*tensors: Tensor | None) -> bool:
    return not obstacle(*tensors) and not in_dispatch_mode()


def _are_floats(*tensors: Tensor | None) -> bool:
    """Whether kernels that save other tensors than torch's can take these. A checkpoint may be
    rerun after the forward has ended, and then by torch."""
    if not _is_plain(*tensors) or saved_tensor_hooks() or torch.is_autocast_enabled("cpu"):
        return False
    return all(each is None or each.dtype == torch.float32 for each in tensors)


def _dropout(
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor | None:
    if training is not True or not _is_plain(input) or not dropout.is_native(input, p):
        return None
    return dropout.dropout(input, p, inplace)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    if not _is_plain(input, weight) or input.dim() < 2 or weight.dim() != 2:
        return None
    if input.numel() * weight.size(0) < _FEWEST_MULTIPLY_ADDS:
        return None
    if not _are_floats(input, weight, bias) or input.size(-1) != weight.size(1):
        return None
    if bias is not None and bias.shape != weight.shape[:1]:
        return None
    out = linear(input.flatten(0, -2), weight, Epilogue(bias=bias))
    return out if input.dim() == 2 else out.unflatten(0, input.shape[:-1])


def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor | None:
    given = [each for each in (running_mean, running_var, weight, bias) if each is not None]
    if not training or weight is None or bias is None or len(given) == 3:
        return None
    if not _are_floats(input, *given) or input.dim() != 2 or not input.is_contiguous():
        return None
    rows, width = input.shape
    if rows * width < _FEWEST_TO_NORMALISE or rows < 2 or not eps > 0:
        return None
    if any(each.shape != (width,) for each in given):
        return None
    out, mean, variance = batch_norm(input, weight, bias, eps)
    if running_mean is not None and running_var is not None:
        # Through .data: torch's update does not count as a change to what autograd has saved.
        running_mean.data.mul_(1 - momentum).add_(mean, alpha=momentum)
        running_var.data.mul_(1 - momentum).add_(variance, alpha=momentum * rows / (rows - 1))
    return out


def _relu(input: Tensor, inplace: bool = False) -> Tensor | None:
    if inplace or not _is_plain(input) or input.numel() < _FEWEST_FOR_HUGE_PAGES:
        return None
    return relu(input) if _are_floats(input) and input.is_contiguous() else None


def _cat(tensors: Any, dim: Any = 0) -> Tensor | None:
    if type(dim) is not int or type(tensors) not in (list, tuple) or not tensors:
        return None
    if not all(type(each) in PLAIN_TYPES for each in tensors) or not _are_floats(*tensors):
        return None
    # With more dimensions, torch may choose another memory format.
    rank = tensors[0].dim()
    if not 0 < rank <= 3 or not -rank <= dim < rank or any(each.dim() != rank for each in tensors):
        return None
    large = sum(each.numel() for each in tensors) >= _FEWEST_FOR_HUGE_PAGES
    return Concatenation.apply(dim, *tensors) if large else None


def _slice(input: Tensor, index: Any) -> Tensor | None:
    if type(input) is not Tensor or not input.requires_grad or not _is_plain(input):
        return None
    large = input.numel() >= _FEWEST_TO_SLICE
    return sliced(input, index) if large and gives_a_view(index) else None


_STEPS: dict[Any, Callable[..., Tensor | None]] = {
    F.dropout: _dropout,
    torch.dropout: lambda input, p, train: _dropout(input, p, train),
    F.linear: _linear,
    F.batch_norm: _batch_norm,
    torch.cat: _cat,
    Tensor.__getitem__: _slice,
    F.relu: _relu,
    torch.relu: _relu,
    Tensor.relu: _relu,
}
