"""Cutting a graph into parts of about one size with few edges between them, by METIS."""

from typing import Any

import torch
from torch import Tensor

from scv_torch import entries as lists
from scv_torch.entries import Entries
from scv_torch.ops.sampling.lists import node_ids
from scv_torch.ops.sampling.subgraphs import pointers_of
from scv_torch.storage.checks import checked_lengths

_STEPS = 1 << 20  # METIS takes whole weights, so floats are rounded to so many steps.


def metis(
    rowptr: Tensor,
    col: Tensor,
    num_partitions: int,
    node_weight: Tensor | None = None,
    edge_weight: Tensor | None = None,
    recursive: bool = False,
) -> Tensor:
    """Each node's part. Edges count in both directions, and self-loops not at all."""
    try:
        import pymetis
    except ImportError as error:
        raise ImportError(
            'METIS needs the extra "metis": pip install "scv-torch[metis]"'
        ) from error
    if num_partitions < 1:
        raise ValueError(f"the number of parts must be positive (got {num_partitions})")
    graph = _undirected(rowptr.cpu(), node_ids(col, "col"), _whole(edge_weight, len(col), "edge"))
    nodes = graph.shape[0]
    weights = _whole(node_weight, nodes, "node")
    if nodes <= num_partitions:  # METIS would print a complaint.
        return torch.arange(nodes, device=rowptr.device)
    arrays = pointers_of(graph.row, nodes), graph.col, weights, graph.values
    ptr: Any
    neighbours: Any
    ptr, neighbours, of_nodes, of_edges = (
        None if each is None else each.numpy().astype(pymetis.zero_copy_dtype(), copy=False)
        for each in arrays
    )
    adjacency = pymetis.CSRAdjacency(ptr, neighbours)
    _, parts = pymetis.part_graph(
        num_partitions, adjacency, vweights=of_nodes, eweights=of_edges, recursive=recursive
    )
    return torch.tensor(list(parts), dtype=torch.long, device=rowptr.device)


def _undirected(rowptr: Tensor, col: Tensor, weights: Tensor | None) -> Entries:
    """METIS trusts its input, and may write out of bounds on any other kind of graph."""
    lengths = checked_lengths(rowptr, len(col), "rowptr")
    nodes = len(lengths)
    if lengths.sum() != len(col):
        raise ValueError(f"rowptr must rise from 0 to the {len(col)} edges")
    if len(col) and not 0 <= col.min() <= col.max() < nodes:
        raise IndexError(f"col must be in [0, {nodes})")
    graph = Entries(torch.repeat_interleave(lengths), col, weights, (nodes, nodes))
    return lists.symmetric(lists.off_diagonal(graph, 0), "sum")


def _whole(weights: Tensor | None, count: int, of: str) -> Tensor | None:
    if weights is None or not count:
        return None
    values = weights.detach().cpu().flatten().double()
    if len(values) != count or not (values.isfinite() & (values >= 0)).all():
        raise ValueError(
            f"each of the {count} {of}s must have a finite weight that is not negative"
        )
    largest = float(values.max())
    if largest > _STEPS or (weights.is_floating_point() and largest):
        values *= _STEPS / largest
    return values.round().long().clamp_(min=int(of == "edge" or not largest))
