"""The op stream, and its file format.

A file is the magic bytes, the version and the header's length (little-endian uint32), a JSON
header, each graph's rows and columns (int32), each combination's mask, and an XXH3-64 of it all.
Version 2 names each op's fields, and adds edge passes, element types and SCVTensors' settings.
"""

import json
import struct
from collections import Counter
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xxhash
from torch import Tensor
from torch_geometric.data import Data

from scv_torch.hw import reorder
from scv_torch.hw.ops import (
    MOST_FEATURES,
    MOST_NODES,
    Aggregation,
    Combination,
    EdgePass,
    Graph,
    GraphOp,
    Op,
    Stored,
    check_count,
    plain,
)
from scv_torch.storage.atomic import FilePath, write_with_checksum
from scv_torch.tensor import SCVTensor

_MAGIC = b"SCVOPS\r\n"
_VERSION = 2
_PREFIX = struct.Struct("<8sII")
_CHECKSUM_BYTES = 8
_KINDS: dict[str, Any] = {
    "aggregation": Aggregation,
    "edge pass": EdgePass,
    "combination": Combination,
}
# Version 1 lists these after an op's kind. Its ops are all forward, and are taken to be float32.
_FIELDS_IN_VERSION_1 = {
    "aggregation": ("layer", "graph", "width", "heads", "reduce"),
    "combination": ("layer", "rows", "inputs", "outputs"),
}


@dataclass
class OpStream:
    """What a model ran.

    Attributes:
        ops: The aggregations, edge passes and combinations, in order.
        unmodelled: How often each (layer, operation) ran that the machine does not model.
    """

    ops: list[Op] = field(default_factory=list)
    unmodelled: Counter[tuple[str, str]] = field(default_factory=Counter)

    @classmethod
    def from_graph(cls, graph: Any, width: int = 128) -> "OpStream":
        """One sum of `width` float32 features over a graph, with no model.

        Args:
            graph: An `edge_index`, a PyG `Data` or an `SCVTensor`.
        """
        width = plain(width)
        check_count("width", width, MOST_FEATURES, least=1)
        stored, edge_index, size = None, graph, None
        if isinstance(graph, SCVTensor):
            stored, edge_index = Stored(graph.height, graph.order), graph.to_edge_index()[0]
        elif isinstance(graph, Data):
            edge_index, size = graph.edge_index, (graph.num_nodes, graph.num_nodes)
        if not isinstance(edge_index, Tensor) or edge_index.layout != torch.strided:
            found = type(graph).__name__
            raise TypeError(
                f"expected an edge_index, a Data with one, or an SCVTensor (got {found})"
            )
        # Converting the edges checks them, and finds their size.
        adj = graph if stored else SCVTensor.from_edge_index(edge_index.cpu(), size=size)
        col, row = edge_index.numpy(force=True)
        matrix = Graph.from_edges(row, col, *adj.shape)
        return cls([Aggregation("graph", matrix, width, stored=stored)])

    def reordered(self, method: str) -> "OpStream":
        """The same work with the nodes renumbered: by "rcm", by "community", or "none"."""
        return OpStream(reorder.reordered(self.ops, method), self.unmodelled.copy())

    def save(self, path: FilePath) -> None:
        """Writes the stream as data only: no weights, no features and no pickled code."""
        distinct = dict.fromkeys(op.graph for op in self.ops if isinstance(op, GraphOp))
        graphs = {graph: number for number, graph in enumerate(distinct)}
        arrays = [index for graph in graphs for index in (graph.row, graph.col)]
        arrays += [op.mask for op in self.ops if isinstance(op, Combination)]
        header = {
            "graphs": [[graph.rows, graph.cols, graph.nnz] for graph in graphs],
            "ops": [_encode(op, graphs) for op in self.ops],
            "unmodelled": [[*key, calls] for key, calls in self.unmodelled.items()],
        }
        text = json.dumps(header).encode()
        text += b" " * (-len(text) % 8)  # So that the indices are aligned.
        parts: list[bytes | memoryview] = [_PREFIX.pack(_MAGIC, _VERSION, len(text)), text]
        parts += [array.ravel().data for array in arrays]
        write_with_checksum(path, parts, xxhash.xxh3_64())

    @classmethod
    def load(cls, path: FilePath) -> "OpStream":
        """Reads a saved stream, and raises ValueError for any other file."""
        with Path(path).expanduser().open("rb") as file:
            prefix = file.read(_PREFIX.size)
            if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
                raise ValueError(f"{path} is not a saved op stream")
            _, version, length = _PREFIX.unpack(prefix)
            if not 1 <= version <= _VERSION:
                raise ValueError(
                    f"{path} has version {version}; this release reads 1 to {_VERSION}"
                )
            rest = memoryview(file.read())
        checksum = xxhash.xxh3_64(prefix)
        checksum.update(body := rest[:-_CHECKSUM_BYTES])
        if checksum.digest() != rest[-_CHECKSUM_BYTES:]:
            raise ValueError(f"{path} is damaged or cut short: its checksum does not match")
        try:
            return _decode(json.loads(bytes(body[:length])), body[length:], version)
        except (ValueError, TypeError, LookupError, RecursionError) as error:
            raise ValueError(f"{path} is not a valid op stream: {error}") from error


