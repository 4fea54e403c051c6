"""Edges that a file calls undirected."""

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from scv_torch.datasets.files.reading import refuse


def marked_undirected(column: pd.Series) -> np.ndarray | None:
    """The rows that Gephi's `Type` calls undirected, or None if the column says something else."""
    if column.dtype.kind in "biuf":
        return None
    codes, spellings = pd.factorize(column)
    words = np.array([str(spelling).strip().lower() for spelling in spellings])
    known = np.isin(words, ["directed", "undirected", "mutual", ""])
    # Among other words, "directed" is a relation, as between a person and a film.
    if not any(word.startswith("undir") for word in words) and not (
        known.all() and "directed" in words
    ):
        return None
    refuse(~known[codes], "expected Directed or Undirected, as on other lines")
    return np.isin(words, ["undirected", "mutual"])[codes]


def lack_reverse(edge_index: torch.Tensor) -> np.ndarray:
    """Which edges have no edge that runs the other way."""
    source, target = edge_index.numpy()
    return ~pd.Series(target << 32 | source).isin(source << 32 | target).to_numpy()


def add_reverse(data: Data, chosen: np.ndarray) -> None:
    """Append the reverse of each chosen edge, with the same weight and type."""
    mask = torch.tensor(chosen)
    data.edge_index = torch.cat([data.edge_index, data.edge_index[:, mask].flip(0)], dim=1)
    for key in ("edge_weight", "edge_type"):
        if key in data:
            data[key] = torch.cat([data[key], data[key][mask]])
