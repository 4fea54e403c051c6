"""The functions that take several reductions: the standard deviation, and the softmax family."""

import math

import torch
from torch import Tensor

from scv_torch.ops.scatter import native
from scv_torch.ops.scatter.groups import Groups, by_index
from scv_torch.ops.scatter.recording import fx_leaf
from scv_torch.ops.scatter.reductions import (
    extreme,
    folded,
    group_sizes,
    spread,
    total,
    widened,
    with_room_for_sums,
)


@fx_leaf
def scatter_std(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    unbiased: bool = True,
) -> Tensor:
    """The standard deviation of the values at each position. See :func:`scatter`.

    As in torch-scatter, the divisor is larger by 1e-6, and ``out`` gets only the squared
    deviations added to it.
    """
    groups, values = by_index(src, index, dim, out, dim_size), widened(with_room_for_sums(src))
    sizes = group_sizes(src, groups).clamp(min=1)
    deviations = values - spread(total(values, groups, None) / sizes, groups)
    squares = total(deviations * deviations, groups, None)
    if out is not None:
        squares = out.add_(squares).to(squares.dtype)
    divisor = ((sizes - 1).clamp(min=1) if unbiased else sizes).to(squares.dtype) + 1e-6
    result = (squares / divisor).sqrt()
    return result.to(src.dtype) if src.is_floating_point() else result


@fx_leaf
def scatter_logsumexp(
    src: Tensor,
    index: Tensor,
    dim: int = -1,
    out: Tensor | None = None,
    dim_size: int | None = None,
    eps: float = 1e-12,
) -> Tensor:
    """The logarithm of the sum of the exponentials at each position. See :func:`scatter`.

    A position without values gives zero, or keeps its value in ``out``. ``eps`` is added to the
    sum after that has been divided by its largest term. An infinite result has no gradient.
    """
    groups, values = by_index(src, index, dim, out, dim_size), _floats(src)
    largest = extreme(values, groups, "max", None, placed=False)[0]
    empty, endless = group_sizes(src, groups) == 0, largest.isinf()
    # An infinite largest value is the result by itself, unless a NaN stands beside it.
    shift = largest.masked_fill(endless, 0)
    settled = spread(endless, groups) & ~values.isnan()
    powers = (values - spread(shift, groups)).masked_fill(settled, 0).exp()
    sums = (total(powers, groups, None) + eps).masked_fill(empty, 1)
    result = sums.log() + torch.where(endless, largest.detach(), shift)
    if out is None:
        return result.to(src.dtype)
    start = out.to(result.dtype, copy=True)
    return out.copy_(torch.where(empty, start, torch.logaddexp(result, start)))


@fx_leaf
def scatter_softmax(
    src: Tensor, index: Tensor, dim: int = -1, dim_size: int | None = None
) -> Tensor:
    """The softmax of each value among those that have the same index along ``dim``."""
    groups, values = by_index(src, index, dim, None, dim_size), _floats(src)
    if not torch.jit.is_scripting():
        found = native.softmax(native.graph_of_groups(values, groups), values, groups.dim)
        if found is not None:
            return found.to(src.dtype)
    powers = (values - spread(_largest(values, groups), groups)).exp()
    return (powers / spread(total(powers, groups, None), groups)).to(src.dtype)


@fx_leaf
def scatter_log_softmax(
    src: Tensor, index: Tensor, dim: int = -1, eps: float = 1e-12, dim_size: int | None = None
) -> Tensor:
    """The logarithm of :func:`scatter_softmax`. ``eps`` is as in :func:`scatter_logsumexp`."""
    groups, values = by_index(src, index, dim, None, dim_size), _floats(src)
    # Because of eps, the result depends on the largest value, which so needs a gradient.
    largest = extreme(values, groups, "max", None, placed=False)[0]
    shifted = values - spread(largest.masked_fill(largest == -math.inf, 0), groups)
    logarithms = (total(shifted.exp(), groups, None) + eps).log()
    return (shifted - spread(logarithms, groups)).to(src.dtype)


def _largest(values: Tensor, groups: Groups) -> Tensor:
    constants = values.detach()
    return folded(constants, groups, constants.new_full((), -math.inf), "amax")


def _floats(src: Tensor) -> Tensor:
    if not src.is_floating_point():
        raise ValueError(f"src must be floating point (got {src.dtype})")
    return widened(src)
