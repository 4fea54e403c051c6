"""The op stream: all that the simulator knows of a model, and its file format.

A file is the magic bytes, the version and the header's length (little-endian uint32), a JSON
header, each graph's rows and columns (int32), each combination's mask, and an XXH3-64 of it all.
"""

import json
import struct
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from scv_torch.hw.files import FilePath, replacing

MOST_NODES = 1 << 28
MOST_FEATURES = 1 << 24
REDUCTIONS = ("sum", "mean", "max", "min", "attention")

_MAGIC = b"SCVOPS\r\n"
_VERSION = 1
_PREFIX = struct.Struct("<8sII")
_CHECKSUM_BYTES = 8


@dataclass(frozen=True, eq=False)
class Graph:
    """Where the non-zeros are, as int32, sorted by row and then by column."""

    rows: int
    cols: int
    row: np.ndarray = field(repr=False)
    col: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        for name, index, size in (("row", self.row, self.rows), ("column", self.col, self.cols)):
            _check_count(f"the number of {name}s", size, MOST_NODES)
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

    def fingerprint(self) -> tuple[int, ...]:
        return self.rows, self.cols, *map(xxhash.xxh3_128_intdigest, (self.row.data, self.col.data))


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A sparse product with `width` features in all, and a weight per non-zero and head."""

    layer: str
    graph: Graph
    width: int
    heads: int = 1
    reduce: str = "sum"

    def __post_init__(self) -> None:
        _check_count("width", self.width, MOST_FEATURES)
        _check_count("heads", self.heads, self.width or MOST_FEATURES)
        if self.reduce not in REDUCTIONS:
            raise ValueError(f"unknown reduction {self.reduce!r}")

    def __str__(self) -> str:
        heads = f", {self.heads} heads" if self.heads > 1 else ""
        return f"{self.reduce} of {self.graph.nnz:,} non-zeros x {self.width}{heads}"


@dataclass(frozen=True, eq=False)
class Combination:
    """[rows, inputs] times [inputs, outputs]. `mask` has a packed bit for each non-zero input."""

    layer: str
    inputs: int
    outputs: int
    mask: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        _check_count("the number of rows", self.rows, MOST_NODES)
        _check_count("inputs", self.inputs, MOST_FEATURES)
        _check_count("outputs", self.outputs, MOST_FEATURES)

    @property
    def rows(self) -> int:
        return len(self.mask)

    @property
    def density(self) -> float:
        """The share of the input that is not zero."""
        ones = np.array([byte.bit_count() for byte in range(256)], np.uint8)[self.mask]
        return int(ones.sum(dtype=np.int64)) / max(1, self.rows * self.inputs)

    def __str__(self) -> str:
        return f"{self.rows:,} x {self.inputs} ({self.density:.1%} non-zero) to {self.outputs}"


Op = Aggregation | Combination


@dataclass
class OpStream:
    """What a forward pass ran.

    Attributes:
        ops: The aggregations and combinations, in order.
        unmodelled: How often each (layer, operation) ran that the machine does not model.
    """

    ops: list[Op] = field(default_factory=list)
    unmodelled: Counter[tuple[str, str]] = field(default_factory=Counter)

    def save(self, path: FilePath) -> None:
        """Writes the stream as data only: no weights, no features and no pickled code."""
        graphs = list(dict.fromkeys(op.graph for op in self.ops if isinstance(op, Aggregation)))
        arrays = [index for graph in graphs for index in (graph.row, graph.col)]
        arrays += [op.mask for op in self.ops if isinstance(op, Combination)]
        header = {
            "graphs": [[graph.rows, graph.cols, graph.nnz] for graph in graphs],
            "ops": [
                ["aggregation", op.layer, graphs.index(op.graph), op.width, op.heads, op.reduce]
                if isinstance(op, Aggregation)
                else ["combination", op.layer, op.rows, op.inputs, op.outputs]
                for op in self.ops
            ],
            "unmodelled": [[*key, calls] for key, calls in self.unmodelled.items()],
        }
        text = json.dumps(header).encode()
        text += b" " * (-len(text) % 8)  # So that the indices are aligned.
        parts: list[bytes | memoryview] = [_PREFIX.pack(_MAGIC, _VERSION, len(text)), text]
        parts += [array.ravel().data for array in arrays]
        checksum = xxhash.xxh3_64()
        with replacing(path) as file:
            for part in parts:
                file.write(part)
                checksum.update(part)
            file.write(checksum.digest())

    @classmethod
    def load(cls, path: FilePath) -> "OpStream":
        """Reads a saved stream, and raises ValueError for any other file."""
        with Path(path).expanduser().open("rb") as file:
            prefix = file.read(_PREFIX.size)
            if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
                raise ValueError(f"{path} is not a saved op stream")
            _, version, length = _PREFIX.unpack(prefix)
            if version != _VERSION:
                raise ValueError(f"{path} has version {version}; this release reads {_VERSION}")
            rest = memoryview(file.read())
        checksum = xxhash.xxh3_64(prefix)
        checksum.update(body := rest[:-_CHECKSUM_BYTES])
        if checksum.digest() != rest[-_CHECKSUM_BYTES:]:
            raise ValueError(f"{path} is damaged or cut short: its checksum does not match")
        try:
            return _decode(json.loads(bytes(body[:length])), body[length:])
        except (ValueError, TypeError, LookupError, RecursionError) as error:
            raise ValueError(f"{path} is not a valid op stream: {error}") from error


def _decode(header: Any, data: memoryview) -> OpStream:
    def take(dtype: str, count: int) -> np.ndarray:
        nonlocal data
        _check_count("an array's length", count, len(data) // np.dtype(dtype).itemsize)
        array = np.frombuffer(data, dtype, count)
        data = data[array.nbytes :]
        return array

    stream, graphs = OpStream(), []
    for rows, cols, nnz in header["graphs"]:
        graphs.append(Graph.from_edges(take("<i4", nnz), take("<i4", nnz), rows, cols))
    for kind, layer, *sizes in header["ops"]:
        if kind == "aggregation":
            graph, width, heads, reduce = sizes
            _check_count("a graph's number", graph, len(graphs) - 1)
            stream.ops.append(Aggregation(_text(layer), graphs[graph], width, heads, reduce))
        elif kind == "combination":
            rows, inputs, outputs = sizes
            _check_count("the number of rows", rows, MOST_NODES)
            _check_count("inputs", inputs, MOST_FEATURES)
            shape = rows, -(-inputs // 8)
            mask = take("u1", shape[0] * shape[1]).reshape(shape).copy()
            stream.ops.append(Combination(_text(layer), inputs, outputs, mask))
        else:
            raise ValueError(f"unknown kind of op {kind!r}")
    for layer, name, calls in header["unmodelled"]:
        _check_count("a number of calls", calls, 1 << 62)
        stream.unmodelled[_text(layer), _text(name)] = calls
    if len(data):
        raise ValueError(f"{len(data):,} bytes belong to no op")
    return stream


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"a name must be text (got {type(value).__name__})")
    value.encode()  # JSON allows half a surrogate pair, which could not be printed.
    return value


def _check_count(name: str, value: object, most: int) -> None:
    if type(value) is not int or not 0 <= value <= most:
        raise ValueError(f"{name} must be a whole number from 0 to {most:,} (got {value!r})")
