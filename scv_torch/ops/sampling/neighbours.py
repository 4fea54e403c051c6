"""The one neighbour sampler, under our loaders and under the operations that PyG's call."""

import enum
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core, empty, share
from scv_torch.ops.sampling.lists import Lists, node_ids, random_seeds, shared


class Replace(enum.IntEnum):
    NEVER = 0
    ALWAYS = 1
    IF_MANY = 2  # A node with no more edges than the fan-out gives each of them once.


class Relation(NamedTuple):
    """One type of edge."""

    source: Hashable
    target: Hashable
    lists: Lists


class Subgraph:
    """The nodes that some seeds have reached, by type, as it grows hop by hop.

    Args:
        counts: For each type of node, a bound on its ids.
        seed_times: The latest time that each seed's tree may see, in the order of `seeds`.
        takes_latest: Whether a node takes its latest edges, and does not draw among all.
    """

    def __init__(
        self,
        counts: Mapping[Any, int],
        seeds: Mapping[Any, Tensor],
        disjoint: bool = False,
        seed_times: Tensor | None = None,
        takes_latest: bool = False,
    ) -> None:
        if seed_times is not None and not disjoint:
            raise ValueError("temporal sampling needs a disjoint subgraph for each seed")
        self._sets = {key: core.NodeSet(count, disjoint) for key, count in counts.items()}
        self._times, self._takes_latest, trees = seed_times, takes_latest, 0
        for key, ids in seeds.items():
            if key not in counts:
                raise ValueError(f"the seeds have the type {key!r}, which is not in the graph")
            self._sets[key].add_seeds(share(node_ids(ids, "the seeds")), trees)
            trees += len(ids)
        if seed_times is not None and (len(seed_times) != trees or seed_times.isnan().any()):
            raise ValueError(f"each of the {trees} seeds must have a time, and none that is NaN")
        self.added = {
            key: [len(each)] for key, each in self._sets.items()
        }  # By the seeds and hops.

    def grow(
        self, graph: Mapping[Any, Relation], fan_outs: Mapping[Any, Sequence[int]], replace: int
    ) -> dict[Any, list[core.ChosenEdges]]:
        """Gives each type's edges in each hop."""
        edges: dict[Any, list[core.ChosenEdges]] = {key: [] for key in graph}
        lengths = {len(fan_outs[key]) for key in graph}
        if len(lengths) > 1:
            raise ValueError("num_neighbors must have the same number of hops for each edge type")
        hops = max(lengths, default=0)
        seeds = iter(random_seeds(hops * len(graph)))
        for hop in range(hops):
            reached = {key: len(each) for key, each in self._sets.items()}
            for key, relation in graph.items():
                end = reached[relation.target]
                newest = end - self.added[relation.target][-1], end
                fan_out = fan_outs[key][hop]
                edges[key].append(self._hop(relation, newest, fan_out, replace, True, next(seeds)))
            for key, each in self._sets.items():
                self.added[key].append(len(each) - reached[key])
        return edges

    def edges_within(self, relation: Relation, most: int = -1) -> Tensor:
        """Those between the nodes that were reached, from among `most` of each target's."""
        targets, seed = (0, len(self._sets[relation.target])), random_seeds(1)[0] if most > 0 else 0
        return joined([self._hop(relation, targets, most, Replace.NEVER, False, seed)])

    def nodes(self, key: Hashable) -> Tensor:
        return self._copied(key, self._sets[key].copy_nodes)

    def trees(self, key: Hashable) -> Tensor:
        return self._copied(key, self._sets[key].copy_trees)

    def _copied(self, key: Hashable, copy: Callable[[Any], None]) -> Tensor:
        out = empty(len(self._sets[key]), dtype=torch.int64)
        copy(to_dlpack(out))
        return out

    def _hop(
        self,
        relation: Relation,
        targets: tuple[int, int],
        fan_out: int,
        replace: int,
        adds: bool,
        seed: int,
    ) -> core.ChosenEdges:
        return core.sample_hop(
            tuple(map(shared, relation.lists)),
            self._sets[relation.source],
            self._sets[relation.target],
            *targets,
            max(min(fan_out, core.MAX_INDEX), -1),
            int(replace),
            adds,
            shared(self._times),
            self._takes_latest,
            seed,
            torch.get_num_threads(),
        )


def joined(hops: Sequence[core.ChosenEdges]) -> Tensor:
    """Three rows: the places of the edges' sources and targets among the nodes, and their ids."""
    out, first = empty(3, sum(map(len, hops)), dtype=torch.int64), 0
    for chosen in hops:
        chosen.copy_to(to_dlpack(out), first, torch.get_num_threads())
        first += len(chosen)
    return out


def times_of_seeds(
    seeds: Mapping[Any, Tensor], given: Mapping[Any, Tensor] | None, of_nodes: Mapping[Any, Tensor]
) -> Tensor:
    """Those that are `given`, or else the nodes' own."""
    times = []
    for key, ids in seeds.items():
        if given is not None and given.get(key) is not None:
            times.append(given[key].cpu().flatten())
        elif key not in of_nodes:
            raise ValueError("the seeds have no times: give input_time or edge_label_time")
        elif len(ids) and not 0 <= ids.min() <= ids.max() < len(of_nodes[key]):
            raise IndexError(f"seed nodes must be in [0, {len(of_nodes[key])})")
        else:
            times.append(of_nodes[key].cpu()[ids.cpu()].flatten())
    return torch.cat(times) if times else torch.empty(0, device="cpu")


def takes_latest(temporal_strategy: str) -> bool:
    if temporal_strategy not in ("uniform", "last"):
        raise ValueError(
            f"temporal_strategy must be 'uniform' or 'last' (got {temporal_strategy!r})"
        )
    return temporal_strategy == "last"
