"""The ops of a stream: all that the simulator knows of a model's work."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xxhash

MOST_NODES = 1 << 28
MOST_FEATURES = 1 << 24
MOST_OPERATIONS = 1 << 32  # Per edge.
REDUCTIONS = ("sum", "mean", "max", "min", "attention", "gather")
ELEMENT_BYTES = {"float16": 2, "bfloat16": 2, "float32": 4, "float64": 8}


@dataclass(frozen=True, eq=False)
class Graph:
    """Where the non-zeros are, as int32, sorted by row and then by column."""

    rows: int
    cols: int
    row: np.ndarray = field(repr=False)
    col: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        for name, index, size in (("row", self.row, self.rows), ("column", self.col, self.cols)):
            check_count(f"the number of {name}s", size, MOST_NODES)
            if len(index) and not 0 <= index.min() <= index.max() < size:
                raise ValueError(f"a {name} lies outside [0, {size:,})")

    @classmethod
    def from_edges(cls, row: np.ndarray, col: np.ndarray, rows: int, cols: int) -> "Graph":
        pairs = np.empty((len(row), 2), "<i4")
        pairs[:, 0], pairs[:, 1] = col, row
        pairs.view("<i8").sort(axis=0)
        return cls(rows, cols, pairs[:, 1].copy(), pairs[:, 0].copy())

    @property
    def nnz(self) -> int:
        return len(self.row)

    @cached_property
    def transposed(self) -> "Graph":
        return Graph.from_edges(self.col, self.row, self.cols, self.rows)

    def fingerprint(self) -> tuple[int, ...]:
        return self.rows, self.cols, *map(xxhash.xxh3_128_intdigest, (self.row.data, self.col.data))


class Stored(NamedTuple):
    """The height and the order of the SCVTensor that a graph was given as."""

    height: int
    order: str


@dataclass(frozen=True, eq=False)
class _Op:
    layer: str
    dtype: str = field(default="float32", kw_only=True)
    backward: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.dtype not in ELEMENT_BYTES:
            raise ValueError(f"dtype must be one of {', '.join(ELEMENT_BYTES)} (got {self.dtype})")
        if not isinstance(self.backward, bool):
            raise ValueError(f"backward must be true or false (got {self.backward!r})")

    def _described(self, text: str) -> str:
        dtype = "" if self.dtype == "float32" else f", {self.dtype}"
        return text + dtype + ", backward" * self.backward


@dataclass(frozen=True, eq=False)
class GraphOp(_Op):
    graph: Graph
    stored: Stored | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stored is not None:
            check_count("height", self.stored.height, 1 << 20, least=1)
            if self.stored.order not in ("z", "row"):
                raise ValueError(f"unknown order {self.stored.order!r}")


@dataclass(frozen=True, eq=False)
class Aggregation(GraphOp):
    """A sparse product with `width` features in all, and a weight per non-zero and head."""

    width: int
    heads: int = 1
    reduce: str = "sum"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("width", self.width, MOST_FEATURES)
        check_count("heads", self.heads, self.width or MOST_FEATURES)
        if self.reduce not in REDUCTIONS:
            raise ValueError(f"unknown reduction {self.reduce!r}")

    def __str__(self) -> str:
        heads = f", {self.heads} heads" if self.heads > 1 else ""
        text = f"{self.reduce} of {self.graph.nnz:,} non-zeros x {self.width}{heads}"
        return self._described(text)


@dataclass(frozen=True, eq=False)
class EdgePass(GraphOp):
    """Other work on every edge. The counts are per edge, as in `observe.EdgePass`."""

    source_width: int = 0
    destination_width: int = 0
    edge_width: int = 0
    operations: int = 0
    multiply_adds: int = 0
    to_destinations: int = 0
    to_sources: int = 0
    to_edges: int = 0
    reduce: str = "sum"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in EDGE_COUNTS:
            arithmetic = name in ("operations", "multiply_adds")
            check_count(name, getattr(self, name), MOST_OPERATIONS if arithmetic else MOST_FEATURES)
        if self.reduce not in ("sum", "max", "min"):
            raise ValueError(f"unknown reduction {self.reduce!r}")

    def __str__(self) -> str:
        counts = ((getattr(self, name), words) for name, words in EDGE_COUNTS.items())
        parts = ", ".join(f"{count:,} {words}" for count, words in counts if count)
        return self._described(f"pass over {self.graph.nnz:,} edges ({parts})")


EDGE_COUNTS = {
    "source_width": "from source",
    "destination_width": "from destination",
    "edge_width": "from edge",
    "operations": "operations",
    "multiply_adds": "MACs",
    "to_destinations": "to destination",
    "to_sources": "to source",
    "to_edges": "to edge",
}


@dataclass(frozen=True, eq=False)
class Combination(_Op):
    """[rows, inputs] times [inputs, outputs]. `mask` has a packed bit for each non-zero input."""

    inputs: int
    outputs: int
    mask: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("the number of rows", self.rows, MOST_NODES)
        check_count("inputs", self.inputs, MOST_NODES)  # A weight's gradient has one per node.
        check_count("outputs", self.outputs, MOST_FEATURES)

    @property
    def rows(self) -> int:
        return len(self.mask)

    @property
    def density(self) -> float:
        """The share of the input that is not zero."""
        ones = np.array([byte.bit_count() for byte in range(256)], np.uint8)[self.mask]
        return int(ones.sum(dtype=np.int64)) / max(1, self.rows * self.inputs)

    def __str__(self) -> str:
        text = f"{self.rows:,} x {self.inputs} ({self.density:.1%} non-zero) to {self.outputs}"
        return self._described(text)


Op = Aggregation | EdgePass | Combination


def plain(value: Any) -> Any:
    """Python's number in place of NumPy's."""
    return value.item() if isinstance(value, np.generic) else value


def check_count(name: str, value: object, most: int, least: int = 0) -> None:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,} (got {value!r})")
