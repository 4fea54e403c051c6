"""torch-scatter's functions, with its signatures and results.

Large floating-point inputs with one index per row run on the native kernels, the rest on torch.
"""

import torch
from torch import Tensor

from scv_torch.ops import kernels
from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle
from scv_torch.ops.segment import is_worth_converting, report_segments, segment_reduce
from scv_torch.storage.cache import GraphCache
from scv_torch.storage.checks import INDEX_TYPES

_graphs = GraphCache()


def scatter(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    reduce: str = "sum",
) -> Tensor:
    """Reduces the values of ``src`` into the positions along ``dim`` that ``index`` names.

    Args:
        src: The values.
        index: Their positions; broadcast to the shape of ``src``.
        dim: The dimension to reduce.
        out: Receives the result. What it holds takes part in the reduction.
        dim_size: The result's size along ``dim``; by default the largest index plus one.
        reduce: ``"sum"`` (or ``"add"``), ``"mul"``, ``"mean"``, ``"min"`` or ``"max"``.
    """
    if reduce in ("sum", "add"):
        return scatter_sum(src, index, dim, out, dim_size)
    if reduce == "mean":
        return scatter_mean(src, index, dim, out, dim_size)
    if reduce in ("min", "max"):
        return _Scatter(src, index, dim, out, dim_size).extreme(reduce)[0]
    if reduce == "mul":
        return _Scatter(src, index, dim, out, dim_size).multiply()
    raise ValueError(f"reduce must be 'sum', 'mul', 'mean', 'min' or 'max' (got {reduce!r})")


def scatter_sum(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> Tensor:
    """:func:`scatter` with a sum."""
    return _Scatter(src, index, dim, out, dim_size).add("sum")


scatter_add = scatter_sum


def scatter_mean(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> Tensor:
    """:func:`scatter` with a mean. Integers are rounded down."""
    return _Scatter(src, index, dim, out, dim_size).mean()


def scatter_min(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The minima, and where each was found. See :func:`scatter_max`."""
    return _Scatter(src, index, dim, out, dim_size).extreme("min")


def scatter_max(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """The maxima, and where along ``dim`` each was first found, which gets the whole gradient.

    NaNs are passed over. A position that nothing wins holds zero, or keeps its value in ``out``,
    and its place is ``src.size(dim)``.
    """
    return _Scatter(src, index, dim, out, dim_size).extreme("max")


class _Scatter:
    """One call's checked arguments."""

    def __init__(
        self, src: Tensor, index: Tensor, dim: int, out: Tensor | None, dim_size: int | None
    ) -> None:
        if not -src.dim() <= dim < src.dim():
            raise IndexError(f"dim must be within [{-src.dim()}, {src.dim()}) (got {dim})")
        if index.dtype not in INDEX_TYPES:
            raise TypeError(f"index must be int64 or int32 (got {index.dtype})")
        self.src, self.out, self.dim = src, out, dim % src.dim()
        if index.dim() == 1:
            index = index[(None,) * self.dim]
        # Not yet expanded, so that counting it stays cheap.
        self.compact_index = index[(..., *(None,) * (src.dim() - index.dim()))].long()
        self.index = self.compact_index.expand(src.shape)
        if out is not None:
            dim_size = out.size(dim)
        elif dim_size is None:
            dim_size = max(int(index.max()) + 1, 0) if index.numel() else 0
        self.rows = int(dim_size)
        self.shape = (*src.shape[: self.dim], self.rows, *src.shape[self.dim + 1 :])

    def add(self, reported_as: str) -> Tensor:
        row = self._native_index(reported_as)
        if row is None:
            out = self.src.new_zeros(self.shape) if self.out is None else self.out
            return out.scatter_add_(self.dim, self.index, self.src)
        total = segment_reduce(_graphs, self.src, row, self.dim, self.rows, "sum")
        return total if self.out is None else self.out.add_(total)

    def mean(self) -> Tensor:
        total, index = self.add("mean"), self.compact_index
        sizes = list(index.shape)
        sizes[self.dim] = self.src.size(self.dim)
        index = index.expand(sizes)
        sizes[self.dim] = self.rows
        count = index.new_zeros(sizes).scatter_add_(self.dim, index, torch.ones_like(index))
        rounding = None if total.is_floating_point() or total.is_complex() else "floor"
        return total.div_(count.clamp_(min=1), rounding_mode=rounding)

    def multiply(self) -> Tensor:
        out = self.src.new_ones(self.shape) if self.out is None else self.out
        return out.scatter_reduce_(self.dim, self.index, self.src, "prod")

    def extreme(self, reduce: str) -> tuple[Tensor, Tensor]:
        src, count = self.src, self.src.size(self.dim)
        limits = torch.finfo(src.dtype) if src.is_floating_point() else torch.iinfo(src.dtype)
        worst = limits.min if reduce == "max" else limits.max
        with torch.no_grad():
            best, place = self._winners(src.detach(), reduce, worst)
            if best.isnan().any():
                best, place = self._winners(src.masked_fill(src.isnan(), worst), reduce, worst)
            to_beat = worst if self.out is None else self.out
            won = (best > to_beat if reduce == "max" else best < to_beat) & (place < count)
            place = place.masked_fill_(~won, count)
        if src.requires_grad and count > 0:
            best = src.gather(self.dim, place.clamp(max=count - 1))
        elif src.requires_grad:  # Nothing to win, but backward() must still work.
            best = best + src.sum()
        if self.out is None:
            return torch.where(won, best, 0), place
        return self.out.copy_(torch.where(won, best, self.out)), place

    def _winners(self, src: Tensor, reduce: str, worst: float) -> tuple[Tensor, Tensor]:
        """Each position's extreme, and the first place that holds it."""
        dim, count, row = self.dim, src.size(self.dim), self._native_index(reduce)
        if row is not None:
            best = segment_reduce(_graphs, src, row, dim, self.rows, reduce)
            matrix = _graphs.matrix(row, None, (self.rows, count))
            moved = best.movedim(dim, 0)
            place = kernels.first_winners(
                matrix, src.movedim(dim, 0).reshape(count, -1), moved.reshape(self.rows, -1)
            )
            return best, place.view(moved.shape).movedim(0, dim).contiguous()
        best = src.new_full(self.shape, worst).scatter_reduce_(dim, self.index, src, f"a{reduce}")
        places = torch.arange(count, device=src.device).view(-1, *(1,) * (src.dim() - dim - 1))
        places = torch.where(src == best.gather(dim, self.index), places, count)
        return best, places.new_full(self.shape, count).scatter_reduce_(
            dim, self.index, places, "amin"
        )

    def _native_index(self, reduce: str) -> Tensor | None:
        """The index as one position per row, if the kernels are to run this call."""
        src, out, dim = self.src, self.out, self.dim
        if torch.compiler.is_compiling() or obstacle(src, self.index, out):
            return None
        if src.dtype not in FLOAT_TYPES or src.numel() == 0:
            return None
        if out is not None and (out.shape != self.shape or out.dtype != src.dtype):
            return None
        others = (i for i in range(src.dim()) if i != dim)
        if any(src.size(i) > 1 and self.index.stride(i) != 0 for i in others):
            return None
        row = self.index.movedim(dim, -1)[(0,) * (src.dim() - 1)]
        if is_worth_converting(src, dim):
            return row
        report_segments(_graphs, src, row, dim, self.rows, reduce)
        return None
