"""Seeded random graphs with heavy-tailed degrees and hidden communities."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch_geometric.data import Data

PARETO_SHAPE = 1.6
MIN_WEIGHT = 0.5
MAX_WEIGHT = 400.0
INSIDE_SHARE = 0.7

_MAX_NODES = 2**31 - 1

# Node pairs as two arrays of ids, the smaller id first.
_Pairs = tuple[np.ndarray, np.ndarray]


def community_graph(nodes: int, edges: int, communities: int = 40, seed: int = 0) -> Data:
    """Generate a symmetric graph without self-loops or repeated edges.

    Each node has a weight, Pareto(1.6) + 0.5 capped at 400, and the ends of an edge are drawn in
    proportion to it. 70% of the edges join two nodes of one community (all, if there is only one).
    Node ids are shuffled, so neighbouring ids say nothing about the graph.

    Args:
        nodes: The number of nodes.
        edges: The exact number of stored edges. It counts both directions, so it is even.
        communities: The number of communities, which are of equal size.
        seed: The same seed gives the same graph.

    Returns:
        `num_nodes`, and an `edge_index` sorted by source and then by target.
    """
    if not 1 <= nodes <= _MAX_NODES:
        raise ValueError(f"nodes must be between 1 and {_MAX_NODES:,}, got {nodes:,}")
    if edges < 0 or edges % 2:
        raise ValueError(f"edges counts both directions, so it is even and >= 0, got {edges:,}")
    if not 1 <= communities <= nodes:
        raise ValueError(f"communities must be between 1 and {nodes:,}, got {communities:,}")

    rng = np.random.default_rng(seed)
    weight = np.minimum(rng.pareto(PARETO_SHAPE, nodes) + MIN_WEIGHT, MAX_WEIGHT)
    groups = np.array_split(rng.permutation(nodes).astype(np.int32), communities)
    community = np.empty(nodes, np.int32)
    for label, group in enumerate(groups):
        community[group] = label
    group_weight = np.bincount(community, weight)

    pairs = edges // 2
    inside = pairs if communities == 1 else round(INSIDE_SHARE * pairs)
    room_inside = sum(len(group) * (len(group) - 1) // 2 for group in groups)
    room_between = nodes * (nodes - 1) // 2 - room_inside
    # Redrawing repeats would take ever longer as the possible pairs run out.
    if 2 * inside > room_inside or 2 * (pairs - inside) > room_between:
        raise ValueError(
            f"{edges:,} edges are too many for {nodes:,} nodes in {communities:,} communities: "
            "at most half of the node pairs inside them, and half between them, can be joined"
        )

    def draw_inside(count: int) -> _Pairs:
        shares = rng.multinomial(count, group_weight / group_weight.sum())
        ends = (_draw_ends(rng, g, weight[g], n) for g, n in zip(groups, shares, strict=True))
        low, high = zip(*(_ordered(a, b, keep=a != b) for a, b in ends), strict=True)
        return np.concatenate(low), np.concatenate(high)

    def draw_between(count: int) -> _Pairs:
        a, b = _draw_ends(rng, np.arange(nodes, dtype=np.int32), weight, count)
        return _ordered(a, b, keep=community[a] != community[b])

    # Boolean sparse matrices are sets of pairs at five bytes each, and merge without a sort.
    matrix = _distinct_pairs(draw_inside, inside, nodes, rng)
    matrix = matrix + _distinct_pairs(draw_between, pairs - inside, nodes, rng)
    matrix = (matrix + matrix.T).tocoo(copy=False)
    edge_index = np.stack([matrix.row, matrix.col], dtype=np.int64)
    return Data(edge_index=torch.from_numpy(edge_index), num_nodes=nodes)


def _draw_ends(
    rng: np.random.Generator, ids: np.ndarray, weight: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` independent pairs. Counts and one shuffle are far cheaper than `rng.choice`."""
    first, second = (np.repeat(ids, n) for n in rng.multinomial(count, weight / weight.sum(), 2))
    rng.shuffle(second)
    return first, second


def _ordered(a: np.ndarray, b: np.ndarray, keep: np.ndarray) -> _Pairs:
    return np.minimum(a, b)[keep], np.maximum(a, b)[keep]


def _distinct_pairs(
    draw: Callable[[int], _Pairs], wanted: int, nodes: int, rng: np.random.Generator
) -> sparse.csr_array:
    """Collect exactly `wanted` pairs, drawing again for those lost as repeats."""
    found = sparse.csr_array((nodes, nodes), dtype=bool)
    new_share = 1.0
    while missing := wanted - found.nnz:
        count = int(missing / new_share) + 64
        low, high = draw(count)
        new = sparse.csr_array((np.ones(len(low), bool), (low, high)), shape=found.shape) > found
        # Each round finds fewer new pairs than the last; overshoot, so that few rounds are needed.
        new_share = max(0.75 * new.nnz / count, 0.01)
        if new.nnz > missing:
            new.data[rng.choice(new.nnz, new.nnz - missing, replace=False)] = False
            new.eliminate_zeros()
        found = found + new
    return found
