"""The compiled core. Arrays go in as DLPack capsules; see csrc/python/ for what each must hold."""

import enum
from typing import Any, TypeAlias, type_check_only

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

class RowOrder:
    nbytes: int

class RowSorted:
    def __init__(self, edges: EdgeList, threads: int, /) -> None: ...
    def is_capped(self, limit: int, /) -> bool: ...
    def sample_sharing(self) -> tuple[float, float]: ...
    def order_rows(self, rounds: int, threads: int, /) -> RowOrder: ...
    def own_order(self) -> RowOrder: ...
    def sample_gain(self, order: RowOrder, threads: int, /) -> float: ...
    def group_rows(
        self, order: RowOrder, height: int, threads: int, /
    ) -> tuple[RowOrder, float]: ...

class GroupedLayout:
    nbytes: int
    height: int
    vectors: int
    tasks: int
    def __init__(
        self,
        rows: RowSorted,
        order: RowOrder | None,
        height: int,
        tile_size: int,
        z_order: bool,
        bands: int,
        threads: int,
        /,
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

_Layout: TypeAlias = GroupedLayout | VectorLayout

@type_check_only
class Side(enum.Enum):
    neither = 0
    row = 1
    col = 2

def hash_pieces(function: int, data: int, size: int, piece: int, threads: int, /) -> bytes: ...

class EdgeWalk:
    nbytes: int
    def __init__(self, edges: EdgeList, sorted_by: Side, threads: int, /) -> None: ...

class EdgeKernel:
    scratch_size: int
    def __init__(
        self,
        addresses: list[int],
        arrays: list[tuple[str, bool, int, int]],
        products: list[tuple[Any, ...]],
        itemsize: int,
        shared: int,
        record: int,
        /,
    ) -> None: ...

def edge_pass(
    kernel: EdgeKernel,
    edges: GroupedLayout | EdgeWalk,
    arrays: list[_Array],
    scratch: _Array,
    parts: int,
    /,
) -> None: ...

class PreparedProduct:
    """GroupedProduct or VectorProduct."""

    class Repeated:
        def run(self, x_address: int, out_address: int, /) -> None: ...

    def like(self, x: _Array, /) -> Repeated: ...
    def run(self, x: _Array, out: _Array, epilogue: _Arrays | None, /) -> None: ...

def register_bytes() -> int: ...
def cache_bytes(level: int, /) -> int: ...
def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def is_intel() -> bool: ...
def select_instruction_set(name: str, /) -> None: ...
def limits() -> dict[str, int]: ...
def set_limit(name: str, value: int, /) -> None: ...
def take_exceeded_limits() -> list[str]: ...
def prefer_huge_pages(address: int, nbytes: int, /) -> None: ...
def copy_edges(row: _Array, col: _Array, rows: int, cols: int, threads: int, /) -> EdgeList: ...
def z_ranks(row: _Array, col: _Array, out: _Array, /) -> None: ...
def prepare_product(
    layout: _Layout,
    terms: tuple[_Array | None, _Array | None, Reduce],
    sweep: tuple[int, bool],
    threads: int,
    /,
) -> PreparedProduct: ...
def sampled_product(
    layout: _Layout, left: _Array, right: _Array, out: _Array, threads: int, /
) -> None: ...
def count_winners(layout: _Layout, winners: _Arrays, out: _Array, threads: int, /) -> None: ...
def first_winners(layout: _Layout, winners: _Arrays, out: _Array, threads: int, /) -> None: ...
def pay_winners(
    transposed: _Layout, winners: _Arrays, gradients: _Arrays, threads: int, /
) -> None: ...
def attention(
    layout: GroupedLayout, inputs: _Arrays, results: _Arrays, epilogue: _Arrays, threads: int, /
) -> None: ...
def attention_backward(
    layout: GroupedLayout,
    transposed: GroupedLayout,
    inputs: _Arrays,
    results: _Arrays,
    gradients: _Arrays,
    threads: int,
    /,
) -> None: ...
def linear(
    x: _Array, weight: _Array, transposed: bool, out: _Array, epilogue: _Arrays, threads: int, /
) -> None: ...
def linear_weight_gradient(x: _Array, gradient: _Array, out: _Array, threads: int, /) -> None: ...
def draw_mask(words: _Array, used: int, keep: float, count: int, mask: _Array, /) -> int: ...
def apply_mask(mask: _Array, scale: float, x: _Array, out: _Array, threads: int, /) -> None: ...
def sum_columns(a: _Array, b: _Array, centre: _Array, out: _Array, threads: int, /) -> None: ...
def map_columns(a: _Array, b: _Array, factors: _Array, out: _Array, threads: int, /) -> None: ...
def direct_sum(
    edge_index: _Array,
    weight: _Array,
    x: _Array,
    out: _Array,
    mean: bool,
    transposed: bool,
    threads: int,
    /,
) -> None: ...

class NodeSet:
    def __init__(self, limit: int, disjoint: bool, /) -> None: ...
    def __len__(self) -> int: ...
    def add_seeds(self, seeds: _Array, first_tree: int, /) -> None: ...
    def copy_nodes(self, out: _Array, /) -> None: ...
    def copy_trees(self, out: _Array, /) -> None: ...

class ChosenEdges:
    def __len__(self) -> int: ...
    def copy_to(self, out: _Array, first: int, threads: int, /) -> None: ...

def list_neighbours(rows: RowSorted, ptr: _Array, entries: _Array, /) -> None: ...
def sample_hop(
    lists: tuple[_Array | None, ...],
    sources: NodeSet,
    targets: NodeSet,
    begin: int,
    end: int,
    fan_out: int,
    replace: int,
    adds_sources: bool,
    seed_times: _Array | None,
    takes_latest: bool,
    seed: int,
    threads: int,
    /,
) -> ChosenEdges: ...
def walk(
    ptr: _Array,
    neighbours: _Array,
    starts: _Array,
    length: int,
    p: float,
    q: float,
    seed: int,
    nodes: _Array,
    edges: _Array | None,
    threads: int,
    /,
) -> None: ...
def match(
    ptr: _Array,
    neighbours: _Array,
    weights: _Array | None,
    order: _Array,
    seed: int,
    out: _Array,
    /,
) -> None: ...

SPLINE_PADDING: int

class Neighbourhoods:
    def __len__(self) -> int: ...
    def copy_to(self, queries: _Array, points: _Array, threads: int, /) -> None: ...

def search(
    points: _Array,
    ptr: _Array,
    queries: _Array,
    query_ptr: _Array,
    most: int,
    radius: float,
    skips_self: bool,
    threads: int,
    /,
) -> Neighbourhoods: ...
def sample_farthest(
    points: _Array, ptr: _Array, starts: _Array, taken: _Array, threads: int, /
) -> None: ...
def mix_splines(
    x: _Array,
    weights: _Array,
    basis: _Array,
    index: _Array,
    y: _Array,
    unknown: int,
    threads: int,
    /,
) -> None: ...
