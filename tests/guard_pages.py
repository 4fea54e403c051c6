"""Tensors that lie against a page which cannot be touched. Sanitizers cannot see generated code,
but one read or write past such a tensor ends the process."""

import ctypes
import math
import mmap

import torch

_protect = ctypes.CDLL(None).mprotect
_protect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def guarded(*shape, dtype, at_end):
    """Full of NaN. It ends at a guard page, or else begins at one."""
    size, page = math.prod(shape) * dtype.itemsize, mmap.PAGESIZE
    inside = max(-(-size // page), 1) * page
    memory = torch.frombuffer(mmap.mmap(-1, inside + 2 * page), dtype=torch.uint8)
    for guard in (0, page + inside):
        assert _protect(memory.data_ptr() + guard, page, 0) == 0
    first = page + (inside - size) * at_end
    return memory[first : first + size].view(dtype).view(shape).fill_(math.nan)
