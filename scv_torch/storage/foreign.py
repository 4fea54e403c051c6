"""Reading the sparse matrices of torch and SciPy."""

import sys
from typing import Any

import torch
from torch import Tensor

from scv_torch.storage.checks import checked_lengths

_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)


def entries(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of its non-zeros."""
    scipy_sparse = sys.modules.get("scipy.sparse")
    from_scipy = scipy_sparse is not None and scipy_sparse.issparse(matrix)
    layout = getattr(matrix, "layout", None)
    if not from_scipy and layout not in _LAYOUTS:
        raise TypeError(
            "from_sparse takes a torch COO, CSR or CSC tensor or a SciPy sparse matrix "
            f"(got {layout or type(matrix).__name__})"
        )
    if len(matrix.shape) != 2 or (not from_scipy and matrix.dense_dim()):
        raise ValueError(f"the matrix must have two sparse dimensions (got {list(matrix.shape)})")
    if from_scipy:
        coo = matrix.tocoo()
        row, col, values = (torch.from_numpy(each.copy()) for each in (coo.row, coo.col, coo.data))
        return row, col, values
    if layout == torch.sparse_coo:
        if matrix.requires_grad:  # Only a coalesced tensor's values pass a gradient back.
            matrix = matrix.coalesce()
        return *matrix._indices(), matrix.values() if matrix.requires_grad else matrix._values()
    if layout == torch.sparse_csc:
        col, row, values = entries(matrix.t())
        return row, col, values
    # torch builds these tensors without checking them.
    col = matrix.col_indices().long()
    lengths = checked_lengths(matrix.crow_indices(), len(col), "the matrix's pointers")
    if len(lengths) != matrix.size(0) or lengths.sum() != len(col):
        raise ValueError(f"the matrix's pointers must cover its rows and {len(col)} non-zeros")
    return torch.repeat_interleave(lengths), col, matrix.values()
