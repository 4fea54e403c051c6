"""The rules for this package's scatter functions, as passes over the lazy value."""

from typing import Any

import torch
from torch import Tensor

from scv_torch.nn.lazy.message import open_recipe, rule
from scv_torch.nn.lazy.operands import lazy_gather
from scv_torch.nn.lazy.recipe import require
from scv_torch.nn.lazy.reduction import reduced_with_note
from scv_torch.nn.products import plain_index
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.product import checked_reduction
from scv_torch.ops.scatter import composite, indexed, segments
from scv_torch.storage.checks import INDEX_TYPES

_MOST_NUMBERED = 1 << 24  # float32 holds every integer up to this.


class _Groups:
    """The groups that an index makes of a lazy value's edges."""

    def __init__(self, src: Any, index: Any, dim: Any, out: Any, dim_size: Any) -> None:
        self.scope, _, (shape, self.dim, dtype), _ = open_recipe(src)
        self.index = index = plain_index(index)
        require(out is None and dtype in (torch.float32, torch.float64))
        require(type(dim) is int and dim in (self.dim, self.dim - len(shape)))
        require(index is not None and not obstacle(index) and index.dtype in INDEX_TYPES)
        require(index.shape == (self.scope.edges,) and type(dim_size) in (int, type(None)))
        self.rows = int(index.max()) + 1 if dim_size is None else dim_size
        require(self.rows > 0)
        self.along = [-1 if at == self.dim else 1 for at in range(len(shape))]

    @classmethod
    def for_each_edge(cls, src: Any, index: Any, dim: Any, dim_size: Any) -> "_Groups":
        """For a result that does not show the number of groups, which can then be the nodes'."""
        groups = cls(src, index, dim, None, dim_size)
        require(src.is_contiguous())
        if dim_size is None:
            groups.rows = max(groups.rows, groups.scope.nodes_of(groups.index))
        return groups

    def reduced(self, values: Tensor, reduce: str) -> Tensor:
        return reduced_with_note(values, self.index, self.rows, reduce)

    def spread(self, values: Tensor) -> Tensor:
        return lazy_gather(self.scope, values, self.dim, self.index)

    def sizes(self, like: Tensor) -> Tensor:
        return torch.bincount(self.index, minlength=self.rows).to(like.dtype).view(self.along)

    def largest(self, values: Tensor) -> Tensor:
        """Without a gradient. Infinities and NaNs are left to the function itself."""
        largest = self.reduced(values.detach(), "max")
        require(largest.sum().isfinite())
        return largest

    def first_largest(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The maxima and their first places, which alone get the gradient."""
        edges, largest = self.scope.edges, self.largest(values)
        require(edges < _MOST_NUMBERED)
        # An edge's score is its distance from the end, unless it falls short of the maximum at all.
        behind = torch.arange(edges, 0, -1, dtype=largest.dtype, device="cpu").view(self.along)
        huge = torch.finfo(largest.dtype).max
        short = (self.spread(largest) - values.detach()).abs() * huge * huge
        best = self.reduced(behind - short, "max")
        require(best.min() >= 0)
        if values.requires_grad and torch.is_grad_enabled():
            wins = (1 - (self.spread(best) - behind).abs()).relu()
            largest = self.reduced(values * wins, "sum")
            require(largest.detach().sum().isfinite())
        return largest, edges - best.long()


@rule(indexed.scatter)
def _scatter(
    _: Any,
    src: Any,
    index: Any,
    dim: Any = -1,
    out: Any = None,
    dim_size: Any = None,
    reduce: Any = "sum",
) -> Tensor:
    require(reduce in ("sum", "add", "mean", "min", "max"))
    groups, reduce = _Groups(src, index, dim, out, dim_size), checked_reduction(reduce)
    if reduce in ("sum", "mean"):
        return groups.reduced(src, reduce)
    values = src if reduce == "max" else -src
    learns = src.requires_grad and torch.is_grad_enabled()
    largest = groups.first_largest(values)[0] if learns else groups.largest(values)
    return largest if reduce == "max" else 0 - largest


@rule(indexed.scatter_sum, indexed.scatter_add, indexed.scatter_mean)
def _sum_or_mean(
    function: Any, src: Any, index: Any, dim: Any = -1, out: Any = None, dim_size: Any = None
) -> Tensor:
    reduce = "mean" if function is indexed.scatter_mean else "sum"
    return _Groups(src, index, dim, out, dim_size).reduced(src, reduce)


@rule(indexed.scatter_max, indexed.scatter_min)
def _extreme(
    function: Any, src: Any, index: Any, dim: Any = -1, out: Any = None, dim_size: Any = None
) -> tuple[Tensor, Tensor]:
    groups = _Groups(src, index, dim, out, dim_size)
    if function is indexed.scatter_max:
        return groups.first_largest(src)
    largest, place = groups.first_largest(-src)
    return 0 - largest, place


@rule(segments.segment_csr)
def _segments(_: Any, src: Any, indptr: Any, out: Any = None, reduce: Any = "sum") -> Tensor:
    """PyG's softmax and aggregations call it for sorted edges, once torch-scatter is there."""
    scope, _, form, _ = open_recipe(src)
    indptr = plain_index(indptr)
    require(not obstacle(indptr) and indptr.dtype in INDEX_TYPES and indptr.dim() == form.dim + 1)
    pointers = indptr.flatten()
    require(len(pointers) == indptr.size(-1) > 1 and pointers[0] == 0)
    require(pointers[-1] == scope.edges and pointers.diff().min() >= 0)
    index = torch.repeat_interleave(pointers.diff())
    return _scatter(None, src, index, form.dim, out, len(pointers) - 1, reduce)


@rule(composite.scatter_softmax)
def _softmax(_: Any, src: Any, index: Any, dim: Any = -1, dim_size: Any = None) -> Tensor:
    groups = _Groups.for_each_edge(src, index, dim, dim_size)
    powers = (src - groups.spread(groups.largest(src))).exp()
    return powers / groups.spread(groups.reduced(powers, "sum"))


@rule(composite.scatter_log_softmax)
def _log_softmax(
    _: Any, src: Any, index: Any, dim: Any = -1, eps: Any = 1e-12, dim_size: Any = None
) -> Tensor:
    groups = _Groups.for_each_edge(src, index, dim, dim_size)
    shift, logarithms = _shift_and_logarithms(groups, src, eps)
    return src - groups.spread(shift) - groups.spread(logarithms)


@rule(composite.scatter_logsumexp)
def _logsumexp(
    _: Any,
    src: Any,
    index: Any,
    dim: Any = -1,
    out: Any = None,
    dim_size: Any = None,
    eps: Any = 1e-12,
) -> Tensor:
    shift, logarithms = _shift_and_logarithms(_Groups(src, index, dim, out, dim_size), src, eps)
    return shift + logarithms


def _shift_and_logarithms(groups: _Groups, src: Tensor, eps: Any) -> tuple[Tensor, Tensor]:
    # It makes the result depend on the shift. float32 cannot show that, and needs no such gradient.
    require(type(eps) in (int, float) and 0 <= eps <= 1e-12)
    learns = src.requires_grad and torch.is_grad_enabled() and src.dtype is torch.float64
    shift = groups.first_largest(src)[0] if learns and eps else groups.largest(src)
    sums = groups.reduced((src - groups.spread(shift)).exp(), "sum")
    return shift, (sums + eps).masked_fill(groups.sizes(sums) == 0, 1).log()


@rule(composite.scatter_std)
def _std(
    _: Any,
    src: Any,
    index: Any,
    dim: Any = -1,
    out: Any = None,
    dim_size: Any = None,
    unbiased: Any = True,
) -> Tensor:
    groups = _Groups(src, index, dim, out, dim_size)
    mean = groups.reduced(src, "mean")
    squares = groups.reduced((src - groups.spread(mean)).square(), "sum")
    if squares.requires_grad:
        # Where all values are equal, their mean's last bit decides whether the gradient is NaN.
        sizes = groups.sizes(squares)
        rounding = (mean.detach() * sizes * torch.finfo(mean.dtype).eps).square() * sizes
        require(not ((squares.detach() <= rounding) & (sizes > 1)).any())
    return (squares / ((groups.sizes(squares) - int(bool(unbiased))).clamp(min=1) + 1e-6)).sqrt()
