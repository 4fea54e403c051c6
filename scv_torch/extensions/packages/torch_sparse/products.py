"""Products of matrices. Those with a dense one end in scv_torch/extensions/operations/sparse.py."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from scv_torch.entries import Entries
from torch_sparse.tensor import SparseTensor

if TYPE_CHECKING:
    from typing import overload
else:
    from scv_torch._compat import script_overload as overload


def _arrays(src: SparseTensor, other: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    pointers, col, values = src.csr()
    return pointers, col, None if values is None else values.to(other.dtype)


def spmm_sum(src: SparseTensor, other: Tensor) -> Tensor:
    pointers, col, values = _arrays(src, other)
    return torch.ops.torch_sparse.spmm_sum(None, pointers, col, values, None, None, other)


def spmm_mean(src: SparseTensor, other: Tensor) -> Tensor:
    pointers, col, values = _arrays(src, other)
    return torch.ops.torch_sparse.spmm_mean(None, pointers, col, values, None, None, None, other)


def spmm_min(src: SparseTensor, other: Tensor) -> tuple[Tensor, Tensor]:
    pointers, col, values = _arrays(src, other)
    return torch.ops.torch_sparse.spmm_min(pointers, col, values, other)


def spmm_max(src: SparseTensor, other: Tensor) -> tuple[Tensor, Tensor]:
    pointers, col, values = _arrays(src, other)
    return torch.ops.torch_sparse.spmm_max(pointers, col, values, other)


def spmm(src: SparseTensor, other: Tensor, reduce: str = "sum") -> Tensor:
    if reduce == "sum" or reduce == "add":
        return spmm_sum(src, other)
    if reduce == "mean":
        return spmm_mean(src, other)
    if reduce == "min" or reduce == "max":
        return (spmm_min(src, other) if reduce == "min" else spmm_max(src, other))[0]
    raise ValueError(f"reduce must be 'sum', 'mean', 'min' or 'max' (got '{reduce}')")


def spspmm(src: SparseTensor, other: SparseTensor, reduce: str = "sum") -> SparseTensor:
    if reduce != "sum" and reduce != "add":
        raise NotImplementedError("a product of two sparse matrices can only sum")
    left, right = src.to_torch_sparse_coo_tensor(), other.to_torch_sparse_coo_tensor()
    product = torch.sparse.mm(left, right).coalesce()
    index, has_values = product.indices(), src.has_value() or other.has_value()
    values, shape = product.values() if has_values else None, (src.size(0), other.size(1))
    return src.of(Entries(index[0], index[1], values, shape), True)


spmm_add, spspmm_sum, spspmm_add = spmm_sum, spspmm, spspmm


@overload
def matmul(src: SparseTensor, other: Tensor, reduce: str = "sum") -> Tensor:
    pass


@overload
def matmul(src: SparseTensor, other: SparseTensor, reduce: str = "sum") -> SparseTensor:
    pass


def matmul(
    src: SparseTensor, other: Tensor | SparseTensor, reduce: str = "sum"
) -> Tensor | SparseTensor:
    if isinstance(other, Tensor):
        return spmm(src, other, reduce)
    if isinstance(other, SparseTensor):
        return spspmm(src, other, reduce)
    raise ValueError("the second factor must be a tensor or a SparseTensor")
