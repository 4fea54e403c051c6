"""The file that SCVTensor.save writes. All numbers are little-endian.

    header     see _HEADER
    rows       int32 x nnz, in the caller's order of edges
    columns    int32 x nnz
    weights    float32 or float64 x nnz, if there are any
    checksum   XXH3-128 of everything before it

Layouts are not stored: they depend on the CPU, and building them again checks every index.
"""

import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
import xxhash
from torch import Tensor

from scv_torch._native import core
from scv_torch.storage.atomic import write_with_checksum
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern
from scv_torch.storage.weights import FixedWeights, exact_type

_MAGIC = b"SCVTENS\n"
_VERSION = 1
# magic, version, height, rows, columns, nnz, whether in Z order, the weights' type.
_HEADER = struct.Struct("<8sIIQQQBB6x")
_CHECKSUM_BYTES = 16
# The position in this list is what is stored, so it may only grow.
_WEIGHT_TYPES = [
    *(None, torch.float32, torch.float64, torch.bfloat16, torch.float16),
    *(torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool),
]


def save(path: str | os.PathLike[str], pattern: Pattern, weight: Tensor | None) -> None:
    """Replaces the file at once and whole, or leaves it as it was."""
    dtype = None if weight is None else weight.dtype
    if dtype not in _WEIGHT_TYPES:
        raise TypeError(f"weights of type {dtype} cannot be saved")
    sizes = pattern.height, pattern.rows, pattern.cols, pattern.nnz
    header = _HEADER.pack(
        _MAGIC, _VERSION, *sizes, pattern.order == "z", _WEIGHT_TYPES.index(dtype)
    )
    tensors = [*pattern.indices()]
    if weight is not None:
        tensors.append(weight.detach().to(exact_type(weight.dtype), copy=True))
    arrays = (tensor.numpy() for tensor in tensors)
    parts: list[Any] = [
        header,
        *(np.ascontiguousarray(a, a.dtype.newbyteorder("<")).data for a in arrays),
    ]

    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # It could not be replaced at once.
        raise OSError(f"cannot save to {path}: it is not a regular file")
    write_with_checksum(path, parts, xxhash.xxh3_128())


def load(path: str | os.PathLike[str]) -> Matrix:
    with open(os.path.expanduser(path), "rb") as file:
        try:
            return _read(file)
        except (ValueError, IndexError) as error:
            raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None


def _read(file: BinaryIO) -> Matrix:
    header = file.read(_HEADER.size)
    if not header or not _MAGIC.startswith(header[: len(_MAGIC)]):
        raise ValueError("it is not a saved SCVTensor")
    if len(header) < _HEADER.size:
        raise ValueError("it is truncated")
    _, version, height, rows, cols, nnz, z_order, weight_code = _HEADER.unpack(header)
    if version != _VERSION:
        raise ValueError(f"it has format version {version}, and this release reads {_VERSION}")
    if weight_code >= len(_WEIGHT_TYPES) or z_order > 1 or not 1 <= height <= core.MAX_HEIGHT:
        raise ValueError("its header is damaged")
    if max(rows, cols, nnz) > core.MAX_INDEX:
        raise ValueError(f"its header is damaged: a size is past the limit of {core.MAX_INDEX}")

    dtype = _WEIGHT_TYPES[weight_code]
    formats = ["<i4", "<i4", *([] if dtype is None else [f"<f{exact_type(dtype).itemsize}"])]
    expected = _HEADER.size + nnz * sum(np.dtype(f).itemsize for f in formats) + _CHECKSUM_BYTES
    found = os.fstat(file.fileno()).st_size
    if found != expected:  # Before anything is allocated.
        raise ValueError(f"it is truncated or damaged: it has {found} bytes instead of {expected}")

    checksum, arrays = xxhash.xxh3_128(header), [np.empty(nnz, each) for each in formats]
    for array in arrays:
        file.readinto(array.data)  # type: ignore[attr-defined]
        checksum.update(array.data)
    if file.read() != checksum.digest():
        raise ValueError("it has been altered or damaged: its checksum does not match")
    row, col, *weight = (torch.from_numpy(a.astype(a.dtype.name, copy=False)) for a in arrays)
    pattern = Pattern.from_indices(row, col, (rows, cols), height, "z" if z_order else "row")
    return Matrix(pattern, None if dtype is None else FixedWeights(weight[0].to(dtype)))
