"""Reading a user's own graph file."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from torch_geometric.data import Data

from scv_torch.datasets.files import foreign, matrices, text
from scv_torch.datasets.files.reading import Reading, checked


def read_graph(
    path: str | os.PathLike[str],
    num_nodes: int | None = None,
    *,
    columns: Sequence[int | str] | None = None,
    first_id: int | None = None,
    bipartite: bool = False,
) -> Data:
    """Read an edge list, triples, a matrix, or a GraphML, GEXF, GML, DIMACS, SIF or NumPy file.

    A line `a,b`, or an entry in row `a` and column `b`, is one edge from `a` to `b`. The edges of a
    list keep their order, and repeats and self-loops are kept. Where a file could mean two things,
    a warning says which was taken and names the option that settles it.

    Args:
        path: The file, which may be compressed with gzip, bzip2, xz or zip.
        num_nodes: Take the ids as the numbers of this many nodes. Without it or `first_id`, an edge
            list keeps its ids only if they start at 0 and use at least half of their range. Other
            integers are numbered in ascending order, and text ids in order of appearance.
        columns: The source, the target and, if wanted, the weight or the relation: each a position
            counted from 0, or a name in the header.
        first_id: The id of node 0. Ids that no edge uses are then nodes without edges.
        bipartite: Sources and targets are separate nodes, even where their ids are equal. The
            sources are numbered first, and `node_type` is 0 for them and 1 for the targets.

    Returns:
        `edge_index` and `num_nodes`; `edge_weight` if the file has weights; `edge_type`, which
        indexes `relation_names`, if it names relations; and `node_ids`, each node's id in the file,
        if the nodes were renumbered other than by `first_id`.

    Raises:
        ValueError: The file is damaged or ambiguous. The message names the line.
    """
    reading = checked(num_nodes, columns, first_id, bipartite)
    path = Path(path).expanduser()
    try:
        data = _read(path, reading)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    for doubt in dict.fromkeys(reading.doubts):
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return data


def _read(path: Path, reading: Reading) -> Data:
    content = text.decompress(path.read_bytes())
    if content.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        from scv_torch.datasets.files.arrays import read_arrays  # imports pandas

        return read_arrays(content, reading)
    if kind := foreign.markup_kind(content):
        from scv_torch.datasets.files.markup import read_markup  # imports networkx

        return read_markup(kind, text.narrow(content), reading)
    foreign.refuse_by_start(content)
    content = text.to_utf8(content)
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]
    # Without its banner, the line of sizes in such a file would pass for an edge.
    if matrices.is_matrix_market(content) or ".mtx" in suffixes:
        return matrices.read_matrix_market(content, reading)
    from scv_torch.datasets.files import dialects, edge_list  # import pandas

    foreign.refuse_by_start(content)  # again, now that it is decoded
    if reading.columns is None:
        foreign.refuse_metis(content)
    if read_dialect := dialects.reader_of(content, suffixes, reading):
        return read_dialect(content, reading)
    return edge_list.read_edge_list(content, path, reading)
