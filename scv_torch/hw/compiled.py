"""How the simulator's inner loops are compiled.

numba checks no bounds, so callers validate what they pass. It also notices changes to a function's
own file only: keep a compiled function, its helpers and its constants together.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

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


def record_type(names: str, kind: type = np.int64) -> np.dtype:
    """A structure of integers, whose fields compiled code reads as attributes."""
    return np.dtype([(name, kind) for name in names.split()], align=True)
