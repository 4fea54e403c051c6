"""Graph attention: scores, softmax and weighted sum in one kernel."""

from typing import Any

import torch
from torch import Tensor

from scv_torch._native import core, empty, share, zeros
from scv_torch.ops import observe, reference
from scv_torch.ops.dispatch import is_watched, register
from scv_torch.ops.dropout import keep_factors
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.ops.matrix_ref import MatrixRef, keep_alive, matrix_of
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern


def attention(
    graph: MatrixRef,
    x: Tensor,
    source: Tensor,
    target: Tensor,
    slope: float,
    dropout: float = 0.0,
    average: bool = False,
    epilogue: Epilogue = NO_EPILOGUE,
) -> Tensor:
    """Sums x over each row's edges, weighted by softmax(leaky_relu(source + target)) per head.

    `x` is [cols, heads * channels], `source` is [cols, heads] and `target` is [rows, heads], all
    float32 or all float64. The heads come out side by side, or averaged.
    """
    heads = source.size(1)
    if observe.observers and observe.listeners():
        work, settings = _described(graph.matrix, x, source), (slope, dropout, average, epilogue)
        return observe.reported(work, attention, graph, x, source, target, *settings)
    keep = None
    if dropout > 0:
        # Drawn as PyG draws it, so that one seed drops the same edges.
        keep = keep_factors(x, dropout, graph.nnz, heads)
    if not is_watched(x, source, target, *epilogue.tensors()):
        out = empty(graph.rows, x.size(1) // heads if average else x.size(1), dtype=x.dtype)
        _attend(graph.matrix, (x, source, target, keep, slope), out, None, epilogue)
        return out
    out, _ = _attention_op(graph.handle, x, source, target, keep, slope)
    # Never in place: the gradient reads the result.
    if average:
        return epilogue.apply_(out.unflatten(1, (heads, -1)).mean(dim=1))
    return epilogue.apply(out)


def _described(matrix: Matrix, x: Tensor, source: Tensor) -> observe.Aggregation:
    return observe.Aggregation(matrix, x.dtype, x.size(1), source.size(1), "attention")


_Inputs = tuple[Tensor, Tensor, Tensor, Tensor | None, float]


def _shared(matrix: Matrix, inputs: _Inputs) -> tuple[Any, ...]:
    x, source, target, keep, slope = inputs
    # Under torch.compile the mask is drawn before the number of edges is known, with rows to spare.
    keep = None if keep is None else keep[: matrix.pattern.nnz]
    return share(x), share(source), share(target), share(keep), slope


def _layout(pattern: Pattern, x: Tensor) -> core.GroupedLayout:
    return pattern.planned(x.size(1), x.dtype, whole_rows=True).layout


def _attend(
    matrix: Matrix, inputs: _Inputs, out: Tensor, statistics: Tensor | None, epilogue: Epilogue
) -> None:
    core.attention(
        _layout(matrix.pattern, inputs[0]),
        _shared(matrix, inputs),
        (share(out), share(statistics)),
        epilogue.for_core(),
        torch.get_num_threads(),
    )


def _attention_kernel(
    graph: Tensor, x: Tensor, source: Tensor, target: Tensor, keep: Tensor | None, slope: float
) -> tuple[Tensor, Tensor]:
    rows, heads = target.shape
    out, statistics = empty(rows, x.size(1), dtype=x.dtype), empty(rows, 2 * heads, dtype=x.dtype)
    _attend(matrix_of(graph), (x, source, target, keep, slope), out, statistics, NO_EPILOGUE)
    return out, statistics


def _attention_fake(
    graph: Tensor, x: Tensor, source: Tensor, target: Tensor, *_: object
) -> tuple[Tensor, Tensor]:
    rows, heads = target.shape
    return x.new_empty(rows, x.size(1)), x.new_empty(rows, 2 * heads)


def _attention_setup(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, ctx.slope = inputs
    ctx.save_for_backward(*tensors, *output)
    keep_alive(ctx, tensors[0])
    ctx.mark_non_differentiable(output[1])


def _attention_backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    graph, x, source, target, keep, out, statistics = ctx.saved_tensors
    if observe.observers and observe.listeners():
        needs, work = ctx.needs_input_grad, _described(matrix_of(graph), x, source)
        observe.notify(observe.Gradient(work, needs[1], needs[2] or needs[3]))
    if not torch.is_grad_enabled():
        found = _backward_op(graph, x, source, target, keep, ctx.slope, out, statistics, gradient)
        return None, *found, None, None

    def unfused(x: Tensor, source: Tensor, target: Tensor) -> Tensor:
        return reference.attention(matrix_of(graph), x, source, target, keep, ctx.slope)

    found = reference.gradients_of(unfused, (x, source, target), gradient)
    return None, *found, None, None


def _backward_kernel(
    graph: Tensor,
    x: Tensor,
    source: Tensor,
    target: Tensor,
    keep: Tensor | None,
    slope: float,
    out: Tensor,
    statistics: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    matrix = matrix_of(graph)
    to_x, to_source, to_target = (zeros(*t.shape, dtype=x.dtype) for t in (x, source, target))
    core.attention_backward(
        _layout(matrix.pattern, x),
        _layout(matrix.pattern.transposed(), x),
        _shared(matrix, (x, source, target, keep, slope)),
        (share(out), share(statistics)),
        (share(gradient), share(to_x), share(to_source), share(to_target)),
        torch.get_num_threads(),
    )
    return to_x, to_source, to_target


def _backward_fake(graph: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
    return tuple(each.new_empty(each.shape) for each in inputs[:3])


_attention_op = register(
    "attention", _attention_kernel, _attention_fake, _attention_backward, _attention_setup
)
_backward_op = register("attention_backward", _backward_kernel, _backward_fake)
