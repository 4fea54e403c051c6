"""The compiled core, and how tensors are handed to it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

try:
    import scv_torch._core as core
except ImportError as error:
    raise ImportError(
        f"scv_torch's compiled core could not be loaded ({error}). "
        "Build it with `pip install .` in the checkout."
    ) from error

__all__ = ["core", "empty", "machine", "share", "zeros"]

_SMALLEST_RECYCLED = 1 << 18
_DLPACK_CODES = {torch.int64: 0, torch.bfloat16: 4}  # Other floats are 2.


def machine() -> dict[str, Any]:
    """The instruction sets and cache sizes that the kernels see."""
    return {
        "instruction_set": core.instruction_set(),
        "available_instruction_sets": core.instruction_sets(),
        **{f"l{level}_bytes": core.cache_bytes(level) for level in (1, 2, 3)},
    }


def _with_contiguous_rows(tensor: Tensor) -> Tensor:
    """The vector or matrix itself if a kernel can read it in place, otherwise a copy."""
    if tensor.is_neg() or tensor.data_ptr() % tensor.itemsize:
        return tensor.clone(memory_format=torch.contiguous_format)
    if tensor.is_contiguous():
        return tensor
    if tensor.dim() == 2 and tensor.stride(1) == 1 and tensor.stride(0) >= tensor.size(1):
        return tensor
    return tensor.contiguous()


def share(tensor: Tensor | None) -> Any:
    """An input as the core takes it, valid for one call."""
    return None if tensor is None else to_dlpack(_with_contiguous_rows(tensor))


def empty(*shape: int, dtype: torch.dtype) -> Tensor:
    """An output. A large one is recycled memory, which spares its page faults."""
    if math.prod(shape) * dtype.itemsize < _SMALLEST_RECYCLED:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch._C._from_dlpack(core.empty(shape, _DLPACK_CODES.get(dtype, 2), dtype.itemsize))


def zeros(*shape: int, dtype: torch.dtype) -> Tensor:
    return empty(*shape, dtype=dtype).zero_()
