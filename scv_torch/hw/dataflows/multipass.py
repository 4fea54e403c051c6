"""Multipass: hold some feature rows in the cache, and scan the matrix for their non-zeros."""

import numpy as np

from scv_torch.hw.dataflows.base import Dataflow, Job, Schedule, SortedSchedule, Work, elementwise
from scv_torch.hw.ops import Graph


class Multipass(Dataflow):
    name = "mp"
    prefetch = False
    _splits_cache = True

    @elementwise
    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return col // _columns_per_pass(job)

    def features_per_slice(self, job: Job) -> int:
        return job.features_that_fit(job.config.vpes, job.config.vpes)

    def _schedule(self, graph: Graph, job: Job) -> Schedule:
        return (_Rescanned if job.config.multipass_rescans else SortedSchedule)(self, graph, job)


def _columns_per_pass(job: Job) -> int:
    return job.cache_rows // 2


class _Rescanned(SortedSchedule):
    def __init__(self, dataflow: Dataflow, graph: Graph, job: Job) -> None:
        super().__init__(dataflow, graph, job)
        self._columns = _columns_per_pass(job)
        self.skipped = int(self._scanned(self.commands - 1, self.commands)[0]) - self.commands

    def take(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        before = self._scanned(start - 1, start) if start else 0
        skipped = np.diff(self._scanned(start, stop), prepend=before) - 1
        return super().take(start, stop, values)._replace(skipped=skipped)

    def _scanned(self, start: int, stop: int) -> np.ndarray:
        """How many entries have been read when each of these commands is found."""
        entries = self.order[start:stop]
        passes = self.graph.col[entries].astype(np.int64) // self._columns
        return passes * self.graph.nnz + entries + 1
