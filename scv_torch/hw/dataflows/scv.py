"""Sparse compressed vectors: columns of `height` rows, in three orders."""

import math

import numpy as np

from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.dataflows.base import Dataflow, Job


class SCV(Dataflow):
    """Each band of rows from left to right, one vector at a time."""

    name = "scv"
    index_bytes = 2  # The row within the vector.
    group_bytes = 8  # The vector's pointer and column.
    _order_depends_on_width = False

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        return row // job.config.height * job.cols + col

    def _rows_per_fetch(self, config: HardwareConfig) -> int:
        return config.tile_width


class SCVZ(SCV):
    """Tiles of vectors in Z order: top left, top right, bottom left, bottom right."""

    name = "scv-z"

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        height = job.config.height
        width = job.config.z_tile_width or height
        tiles = max(job.rows // height, job.cols // width) + 1
        if 2 * tiles.bit_length() + width.bit_length() > 63:
            raise ValueError(f"tiles of {height:,} x {width:,} are too many to number in Z order")
        tile = col // width
        return (_spread(row // height) << 1 | _spread(tile)) * width + (col - tile * width)


class SCVStrips(SCV):
    """The first step of Z order, repeated: down a strip of a few bands, then one tile right.

    The strip's partial sums take half of the cache and the feature rows of a tile a quarter. So
    the bands share each feature row, and most reloads of a partial sum hit in the cache.
    """

    name = "scv-strips"
    _order_depends_on_width = True

    def key(self, row: np.ndarray, col: np.ndarray, job: Job) -> np.ndarray:
        height = job.config.height
        bands = max(1, min(job.cache_rows // 2, job.rows + height - 1) // height)
        # Only the columns with a non-zero in the strip take room, so sparser tiles are wider.
        used = -math.expm1(-job.nnz / (job.rows * job.cols) * bands * height)
        width = min(job.cols, math.ceil(job.cache_rows / 4 / used))
        band, tile = row // height, col // width
        strip = band // bands
        column_of_tiles = strip * (job.cols // width + 1) + tile
        return (column_of_tiles * bands + band - strip * bands) * width + (col - tile * width)


def _spread(number: np.ndarray) -> np.ndarray:
    """Moves bit i to bit 2i."""
    if number.max() < len(_SPREAD):
        return _SPREAD.take(number)
    return _SPREAD.take(number >> 16) << 32 | _SPREAD.take(number & 0xFFFF)


_SPREAD = np.sum([(np.arange(1 << 16, dtype=np.int64) & 1 << bit) << bit for bit in range(16)], 0)
