"""A sparse matrix as a list of entries, and what SCVTensor and the supplied SparseTensor both do
with one. It works on any device, and is in the Python that TorchScript compiles."""

from typing import NamedTuple

import torch
from torch import Tensor

from scv_torch.ops.scatter.indexed import scatter
from scv_torch.ops.scatter.segments import segment_coo


class Entries(NamedTuple):
    """A matrix's non-zeros. The indices may be int32, and must not be written to."""

    row: Tensor
    col: Tensor
    values: Tensor | None
    shape: tuple[int, int]


def taken(entries: Entries, which: Tensor) -> Entries:
    """By an index or a mask."""
    row, col, values, shape = entries
    return Entries(row[which], col[which], None if values is None else values[which], shape)


def joined(first: Entries, second: Entries) -> Entries:
    """It has values only if both have."""
    row, col = torch.cat([first.row, second.row]), torch.cat([first.col, second.col])
    shape = max(first.shape[0], second.shape[0]), max(first.shape[1], second.shape[1])
    own, other = first.values, second.values
    if own is None or other is None:
        return Entries(row, col, None, shape)
    return Entries(row, col, torch.cat([own, other]), shape)


def transposed(entries: Entries) -> Entries:
    return Entries(entries.col, entries.row, entries.values, (entries.shape[1], entries.shape[0]))


def keys_of(entries: Entries) -> Tensor:
    """Numbers that order the entries by row, and then by column."""
    return (entries.row.long() * entries.shape[1]).add_(entries.col)


def is_sorted(entries: Entries) -> bool:
    keys = keys_of(entries)
    return bool((keys[1:] >= keys[:-1]).all())


def in_order(entries: Entries) -> Entries:
    """Repeats keep their order."""
    return entries if is_sorted(entries) else taken(entries, keys_of(entries).argsort(stable=True))


def merged(entries: Entries, reduce: str) -> Entries:
    """Sorted, and with the values at one position reduced to one."""
    keys, order = keys_of(entries).sort(stable=True)
    keys, position, _ = torch.unique_consecutive(keys, return_inverse=True, return_counts=True)
    values, width = entries.values, max(entries.shape[1], 1)
    if values is not None:
        values = segment_coo(values[order], position, None, keys.size(0), reduce)
    return Entries(keys // width, keys % width, values, entries.shape)


def symmetric(entries: Entries, reduce: str) -> Entries:
    return merged(joined(entries, transposed(entries)), reduce)


def is_symmetric(entries: Entries) -> bool:
    own, mirrored = in_order(entries), in_order(transposed(entries))
    if entries.shape[0] != entries.shape[1] or not torch.equal(keys_of(own), keys_of(mirrored)):
        return False
    values, others = own.values, mirrored.values
    if values is None or others is None:
        return True
    return torch.equal(values, others)


def off_diagonal(entries: Entries, k: int) -> Entries:
    offset = max(min(k, entries.shape[1]), -entries.shape[0])  # It then fits int32.
    kept = entries.col - entries.row != offset
    return entries if bool(kept.all()) else taken(entries, kept)


def with_diagonal(entries: Entries, values: Tensor | None, k: int) -> Entries:
    """The diagonal comes last. A matrix without values stays without."""
    (rows, cols), own = entries.shape, entries.values
    first = min(max(-k, 0), rows)
    end = max(min(rows, cols - k), first)
    row = torch.arange(first, end, dtype=entries.row.dtype, device=entries.row.device)
    added: Tensor | None = None
    if own is not None:
        shape = [end - first] + list(own.shape[1:])  # noqa: RUF005
        if values is not None and not _expands_to(list(values.shape), shape):
            raise ValueError(
                f"values must have shape {shape}, as the diagonal has (got {list(values.shape)})"
            )
        added = own.new_ones(shape) if values is None else values.to(own.dtype).expand(shape)
    col = (row.long() + k).to(row.dtype)
    return joined(off_diagonal(entries, k), Entries(row, col, added, entries.shape))


def _expands_to(shape: list[int], whole: list[int]) -> bool:
    fits = len(shape) <= len(whole)
    for at in range(1, min(len(shape), len(whole)) + 1):
        fits = fits and shape[-at] in [1, whole[-at]]
    return fits


def spread(entries: Entries, scale: Tensor) -> Tensor:
    """Each entry's part of a tensor that has one for each row, or for each column."""
    rows, cols = entries.shape
    if scale.dim() > 1 and scale.size(0) == rows and scale.size(1) == 1:
        return scale.squeeze(1).index_select(0, entries.row)
    if scale.dim() > 1 and scale.size(0) == 1 and scale.size(1) == cols:
        return scale.squeeze(0).index_select(0, entries.col)
    raise ValueError(
        f"the scale must have shape [{rows}, 1] or [1, {cols}] (got {list(scale.shape)})"
    )


def padded(tensor: Tensor, rank: int) -> Tensor:
    """With trailing dimensions of one."""
    for _ in range(tensor.dim(), rank):
        tensor = tensor.unsqueeze(-1)
    return tensor


def reduced(entries: Entries, dim: int | None, reduce: str) -> Tensor:
    """Of each column (0), of each row (1), over a dimension of the values, or of all. A matrix
    without values holds ones."""
    row, col, values, (rows, cols) = entries
    if dim is None:
        if values is None:
            return torch.full([], row.size(0) if reduce == "sum" else 1, device=row.device).float()
        return _over(values.flatten(), 0, reduce)
    rank = 2 if values is None else values.dim() + 1
    if dim < -rank or dim >= rank:
        raise IndexError(f"dim must be within [{-rank}, {rank}) (got {dim})")
    dim = dim % rank
    index, size = (row, rows) if dim == 1 else (col, cols)
    if values is None:
        if reduce == "sum":
            return torch.bincount(index, minlength=size).float()
        return torch.ones(size, dtype=torch.float32, device=row.device)
    if dim > 1:
        return _over(values[keys_of(entries).argsort(stable=True)], dim - 1, reduce)
    if dim == 1:  # The two round a mean of integers differently, as in torch-sparse.
        return segment_coo(values, index, None, size, reduce)
    return scatter(values, index, 0, None, size, reduce)


def _over(values: Tensor, dim: int, reduce: str) -> Tensor:
    if reduce == "sum" or reduce == "mean":
        return values.sum(dim) if reduce == "sum" else values.mean(dim)
    return values.max(dim)[0] if reduce == "max" else values.min(dim)[0]
