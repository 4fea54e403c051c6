"""Sums of rows along an index as it is, with no sorting, and gathers, whose gradient they are."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._compat import is_batched
from scv_torch._native import core, empty, share
from scv_torch.ops.dispatch import obstacle, register


def takes(messages: Tensor, index: Tensor) -> bool:
    if obstacle(messages, index) or messages.dtype not in (torch.float32, torch.float64):
        return False
    return index.dtype is torch.int64 and messages.dim() > 1 and index.shape == messages.shape[:1]


def direct_gather(x: Tensor, index: Tensor) -> Tensor:
    """`x.index_select(0, index)`, for an int64 index and rows of float32 or float64."""
    return _gather_op(x, index)


def direct_scatter(messages: Tensor, index: Tensor, mean: bool, rows: int) -> Tensor:
    """For what `takes` accepts. An index out of range raises IndexError."""
    return _direct_scatter_op(messages, index, mean, rows)


def _kernel(messages: Tensor, index: Tensor, mean: bool, rows: int) -> Tensor:
    out = empty(rows, *messages.shape[1:], dtype=messages.dtype)
    arrays = share(index), None, share(messages.flatten(1)), to_dlpack(out.flatten(1))
    core.direct_sum(*arrays, mean, False, torch.get_num_threads())
    return out


def _fake(messages: Tensor, index: Tensor, mean: bool, rows: int) -> Tensor:
    return messages.new_empty(rows, *messages.shape[1:])


def _setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, index, ctx.mean, _ = inputs
    ctx.save_for_backward(index)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    (index,) = ctx.saved_tensors
    if ctx.mean:
        degree = index.new_zeros(gradient.size(0)).index_add_(0, index, torch.ones_like(index))
        gradient = gradient / degree.clamp_(min=1).view(-1, *[1] * (gradient.dim() - 1))
    if obstacle(gradient) or is_batched(gradient):
        return gradient.index_select(0, index), None, None, None
    return _gather_op(gradient, index), None, None, None


def _gather_kernel(x: Tensor, index: Tensor) -> Tensor:
    out = empty(index.size(0), *x.shape[1:], dtype=x.dtype)
    return torch.index_select(x.detach(), 0, index, out=out)


def _gather_fake(x: Tensor, index: Tensor) -> Tensor:
    return x.new_empty(index.size(0), *x.shape[1:])


def _gather_setup(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.shape = inputs[0].shape


def _gather_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
    (index,) = ctx.saved_tensors
    if obstacle(gradient) or is_batched(gradient):
        return gradient.new_zeros(ctx.shape).index_add(0, index, gradient), None
    return _direct_scatter_op(gradient, index, False, ctx.shape[0]), None


_gather_op = register(
    "direct_gather", _gather_kernel, _gather_fake, _gather_backward, _gather_setup
)
_direct_scatter_op = register("direct_scatter", _kernel, _fake, _backward, _setup)
