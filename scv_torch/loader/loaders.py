"""PyG's two loaders, given the native sampler in place of their own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch_geometric import loader
from torch_geometric.data import HeteroData
from torch_geometric.loader.utils import get_edge_label_index

from scv_torch.loader.checks import check_input_edges, checked_input_nodes
from scv_torch.loader.graph import SampledGraph
from scv_torch.loader.sampler import NeighborSampler


def _on_native_sampler(
    initialise: Callable[..., None], check: Callable[[dict[str, Any], SampledGraph], None]
) -> Callable[..., None]:
    """PyG's `__init__`, with its signature. A `neighbor_sampler` that the user passes is kept."""
    signature = inspect.signature(initialise)

    @functools.wraps(initialise)
    def with_sampler(*args: Any, **kwargs: Any) -> None:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        named = call.arguments
        if named["neighbor_sampler"] is None:
            named["neighbor_sampler"] = _sampler_for(named)
        if isinstance(named["neighbor_sampler"], NeighborSampler):
            check(named, named["neighbor_sampler"].graph)
        initialise(*call.args, **call.kwargs)

    return with_sampler


def _sampler_for(named: dict[str, Any]) -> NeighborSampler:
    subgraph_type = named["subgraph_type"] if named.get("directed", True) else "induced"
    names = "replace", "disjoint", "temporal_strategy", "time_attr", "weight_attr"
    options = {name: named[name] for name in names}
    return NeighborSampler(named["data"], named["num_neighbors"], subgraph_type, **options)


def _check_nodes(named: dict[str, Any], graph: SampledGraph) -> None:
    given = named["input_nodes"]
    if given is None and graph.is_homogeneous and isinstance(named["data"], tuple | list):
        given = range(graph.node_counts[None])  # PyG cannot count the nodes of stores.
    named["input_nodes"] = checked_input_nodes(given, graph)


def _check_edges(named: dict[str, Any], graph: SampledGraph) -> None:
    data, given = named["data"], named["edge_label_index"]
    if not graph.is_homogeneous and not isinstance(given, tuple | list):
        raise ValueError(
            "on a heterogeneous graph, edge_label_index must be an edge type or a pair "
            "(edge type, edges)"
        )
    if isinstance(data, HeteroData) and len(given) == 3 and tuple(given) not in graph.neighbours:
        raise ValueError(f"edge_label_index names {given}, which is not an edge type of the data")
    edge_type, edges = get_edge_label_index(data, given)
    check_input_edges(edge_type, edges, named["edge_label"], graph)


class NeighborLoader(loader.NeighborLoader):
    """Mini-batches of seed nodes, each with a sample of its neighbours, of theirs, and so on.

    The arguments and the batches are those of :class:`torch_geometric.loader.NeighborLoader`.
    """

    __init__ = _on_native_sampler(loader.NeighborLoader.__init__, _check_nodes)


class LinkNeighborLoader(loader.LinkNeighborLoader):
    """Mini-batches of seed edges, with sampled neighbourhoods of both their ends.

    The arguments and the batches are those of :class:`torch_geometric.loader.LinkNeighborLoader`.
    """

    __init__ = _on_native_sampler(loader.LinkNeighborLoader.__init__, _check_edges)
