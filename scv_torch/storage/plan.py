"""Chooses how a product walks a matrix, from its statistics, the width and the cache sizes."""

from typing import NamedTuple

from scv_torch._native import core

_L1, _L2, _L3 = (core.cache_bytes(level) for level in (1, 2, 3))
_CACHE_LINE = 64
_SLICE_BYTES = 512
# The features of a row that a kernel holds in registers at once.
_REGISTER_FLOATS = {"avx512": 128, "avx2": 64}
# The size of a tile's features, and the mean run that pays for a partial sum at that level. A tile
# may be twice the size of L1, because skewed degrees keep its busiest half there.
_TILE_LEVELS = ((2 * _L1, 12), (_L2, 24), (_L3 // 4, 12))
# Copying features pays once each is read this often, if the copy's memory can be recycled.
_READS_TO_PACK = 32
_LARGEST_PACK = 256 << 20
# With fewer nodes, features of the usual widths stay near the core in any order.
_FEWEST_TO_REORDER = _L2 // 256


class Tiling(NamedTuple):
    """Identifies a run layout."""

    tile_width: int  # Columns per tile; 0 for a single tile.
    bands: int  # Tasks for the threads.
    by_community: bool  # Whether to look for communities, and take their rows together.


class Sweep(NamedTuple):
    """How one product passes over a layout."""

    slice: int  # Features per pass.
    pack: bool  # Whether a pass first copies its features together.
    prefetch: int  # Non-zeros to look ahead.


class Problem(NamedTuple):
    rows: int
    cols: int
    nnz: int
    # Whether the matrix serves many calls. It may only change the order of the rows, so that a
    # graph gives the same bits before and after it is found to be reused.
    reused: bool
    threads: int
    width: int = 1
    itemsize: int = 4


def whole_rows(problem: Problem) -> Tiling:
    reorder = problem.reused and problem.rows == problem.cols >= _FEWEST_TO_REORDER
    # Few reads of each feature gain little, unless every one of them goes to memory.
    reorder &= problem.nnz >= 8 * problem.cols or problem.cols * _SLICE_BYTES > _L3 // 2
    return Tiling(0, 32 * problem.threads, reorder)


def plan_runs(problem: Problem) -> tuple[Tiling, Sweep]:
    width, itemsize, cols = max(problem.width, 1), problem.itemsize, max(problem.cols, 1)
    degree, reads = problem.nnz / max(problem.rows, 1), problem.nnz / cols
    # Features that are read often are swept a slice at a time, which shrinks what must be cached.
    slice_ = min(width, _SLICE_BYTES // itemsize) if reads >= 8 else width

    # Prefetching costs more than it saves when most reads hit L2, as they do in a small graph or
    # within the communities of a somewhat larger one.
    near = cols * slice_ * itemsize <= (4 * _L2 if reads >= 16 else _L2 // 2)
    tiling = whole_rows(problem)
    in_registers = min(slice_, _REGISTER_FLOATS.get(core.instruction_set(), 32))
    for tile_bytes, shortest_run in _TILE_LEVELS:
        tile_width = _power_of_two(tile_bytes / max(in_registers * itemsize, 2 * _CACHE_LINE))
        overflows = 2 * tile_width < cols
        if tile_bytes > _L2:  # Such graphs are large, so all their widths share one layout.
            tile_width = _power_of_two(tile_bytes / _SLICE_BYTES)
        if overflows and degree * tile_width / cols >= shortest_run:
            # Few, tall bands, because each one reads every tile's features anew.
            tiling = Tiling(tile_width, 4 * problem.threads, tiling.by_community)
            slice_, near = in_registers, tile_bytes < _L2
            break

    slice_bytes = slice_ * itemsize
    tiled, sliced = tiling.tile_width > 0, slice_ < width
    unaligned = width * itemsize % _CACHE_LINE > 0
    # Any one of these alone costs less than the copy.
    awkward = tiled + sliced + (unaligned or (tiled and cols * slice_bytes > _L3)) >= 2
    pack = awkward and reads >= _READS_TO_PACK and cols * slice_bytes <= _LARGEST_PACK
    prefetch = 0 if near else 32 if slice_bytes <= 2 * _CACHE_LINE else 16
    return tiling, Sweep(slice_, pack and slice_bytes >= _CACHE_LINE // 2, prefetch)


def plan_vectors(rows: int, height: int) -> Sweep:
    """The widest slice whose partial sums fit the second-level cache, but at least 64 features."""
    band = max(min(height, rows), 1)
    return Sweep(max(_power_of_two(_L2 / (4 * band)), 64), False, 16)


def default_height(rows: int, cols: int, nnz: int) -> int:
    """Tall enough for a vector to hold a few non-zeros, while a band's sums stay in the cache."""
    density = max(nnz, 1) / max(rows * cols, 1)
    wanted = min(8 / density, rows / 16, _L2 / 256, core.MAX_HEIGHT)
    return max(_power_of_two(wanted), 128)


def describe(tiling: Tiling, sweep: Sweep, width: int) -> str:
    words = [f"row runs in tiles {tiling.tile_width} wide" if tiling.tile_width else "whole rows"]
    words += ["by community"] if tiling.by_community else []
    words += [f"slices of {sweep.slice}"] if sweep.slice < width else []
    return ", ".join(words + (["packed"] if sweep.pack else []))


def _power_of_two(limit: float) -> int:
    """The largest that is at most `limit`, or 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)
