"""Sums and products entry by entry, and reductions. A matrix without values holds ones."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from scv_torch import entries as lists
from scv_torch.entries import Entries
from torch_sparse.tensor import SparseTensor

if TYPE_CHECKING:
    from typing import overload
else:
    from scv_torch._compat import script_overload as overload


def _combined(src: SparseTensor, other: Tensor, multiplies: bool, in_place: bool) -> Tensor:
    """The result has the values' type."""
    values = src.storage.value()
    if values is None:
        return other if multiplies else other + 1
    other = other.to(values.dtype)
    if in_place:
        return values.mul_(other) if multiplies else values.add_(other)
    return values * other if multiplies else values + other


@overload
def add(src: SparseTensor, other: Tensor) -> SparseTensor:
    pass


@overload
def add(src: SparseTensor, other: SparseTensor) -> SparseTensor:
    pass


def add(src: SparseTensor, other: Tensor | SparseTensor) -> SparseTensor:
    """Another matrix, or a tensor with a number for each row or for each column."""
    if isinstance(other, Tensor):
        return add_nnz(src, lists.spread(src.entries(), other), "coo")
    if isinstance(other, SparseTensor):
        both = lists.joined(src.entries(), other.entries())
        return src.of(lists.merged(both, "sum"), True)
    raise NotImplementedError("only a tensor or a SparseTensor can be added")


def add_(src: SparseTensor, other: Tensor) -> SparseTensor:
    return add_nnz_(src, lists.spread(src.entries(), other), "coo")


def add_nnz(src: SparseTensor, other: Tensor, layout: str | None = None) -> SparseTensor:
    return src.set_value(_combined(src, other, False, False), layout)


def add_nnz_(src: SparseTensor, other: Tensor, layout: str | None = None) -> SparseTensor:
    return src.set_value_(_combined(src, other, False, True), layout)


@overload
def mul(src: SparseTensor, other: Tensor) -> SparseTensor:
    pass


@overload
def mul(src: SparseTensor, other: SparseTensor) -> SparseTensor:
    pass


def mul(src: SparseTensor, other: Tensor | SparseTensor) -> SparseTensor:
    """Another matrix, or a tensor with a number for each row or for each column."""
    if isinstance(other, Tensor):
        return mul_nnz(src, lists.spread(src.entries(), other), "coo")
    assert isinstance(other, SparseTensor), "only a tensor or a SparseTensor can be a factor"
    if not (src.is_coalesced() and other.is_coalesced()):
        raise ValueError("both matrices must be coalesced")
    both = lists.in_order(lists.joined(src.entries(), other.entries()))
    row, col, values, shape = both
    if values is None:
        raise ValueError("both matrices must have values")
    firsts = (lists.keys_of(both).diff() == 0).nonzero().flatten()
    products = values[firsts] * values[firsts + 1]
    return src.of(Entries(row[firsts], col[firsts], products, shape), True)


def mul_(src: SparseTensor, other: Tensor) -> SparseTensor:
    return mul_nnz_(src, lists.spread(src.entries(), other), "coo")


def mul_nnz(src: SparseTensor, other: Tensor, layout: str | None = None) -> SparseTensor:
    return src.set_value(_combined(src, other, True, False), layout)


def mul_nnz_(src: SparseTensor, other: Tensor, layout: str | None = None) -> SparseTensor:
    return src.set_value_(_combined(src, other, True, True), layout)


def reduction(src: SparseTensor, dim: int | None = None, reduce: str = "sum") -> torch.Tensor:
    if reduce not in ["sum", "add", "mean", "min", "max"]:
        raise ValueError(f"reduce must be 'sum', 'mean', 'min' or 'max' (got '{reduce}')")
    return lists.reduced(src.entries(), dim, "sum" if reduce == "add" else reduce)


def sum(src: SparseTensor, dim: int | None = None) -> Tensor:
    return reduction(src, dim, "sum")


def mean(src: SparseTensor, dim: int | None = None) -> Tensor:
    return reduction(src, dim, "mean")


def min(src: SparseTensor, dim: int | None = None) -> Tensor:
    return reduction(src, dim, "min")


def max(src: SparseTensor, dim: int | None = None) -> Tensor:
    return reduction(src, dim, "max")
