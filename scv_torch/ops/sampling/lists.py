"""A graph as each node's list of neighbours, and how its arrays reach the core."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import is_readable, readable_copy

_READ_IN_PLACE = (torch.int64, torch.int32, torch.float32, torch.float64)


class Lists(NamedTuple):
    """Node i's edges are at the places ptr[i] to ptr[i + 1] - 1. The core checks what it reads.

    With times, each node's edges are in the order of time.
    """

    ptr: Tensor
    sources: Tensor
    ids: Tensor | None = None  # Of the edge at each place. Without them, that is the place.
    weights: Tensor | None = None
    edge_times: Tensor | None = None
    source_times: Tensor | None = None  # For each node that may be a source.

    def on_cpu(self) -> "Lists":
        return Lists(*map(readable, self))  # type: ignore[arg-type]


def readable(vector: Tensor | None) -> Tensor | None:
    """On the CPU, and in a type that the core reads."""
    if vector is None:
        return None
    if vector.is_complex():
        raise TypeError(f"weights and times must be real (got {vector.dtype})")
    if vector.dtype not in _READ_IN_PLACE:
        vector = vector.float() if vector.is_floating_point() else vector.long()
    vector = vector if vector.is_cpu else vector.cpu()
    vector = vector.squeeze(1) if vector.dim() == 2 else vector
    return vector if is_readable(vector) else readable_copy(vector)


def shared(vector: Tensor | None) -> Any:
    """With any stride, and valid for one call."""
    vector = readable(vector)
    return None if vector is None else to_dlpack(vector.detach())


def node_ids(ids: Tensor, name: str) -> Tensor:
    if ids.dim() != 1 or (ids.numel() and (ids.is_floating_point() or ids.dtype is torch.bool)):
        raise ValueError(f"{name} must be a vector of integers (got {ids.dtype} {list(ids.shape)})")
    return ids.to("cpu", torch.int64)


def random_seeds(count: int) -> list[int]:
    """From torch's generator, which manual_seed fixes and which differs between workers."""
    return torch.randint(1 << 62, (count,), device="cpu").tolist()
