"""Whether glibc's malloc recycles large blocks, which a process settles as it starts.

By default each large tensor is a new mapping, and its page faults can take longer than the
arithmetic. Our outputs come from a pool, so a fair race lets the peers reuse memory as well.
`mallopt` could do that in place, but not undo it: any call fixes glibc's adaptive thresholds.
"""

import ctypes
import os
import platform
import resource
from collections.abc import Mapping

_RECYCLING = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 40)}
_THRESHOLDS = (*_RECYCLING, "MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_")


def obstacle() -> str:
    """Why the allocator cannot be chosen here; empty if it can."""
    if platform.libc_ver()[0] != "glibc":
        return "this system has no glibc"
    if "malloc" in os.environ.get("LD_PRELOAD", ""):
        return "LD_PRELOAD replaces glibc's malloc"
    if "glibc.malloc." in os.environ.get("GLIBC_TUNABLES", ""):
        return "GLIBC_TUNABLES configures glibc's malloc"
    return ""


def variables(recycled: bool) -> Mapping[str, str]:
    """The environment of a process with recycled memory, or with glibc's defaults."""
    if obstacle():
        return os.environ
    others = {name: value for name, value in os.environ.items() if name not in _THRESHOLDS}
    return others | _RECYCLING if recycled else others


def is_recycling() -> bool:
    return _RECYCLING.items() <= os.environ.items() and not obstacle()


def page_faults() -> int:
    """How many new pages of memory this process has touched so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt


def release_freed_memory() -> None:
    """What is kept for recycling looks used to the system until it is handed back."""
    if is_recycling():
        ctypes.CDLL(None).malloc_trim(0)


def describe(recycled: bool, tuned: bool) -> str:
    """The report's note."""
    if reason := obstacle():
        failure = "Recycled memory" if recycled or tuned else "glibc's default"
        return f"Allocator: as found. {failure} could not be arranged, because {reason}."
    settings = " ".join(f"{name}={value}" for name, value in _RECYCLING.items())
    recycling = f"glibc with recycled memory ({settings})"
    if recycled:
        return f"Allocator: {recycling}, for every contender."
    if tuned:
        return f'Allocator: glibc\'s default for "vs default PyG"; {recycling} for the others.'
    return "Allocator: glibc's default."
