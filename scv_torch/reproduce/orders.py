"""The dataflows that only the reproduction runs."""

import numpy as np

from scv_torch.hw.dataflows import CSC, CSR, SCV, CSRLanes
from scv_torch.hw.dataflows.base import Job


class AWBOrder(CSC):
    """An estimate of AWB-GCN from its order alone: an outer product over CSC, with the load
    balanced at run time. It lacks that design's splitting of long rows among PEs."""

    name = "awb-gcn"
    fixed_rows = False


class GCNAXOrder(SCV):
    """An estimate of GCNAX from its order alone: an outer product in tiles, for each of which all
    feature rows are loaded."""

    name = "gcnax"
    fixed_rows = True


class TiledCSR(CSR):
    """CSR in tiles that fill the pads, with a barrier after each, and a run of rows to each VPE."""

    name = "csr-tiled"
    _order_depends_on_width = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        # The VPEs' rows take turns, so that none waits for another's queue to empty.
        rows, run = self._tile_rows(job), self._tile_rows(job) // job.config.vpes
        within = row % run * job.config.vpes + row % rows // run
        return self.barrier_groups(row, col, job) * rows + within

    def assign_rows(self, job: Job) -> np.ndarray:
        rows = self._tile_rows(job)
        return np.arange(job.rows) % rows * job.config.vpes // rows

    def barrier_groups(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        columns = job.feature_pad_rows
        return row // self._tile_rows(job) * job.cols + col // columns

    def _tile_rows(self, job: Job) -> int:
        return job.partial_sum_pad_rows // job.config.vpes * job.config.vpes


class PinnedSCV(SCV):
    """Plain SCV, with the rows of features that the most bands fetch pinned in the cache."""

    name = "scv-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        if memory != "cache":
            return None
        vectors = np.unique(self.key(*job.nonzeros, job))
        return _most_fetched(np.bincount(vectors % job.cols), job)


class PinnedLanes(CSRLanes):
    """The same for CSR, which fetches a row for nearly every non-zero."""

    name = "csr-lanes-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(job.col_degrees, job) if memory == "cache" else None


def _most_fetched(fetches: np.ndarray, job: Job) -> np.ndarray:
    """A quarter of the cache is left for the other rows, the sums and the matrix."""
    return np.argsort(-fetches, kind="stable")[: (job.cache_rows - 1) * 3 // 4]
