"""Calls into the core for the sparse product and its gradients: planning, weights and outputs.

`weight` is a weight for this call alone, in the caller's order of edges, that takes the place of
the matrix's own. With shape [nnz, heads], each head scales its own equal share of the features.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import allocator_like, core, empty, is_readable, share, zeros
from scv_torch.ops.epilogue import NO_EPILOGUE, Epilogue
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Layout
from scv_torch.storage.weights import accumulator, permute

_REDUCTIONS = {
    "sum": core.Reduce.sum,
    "mean": core.Reduce.sum,
    "max": core.Reduce.max,
    "min": core.Reduce.min,
    "first_max": core.Reduce.max,
    "first_min": core.Reduce.min,
}


def product(
    matrix: Matrix,
    x: Tensor,
    weight: Tensor | None,
    reduce: str,
    schedule: str = "auto",
    epilogue: Epilogue = NO_EPILOGUE,
) -> Tensor:
    width, dtype = x.shape[1], x.dtype
    out = empty(matrix.pattern.rows, width, dtype=dtype)
    if weight is None:
        key = (width, dtype, reduce, schedule, torch.get_num_threads())
        known = matrix.prepared
        prepared = known.get(key) or known.setdefault(key, _prepare(matrix, x, None, *key[2:4]))
    elif weight.dim() == 1:
        prepared = _prepare(matrix, x, weight, reduce, schedule)
    else:
        for head_weight, (head_x, head_out) in _heads(weight, x, out):
            prepared = _prepare(matrix, head_x, head_weight, reduce, schedule)
            prepared.run(share(head_x), to_dlpack(head_out), None)
        return epilogue.apply_(out)
    prepared.run(share(x), to_dlpack(out), None if epilogue is NO_EPILOGUE else epilogue.for_core())
    return out


def repeatable_product(
    matrix: Matrix, x: Tensor, reduce: str, schedule: str
) -> Callable[[Tensor], Tensor]:
    """The product for any dense CPU tensor with the shape, strides and type of `x`, in the fewest
    steps of Python, which on a small graph take a good part of the time."""
    prepared = _prepare(matrix, x, None, reduce, schedule)
    allocate = allocator_like(x, (matrix.pattern.rows, x.size(1)))

    def by_arrays(x: Tensor) -> Tensor:
        out = allocate(x)
        prepared.run(share(x), to_dlpack(out), None)
        return out

    if not x.is_contiguous():
        return by_arrays
    by_address = prepared.like(share(x)).run

    def repeat(x: Tensor) -> Tensor:
        if not is_readable(x):
            return by_arrays(x)
        out = allocate(x)
        by_address(x.data_ptr(), out.data_ptr())
        return out

    return repeat


def _prepare(
    matrix: Matrix, x: Tensor, weight: Tensor | None, reduce: str, schedule: str
) -> "core.PreparedProduct":
    pattern, real = matrix.pattern, accumulator(x.dtype)
    layout, sweep, *_ = pattern.planned(x.size(1), x.dtype, schedule)
    row_scale = share(pattern.inverse_degree(real)) if reduce == "mean" else None
    terms = _values(matrix, layout, weight, real), row_scale, _REDUCTIONS[reduce]
    return core.prepare_product(layout, terms, sweep, torch.get_num_threads())


def sampled_product(
    matrix: Matrix, left: Tensor, right: Tensor, heads: int, schedule: str
) -> Tensor:
    """Per edge and head, the dot product of `left` at its row and `right` at its column."""
    real = accumulator(left.dtype)
    out = empty(matrix.pattern.nnz, heads, dtype=real)
    layout = matrix.pattern.planned(left.size(1) // heads, left.dtype, schedule).layout
    for _, (lefts, rights, outs) in _heads(out, left.to(real), right.to(real), out):
        core.sampled_product(
            layout, share(lefts), share(rights), to_dlpack(outs), torch.get_num_threads()
        )
    return out.to(left.dtype)


def extreme_gradients(
    matrix: Matrix,
    x: Tensor,
    weight: Tensor | None,
    out: Tensor,
    gradient: Tensor,
    reduce: str,
    schedule: str,
) -> tuple[Tensor, Tensor]:
    """The gradients of a maximum or minimum for x and, if given, the weight. Ties share evenly."""
    dtype, real, threads = x.dtype, accumulator(x.dtype), torch.get_num_threads()
    if dtype != real:  # The winners have to be found before rounding.
        x = x.to(real)
        out = product(matrix, x, weight, reduce, schedule)
    width = x.size(1) // (1 if weight is None or weight.dim() == 1 else weight.size(1))
    layout, transposed = (
        pattern.planned(width, real, schedule).layout
        for pattern in (matrix.pattern, matrix.pattern.transposed())
    )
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


def first_winners(matrix: Matrix, x: Tensor, out: Tensor, weight: Tensor | None = None) -> Tensor:
    """The first edge whose x, times `weight` if given, equals `out`, or nnz where there is none."""
    real = accumulator(x.dtype)
    first = empty(*out.shape, dtype=torch.int64).fill_(matrix.pattern.nnz)
    layout = matrix.pattern.planned(x.size(1), x.dtype).layout
    values = None if weight is None else _values(matrix, layout, weight, real)
    winners = (values, share(x.to(real)), share(out.to(real)))
    core.first_winners(layout, winners, to_dlpack(first), torch.get_num_threads())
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
