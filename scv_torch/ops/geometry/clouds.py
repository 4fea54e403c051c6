"""Checking a batch of point clouds, and handing it to the core."""

import math

import torch
from torch import Tensor

from scv_torch._native import is_readable, readable_copy
from scv_torch.storage.checks import INDEX_TYPES

# Outside these, a squared distance could leave the range of float32.
_SMALLEST, _LARGEST = 1e-12, 1e15


def coordinates(**named: Tensor) -> list[Tensor]:
    """As contiguous matrices on the CPU, all in float32 or all in float64."""
    matrices, largest = {}, 0.0
    for name, points in named.items():
        if points.dim() not in (1, 2) or points.is_complex() or points.layout != torch.strided:
            found = f"{points.dtype} {list(points.shape)}"
            raise ValueError(f"{name} must hold a row of real coordinates for each point ({found})")
        if id(points) not in matrices:
            matrix = points.detach().cpu()
            largest = max(largest, largest_finite(matrix, name))
            matrices[id(points)] = matrix if matrix.dim() == 2 else matrix.unsqueeze(1)
    widths = {each.size(1) for each in matrices.values()}
    if len(widths) > 1 or 0 in widths:
        raise ValueError(
            f"{' and '.join(named)} must have one number of coordinates (got {widths})"
        )
    is_narrow = all(each.is_floating_point() and each.itemsize <= 4 for each in matrices.values())
    dtype = torch.float32 if is_narrow and _SMALLEST < largest < _LARGEST else torch.float64
    if largest > 1e150:
        raise ValueError(f"a coordinate of {largest:.3g} is too large to be squared")
    matrices = {key: each.to(dtype).contiguous() for key, each in matrices.items()}
    matrices = {key: x if is_readable(x) else readable_copy(x) for key, x in matrices.items()}
    return [matrices[id(each)] for each in named.values()]


def largest_finite(values: Tensor, name: str) -> float:
    """The largest magnitude. It raises if one is not finite."""
    if not values.numel():
        return 0.0
    least, most = map(float, values.detach().aminmax())
    if not (math.isfinite(least) and math.isfinite(most)):
        raise ValueError(f"{name} has a coordinate that is NaN or infinite")
    return max(-least, most)


def pointers(ptr: Tensor | None, points: Tensor, name: str) -> Tensor:
    """Where each cloud begins, and the last one ends."""
    if ptr is None:
        return torch.tensor([0, len(points)], device="cpu")
    if ptr.dim() != 1 or not len(ptr) or ptr.dtype not in INDEX_TYPES:
        raise ValueError(f"the ptr of {name} must be a vector of integers")
    ptr = ptr.cpu().long()
    if ptr[0] != 0 or ptr[-1] != len(points) or (ptr[1:] < ptr[:-1]).any():
        raise ValueError(
            f"the batch vector of {name} must be sorted and have an entry for each of its "
            f"{len(points)} points, so that its ptr rises from 0 to that number (got {ptr})"
        )
    return ptr


def pointers_of_batch(index: Tensor, size: int | None = None) -> Tensor:
    """From each point's cloud. It is in the Python that TorchScript compiles."""
    if index.dim() != 1 or index.is_floating_point():
        raise ValueError("the batch vector must be a vector of integers")
    clouds = 0
    if index.numel() > 0:
        if bool((index[1:] < index[:-1]).any()):
            raise ValueError("the batch vector is not sorted")
        clouds = int(index[-1]) + 1
        if int(index[0]) < 0:
            raise ValueError("the batch vector has a negative entry")
    if size is not None:
        if size < clouds:
            raise ValueError(f"the batch vector names {clouds} clouds, but batch_size is {size}")
        clouds = size
    return torch.searchsorted(index.contiguous(), torch.arange(clouds + 1, device=index.device))
