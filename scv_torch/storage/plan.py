"""Chooses the SCV format that a product runs on, and how it passes over the features.

The height and the tiles decide the order in which a row's terms are added, so they follow from the
graph, the features' shape and the CPU alone. Only the order of the rows may depend on earlier
calls, and only at height 1, where it changes no bit of the result.
"""

from typing import Literal, NamedTuple, TypeAlias

import torch

from scv_torch._native import core

Order: TypeAlias = Literal["z", "row"]
Vectors: TypeAlias = tuple[int, Order]  # The height and order of the paper's format.
Schedule: TypeAlias = Literal["auto", "vector"]

_L1, _L2, _L3 = (core.cache_bytes(level) for level in (1, 2, 3))
_CACHE_LINE = 64
_SLICE_BYTES = 512
# The size of a tile's features, and the mean number of non-zeros that a row needs in it to pay for
# a partial sum. A tile may be twice the size of L1, because skewed degrees keep its busiest half
# there. Vectors taller than 1 need longer strips than the first two would leave.
_TILE_LEVELS = ((2 * _L1, 12), (_L2, 24), (_L3 // 4, 12))
_MOST_TILES_ACROSS = 1 << 16  # As many as a layout can order.
# Copying features pays once each is read this often, if the copy is not too large.
_READS_TO_PACK = 32
_LARGEST_PACK = 256 << 20
# Non-zeros a vector, at height 3, from which groups pay, and from which they count as full.
_LEAST_FILL, _HIGH_FILL = 1.12, 2.0
# Each height needs a layout of its own. With more non-zeros, a small gain is not worth that memory.
_MOST_TO_STORE_AGAIN = 1 << 24


class Tiling(NamedTuple):
    """Identifies a grouped layout."""

    height: int  # Rows per column vector.
    reordered: bool  # Whether rows that share columns are brought together.
    tile_size: int  # Rows and columns per tile; 0 for a single tile.
    order: Order  # Of the tiles within a band.
    bands: int  # Tasks for the threads.


class Sweep(NamedTuple):
    """How one product passes over a layout."""

    slice: int  # Features per pass.
    pack: bool  # Whether a pass first copies its features together.


class Problem(NamedTuple):
    rows: int
    cols: int
    nnz: int
    threads: int
    width: int
    dtype: torch.dtype
    whole_rows: bool = False  # Whether the kernel needs all of a row at once, as a softmax does.


def checked_schedule(schedule: str) -> Schedule:
    if not isinstance(schedule, str) or schedule not in ("auto", "vector"):
        raise ValueError(f"schedule must be 'auto' or 'vector' (got {schedule!r})")
    return "vector" if schedule == "vector" else "auto"


def can_be_tall(problem: Problem) -> bool:
    """Each height multiplies the number of kernels, so only the commonest type has them."""
    return problem.dtype == torch.float32


def groups_pay(fill: float) -> bool:
    """`fill` is the mean number of non-zeros that vectors of height 3 would hold."""
    return fill >= _LEAST_FILL


def height_for(problem: Problem, fill: float) -> int:
    if not can_be_tall(problem) or not groups_pay(fill):
        return 1
    # Three quarters of the registers hold partial sums; the rest hold weights and features.
    sums, row_bytes = core.register_bytes() * 3 // 4, 4 * problem.width
    if fill >= _HIGH_FILL and 4 * row_bytes <= sums:
        return 4
    # For a narrow row, a second pass costs more than a third row gains.
    saves_a_pass = row_bytes <= _SLICE_BYTES and 2 * row_bytes <= sums < 3 * row_bytes
    if saves_a_pass and problem.nnz <= _MOST_TO_STORE_AGAIN:
        return 2
    # With few registers, the rows of a thin group share their features more cheaply through L1.
    if fill < _HIGH_FILL and sums < 3 * _SLICE_BYTES:
        return 1
    # Wider rows take several passes, which must each read two cache lines of a row to pay.
    return 3 if sums >= 3 * (2 * _CACHE_LINE) else 2


def plan_groups(problem: Problem, height: int, reordered: bool) -> tuple[Tiling, Sweep]:
    width, cols, itemsize = max(problem.width, 1), max(problem.cols, 1), problem.dtype.itemsize
    degree, reads = problem.nnz / max(problem.rows, 1), problem.nnz / cols
    # Tiles are swept a slice of the features at a time, so that many columns fit the cache.
    slice_ = min(width, _SLICE_BYTES // itemsize)
    slice_bytes = slice_ * itemsize
    levels = () if problem.whole_rows else _TILE_LEVELS if height == 1 else _TILE_LEVELS[-1:]
    for tile_bytes, fewest in levels:
        # Graphs that need the last level are large, so all their widths share one layout.
        row_bytes = _SLICE_BYTES if tile_bytes > _L2 else max(slice_bytes, 2 * _CACHE_LINE)
        size = _power_of_two(tile_bytes / row_bytes)
        if 2 * size < cols <= size * _MOST_TILES_ACROSS and degree * size / cols >= fewest:
            awkward = slice_ < width or slice_bytes % _CACHE_LINE > 0 or cols * slice_bytes > _L3
            affordable = reads >= _READS_TO_PACK and cols * slice_bytes <= _LARGEST_PACK
            pack = awkward and affordable and slice_bytes >= _CACHE_LINE // 2
            # Few, tall bands, because each one reads every tile's features anew.
            return Tiling(height, reordered, size, "z", 4 * problem.threads), Sweep(slice_, pack)
    return Tiling(height, reordered, 0, "z", 48 * problem.threads), Sweep(width, False)


def plan_vectors(rows: int, height: int) -> Sweep:
    """The widest slice whose partial sums fit the second-level cache, but at least 64 features."""
    band = max(min(height, rows), 1)
    return Sweep(max(_power_of_two(_L2 / (4 * band)), 64), False)


def default_height(rows: int, cols: int, nnz: int) -> int:
    """For the paper's order: tall enough for a vector to hold a few non-zeros, while a band's sums
    stay in the cache."""
    density = max(nnz, 1) / max(rows * cols, 1)
    wanted = min(8 / density, rows / 16, _L2 / 256, core.MAX_HEIGHT)
    return max(_power_of_two(wanted), 128)


def name_format(height: int, order: Order) -> str:
    return f"{'SCV-Z' if order == 'z' else 'SCV'}, height {height}"


def describe(tiling: Tiling, sweep: Sweep, width: int) -> str:
    words = [name_format(tiling.height, tiling.order)]
    words += ["rows grouped"] if tiling.reordered else []
    if tiling.tile_size:
        words += [f"tiles of {tiling.tile_size}"]
    else:
        words += ["one tile" if tiling.height > 1 else "one tile (CSR's order)"]
    words += [f"slices of {sweep.slice}"] if sweep.slice < width else []
    return ", ".join(words + (["packed"] if sweep.pack else []))


def _power_of_two(limit: float) -> int:
    """The largest that is at most `limit`, or 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)
