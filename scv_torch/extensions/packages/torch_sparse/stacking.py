"""Joining matrices: below each other, side by side, along the diagonal, or by their values."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from scv_torch.entries import Entries
from torch_sparse.tensor import SparseTensor

if TYPE_CHECKING:
    from typing import overload
else:
    from scv_torch._compat import script_overload as overload


@overload
def cat(tensors: list[SparseTensor], dim: int) -> SparseTensor:
    pass


@overload
def cat(tensors: list[SparseTensor], dim: tuple[int, int]) -> SparseTensor:
    pass


@overload
def cat(tensors: list[SparseTensor], dim: list[int]) -> SparseTensor:
    pass


def cat(tensors: list[SparseTensor], dim: int | tuple[int, int] | list[int]) -> SparseTensor:
    assert len(tensors) > 0, "there is nothing to join"
    if not isinstance(dim, int):
        assert len(dim) == 2 and dim[0] + dim[1] == 1 and dim[0] * dim[1] == 0, "dim must be (0, 1)"
        return _stacked(tensors, True, True)
    else:
        rank = tensors[0].dim()
        if dim < -rank or dim >= rank:
            raise IndexError(f"dim must be within [{-rank}, {rank}) (got {dim})")
        if dim % rank < 2:
            return _stacked(tensors, dim % rank == 0, dim % rank == 1)
        values = [each._values_or_ones(None) for each in tensors]
        return tensors[0].set_value(torch.cat(values, dim % rank - 1), "coo")


def _stacked(tensors: list[SparseTensor], down: bool, across: bool) -> SparseTensor:
    rows: list[Tensor] = []
    cols: list[Tensor] = []
    values: list[Tensor] = []
    height, width = 0, 0
    # The arrays that would only have to be joined stay cached, if all the parts have them.
    cached = ["rowcount"] * int(down) + ["colptr", "colcount"] * int(across)
    cached += ["csr2csc", "csc2csr"] * int(down and across)
    for each in tensors:
        row, col, own, (own_height, own_width) = each.entries()
        rows.append(row + height if down else row)
        cols.append(col + width if across else col)
        if own is not None:
            values.append(own)
        height = height + own_height if down else max(height, own_height)
        width = width + own_width if across else max(width, own_width)
        for key in cached.copy():
            if key not in each.storage.cached_keys():
                cached.remove(key)
    joined = torch.cat(values) if len(values) == len(tensors) else None
    out = tensors[0].of(Entries(torch.cat(rows), torch.cat(cols), joined, (height, width)), down)
    out.storage.fill_(cached)
    if down:
        out.storage.rowptr()
    return out
