"""Block CSR: every block that holds a non-zero is stored and multiplied as a dense one."""

import numpy as np

from scv_torch.hw.dataflows.base import (
    NO_VALUES,
    Dataflow,
    Job,
    Schedule,
    SortedSchedule,
    Work,
    elementwise,
)
from scv_torch.hw.ops import Graph


class BCSR(Dataflow):
    name = "bcsr"
    fixed_rows = True
    index_bytes = 0
    group_bytes = 4
    _order_depends_on_width = False

    @elementwise
    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        size = job.config.block_size
        return row // size * (job.cols // size + 1) + col // size

    def features_per_slice(self, job: Job) -> int:
        return job.features_that_fit(job.config.block_size, job.config.block_size)

    def _schedule(self, graph: Graph, job: Job) -> Schedule:
        return _DenseBlocks(SortedSchedule(self, graph, job), job.config.block_size)


class _DenseBlocks(Schedule):
    def __init__(self, nonzeros: SortedSchedule, size: int) -> None:
        self._nonzeros, self._size = nonzeros, size
        self._starts = np.flatnonzero(np.append(nonzeros.opens_group, True))
        self.rows, self.cols = (-(-n // size) * size for n in (nonzeros.rows, nonzeros.cols))
        self.commands = (len(self._starts) - 1) * size * size
        self.index_bytes, self.nonzeros = nonzeros.index_bytes, nonzeros.commands

    @property
    def longest_run(self) -> int:
        return self._size

    def take(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        size, graph = self._size, self._nonzeros.graph
        cells = size * size
        first, last = start // cells, -(-stop // cells)
        wanted = slice(start - first * cells, stop - first * cells)
        leaders = self._nonzeros.order[self._starts[first:last]]
        down, across = np.divmod(np.arange(cells, dtype=np.int32), size)
        row = (graph.row[leaders] // size * size)[:, None] + down
        col = (graph.col[leaders] // size * size)[:, None] + across
        value = NO_VALUES
        if values is not None:
            stored = self._nonzeros.take(self._starts[first], self._starts[last], values)
            block = np.repeat(np.arange(last - first), np.diff(self._starts[first : last + 1]))
            cell = block * cells + stored.row % size * size + stored.col % size
            value = np.bincount(cell, stored.value, row.size)[wanted]  # Repeated edges add up.
        return Work(row.ravel()[wanted], col.ravel()[wanted], value=value)
