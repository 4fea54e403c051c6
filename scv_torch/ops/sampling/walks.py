"""Random walks, and Graclus's random matching."""

import math

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, empty, share
from scv_torch.ops.sampling.lists import node_ids, random_seeds, shared


def random_walk(
    rowptr: Tensor, col: Tensor, seed: Tensor, walk_length: int, p: float = 1.0, q: float = 1.0
) -> Tensor:
    """A row of nodes for each start in `seed`. `p` and `q` are node2vec's."""
    return _walk(rowptr, col, seed, walk_length, p, q, False)[0]


def random_walk_with_edges(
    rowptr: Tensor, col: Tensor, seed: Tensor, walk_length: int, p: float = 1.0, q: float = 1.0
) -> tuple[Tensor, ...]:
    """It also gives each step's edge, which is -1 where a walk stays at a node without any."""
    return _walk(rowptr, col, seed, walk_length, p, q, True)


def _walk(
    rowptr: Tensor, col: Tensor, seed: Tensor, length: int, p: float, q: float, with_edges: bool
) -> tuple[Tensor, ...]:
    if length < 0 or not (0 < p < math.inf and 0 < q < math.inf):
        found = f"{length}, {p} and {q}"
        raise ValueError(
            f"walk_length must not be negative, and p and q must be positive (got {found})"
        )
    starts = node_ids(seed, "the walks' starts")
    outs = [
        empty(len(starts), length + extra, dtype=torch.int64) for extra in (1, 0)[: 1 + with_edges]
    ]
    nodes, edges = to_dlpack(outs[0].view(-1)), to_dlpack(outs[1].view(-1)) if with_edges else None
    graph, threads = (shared(rowptr), shared(col)), torch.get_num_threads()
    core.walk(*graph, share(starts), length, p, q, random_seeds(1)[0], nodes, edges, threads)
    return tuple(each.to(seed.device, seed.dtype) for each in outs)


def graclus(rowptr: Tensor, col: Tensor, weight: Tensor | None = None) -> Tensor:
    """Each node's cluster, which holds it and at most one neighbour."""
    order = torch.randperm(max(len(rowptr) - 1, 0), device="cpu")
    clusters, graph = torch.empty_like(order), (shared(rowptr), shared(col), shared(weight))
    core.match(*graph, share(order), random_seeds(1)[0], to_dlpack(clusters))
    return clusters.to(rowptr.device)
