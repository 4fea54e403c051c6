"""What a dataflow is, and the schedule of commands that follows from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scv_torch.hw.config import LINE_BYTES, WORD_BYTES, HardwareConfig
from scv_torch.hw.stream import Graph

_BLOCK = 1 << 16  # Non-zeros at a time, so that temporaries stay in the host's cache.
NO_SKIPS = np.empty(0, np.int64)
NO_VALUES: np.ndarray = np.empty(0, np.float64)


@dataclass(frozen=True)
class Job:
    """The product that a dataflow is to order. `width` is that of one slice of the features."""

    config: HardwareConfig
    rows: int
    cols: int
    nnz: int
    width: int

    @property
    def cache_rows(self) -> int:
        """How many rows of this width the cache holds."""
        return max(2, self.config.cache_bytes // (row_lines(self.width) * LINE_BYTES))


def row_lines(width: int) -> int:
    return -(-width * WORD_BYTES // LINE_BYTES)


class Work(NamedTuple):
    """Commands: output[row] += value * features[col]."""

    row: np.ndarray
    col: np.ndarray
    skipped: np.ndarray = NO_SKIPS  # Entries that are read and passed over before each.
    value: np.ndarray = NO_VALUES  # Only in functional mode.


class Dataflow(ABC):
    """An order of work. Subclass it, define `key`, and pass an instance as `format=`.

    Attributes:
        name: Its name in reports.
        fixed_rows: Row r always goes to VPE r mod vpes, and not to the shortest queue.
        prefetch: The format tells ahead of time which feature rows will be needed.
        index_bytes: What the format stores per non-zero, besides its value.
        group_bytes: What it stores per distinct key, such as a pointer.
    """

    name = "custom"
    fixed_rows = False
    prefetch = True
    index_bytes = 8
    group_bytes = 0
    _order_depends_on_width = True  # If not, ops on one graph share a schedule.
    _pins_features = False  # Half of the cache is set aside for feature rows.

    @abstractmethod
    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        """An integer for each of a batch of non-zeros, whose rows and columns are int64.

        They run in rising order of key; equal keys run by row and then by column.
        """

    def _rows_per_fetch(self, config: HardwareConfig) -> int:
        """How many neighbouring feature rows are fetched when one of them is needed."""
        return 1

    def _schedule(self, graph: Graph, job: Job) -> "Schedule":
        return SortedSchedule(self, graph, job)


class Schedule(ABC):
    """A sequence of commands, produced a piece at a time."""

    rows: int
    cols: int
    commands: int
    index_bytes: int  # Of the stored matrix, values apart.
    skipped = 0  # In all.

    @abstractmethod
    def take(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        """The commands in [start, stop), with their share of the matrix's `values` if given."""

    def begun_before(self, position: int) -> np.ndarray | bool:
        """Which output rows hold an unfinished sum from before `position`, for sampled runs."""
        return False


class SortedSchedule(Schedule):
    """One command per non-zero, in the order of a dataflow's keys."""

    def __init__(self, dataflow: Dataflow, graph: Graph, job: Job) -> None:
        self.graph, self.rows, self.cols, self.commands = graph, graph.rows, graph.cols, graph.nnz
        self.order, self.opens_group = _sort(_keys(dataflow, graph, job))
        groups = np.count_nonzero(self.opens_group)
        self.index_bytes = int(graph.nnz * dataflow.index_bytes + groups * dataflow.group_bytes)

    def take(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        entries = self.order[start:stop]
        value = NO_VALUES if values is None else values[entries]
        return Work(self.graph.row.take(entries), self.graph.col.take(entries), value=value)

    def begun_before(self, position: int) -> np.ndarray:
        return self._first_use < position

    @cached_property
    def _first_use(self) -> np.ndarray:
        first = np.full(self.rows, self.commands)
        for start in range(0, self.commands, _BLOCK):
            row = self.graph.row.take(self.order[start : start + _BLOCK])
            np.minimum.at(first, row, np.arange(start, start + len(row)))
        return first


def _keys(dataflow: Dataflow, graph: Graph, job: Job) -> np.ndarray:
    keys = np.empty(graph.nnz, np.int64)
    for start in range(0, graph.nnz, _BLOCK):
        block = slice(start, start + _BLOCK)
        row, col = graph.row[block].astype(np.int64), graph.col[block].astype(np.int64)
        key = np.asarray(dataflow.key(row, col, job))
        if key.shape != row.shape or not np.can_cast(key.dtype, np.int64):
            raise ValueError(
                f"{type(dataflow).__name__}.key must return one int64 per non-zero "
                f"(got {key.dtype} of shape {key.shape} for {len(row):,})"
            )
        keys[block] = key
    return keys


def _sort(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stable order of the keys, which it consumes, and where each distinct key starts in it."""
    opens = np.ones(len(keys), bool)
    bits = len(keys).bit_length()
    if keys.min() < 0 or int(keys.max()).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        opens[1:] = keys[order[1:]] != keys[order[:-1]]
        return order, opens
    # Sorting each key with its position in the low bits is many times faster than an argsort.
    in_order = bool((keys[1:] >= keys[:-1]).all())
    for start in range(0, len(keys), _BLOCK):
        block = keys[start : start + _BLOCK]
        block <<= bits
        block |= np.arange(start, start + len(block))
    if not in_order:
        keys.sort()
    for start in range(0, len(keys), _BLOCK):
        block = keys[start : start + _BLOCK + 1] >> bits
        opens[start + 1 : start + len(block)] = block[1:] != block[:-1]
    keys &= (1 << bits) - 1
    return keys, opens
