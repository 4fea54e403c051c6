"""Seeded random graphs with heavy-tailed degrees and hidden communities."""

from collections.abc import Callable

import numpy as np
import torch
from torch_geometric.data import Data

PARETO_SHAPE = 1.6
MIN_WEIGHT = 0.5
MAX_WEIGHT = 400.0
INSIDE_SHARE = 0.7

# A pair of nodes is one int64, so that sorting orders pairs and exposes repeats.
_ID_BITS = 32
_ID_MASK = (1 << _ID_BITS) - 1
_MAX_NODES = 2**31 - 1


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

    def draw_inside(count: int) -> np.ndarray:
        shares = rng.multinomial(count, group_weight / group_weight.sum())
        ends = (_draw_ends(rng, g, weight[g], n) for g, n in zip(groups, shares, strict=True))
        return np.concatenate([_pack(a, b, keep=a != b) for a, b in ends])

    def draw_between(count: int) -> np.ndarray:
        a, b = _draw_ends(rng, np.arange(nodes, dtype=np.int32), weight, count)
        return _pack(a, b, keep=community[a] != community[b])

    # The result doubles as the work space, which keeps the peak close to its own size.
    edge_index = np.empty((2, edges), np.int64)
    forward, backward, scratch = edge_index[1, :pairs], edge_index[1, pairs:], edge_index[0, :pairs]
    _fill_with_distinct(forward[:inside], draw_inside, rng)
    _fill_with_distinct(forward[inside:], draw_between, rng)
    np.left_shift(forward, _ID_BITS, out=backward)
    backward |= np.right_shift(forward, _ID_BITS, out=scratch)
    edge_index[1].sort()
    np.right_shift(edge_index[1], _ID_BITS, out=edge_index[0])
    edge_index[1] &= _ID_MASK
    return Data(edge_index=torch.from_numpy(edge_index), num_nodes=nodes)


def _draw_ends(
    rng: np.random.Generator, ids: np.ndarray, weight: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` independent pairs. Counts and one shuffle are far cheaper than `rng.choice`."""
    first, second = (np.repeat(ids, n) for n in rng.multinomial(count, weight / weight.sum(), 2))
    rng.shuffle(second)
    return first, second


def _pack(a: np.ndarray, b: np.ndarray, keep: np.ndarray) -> np.ndarray:
    keys = np.minimum(a, b)[keep].astype(np.int64)
    keys <<= _ID_BITS
    keys |= np.maximum(a, b)[keep]
    return keys


def _fill_with_distinct(
    out: np.ndarray, draw: Callable[[int], np.ndarray], rng: np.random.Generator
) -> None:
    """Fill `out` with distinct keys, drawing again for those lost as repeats."""
    filled, new_share = 0, 1.0
    while missing := len(out) - filled:
        count = int(missing / new_share) + 64
        keys = draw(count)
        keys.sort()
        is_new = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
        if filled:
            known = out[:filled]
            known.sort()
            is_new &= known.take(known.searchsorted(keys), mode="clip") != keys
        keys = keys[is_new]
        # Each round finds fewer new keys than the last; overshoot, so that few rounds are needed.
        new_share = max(0.75 * len(keys) / count, 0.01)
        if len(keys) > missing:
            keys = np.delete(keys, rng.choice(len(keys), len(keys) - missing, replace=False))
        out[filled : filled + len(keys)] = keys
        filled += len(keys)
