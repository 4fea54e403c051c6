"""The dense steps of a converted model: dropout, linear maps, batch norm, ReLU, cat and slices.

While a converted module's forward runs on large inputs, a torch function mode sends these calls to
faster kernels. A mode belongs to one thread and ends with the forward, so nothing else is changed.
Every call that it lets through costs a microsecond or two, which is why small inputs go without.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.nn import MultiheadAttention
from torch.overrides import TorchFunctionMode
from torch_geometric.data import Data, HeteroData

from scv_torch._compat import (
    current_function_mode,
    in_dispatch_mode,
    in_function_mode,
    is_jit_tracing,
    saved_tensor_hooks,
)
from scv_torch.nn.patches import unpatched
from scv_torch.ops import dropout, loans, observe
from scv_torch.ops.batch_norm import batch_norm
from scv_torch.ops.dispatch import PLAIN_TYPES, active_transform, obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.huge_pages import Concatenation, relu
from scv_torch.ops.linear import linear
from scv_torch.ops.slices import gives_a_view, sliced

# The sizes from which each pays: an input's elements, a linear map's multiply-adds, and so on.
LARGE_INPUT, _MANY_INDICES = 1 << 17, 1 << 11
_FEWEST_MULTIPLY_ADDS = 1 << 23
_FEWEST_TO_NORMALISE = _FEWEST_TO_SLICE = 1 << 18
_FEWEST_FOR_HUGE_PAGES = 1 << 21

# Steps that are tried before this module's own, as those that start lazy messages are.
first_steps: ContextVar[Mapping[Any, Callable[..., Any]]] = ContextVar(
    "first_steps", default=MappingProxyType({})
)


def forward(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The forward of a user's own module that holds layers."""
    if observe.observers and observe.is_news(module):
        return observe.within(module, (args, kwargs), forward, module, args, kwargs)
    if suits(module, args, kwargs):
        return run(True, module._scv_original.forward, module, *args, **kwargs)
    return module._scv_original.forward(module, *args, **kwargs)


def is_on() -> bool:
    if is_dynamo_compiling() or not in_function_mode():
        return False
    return type(current_function_mode()) is _FasterSteps


def can_run() -> bool:
    return _gives_way(current_function_mode())


def _gives_way(mode: Any) -> bool:
    """Someone else's mode has to see every call."""
    return mode is None or (isinstance(mode, observe.Observer) and mode.hides_no_mode)


def suits(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether a converted module's call should have the faster steps."""
    if not is_large((*args, *kwargs.values())):
        return False
    # Any mode turns off the fast path that torch's attention has for inference.
    state = module._scv
    if state.has_torch_attention is None:
        state.has_torch_attention = any(isinstance(m, MultiheadAttention) for m in module.modules())
    return module.training or not state.has_torch_attention


def is_large(values: Iterable[Any]) -> bool:
    """Whether they hold a large tensor, also inside a tuple, a dict or a Data."""
    if torch.compiler.is_compiling() or is_jit_tracing():
        return False
    largest, has_features = 0, False
    for each in _tensors_in(values):
        largest = max(largest, each.numel())
        has_features = has_features or (each.is_floating_point() and each.dim() > 1)
    # Without a matrix of features, the indices are likely to select rows of embeddings.
    return largest >= (LARGE_INPUT if has_features else _MANY_INDICES) and not active_transform()


def _tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if type(value) in PLAIN_TYPES:
            if value.layout is torch.strided:
                yield value
        elif isinstance(value, (tuple, list)):
            yield from _tensors_in(value[:16])
        elif isinstance(value, dict):
            yield from _tensors_in(value.values())
        elif isinstance(value, (Data, HeteroData)):
            for store in value.stores:
                yield from _tensors_in(store.values())


def run(faster: bool, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls the function with the faster steps on or off, and then restores what was before."""
    mode = current_function_mode()
    if faster and _gives_way(mode):
        with _FasterSteps():
            return function(*args, **kwargs)
    if faster or type(mode) is not _FasterSteps:
        return function(*args, **kwargs)
    mode.__exit__(None, None, None)
    try:
        return function(*args, **kwargs)
    finally:
        mode.__enter__()


class _FasterSteps(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        function = unpatched(function)
        if loans.guarded:
            loans.before_call(function, args, kwargs)
        step = first_steps.get().get(function)
        out = None if step is None else step(*args, **kwargs)
        return call(function, args, kwargs) if out is None else out


def call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Calls one of torch's functions, or the faster step that stands for it."""
    out = _STEPS[function](*args, **kwargs) if function in _STEPS else None
    return function(*args, **kwargs) if out is None else out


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
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False, **others: Any
) -> Tensor | None:
    if others or training is not True or not _is_plain(input) or not dropout.is_native(input, p):
        return None
    return dropout.dropout(input, p, inplace)


def _linear(
    input: Tensor, weight: Tensor, bias: Tensor | None = None, **others: Any
) -> Tensor | None:
    if others or not _is_plain(input, weight) or input.dim() < 2 or weight.dim() != 2:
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
    **others: Any,
) -> Tensor | None:
    given = [each for each in (running_mean, running_var, weight, bias) if each is not None]
    if others or not training or weight is None or bias is None or len(given) == 3:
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


def _relu(input: Tensor, inplace: bool = False, **others: Any) -> Tensor | None:
    if others or inplace or not _is_plain(input) or input.numel() < _FEWEST_FOR_HUGE_PAGES:
        return None
    return relu(input) if _are_floats(input) and input.is_contiguous() else None


def _cat(tensors: Any, dim: Any = 0, **others: Any) -> Tensor | None:
    if others or type(dim) is not int or type(tensors) not in (list, tuple) or not tensors:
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
