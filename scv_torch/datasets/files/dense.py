"""Adjacency matrices written out as text, with or without the names of the nodes."""

import itertools
import re

import numpy as np
from scipy import sparse
from torch_geometric.data import Data

from scv_torch.datasets.files import names
from scv_torch.datasets.files.layout import FILLED_LINE, NUMBER, Layout, counts_rows, split
from scv_torch.datasets.files.matrices import from_matrix
from scv_torch.datasets.files.reading import Reading

_MAX_OTHER_LINES = 12
_DECIMAL_COMMA = re.compile(r"(?<=^0),|,(?!\d{3}$)")  # not one that may mark thousands


def read_if_matrix(content: bytes, layout: Layout, reading: Reading) -> Data | None:
    """The graph of a table that can only be a matrix. One that may be a matrix leaves a doubt."""
    most = layout.width + _MAX_OTHER_LINES
    lines = list(itertools.islice(FILLED_LINE.finditer(content), 2 * most))
    if len(lines) == 2 * most or any(line[0].count(b'"') % 2 for line in lines):
        return None
    placed = [(line.start(), row) for line in lines if (row := split(line[0], layout.separator))]
    rows = _with_zeros(lines, layout.separator) or [row for _, row in placed]
    labelled = not _numbers([row[:1] for row in rows[-2:]]).size or _has_numbered_rows(rows)
    size = len(rows[-1]) - labelled
    matrix = _numbers([row[labelled:] for row in rows[-size:]])
    if size < 2 or matrix.shape != (size, size):
        return None
    above = rows[-size - 1] if len(rows) > size else []
    labels = [row[0] for row in rows[-size:]] if labelled else above
    is_named = labelled and above[-size:] in (labels, [f"V{label}" for label in labels])
    if names.has_ends(layout.header) and not is_named:
        return None
    # A damaged corner would make names of the first row and column of a symmetric matrix.
    if labelled and len(set(labels)) < size:
        return None
    # Any line of the table that is left over must be a header that the layout took for an edge.
    spare = sum(start >= layout.start for start, _ in placed) - size
    if spare > (is_named or (len(above) == size and counts_rows(above))):
        return None

    is_typical = (
        np.isin(matrix, (0, 1)).all() or not matrix.diagonal().any() or (matrix == matrix.T).all()
    )
    is_sure = (is_named and not counts_rows(labels)) or (size > 3 and (is_named or is_typical))
    if not is_sure or reading.columns:
        if is_sure or (size == 3 and is_typical and not reading.columns):
            other = "leave out the choice of columns" if is_sure else "save it with numpy.save"
            reading.doubts.append(
                f"it was read as an edge list; if it is an adjacency matrix, {other}"
            )
        return None
    if labelled and len(above) >= size and not is_named and sorted(above[-size:]) == sorted(labels):
        raise ValueError("the rows of this matrix are not in the order of its columns")
    reading.doubts.clear()  # they were about an edge list
    data = from_matrix(sparse.coo_array(matrix), reading)
    if len(labels) == size and labels != [str(node) for node in range(size)]:
        targets = above[-size:] if len(above) >= size else labels
        data.node_ids = labels + targets if reading.bipartite else labels
        if (
            not is_named
            and targets != labels
            and not reading.bipartite
            and not counts_rows(targets)
        ):
            reading.doubts.append(
                "the rows and the columns of this matrix have different names, but were taken for "
                "the same nodes; bipartite=True keeps them apart"
            )
    return data


def _with_zeros(lines: list[re.Match[bytes]], separator: str) -> list[list[str]] | None:
    """The rows with their open cells filled, if the rows and the columns have the same names."""
    separator = separator.replace(" ", "\t")  # between blanks, an open cell has no place
    rows = [row for line in lines if (row := split(line[0], separator))]
    for top, header in enumerate(rows[:_MAX_OTHER_LINES], 1):
        labels = [row[0] for row in rows[top:]]
        if len(labels) > 1 and labels == header[1:] and not _numbers([labels]).size:
            full = (row + [""] * (len(header) - len(row)) for row in rows[top:])
            return rows[:top] + [["0" if c in ("", "-") else c for c in row] for row in full]
    return None


def _has_numbered_rows(rows: list[list[str]]) -> bool:
    """Whether the first column of the last rows repeats the line above them, or is R's."""
    size = len(rows[-1]) - 1
    if not 0 < size < len(rows):
        return False
    above, labels = rows[-size - 1], [row[0] for row in rows[-size:]]
    if len(above) == size + 1 and not NUMBER.fullmatch(above[0]):
        above = above[1:]  # the corner
    return above == labels or (counts_rows(labels) and above == [f"V{n}" for n in labels])


def _numbers(rows: list[list[str]]) -> np.ndarray:
    """The cells as an array, which is empty unless they are a table of numbers."""
    try:
        pointed = [[_DECIMAL_COMMA.sub(".", c) if "," in c else c for c in row] for row in rows]
        return np.array(pointed, np.float64)
    except ValueError:
        return np.empty(0)
