"""A maximum or minimum with torch-sparse's gradient: all of it goes to the winner in the lowest
column. A layer on an edge_index shares it between ties instead. A NaN has no winner."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from scv_torch.ops import kernels
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern
from scv_torch.storage.weights import accumulator

# The product's names for them, and the reductions whose values they have.
REDUCTIONS = {"first_max": "max", "first_min": "min"}

# For each pattern whose rows are not sorted by column: one whose are, and its edges' old numbers.
_sorted: WeakKeyDictionary[Pattern, tuple[Pattern, Tensor] | None] = WeakKeyDictionary()


def as_in_torch_sparse(reduce: str) -> str:
    """The product's name for a reduction of torch-sparse's."""
    return f"first_{reduce}" if reduce in REDUCTIONS.values() else reduce


class Winners(NamedTuple):
    """For each result. One more edge, from one more source, stands where nobody has won."""

    edge: Tensor  # With the edges sorted by row and column.
    source: Tensor
    factor: Tensor | None

    def paid(self, gradient: Tensor, sources: int) -> Tensor:
        """The sources' gradient."""
        shares = gradient if self.factor is None else gradient * self.factor
        return shares.new_zeros(sources + 1, shares.size(1)).scatter_add_(0, self.source, shares)[
            :-1
        ]


def winners(matrix: Matrix, x: Tensor, weight: Tensor | None, out: Tensor) -> Winners:
    pattern, order = _by_column(matrix.pattern)
    if weight is None and matrix.weights is not None:
        weight = matrix.weights.in_edge_order()
    weight = None if weight is None else weight[order].to(x.dtype)
    edge = kernels.first_winners(Matrix(pattern), x, out, weight)
    source = _extended(pattern.indices()[1].long(), len(x))[edge]
    return Winners(edge, source, None if weight is None else _extended(weight, 0)[edge])


def gradients(
    matrix: Matrix, x: Tensor, weight: Tensor | None, out: Tensor, gradient: Tensor, reduce: str
) -> tuple[Tensor, Tensor]:
    """For x and, if given, the weight, which holds one number for each edge."""
    dtype, real, nnz = x.dtype, accumulator(x.dtype), matrix.pattern.nnz
    if dtype != real:  # The winners have to be found before rounding.
        x, gradient = x.to(real), gradient.to(real)
        out = kernels.product(matrix, x, weight, reduce)
    won = winners(matrix, x, weight, out)
    to_x = won.paid(gradient, len(x)).to(dtype)
    if weight is None:
        return to_x, to_x.new_empty(0)
    paid = gradient * _extended(x, 0).gather(0, won.source)
    sums = x.new_zeros(nnz + 1).index_add_(0, won.edge.flatten(), paid.flatten())
    to_weight = weight.new_empty(nnz)
    to_weight[_by_column(matrix.pattern)[1]] = sums[:-1].to(weight.dtype)
    return to_x, to_weight


def picked(
    x: Tensor, weight: Tensor | None, row: Tensor, col: Tensor, ties: Tensor, best: Tensor
) -> Tensor:
    """`best` again, from its winners and by torch's operations. `ties` marks, for each edge and
    feature, the messages that equal their row's result."""
    nnz, order = len(col), col.argsort(stable=True)
    ranks = torch.where(ties, order.argsort().unsqueeze(1), nnz)
    first = ranks.new_full(best.shape, nnz).scatter_reduce(
        0, row.unsqueeze(1).expand_as(ranks), ranks, "amin"
    )
    out = _extended(x, 0).gather(0, _extended(col[order], len(x))[first])
    if weight is not None:
        out = out * _extended(weight.flatten()[order], 0)[first]
    return torch.where(first < nnz, out, best)


def _by_column(pattern: Pattern) -> tuple[Pattern, Tensor | slice]:
    if pattern not in _sorted:
        row, col = pattern.indices()
        keys = row.long() * pattern.cols + col
        if (keys[1:] >= keys[:-1]).all():
            _sorted[pattern] = None
        else:
            order, shape = keys.argsort(stable=True), (pattern.rows, pattern.cols)
            _sorted[pattern] = Pattern.from_indices(row[order], col[order], shape), order
    return _sorted[pattern] or (pattern, slice(None))


def _extended(values: Tensor, last: int) -> Tensor:
    return torch.cat([values, values.new_full((1, *values.shape[1:]), last)])
