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
        rows, run = _tile_rows(job), _tile_rows(job) // job.config.vpes
        within = row % run * job.config.vpes + row % rows // run
        return _tile_of(row, col, job) * rows + within

    def assign_rows(self, job: Job) -> np.ndarray:
        rows = _tile_rows(job)
        return np.arange(job.rows) % rows * job.config.vpes // rows

    def barrier_groups(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return _tile_of(row, col, job)


class TiledLanes(CSRLanes):
    """The same tiles with no barriers, and with each VPE walking its own rows of a tile."""

    name = "csr-tiled-lanes"
    _order_depends_on_width = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        vpes, lane = job.config.vpes, self.assign_rows(job)[row]
        tile = np.unique(_tile_of(row, col, job), return_inverse=True)[1]
        order = np.argsort(tile * vpes + lane, kind="stable")
        walks, place = (tile * vpes + lane)[order], np.empty_like(row)
        place[order] = np.arange(job.nnz) - np.searchsorted(walks, walks)
        return (tile * job.nnz + place) * vpes + lane

    def _pointers(self, job: Job) -> int:
        row, col = job.nonzeros
        return len(np.unique(row * job.cols + col // job.feature_pad_rows))


def _tile_rows(job: Job) -> int:
    return job.partial_sum_pad_rows // job.config.vpes * job.config.vpes


def _tile_of(row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
    return row // _tile_rows(job) * job.cols + col // job.feature_pad_rows


class PinnedSCV(SCV):
    """Plain SCV, with the rows of features that it fetches most often pinned in the cache."""

    name = "scv-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(job.config.height, job) if memory == "cache" else None


class PinnedLanes(CSRLanes):
    name = "csr-lanes-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(1, job) if memory == "cache" else None


class PinnedTiles(TiledLanes):
    name = "csr-tiled-lanes-pinned"

    def rows_to_pin(self, memory: str, job: Job) -> np.ndarray | None:
        return _most_fetched(_tile_rows(job), job) if memory == "cache" else None


def _most_fetched(band: int, job: Job) -> np.ndarray:
    """For an order that fetches a row of features once for each `band` of output rows. A quarter
    of the cache is left for the other rows, the sums and the matrix."""
    row, col = job.nonzeros
    fetches = np.bincount(np.unique(row // band * job.cols + col) % job.cols)
    return np.argsort(-fetches, kind="stable")[: (job.cache_rows - 1) * 3 // 4]
