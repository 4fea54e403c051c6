"""Reuses the memory of large results, because fresh pages take longer than most kernels do.

The pool keeps a reference to some of the storages that it hands out, and hands one out again once
that reference is the last. Results are therefore ordinary tensors from torch's own allocator.
"""

import ctypes
import functools
import resource
import sys
import weakref
from collections import deque

import torch
from torch import Tensor, UntypedStorage

from scv_torch import _switches as switches
from scv_torch._compat import OFF, POOL, has_tensors
from scv_torch._free_memory import free_bytes

_MOST_BYTES = 384 << 20
_SHARE_OF_FREE_MEMORY = 1 / 32
_SLACK = 4 / 3  # Mini-batches differ in size, so a storage may be this much larger than its tensor.
_FREED_BLOCK = 16 << 20
_CPU = torch.device("cpu")


class Pool:
    """Each step on `_kept` is atomic, so threads need no lock, which a fork could leave held."""

    def __init__(self) -> None:
        self._kept: dict[int, UntypedStorage] = {}  # By their addresses, the oldest first.
        self._recent_sizes: deque[int] = deque(maxlen=16)

    def take(self, shape: tuple[int, ...], dtype: torch.dtype, nbytes: int) -> Tensor | None:
        """A tensor on a storage that nothing else uses, if there is one of about this size."""
        # Of equal ones, the newest is the likeliest to be in the caches.
        sizes = {address: each.nbytes() for address, each in reversed(self._kept.copy().items())}
        for address in sorted(sizes, key=sizes.__getitem__):
            storage = self._claim(address) if nbytes <= sizes[address] <= nbytes * _SLACK else None
            if storage is not None and storage.nbytes() >= nbytes:
                out = torch.empty(0, dtype=dtype, device=_CPU)
                out.set_(storage, 0, shape)  # type: ignore[call-overload]
                # torch.save writes a whole storage, so no earlier result may be left in it.
                ctypes.memset(address + nbytes, 0, storage.nbytes() - nbytes)
                self._kept[address] = storage
                return out
        return None

    def make_room(self, nbytes: int) -> bool:
        """Prepares for a fresh allocation, and tells whether that will be worth keeping."""
        recurs = any(1 / _SLACK <= nbytes / size <= _SLACK for size in self._recent_sizes.copy())
        self._recent_sizes.append(nbytes)
        # A new size means new work, which should not come on top of what the old work left.
        limit = self._limit if recurs and not _has_address_limit() else 0
        for address, storage in self._kept.copy().items():
            if nbytes / _SLACK <= storage.nbytes() < nbytes and not has_tensors(storage):
                self._kept.pop(address, None)  # The new one will serve in its place.
        self._trim(limit - nbytes)
        return nbytes <= limit

    def keep(self, tensor: Tensor) -> None:
        self._kept[tensor.data_ptr()] = tensor.untyped_storage()

    @functools.cached_property
    def _limit(self) -> int:
        return min(_MOST_BYTES, int(free_bytes() * _SHARE_OF_FREE_MEMORY))

    def _claim(self, address: int) -> UntypedStorage | None:
        storage = self._kept.get(address)
        if storage is None or has_tensors(storage):
            return None
        if self._kept.pop(address, None) is not storage or has_tensors(storage):
            return None  # Another thread was quicker.
        # Its last user may have kept the storage itself, moved it, or lent it to NumPy.
        alone = sys.getrefcount(storage) == _SOLE_OWNER
        return storage if alone and _is_as_made(storage, address) else None

    def _trim(self, limit: int) -> None:
        kept = self._kept.copy()
        total = sum(storage.nbytes() for storage in kept.values())
        for address, storage in kept.items():
            if total <= limit:
                break
            total -= storage.nbytes()
            self._kept.pop(address, None)


_current: weakref.ref[Pool] | None = None


def current_pool() -> Pool | None:
    return None if _current is None or _is_off() else _current()


def shared_pool() -> Pool:
    """The one pool. Only converted graphs and modules hold it, so it goes with the last of them."""
    global _current
    pool = current_pool() or Pool()
    _current = weakref.ref(pool)
    if not _is_off():
        _let_malloc_keep_small_results()
    return pool


def _is_off() -> bool:
    return POOL in OFF or "pool" in switches.off


@functools.cache
def _let_malloc_keep_small_results() -> None:
    """glibc returns the end of its heap to the system once that is twice the largest block ever
    freed. Without PyG's tensors of messages that is so little that a model's results would be
    faulted in anew at every call. So one block is freed here, and none of its pages is touched."""
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_FREED_BLOCK))))


def _has_address_limit() -> bool:
    """Under one, idle memory could make someone else's allocation fail."""
    kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in kinds)


def _is_as_made(storage: UntypedStorage, address: int) -> bool:
    return storage.data_ptr() == address and storage.resizable() and not storage.is_shared()


def _references_of_a_local() -> int:
    storage = torch.empty(1, device=_CPU).untyped_storage()
    return sys.getrefcount(storage)


_SOLE_OWNER = _references_of_a_local()
