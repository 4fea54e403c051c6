"""Decides whether a graph's rows are worth grouping, and remembers the groups.

The work is done in csrc/grouping/. Here it is put off until it is needed, and given up at the first
sign that it will not pay.
"""

from collections.abc import Callable

import torch

from scv_torch._native import core

SortedRows = Callable[[], core.RowSorted]

FILL_HEIGHT = 3  # Of the vectors by which a graph's fill is measured.
# Where each feature row is read fewer times, writing the results out of order costs what it saves.
_LEAST_READS = 10
# Samplers and nearest-neighbour searches cap every degree, and their graphs serve one call.
_LARGEST_FAN_OUT = 64
# The share of their other columns that two rows with one in common must have in common.
_LEAST_SHARING = 0.08
# How many times more than by chance they must share for the graph to have communities.
_LEAST_LEAD = 1.5
# Later rounds find large communities, which matter only where the features come from memory.
_ROUNDS_IF_FEW, _ROUNDS, _ROUNDS_IF_FAINT = 5, 7, 14
_FEW_NODES = 1 << 15
# Meshes, crawls and batches of graphs are numbered better than any order that is found. Such an
# order's gain is below this; in a tie it still wins, because it makes fuller vectors.
_LEAST_GAIN = 0.9
# With fewer nodes, features of the usual widths stay near the core in any order. With more than
# the second number, they come from memory, and even a graph of low degree gains from an order.
_FEWEST_TO_REORDER = core.cache_bytes(2) // 256
_FAR_NODES = core.cache_bytes(3) // 1024


class Grouping:
    """What is known so far of one pattern's rows. Every answer depends on the pattern alone."""

    def __init__(self, rows: int, cols: int, nnz: int, thorough: bool = False) -> None:
        """With `thorough`, a graph of few nodes gets as many rounds as a large one."""
        self._cols = cols
        self._rounds = _ROUNDS if thorough or cols >= _FEW_NODES else _ROUNDS_IF_FEW
        self._possible = 0 < max(rows, cols) <= nnz
        self._often_read = nnz >= _LEAST_READS * cols
        self._sharing: tuple[float, float] | None = None
        self._fill: float | None = None
        self._gain: float | None = None
        self._orders: dict[int, core.RowOrder] = {}

    def fill(self, rows: SortedRows) -> float:
        """The mean number of non-zeros in a vector of height 3, or 1 if there is little to gain."""
        if self._fill is None:
            fill = 1.0
            if (
                self._possible
                and self._often_read
                and not rows().is_capped(_LARGEST_FAN_OUT)
                and self._sampled(rows)[0] >= _LEAST_SHARING
            ):
                fill = self._group(rows, FILL_HEIGHT)
            self._fill = fill
        return self._fill

    def has_communities(self, rows: SortedRows) -> bool:
        """Whether some order of the rows would keep the features in the caches."""
        fewest = _FEWEST_TO_REORDER if self._often_read else _FAR_NODES
        if not self._possible or self._cols < fewest:
            return False
        related, chance = self._sampled(rows)
        return related > _LEAST_LEAD * chance

    def gains_from_an_order(self, rows: SortedRows) -> bool:
        """Whether to reorder the rows even at height 1."""
        return self.has_communities(rows) and self._gain_of_order(rows) >= _LEAST_GAIN

    def order(self, rows: SortedRows, height: int) -> core.RowOrder:
        """An order in which each `height` consecutive rows are a group."""
        if height in self._orders:
            pass
        elif height > 1:
            self._group(rows, height)
        else:
            rounds = self._rounds if self._sampled(rows)[0] >= _LEAST_SHARING else _ROUNDS_IF_FAINT
            self._orders[1] = rows().order_rows(rounds, torch.get_num_threads())
        return self._orders[height]

    @property
    def nbytes(self) -> int:
        return sum(order.nbytes for order in self._orders.copy().values())

    def _sampled(self, rows: SortedRows) -> tuple[float, float]:
        if self._sharing is None:
            self._sharing = rows().sample_sharing()
        return self._sharing

    def _gain_of_order(self, rows: SortedRows) -> float:
        if self._gain is None:
            self._gain = rows().sample_gain(self.order(rows, 1), torch.get_num_threads())
        return self._gain

    def _group(self, rows: SortedRows, height: int) -> float:
        is_well_numbered = self._gain_of_order(rows) < _LEAST_GAIN
        nearby = rows().own_order() if is_well_numbered else self.order(rows, 1)
        self._orders[height], fill = rows().group_rows(nearby, height, torch.get_num_threads())
        return fill
