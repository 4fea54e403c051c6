"""Reading PyG's kinds of graph into the lists of neighbours that the sampler draws from."""

from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData, remote_backend_utils
from torch_geometric.sampler.base import DataType
from torch_geometric.typing import SparseTensor

from scv_torch._native import core, empty
from scv_torch.ops.sampling.lists import Lists
from scv_torch.storage.checks import check_edge_index, checked_size
from scv_torch.storage.pattern import Pattern

# A homogeneous graph has one type of node and one of edge, both None.
NodeType: TypeAlias = str | None
EdgeType: TypeAlias = tuple[str, str, str] | None
_Edges: TypeAlias = tuple[Tensor, Tensor]  # Sources and targets.


class SampledGraph(NamedTuple):
    node_counts: dict[NodeType, int]
    # In tensors, which torch hands to a spawned worker through shared memory.
    neighbours: dict[EdgeType, Lists]

    @property
    def is_homogeneous(self) -> bool:
        return None in self.node_counts


def ends_of(edge_type: EdgeType) -> tuple[NodeType, NodeType]:
    return (None, None) if edge_type is None else (edge_type[0], edge_type[-1])


def list_neighbours(data: Any) -> SampledGraph:
    """From a Data, a HeteroData, or a FeatureStore and a GraphStore."""
    is_remote = DataType.from_data(data) == DataType.remote
    counts, edges = _read_stores(*data) if is_remote else _read_data(data)
    for node_type, count in counts.items():
        if count is None:
            where = "data" if node_type is None else f"data[{node_type!r}]"
            raise ValueError(f"the number of nodes is unknown: set {where}.num_nodes")
    counts = {node_type: int(count) for node_type, count in counts.items()}
    return SampledGraph(counts, {key: _listed(key, each, counts) for key, each in edges.items()})


def _read_data(data: Data | HeteroData) -> tuple[dict[NodeType, Any], dict[EdgeType, _Edges]]:
    if isinstance(data, Data):
        edges = _edges_in(data)  # First, since num_nodes may be worked out from them.
        return {None: data.num_nodes}, {None: edges}
    by_type = {key: _edges_in(store) for key, store in data.edge_items()}
    node_types = dict.fromkeys([*data.node_types, *(end for key in by_type for end in key[::2])])
    return {key: data[key].num_nodes for key in node_types}, by_type


def _edges_in(store: Any) -> _Edges:
    if "adj_t" in store and isinstance(store["adj_t"], SparseTensor):
        targets, sources, _ = store["adj_t"].coo()
        return sources, targets
    if "adj_t" in store or ("adj" in store and "edge_index" not in store):
        name = "adj_t" if "adj_t" in store else "adj"
        raise NotImplementedError(
            f"sampling from {name}, a {type(store[name]).__name__}, is not supported: give the "
            f"loader data with edge_index and no {name}, and transform=ToSCV() if the model needs "
            "an adj_t"
        )
    edge_index = store["edge_index"] if "edge_index" in store else torch.empty(2, 0).long()
    if isinstance(edge_index, EdgeIndex):
        edge_index = edge_index.as_tensor()
    check_edge_index(edge_index.cpu() if isinstance(edge_index, Tensor) else edge_index)
    return edge_index[0], edge_index[1]


def _read_stores(features: Any, graph: Any) -> tuple[dict[NodeType, Any], dict[EdgeType, _Edges]]:
    sources, targets, _ = graph.coo()
    if not isinstance(sources, dict):
        size = graph.get_all_edge_attrs()[0].size
        return {None: size and max(size)}, {None: (sources, targets)}
    named = [each.group_name for each in features.get_all_tensor_attrs()]
    named += [end for key in sources for end in key[::2]]
    node_types = [key for key in dict.fromkeys(named) if isinstance(key, str)]
    return (
        {key: remote_backend_utils.num_nodes(features, graph, key) for key in node_types},
        {key: (sources[key], targets[key]) for key in sources},
    )


def _listed(edge_type: EdgeType, edges: _Edges, counts: dict[NodeType, int]) -> Lists:
    rows, cols = checked_size([counts[end] for end in reversed(ends_of(edge_type))])
    sources, targets = (each.cpu() for each in edges)
    try:
        pattern = Pattern.from_indices(targets, sources, (rows, cols))
    except IndexError as error:
        raise IndexError(f"{error}{f' in {edge_type}' if edge_type else ''}") from None
    by_target = core.RowSorted(pattern.edges(), torch.get_num_threads())
    del pattern  # On a large graph, its copy of the edges would raise the peak of memory.
    ptr, entries = (empty(size, dtype=torch.int32) for size in (rows + 1, 2 * len(targets)))
    core.list_neighbours(by_target, to_dlpack(ptr), to_dlpack(entries))
    return Lists(ptr, entries[::2], entries[1::2])  # A source and its edge share a line of cache.
