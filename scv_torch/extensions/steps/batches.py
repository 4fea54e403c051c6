"""Joining graphs into a batch, with one operation for each attribute and none for each graph."""

import itertools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.data.storage import GlobalStorage

from scv_torch._compat import attributes_of, empty_batch, set_node_counts
from scv_torch.extensions.steps.replacing import indices, replace
from scv_torch.nn.verify.source import is_stock

_FEWEST = 4
_NUMBERS = {int, float, bool}
# PyG counts a graph's nodes by the first of its attributes that has one of these names.
_NODE_NAMES = ("x", "pos", "feat", "node_type", "n_id", "tf")


def _collate(
    cls: Any,
    data_list: Any,
    increment: bool = True,
    add_batch: bool = True,
    follow_batch: Any = None,
    exclude_keys: Any = None,
) -> Any:
    if cls is not Batch or type(data_list) not in (list, tuple) or len(data_list) < _FEWEST:
        return ""
    if not (increment and add_batch) or follow_batch:
        return "it follows other attributes than the nodes"
    if set(map(type, data_list)) != {Data} or not _is_unpatched():
        return "its graphs are not of PyG's own class Data"
    graphs = list(map(attributes_of, data_list))
    names = tuple(graphs[0])
    if any(tuple(each) != names for each in graphs):
        return "its graphs have different attributes"
    columns = dict(zip(names, zip(*(each.values() for each in graphs), strict=True), strict=True))
    counts = _node_counts(columns)
    if counts is None or any("batch" in name or name == "ptr" for name in names):
        return "its graphs do not state their nodes plainly"

    out, slices, increments = empty_batch(cls, Data), {}, {}
    pointers = _sums_before(counts)
    for name, values in columns.items():
        if name in (exclude_keys or ()):
            continue
        if name == "num_nodes":
            set_node_counts(out, list(values))
        elif joined := _joined(name, values, pointers):
            out[name], slices[name], increments[name] = joined
        else:
            return f"the attribute '{name}' is neither a plain tensor, a number nor a string"
    out.batch, out.ptr = torch.repeat_interleave(pointers.diff()), pointers
    return out, slices, increments


def _is_unpatched() -> bool:
    counts = Data.num_nodes.fget, GlobalStorage.num_nodes.fget
    return all(map(is_stock, (Data.__inc__, Data.__cat_dim__, *counts)))


def _node_counts(columns: dict[str, tuple[Any, ...]]) -> list[int] | None:
    if "num_nodes" in columns:
        return list(columns["num_nodes"]) if set(map(type, columns["num_nodes"])) == {int} else None
    name = next((each for each in columns if each in _NODE_NAMES), None)
    if name not in _NODE_NAMES[:2] or set(map(type, columns[name])) != {Tensor}:
        return None
    return [each.shape[0] for each in columns[name]]


def _sums_before(sizes: Any) -> Tensor:
    return torch.tensor([0, *itertools.accumulate(sizes)])


def _joined(name: str, values: tuple[Any, ...], pointers: Tensor) -> tuple[Any, Any, Any] | None:
    """The batch's value, where each graph's part begins, and what was added to that part."""
    kinds, first, count = set(map(type, values)), values[0], len(values)
    is_index = "index" in name or name == "face"
    if kinds == {str}:
        return list(values), torch.arange(count + 1), None
    nothing = torch.zeros(count, dtype=torch.long)
    if kinds <= _NUMBERS and not is_index:
        return torch.tensor(values), torch.arange(count + 1), nothing
    if (
        kinds != {Tensor}
        or first.layout is not torch.strided
        or first.is_nested
        or not first.is_cpu
    ):
        return None
    if not first.dim():
        return None if is_index else (torch.stack(values), torch.arange(count + 1), nothing)
    dim = -1 if is_index else 0
    joined, slices = torch.cat(values, dim), _sums_before([each.shape[dim] for each in values])
    if not is_index:
        return joined, slices, nothing
    if any(each.dtype is not torch.int64 for each in values):
        return None
    starts = pointers[:-1].clone()
    return joined.add_(starts.repeat_interleave(slices.diff())), slices, starts


def _samples() -> list[tuple[Any, ...]]:
    def graph(nodes: int, **more: Any) -> Any:
        edges = {"edge_index": indices(nodes, 2, nodes - 1), "face": indices(nodes, 3, 2)}
        labels = {"y": torch.tensor(0.5), "name": "a" * nodes, "rank": nodes, "weight": 0.25}
        return Data(x=indices(9, nodes, 2) / 3, **edges, **labels, **more)

    plain = [graph(nodes) for nodes in (3, 1, 4, 2)]
    counted = [graph(nodes, num_nodes=nodes + 1) for nodes in (2, 5, 1, 3)]
    return [(Batch, plain), (Batch, counted, True, True, None, ["y"])]


def begin() -> None:
    replace(Batch.__module__, "collate", "batching graphs", _collate, _samples)
