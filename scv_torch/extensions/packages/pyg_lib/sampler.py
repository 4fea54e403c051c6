"""pyg-lib's samplers. Here a type of edge is keyed by its three names."""

from typing import Any

import torch
from torch import Tensor

from scv_torch.extensions.operations import sampling
from scv_torch.extensions.operations.sampling import subgraph
from scv_torch.ops.sampling.walks import random_walk

__all__ = ["hetero_neighbor_sample", "neighbor_sample", "random_walk", "subgraph"]


def neighbor_sample(
    rowptr: Tensor,
    col: Tensor,
    seed: Tensor,
    num_neighbors: list[int],
    node_time: Tensor | None = None,
    edge_time: Tensor | None = None,
    seed_time: Tensor | None = None,
    edge_weight: Tensor | None = None,
    *settings: Any,
    **named: Any,
) -> tuple[Any, ...]:
    """The settings are `csc`, `replace`, `directed`, `disjoint`, `temporal_strategy` and
    `return_edge_id`."""
    extras = node_time, edge_time, seed_time, edge_weight
    return torch.ops.pyg.neighbor_sample(
        rowptr, col, seed, num_neighbors, *extras, *settings, **named
    )


def hetero_neighbor_sample(
    rowptr_dict: dict[Any, Tensor],
    col_dict: dict[Any, Tensor],
    seed_dict: dict[str, Tensor],
    num_neighbors_dict: dict[Any, list[int]],
    node_time_dict: dict[str, Tensor] | None = None,
    edge_time_dict: dict[Any, Tensor] | None = None,
    seed_time_dict: dict[str, Tensor] | None = None,
    edge_weight_dict: dict[Any, Tensor] | None = None,
    *settings: Any,
    **named: Any,
) -> tuple[Any, ...]:
    keys = {names: "__".join(names) for names in rowptr_dict}
    types = {key: names for names, key in keys.items()}

    def renamed(values: Any, names: dict[Any, Any]) -> Any:
        return values and {names.get(key, key): each for key, each in values.items()}

    given = [rowptr_dict, col_dict, seed_dict, num_neighbors_dict]
    extras = [node_time_dict, edge_time_dict, seed_time_dict, edge_weight_dict]
    arguments = [renamed(each, keys) for each in (*given, *extras)]
    found = sampling.hetero_neighbor_sample([], list(keys), *arguments, *settings, **named)
    return tuple(renamed(each, types) for each in found)
