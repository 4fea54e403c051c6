"""Numbering the nodes of a list of edges."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data

from scv_torch.datasets.files import directions
from scv_torch.datasets.files.reading import MAX_NODES, Declared, Reading, refuse

# A comment's word is not taken for more nodes without edges than this.
_MAX_DECLARED_LONE_NODES = 1 << 24


@dataclass(frozen=True)
class _Numbering:
    numbers: np.ndarray
    count: int
    first_id: int = 0
    labels: np.ndarray | None = None  # set if the ids are not consecutive from `first_id`

    def node_ids(self) -> np.ndarray:
        return np.arange(self.count) + self.first_id if self.labels is None else self.labels


def to_data(ids: np.ndarray, names: list[str] | None, reading: Reading, declared: Declared) -> Data:
    """The graph of [edges, 2] integers, which index `names` if there are any."""
    if declared.graphs and names is None:
        ids = _side_by_side(ids, declared.graphs)
    if reading.bipartite:
        data = _two_sides(ids, names, reading, declared)
    elif names is not None:
        data = Data(edge_index=_edge_index(ids.T), num_nodes=len(names), node_ids=names)
    else:
        size = max(declared.sizes) if declared.sizes else None
        nodes = _number(ids, reading, size, declared.first_id)
        data = Data(edge_index=_edge_index(nodes.numbers.T), num_nodes=nodes.count)
        if not reading.numbered and (nodes.first_id or nodes.labels is not None):
            data.node_ids = torch.tensor(nodes.node_ids())
    if declared.two_sides and not reading.bipartite and np.isin(ids[:, 0], ids[:, 1]).any():
        reading.doubts.append(
            f"{declared.two_sides}, but a source and a target with the same id were taken for one "
            "node; bipartite=True keeps them apart"
        )
    if declared.undirected and directions.lack_reverse(data.edge_index).any():
        reading.doubts.append(
            "it calls its edges undirected, and each was read in the one direction that it lists; "
            "PyG's to_undirected, with reduce='mean' for weights, adds the other"
        )
    return data


def _side_by_side(ids: np.ndarray, graphs: tuple[tuple[int, int], ...]) -> np.ndarray:
    """Give the nodes of several graphs, each of which counts from 0, one range of ids."""
    nodes, edges = np.array(graphs).T
    if edges.sum() != len(ids):
        raise ValueError(f"its graphs have {edges.sum():,} edges together, not {len(ids):,}")
    refuse((ids < 0) | (ids >= nodes.repeat(edges)[:, None]), "its graph has no such node")
    return ids + (nodes.cumsum() - nodes).repeat(edges)[:, None]


def _two_sides(
    ids: np.ndarray, names: list[str] | None, reading: Reading, declared: Declared
) -> Data:
    if names is not None:
        found = map(pd.factorize, ids.T)
        sources, targets = (_Numbering(codes, len(used), labels=used) for codes, used in found)
    else:
        sizes = declared.sizes if declared.first_id is not None and declared.sizes else (None, None)
        each = replace(reading, num_nodes=None)
        sources = _number(ids[:, 0], each, sizes[0], declared.first_id)
        if ids[:, 1].min() > ids[:, 0].max():  # the targets' ids go on from the sources': no gap
            each = replace(each, doubts=[])
        targets = _number(ids[:, 1], each, sizes[1], declared.first_id)
    count = _within_limit(sources.count + targets.count)
    if reading.num_nodes not in (None, count):
        raise ValueError(f"its two sides have {count:,} nodes together, not {reading.num_nodes:,}")
    labels = np.concatenate([sources.node_ids(), targets.node_ids()])
    return Data(
        edge_index=_edge_index(np.stack([sources.numbers, targets.numbers + sources.count])),
        num_nodes=count,
        node_ids=torch.from_numpy(labels) if names is None else [names[n] for n in labels],
        node_type=torch.repeat_interleave(torch.tensor([sources.count, targets.count])),
    )


def _number(ids: np.ndarray, reading: Reading, size: int | None, start: int | None) -> _Numbering:
    """`size` and `start` are the file's own word, which the caller's options overrule."""
    low, high = int(ids.min()), int(ids.max())
    credible = size if size and size <= ids.size + _MAX_DECLARED_LONE_NODES else 0
    if reading.numbered:
        first = reading.first_id or 0
        count = reading.num_nodes or _within_limit(max(high - first + 1, credible, 1))
        if low < first or high >= first + count:
            advice = f"; first_id={low} counts from {low}" if high - low < count else ""
            problem = f"expected node numbers from {first} to {first + count - 1}{advice}"
            refuse((ids < first) | (ids > min(first + count - 1, high)), problem)
        return _Numbering(ids - first if first else ids, count, first)
    if start is not None and start <= low and high < start + credible:
        return _Numbering(ids - start, credible, start)

    nodes = _by_use(ids, low, high)
    if nodes.labels is None and nodes.count < credible:
        return replace(nodes, count=credible)
    if size is not None and size != nodes.count:
        reading.doubts.append(
            f"it declares {size:,} nodes, and its ids gave {nodes.count:,}; "
            "first_id= and num_nodes= settle the numbering"
        )
    elif size is None and low >= 1 and nodes.count < high <= 2 * nodes.count:
        reading.doubts.append(
            f"the ids from 1 to {high:,} that no edge uses were left out, and the rest renumbered "
            "(see node_ids); first_id=1 keeps them as nodes"
        )
    return nodes


def _by_use(ids: np.ndarray, low: int, high: int) -> _Numbering:
    if low < 0 or high >= 2 * ids.size:
        codes, distinct = pd.factorize(ids.ravel(), sort=True)
        return _Numbering(codes.reshape(ids.shape), len(distinct), labels=distinct)
    used = np.zeros(high + 1, bool)  # quicker than hashing
    used[ids] = True
    distinct = np.flatnonzero(used)
    if low == 0 and high < 2 * len(distinct):
        return _Numbering(ids, high + 1)
    return _Numbering((used.cumsum() - 1)[ids], len(distinct), labels=distinct)


def _within_limit(count: int) -> int:
    if count > MAX_NODES:
        raise ValueError(f"it would have {count:,} nodes, and the limit is {MAX_NODES:,}")
    return count


def _edge_index(ends: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(ends, np.int64, order="C"))
