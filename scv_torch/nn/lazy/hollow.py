"""Tensors without memory. They have a shape, strides and a place in the autograd graph, and torch
can make views of them. Nothing may compute on one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from scv_torch._compat import storage_without_memory, without_dispatch, without_functions

Result = TypeVar("Result")

# How torch's error begins when something asks for the memory of such a tensor.
NO_MEMORY = "Cannot access data pointer"
_CPU = torch.device("cpu")


def unseen(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """Calls it with every mode and subclass of torch's bypassed."""
    with without_functions(), without_dispatch():
        return function(*args, **kwargs)


def hollow(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A contiguous one. Call this `unseen`."""
    return torch.empty(0, dtype=dtype, device=_CPU).set_(_storage(), 0, shape, ())


def give_memory(tensor: Tensor, memory: Tensor) -> None:
    """Has it show the memory of this contiguous tensor, where it now shows none. Its place in the
    autograd graph, its base and its version stay. Call this `unseen`."""
    tensor.data = memory.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


_storage = functools.cache(storage_without_memory)
