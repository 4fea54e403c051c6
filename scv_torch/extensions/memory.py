"""Recycling freed memory. By default glibc maps each large tensor afresh, and the page faults can
take longer than the arithmetic."""

import ctypes
import os
import platform
import resource
import time
from collections.abc import Callable
from typing import Any

from scv_torch import _switches as switches
from scv_torch._free_memory import free_bytes
from scv_torch._native import core
from scv_torch.nn import automatic

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # mallopt's parameters.
_MOST_BYTES = 2**31 - 1  # It takes an int.
# Shares of the memory that is free at the start: of the largest block that is recycled, of what
# may lie unused at the heap's end, and below which all that is unused is handed back.
_BLOCK, _UNUSED, _SHORT = 1 / 16, 1 / 4, 1 / 4
_SECONDS = 1.0  # Between looks at the free memory.


def obstacle() -> str | None:
    """Why the allocator is left as it is, if so."""
    if platform.libc_ver()[0] != "glibc":
        return "this system has no glibc"
    if "malloc" in os.environ.get("LD_PRELOAD", ""):
        return "LD_PRELOAD replaces glibc's malloc"
    is_set = any(name.startswith(("MALLOC_MMAP_", "MALLOC_TRIM_")) for name in os.environ)
    if is_set or "glibc.malloc." in os.environ.get("GLIBC_TUNABLES", ""):
        return "the environment configures glibc's malloc"
    return switches.reason("recycling")


def begin() -> None:
    if obstacle():
        return
    libc, free = ctypes.CDLL(None), free_bytes()
    largest, unused = (min(int(free * share), _MOST_BYTES) for share in (_BLOCK, _UNUSED))
    if not libc.mallopt(_MMAP_THRESHOLD, largest):
        libc.mallopt(_MMAP_MAX, 0)  # Older releases refuse a threshold above 32 MB.
    libc.mallopt(_TRIM_THRESHOLD, unused)
    _prefer_huge_pages(libc, unused)
    automatic.wrappers.append(_Watch(libc, free * _SHORT))


def _prefer_huge_pages(libc: Any, nbytes: int) -> None:
    """For so much of the heap to come, which spares most misses of the address cache. Growing the
    heap takes no memory until that is written to, but it would count against a limit."""
    limits = resource.RLIMIT_AS, resource.RLIMIT_DATA
    if any(resource.getrlimit(each)[0] != resource.RLIM_INFINITY for each in limits):
        return
    libc.malloc.restype, piece = ctypes.c_void_p, nbytes // 16
    pieces = [libc.malloc(piece) for _ in range(14)]
    if all(pieces) and max(pieces) - min(pieces) < nbytes:
        core.prefer_huge_pages(min(pieces), max(pieces) - min(pieces) + piece)
    for each in pieces:
        libc.free(ctypes.c_void_p(each))


class _Watch:
    """As a model is called, hands the unused memory back if the machine is running short."""

    def __init__(self, libc: Any, least_free: float) -> None:
        self._libc, self._least_free, self._next_look = libc, least_free, 0.0

    def __call__(
        self, module: Any, name: str, args: Any, kwargs: Any, run: Callable[[], Any]
    ) -> Any:
        if (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _SECONDS
            if free_bytes() < self._least_free:
                self._libc.malloc_trim(0)
        return run()
