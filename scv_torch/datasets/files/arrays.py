"""NumPy's `.npy` and `.npz`: edges, and sparse or dense matrices. Nothing is unpickled."""

import contextlib
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch_geometric.data import Data

from scv_torch.datasets.files import cells, columns, companions, names, nodes
from scv_torch.datasets.files.matrices import from_matrix
from scv_torch.datasets.files.reading import BadRow, Declared, Reading, refuse

_EDGES = re.compile(r"edge(s|index|list)?|links|adj(acency)?")


def read_arrays(content: bytes, reading: Reading) -> Data:
    with _loading():
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        matrix = None if isinstance(loaded, np.ndarray) else _sparse_matrix(content, loaded)
    if matrix is not None:
        return from_matrix(matrix, reading)
    try:
        if isinstance(loaded, np.ndarray):
            return _from_array(loaded, reading, Declared())
        return _from_archive(loaded, reading)
    except BadRow as error:
        raise ValueError(f"edge {error.args[0]}: {error.args[1]}") from None


@contextlib.contextmanager
def _loading() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, NumPy and SciPy each have their own
        raise ValueError(
            f"not a matrix from scipy.sparse.save_npz, nor edges from numpy.save ({error}); "
            "a workbook must be saved as CSV, and another archive unpacked"
        ) from error


def _sparse_matrix(content: bytes, archive: Any) -> Any:
    if not all(name.endswith(".npy") for name in archive.zip.namelist()):
        raise ValueError("it holds other files than arrays")
    prefixes = ("adj_", "adj_matrix.", "")
    prefix = next((p for p in prefixes if f"{p}indptr" in archive), None)
    if "format" in archive:
        matrix = sparse.load_npz(io.BytesIO(content))
    elif prefix is not None:
        indices, indptr = archive[f"{prefix}indices"], archive[f"{prefix}indptr"]
        if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
            raise ValueError("its indices are not integers")
        values = archive.get(f"{prefix}data", np.ones(len(indices), bool))
        shape = archive.get(f"{prefix}shape", [len(indptr) - 1] * 2)
        matrix = sparse.csr_array((values, indices, indptr), shape=tuple(shape))
    else:
        return None
    if hasattr(matrix, "indptr"):  # SciPy's native code trusts these
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():  # not checked above if the last is 0
            raise ValueError("its row pointers decrease")
    return matrix


def _from_archive(archive: Mapping[str, np.ndarray], reading: Reading) -> Data:
    keys = list(archive)

    def load(position: int) -> np.ndarray:
        with _loading():
            return np.asarray(archive[keys[position]])

    if "num_nodes" in keys and reading.num_nodes is None and not reading.bipartite:
        count = load(keys.index("num_nodes"))
        if count.size != 1 or count.dtype.kind not in "iu" or count.item() < 1:
            raise ValueError("its num_nodes is not one positive integer")
        reading = replace(reading, num_nodes=count.item())
    declared = Declared()
    if "num_nodes_list" in keys:  # OGB's
        sizes = load(keys.index("num_edges_list")) if "num_edges_list" in keys else None
        declared = companions.of_graphs(load(keys.index("num_nodes_list")), sizes)
    if reading.columns and all(isinstance(column, str) for column in reading.columns):
        fields = list(map(load, columns.as_asked(reading.columns, keys, 0)))
        return _from_columns(fields, reading, declared)

    weight = names.find(keys, names.WEIGHT)
    weights = [] if weight is None or reading.columns else [load(weight)]
    edges = 0 if len(keys) == 1 else names.find(keys, _EDGES)
    if edges is not None:
        if keys[edges] == "edge_index" and reading.first_id is None and not reading.bipartite:
            reading = replace(reading, first_id=0)
        return _from_array(load(edges), reading, declared, *weights)
    source, target = names.find(keys, names.SOURCE), names.find(keys, names.TARGET)
    if source is None or target is None or reading.columns:
        raise ValueError(
            f"it holds the arrays {', '.join(keys)}; call the edges edge_index, or name the "
            "arrays of sources and targets in columns="
        )
    return _from_columns([load(source), load(target), *weights], reading, declared)


def _from_array(array: np.ndarray, reading: Reading, said: Declared, *weights: np.ndarray) -> Data:
    if array.ndim != 2 or array.dtype.kind not in "biufU":
        shape = f"{array.dtype} of shape {array.shape}"
        raise ValueError(f"expected edges of shape [2, edges] or [edges, 2], got {shape}")
    if not array.size:
        raise ValueError("it has no edges")
    rows, width = array.shape
    if rows == width > 2 and not reading.columns and array.dtype.kind != "U":
        if rows == 3:
            reading.doubts.append(
                "the array was taken for an adjacency matrix; columns=(0, 1, 2) takes each row "
                "for a weighted edge"
            )
        return from_matrix(sparse.coo_array(array.astype(np.float64)), reading)
    if rows == width == 2 and not reading.columns and array[0, 1] != array[1, 0]:
        reading.doubts.append(
            "the array's first row was taken for the sources; columns=(0, 1) takes each row for "
            "an edge"
        )
    # The shorter side holds the fields, unless it is too short for two ends.
    by_row = (width <= rows and width > 1) or rows == 1
    if rows == 2 and (width == 3 or not reading.columns):
        by_row = width == 3 and array.dtype.kind == "f" and bool((array[:, 2] % 1).any())
    fields = list(array.T if by_row else array)
    if reading.columns:
        chosen = columns.as_asked(reading.columns, (), len(fields))
    elif len(fields) not in (2, 3, 4):
        raise ValueError(f"the array has shape {array.shape}; {columns.TOO_WIDE}")
    else:
        chosen = columns.by_values(pd.DataFrame(dict(enumerate(fields))), reading)
    return _from_columns([*(fields[n] for n in chosen), *weights][:3], reading, said)


def _from_columns(fields: list[np.ndarray], reading: Reading, declared: Declared) -> Data:
    """From the sources, the targets and perhaps the weights."""
    if any(f.shape != (fields[0].size,) or f.dtype.kind not in "iufU" for f in fields):
        found = ", ".join(f"{field.dtype} of shape {field.shape}" for field in fields)
        raise ValueError(f"expected a source, a target and any weight for each edge, got {found}")
    if not fields[0].size:
        raise ValueError("it has no edges")
    if any(end.dtype.kind == "U" or end.dtype == np.uint64 for end in fields[:2]):
        text = np.stack([end.astype(str) for end in fields[:2]], axis=1)
        ids, labels = cells.interpret_ids(text.astype(object), reading)
    else:
        for end in (end for end in fields[:2] if end.dtype.kind == "f"):
            exact = np.abs(end) <= 2 ** (np.finfo(end.dtype).nmant + 1)
            refuse(
                ~exact | (np.rint(end) != end), "expected integer ids that their type holds exactly"
            )
        ids, labels = np.stack([end.astype(np.int64) for end in fields[:2]], axis=1), None
    data = nodes.to_data(ids, labels, reading, declared)
    if len(fields) == 3:
        cells.attach(data, pd.Series(fields[2]))
    return data
