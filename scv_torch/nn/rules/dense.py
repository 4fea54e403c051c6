"""The dense steps: products, dropout, batch norm, ReLU, cat and slices."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from scv_torch._compat import in_dispatch_mode
from scv_torch.nn import route
from scv_torch.nn.call import note
from scv_torch.nn.nested import mapped
from scv_torch.nn.record import Route, Way
from scv_torch.nn.table import rule, spellings
from scv_torch.ops import autocast, dropout, limits, observe
from scv_torch.ops.batch_norm import batch_norm
from scv_torch.ops.dispatch import PLAIN_TYPES, obstacle
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.ops.huge_pages import Concatenation, relu
from scv_torch.ops.linear import is_native, linear
from scv_torch.ops.slices import gives_a_view, sliced

_dense_rule = functools.partial(rule, switch="dense")


def _ran(step: str, out: Tensor) -> Tensor:
    note(Route(Way.DENSE, step))
    return out


def _has_numbers(tensor: Any, least: int) -> bool:
    """The first question of every rule, and the only one for most calls."""
    return type(tensor) in PLAIN_TYPES and not tensor.is_nested and tensor.numel() >= least


def _is_plain(*tensors: Tensor | None) -> bool:
    return not obstacle(*tensors) and not in_dispatch_mode()


def _are_floats(*tensors: Tensor | None, also: torch.dtype | None = None) -> bool:
    """Whether kernels that save other tensors than torch's can take these."""
    if obstacle(*tensors) or not route.is_unobserved():
        return False
    return all(each is None or each.dtype in (torch.float32, also) for each in tensors)


@_dense_rule(F.linear)
def _linear(_: Any, input: Any, weight: Any, bias: Any = None) -> Tensor | None:
    if not _is_large_product(input, weight, 0) or obstacle(bias):
        return None
    return _product(input, weight, Epilogue(bias=bias))


@_dense_rule(*spellings("mm", "matmul", "__matmul__"))
def _matmul(function: Any, input: Any, other: Any, /) -> Tensor | None:
    if not _is_large_product(input, other, 1) or not _is_as_linear(input):
        return None
    return _product(input, other.t()) if input.dim() == 2 or function.__name__ != "mm" else None


@_dense_rule(*spellings("addmm"))
def _addmm(_: Any, input: Any, mat1: Any, mat2: Any) -> Tensor | None:
    if not _is_large_product(mat1, mat2, 1) or not _is_as_linear(mat1) or mat1.dim() != 2:
        return None
    if obstacle(input) or input.shape not in (mat2.shape[1:], (len(mat1), mat2.size(1))):
        return None
    return _product(mat1, mat2.t(), Epilogue(bias=input) if input.dim() == 1 else Epilogue(input))


def _is_large_product(x: Any, weight: Any, outputs_dim: int) -> bool:
    if not _has_numbers(weight, 1) or weight.dim() != 2:
        return False
    least = limits.MULTIPLY_ADDS / weight.size(outputs_dim)
    return _has_numbers(x, max(least, 1)) and x.dim() >= 2 and x.layout is torch.strided


def _is_as_linear(x: Tensor) -> bool:
    """A transposed x would have to be copied. The recorder reads these calls as written."""
    return x.stride(-1) == 1 and not observe.observers


def _product(x: Tensor, weight: Tensor, epilogue: Epilogue = NO_EPILOGUE) -> Tensor | None:
    (outputs, inputs), narrow = weight.shape, autocast.narrow_type()
    given = x, weight, epilogue.addend, epilogue.bias
    if x.size(-1) != inputs or not _are_floats(*given, also=narrow):
        return None
    if epilogue.bias is not None and epilogue.bias.shape != (outputs,):
        return None
    rows = x.flatten(0, -2)
    if narrow is None:
        if not is_native(x, outputs) or not route.takes_dense_product(rows, outputs):
            return None
        out = linear(rows, weight, epilogue)
    elif route.takes_narrowed_product(rows, narrow):
        rows, weight, addend, bias = mapped(Tensor, autocast.widened, (rows, *given[1:]))
        with autocast.suspended():
            out = linear(rows, weight, Epilogue(addend, None, bias)).to(narrow)
    else:
        return None
    return _ran("linear", out if x.dim() == 2 else out.unflatten(0, x.shape[:-1]))


@_dense_rule(F.dropout)
def _dropout(
    _: Any, input: Any, p: Any = 0.5, training: Any = True, inplace: Any = False
) -> Tensor | None:
    if training is not True or not _has_numbers(input, limits.DROPOUT_NUMBERS):
        return None
    if not _is_plain(input) or not dropout.is_native(input, p):
        return None
    return _ran("dropout", dropout.dropout(input, p, inplace))


@_dense_rule(torch.dropout)
def _torch_dropout(function: Any, input: Any, p: Any, train: Any) -> Tensor | None:
    return _dropout(function, input, p, train)


@_dense_rule(F.batch_norm)
def _batch_norm(
    _: Any,
    input: Any,
    running_mean: Any,
    running_var: Any,
    weight: Any = None,
    bias: Any = None,
    training: Any = False,
    momentum: Any = 0.1,
    eps: Any = 1e-5,
) -> Tensor | None:
    if not training or not _has_numbers(input, limits.NORM_NUMBERS):
        return None
    given = [each for each in (running_mean, running_var, weight, bias) if each is not None]
    if weight is None or bias is None or len(given) == 3:
        return None
    if not _are_floats(input, *given) or input.dim() != 2 or not input.is_contiguous():
        return None
    rows, width = input.shape
    if rows < 2 or not eps > 0 or any(each.shape != (width,) for each in given):
        return None
    out, mean, variance = batch_norm(input, weight, bias, eps)
    if running_mean is not None and running_var is not None:
        # Through .data: torch's update does not count as a change to what autograd has saved.
        running_mean.data.mul_(1 - momentum).add_(mean, alpha=momentum)
        running_var.data.mul_(1 - momentum).add_(variance, alpha=momentum * rows / (rows - 1))
    return _ran("batch norm", out)


@_dense_rule(*spellings("relu"))
def _relu(_: Any, input: Any, inplace: Any = False) -> Tensor | None:
    if inplace or not _has_numbers(input, limits.HUGE_PAGE_NUMBERS):
        return None
    return _ran("ReLU", relu(input)) if _are_floats(input) and input.is_contiguous() else None


@_dense_rule(torch.cat)
def _cat(_: Any, tensors: Any, dim: Any = 0) -> Tensor | None:
    if type(dim) is not int or type(tensors) not in (list, tuple) or not tensors:
        return None
    numbers = 0
    for each in tensors:
        if not _has_numbers(each, 0):
            return None
        numbers += each.numel()
    if numbers < limits.HUGE_PAGE_NUMBERS or not _are_floats(*tensors):
        return None
    # With more dimensions, torch may choose another memory format.
    rank = tensors[0].dim()
    if not 0 < rank <= 3 or not -rank <= dim < rank or any(each.dim() != rank for each in tensors):
        return None
    return _ran("cat", Concatenation.apply(dim, *tensors))


@_dense_rule(Tensor.__getitem__)
def _slice(_: Any, input: Any, index: Any) -> Tensor | None:
    if type(input) is not Tensor or not input.requires_grad or isinstance(index, Tensor):
        return None
    if not _has_numbers(input, limits.SLICE_NUMBERS) or not _is_plain(input):
        return None
    return sliced(input, index) if gives_a_view(index) else None
