"""torch's own ReLU, copy and concatenation, written into huge pages. Their large results take
several times longer to fault in small pages than to compute."""

from typing import Any

import torch
from torch import Tensor

from scv_torch._native import empty
from scv_torch.ops.dispatch import obstacle, register

_threshold_backward = torch.ops.aten.threshold_backward


def _relu_kernel(x: Tensor) -> Tensor:
    return torch.clamp_min(x, 0, out=empty(*x.shape, dtype=x.dtype))


def _relu_fake(x: Tensor, *_: object) -> Tensor:
    return x.new_empty(x.shape)


def _relu_setup(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
    ctx.save_for_backward(output)


def _relu_backward(ctx: Any, gradient: Tensor) -> Tensor:
    if torch.is_grad_enabled():
        return _threshold_backward(gradient, *ctx.saved_tensors, 0)
    return _backward_op(gradient, *ctx.saved_tensors)


def _backward_kernel(gradient: Tensor, out: Tensor) -> Tensor:
    into = empty(*out.shape, dtype=out.dtype)
    return _threshold_backward.grad_input(gradient, out, 0, grad_input=into)


relu = register("relu", _relu_kernel, _relu_fake, _relu_backward, _relu_setup)
_backward_op = register("relu_backward", _backward_kernel, _relu_fake)


def copy(x: Tensor) -> Tensor:
    """`x.clone()`."""
    if torch.compiler.is_compiling() or obstacle(x) or not x.is_contiguous():
        return x.clone()
    return empty(*x.shape, dtype=x.dtype).copy_(x)


class Concatenation(torch.autograd.Function):
    """`torch.cat(parts, dim)`, for parts of one type and rank whose other sizes agree."""

    @staticmethod
    def forward(ctx: Any, dim: int, *parts: Tensor) -> Tensor:
        ctx.dim, ctx.sizes = dim, [part.size(dim) for part in parts]
        shape = list(parts[0].shape)
        shape[dim] = sum(ctx.sizes)
        return torch.cat(parts, dim, out=empty(*shape, dtype=parts[0].dtype))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *gradient.split(ctx.sizes, ctx.dim)
