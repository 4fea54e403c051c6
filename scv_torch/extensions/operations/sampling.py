"""The samplers of pyg-lib and torch-sparse, with their arguments and results, on our one sampler.

A type of edge is keyed as `source__name__target`. A homogeneous graph has one type, keyed by "".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from scv_torch._native import core
from scv_torch.ops.sampling import subgraphs
from scv_torch.ops.sampling.lists import Lists
from scv_torch.ops.sampling.neighbours import (
    Relation,
    Subgraph,
    joined,
    takes_latest,
    times_of_seeds,
)

Tensors = Mapping[str, Tensor]
_ONE_TYPE = [""], [("", "", "")]
_ONE_KEY = "____"


def hetero_neighbor_sample(
    node_types: Sequence[str],
    edge_types: Sequence[Sequence[str]],
    rowptr: Tensors,
    col: Tensors,
    seed: Tensors,
    num_neighbors: Mapping[str, Sequence[int]],
    node_time: Tensors | None = None,
    edge_time: Tensors | None = None,
    seed_time: Tensors | None = None,
    edge_weight: Tensors | None = None,
    csc: bool = False,
    replace: bool = False,
    directed: bool = True,
    disjoint: bool = False,
    temporal_strategy: str = "uniform",
    return_edge_id: bool = True,
) -> tuple[Any, ...]:
    """Each type's rows, columns, nodes and edges, and the counts of nodes and edges in each hop."""
    node_time, edge_time, edge_weight = node_time or {}, edge_time or {}, edge_weight or {}
    if node_time and edge_time:
        raise ValueError("either the nodes or the edges may have times, but not both")
    graph = {}
    for names in edge_types:
        key, (source, _, target) = "__".join(names), names if csc else names[::-1]
        extras = edge_weight.get(key), edge_time.get(key), node_time.get(source)
        graph[key] = Relation(source, target, Lists(rowptr[key], col[key], None, *extras).on_cpu())
    times = times_of_seeds(seed, seed_time, node_time) if node_time or edge_time else None
    counts = _counts(node_types, graph)
    subgraph = Subgraph(counts, seed, disjoint, times, takes_latest(temporal_strategy))
    hops = subgraph.grow(graph, num_neighbors, replace)

    like = next(iter(seed.values()), torch.empty(0, dtype=torch.long))
    found = {x: joined(hops[x]) if directed else subgraph.edges_within(graph[x]) for x in graph}
    sources, targets, edges = _apart(found, like)
    nodes = {key: subgraph.nodes(key) for key in counts}
    if disjoint:
        nodes = {key: torch.stack([subgraph.trees(key), each], 1) for key, each in nodes.items()}
    return (
        *((sources, targets) if csc else (targets, sources)),
        {key: each.to(like) for key, each in nodes.items()},
        edges if return_edge_id else None,
        subgraph.added,
        {key: list(map(len, each)) for key, each in hops.items()},
    )


def neighbor_sample(
    rowptr: Tensor,
    col: Tensor,
    seed: Tensor,
    num_neighbors: Sequence[int],
    node_time: Tensor | None = None,
    edge_time: Tensor | None = None,
    seed_time: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *settings: Any,
) -> tuple[Any, ...]:
    values = rowptr, col, seed, num_neighbors, node_time, edge_time, seed_time, edge_weight
    keys = _ONE_KEY, _ONE_KEY, "", _ONE_KEY, "", _ONE_KEY, "", _ONE_KEY
    by_type: list[Any] = [
        None if x is None else {key: x} for key, x in zip(keys, values, strict=True)
    ]
    results = hetero_neighbor_sample(*_ONE_TYPE, *by_type, *settings)
    return tuple(None if each is None else each.popitem()[1] for each in results)


def sparse_neighbor_sample(
    colptr: Tensor, row: Tensor, seed: Tensor, fan_outs: Sequence[int], *settings: bool
) -> tuple[Tensor, ...]:
    found = neighbor_sample(colptr, row, seed, fan_outs, None, None, None, None, True, *settings)
    return found[2], found[0], found[1], found[3]


def sparse_hetero_neighbor_sample(*args: Any) -> tuple[Tensors, ...]:
    *graph, fan_outs, hops, replace, directed = args
    fan_outs = {key: each[:hops] for key, each in fan_outs.items()}
    found = hetero_neighbor_sample(
        *graph, fan_outs, None, None, None, None, True, replace, directed
    )  # type: ignore[call-arg]
    return found[2], found[0], found[1], found[3]


def hgt_sample(
    colptr: Tensors, row: Tensors, seed: Tensors, sizes: Mapping[str, Sequence[int]], hops: int
) -> tuple[Tensors, ...]:
    """A type of which no node was taken is left out."""
    types = [*sizes, *seed]
    graph = {x: Relation(*_ends(x, types), Lists(colptr[x], row[x]).on_cpu()) for x in colptr}
    nodes, edges = subgraphs.by_budgets(graph, _counts(types, graph), seed, sizes, hops)
    like = next(iter(seed.values()), torch.empty(0, dtype=torch.long))
    return {key: each.to(like) for key, each in nodes.items() if len(each)}, *_apart(edges, like)


def _ends(key: str, types: Sequence[str]) -> tuple[str, str]:
    """A type's own name may hold two underscores."""
    sources = [each for each in types if key.startswith(f"{each}__")]
    targets = [each for each in types if key.endswith(f"__{each}")]
    parts = key.split("__")
    return max(sources, key=len, default=parts[0]), max(targets, key=len, default=parts[-1])


def _counts(node_types: Sequence[str], graph: Mapping[str, Relation]) -> dict[Any, int]:
    """Only the lists of a type of node tell how many there are."""
    known: dict[Any, int] = {}
    for each in graph.values():
        known[each.target] = max(known.get(each.target, 0), len(each.lists.ptr) - 1)
    types = *node_types, *(end for each in graph.values() for end in each[:2])
    return {key: known.get(key, core.MAX_INDEX) for key in types}


def _apart(edges: Tensors, like: Tensor) -> list[dict[str, Tensor]]:
    rows = {key: each.to(like).unbind() for key, each in edges.items()}
    return [{key: each[at] for key, each in rows.items()} for at in range(3)]


def ego_k_hop_sample_adj(rowptr: Tensor, col: Tensor, seeds: Tensor, *settings: Any) -> Any:
    found = subgraphs.ego_networks(Lists(rowptr, col).on_cpu(), seeds, *settings)
    return tuple(each.to(seeds.device) for each in found)


def sample_adj(rowptr: Tensor, col: Tensor, seeds: Tensor, fan_out: int, replace: bool) -> Any:
    """The ptr and the sorted columns of the seeds' rows, the nodes, and the edges."""
    nodes, (source, target, edge) = subgraphs.one_hop(Lists(rowptr, col), seeds, fan_out, replace)
    order = (target * len(nodes) + source).argsort(stable=True)
    found = subgraphs.pointers_of(target, len(seeds)), source[order], nodes, edge[order]
    return tuple(each.to(seeds.device) for each in found)


def saint_subgraph(nodes: Tensor, rowptr: Tensor, row: Tensor, col: Tensor) -> Any:
    source, target, edge = subgraphs.induced(Lists(rowptr, col), nodes).to(nodes.device)
    return target, source, edge


def subgraph(rowptr: Tensor, col: Tensor, nodes: Tensor, return_edge_id: bool = True) -> Any:
    target, source, edge = (x.to(nodes) for x in saint_subgraph(nodes, rowptr, col, col))
    return (
        subgraphs.pointers_of(target, len(nodes)).to(nodes),
        source,
        edge if return_edge_id else None,
    )
