"""A sum or a mean of messages along their index as it is, for too few to repay sorting it."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, share
from scv_torch.ops.dispatch import obstacle, register

# With fewer numbers, calling a backward pass that is written in Python costs more than is saved.
_FEWEST_WITH_GRADIENT = 1 << 17
# torch's scalar loop is quicker than part of a vector.
_FEWEST_FEATURES = 4


def pays(messages: Tensor) -> bool:
    learned = messages.requires_grad and torch.is_grad_enabled()
    return not learned or messages.numel() >= _FEWEST_WITH_GRADIENT


def takes(messages: Tensor, index: Tensor, dim: int) -> bool:
    if obstacle(messages, index) or messages.dtype not in (torch.float32, torch.float64):
        return False
    shape = messages.shape
    if dim not in (0, -len(shape)) or shape[1:].numel() < _FEWEST_FEATURES:
        return False
    return index.dtype is torch.int64 and index.shape == shape[:1]


def direct_scatter(messages: Tensor, index: Tensor, mean: bool, rows: int) -> Tensor:
    """For what `takes` accepts. An index out of range raises IndexError."""
    return _direct_scatter_op(messages, index, mean, rows)


def _kernel(messages: Tensor, index: Tensor, mean: bool, rows: int) -> Tensor:
    out = _fake(messages, index, mean, rows)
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
    return gradient.index_select(0, index), None, None, None


_direct_scatter_op = register("direct_scatter", _kernel, _fake, _backward, _setup)
