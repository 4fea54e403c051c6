"""Other kinds of mini-batch, which are made from the neighbour sampler's steps."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from scv_torch._native import core
from scv_torch.ops.sampling.lists import Lists, node_ids
from scv_torch.ops.sampling.neighbours import Relation, Replace, Subgraph, joined

# HGT's sampler looks at no more of a node's edges, so that hubs do not flood its budgets.
_MOST_EDGES = 50


def induced(lists: Lists, nodes: Tensor) -> Tensor:
    """The edges among these nodes, as `joined` gives them."""
    return Subgraph({0: len(lists.ptr) - 1}, {0: nodes}).edges_within(Relation(0, 0, lists))


def one_hop(lists: Lists, seeds: Tensor, fan_out: int, replace: bool) -> tuple[Tensor, Tensor]:
    """The nodes and the edges. The lists may be those of a matrix that is not square."""
    subgraph = Subgraph({0: core.MAX_INDEX}, {0: seeds})
    hops = subgraph.grow({0: Relation(0, 0, lists)}, {0: [fan_out]}, replace)
    return subgraph.nodes(0), joined(hops[0])


def ego_networks(
    lists: Lists, seeds: Tensor, depth: int, fan_out: int, replace: bool
) -> tuple[Tensor, ...]:
    """ShaDow's batch (Zeng and others, 2021): for each seed, all the edges among the nodes that it
    reaches. Each seed's nodes are in the order of their ids.

    Returns:
        The batch's ptr and neighbours, its nodes and edges in the graph, where each seed's nodes
        begin, and each seed's own place.
    """
    count, relation = len(lists.ptr) - 1, Relation(0, 0, lists)
    subgraph = Subgraph({0: count}, {0: seeds}, disjoint=True)
    subgraph.grow({0: relation}, {0: [fan_out] * depth}, Replace.IF_MANY * replace)
    nodes, trees = subgraph.nodes(0), subgraph.trees(0)
    order = (trees * count + nodes).argsort()
    places = torch.empty_like(order).index_copy_(0, order, torch.arange(len(order), device="cpu"))
    source, target, edge = subgraph.edges_within(relation)
    rows, by_row = places[target].sort(stable=True)
    ptrs = pointers_of(rows, len(nodes)), pointers_of(trees[order], len(seeds))
    return (
        ptrs[0],
        places[source[by_row]],
        nodes[order],
        edge[by_row],
        ptrs[1],
        places[: len(seeds)],
    )


def pointers_of(rows: Tensor, count: int) -> Tensor:
    return torch.searchsorted(rows.contiguous(), torch.arange(count + 1, device=rows.device))


def by_budgets(
    graph: Mapping[Any, Relation],
    counts: Mapping[Any, int],
    seeds: Mapping[Any, Tensor],
    sizes: Mapping[Any, Sequence[int]],
    hops: int,
) -> tuple[dict[Any, Tensor], dict[Any, Tensor]]:
    """HGT's batch (Hu and others, 2020), as each type's nodes and each type's edges.

    Each node that is taken shares a budget of one among its neighbours of each type. Each hop takes
    `sizes` new nodes of each type, with chances in proportion to their budgets' squares.
    """
    nothing = torch.empty(0, dtype=torch.long, device="cpu")
    nodes = {key: node_ids(seeds.get(key, nothing), "the seeds") for key in counts}
    budgets, newest = dict.fromkeys(counts, (nothing, nothing.double())), dict(nodes)
    for hop in range(hops):
        for relation in graph.values():
            if len(newest[relation.target]):
                shares = _shares(relation, counts, newest[relation.target])
                budgets[relation.source] = _summed(budgets[relation.source], shares)
        for key, (ids, budget) in budgets.items():
            is_free = torch.isin(ids, nodes[key], invert=True)
            ids, budget = budgets[key] = ids[is_free], budget[is_free]
            wanted = sizes[key][hop] if hop < len(sizes.get(key, ())) else 0
            arrivals = torch.empty_like(budget).exponential_() / budget.square()
            taken = arrivals.topk(len(ids) if wanted < 0 else min(wanted, len(ids)), largest=False)
            newest[key] = ids[taken.indices]
            nodes[key] = torch.cat([nodes[key], newest[key]])
    subgraph = Subgraph(counts, nodes)
    return nodes, {key: subgraph.edges_within(each, _MOST_EDGES) for key, each in graph.items()}


def _shares(
    relation: Relation, counts: Mapping[Any, int], targets: Tensor
) -> tuple[Tensor, Tensor]:
    """The sources of the targets' edges, and what each of them gets."""
    ends = {"source": counts[relation.source], "target": counts[relation.target]}
    subgraph = Subgraph(ends, {"target": targets})
    apart = {0: Relation("source", "target", relation.lists)}
    source, target, _ = joined(subgraph.grow(apart, {0: [_MOST_EDGES]}, Replace.NEVER)[0])
    return subgraph.nodes("source")[source], 1 / target.bincount().double()[target]


def _summed(*parts: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    ids, values = map(torch.cat, zip(*parts, strict=True))
    ids, places = ids.unique(return_inverse=True)
    return ids, places.bincount(values, len(ids)).double()
