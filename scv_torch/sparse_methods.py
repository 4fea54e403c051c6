"""The methods that an SCVTensor shares with torch-sparse's SparseTensor, on lists of entries."""

import operator
import warnings
from typing import Any, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor

from scv_torch import guise
from scv_torch.ops.product import checked_reduction
from scv_torch.ops.scatter.indexed import scatter
from scv_torch.ops.scatter.segments import segment_coo
from scv_torch.storage import checks

_Self = TypeVar("_Self", bound="SparseMethods")


class Entries(NamedTuple):
    """A matrix's non-zeros. The indices may be int32, and must not be written to."""

    row: Tensor
    col: Tensor
    values: Tensor | None
    shape: tuple[int, int]

    def taken(self, which: Tensor | slice) -> "Entries":
        values = None if self.values is None else self.values[which]
        return Entries(self.row[which], self.col[which], values, self.shape)

    def joined(self, other: "Entries") -> "Entries":
        row, col = torch.cat([self.row, other.row]), torch.cat([self.col, other.col])
        if self.values is None or other.values is None:
            return Entries(row, col, None, self.shape)
        return Entries(row, col, torch.cat([self.values, other.values]), self.shape)

    def transposed(self) -> "Entries":
        return Entries(self.col, self.row, self.values, self.shape[::-1])

    def keys(self) -> Tensor:
        """Numbers that order the entries by row, and then by column."""
        return self.row.long().mul_(self.shape[1]).add_(self.col)

    def is_sorted(self) -> bool:
        keys = self.keys()
        return bool((keys[1:] >= keys[:-1]).all())

    def sorted(self) -> "Entries":
        """Repeats keep their order."""
        return self if self.is_sorted() else self.taken(self.keys().argsort(stable=True))


