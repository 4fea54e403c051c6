"""How the simulator's inner loops are compiled.

numba checks no bounds, so callers validate what they pass. It also notices changes to a function's
own file only: keep a compiled function, its helpers and its constants together, or pass it a
`fingerprint` of the other files.
"""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
import xxhash

# The loops allocate nothing, and run much faster without reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # There is no writable folder for the cache.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For helpers of compiled functions: passing them arrays would cost more than their work."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def record_type(names: str = "", *, int32: str = "", int8: str = "") -> np.dtype:
    """A structure of integers, int64 by default, whose fields compiled code reads by name."""
    kinds = (names, np.int64), (int32, np.int32), (int8, np.int8)
    return np.dtype([(name, kind) for some, kind in kinds for name in some.split()], align=True)


def fingerprint(*modules: ModuleType) -> np.ndarray:
    """An argument whose type changes with these modules' text. numba's cache goes by the types."""
    text = b"".join(Path(str(each.__file__)).read_bytes() for each in modules)
    return np.zeros(0, record_type(f"_{xxhash.xxh3_64_hexdigest(text)}"))
