"""The functions on point clouds, in the Python that TorchScript compiles."""

import torch
from torch import Tensor

from scv_torch.ops.geometry.clouds import pointers_of_batch


def _ptr(batch: Tensor | None, size: int | None) -> Tensor | None:
    return None if batch is None else pointers_of_batch(batch, size)


def _in_flow(pairs: Tensor, flow: str) -> Tensor:
    if flow not in ["source_to_target", "target_to_source"]:
        raise ValueError(f"flow must be 'source_to_target' or 'target_to_source' (got '{flow}')")
    return pairs.flip([0]) if flow == "source_to_target" else pairs


def knn(
    x: Tensor,
    y: Tensor,
    k: int,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    ptr_x, ptr_y = _ptr(batch_x, batch_size), _ptr(batch_y, batch_size)
    return torch.ops.torch_cluster.knn(x, y, ptr_x, ptr_y, k, cosine)


def knn_graph(
    x: Tensor,
    k: int,
    batch: Tensor | None = None,
    loop: bool = False,
    flow: str = "source_to_target",
    cosine: bool = False,
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    ptr = _ptr(batch, batch_size)
    return _in_flow(torch.ops.torch_cluster.knn(x, x, ptr, ptr, k, cosine, 1, not loop), flow)


def radius(
    x: Tensor,
    y: Tensor,
    r: float,
    batch_x: Tensor | None = None,
    batch_y: Tensor | None = None,
    max_num_neighbors: int = 32,
    num_workers: int = 1,
    batch_size: int | None = None,
    ignore_same_index: bool = False,
) -> Tensor:
    ptr_x, ptr_y, most = _ptr(batch_x, batch_size), _ptr(batch_y, batch_size), max_num_neighbors
    return torch.ops.torch_cluster.radius(x, y, ptr_x, ptr_y, r, most, 1, ignore_same_index)


def radius_graph(
    x: Tensor,
    r: float,
    batch: Tensor | None = None,
    loop: bool = False,
    max_num_neighbors: int = 32,
    flow: str = "source_to_target",
    num_workers: int = 1,
    batch_size: int | None = None,
) -> Tensor:
    ptr, most = _ptr(batch, batch_size), max_num_neighbors
    return _in_flow(torch.ops.torch_cluster.radius(x, x, ptr, ptr, r, most, 1, not loop), flow)


def nearest(
    x: Tensor, y: Tensor, batch_x: Tensor | None = None, batch_y: Tensor | None = None
) -> Tensor:
    return torch.ops.torch_cluster.nearest(x, y, _ptr(batch_x, None), _ptr(batch_y, None))


def fps(
    src: Tensor,
    batch: Tensor | None = None,
    ratio: Tensor | float | None = None,
    random_start: bool = True,
    batch_size: int | None = None,
    ptr: Tensor | list[int] | None = None,
) -> Tensor:
    if isinstance(ratio, Tensor):
        shares = ratio
    else:
        share = 0.5 if ratio is None else float(ratio)
        shares = torch.tensor(share, dtype=torch.promote_types(src.dtype, torch.float32))
    if isinstance(ptr, Tensor):
        bounds = ptr
    elif ptr is not None:
        bounds = torch.tensor(ptr)
    else:
        bounds = (
            torch.tensor([0, len(src)]) if batch is None else pointers_of_batch(batch, batch_size)
        )
    return torch.ops.torch_cluster.fps(src, bounds, shares, random_start)


def grid_cluster(
    pos: Tensor, size: Tensor, start: Tensor | None = None, end: Tensor | None = None
) -> Tensor:
    return torch.ops.torch_cluster.grid(pos, size, start, end)