class SparseMethods:
    """Each method that gives a matrix gives a new one. A matrix without values holds ones."""

    def sparse_sizes(self) -> tuple[int, int]:
        raise NotImplementedError

    def _entries(self) -> Entries:
        """In the matrix's own order."""
        raise NotImplementedError

    def _with_entries(self: _Self, entries: Entries) -> _Self:
        raise NotImplementedError

    def _with_values(self: _Self, values: Tensor | None) -> _Self:
        """The same positions in the same order, without converting them again."""
        raise NotImplementedError

    def _sorted_pattern(self: _Self, by_column: bool) -> _Self:
        """The sorted positions, without values."""
        raise NotImplementedError

    def coo(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Rows, columns and values, sorted by row and then by column."""
        if hasattr(worn := guise.of(self), "coo"):
            return worn.coo()
        row, col, values, _ = self._entries().sorted()
        return row.long(), col.long(), values

    def csr(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """As :meth:`coo`, with the pointers to each row's entries in place of the rows."""
        row, col, values = self.coo()
        firsts = torch.arange(self.sparse_sizes()[0] + 1, device="cpu")
        return torch.searchsorted(row, firsts), col, values

    def set_value(self: _Self, value: Tensor | None, layout: str | None = None) -> _Self:
        """With these weights or edge features, or with none.

        Args:
            value: One row for each entry.
            layout: Their order: ``"coo"`` or ``"csr"`` for that of :meth:`coo`, or ``"csc"`` for
                sorted by column and then by row.
        """
        if layout not in (None, "coo", "csr", "csc"):
            raise ValueError(f"layout must be 'coo', 'csr' or 'csc' (got {layout!r})")
        if value is None:
            return self._with_values(None)
        result = self._sorted_pattern(layout == "csc")._with_values(value)
        if layout is None and not self._entries().is_sorted():
            warnings.warn(
                "set_value takes values in the order of coo(), which is not that of this matrix's "
                "edge_index; pass layout='coo' to confirm it",
                stacklevel=2,
            )
        return result

    def is_symmetric(self) -> bool:
        """Whether its transpose has the same entries, with the same values."""
        entries = self._entries()
        own, mirrored = entries.sorted(), entries.transposed().sorted()
        if own.shape != mirrored.shape or not torch.equal(own.keys(), mirrored.keys()):
            return False
        if own.values is None or mirrored.values is None:
            return True
        return torch.equal(own.values, mirrored.values)

    def to_symmetric(self: _Self, reduce: str = "sum") -> _Self:
        """Each entry and its mirror image, with the values at one position reduced to one."""
        reduce, size = checked_reduction(reduce), max(self.sparse_sizes())
        entries = self._entries()._replace(shape=(size, size))
        both = entries.joined(entries.transposed())
        keys, order = both.keys().sort(stable=True)
        if both.values is None:
            keys, values = keys.unique_consecutive(), None
        else:
            keys, position = keys.unique_consecutive(return_inverse=True)
            values = segment_coo(both.values[order], position, None, len(keys), reduce)
        return self._with_entries(Entries(keys // size, keys % size, values, both.shape))

    def remove_diag(self: _Self, k: int = 0) -> _Self:
        """Without the entries whose column is their row plus ``k``."""
        return self._with_entries(_off_diagonal(self._entries(), k))

    def set_diag(self: _Self, values: Tensor | None = None, k: int = 0) -> _Self:
        """With exactly one entry at each place of that diagonal, which holds ``values`` or one.

        As in torch-sparse, a matrix without values stays without.
        """
        entries = _off_diagonal(self._entries(), k)
        rows, cols = entries.shape
        first = min(max(-k, 0), rows)
        row = torch.arange(first, max(min(rows, cols - k), first), device="cpu")
        added = None
        if entries.values is not None:
            added = entries.values.new_ones(len(row), *entries.values.shape[1:])
            if values is not None:
                added[:] = _fitted(values, added)
        diagonal = Entries(row.int(), (row + k).int(), added, entries.shape)
        return self._with_entries(entries.joined(diagonal))

    def fill_diag(self: _Self, fill_value: float, k: int = 0) -> _Self:
        """:meth:`set_diag` with one number."""
        return self.set_diag(torch.as_tensor(fill_value, dtype=torch.float64, device="cpu"), k)

    def sum(self, dim: int | None = None) -> Tensor:
        """Of each column (0), of each row (1), over a dimension of the values, or of all."""
        return _reduced(self._entries(), dim, "sum")

    def mean(self, dim: int | None = None) -> Tensor:
        """As :meth:`sum`, over the entries that are stored."""
        return _reduced(self._entries(), dim, "mean")

    def __mul__(self: _Self, scale: Tensor) -> _Self:
        """Scales the rows by a ``[rows, 1]`` tensor, or the columns by a ``[1, columns]`` one."""
        if not isinstance(scale, Tensor):
            self._unsupported()
        checks.check_dense(scale, "the scale")
        row, col, values, (rows, cols) = self._entries()
        if scale.shape[:2] == (rows, 1):
            factors = scale.squeeze(1).index_select(0, row)
        elif scale.shape[:2] == (1, cols):
            factors = scale.squeeze(0).index_select(0, col)
        else:
            raise ValueError(
                f"the scale must have shape [{rows}, 1] or [1, {cols}] (got {list(scale.shape)})"
            )
        if values is None:
            return self._with_values(factors)
        if values.is_floating_point():  # Integer weights must not round the factors.
            factors = factors.to(values.dtype)
        return self._with_values(_padded(values, factors.dim()) * _padded(factors, values.dim()))

    __rmul__ = __mul__

    def _unsupported(self, *operands: Any) -> NoReturn:
        raise TypeError(guise.NO_OPERATOR)

    # Python's own error would not say what to do.
    __add__ = __radd__ = __sub__ = __rsub__ = __truediv__ = __rtruediv__ = _unsupported
    __pow__ = __neg__ = __abs__ = __rmatmul__ = _unsupported
    __lt__ = __le__ = __gt__ = __ge__ = __setitem__ = _unsupported


def _off_diagonal(entries: Entries, k: int) -> Entries:
    offset = max(min(operator.index(k), entries.shape[1]), -entries.shape[0])  # It fits int32.
    kept = entries.col - entries.row != offset
    return entries if kept.all() else entries.taken(kept)


def _fitted(values: Any, diagonal: Tensor) -> Tensor:
    checks.check_dense(values, "values")
    try:
        return values.expand_as(diagonal)
    except RuntimeError:
        raise ValueError(
            f"values must have shape {list(diagonal.shape)}, as the diagonal has "
            f"(got {list(values.shape)})"
        ) from None


def _padded(tensor: Tensor, rank: int) -> Tensor:
    return tensor[(..., *(None,) * (rank - tensor.dim()))]


def _reduced(entries: Entries, dim: int | None, reduce: str) -> Tensor:
    row, col, values, (rows, cols) = entries
    if dim is None:
        if values is None:
            return torch.tensor(len(row) if reduce == "sum" else 1, device="cpu").float()
        return getattr(values, reduce)()
    rank = 2 if values is None else values.dim() + 1
    if not -rank <= operator.index(dim) < rank:
        raise IndexError(f"dim must be within [{-rank}, {rank}) (got {dim})")
    if dim % rank > 1:
        return getattr(entries.sorted().values, reduce)(dim % rank - 1)
    index, size = (row, rows) if dim % rank else (col, cols)
    if values is None and reduce == "sum":
        return torch.bincount(index, minlength=size).float()
    if values is None:
        return torch.ones(size, dtype=torch.float32, device="cpu")
    if dim % rank:  # The two round a mean of integers differently, as in torch-sparse.
        return segment_coo(values, index, None, size, reduce)
    return scatter(values, index, 0, None, size, reduce)
