"""A set-associative, least-recently-used, write-back cache of whole rows."""

from typing import Any

import numpy as np

from scv_torch.hw.compiled import compiled
from scv_torch.hw.memory import OPERANDS

_FEATURES = OPERANDS.index("feature")
_EMPTY = -2  # No block's request, and not dirty.


class Cache:
    """With `pins_features`, feature rows have half of the sets to themselves."""

    def __init__(self, blocks: int, ways: int, pins_features: bool) -> None:
        parts = 2 if pins_features else 1
        ways = min(ways, blocks // parts)
        # Each set lists its blocks from the newest, as requests whose write bit means dirty.
        self._sets = np.full((parts, blocks // parts // ways, ways), _EMPTY, np.int64)

    def access(self, requests: np.ndarray) -> np.ndarray:
        """The requests that go on to DRAM."""
        missed = np.empty(2 * len(requests), np.int64)
        return missed[: _access(self._sets, requests, missed)]

    def flush(self) -> np.ndarray:
        return np.sort(self._sets[self._sets & 1 == 1])


@compiled
def _access(sets: Any, requests: Any, missed: Any) -> int:
    parts, count, ways = sets.shape
    size = 0
    for request in requests:
        part = 1 if parts == 2 and request >> 1 & 3 == _FEATURES else 0
        index = np.uint64(request >> 3) % np.uint64(count)
        # One sweep both looks for the block and moves the newer ones down.
        carried, hit = request, False
        for way in range(ways):
            carried, sets[part, index, way] = sets[part, index, way], carried
            if carried >> 1 == request >> 1:
                sets[part, index, 0] |= carried
                hit = True
                break
        if not hit:
            if carried & 1:
                missed[size] = carried
                size += 1
            if not request & 1:  # A write covers its whole block, so nothing is read for it.
                missed[size] = request
                size += 1
    return size
