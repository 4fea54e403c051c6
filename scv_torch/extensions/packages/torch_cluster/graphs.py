"""The functions on graphs, in the Python that TorchScript compiles."""

import torch
from torch import Tensor

from scv_torch.entries import Entries, in_order
from scv_torch.ops.sampling.subgraphs import pointers_of


def _count_nodes(given: int | None, indices: list[Tensor]) -> int:
    needed = 0
    for each in indices:
        if each.numel() > 0:
            least, most = each.aminmax()
            if int(least) < 0:
                raise IndexError(f"a node's index is negative (got {int(least)})")
            needed = max(needed, int(most) + 1)
    if given is None:
        return needed
    if needed > given:
        raise IndexError(f"a node's index is {needed - 1}, but num_nodes is {given}")
    return given


def graclus_cluster(
    row: Tensor, col: Tensor, weight: Tensor | None = None, num_nodes: int | None = None
) -> Tensor:
    nodes = _count_nodes(num_nodes, [row, col])
    row, col, weight, _ = in_order(Entries(row, col, weight, (nodes, nodes)))
    return torch.ops.torch_cluster.graclus(pointers_of(row, nodes), col, weight)


def random_walk(
    row: Tensor,
    col: Tensor,
    start: Tensor,
    walk_length: int,
    p: float = 1.0,
    q: float = 1.0,
    coalesced: bool = True,
    num_nodes: int | None = None,
    return_edge_indices: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """With `coalesced`, the edges are sorted first, and the indices are those of that order."""
    nodes = _count_nodes(num_nodes, [row, col, start])
    if coalesced:
        row, col, _, _ = in_order(Entries(row, col, None, (nodes, nodes)))
    elif bool((row[1:] < row[:-1]).any()):
        raise ValueError("with coalesced=False, row must be sorted")
    ptr = pointers_of(row, nodes)
    if return_edge_indices:
        return torch.ops.torch_cluster.random_walk(ptr, col, start, walk_length, p, q)
    return torch.ops.torch_cluster.random_walk_of_nodes(ptr, col, start, walk_length, p, q)


def neighbor_sampler(start: Tensor, rowptr: Tensor, size: float) -> Tensor:
    """Distinct edges of each node in `start`: `size` of them, or that share if it is at most 1."""
    if not size > 0:
        raise ValueError(f"size must be positive (got {size})")
    _count_nodes(len(rowptr) - 1, [start])
    edges = [start.new_empty(0)]
    for node in start:
        first, count = int(rowptr[node]), int(rowptr[node + 1] - rowptr[node])
        wanted = int(size) if size > 1 else int(-(-size * count // 1))
        edges.append(torch.randperm(count)[:wanted].to(start.device) + first)
    return torch.cat(edges)