def _encode(op: Op, graphs: dict[Graph, int]) -> dict[str, Any]:
    entry = {"kind": next(name for name, kind in _KINDS.items() if type(op) is kind)}
    entry |= {spec.name: getattr(op, spec.name) for spec in fields(op) if spec.name != "mask"}
    if isinstance(op, Combination):
        return entry | {"rows": op.rows}
    return entry | {"graph": graphs[op.graph]}


def _named(entry: list[Any]) -> dict[str, Any]:
    kind, *values = entry
    if kind not in _FIELDS_IN_VERSION_1:
        raise ValueError(f"unknown kind of op {kind!r}")
    return dict(zip(_FIELDS_IN_VERSION_1[kind], values, strict=True), kind=kind)


def _decode(header: Any, data: memoryview, version: int) -> OpStream:
    def take(dtype: str, count: int) -> np.ndarray:
        nonlocal data
        check_count("an array's length", count, len(data) // np.dtype(dtype).itemsize)
        array = np.frombuffer(data, dtype, count)
        data = data[array.nbytes :]
        return array

    stream, graphs = OpStream(), []
    for rows, cols, nnz in header["graphs"]:
        graphs.append(Graph.from_edges(take("<i4", nnz), take("<i4", nnz), rows, cols))
    for given in header["ops"]:
        entry = _named(given) if version == 1 else dict(given)
        kind, entry["layer"] = entry.pop("kind"), _text(entry["layer"])
        if kind not in _KINDS:
            raise ValueError(f"unknown kind of op {kind!r}")
        if kind == "combination":
            check_count("the number of rows", rows := entry.pop("rows"), MOST_NODES)
            check_count("inputs", entry["inputs"], MOST_NODES)
            shape = rows, -(-entry["inputs"] // 8)
            entry["mask"] = take("u1", shape[0] * shape[1]).reshape(shape).copy()
        else:
            check_count("a graph's number", entry["graph"], len(graphs) - 1)
            entry["graph"] = graphs[entry["graph"]]
            if entry.get("stored") is not None:
                entry["stored"] = Stored(*entry["stored"])
        stream.ops.append(_KINDS[kind](**entry))
    for layer, name, calls in header["unmodelled"]:
        check_count("a number of calls", calls, 1 << 62)
        stream.unmodelled[_text(layer), _text(name)] = calls
    if len(data):
        raise ValueError(f"{len(data):,} bytes belong to no op")
    return stream


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"a name must be text (got {type(value).__name__})")
    value.encode()  # JSON allows half a surrogate pair, which could not be printed.
    return value
