"""Compressed sparse rows and columns."""

import numpy as np

from scv_torch.hw.dataflows.base import Dataflow, Job


class CSR(Dataflow):
    """Row by row, as the paper's baseline: each VPE has fixed rows, and nothing is prefetched."""

    name = "csr"
    fixed_rows = True
    prefetch = False
    index_bytes = 4
    group_bytes = 4
    _order_depends_on_width = False

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return row


class BalancedCSR(CSR):
    """CSR with SCV's arbiter and prefetcher, which leaves only the order different."""

    name = "csr-balanced"
    fixed_rows = False
    prefetch = True


class CSC(CSR):
    """Column by column. Each VPE has fixed rows; the feature rows come in order, so prefetched."""

    name = "csc"
    prefetch = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return col
