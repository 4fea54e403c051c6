"""Chooses how a product walks a matrix, from its statistics, the width and the cache sizes."""

from typing import NamedTuple

from scv_torch._native import core

_L1, _L2, _L3 = (core.cache_bytes(level) for level in (1, 2, 3))


class Tiling(NamedTuple):
    """Identifies a run layout."""

    tile_width: int  # Columns per tile; 0 for a single tile.
    bands: int  # Tasks for the threads.


class Sweep(NamedTuple):
    """How one product passes over a layout."""

    slice: int  # Features per pass.
    pack: bool  # Whether a pass first copies its features together.
    prefetch: int  # Non-zeros to look ahead.


class Problem(NamedTuple):
    rows: int
    cols: int
    nnz: int
    width: int
    itemsize: int
    threads: int


def whole_rows(threads: int) -> Tiling:
    return Tiling(0, 16 * threads)


def plan_runs(problem: Problem) -> tuple[Tiling, Sweep]:
    """Tiles pay only when a row's run in each is long enough to be worth a partial sum."""
    width, degree = max(problem.width, 1), problem.nnz / max(problem.rows, 1)
    row_bytes = width * problem.itemsize
    in_cache = problem.cols * row_bytes <= _L3 // 2
    slice_ = width if in_cache else min(width, 64)
    tile_width = _power_of_two((2 * _L1 if in_cache else _L3 // 4) / (slice_ * problem.itemsize))
    if tile_width < problem.cols and degree * tile_width / problem.cols >= 10:
        return Tiling(tile_width, 4 * problem.threads), Sweep(
            slice_, not in_cache, 0 if in_cache else 16
        )
    return whole_rows(problem.threads), Sweep(width, False, 8 if in_cache else 16)


def plan_vectors(problem: Problem, height: int) -> Sweep:
    """The widest slice whose partial sums fit the second-level cache."""
    rows = max(min(height, problem.rows), 1)
    return Sweep(max(_power_of_two(_L2 / (4 * rows)), 64), False, 8)


def default_height(rows: int, cols: int, nnz: int) -> int:
    """Tall enough for a vector to hold a few non-zeros, while a band's sums stay in the cache."""
    density = max(nnz, 1) / max(rows * cols, 1)
    wanted = min(8 / density, rows / 16, _L2 / 256)
    return max(_power_of_two(wanted), 128)


def _power_of_two(limit: float) -> int:
    """The largest that is at most `limit`, or 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)


def describe(tiling: Tiling, sweep: Sweep, width: int) -> str:
    order = "whole rows"
    if tiling.tile_width:
        order = f"row runs in tiles {tiling.tile_width} wide"
    if sweep.slice < width:
        return f"{order}, slices of {sweep.slice}"
    return f"{order}, packed" if sweep.pack else order
