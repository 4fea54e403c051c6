"""The part of SparseTensor that TorchScript compiles. methods.py adds the rest."""

from typing import Optional

import torch
from torch import Tensor

from scv_torch import entries as lists
from scv_torch.entries import Entries
from scv_torch.extensions.supply import in_place_of_stub
from torch_sparse.storage import SparseStorage, get_layout  # noqa: F401


@in_place_of_stub
class SparseTensor:
    """A sparse matrix, whose entries may each have a value of any shape."""

    def __init__(
        self,
        row: Optional[Tensor] = None,
        rowptr: Optional[Tensor] = None,
        col: Optional[Tensor] = None,
        value: Optional[Tensor] = None,
        sparse_sizes: Optional[tuple[Optional[int], Optional[int]]] = None,
        is_sorted: bool = False,
        trust_data: bool = False,
    ) -> None:
        self.storage = SparseStorage(
            row, rowptr, col, value, sparse_sizes, is_sorted=is_sorted, trust_data=trust_data
        )

    @classmethod
    def from_storage(cls, storage: SparseStorage) -> "SparseTensor":
        col = storage.col()[:0]
        out = SparseTensor(col, None, col, None, (0, 0), True, True)
        out.storage = storage.copy()
        return out

    @classmethod
    def of(cls, entries: Entries, is_sorted: bool) -> "SparseTensor":
        row, col, values, shape = entries
        return SparseTensor(row, None, col, values, shape, is_sorted, True)

    @classmethod
    def from_edge_index(
        cls,
        edge_index: Tensor,
        edge_attr: Optional[Tensor] = None,
        sparse_sizes: Optional[tuple[Optional[int], Optional[int]]] = None,
        is_sorted: bool = False,
        trust_data: bool = False,
    ) -> "SparseTensor":
        row, col = edge_index[0], edge_index[1]
        return SparseTensor(row, None, col, edge_attr, sparse_sizes, is_sorted, trust_data)

    @classmethod
    def from_dense(cls, mat: Tensor, has_value: bool = True) -> "SparseTensor":
        is_stored = (mat != 0).flatten(2).any(2) if mat.dim() > 2 else mat
        row, col = is_stored.nonzero().unbind(1)
        values = mat[row, col] if has_value else None
        return SparseTensor(row, None, col, values, (mat.size(0), mat.size(1)), True, True)

    @classmethod
    def from_torch_sparse_coo_tensor(cls, mat: Tensor, has_value: bool = True) -> "SparseTensor":
        mat = mat.coalesce()
        index, values = mat.indices(), mat.values() if has_value else None
        return SparseTensor(
            index[0], None, index[1], values, (mat.size(0), mat.size(1)), True, True
        )

    @classmethod
    def from_torch_sparse_csr_tensor(cls, mat: Tensor, has_value: bool = True) -> "SparseTensor":
        values, sizes = mat.values() if has_value else None, (mat.size(0), mat.size(1))
        return SparseTensor(None, mat.crow_indices(), mat.col_indices(), values, sizes, True, True)

    @classmethod
    def eye(
        cls,
        M: int,
        N: Optional[int] = None,
        has_value: bool = True,
        dtype: Optional[torch.dtype] = None,
        device: Optional[torch.device] = None,
        fill_cache: bool = False,
    ) -> "SparseTensor":
        cols = M if N is None else N
        index = torch.arange(min(M, cols), device=device)
        ones = torch.ones(index.size(0), dtype=dtype, device=device) if has_value else None
        out = SparseTensor(index, None, index, ones, (M, cols), True, True)
        out.storage.rowptr()
        return out.fill_cache_() if fill_cache else out

    def entries(self) -> Entries:
        return self.storage.entries()

    def copy(self) -> "SparseTensor":
        return self.from_storage(self.storage)

    def clone(self) -> "SparseTensor":
        return self.from_storage(self.storage.clone())

    def type_as(self, tensor: Tensor, non_blocking: bool = False) -> "SparseTensor":
        return self.type(tensor.dtype, non_blocking)

    def to_device(self, device: torch.device, non_blocking: bool = False) -> "SparseTensor":
        if device == self.storage.col().device:
            return self
        return self.from_storage(self.storage.to_device(device, non_blocking))

    def device_as(self, tensor: Tensor, non_blocking: bool = False) -> "SparseTensor":
        return self.to_device(tensor.device, non_blocking)

    def cpu(self) -> "SparseTensor":
        return self.to_device(torch.device("cpu"), False)

    def coo(self) -> tuple[Tensor, Tensor, Optional[Tensor]]:
        return self.storage.row(), self.storage.col(), self.storage.value()

    def csr(self) -> tuple[Tensor, Tensor, Optional[Tensor]]:
        return self.storage.rowptr(), self.storage.col(), self.storage.value()

    def csc(self) -> tuple[Tensor, Tensor, Optional[Tensor]]:
        by_column = lists.taken(self.entries(), self.storage.csr2csc())
        return self.storage.colptr(), by_column.row, by_column.values

    def has_value(self) -> bool:
        return self.storage.has_value()

    def set_value_(self, value: Optional[Tensor], layout: Optional[str] = None) -> "SparseTensor":
        self.storage.set_value_(value, layout)
        return self

    def set_value(self, value: Optional[Tensor], layout: Optional[str] = None) -> "SparseTensor":
        return self.copy().set_value_(value, layout)

    def fill_value_(self, fill_value: float, dtype: Optional[torch.dtype] = None) -> "SparseTensor":
        values = torch.full([self.nnz()], fill_value, dtype=dtype, device=self.storage.col().device)
        return self.set_value_(values, "coo")

    def fill_value(self, fill_value: float, dtype: Optional[torch.dtype] = None) -> "SparseTensor":
        return self.copy().fill_value_(fill_value, dtype)

    def sparse_sizes(self) -> tuple[int, int]:
        return self.storage.sparse_sizes()

    def sparse_size(self, dim: int) -> int:
        return self.storage.sparse_size(dim)

    def sparse_resize(self, sparse_sizes: tuple[int, int]) -> "SparseTensor":
        return self.from_storage(self.storage.sparse_resize(sparse_sizes))

    def sparse_reshape(self, num_rows: int, num_cols: int) -> "SparseTensor":
        return self.from_storage(self.storage.sparse_reshape(num_rows, num_cols))

    def is_coalesced(self) -> bool:
        return self.storage.is_coalesced()

    def coalesce(self, reduce: str = "sum") -> "SparseTensor":
        return self.from_storage(self.storage.coalesce(reduce))

    def fill_cache_(self) -> "SparseTensor":
        self.storage.fill_cache_()
        return self

    def clear_cache_(self) -> "SparseTensor":
        self.storage.clear_cache_()
        return self

    def sizes(self) -> list[int]:
        values, sizes = self.storage.value(), list(self.sparse_sizes())
        return sizes if values is None else sizes + list(values.shape[1:])

    def size(self, dim: int) -> int:
        return self.sizes()[dim]

    def dim(self) -> int:
        return len(self.sizes())

    def nnz(self) -> int:
        return self.storage.col().numel()

    def numel(self) -> int:
        values = self.storage.value()
        return self.nnz() if values is None else values.numel()

    def density(self) -> float:
        return self.nnz() / max(self.sparse_size(0) * self.sparse_size(1), 1)

    def sparsity(self) -> float:
        return 1 - self.density()

    def avg_row_length(self) -> float:
        return self.nnz() / self.sparse_size(0)

    def avg_col_length(self) -> float:
        return self.nnz() / self.sparse_size(1)

    def _distances(self) -> Tensor:
        """Of the entries from the diagonal."""
        return (self.storage.row() - self.storage.col()).abs()

    def bandwidth(self) -> int:
        return int(self._distances().max())

    def avg_bandwidth(self) -> float:
        return float(self._distances().float().mean())

    def bandwidth_proportion(self, bandwidth: int) -> float:
        return int((self._distances() <= bandwidth).sum()) / self.nnz()

    def is_quadratic(self) -> bool:
        return self.sparse_size(0) == self.sparse_size(1)

    def is_symmetric(self) -> bool:
        return lists.is_symmetric(self.entries())

    def to_symmetric(self, reduce: str = "sum") -> "SparseTensor":
        return self.of(lists.symmetric(self.entries(), reduce), True)

    def detach_(self) -> "SparseTensor":
        values = self.storage.value()
        if values is not None:
            values.detach_()
        return self

    def detach(self) -> "SparseTensor":
        values = self.storage.value()
        return self.set_value(None if values is None else values.detach(), "coo")

    def requires_grad(self) -> bool:
        values = self.storage.value()
        return values is not None and values.requires_grad

    def requires_grad_(
        self, requires_grad: bool = True, dtype: Optional[torch.dtype] = None
    ) -> "SparseTensor":
        if requires_grad and not self.has_value():
            self.fill_value_(1.0, dtype)
        values = self.storage.value()
        if values is not None:
            values.requires_grad_(requires_grad)
        return self

    def pin_memory(self) -> "SparseTensor":
        return self.from_storage(self.storage.pin_memory())

    def is_pinned(self) -> bool:
        return self.storage.is_pinned()

    def is_cuda(self) -> bool:
        return self.storage.col().is_cuda

    def is_floating_point(self) -> bool:
        values = self.storage.value()
        return values is None or values.is_floating_point()

    def _values_or_ones(self, dtype: Optional[torch.dtype]) -> Tensor:
        values, col = self.storage.value(), self.storage.col()
        return torch.ones(col.size(0), dtype=dtype, device=col.device) if values is None else values

    def to_dense(self, dtype: Optional[torch.dtype] = None) -> Tensor:
        """Of repeated entries, one is kept."""
        values = self._values_or_ones(dtype)
        dense = values.new_zeros(self.sizes())
        dense[self.storage.row(), self.storage.col()] = values
        return dense

    def to_torch_sparse_coo_tensor(self, dtype: Optional[torch.dtype] = None) -> Tensor:
        index = torch.stack([self.storage.row(), self.storage.col()])
        return torch.sparse_coo_tensor(index, self._values_or_ones(dtype), self.sizes())

    def to_torch_sparse_csr_tensor(self, dtype: Optional[torch.dtype] = None) -> Tensor:
        pointers, col, _ = self.csr()
        return torch.sparse_csr_tensor(pointers, col, self._values_or_ones(dtype), self.sizes())

    def to_torch_sparse_csc_tensor(self, dtype: Optional[torch.dtype] = None) -> Tensor:
        values, (pointers, row, _) = self._values_or_ones(dtype)[self.storage.csr2csc()], self.csc()
        return torch.sparse_csc_tensor(pointers, row, values, self.sizes())

    def dtype(self) -> torch.dtype:
        values = self.storage.value()
        return torch.float32 if values is None else values.dtype

    def device(self) -> torch.device:
        return self.storage.col().device

    def type(self, dtype: torch.dtype, non_blocking: bool = False) -> "SparseTensor":
        values = self.storage.value()
        if values is None or values.dtype == dtype:
            return self
        return self.from_storage(self.storage.type(dtype, non_blocking))
