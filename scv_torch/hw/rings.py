"""Ring buffers, one for each processor, through which compiled code sees a long sequence.

Item `n` of processor `p` is `ring[p, n & (ring.shape[1] - 1)]`.
"""

from typing import Any

import numpy as np

from scv_torch.hw.compiled import inlined


def new_ring(processors: int, dtype: Any, least: int = 1, *inner: int) -> np.ndarray:
    return np.zeros((processors, 1 << (least - 1).bit_length(), *inner), dtype)


def with_room(ring: np.ndarray, items: int) -> np.ndarray:
    """The ring, or a larger one with the same items. Repeating it leaves each where it belongs."""
    if items <= ring.shape[1]:
        return ring
    copies = (1 << (items - 1).bit_length()) // ring.shape[1]
    raw = ring.view(np.uint8)  # NumPy copies structures field by field.
    return np.tile(raw, (1, copies, *[1] * (ring.ndim - 2))).view(ring.dtype)


def put(ring: np.ndarray, p: int, first: int, items: np.ndarray) -> None:
    start = first & (ring.shape[1] - 1)
    fitting = min(len(items), ring.shape[1] - start)
    ring[p, start : start + fitting] = items[:fitting]
    ring[p, : len(items) - fitting] = items[fitting:]


@inlined
def item(ring: np.ndarray, p: int, number: int) -> Any:
    return ring[p, np.uint64(number & (ring.shape[1] - 1))]
