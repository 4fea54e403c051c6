"""The methods that an SCVTensor shares with torch-sparse's SparseTensor."""

import operator
import warnings
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor

from scv_torch import entries as lists
from scv_torch import guise
from scv_torch.entries import Entries
from scv_torch.ops.product import checked_reduction
from scv_torch.storage import checks

_Self = TypeVar("_Self", bound="SparseMethods")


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
        row, col, values, _ = lists.in_order(self._entries())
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
        if layout is None and not lists.is_sorted(self._entries()):
            warnings.warn(
                "set_value takes values in the order of coo(), which is not that of this matrix's "
                "edge_index; pass layout='coo' to confirm it",
                stacklevel=2,
            )
        return result

    def is_symmetric(self) -> bool:
        """Whether its transpose has the same entries, with the same values."""
        return lists.is_symmetric(self._entries())

    def to_symmetric(self: _Self, reduce: str = "sum") -> _Self:
        """Each entry and its mirror image, with the values at one position reduced to one."""
        return self._with_entries(lists.symmetric(self._entries(), checked_reduction(reduce)))

    def remove_diag(self: _Self, k: int = 0) -> _Self:
        """Without the entries whose column is their row plus ``k``."""
        return self._with_entries(lists.off_diagonal(self._entries(), operator.index(k)))

    def set_diag(self: _Self, values: Tensor | None = None, k: int = 0) -> _Self:
        """With exactly one entry at each place of that diagonal, which holds ``values`` or one.

        As in torch-sparse, a matrix without values stays without.
        """
        if values is not None:
            checks.check_dense(values, "values")
        return self._with_entries(lists.with_diagonal(self._entries(), values, operator.index(k)))

    def fill_diag(self: _Self, fill_value: float, k: int = 0) -> _Self:
        """:meth:`set_diag` with one number."""
        return self.set_diag(torch.as_tensor(fill_value, dtype=torch.float64, device="cpu"), k)

    def sum(self, dim: int | None = None) -> Tensor:
        """Of each column (0), of each row (1), over a dimension of the values, or of all."""
        return lists.reduced(self._entries(), dim and operator.index(dim), "sum")

    def mean(self, dim: int | None = None) -> Tensor:
        """As :meth:`sum`, over the entries that are stored."""
        return lists.reduced(self._entries(), dim and operator.index(dim), "mean")

    def __mul__(self: _Self, scale: Tensor) -> _Self:
        """Scales the rows by a ``[rows, 1]`` tensor, or the columns by a ``[1, columns]`` one."""
        if not isinstance(scale, Tensor):
            self._unsupported()
        checks.check_dense(scale, "the scale")
        entries = self._entries()
        values, factors = entries.values, lists.spread(entries, scale)
        if values is None:
            return self._with_values(factors)
        if values.is_floating_point():  # Integer weights must not round the factors.
            factors = factors.to(values.dtype)
        return self._with_values(
            lists.padded(values, factors.dim()) * lists.padded(factors, values.dim())
        )

    __rmul__ = __mul__

    def _unsupported(self, *operands: Any) -> NoReturn:
        raise TypeError(guise.NO_OPERATOR)

    # Python's own error would not say what to do.
    __add__ = __radd__ = __sub__ = __rsub__ = __truediv__ = __rtruediv__ = _unsupported
    __pow__ = __neg__ = __abs__ = __rmatmul__ = _unsupported
    __lt__ = __le__ = __gt__ = __ge__ = __setitem__ = _unsupported
