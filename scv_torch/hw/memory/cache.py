"""A set-associative, least-recently-used, write-back cache of whole rows."""

from typing import Any

import numpy as np

from scv_torch.hw.compiled import compiled
from scv_torch.hw.memory import OPERANDS

_FEATURES = OPERANDS.index("feature")
_EMPTY = -2  # No block's request, and not dirty.
_PINNED, _LOADED = 1, 2
NONE_PINNED = np.empty(0, bool)


class Cache:
    """With `splits`, feature rows have half of the sets to themselves. The blocks of features that
    `pinned` marks never leave, and the sets have the room that they leave."""

    def __init__(
        self, blocks: int, ways: int, splits: bool = False, pinned: np.ndarray = NONE_PINNED
    ) -> None:
        self.blocks, parts = blocks, 2 if splits else 1
        self._pinned = pinned.astype(np.int8)
        each = (blocks - int(np.count_nonzero(pinned))) // parts
        ways = min(ways, each)
        # Each set lists its blocks from the newest, as requests whose write bit means dirty.
        self._sets = np.full((parts, each // ways, ways), _EMPTY, np.int64)

    def access(self, requests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The requests that go on to DRAM, and how many have gone before each of those given, and
        in all."""
        missed, before = (
            np.empty(2 * len(requests), np.int64),
            np.empty(len(requests) + 1, np.int64),
        )
        _access(self._sets, self._pinned, requests, missed, before)
        return missed[: before[-1]], before

    def flush(self) -> np.ndarray:
        return np.sort(self._sets[self._sets & 1 == 1])


class NoCache(Cache):
    """For a run that needs the pads' misses alone."""

    def __init__(self) -> None:
        super().__init__(1, 1)

    def access(self, requests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().access(requests[:0])


@compiled
def _access(sets: Any, pinned: Any, requests: Any, missed: Any, before: Any) -> None:
    parts, count, ways = sets.shape
    size = 0
    for number, request in enumerate(requests):
        before[number], block = size, request >> 3
        if block < len(pinned) and pinned[block]:
            if pinned[block] == _PINNED:
                pinned[block], missed[size] = _LOADED, request
                size += 1
            continue
        part = 1 if parts == 2 and request >> 1 & 3 == _FEATURES else 0
        index = np.uint64(block) % np.uint64(count)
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
    before[len(requests)] = size
