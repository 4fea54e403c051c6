"""A shard on disk: a header, one record for each edge, and an XXH3-64 checksum of both.

All numbers are little-endian. A record is the source and the target as int32, and then the weight
if there is one. Records are in the order in which the edges were given.
"""

import os
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
import xxhash
from torch import Tensor

from scv_torch._native import core

MAGIC = b"SCVSHARD"
VERSION = 1
NAME_PATTERN = "shard-*.scv"

_PREFIX = struct.Struct("<8sI")  # The magic and the version; the same in every version.
_FIELDS = struct.Struct("<IIIQQQ16s")
_CHECKSUM_BYTES = 8
_RECORDS_PER_READ = 1 << 20


class Header(NamedTuple):
    rank: int
    parts: int
    weight_bytes: int  # 0, 4 or 8
    num_nodes: int
    num_edges: int  # of the whole graph
    nnz: int  # of this shard
    graph_id: bytes  # a hash of the graph and the cut, which the shards of one set share

    def pack(self) -> bytes:
        return _PREFIX.pack(MAGIC, VERSION) + _FIELDS.pack(*self)


class Edges(NamedTuple):
    edge_index: Tensor  # [2, nnz] int32: sources, then targets
    weight: Tensor | None


def path_of(folder: Path, rank: int) -> Path:
    return folder / f"shard-{rank:05d}.scv"


def record_type(weight_bytes: int) -> np.dtype:
    weight = [("weight", f"<f{weight_bytes}")] if weight_bytes else []
    return np.dtype([("source", "<i4"), ("target", "<i4"), *weight])


class Writer:
    """Writes one shard piece by piece. It holds no file open, as there may be thousands."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._checksum = path, xxhash.xxh3_64()
        self.append(header.pack())

    def append(self, content: bytes) -> None:
        self._checksum.update(content)
        with self._path.open("ab") as stream:
            stream.write(content)

    def finish(self) -> None:
        self.append(self._checksum.digest()[::-1])


def read(path: Path) -> tuple[Header, Edges]:
    """Reads and checks a shard. It allocates in proportion to the file, whatever that claims."""
    with path.open("rb") as stream:
        try:
            header = _read_header(stream)
            return header, _read_edges(stream, header)
        except ValueError as error:
            raise ValueError(f"{error}: {path}") from None


def _read_header(stream: BinaryIO) -> Header:
    prefix, fields = stream.read(_PREFIX.size), stream.read(_FIELDS.size)
    if len(prefix) < _PREFIX.size or not prefix.startswith(MAGIC):
        raise ValueError("the file is not a shard")
    if (version := _PREFIX.unpack(prefix)[1]) != VERSION:
        raise ValueError(f"the shard has version {version}, and this release reads {VERSION}")
    if len(fields) < _FIELDS.size:
        raise ValueError("the shard is damaged (its header is cut off)")
    header = Header(*_FIELDS.unpack(fields))
    if not (
        header.rank < header.parts
        and header.weight_bytes in (0, 4, 8)
        and header.num_nodes <= core.MAX_INDEX
        and header.nnz <= min(header.num_edges, core.MAX_INDEX)
    ):
        raise ValueError("the shard is damaged (its header is impossible)")
    expected = stream.tell() + header.nnz * (8 + header.weight_bytes) + _CHECKSUM_BYTES
    if (size := os.fstat(stream.fileno()).st_size) != expected:
        raise ValueError(f"the shard is damaged (it has {size:,} bytes instead of {expected:,})")
    return header


def _read_edges(stream: BinaryIO, header: Header) -> Edges:
    record, checksum = record_type(header.weight_bytes), xxhash.xxh3_64(header.pack())
    index = np.empty((2, header.nnz), np.int32)
    weight = np.empty(header.nnz, f"f{header.weight_bytes}") if header.weight_bytes else None
    for start in range(0, header.nnz, _RECORDS_PER_READ):
        count = min(_RECORDS_PER_READ, header.nnz - start)
        content = stream.read(count * record.itemsize)
        checksum.update(content)
        records, place = np.frombuffer(content, record, count), slice(start, start + count)
        index[0, place], index[1, place] = records["source"], records["target"]
        if weight is not None:
            weight[place] = records["weight"]
    if stream.read() != checksum.digest()[::-1]:
        raise ValueError("the shard is damaged (its checksum is wrong)")
    if header.nnz and not 0 <= index.min() <= index.max() < header.num_nodes:
        raise ValueError(f"the shard is damaged (an edge lies outside {header.num_nodes:,} nodes)")
    return Edges(torch.from_numpy(index), None if weight is None else torch.from_numpy(weight))
