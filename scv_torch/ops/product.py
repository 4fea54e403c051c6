"""The sparse product `A @ x`, under a sum, mean, maximum or minimum."""

from typing import Any

import torch
from torch import Tensor

from scv_torch._native import empty
from scv_torch.ops import first_winner, kernels, observe, reference
from scv_torch.ops.dispatch import active_transform, is_watched, register
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.ops.matrix_ref import MatrixRef, keep_alive, matrix_of
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.weights import accumulator

_ALIASES = {"add": "sum", "amax": "max", "amin": "min"}
_REDUCTIONS = ("sum", "mean", "max", "min")
_EXTREMES = ("max", "min", *first_winner.REDUCTIONS)


def checked_reduction(reduce: str) -> str:
    if reduce in _REDUCTIONS:
        return reduce
    if isinstance(reduce, str) and reduce in _ALIASES:
        return _ALIASES[reduce]
    raise ValueError(f"reduce must be 'sum', 'mean', 'max' or 'min' (got {reduce!r})")


def product(
    graph: MatrixRef,
    x: Tensor,
    reduce: str = "sum",
    weight: Tensor | None = None,
    schedule: str = "auto",
    epilogue: Epilogue = NO_EPILOGUE,
) -> Tensor:
    """Reduces, for each row of the graph, the weighted rows of `x` that its non-zeros select.

    `x` is [cols, features]. A `weight` of shape [nnz] or [nnz, heads] replaces the graph's own,
    and gets a gradient. A row without non-zeros gives zero. Ties of a "max" or "min" share its
    gradient as in PyG; see `first_winner` for torch-sparse's way.
    """
    if observe.observers and observe.listeners():
        work = _described(graph.matrix, x, weight, reduce)
        return observe.reported(work, product, graph, x, reduce, weight, schedule, epilogue)
    if not is_watched(x, weight, *epilogue.tensors()):
        return kernels.product(graph.matrix, x, weight, reduce, schedule, epilogue)
    if not torch.compiler.is_compiling() and active_transform():
        return epilogue.apply_(reference.product(graph.matrix, x, weight, reduce))
    out = _product_op(graph.handle, x, weight, reduce, schedule, False, graph.rows)
    if reduce in _EXTREMES and epilogue is not NO_EPILOGUE:
        out = out.clone()  # Their gradient reads the result.
    return epilogue.apply_(out)


def _described(
    matrix: Matrix, x: Tensor, weight: Tensor | None, reduce: str
) -> observe.Aggregation:
    heads = 1 if weight is None or weight.dim() == 1 else weight.size(1)
    reduce = first_winner.REDUCTIONS.get(reduce, reduce)
    return observe.Aggregation(matrix, x.dtype, x.size(1), heads, reduce)


def protected(x: Tensor, reduce: str, weight: Tensor | None = None) -> Tensor:
    """A copy of x if the product's gradient will read it.

    PyG's gradient reads gathered rows instead, so users may go on to overwrite x: `h += conv(h)`.
    """
    learned = weight is not None and weight.requires_grad
    reads_x = learned or (reduce in _EXTREMES and x.requires_grad)
    return x.clone() if reads_x and torch.is_grad_enabled() else x


def product_along(
    graph: MatrixRef,
    x: Tensor,
    dim: int,
    reduce: str,
    weight: Tensor | None = None,
    schedule: str = "auto",
) -> Tensor:
    """The product over dimension `dim` of a tensor of any rank."""
    if x.dim() == 2 and dim in (0, -2):
        return product(graph, x, reduce, weight, schedule)
    moved = x.movedim(dim, 0)
    flat = moved.flatten(1) if x.dim() > 1 else moved.unsqueeze(1)
    out = product(graph, flat, reduce, weight, schedule)
    return out.view(graph.rows, *moved.shape[1:]).movedim(0, dim).contiguous()


# With `transposed`, a sum or a mean applies the transpose of its linear map. That closes `product`
# and `sampled_product` under differentiation, so their derivatives of every order are native.


def _divided_by_degree(graph: Tensor, x: Tensor, reduce: str) -> Tensor:
    if reduce != "mean":
        return x
    inverse = matrix_of(graph).pattern.inverse_degree(accumulator(x.dtype))
    return torch.mul(x, inverse.unsqueeze(1), out=empty(*x.shape, dtype=x.dtype))


