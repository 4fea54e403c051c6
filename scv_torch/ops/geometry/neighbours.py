"""The points of `x` that are near each point of `y`, within each cloud of a batch."""

import math

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, empty, share
from scv_torch.ops.geometry.clouds import coordinates, pointers


def knn(
    x: Tensor,
    y: Tensor,
    ptr_x: Tensor | None = None,
    ptr_y: Tensor | None = None,
    k: int = 1,
    cosine: bool = False,
    num_workers: int = 1,
    ignore_same_index: bool = False,
) -> Tensor:
    """Pairs of a point of `y` and one of `x`, the nearest first. It runs on torch's threads."""
    if k < 0:
        raise ValueError(f"k must not be negative (got {k})")
    points, queries = _directions(*coordinates(x=x, y=y)) if cosine else coordinates(x=x, y=y)
    return _search(points, queries, ptr_x, ptr_y, k, math.inf, ignore_same_index).to(x.device)


def radius(
    x: Tensor,
    y: Tensor,
    ptr_x: Tensor | None = None,
    ptr_y: Tensor | None = None,
    r: float = 1.0,
    max_num_neighbors: int = 32,
    num_workers: int = 1,
    ignore_same_index: bool = False,
) -> Tensor:
    """The pairs that are nearer than `r`. Of too many, the nearest are kept."""
    if not r >= 0 or max_num_neighbors < 0:
        found = f"{r} and {max_num_neighbors}"
        raise ValueError(f"r and max_num_neighbors must not be negative (got {found})")
    points, queries = coordinates(x=x, y=y)
    if 0 < r < 1e-18:  # Its square has no float32.
        points, queries = points.double(), queries.double()
    pairs = _search(points, queries, ptr_x, ptr_y, max_num_neighbors, r, ignore_same_index)
    return pairs.to(x.device)


def nearest(
    x: Tensor, y: Tensor, ptr_x: Tensor | None = None, ptr_y: Tensor | None = None
) -> Tensor:
    """For each point of `x`, the nearest of `y`."""
    queries, points = coordinates(x=x, y=y)
    pairs = _search(points, queries, ptr_y, ptr_x, 1, math.inf, False, "yx")
    if pairs.size(1) < len(x):
        raise ValueError("a cloud has points in x, but none in y")
    return pairs[1].to(x.device, copy=True)


def _search(
    points: Tensor,
    queries: Tensor,
    ptr: Tensor | None,
    query_ptr: Tensor | None,
    most: int,
    r: float,
    skips_self: bool,
    names: str = "xy",
) -> Tensor:
    ptrs = [pointers(ptr, points, names[0]), pointers(query_ptr, queries, names[1])]
    # One side's last clouds may be empty, and its batch vector then does not tell of them.
    length = max(map(len, ptrs))
    ptr, query_ptr = (torch.cat([each, each[-1:].expand(length - len(each))]) for each in ptrs)
    arrays = share(points), share(ptr), share(queries), share(query_ptr)
    found = core.search(*arrays, most, r, skips_self, threads := torch.get_num_threads())
    pairs = empty(2, len(found), dtype=torch.int64)
    found.copy_to(to_dlpack(pairs[0]), to_dlpack(pairs[1]), threads)
    return pairs


def _directions(x: Tensor, y: Tensor) -> list[Tensor]:
    """Unit vectors, whose distance rises as their cosine falls. A zero vector is at right angles
    to all others, so it gets a dimension of its own."""
    lengths = [each.double().norm(dim=1, keepdim=True) for each in (x, y)]
    units = [
        (each / own).nan_to_num_(0).to(x.dtype) for each, own in zip((x, y), lengths, strict=True)
    ]
    if all(each.all() for each in lengths):
        return units
    axes = torch.eye(2, dtype=x.dtype, device=x.device)
    return [torch.cat([units[at], (lengths[at] == 0) * axes[at]], 1) for at in (0, 1)]
