"""Giving the lists of neighbours the times and the weights that a graph has as attributes."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from scv_torch.loader.graph import NodeType, SampledGraph, ends_of
from scv_torch.ops.sampling.lists import Lists, readable


def add_times(graph: SampledGraph, data: Any, name: str) -> dict[NodeType, Tensor]:
    """Also sorts each node's edges by time. Gives the times if they are the nodes'."""
    of_nodes, of_edges = _find(graph, data, name, "time_attr")
    if of_nodes and of_edges:
        raise ValueError(f"time_attr {name!r} is an attribute of both nodes and edges")
    if any(each.isnan().any() for each in (*of_nodes.values(), *of_edges.values())):
        raise ValueError(f"time_attr {name!r} has a time that is NaN")
    for key, lists in graph.neighbours.items():
        if key in of_edges:
            graph.neighbours[key] = _in_order_of(of_edges[key][lists.ids], lists)
        elif (source := ends_of(key)[0]) in of_nodes:
            graph.neighbours[key] = _in_order_of(of_nodes[source][lists.sources], lists)
    return of_nodes


def add_weights(graph: SampledGraph, data: Any, name: str) -> None:
    _, of_edges = _find(graph, data, name, "weight_attr", only_edges=True)
    for key, weights in of_edges.items():
        if not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError(f"weight_attr {name!r} has a weight that is negative or not finite")
        lists = graph.neighbours[key]
        graph.neighbours[key] = lists._replace(weights=weights[lists.ids])


def _in_order_of(times: Tensor, lists: Lists) -> Lists:
    assert lists.ids is not None
    order = times.argsort(stable=True)
    order = order[torch.repeat_interleave(lists.ptr.diff())[order].argsort(stable=True)]
    return Lists(lists.ptr, lists.sources[order], lists.ids[order], edge_times=times[order])


def _find(
    graph: SampledGraph, data: Any, name: str, role: str, only_edges: bool = False
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The attribute for each type of node that has it, and for each type of edge."""
    edge_counts = {key: len(each.sources) for key, each in graph.neighbours.items()}
    of_nodes, of_edges = dict[Any, Tensor](), dict[Any, Tensor]()
    for key, values in _by_type(data, name).items():
        vector = readable(torch.as_tensor(values).detach())
        assert vector is not None
        if key is None:
            is_of_nodes = not only_edges and len(vector) == graph.node_counts[None]
            is_of_nodes &= not (isinstance(data, Data) and data.is_edge_attr(name))
        else:
            is_of_nodes = isinstance(key, str) and not only_edges
        count = (graph.node_counts if is_of_nodes else edge_counts).get(key)
        if count is not None and vector.shape != (count,):
            raise ValueError(
                f"{role} {name!r} must have one number for each "
                f"{'edge' if only_edges else 'node or edge'} (got shape {list(vector.shape)})"
            )
        if count is not None:
            (of_nodes if is_of_nodes else of_edges)[key] = vector
    if not (of_nodes or of_edges):
        raise ValueError(f"{role} {name!r} is not an attribute of the data")
    return of_nodes, of_edges


def _by_type(data: Any, name: str) -> dict[Any, Any]:
    if isinstance(data, HeteroData):
        stores = *data.node_items(), *data.edge_items()
        return {key: store[name] for key, store in stores if name in store}
    if isinstance(data, Data):
        return {None: data[name]} if name in data else {}
    attrs = (each for each in data[0].get_all_tensor_attrs() if each.attr_name == name)
    return {x.group_name: data[0].get_tensor(x.group_name, name, index=None) for x in attrs}
