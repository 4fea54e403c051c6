"""What one processor moves. Hits and misses are reckoned in the dataflow's order, so they do not
depend on timing, and each model of time takes the same pieces."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from scv_torch.hw.dataflows.base import Work
from scv_torch.hw.memory import OPERANDS
from scv_torch.hw.memory.cache import Cache
from scv_torch.hw.memory.pads import Accesses, Layout, Pads
from scv_torch.hw.sharing import Claims

_NO_WORK = Work(np.empty(0, np.int32), np.empty(0, np.int32))


class Piece(NamedTuple):
    """Some commands, and all that they move. The last piece has only the final write-backs."""

    work: Work
    accesses: Accesses
    missed: np.ndarray  # The requests that go on to DRAM.
    missed_before: np.ndarray  # How many have gone before each request to the cache, and in all.
    is_last: bool = False


class Traffic:
    """A processor's pads and its cache."""

    def __init__(self, layout: Layout, claims: Claims, cache: Cache) -> None:
        self.pads, self.cache, self._block_bytes = Pads(layout, claims), cache, layout.block_bytes
        self._blocks = {level: np.zeros(len(OPERANDS), np.int64) for level in ("cache", "dram")}

    def of(self, work: Work, locate: bool = False) -> Piece:
        accesses = self.pads.access(work, locate)
        return Piece(work, accesses, *self.cache.access(accesses.requests))

    def last(self, flushes: bool = True) -> Piece:
        """With `flushes`, it takes the results that are left on the chip to DRAM."""
        piece = self.of(_NO_WORK)._replace(is_last=True)
        if not flushes:
            return piece
        requests = self.pads.flush()
        missed = np.concatenate([self.cache.access(requests)[0], self.cache.flush()])
        return piece._replace(accesses=piece.accesses._replace(requests=requests), missed=missed)

    def count(self, piece: Piece) -> None:
        for level, requests in (("cache", piece.accesses.requests), ("dram", piece.missed)):
            self._blocks[level] += np.bincount(requests >> 1 & 3, minlength=len(OPERANDS))

    def counts(self) -> Counter[str]:
        """The rows fetched so far, and the bytes of the pieces that were counted."""
        counts = Counter(self.pads.counts())
        for level, blocks in self._blocks.items():
            for operand, number in zip(OPERANDS, blocks.tolist(), strict=True):
                counts[f"{operand}_{level}_bytes"] = number * self._block_bytes
        return counts
