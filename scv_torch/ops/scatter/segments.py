"""Reducing runs of neighbouring values, and repeating one value over each run.

A run is a segment. It is named by a sorted index (COO), or lies between two pointers (CSR).
"""

import torch
from torch import Tensor

from scv_torch.ops.scatter import native, reductions
from scv_torch.ops.scatter.groups import Groups, by_index, by_pointers, last_dim, resized, size_in
from scv_torch.ops.scatter.recording import fx_leaf


@fx_leaf
def segment_coo(
    src: Tensor,
    index: Tensor,
    out: Tensor | None = None,
    dim_size: int | None = None,
    reduce: str = "sum",
) -> Tensor:
    """:func:`scatter` along the last dimension of ``index``, which is sorted.

    ``reduce`` is ``"sum"`` (or ``"add"``), ``"mean"``, ``"min"`` or ``"max"``. A mean of integers
    is rounded towards zero.
    """
    return reductions.reduced(src, _sorted_groups(src, index, out, dim_size), reduce, out, "trunc")


@fx_leaf
def segment_sum_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """:func:`segment_coo` with a sum."""
    return reductions.total(src, _sorted_groups(src, index, out, dim_size), out)


segment_add_coo = segment_sum_coo


@fx_leaf
def segment_mean_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> Tensor:
    """:func:`segment_coo` with a mean."""
    return reductions.mean(src, _sorted_groups(src, index, out, dim_size), out, "trunc")


@fx_leaf
def segment_min_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """The minima and their places, as from :func:`scatter_min`."""
    return reductions.extreme(src, _sorted_groups(src, index, out, dim_size), "min", out)


@fx_leaf
def segment_max_coo(
    src: Tensor, index: Tensor, out: Tensor | None = None, dim_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """The maxima and their places, as from :func:`scatter_max`."""
    return reductions.extreme(src, _sorted_groups(src, index, out, dim_size), "max", out)


@fx_leaf
def gather_coo(src: Tensor, index: Tensor, out: Tensor | None = None) -> Tensor:
    """The values of ``src`` that ``index`` names, along the last dimension of ``index``."""
    return _stored(reductions.spread(src, _sorted_groups(src, index, src, None)), out)


@fx_leaf
def segment_csr(
    src: Tensor, indptr: Tensor, out: Tensor | None = None, reduce: str = "sum"
) -> Tensor:
    """Reduces ``src[indptr[i]:indptr[i + 1]]`` for each i. An empty segment gives zero.

    Args:
        src: The values. The segments lie along the last dimension of ``indptr``.
        indptr: Rising pointers. Its other dimensions are broadcast to those of ``src``.
        out: Receives the result, in place of what it holds.
        reduce: ``"sum"`` (or ``"add"``), ``"mean"``, ``"min"`` or ``"max"``. A mean of integers
            is rounded towards zero.
    """
    if reduce == "min" or reduce == "max":
        return _extremes(src, indptr, out, reduce, placed=False)[0]
    return _totals(src, indptr, out, "sum" if reduce == "add" else reduce)


@fx_leaf
def segment_sum_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """:func:`segment_csr` with a sum."""
    return _totals(src, indptr, out, "sum")


segment_add_csr = segment_sum_csr


@fx_leaf
def segment_mean_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """:func:`segment_csr` with a mean."""
    return _totals(src, indptr, out, "mean")


@fx_leaf
def segment_min_csr(
    src: Tensor, indptr: Tensor, out: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The minima and their places, as from :func:`scatter_min`."""
    return _extremes(src, indptr, out, "min", placed=True)


@fx_leaf
def segment_max_csr(
    src: Tensor, indptr: Tensor, out: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The maxima and their places, as from :func:`scatter_max`."""
    return _extremes(src, indptr, out, "max", placed=True)


@fx_leaf
def gather_csr(src: Tensor, indptr: Tensor, out: Tensor | None = None) -> Tensor:
    """Repeats each value of ``src`` over its segment. Elsewhere ``out`` keeps its values."""
    dim = last_dim(indptr, src, "indptr")
    length = size_in(indptr.flatten()[-1:].sum().clamp(min=0)) if out is None else out.size(dim)
    groups = by_pointers(src, indptr, length)
    if not groups.blind and src.size(dim) != max(indptr.size(dim) - 1, 0):
        raise ValueError(
            f"indptr must have one more pointer than the {src.size(dim)} values of src "
            f"(got {indptr.size(dim)})"
        )
    outside = src.new_zeros(resized(src, dim, 1))
    repeated = reductions.spread(torch.cat([outside, src, outside], dim), groups)
    if out is None:
        return repeated
    inside = (groups.owner > 0) & (groups.owner < indptr.size(dim))
    return _stored(torch.where(inside, repeated, out), out)


def _sorted_groups(src: Tensor, index: Tensor, out: Tensor | None, dim_size: int | None) -> Groups:
    return by_index(src, index, last_dim(index, src, "index"), out, dim_size)


def _totals(src: Tensor, indptr: Tensor, out: Tensor | None, reduce: str) -> Tensor:
    if not torch.jit.is_scripting():
        graph = native.graph_of_pointers(src, indptr) if reduce in ("sum", "mean") else None
        found = native.total(graph, src, 0, reduce)
        if found is not None:
            return _stored(found, out)
    groups = by_pointers(src, indptr, src.size(last_dim(indptr, src, "indptr")))
    return _stored(_inner(reductions.reduced(src, groups, reduce, None, "trunc"), groups), out)


def _extremes(
    src: Tensor, indptr: Tensor, out: Tensor | None, reduce: str, placed: bool
) -> tuple[Tensor, Tensor]:
    if not torch.jit.is_scripting():
        found = native.extreme(native.graph_of_pointers(src, indptr), src, 0, reduce, placed)
        if found is not None:
            return _stored(found[0], out), found[1]
    groups = by_pointers(src, indptr, src.size(last_dim(indptr, src, "indptr")))
    best, place = reductions.extreme(src, groups, reduce, None, placed)
    return _stored(_inner(best, groups), out), _inner(place, groups)


def _inner(result: Tensor, groups: Groups) -> Tensor:
    """Without the groups that lie outside the pointers."""
    inner = result.transpose(0, groups.dim)[1:-1].transpose(0, groups.dim)
    return inner.clone(memory_format=torch.contiguous_format)


def _stored(result: Tensor, out: Tensor | None) -> Tensor:
    if out is None:
        return result
    if not torch.jit.is_tracing() and (out.shape != result.shape or out.dtype != result.dtype):
        raise ValueError(
            f"out must be {result.dtype} {list(result.shape)} (got {out.dtype} {list(out.shape)})"
        )
    return out.copy_(result)
