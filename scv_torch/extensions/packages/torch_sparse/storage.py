"""A matrix's entries, sorted by row and then by column, and the arrays that follow from them.

The attributes have torch-sparse's names, because pickles hold them. TorchScript compiles the class.
"""

import warnings
from typing import Optional

import torch
from torch import Tensor

from scv_torch import entries as lists
from scv_torch.entries import Entries
from scv_torch.extensions.supply import in_place_of_stub


def get_layout(layout: Optional[str] = None) -> str:
    if layout is None:
        warnings.warn(  # noqa: B028
            "`layout` argument unset, so the values are taken to be in the order of coo()"
        )
        return "coo"
    assert layout in ["coo", "csr", "csc"], "layout must be 'coo', 'csr' or 'csc'"
    return layout


def _checked(index: Optional[Tensor], name: str, length: int, like: Tensor) -> Optional[Tensor]:
    if index is None:
        return None
    assert index.dtype == torch.long and index.dim() == 1, f"{name} must be a vector of int64"
    assert index.size(0) == length, f"{name} must hold {length} numbers (got {index.size(0)})"
    assert index.device == like.device, f"{name} must be on the device of col"
    return index.contiguous()


def _extent(index: Tensor, given: Optional[int], trust: bool, name: str) -> int:
    if given is not None and (trust or index.numel() == 0):
        return given
    needed = int(index.max()) + 1 if index.numel() > 0 else 0
    if given is None:
        return needed
    assert needed <= given, f"{name} holds {needed - 1}, but the matrix has only {given} of them"
    return given


