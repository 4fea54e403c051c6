"""Calls into the core for the sparse product and its gradients: planning, weights and outputs.

`weight` is a weight for this call alone, in the caller's order of edges, that takes the place of
the matrix's own. With shape [nnz, heads], each head scales its own equal share of the features.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, empty, share, zeros
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.storage import plan
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Layout
from scv_torch.storage.weights import accumulator, permute

_REDUCTIONS = {
    "sum": core.Reduce.sum,
    "mean": core.Reduce.sum,
    "max": core.Reduce.max,
    "min": core.Reduce.min,
}


def product(
    matrix: Matrix,
    x: Tensor,
    weight: Tensor | None,
    reduce: str,
    schedule: str = "auto",
    epilogue: Epilogue = NO_EPILOGUE,
) -> Tensor:
    out = empty(matrix.pattern.rows, x.size(1), dtype=x.dtype)
    if weight is None or weight.dim() == 1:
        _product_into(out, matrix, x, weight, reduce, schedule, epilogue)
        return out
    for head_weight, (head_x, head_out) in _heads(weight, x, out):
        _product_into(head_out, matrix, head_x, head_weight, reduce, schedule, NO_EPILOGUE)
    return epilogue.apply_(out)


def _product_into(
    out: Tensor,
    matrix: Matrix,
    x: Tensor,
    weight: Tensor | None,
    reduce: str,
    schedule: str,
    epilogue: Epilogue,
) -> None:
    pattern, real = matrix.pattern, accumulator(x.dtype)
    layout: Layout
    if schedule == "vector":
        layout, sweep = pattern.vectors(), plan.plan_vectors(pattern.rows, pattern.height)
    else:
        layout, sweep = pattern.planned(x.size(1), x.itemsize)
    core.product(
        layout,
        share(x),
        to_dlpack(out),
        epilogue.for_core(pattern.inverse_degree(real) if reduce == "mean" else None),
        (_values(matrix, layout, weight, real), _REDUCTIONS[reduce]),
        sweep,
        torch.get_num_threads(),
    )


def sampled_product(matrix: Matrix, left: Tensor, right: Tensor, heads: int) -> Tensor:
    """Per edge and head, the dot product of `left` at its row and `right` at its column."""
    real = accumulator(left.dtype)
    out = empty(matrix.pattern.nnz, heads, dtype=real)
    layout, _ = matrix.pattern.planned(left.size(1) // heads, left.itemsize)
    for _, (lefts, rights, outs) in _heads(out, left.to(real), right.to(real), out):
        core.sampled_product(
            layout, share(lefts), share(rights), to_dlpack(outs), torch.get_num_threads()
        )
    return out.to(left.dtype)


def extreme_gradients(
    matrix: Matrix, x: Tensor, weight: Tensor | None, out: Tensor, gradient: Tensor, reduce: str
) -> tuple[Tensor, Tensor]:
    """The gradients of a maximum or minimum for x and, if given, the weight. Ties share evenly."""
    dtype, real, threads = x.dtype, accumulator(x.dtype), torch.get_num_threads()
    if dtype != real:  # The winners have to be found before rounding.
        x = x.to(real)
        out = product(matrix, x, weight, reduce)
    layout, transposed = matrix.pattern.runs(), matrix.pattern.transposed().runs()
    # In PyG, the zeros that it scatters into count as one more tie when the result is zero.
    ties = torch.eq(out, 0, out=empty(*out.shape, dtype=real))
    for head_weight, (xs, outs, head_ties) in _heads(weight, x, out, ties):
        winners = (_values(matrix, layout, head_weight, real), share(xs), share(outs))
        core.count_winners(layout, winners, to_dlpack(head_ties), threads)
    shares = torch.div(gradient, ties, out=ties)

    to_x = zeros(*x.shape, dtype=real)
    to_weight = zeros(*((0,) if weight is None else weight.shape), dtype=real)
    by_edge = to_weight.unsqueeze(1) if to_weight.dim() == 1 else to_weight
    for head_weight, parts in _heads(weight, x, out, shares, to_x, by_edge):
        xs, outs, head_shares, head_to_x, head_to_weight = parts
        winners = (_values(matrix, transposed, head_weight, real), share(xs), share(outs))
        targets = to_dlpack(head_to_x), None if weight is None else to_dlpack(head_to_weight)
        core.pay_winners(transposed, winners, (share(head_shares), *targets), threads)
    return to_x.to(dtype), to_weight.to(dtype if weight is None else weight.dtype)


def first_winners(matrix: Matrix, x: Tensor, out: Tensor) -> Tensor:
    """The first edge whose unweighted x equals `out`, or nnz where there is none."""
    real = accumulator(x.dtype)
    first = empty(*out.shape, dtype=torch.int64).fill_(matrix.pattern.nnz)
    winners = (None, share(x.to(real)), share(out.to(real)))
    core.first_winners(matrix.pattern.runs(), winners, to_dlpack(first), torch.get_num_threads())
    return first


def _values(matrix: Matrix, layout: Layout, weight: Tensor | None, real: torch.dtype) -> Any:
    if weight is not None:
        return share(permute(layout, weight.to(real), to_layout=True))
    return None if matrix.weights is None else to_dlpack(matrix.weights.placed(layout, real))


def _heads(
    weight: Tensor | None, *matrices: Tensor
) -> Iterator[tuple[Tensor | None, tuple[Tensor, ...]]]:
    """Each head's weights, with its share of the columns of each matrix."""
    if weight is None or weight.dim() == 1:
        return iter([(weight, matrices)])
    shares = zip(*(each.tensor_split(weight.size(1), dim=1) for each in matrices), strict=True)
    return zip(weight.t().contiguous(), shares, strict=True)
