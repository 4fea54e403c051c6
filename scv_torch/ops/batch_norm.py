"""Batch normalisation of a float32 matrix by its own statistics, as in training."""

from typing import Any

import torch
from torch import Tensor

from scv_torch._native import core, empty, share
from scv_torch.ops import observe
from scv_torch.ops.dispatch import register
from scv_torch.ops.reference import gradients_of


def batch_norm(
    x: Tensor, weight: Tensor, bias: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The result, and each column's mean and biased variance."""
    if observe.observers:
        return observe.reported("batch_norm", _norm_op, x, weight, bias, eps)
    return _norm_op(x, weight, bias, eps)


def _sums(a: Tensor, b: Tensor | None, centre: Tensor) -> Tensor:
    """Per column, the means of b and of b * (a - centre). Without b, it is a - centre."""
    out = empty(2, a.size(1), dtype=torch.float64)
    core.sum_columns(share(a), share(b), share(centre), share(out), torch.get_num_threads())
    return out.div_(len(a))


def _mapped(a: Tensor, b: Tensor | None, *factors: Tensor) -> Tensor:
    """(a - centre) * a_scale + b * b_scale + shift, with those four factors for each column."""
    out, rows = empty(*a.shape, dtype=a.dtype), torch.stack(factors).float()
    core.map_columns(share(a), share(b), share(rows), share(out), torch.get_num_threads())
    return out


def _norm_kernel(
    x: Tensor, weight: Tensor, bias: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    # In two passes, because squares about any centre but the mean would cancel.
    rough = _sums(x, None, torch.zeros_like(weight))[0].float()
    offset, square = _sums(x, None, rough)
    variance = (square - offset * offset).clamp_(min=0)
    scale = weight * (variance + eps).rsqrt()
    out = _mapped(x, None, rough, scale, scale, bias - offset * scale)
    return out, (rough + offset).float(), variance.float()


def _norm_fake(x: Tensor, weight: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return x.new_empty(x.shape), weight.new_empty(weight.shape), weight.new_empty(weight.shape)


def _norm_setup(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    x, weight, _, ctx.eps = inputs
    ctx.save_for_backward(x, weight, *output[1:])
    ctx.mark_non_differentiable(*output[1:])


def _norm_backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    x, weight, mean, variance = ctx.saved_tensors
    if not torch.is_grad_enabled():
        return *_backward_op(x, weight, mean, variance, ctx.eps, gradient), None

    def by_torch(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.nn.functional.batch_norm(x, None, None, weight, bias, True, eps=ctx.eps)

    bias = torch.zeros_like(weight, requires_grad=True)  # No gradient depends on its value.
    return *gradients_of(by_torch, (x, weight, bias), gradient), None


def _backward_kernel(
    x: Tensor, weight: Tensor, mean: Tensor, variance: Tensor, eps: float, gradient: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    gradient = gradient.contiguous()
    level, slope = _sums(x, gradient, mean)
    inverse = (variance.double() + eps).rsqrt()
    scale = weight * inverse
    to_x = _mapped(x, gradient, mean, -scale * inverse * inverse * slope, scale, -scale * level)
    return to_x, (len(x) * slope * inverse).float(), (len(x) * level).float()


_norm_op = register("batch_norm", _norm_kernel, _norm_fake, _norm_backward, _norm_setup)
_backward_op = register("batch_norm_backward", _backward_kernel, _norm_fake)
