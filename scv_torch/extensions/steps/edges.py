"""`coalesce`, on which `to_undirected` and many transforms spend their time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.utils import coalesce, index_sort, scatter

from scv_torch.extensions.steps.replacing import indices, replace

_FEWEST = 2048
_NOT_GIVEN = "???"  # PyG's default, with which it gives the edges alone.


def _coalesce(
    edge_index: Any,
    edge_attr: Any = _NOT_GIVEN,
    num_nodes: Any = None,
    reduce: str = "sum",
    is_sorted: bool = False,
    sort_by_row: bool = True,
) -> Any:
    """An edge's ends are packed into one number, and read back from the sorted numbers."""
    if type(edge_index) is not Tensor or edge_index.dim() != 2 or is_sorted:
        return ""
    (ends, edges), has_values = edge_index.shape, type(edge_attr) is Tensor
    if ends != 2 or edges < _FEWEST or not edge_index.is_cpu or edge_index.dtype != torch.int64:
        return ""
    if not edge_index.is_contiguous() or type(sort_by_row) is not bool:
        return ""
    if has_values and (len(edge_attr) != edges or not edge_attr.is_contiguous()):
        return ""
    if not (has_values or edge_attr is None or isinstance(edge_attr, str)):
        return "its values are not one tensor"
    least, most = map(int, edge_index.aminmax())
    node_bits, nodes = most.bit_length(), most + 1 if num_nodes is None else num_nodes
    if least < 0 or not most < nodes < 2**31:
        return ""

    first, second = edge_index.numpy()[:: 1 if sort_by_row else -1]
    keys = first << node_bits | second
    if has_values:  # The order in which PyG's sort leaves repeats decides how their sum rounds.
        ordered, order = index_sort(torch.from_numpy(keys), max_value=1 << 2 * node_bits)
        keys, edge_attr = ordered.numpy(), edge_attr.index_select(0, order)
    else:
        keys.sort()
    is_new = np.concatenate([[True], keys[1:] != keys[:-1]])
    if not is_new.all():
        keys = keys.compress(is_new)
        if has_values:
            edge_attr = scatter(
                edge_attr, torch.from_numpy(is_new.cumsum() - 1), 0, len(keys), reduce
            )
    out = edge_index.new_empty(2, len(keys))
    torch.bitwise_right_shift(torch.from_numpy(keys), node_bits, out=out[1 - sort_by_row])
    torch.bitwise_and(torch.from_numpy(keys), (1 << node_bits) - 1, out=out[int(sort_by_row)])
    return out if isinstance(edge_attr, str) else (out, edge_attr)


def _samples() -> list[tuple[Any, ...]]:
    edges, values = indices(70, 2, _FEWEST), indices(99, _FEWEST, 2) / 7
    return [(edges,), (edges, None, 80), (edges, values), (edges, values, 70, "max", False, False)]


def begin() -> None:
    replace(coalesce.__module__, "coalesce", "coalesce", _coalesce, _samples)
