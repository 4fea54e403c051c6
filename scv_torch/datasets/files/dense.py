"""Adjacency matrices written out as text, with or without the names of the nodes."""

import itertools

import numpy as np
from scipy import sparse
from torch_geometric.data import Data

from scv_torch.datasets.files import names
from scv_torch.datasets.files.layout import FILLED_LINE, Layout, counts_rows, split
from scv_torch.datasets.files.matrices import from_matrix
from scv_torch.datasets.files.reading import Reading

_MAX_OTHER_LINES = 12


def read_if_matrix(content: bytes, layout: Layout, reading: Reading) -> Data | None:
    """The graph of a table that can only be a matrix. One that may be a matrix leaves a doubt."""
    most = layout.width + _MAX_OTHER_LINES
    lines = list(itertools.islice(FILLED_LINE.finditer(content), 2 * most))
    if len(lines) == 2 * most:
        return None
    placed = [(line.start(), row) for line in lines if (row := split(line[0], layout.separator))]
    rows = [row for _, row in placed]
    labelled = not _numbers([row[:1] for row in rows[-2:]]).size or _repeats_header(rows)
    size = len(rows[-1]) - labelled
    matrix = _numbers([row[labelled:] for row in rows[-size:]])
    if size < 2 or matrix.shape != (size, size):
        return None
    above = rows[-size - 1] if len(rows) > size else []
    labels = [row[0] for row in rows[-size:]] if labelled else above
    is_named = labelled and above[-size:] == labels
    if names.has_ends(layout.header) and not is_named:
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
        if targets != labels and not reading.bipartite and not counts_rows(targets):
            reading.doubts.append(
                "the rows and the columns of this matrix have different names, but were taken for "
                "the same nodes; bipartite=True keeps them apart"
            )
    return data


def _repeats_header(rows: list[list[str]]) -> bool:
    """Whether the first column of the last rows repeats the line above them."""
    size = len(rows[-1]) - 1
    return 0 < size < len(rows) and rows[-size - 1] in (
        labels := [row[0] for row in rows[-size:]],
        ["", *labels],
    )


def _numbers(rows: list[list[str]]) -> np.ndarray:
    """The cells as an array, which is empty unless they are a table of numbers."""
    try:
        return np.array(rows, np.float64)
    except ValueError:
        return np.empty(0)
