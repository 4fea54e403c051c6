"""A sum or a mean along an `edge_index` as it is, for graphs too small to repay a conversion."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._compat import is_batched
from scv_torch._native import core, share
from scv_torch.ops.dispatch import active_transform, register


def direct_sum(
    edge_index: Tensor, x: Tensor, weight: Tensor | None, mean: bool, rows: int
) -> Tensor:
    """Reduces the weighted sources of each of `rows` targets. Only `x` gets a gradient.

    `edge_index` is int64, and an index out of range raises IndexError.
    """
    return _direct_sum_op(edge_index, x, weight, mean, False, rows)


def _kernel(
    edge_index: Tensor, x: Tensor, weight: Tensor | None, mean: bool, transposed: bool, rows: int
) -> Tensor:
    out = x.new_empty(rows, x.size(1))
    arrays = share(edge_index), share(weight), share(x), to_dlpack(out)
    core.direct_sum(*arrays, mean, transposed, torch.get_num_threads())
    return out


def _fake(edge_index: Tensor, x: Tensor, *settings: Any) -> Tensor:
    return x.new_empty(settings[-1], x.size(1))


def _setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    edge_index, x, weight, mean, transposed, _ = inputs
    ctx.save_for_backward(edge_index, weight)
    ctx.transpose = mean, not transposed, x.size(0)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    edge_index, weight = ctx.saved_tensors
    # A transform may start between the two passes.
    run = _in_torch if active_transform() or is_batched(gradient) else _direct_sum_op
    return None, run(edge_index, gradient, weight, *ctx.transpose), None, None, None, None


def _in_torch(
    edge_index: Tensor, x: Tensor, weight: Tensor | None, mean: bool, transposed: bool, rows: int
) -> Tensor:
    reads, writes = edge_index.flip(0) if transposed else edge_index
    messages = x.index_select(0, reads)
    if weight is not None:
        messages = messages * weight[:, None]
    if mean:
        messages = messages / edge_index[1].bincount()[edge_index[1], None]
    return x.new_zeros(rows, x.size(1)).index_add(0, writes, messages)


_direct_sum_op = register("direct_sum", _kernel, _fake, _backward, _setup)
