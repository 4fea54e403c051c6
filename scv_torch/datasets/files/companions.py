"""Counts of nodes that a collection keeps in a file beside the edges."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from scv_torch.datasets.files import text
from scv_torch.datasets.files.reading import Declared


def declared(path: Path) -> Declared | None:
    if path.name in ("edge.csv.gz", "edge.csv"):
        return _of_ogb(path.absolute().parent)
    # Beside NAME_A.txt, the TU collection has a file with a line for each node.
    name, found, _ = path.name.rpartition("_A.txt")
    companion = path.with_name(f"{name}_graph_indicator.txt")
    if not found or not companion.is_file():
        return None
    count = len(companion.read_bytes().split())
    return Declared((count, count), first_id=1)


def of_graphs(nodes: np.ndarray, edges: np.ndarray | None) -> Declared:
    """From OGB's numbers of nodes and of edges, which have an entry for each graph."""
    if nodes.size == 1:
        edges = None
    elif edges is None or edges.shape != nodes.shape:
        raise ValueError(f"it holds {nodes.size:,} graphs, without the number of edges of each")
    for counts in (nodes, edges):
        if counts is not None and (counts.dtype.kind not in "iu" or (counts < 0).any()):
            raise ValueError("its numbers of nodes and edges are not all counts")
    total = int(nodes.sum())
    if edges is None:
        return Declared((total, total), first_id=0)
    graphs = tuple(zip(nodes.ravel().tolist(), edges.ravel().tolist(), strict=True))
    return Declared((total, total), first_id=0, graphs=graphs)


def _of_ogb(folder: Path) -> Declared | None:
    if (nodes := _table(folder / "num-node-list", None)) is not None:
        edges = _table(folder / "num-edge-list", None)
        return of_graphs(nodes.to_numpy(), None if edges is None else edges.to_numpy())
    # A graph with types of nodes has a folder relations/SOURCE___RELATION___TARGET for each type.
    types = folder.name.split("___")[::2]
    by_type = _table(folder.parent.parent / "num-node-dict", 0) if len(types) == 2 else None
    if by_type is None or len(by_type) != 1 or not set(types) <= set(by_type):
        return None
    sources, targets = (int(by_type[name].iloc[0]) for name in types)
    sides = "" if types[0] == types[1] else f"it links {types[0]!r} to {types[1]!r}"
    return Declared((sources, targets), first_id=0, two_sides=sides)


def _table(stem: Path, header: int | None) -> pd.DataFrame | None:
    for path in (stem.with_suffix(".csv.gz"), stem.with_suffix(".csv")):
        if path.is_file():
            try:
                content = text.to_utf8(text.decompress(path.read_bytes()))
                return pd.read_csv(io.BytesIO(content), header=header, dtype=np.int64)
            except (ValueError, OverflowError) as error:
                raise ValueError(f"the counts in {path} cannot be read: {error}") from error
    return None
