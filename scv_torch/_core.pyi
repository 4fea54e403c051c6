"""The compiled core. Arrays go in as DLPack capsules; see csrc/python/ for what each must hold."""

import enum
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Array: TypeAlias = Any
_Arrays: TypeAlias = tuple[Any, ...]

MAX_INDEX: int
MAX_HEIGHT: int

class Reduce(enum.Enum):
    sum = 0
    max = 1
    min = 2

class EdgeList:
    rows: int
    cols: int
    nnz: int
    row: NDArray[np.int32]
    col: NDArray[np.int32]
    def transpose(self, threads: int, /) -> EdgeList: ...
    def replace_self_loops(self, loops: int, threads: int, /) -> EdgeList: ...

class RunLayout:
    nbytes: int
    tasks: int
    by_community: bool
    def __init__(
        self, edges: EdgeList, tile_width: int, bands: int, by_community: bool, threads: int, /
    ) -> None: ...
    def to_edges(self, threads: int, /) -> EdgeList: ...
    def permute(self, values: _Array, out: _Array, to_layout: bool, threads: int, /) -> None: ...

class VectorLayout:
    nbytes: int
    vectors: int
    blk_id: NDArray[np.uint16]
    blk_col: NDArray[np.int32]
    blk_ptr: NDArray[np.int32]
    edge: NDArray[np.int32]
    tile_row: NDArray[np.int32]
    tile_ptr: NDArray[np.int32]
    def __init__(self, edges: EdgeList, height: int, z_order: bool, threads: int, /) -> None: ...
    def to_edges(self, threads: int, /) -> EdgeList: ...
    def permute(self, values: _Array, out: _Array, to_layout: bool, threads: int, /) -> None: ...

def cache_bytes(level: int, /) -> int: ...
def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def select_instruction_set(name: str, /) -> None: ...
def empty(shape: Sequence[int], code: int, itemsize: int, /) -> _Array: ...
def release_idle_memory() -> None: ...
def copy_edges(row: _Array, col: _Array, rows: int, cols: int, threads: int, /) -> EdgeList: ...
def product(
    layout: RunLayout | VectorLayout,
    x: _Array,
    out: _Array,
    epilogue: _Arrays,
    terms: tuple[_Array | None, Reduce],
    sweep: tuple[int, bool, int],
    threads: int,
    /,
) -> None: ...
def sampled_product(
    layout: RunLayout, left: _Array, right: _Array, out: _Array, threads: int, /
) -> None: ...
def count_winners(layout: RunLayout, winners: _Arrays, out: _Array, threads: int, /) -> None: ...
def first_winners(layout: RunLayout, winners: _Arrays, out: _Array, threads: int, /) -> None: ...
def pay_winners(
    transposed: RunLayout, winners: _Arrays, gradients: _Arrays, threads: int, /
) -> None: ...
def attention(
    layout: RunLayout, inputs: _Arrays, results: _Arrays, epilogue: _Arrays, threads: int, /
) -> None: ...
def attention_backward(
    layout: RunLayout,
    transposed: RunLayout,
    inputs: _Arrays,
    results: _Arrays,
    gradients: _Arrays,
    threads: int,
    /,
) -> None: ...
def linear(x: _Array, weight: _Array, out: _Array, epilogue: _Arrays, threads: int, /) -> None: ...
def linear_weight_gradient(x: _Array, gradient: _Array, out: _Array, threads: int, /) -> None: ...
