"""The dataflows that only the reproduction runs."""

import numpy as np

from scv_torch.hw.dataflows import CSC, CSR, SCV, CSRLanes, TiledCSR
from scv_torch.hw.dataflows.base import Job
from scv_torch.hw.dataflows.compressed import tile_of, tile_rows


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


class CSRWithBarriers(CSR):
    """In the tiles of `TiledCSR`, with a barrier after each, and a run of rows to each VPE."""

    name = "csr-barriers"
    _order_depends_on_width = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        # The VPEs' rows take turns, so that none waits for another's queue to empty.
        rows, run = tile_rows(job), tile_rows(job) // job.config.vpes
        within = row % run * job.config.vpes + row % rows // run
        return tile_of(row, col, job) * rows + within

    def assign_rows(self, job: Job) -> np.ndarray:
        rows = tile_rows(job)
        return np.arange(job.rows) % rows * job.config.vpes // rows

    def barrier_groups(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return tile_of(row, col, job)


class PinnedSCV(SCV):
    """Plain SCV, with the rows of features that it fetches most often pinned in the cache."""

    name = "scv-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(job.config.height, job) if memory == "cache" else None


class PinnedLanes(CSRLanes):
    name = "csr-lanes-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(1, job) if memory == "cache" else None


class PinnedTiles(TiledCSR):
    name = "csr-tiled-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(tile_rows(job), job) if memory == "cache" else None


def _most_fetched(band: int, job: Job) -> np.ndarray:
    """For an order that fetches a row of features once for each `band` of output rows. A quarter
    of the cache is left for the other rows, the sums and the matrix."""
    row, col = job.nonzeros
    fetches = np.bincount(np.unique(row // band * job.cols + col) % job.cols)
    return np.argsort(-fetches, kind="stable")[: (job.cache_rows - 1) * 3 // 4]
