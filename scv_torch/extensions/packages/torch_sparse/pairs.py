"""The functions that take a matrix as a [2, entries] index, its values and its sizes."""

from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from scv_torch.ops.scatter.indexed import scatter_sum
from torch_sparse import products
from torch_sparse.tensor import SparseTensor

Pair = tuple[Tensor, Any]


def _pair(matrix: SparseTensor) -> Pair:
    row, col, values = matrix.coo()
    return torch.stack([row, col]), values


def coalesce(index: Tensor, value: Tensor | None, m: int, n: int, op: str = "add") -> Pair:
    return _pair(SparseTensor.from_edge_index(index, value, (m, n)).coalesce(op))


def transpose(index: Any, value: Tensor | None, m: int, n: int, coalesced: bool = True) -> Pair:
    index = torch.stack([index[1], index[0]])
    return coalesce(index, value, n, m) if coalesced else (index, value)


def eye(m: int, dtype: Any = None, device: Any = None) -> Pair:
    return _pair(SparseTensor.eye(m, dtype=dtype, device=device))


def spadd(indexA: Tensor, valueA: Tensor, indexB: Tensor, valueB: Tensor, m: int, n: int) -> Pair:
    return coalesce(torch.cat([indexA, indexB], -1), torch.cat([valueA, valueB]), m, n)


def spmm(index: Tensor, value: Tensor, m: int, n: int, matrix: Tensor) -> Tensor:
    """A gather and a scatter, which a converted model fuses into one product."""
    matrix = matrix.unsqueeze(-1) if matrix.dim() == 1 else matrix
    assert matrix.size(-2) == n, f"the matrix must have {n} rows (got {matrix.size(-2)})"
    terms = matrix.index_select(-2, index[1]) * value.unsqueeze(-1)
    return scatter_sum(terms, index[0], -2, None, m)


def spspmm(
    indexA: Tensor,
    valueA: Tensor,
    indexB: Tensor,
    valueB: Tensor,
    m: int,
    k: int,
    n: int,
    coalesced: bool = False,
) -> Pair:
    """The entries may come in any order, whatever `coalesced` says."""
    left = SparseTensor.from_edge_index(indexA, valueA, (m, k))
    return _pair(products.spspmm(left, SparseTensor.from_edge_index(indexB, valueB, (k, n))))


def to_torch_sparse(index: Tensor, value: Tensor, m: int, n: int) -> Tensor:
    return torch.sparse_coo_tensor(index, value, (m, n))


def from_torch_sparse(A: Tensor) -> Pair:
    return A.indices(), A.values()


def to_scipy(index: Tensor, value: Tensor, m: int, n: int) -> Any:
    return scipy.sparse.coo_matrix((value.numpy(force=True), index.numpy(force=True)), (m, n))


def from_scipy(A: Any) -> Pair:
    entries = A.tocoo()
    index = torch.stack([torch.from_numpy(each).long() for each in (entries.row, entries.col)])
    return index, torch.from_numpy(entries.data)
