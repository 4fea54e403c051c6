"""Recognising the ways in which torch spells a scatter of whole rows."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from scv_torch.nn.products import plain_index
from scv_torch.nn.table import spellings
from scv_torch.ops import observe
from scv_torch.ops.dispatch import obstacle
from scv_torch.storage.checks import INDEX_TYPES

SCATTERS = spellings(
    *(name + end for name in ("index_add", "scatter_add", "scatter_reduce") for end in ("", "_"))
)
REDUCTIONS = {"sum": "sum", "mean": "mean", "amax": "max", "amin": "min"}


class Scatter(NamedTuple):
    """A call of one of the SCATTERS, which torch has parsed already."""

    name: str
    out: Any
    dim: Any
    places: Any  # Its index.
    src: Any
    reduce: str | None
    adds: bool  # To `out`. Otherwise the groups that have members replace its rows.

    @staticmethod
    def of(
        function: Any,
        input: Any,
        dim: Any,
        index: Any,
        src: Any = None,
        reduce: Any = "sum",
        *,
        source: Any = None,
        include_self: Any = True,
    ) -> "Scatter":
        known = REDUCTIONS.get(reduce) if reduce == "sum" or not include_self else None
        src = source if src is None else src
        return Scatter(function.__name__, input, dim, plain_index(index), src, known, include_self)

    def groups(self, shape: tuple[int, ...], dtype: torch.dtype, dim: int) -> Tensor | None:
        """The group of each row along `dim`, for a `src` of this shape and type. It is None unless
        the call's result can be `finished` from their reduction."""
        out, index, rank = self.out, self.places, len(shape)
        if self.reduce is None or obstacle(out, index) or self.dim not in (dim, dim - rank):
            return None
        if out.dtype != dtype or index.dtype not in INDEX_TYPES or out.dim() != rank:
            return None
        if out.shape[:dim] != shape[:dim] or out.shape[dim + 1 :] != shape[dim + 1 :]:
            return None
        if not self.adds and (out.requires_grad or out.count_nonzero()):
            return None
        if self.name.startswith("index"):
            return index if index.shape == (shape[dim],) else None
        # Comparing would change what the recorder has always been told.
        return row_index(index, dim, not observe.observers) if index.shape == shape else None

    def finished(self, reduced: Tensor) -> Tensor:
        if self.name.endswith("_"):
            return self.out.add_(reduced) if self.adds else self.out.copy_(reduced)
        return (self.out + reduced).contiguous() if self.adds else reduced.clone()


def row_index(index: Tensor, dim: int, compares: bool) -> Tensor | None:
    """The vector of which the index is an expansion or, with `compares`, a repetition."""
    shape, strides = index.shape, index.stride()
    first = index.as_strided((shape[dim],), (strides[dim],))
    if all(at == dim or not strides[at] or size == 1 for at, size in enumerate(shape)):
        return first
    if not compares:
        return None
    first = first.contiguous()
    along = [-1 if at == dim else 1 for at in range(len(shape))]
    return first if torch.equal(index, first.view(along).expand(shape)) else None
