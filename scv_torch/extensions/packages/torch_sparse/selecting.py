"""Taking parts of a matrix, and changing its diagonal."""

import torch
from torch import Tensor

from scv_torch import entries as lists
from scv_torch.entries import Entries
from torch_sparse.storage import get_layout
from torch_sparse.tensor import SparseTensor


def t(src: SparseTensor) -> SparseTensor:
    order = src.storage.csr2csc()
    out = src.of(lists.transposed(lists.taken(src.entries(), order)), True)
    out.storage._csc2csr, out.storage._csr2csc = order, src.storage._csc2csr
    out.storage._rowptr, out.storage._rowcount = src.storage._colptr, src.storage._colcount
    out.storage._colptr, out.storage._colcount = src.storage._rowptr, src.storage._rowcount
    return out


def _dimension(src: SparseTensor, dim: int) -> int:
    if dim < -src.dim() or dim >= src.dim():
        raise ValueError(f"dim must be within [{-src.dim()}, {src.dim()}) (got {dim})")
    return dim % src.dim()


def _entries_of_rows(pointers: Tensor, idx: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry of these rows, its row's place in `idx`, and its own place in the matrix."""
    firsts = pointers[:-1][idx]
    counts = pointers[1:][idx] - firsts
    row = torch.repeat_interleave(counts)
    skipped = firsts - (counts.cumsum(0) - counts)
    return row, torch.arange(row.size(0), device=row.device) + skipped[row]


def index_select(src: SparseTensor, dim: int, idx: Tensor) -> SparseTensor:
    assert idx.dim() == 1, "idx must be a vector"
    dim, values = _dimension(src, dim), src.storage.value()
    if dim > 1 and values is not None:
        return src.set_value(values.index_select(dim - 1, idx), "coo")
    rows, cols = src.sparse_sizes()
    new, places = _entries_of_rows(src.storage.rowptr() if dim == 0 else src.storage.colptr(), idx)
    row, col, values, _ = lists.taken(
        src.entries(), places if dim == 0 else src.storage.csr2csc()[places]
    )
    if dim == 0:
        return src.of(Entries(new, col, values, (idx.size(0), cols)), True)
    return src.of(Entries(row, new, values, (rows, idx.size(0))), False)


def masked_select(src: SparseTensor, dim: int, mask: Tensor) -> SparseTensor:
    if mask.dim() != 1 or mask.size(0) != src.size(dim):
        raise IndexError(f"mask must have shape [{src.size(dim)}] (got {list(mask.shape)})")
    return index_select(src, dim, mask.nonzero().flatten())


def narrow(src: SparseTensor, dim: int, start: int, length: int) -> SparseTensor:
    dim, (row, col, values, shape) = _dimension(src, dim), src.entries()
    start = start + src.size(dim) if start < 0 else start
    if dim > 1 and values is not None:
        return src.set_value(values.narrow(dim - 1, start, length), "coo")
    if dim == 1:
        moved = Entries(row, col - start, values, (shape[0], length))
        return src.of(lists.taken(moved, (col >= start) & (col < start + length)), True)
    pointers = src.storage.rowptr().narrow(0, start, length + 1)
    first, end = int(pointers[0]), int(pointers[-1])
    part = None if values is None else values[first:end]
    row, col = row[first:end] - start, col[first:end]
    return SparseTensor(row, pointers - first, col, part, (length, shape[1]), True, True)


def __narrow_diag__(
    src: SparseTensor, start: tuple[int, int], length: tuple[int, int]
) -> SparseTensor:
    """One of the blocks that `cat` has put along the diagonal."""
    row, col, values, _ = narrow(src, 0, start[0], length[0]).entries()
    return src.of(Entries(row, col - start[1], values, length), True)


def select(src: SparseTensor, dim: int, idx: int) -> SparseTensor:
    return narrow(src, dim, idx, 1)


def permute(src: SparseTensor, perm: Tensor) -> SparseTensor:
    assert src.is_quadratic(), "only a square matrix can be permuted"
    return index_select(index_select(src, 0, perm), 1, perm)


def index_select_nnz(src: SparseTensor, idx: Tensor, layout: str | None = None) -> SparseTensor:
    assert idx.dim() == 1, "idx must be a vector"
    places = src.storage.csc2csr()[idx] if get_layout(layout) == "csc" else idx
    return src.of(lists.taken(src.entries(), places), True)


def masked_select_nnz(src: SparseTensor, mask: Tensor, layout: str | None = None) -> SparseTensor:
    assert mask.dim() == 1, "mask must be a vector"
    kept = mask[src.storage.csc2csr()] if get_layout(layout) == "csc" else mask
    return src.of(lists.taken(src.entries(), kept), True)


def _with_counts_of(src: SparseTensor, out: SparseTensor) -> SparseTensor:
    if src.storage.has_rowcount():
        out.storage.rowcount()
    if src.storage.has_colcount():
        out.storage.colcount()
    return out


def remove_diag(src: SparseTensor, k: int = 0) -> SparseTensor:
    # A copy, because the result's values may be changed in place.
    row, col, values, shape = lists.off_diagonal(src.entries(), k)
    entries = Entries(row, col, None if values is None else values.clone(), shape)
    return _with_counts_of(src, src.of(entries, True))


def set_diag(src: SparseTensor, values: Tensor | None = None, k: int = 0) -> SparseTensor:
    return _with_counts_of(src, src.of(lists.with_diagonal(src.entries(), values, k), False))


def fill_diag(src: SparseTensor, fill_value: float, k: int = 0) -> SparseTensor:
    values = src.storage.value()
    return set_diag(src, None if values is None else values.new_full([], fill_value), k)


def get_diag(src: SparseTensor) -> Tensor:
    row, col, _ = src.coo()
    values, is_on = src._values_or_ones(None), row == col
    diagonal = values.new_zeros([min(src.size(0), src.size(1))] + src.sizes()[2:])  # noqa: RUF005
    diagonal[row[is_on]] = values[is_on]
    return diagonal
