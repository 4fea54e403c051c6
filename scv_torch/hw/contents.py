"""Functional mode's pads. Numbers enter and leave them only as the requests to the cache say.

Whatever was never fetched, or never written back, is NaN.
"""

from typing import Any

import numpy as np

from scv_torch.hw.memory.pads import READ_ADJACENCY, READ_FEATURES, READ_SUMS, WRITE_SUMS, Layout
from scv_torch.hw.memory.traffic import Piece
from scv_torch.hw.processor.arithmetic import ENTERS, READ, WRITTEN_BACK, Operands


class Contents:
    """One processor's. The VPEs finish rows out of order, so they move each sum themselves, just
    before its row's next command."""

    def __init__(self, layout: Layout, features: np.ndarray) -> None:
        self._layout, self._features = layout, features
        self._commands = self._matrix_blocks = 0
        # The feature pad's rows, by slot and place in it, as their numbers in `features`.
        self._feature_pad: dict[tuple[int, int], int] = {}
        self._sum_pad: dict[int, int] = {}
        self._written_back = np.zeros(layout.rows, bool)

    def operands(self, piece: Piece) -> Operands:
        work, (_, _, requests, ends, places) = piece.work, piece.accesses
        if piece.is_last:
            self._written_back[self._row_at(requests >> 3)] = True
        layout, span, done = self._layout, self._layout.rows_per_fetch, 0
        value, found = work.value.copy(), np.empty(len(work.row), np.int64)
        moves, pending = np.zeros(len(work.row), np.uint8), requests.tolist()
        commands = zip(work.row.tolist(), work.col.tolist(), places.tolist(), strict=True)
        for i, (row, col, (feature_slot, sum_slot, _)) in enumerate(commands):
            move, issued = 0, int(ends[i, -1])
            for request in pending[done:issued]:
                block, kind = request >> 3, request & 7
                if kind == READ_FEATURES:
                    self._feature_pad[feature_slot, block % span] = block
                elif kind == READ_ADJACENCY:
                    self._matrix_blocks += block < layout.scan_base
                elif kind == WRITE_SUMS and self._row_at(block) == self._sum_pad.get(sum_slot):
                    self._written_back[self._row_at(block)] = True
                elif kind == READ_SUMS and self._row_at(block) == row:
                    move |= READ
            if self._sum_pad.get(sum_slot) != row:
                move |= ENTERS | WRITTEN_BACK * bool(self._written_back[row])
                self._sum_pad[sum_slot], self._written_back[row] = row, False
            done, moves[i] = issued, move
            found[i] = self._feature_pad.get((feature_slot, col % span), -1)
            self._commands += 1
            if self._commands * layout.command_bytes > self._matrix_blocks * layout.block_bytes:
                value[i] = np.nan
        return Operands(value, np.where(found[:, None] < 0, np.nan, self._features[found]), moves)

    def results(self, pad: np.ndarray, memory: np.ndarray) -> np.ndarray:
        """From each row's sums in both places, those in memory after the last write-backs."""
        return np.where(self._written_back[:, None], pad, memory)

    def _row_at(self, block: Any) -> Any:
        return (block - self._layout.partial_sum_base) % self._layout.rows
