"""A 128-bit hash of a tensor's content. Every call of a layer takes one, so it uses the threads."""

import ctypes
import functools
import sys
from collections.abc import Hashable

import torch
import xxhash
from torch import Tensor

from scv_torch._native import core, is_readable, readable_copy

_PIECE = 128 << 10  # Bytes that are worth a task.
# ctypes would make a new class for each length, which takes longer than hashing a small graph.
_ANY_BYTES = ctypes.c_char * sys.maxsize


def fingerprint(tensor: Tensor) -> Hashable:
    tensor = tensor.contiguous() if is_readable(tensor) else readable_copy(tensor)
    address, size = tensor.data_ptr(), tensor.nbytes
    if size == 0:
        return tensor.dtype, b""
    if size >= 2 * _PIECE and (function := _native_hash()):
        pieces = core.hash_pieces(function, address, size, _PIECE, torch.get_num_threads())
        return tensor.dtype, size, xxhash.xxh3_128_digest(pieces)
    # Not .numpy(), which would leave the caller's tensor unable to resize.
    return tensor.dtype, xxhash.xxh3_128_digest(memoryview(_ANY_BYTES.from_address(address))[:size])


@functools.cache
def _native_hash() -> int | None:
    """The address of xxHash's own C function, if this build of its package exports that."""
    try:
        library = ctypes.CDLL(sys.modules[xxhash.xxh3_128_digest.__module__].__file__)
    except (AttributeError, KeyError, OSError):
        return None
    # The first chooses the widest vectors that the CPU has.
    found = (getattr(library, name, None) for name in ("XXH3_128bits_dispatch", "XXH3_128bits"))
    return next((ctypes.cast(each, ctypes.c_void_p).value for each in found if each), None)
