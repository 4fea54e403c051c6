"""The compiled core, and how tensors are handed to it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._compat import is_profiling
from scv_torch._pool import current_pool

try:
    import scv_torch._core as core
except ImportError as error:
    raise ImportError(
        f"scv_torch's compiled core could not be loaded ({error}). "
        "Build it with `pip install .` in the checkout."
    ) from error

__all__ = [
    "allocator_like",
    "core",
    "empty",
    "is_pooled",
    "is_readable",
    "machine",
    "readable_copy",
    "share",
    "zeros",
]

_CPU = torch.device("cpu")
# From this size a result holds a whole huge page, and its page faults cost more than the pool does.
_LARGE = 4 << 20


def machine() -> dict[str, Any]:
    """The instruction sets and cache sizes that the kernels see."""
    return {
        "instruction_set": core.instruction_set(),
        "available_instruction_sets": core.instruction_sets(),
        **{f"l{level}_bytes": core.cache_bytes(level) for level in (1, 2, 3)},
    }


def is_readable(tensor: Tensor) -> bool:
    """Whether its numbers lie, aligned, at its address. A negation may be pending, and autograd
    gives some gradients that are all zero no memory, so that their address is only their offset."""
    address, itemsize = tensor.data_ptr(), tensor.itemsize
    has_memory = address != tensor.storage_offset() * itemsize
    return has_memory and not address % itemsize and not tensor.is_neg()


def readable_copy(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(
        tensor.detach()
    )


def share(tensor: Tensor | None) -> Any:
    """An input as the core takes it, valid for one call. It is copied if a kernel could not read
    it in place: as a vector, or as a matrix with contiguous rows."""
    if tensor is None:
        return None
    if not is_readable(tensor):
        return to_dlpack(readable_copy(tensor))
    if tensor.is_contiguous() or (
        tensor.dim() == 2 and tensor.stride(1) == 1 and tensor.stride(0) >= tensor.size(1)
    ):
        return to_dlpack(tensor)
    return to_dlpack(tensor.contiguous())


def is_pooled(nbytes: int) -> bool:
    return nbytes >= _LARGE


def empty(*shape: int, dtype: torch.dtype) -> Tensor:
    """An ordinary tensor. A large one reuses memory or asks for huge pages, because faulting in
    small ones takes longer than most products do."""
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes < _LARGE:
        return torch.empty(shape, dtype=dtype, device=_CPU)
    # The profiler is to see every allocation.
    pool = None if is_profiling() else current_pool()
    if pool is not None and (out := pool.take(shape, dtype, nbytes)) is not None:
        return out
    keeps = pool is not None and pool.make_room(nbytes)
    out = torch.empty(*shape, dtype=dtype, device=_CPU)
    core.prefer_huge_pages(out.data_ptr(), nbytes)
    if pool is not None and keeps:
        pool.keep(out)
    return out


def allocator_like(x: Tensor, shape: tuple[int, int]) -> Callable[[Tensor], Tensor]:
    """The quickest `empty(*shape, dtype=x.dtype)`, given a tensor laid out like `x`."""
    if shape == x.shape and x.is_contiguous() and x.nbytes < _LARGE:
        return torch.empty_like
    return lambda x: empty(*shape, dtype=x.dtype)


def zeros(*shape: int, dtype: torch.dtype) -> Tensor:
    return empty(*shape, dtype=dtype).zero_()
