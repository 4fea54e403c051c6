"""Reducing each group's values, and handing a group's value back to its members."""

import math

import torch
from torch import Tensor

from scv_torch.ops.scatter import native
from scv_torch.ops.scatter.groups import Groups, resized


def reduced(src: Tensor, groups: Groups, reduce: str, out: Tensor | None, rounding: str) -> Tensor:
    """What `out` holds takes part. `rounding` is that of a mean of integers."""
    if reduce == "sum" or reduce == "add":
        return total(src, groups, out)
    if reduce == "mean":
        return mean(src, groups, out, rounding)
    if reduce == "min" or reduce == "max":
        return extreme(src, groups, reduce, out, placed=False)[0]
    raise ValueError(f"reduce must be 'sum', 'mean', 'min' or 'max' (got '{reduce}')")


def total(src: Tensor, groups: Groups, out: Tensor | None) -> Tensor:
    sums: Tensor | None = None
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only this exact test.)
        if _fits(out, src, groups):
            graph = native.graph_of_groups(src, groups)
            sums = native.total(graph, src, groups.dim, "sum")
    if sums is None:
        wide = widened(src)
        if out is not None and wide.dtype == src.dtype:
            return out.scatter_add_(groups.dim, groups.owner.expand_as(src), src)
        sums = folded(wide, groups, wide.new_zeros(()), "sum").to(src.dtype)
    return sums if out is None else out.add_(sums)


def mean(src: Tensor, groups: Groups, out: Tensor | None, rounding: str) -> Tensor:
    wide = with_room_for_sums(src)
    sums = total(
        wide, groups, out if out is None or wide.dtype == src.dtype else out.to(wide.dtype)
    )
    sizes = group_sizes(src, groups).clamp(min=1)
    if sums.is_complex() or sums.dtype == torch.float32 or sums.dtype == torch.float64:
        means = sums.div_(sizes)
    elif sums.is_floating_point():  # A narrow type cannot hold every size.
        means = sums.float() / sizes
    else:
        means = torch.div(sums, sizes, rounding_mode=rounding)
    return means.to(src.dtype) if out is None else out.copy_(means)


def multiplied(src: Tensor, groups: Groups, out: Tensor | None) -> Tensor:
    if out is not None:
        return out.scatter_reduce_(groups.dim, groups.owner.expand_as(src), src, "prod")
    return folded(src, groups, src.new_ones(()), "prod")


def extreme(
    src: Tensor, groups: Groups, reduce: str, out: Tensor | None, placed: bool = True
) -> tuple[Tensor, Tensor]:
    """Each group's "min" or "max", and its first place, which may be zero unless it is `placed`."""
    placed = placed or out is not None or groups.blind or _may_learn(src)
    found: tuple[Tensor, Tensor] | None = None
    if not torch.jit.is_scripting():
        graph = native.graph_of_groups(src, groups)
        found = native.extreme(graph, src, groups.dim, reduce, placed)
    if found is None:
        found = _winners(src, groups, reduce, placed)
    if out is None:
        return found
    (best, place), length = found, src.size(groups.dim)
    won = _beats(best, out, reduce) & (place < length)
    return out.copy_(torch.where(won, best, out)), torch.where(won, place, length)


def group_sizes(src: Tensor, groups: Groups) -> Tensor:
    """As int64, in a shape that broadcasts to a reduction's."""
    owner = groups.owner.expand(resized(groups.owner, groups.dim, src.size(groups.dim)))
    return folded(torch.ones_like(owner), groups, owner.new_zeros(()), "sum")


def spread(values: Tensor, groups: Groups) -> Tensor:
    """For each member, its group's value."""
    owner, dim = groups.owner, groups.dim
    if not groups.blind and owner.numel() == owner.size(dim) and values.dim() > dim + 1:
        return values.index_select(dim, owner.flatten())
    return values.gather(dim, owner.expand(resized(values, dim, owner.size(dim))))


def folded(src: Tensor, groups: Groups, start: Tensor, reduce: str) -> Tensor:
    """torch's reduction into a new tensor. vmap could not batch it in place."""
    out, owner = start.expand(resized(src, groups.dim, groups.size)), groups.owner.expand_as(src)
    if reduce == "sum":
        return out.scatter_add(groups.dim, owner, src)
    return out.scatter_reduce(groups.dim, owner, src, reduce)


def widened(src: Tensor) -> Tensor:
    """Half types are accumulated in float32."""
    return src.float() if src.dtype == torch.bfloat16 or src.dtype == torch.float16 else src


def with_room_for_sums(src: Tensor) -> Tensor:
    """In a type whose sums do not overflow long before their mean would."""
    if src.dtype == torch.float16:
        return src.float()
    return src if src.is_floating_point() or src.is_complex() else src.long()


def _winners(src: Tensor, groups: Groups, reduce: str, placed: bool) -> tuple[Tensor, Tensor]:
    """The first value of each group that no other beats, or zero if the group is empty. A NaN
    loses to every number."""
    dim, length = groups.dim, src.size(groups.dim)
    values, worst = src.detach(), _worst_value(src, reduce).detach()
    best = worst if groups.blind else folded(values, groups, worst, "a" + reduce)
    if groups.blind or bool(best.isnan().any()):
        best = folded(torch.where(values.isnan(), worst, values), groups, worst, "a" + reduce)
    elif not placed:
        best = torch.where(group_sizes(src, groups) > 0, best, 0)
        return best, groups.owner.new_zeros(()).expand(best.shape)
    places = torch.arange(length, device=src.device)
    for _ in range(dim + 1, src.dim()):
        places = places.unsqueeze(-1)
    # The losers queue behind the winners, so that a group of NaNs has a first one too.
    ranks = torch.where(values == spread(best, groups), places, places + length)
    first = folded(ranks, groups, ranks.new_full((), 2 * length), "amin")
    place = torch.where(first < length, first, first - length)
    if groups.blind or length == 0:  # One more value stands for no winner, even if src is empty.
        return torch.cat([src, src.new_zeros(resized(src, dim, 1))], dim).gather(dim, place), place
    return torch.where(place < length, src.gather(dim, place.clamp(max=length - 1)), 0), place


def _worst_value(src: Tensor, reduce: str) -> Tensor:
    """The value of this type that beats no other."""
    if src.is_floating_point():
        return src.new_full((), -math.inf if reduce == "max" else math.inf)
    if src.dtype == torch.bool or src.is_complex():
        raise TypeError(f"a {reduce} needs integers or real numbers (got {src.dtype})")
    if src.dtype == torch.uint8:
        return src.new_full((), 0 if reduce == "max" else 255)
    lowest = -1 << (8 * src.element_size() - 1)
    return src.new_full((), lowest if reduce == "max" else -(lowest + 1))


def _may_learn(src: Tensor) -> bool:
    return torch.jit.is_scripting() or src.requires_grad  # A script cannot see forward mode.


def _beats(value: Tensor, other: Tensor, reduce: str) -> Tensor:
    return value > other if reduce == "max" else value < other


def _fits(out: Tensor | None, src: Tensor, groups: Groups) -> bool:
    if out is None or groups.blind:
        return True
    return out.dtype == src.dtype and list(out.shape) == resized(src, groups.dim, groups.size)
