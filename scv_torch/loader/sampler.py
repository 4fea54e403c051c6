"""The native sampler behind PyG's sampler interface."""

from typing import Any

from torch_geometric.sampler import (
    BaseSampler,
    EdgeSamplerInput,
    HeteroSamplerOutput,
    NegativeSampling,
    NodeSamplerInput,
    NumNeighbors,
    SamplerOutput,
)
from torch_geometric.sampler.base import SubgraphType
from torch_geometric.sampler.neighbor_sampler import edge_sample, node_sample

from scv_torch.loader.attributes import add_times, add_weights
from scv_torch.loader.checks import checked_fan_outs
from scv_torch.loader.graph import ends_of, list_neighbours
from scv_torch.ops.sampling.neighbours import (
    Relation,
    Subgraph,
    joined,
    takes_latest,
    times_of_seeds,
)


class NeighborSampler(BaseSampler):
    """Takes the first arguments of PyG's class of this name.

    It numbers edges as the data does, so it has no edge permutation.
    """

    def __init__(
        self,
        data: Any,
        num_neighbors: Any,
        subgraph_type: SubgraphType | str = "directional",
        replace: bool = False,
        disjoint: bool = False,
        temporal_strategy: str = "uniform",
        time_attr: str | None = None,
        weight_attr: str | None = None,
    ) -> None:
        self.subgraph_type = SubgraphType(subgraph_type)
        self.replace, self.disjoint = bool(replace), bool(disjoint) or time_attr is not None
        self.graph, self._takes_latest = list_neighbours(data), takes_latest(temporal_strategy)
        # It is empty if the edges have the times, and None if nothing has.
        self._node_times = None if time_attr is None else add_times(self.graph, data, time_attr)
        if weight_attr is not None:
            add_weights(self.graph, data, weight_attr)
        self.num_neighbors = num_neighbors

    @property
    def num_neighbors(self) -> NumNeighbors:
        return self._num_neighbors

    @num_neighbors.setter
    def num_neighbors(self, values: Any) -> None:
        values = values if isinstance(values, NumNeighbors) else NumNeighbors(values)
        self._fan_outs, self._num_neighbors = checked_fan_outs(values, self.graph), values

    def sample_from_nodes(self, inputs: NodeSamplerInput) -> Any:
        return self._directed(node_sample(inputs, self._sample))

    def sample_from_edges(
        self, inputs: EdgeSamplerInput, neg_sampling: NegativeSampling | None = None
    ) -> Any:
        counts: Any = self.graph.node_counts
        times: Any = self._node_times or None
        if self.graph.is_homogeneous:
            counts, times = counts[None], times and times[None]
        out = edge_sample(inputs, self._sample, counts, self.disjoint, times, neg_sampling)
        return self._directed(out)

    def _directed(self, out: Any) -> Any:
        return out.to_bidirectional() if self.subgraph_type == SubgraphType.bidirectional else out

    def _sample(self, seeds: Any, seed_time: Any = None) -> SamplerOutput | HeteroSamplerOutput:
        if not isinstance(seeds, dict):
            seeds, seed_time = {None: seeds}, None if seed_time is None else {None: seed_time}
        if seed_time is not None and self._node_times is None:
            raise ValueError("the seeds have times, but the sampler has no time_attr")
        times = (
            None if self._node_times is None else times_of_seeds(seeds, seed_time, self._node_times)
        )
        counts, lists = self.graph
        graph = {key: Relation(*ends_of(key), each) for key, each in lists.items()}
        subgraph = Subgraph(counts, seeds, self.disjoint, times, self._takes_latest)
        hops = subgraph.grow(graph, self._fan_outs, self.replace)

        is_induced = self.subgraph_type == SubgraphType.induced
        edges = {
            x: subgraph.edges_within(graph[x]) if is_induced else joined(hops[x]) for x in graph
        }
        fields: dict[str, dict[Any, Any]] = {
            name: {key: arrays[place] for key, arrays in edges.items()}
            for place, name in enumerate(("row", "col", "edge"))
        }
        fields["node"] = {key: subgraph.nodes(key) for key in counts}
        if self.disjoint:
            fields["batch"] = {key: subgraph.trees(key) for key in counts}
        if not is_induced:  # Its edges belong to no hop.
            fields["num_sampled_nodes"] = subgraph.added
            fields["num_sampled_edges"] = {key: list(map(len, each)) for key, each in hops.items()}
        if self.graph.is_homogeneous:
            return SamplerOutput(**{name: by_type[None] for name, by_type in fields.items()})
        return HeteroSamplerOutput(**fields)