def _product_kernel(
    graph: Tensor,
    x: Tensor,
    weight: Tensor | None,
    reduce: str,
    schedule: str,
    transposed: bool,
    rows: int,
) -> Tensor:
    if not transposed:
        return kernels.product(matrix_of(graph), x, weight, reduce, schedule)
    x = _divided_by_degree(graph, x, reduce)
    return kernels.product(matrix_of(graph).transposed(), x, weight, "sum", schedule)


def _product_fake(graph: Tensor, x: Tensor, *settings: Any) -> Tensor:
    return x.new_empty(settings[-1], x.size(1))


def _product_setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    graph, x, weight, ctx.reduce, ctx.schedule, ctx.transposed, _ = inputs
    ctx.cols = x.size(0)
    keep_alive(ctx, graph)
    if ctx.reduce in _EXTREMES:
        ctx.save_for_backward(graph, x, weight, output)
    else:
        ctx.save_for_backward(graph, x if ctx.needs_input_grad[2] else None, weight, None)


def _product_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    graph, x, weight, out = ctx.saved_tensors
    to_x = to_weight = None
    if observe.observers and observe.listeners():
        matrix = matrix_of(graph).transposed() if ctx.transposed else matrix_of(graph)
        work = _described(matrix, gradient, weight, ctx.reduce)
        observe.notify(observe.Gradient(work, *ctx.needs_input_grad[1:3]))
    if out is not None and torch.is_grad_enabled():
        to_x, to_weight = reference.gradients_of(
            lambda x, weight: reference.product(matrix_of(graph), x, weight, ctx.reduce),
            (x, weight),
            gradient,
        )
    elif out is not None:
        to_x, to_weight = _extreme_backward_op(
            graph, x, weight, out, gradient, ctx.reduce, ctx.schedule
        )
    else:
        if ctx.needs_input_grad[1]:
            settings = ctx.reduce, ctx.schedule, not ctx.transposed, ctx.cols
            to_x = _product_op(graph, gradient, weight, *settings)
        if ctx.needs_input_grad[2]:
            left, right = (x, gradient) if ctx.transposed else (gradient, x)
            heads = 1 if weight.dim() == 1 else weight.size(1)
            to_weight = _sampled_op(
                graph, left, right, ctx.reduce, ctx.schedule, weight.size(0), heads
            )
            to_weight = to_weight.view_as(weight).to(weight.dtype)
    return None, to_x, None if weight is None else to_weight, None, None, None, None


def _sampled_kernel(
    graph: Tensor, left: Tensor, right: Tensor, reduce: str, schedule: str, nnz: int, heads: int
) -> Tensor:
    left = _divided_by_degree(graph, left, reduce)
    return kernels.sampled_product(matrix_of(graph), left, right, heads, schedule)


def _sampled_fake(graph: Tensor, left: Tensor, *settings: Any) -> Tensor:
    return left.new_empty(settings[-2:])


def _sampled_setup(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.reduce, ctx.schedule = inputs[3:5]
    keep_alive(ctx, inputs[0])


def _sampled_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    graph, left, right = ctx.saved_tensors
    to_left = _product_op(graph, right, gradient, ctx.reduce, ctx.schedule, False, left.size(0))
    to_right = _product_op(graph, left, gradient, ctx.reduce, ctx.schedule, True, right.size(0))
    return None, to_left, to_right, None, None, None, None


def _extreme_backward_kernel(
    graph: Tensor,
    x: Tensor,
    weight: Tensor | None,
    out: Tensor,
    gradient: Tensor,
    reduce: str,
    schedule: str,
) -> tuple[Tensor, Tensor]:
    if reduce in first_winner.REDUCTIONS:
        return first_winner.gradients(matrix_of(graph), x, weight, out, gradient, reduce)
    return kernels.extreme_gradients(matrix_of(graph), x, weight, out, gradient, reduce, schedule)


def _extreme_backward_fake(
    graph: Tensor, x: Tensor, weight: Tensor | None, *_: object
) -> tuple[Tensor, Tensor]:
    to_weight = x.new_empty(0) if weight is None else weight.new_empty(weight.shape)
    return x.new_empty(x.shape), to_weight


_product_op = register("product", _product_kernel, _product_fake, _product_backward, _product_setup)
_sampled_op = register(
    "sampled_product", _sampled_kernel, _sampled_fake, _sampled_backward, _sampled_setup
)
_extreme_backward_op = register(
    "extreme_backward", _extreme_backward_kernel, _extreme_backward_fake
)
