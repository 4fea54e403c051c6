"""Reading a user's own graph file."""

import operator
import os
from pathlib import Path

from torch_geometric.data import Data

from scv_torch.datasets.files import matrices, text


def read_graph(path: str | os.PathLike[str], num_nodes: int | None = None) -> Data:
    """Read an edge list, a Matrix Market file or a SciPy `.npz`.

    A line `a,b`, or an entry in row `a` and column `b`, is one edge from `a` to `b`. Edges keep
    their order, and repeats and self-loops are kept.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        num_nodes: Take the ids as node numbers below this. Without it, an edge list keeps its ids
            only if they start at 0 and use at least half of their range. Other integers are
            numbered in ascending order, and text ids in order of appearance.

    Returns:
        `edge_index` and `num_nodes`; `edge_weight` if the file has weights; and `node_ids`, each
        node's id in the file, if the nodes were renumbered.

    Raises:
        ValueError: The file is damaged or ambiguous. The message names the line.
    """
    if num_nodes is not None and operator.index(num_nodes) < 1:
        raise ValueError(f"num_nodes must be at least 1, got {num_nodes}")
    path = Path(path).expanduser()
    try:
        content = text.decompress(path.read_bytes())
        if content.startswith(b"PK\x03\x04"):
            return matrices.read_npz(content, num_nodes)
        content = text.to_utf8(content)
        # Without its banner, the line of sizes in such a file would pass for an edge.
        if matrices.is_matrix_market(content) or ".mtx" in path.suffixes[-2:]:
            return matrices.read_matrix_market(content, num_nodes)
        from scv_torch.datasets.files.edge_list import read_edge_list  # imports pandas

        return read_edge_list(content, num_nodes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
