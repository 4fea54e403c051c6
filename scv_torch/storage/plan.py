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
    return whole_rows(problem.threads), Sweep(max(problem.width, 1), False, 8)


def plan_vectors(problem: Problem, height: int) -> Sweep:
    return Sweep(64, False, 8)


def default_height(rows: int, cols: int, nnz: int) -> int:
    return 512


def describe(tiling: Tiling, sweep: Sweep, width: int) -> str:
    order = "whole rows"
    if tiling.tile_width:
        order = f"row runs in tiles {tiling.tile_width} wide"
    if sweep.slice < width:
        return f"{order}, slices of {sweep.slice}"
    return f"{order}, packed" if sweep.pack else order
