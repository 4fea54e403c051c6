"""Compressed sparse rows and columns."""

import numpy as np

from scv_torch.hw.dataflows.base import Dataflow, Job, Schedule, SortedSchedule, elementwise
from scv_torch.hw.ops import Graph


class CSR(Dataflow):
    """Row by row, as the paper's baseline: each VPE has fixed rows, and nothing is prefetched."""

    name = "csr"
    fixed_rows = True
    prefetch = False
    index_bytes = 4
    group_bytes = 4
    _order_depends_on_width = False

    @elementwise
    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return row

    def features_per_slice(self, job: Job) -> int:
        return job.features_that_fit(job.config.vpes, job.config.vpes)


class BalancedCSR(CSR):
    """CSR with SCV's arbiter and prefetcher, which leaves only the order different."""

    name = "csr-balanced"
    fixed_rows = False
    prefetch = True


class CSRLanes(CSR):
    """Each VPE walks its own rows, so that a long row holds up no other VPE. They are its lane:
    every `vpes`-th row or, with `lane_ranges`, one of equally long ranges of rows."""

    name = "csr-lanes"
    prefetch = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        # The lanes take turns, one non-zero at a time.
        lane, degrees = self.assign_rows(job), job.row_degrees
        by_lane = np.argsort(lane, kind="stable")
        before = np.cumsum(degrees[by_lane]) - degrees[by_lane]
        first = np.empty(job.rows, np.int64)  # The place of each row's first non-zero in its lane.
        first[by_lane] = before - before[np.searchsorted(lane[by_lane], lane[by_lane])]
        place = np.arange(job.nnz) + (first - (np.cumsum(degrees) - degrees))[row]
        return place * job.config.vpes + lane[row]

    def assign_rows(self, job: Job) -> np.ndarray:
        rows, vpes = np.arange(job.rows), job.config.vpes
        return rows * vpes // job.rows if job.config.lane_ranges else rows % vpes

    def _schedule(self, graph: Graph, job: Job) -> Schedule:
        schedule = SortedSchedule(self, graph, job)
        schedule.index_bytes = graph.nnz * self.index_bytes + self._pointers(job) * self.group_bytes
        return schedule

    def _pointers(self, job: Job) -> int:
        """As in CSR, and not one for each key."""
        return int(np.count_nonzero(job.row_degrees))


class TiledCSR(CSRLanes):
    """Lanes within tiles that fill the pads, so that a row of features serves a band of rows."""

    name = "csr-tiled"
    prefetch_partial_sums = True
    _order_depends_on_width = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        vpes, lane = job.config.vpes, self.assign_rows(job)[row]
        tile = np.unique(tile_of(row, col, job), return_inverse=True)[1]
        order = np.argsort(tile * vpes + lane, kind="stable")
        walks, place = (tile * vpes + lane)[order], np.empty_like(row)
        place[order] = np.arange(job.nnz) - np.searchsorted(walks, walks)
        return (tile * (place.max() + 1) + place) * vpes + lane

    def _pointers(self, job: Job) -> int:
        row, col = job.nonzeros
        return len(np.unique(row * job.cols + col // job.feature_pad_rows))


def tile_rows(job: Job) -> int:
    return max(1, job.partial_sum_pad_rows // job.config.vpes) * job.config.vpes


def tile_of(row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
    return row // tile_rows(job) * job.cols + col // job.feature_pad_rows


class CSC(CSR):
    """Column by column. Each VPE has fixed rows; the feature rows come in order, so prefetched."""

    name = "csc"
    prefetch = True

    @elementwise
    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return col
