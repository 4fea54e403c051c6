"""A sum or a mean along an `edge_index` as it is, for graphs too small to repay a conversion."""

from typing import Any

from torch import Tensor

from scv_torch._native import core, share
from scv_torch.ops.dispatch import register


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
    core.direct_sum(share(edge_index), share(weight), share(x), share(out), mean, transposed)
    return out


def _fake(edge_index: Tensor, x: Tensor, *settings: Any) -> Tensor:
    return x.new_empty(settings[-1], x.size(1))


def _setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    edge_index, x, weight, mean, transposed, _ = inputs
    ctx.save_for_backward(edge_index, weight)
    ctx.transpose = mean, not transposed, x.size(0)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    edge_index, weight = ctx.saved_tensors
    to_x = _direct_sum_op(edge_index, gradient, weight, *ctx.transpose)
    return None, to_x, None, None, None, None


_direct_sum_op = register("direct_sum", _kernel, _fake, _backward, _setup)
