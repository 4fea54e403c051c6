"""Adjacency matrices as SciPy reads them. Its native code trusts a file, so they are checked."""

import io
import re
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.io import mmread
from torch_geometric.data import Data

from scv_torch.datasets.files.text import bad_line

_MAX_NODES = 2**31 - 1
_BANNER = re.compile(
    rb"\s*%%?MatrixMarket[ \t]+matrix[ \t]+coordinate[ \t]+(pattern|integer|real|double)"
    rb"[ \t]+(general|symmetric|skew-symmetric)[ \t]*\n",
    re.IGNORECASE,
)
_COMMENT = re.compile(rb"^[ \t]*%.*|^[ \t]+$", re.MULTILINE)
_SIZES = re.compile(rb"\s*(\d+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*\n")
_REAL = rb"[ \t]+-?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_VALUES = {b"pattern": b"", b"integer": rb"[ \t]+-?\d+", b"real": _REAL, b"double": _REAL}


def is_matrix_market(content: bytes) -> bool:
    return bool(re.search(rb"(?i)%MatrixMarket", content[:4096]))


def read_matrix_market(content: bytes, num_nodes: int | None) -> Data:
    if not (banner := _BANNER.match(content)):
        expected = "'%%MatrixMarket matrix coordinate', then pattern, integer or real, and symmetry"
        raise bad_line(content, 0, f"expected {expected}")
    field, symmetry = banner[1].lower(), banner[2].lower()
    content = _COMMENT.sub(b"", content)
    if not (sizes := _SIZES.match(content)):
        position = len(content) - len(content.lstrip())
        raise bad_line(content, position, "expected the numbers of rows, columns and entries")
    rows, columns, promised = map(int, sizes.groups())
    _check_shape((rows, columns))

    # SciPy stops at the first character that it does not know, so it would read 0,5 as 0.
    entry = rb"[ \t]*\d+[ \t]+\d+" + _VALUES[field] + rb"[ \t]*$"
    if bad := re.compile(rb"^(?!" + entry + rb").", re.MULTILINE).search(content, sizes.end()):
        value = "" if field == b"pattern" else f" and one {field.decode()} value"
        raise bad_line(content, bad.start(), f"expected a row, a column{value}")
    found = sum(1 for _ in re.compile(rb".\n").finditer(content, sizes.end()))
    if found != promised:
        raise bad_line(content, sizes.start(3), f"{promised:,} entries are due, {found:,} follow")

    # The clean banner takes the place of the first line, so SciPy's line numbers are the file's.
    clean = b"%%MatrixMarket matrix coordinate " + field + b" " + symmetry
    comments = b"\n%" * (content.count(b"\n", 0, sizes.start(1)) - 1)
    try:
        matrix = mmread(io.BytesIO(clean + comments + b"\n" + content[sizes.start(1) :]))
    except OverflowError as error:
        raise ValueError(str(error)) from error
    return _to_data(matrix, num_nodes)


def read_npz(content: bytes, num_nodes: int | None) -> Data:
    try:
        matrix = sparse.load_npz(io.BytesIO(content))
        if hasattr(matrix, "indptr"):
            matrix.check_format(full_check=True)
            if (np.diff(matrix.indptr) < 0).any():  # not checked above if the last is 0
                raise ValueError("its row pointers decrease")
    except Exception as error:  # zipfile, NumPy and SciPy each have their own
        advice = "a workbook must be saved as CSV, and another archive unpacked"
        raise ValueError(f"not a matrix from scipy.sparse.save_npz ({error}); {advice}") from error
    _check_shape(matrix.shape)
    return _to_data(matrix.tocoo(), num_nodes)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"an adjacency matrix is square, and this one has shape {shape}")
    if shape[0] > _MAX_NODES:
        raise ValueError(f"it has {shape[0]:,} nodes, and the limit is {_MAX_NODES:,}")


def _to_data(matrix: Any, num_nodes: int | None) -> Data:
    if num_nodes not in (None, matrix.shape[0]):
        raise ValueError(f"it has {matrix.shape[0]:,} nodes, not {num_nodes:,}")
    if matrix.nnz == 0:
        raise ValueError("it has no edges")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"weights must be real numbers, and these are {matrix.dtype}")
    edge_index = np.stack([matrix.row, matrix.col], dtype=np.int64)
    data = Data(edge_index=torch.from_numpy(edge_index), num_nodes=matrix.shape[0])
    if (matrix.data != 1).any():
        data.edge_weight = torch.from_numpy(matrix.data.astype(np.float64)).float()
        if not (finite := data.edge_weight.isfinite()).all():
            source, target = data.edge_index[:, ~finite][:, 0].tolist()
            raise ValueError(f"the weight of the edge from {source} to {target} is not finite")
    return data
