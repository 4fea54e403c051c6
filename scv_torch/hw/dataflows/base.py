"""What a dataflow is, and the schedule of commands that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scv_torch.hw.compiled import compiled
from scv_torch.hw.config import LINE_BYTES, WORD_BYTES, HardwareConfig
from scv_torch.hw.ops import Graph
from scv_torch.hw.shape import row_lines

_BLOCK = 1 << 16  # Non-zeros at a time, so that temporaries stay in the host's cache.
NO_SKIPS = np.empty(0, np.int64)
NO_VALUES: np.ndarray = np.empty(0, np.float64)
NO_BARRIERS = np.empty(0, bool)
_Key = TypeVar("_Key", bound=Callable[..., np.ndarray])


@dataclass(frozen=True)
class Job:
    """The product that a dataflow is to order. `width` is that of one slice of the features."""

    config: HardwareConfig
    rows: int
    cols: int
    nnz: int
    width: int
    element_bytes: int = WORD_BYTES
    _graph: Any = field(default=None, repr=False)

    @property
    def cache_rows(self) -> int:
        """How many rows of this width the cache holds."""
        row_bytes = row_lines(self.width, self.element_bytes) * LINE_BYTES
        return max(2, self.config.cache_bytes // row_bytes)

    @property
    def feature_pad_rows(self) -> int:
        return self.config.feature_pad_bytes // (self.width * self.element_bytes)

    @property
    def partial_sum_pad_rows(self) -> int:
        return self.config.partial_sum_pad_bytes // (self.width * self.element_bytes)

    @cached_property
    def row_degrees(self) -> np.ndarray:
        """Each row's number of non-zeros."""
        return np.bincount(self._graph.row, minlength=self.rows)

    @cached_property
    def col_degrees(self) -> np.ndarray:
        return np.bincount(self._graph.col, minlength=self.cols)

    @property
    def nonzeros(self) -> tuple[np.ndarray, np.ndarray]:
        """A copy of every non-zero's row and column, sorted by row and then by column."""
        return self._graph.row.astype(np.int64), self._graph.col.astype(np.int64)

    def features_that_fit(self, feature_rows: int, partial_sum_rows: int) -> int:
        """The widest slice with which the pads hold so many rows, in whole beats if possible."""
        config = self.config
        row_bytes = min(
            config.feature_pad_bytes // feature_rows,
            config.partial_sum_pad_bytes // partial_sum_rows,
        )
        fitting = max(1, row_bytes // self.element_bytes)
        if self.width <= fitting:
            return self.width
        return fitting if fitting < config.pes else fitting // config.pes * config.pes


class Work(NamedTuple):
    """Commands: output[row] += value * features[col]."""

    row: np.ndarray
    col: np.ndarray
    skipped: np.ndarray = NO_SKIPS  # Entries that are read and passed over before each.
    value: np.ndarray = NO_VALUES  # Only in functional mode.
    waits: np.ndarray = NO_BARRIERS  # Whether all the commands before it have to finish first.
    # The dataflow's advice, where it gives any.
    foreseen: np.ndarray = np.empty(0, bool)
    feature_ranks: np.ndarray = np.empty(0, np.int64)
    sum_ranks: np.ndarray = np.empty(0, np.int64)


class Dataflow(ABC):
    """An order of work. Subclass it, define `key`, and pass an instance as `format=`.

    Attributes:
        name: Its name in reports.
        fixed_rows: Row r always goes to VPE r mod vpes, and not to the shortest queue.
        prefetch: The format tells ahead of time which feature rows will be needed.
        prefetch_partial_sums: It also tells which partial sums will have to come back.
        index_bytes: What the format stores per non-zero, besides its value.
        group_bytes: What it stores per distinct key, such as a pointer.
    """

    name = "custom"
    fixed_rows = False
    prefetch = True
    prefetch_partial_sums = False
    index_bytes = 8
    group_bytes = 0
    _order_depends_on_width = True  # If not, ops on one graph share a schedule.
    _splits_cache = False  # Half of the cache is set aside for feature rows.

    @abstractmethod
    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        """An integer for each of the graph's non-zeros, whose rows and columns are int64.

        They run in rising order of key; equal keys run by row and then by column.
        """

    def assign_rows(self, job: Job) -> np.ndarray | None:
        """The VPE of each of `job.rows` rows, or None to go by `fixed_rows`."""
        return None

    def barrier_groups(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray | None:
        """An integer for each non-zero, or None for no barriers.

        Where it changes from one command to the next, the VPEs first finish all that is queued.
        """
        return None

    def features_per_slice(self, job: Job) -> int:
        """How many of the op's `job.width` features run at a time.

        By default it is as many as let the partial sums of `config.height` rows fit in their pad.
        """
        return job.features_that_fit(self._rows_per_fetch(job.config), job.config.height)

    def prefetch_mask(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray | None:
        """For each non-zero, whether the prefetcher may fetch its rows; None means all.

        The non-zeros are given in the order in which they run.
        """
        return None

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        """The numbers of the rows that stay in a memory once they have been fetched, or None.

        `memory` is a pad, "features" or "partial_sums", or "cache" for rows of features there.
        """
        return None

    def eviction_ranks(
        self, pad: str, row: np.ndarray, col: np.ndarray, job: Job
    ) -> np.ndarray | None:
        """For each non-zero, the rank that its row then has in this pad, or None.

        The row of the lowest rank is evicted, and among equals the least recently used. `pad` is
        "features" or "partial_sums", and the non-zeros are given in the order in which they run.
        """
        return None

    def _rows_per_fetch(self, config: HardwareConfig) -> int:
        """How many neighbouring feature rows are fetched when one of them is needed."""
        return 1

    def _schedule(self, graph: Graph, job: Job) -> "Schedule":
        return SortedSchedule(self, graph, job)


def elementwise(key: _Key) -> _Key:
    """Marks a key that looks at each non-zero alone, and so can be given a batch at a time."""
    key.is_elementwise = True  # type: ignore[attr-defined]
    return key


def checked_integers(found: Any, count: int, source: Any, per: str) -> np.ndarray:
    """What one of a dataflow's methods returned."""
    array = np.asarray(found)
    if array.shape != (count,) or not np.can_cast(array.dtype, np.int64):
        raise ValueError(
            f"{getattr(source, '__qualname__', source)} must return an array with one int64 "
            f"per {per} (got {array.dtype} of shape {array.shape} for {count:,})"
        )
    return array


class Schedule(ABC):
    """A sequence of commands, produced a piece at a time."""

    rows: int
    cols: int
    commands: int
    index_bytes: int  # Of the stored matrix, values apart.
    skipped = 0  # In all.
    nonzeros = 0  # Of the graph that was sorted for it.

    @abstractmethod
    def take(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        """The commands in [start, stop), with their share of the matrix's `values` if given."""

    @property
    def longest_run(self) -> int:
        """The most commands in a row that have one output row."""
        return 1

    def begun_before(self, position: int) -> np.ndarray | bool:
        """Which output rows hold an unfinished sum from before `position`, for sampled runs."""
        return False


class SortedSchedule(Schedule):
    """One command per non-zero, in the order of a dataflow's keys."""

    def __init__(self, dataflow: Dataflow, graph: Graph, job: Job) -> None:
        self.graph, self.rows, self.cols, self.commands = graph, graph.rows, graph.cols, graph.nnz
        self.nonzeros = graph.nnz
        self.order, self.opens_group = _sort(_keys(dataflow, graph, job))
        groups = np.count_nonzero(self.opens_group)
        self.index_bytes = int(graph.nnz * dataflow.index_bytes + groups * dataflow.group_bytes)
        self._barrier_groups = None
        if type(dataflow).barrier_groups is not Dataflow.barrier_groups:
            found = dataflow.barrier_groups(*job.nonzeros, job)
            if found is not None:
                source = dataflow.barrier_groups
                self._barrier_groups = checked_integers(found, graph.nnz, source, "non-zero")

    def take(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        entries = self.order[start:stop]
        value = NO_VALUES if values is None else values[entries]
        work = Work(self.graph.row.take(entries), self.graph.col.take(entries), value=value)
        if self._barrier_groups is None:
            return work
        groups = self._barrier_groups[np.append(self.order[max(0, start - 1)], entries)]
        return work._replace(waits=groups[1:] != groups[:-1])

    @property
    def longest_run(self) -> int:
        starts = np.flatnonzero(np.diff(self.graph.row[self.order], prepend=-1, append=-1))
        return int(np.diff(starts).max())

    def begun_before(self, position: int) -> np.ndarray:
        return self._first_use < position

    def rearrange(self, starts: np.ndarray, order: np.ndarray) -> None:
        """Cuts the commands at `starts`, which are starts of groups, and runs the parts in this
        order."""
        bounds = np.append(starts, self.commands)
        before = self.order, self.opens_group
        self.order, self.opens_group = map(np.empty_like, before)
        _copy_parts(bounds, order, before, (self.order, self.opens_group))

    @cached_property
    def _first_use(self) -> np.ndarray:
        first = np.full(self.rows, self.commands)
        _find_first_uses(self.graph.row, self.order, first)
        return first


@compiled
def _copy_parts(bounds: Any, order: Any, source: Any, target: Any) -> None:
    done = 0
    for part in order:
        for place in range(bounds[part], bounds[part + 1]):
            target[0][done], target[1][done] = source[0][place], source[1][place]
            done += 1


@compiled
def _find_first_uses(row: Any, order: Any, first: Any) -> None:
    for position in range(len(order) - 1, -1, -1):
        first[row[order[position]]] = position


def _keys(dataflow: Dataflow, graph: Graph, job: Job) -> np.ndarray:
    keys = np.empty(graph.nnz, np.int64)
    step = _BLOCK if getattr(dataflow.key, "is_elementwise", False) else graph.nnz
    for start in range(0, graph.nnz, step):
        block = slice(start, start + step)
        row, col = graph.row[block].astype(np.int64), graph.col[block].astype(np.int64)
        found = dataflow.key(row, col, job)
        keys[block] = checked_integers(found, len(row), dataflow.key, "non-zero")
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
