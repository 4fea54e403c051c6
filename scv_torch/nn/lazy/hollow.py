"""Tensors without memory. They have a shape, strides and a place in the autograd graph, and torch
can make views of them. Nothing may compute on one."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from scv_torch._compat import (
    is_profiling,
    show_to_profiler,
    storage_without_memory,
    swap_tensors,
    without_dispatch,
    without_functions,
)

Result = TypeVar("Result")

# How torch's error begins when something asks for the memory of such a tensor.
NO_MEMORY = "Cannot access data pointer"
_CPU = torch.device("cpu")
_thread = threading.local()


def unseen(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """Calls it with every mode and subclass of torch's bypassed, and the profiler too."""
    with without_functions(), without_dispatch():
        if not is_profiling() or getattr(_thread, "is_hidden", False):
            return function(*args, **kwargs)
        # To record shapes it refers to each tensor, which torch then refuses to swap for another.
        try:
            _thread.is_hidden = True
            show_to_profiler(False)
            return function(*args, **kwargs)
        finally:
            show_to_profiler(True)
            _thread.is_hidden = False


def swap(first: Tensor, second: Tensor) -> None:
    """Swaps all but the Python objects."""
    try:
        swap_tensors(first, second)
    except RuntimeError as error:
        if not is_profiling():
            raise
        raise RuntimeError(
            "the profiler has recorded the shape of a fused message that a custom Function "
            "or TorchScript was given; profile without record_shapes, or set SCV_TORCH_DISABLE=lazy"
        ) from error


def hollow(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A contiguous one. Call this `unseen`."""
    return torch.empty(0, dtype=dtype, device=_CPU).set_(_storage(), 0, shape, ())


def give_memory(tensor: Tensor, memory: Tensor) -> None:
    """Has it show the memory of this contiguous tensor, where it now shows none. Its place in the
    autograd graph, its base and its version stay. Call this `unseen`."""
    tensor.data = memory.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


_storage = functools.cache(storage_without_memory)