@in_place_of_stub
class SparseStorage:
    def __init__(
        self,
        row: Optional[Tensor] = None,
        rowptr: Optional[Tensor] = None,
        col: Optional[Tensor] = None,
        value: Optional[Tensor] = None,
        sparse_sizes: Optional[tuple[Optional[int], Optional[int]]] = None,
        rowcount: Optional[Tensor] = None,
        colptr: Optional[Tensor] = None,
        colcount: Optional[Tensor] = None,
        csr2csc: Optional[Tensor] = None,
        csc2csr: Optional[Tensor] = None,
        is_sorted: bool = False,
        trust_data: bool = False,
    ) -> None:
        assert col is not None, "col is needed"
        nnz, given_rows = col.numel(), None if sparse_sizes is None else sparse_sizes[0]
        _checked(col, "col", nnz, col)
        cols = _extent(col, None if sparse_sizes is None else sparse_sizes[1], trust_data, "col")
        if rowptr is None:
            assert row is not None, "row or rowptr is needed"
            rows = _extent(row, given_rows, trust_data, "row")
        else:
            rows = rowptr.numel() - 1 if given_rows is None else given_rows
        self._row = _checked(row, "row", nnz, col)
        self._rowptr = _checked(rowptr, "rowptr", rows + 1, col)
        self._col = col.contiguous()
        self._value = torch.jit.annotate(Optional[Tensor], None)
        self._sparse_sizes = (rows, cols)
        self._rowcount = _checked(rowcount, "rowcount", rows, col)
        self._colptr = _checked(colptr, "colptr", cols + 1, col)
        self._colcount = _checked(colcount, "colcount", cols, col)
        self._csr2csc = _checked(csr2csc, "csr2csc", nnz, col)
        self._csc2csr = _checked(csc2csr, "csc2csr", nnz, col)
        self.set_value_(value, "coo")
        if not is_sorted and not lists.is_sorted(self.entries()):
            ordered = lists.in_order(self.entries())
            self._row, self._col, self._value = ordered.row, ordered.col, ordered.values
            self._csr2csc, self._csc2csr = None, None

    @classmethod
    def empty(cls) -> "SparseStorage":
        nothing = torch.empty(0, dtype=torch.long)
        return SparseStorage(
            nothing, None, nothing, None, (0, 0), None, None, None, None, None, True, True
        )

    @classmethod
    def of(cls, entries: Entries, is_sorted: bool) -> "SparseStorage":
        row, col, values, shape = entries
        # TorchScript gives a class's own methods no defaults.
        return SparseStorage(
            row, None, col, values, shape, None, None, None, None, None, is_sorted, True
        )

    def entries(self) -> Entries:
        return Entries(self.row(), self._col, self._value, self._sparse_sizes)

    def has_row(self) -> bool:
        return self._row is not None

    def has_rowptr(self) -> bool:
        return self._rowptr is not None

    def has_value(self) -> bool:
        return self._value is not None

    def has_rowcount(self) -> bool:
        return self._rowcount is not None

    def has_colptr(self) -> bool:
        return self._colptr is not None

    def has_colcount(self) -> bool:
        return self._colcount is not None

    def has_csr2csc(self) -> bool:
        return self._csr2csc is not None

    def has_csc2csr(self) -> bool:
        return self._csc2csr is not None

    def row(self) -> Tensor:
        row, pointers = self._row, self._rowptr
        if row is None:
            assert pointers is not None
            row = torch.ops.torch_sparse.ptr2ind(pointers, self._col.numel())
            self._row = row
        return row

    def rowptr(self) -> Tensor:
        pointers = self._rowptr
        if pointers is None:
            pointers = torch.ops.torch_sparse.ind2ptr(self.row(), self._sparse_sizes[0])
            self._rowptr = pointers
        return pointers

    def col(self) -> Tensor:
        return self._col

    def value(self) -> Optional[Tensor]:
        return self._value

    def rowcount(self) -> Tensor:
        counts = self._rowcount
        if counts is None:
            counts = self.rowptr().diff()
            self._rowcount = counts
        return counts

    def colcount(self) -> Tensor:
        counts = self._colcount
        if counts is None:
            counts = torch.bincount(self._col, minlength=self._sparse_sizes[1])
            self._colcount = counts
        return counts

    def colptr(self) -> Tensor:
        pointers = self._colptr
        if pointers is None:
            pointers = torch.cat([self._col.new_zeros(1), self.colcount().cumsum(0)])
            self._colptr = pointers
        return pointers

    def csr2csc(self) -> Tensor:
        order = self._csr2csc
        if order is None:
            order = self._col.argsort(stable=True)
            self._csr2csc = order
        return order

    def csc2csr(self) -> Tensor:
        order = self._csc2csr
        if order is None:
            places = torch.arange(self._col.numel(), device=self._col.device)
            order = torch.empty_like(places).index_copy_(0, self.csr2csc(), places)
            self._csc2csr = order
        return order

    def set_value_(self, value: Optional[Tensor], layout: Optional[str] = None) -> "SparseStorage":
        if value is not None:
            nnz = self._col.numel()
            assert value.size(0) == nnz, f"value must have {nnz} rows (got {value.size(0)})"
            assert value.device == self._col.device, "value must be on the device of col"
            value = (value[self.csc2csr()] if get_layout(layout) == "csc" else value).contiguous()
        self._value = value
        return self

    def set_value(self, value: Optional[Tensor], layout: Optional[str] = None) -> "SparseStorage":
        return self.copy().set_value_(value, layout)

    def sparse_sizes(self) -> tuple[int, int]:
        return self._sparse_sizes

    def sparse_size(self, dim: int) -> int:
        return self._sparse_sizes[dim]

    def sparse_resize(self, sparse_sizes: tuple[int, int]) -> "SparseStorage":
        return self.of(Entries(self.row(), self._col, self._value, sparse_sizes), True)

    def sparse_reshape(self, num_rows: int, num_cols: int) -> "SparseStorage":
        total = self._sparse_sizes[0] * self._sparse_sizes[1]
        assert max(num_rows, num_cols) > 0 and 0 not in [num_rows, num_cols], "a size is missing"
        rows = total // num_cols if num_rows == -1 else num_rows
        cols = total // num_rows if num_cols == -1 else num_cols
        assert rows * cols == total, f"the sizes must multiply to {total}"
        keys = lists.keys_of(self.entries())
        return self.of(Entries(keys // cols, keys % cols, self._value, (rows, cols)), True)

    def is_coalesced(self) -> bool:
        return bool((lists.keys_of(self.entries()).diff() > 0).all())

    def coalesce(self, reduce: str = "add") -> "SparseStorage":
        return self if self.is_coalesced() else self.of(lists.merged(self.entries(), reduce), True)

    def fill_(self, keys: list[str]) -> "SparseStorage":
        """Makes the cached arrays that have these names."""
        if "rowcount" in keys:
            self.rowcount()
        if "colptr" in keys:
            self.colptr()
        if "colcount" in keys:
            self.colcount()
        if "csr2csc" in keys:
            self.csr2csc()
        if "csc2csr" in keys:
            self.csc2csr()
        return self

    def fill_cache_(self) -> "SparseStorage":
        self.row()
        return self.fill_(["rowcount", "colptr", "colcount", "csr2csc", "csc2csr"])

    def clear_cache_(self) -> "SparseStorage":
        self._rowcount, self._colptr, self._colcount = None, None, None
        self._csr2csc, self._csc2csr = None, None
        return self

    def cached_keys(self) -> list[str]:
        names, found = (
            ["rowcount", "colptr", "colcount", "csr2csc", "csc2csr"],
            ["" for _ in range(0)],
        )
        for name, array in zip(names, self._arrays()[4:]):  # noqa: B905
            if array is not None:
                found.append(name)
        return found

    def num_cached_keys(self) -> int:
        return len(self.cached_keys())

    def _arrays(self) -> list[Optional[Tensor]]:
        given: list[Optional[Tensor]] = [self._row, self._rowptr, self._col, self._value]
        return given + [self._rowcount, self._colptr, self._colcount, self._csr2csc, self._csc2csr]  # noqa: RUF005

    def _with_arrays(self, arrays: list[Optional[Tensor]]) -> "SparseStorage":
        row, rowptr, col, value, rowcount, colptr, colcount, csr2csc, csc2csr = arrays
        sizes = self._sparse_sizes
        return SparseStorage(
            row, rowptr, col, value, sizes, rowcount, colptr, colcount, csr2csc, csc2csr, True, True
        )

    def _changed(self, how: str, device: torch.device, non_blocking: bool) -> "SparseStorage":
        arrays = self._arrays()
        for at, each in enumerate(self._arrays()):
            if each is not None and how == "move":
                arrays[at] = each.to(device, non_blocking=non_blocking)
            elif each is not None:
                arrays[at] = each.clone() if how == "clone" else each.pin_memory()
        return self._with_arrays(arrays)

    def copy(self) -> "SparseStorage":
        return self._with_arrays(self._arrays())

    def clone(self) -> "SparseStorage":
        return self._changed("clone", self._col.device, False)

    def pin_memory(self) -> "SparseStorage":
        return self._changed("pin", self._col.device, False)

    def to_device(self, device: torch.device, non_blocking: bool = False) -> "SparseStorage":
        return self if device == self._col.device else self._changed("move", device, non_blocking)

    def device_as(self, tensor: Tensor, non_blocking: bool = False) -> "SparseStorage":
        return self.to_device(tensor.device, non_blocking)

    def cuda(self) -> "SparseStorage":
        return self.device_as(self._col[:0].cuda(), False)

    def type(self, dtype: torch.dtype, non_blocking: bool = False) -> "SparseStorage":
        value = self._value
        if value is None or value.dtype == dtype:
            return self
        return self.set_value(value.to(dtype, non_blocking=non_blocking), "coo")

    def type_as(self, tensor: Tensor, non_blocking: bool = False) -> "SparseStorage":
        return self.type(tensor.dtype, non_blocking)

    def is_pinned(self) -> bool:
        return all([each is None or each.is_pinned() for each in self._arrays()])  # noqa: C419

    @torch.jit.unused
    def is_shared(self) -> bool:
        return all(each is None or each.is_shared() for each in self._arrays())

    @torch.jit.unused
    def share_memory_(self) -> "SparseStorage":
        for each in self._arrays():
            if each is not None:
                each.share_memory_()
        return self
