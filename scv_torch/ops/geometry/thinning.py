"""Making a cloud smaller: by its farthest points, or by the cells of a grid."""

import math

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, share
from scv_torch.ops.geometry.clouds import coordinates, largest_finite, pointers


def fps(src: Tensor, ptr: Tensor, ratio: float | Tensor = 0.5, random_start: bool = True) -> Tensor:
    """A share of each cloud's points, each the farthest from those before it. None is repeated."""
    (points,) = coordinates(src=src.flatten(1) if src.dim() > 2 else src)
    ptr = pointers(ptr, points, "src")
    sizes, shares = ptr.diff(), torch.as_tensor(ratio).detach().cpu()
    if shares.numel() not in (1, len(sizes)) or not ((shares > 0) & (shares <= 1)).all():
        raise ValueError(f"ratio must be in (0, 1], once or for each cloud (got {ratio})")
    # In float32, whose rounding decides some counts in the packages that this stands in for.
    counts = (sizes.float() * shares.squeeze()).ceil().long().minimum(sizes)
    starts = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
    firsts = ptr[:-1]
    if random_start:
        firsts = firsts + torch.randint(1 << 62, sizes.shape, device="cpu") % sizes.clamp(min=1)
    taken = firsts.repeat_interleave(counts)
    arrays = share(points), share(ptr), share(starts), to_dlpack(taken)
    core.sample_farthest(*arrays, torch.get_num_threads())
    return taken.to(src.device)


def grid_cluster(
    pos: Tensor, size: Tensor, start: Tensor | None = None, end: Tensor | None = None
) -> Tensor:
    """The number of each point's cell. The first coordinate counts fastest."""
    pos = pos.detach().flatten(1) if pos.dim() > 1 else pos.detach().unsqueeze(1)
    for name, each in {"pos": pos, "size": size, "start": start, "end": end}.items():
        if each is not None:
            largest_finite(each, name)
            if name != "pos" and each.numel() != pos.size(1):
                raise ValueError(f"{name} must have {pos.size(1)} numbers (got {each.numel()})")
    if not (size > 0).all():
        raise ValueError(f"size must be positive (got {size})")
    if not len(pos):
        return pos.new_empty(0, dtype=torch.long)
    start = pos.amin(0) if start is None else start.flatten()
    end, size = pos.amax(0) if end is None else end.flatten(), size.flatten()
    spans = (end - start).div(size, rounding_mode="trunc")
    if not math.prod(abs(each) + 1 for each in spans.tolist()) < 2**63:
        raise ValueError("the grid has more cells than int64 can number; choose a larger size")
    steps = torch.cat([spans.new_ones(1).long(), (spans.long() + 1).cumprod(0)[:-1]])
    return ((pos - start).div(size, rounding_mode="trunc").long() * steps).sum(1)
