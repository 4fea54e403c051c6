"""What treats a matrix as a graph: sampling, subgraphs, walks and orders of its nodes."""

import scipy.sparse.csgraph
import torch
from torch import Tensor

from scv_torch.entries import Entries, taken
from torch_sparse.selecting import entries_of_rows, permute
from torch_sparse.tensor import SparseTensor


def _drawn(src: SparseTensor, nodes: Tensor, count: int) -> Tensor:
    """The places of so many entries of each of these rows, drawn with replacement."""
    lengths = src.storage.rowcount()[nodes].unsqueeze(1)
    offsets = (torch.rand(len(nodes), count, device=nodes.device) * lengths).long()
    return src.storage.rowptr()[nodes].unsqueeze(1) + offsets.minimum((lengths - 1).clamp(min=0))


def sample(src: SparseTensor, num_neighbors: int, subset: Tensor | None = None) -> Tensor:
    col = src.storage.col()
    nodes = torch.arange(src.size(0), device=col.device) if subset is None else subset
    return col[_drawn(src, nodes, num_neighbors)]


def random_walk(src: SparseTensor, start: Tensor, walk_length: int) -> Tensor:
    """A walk stays at a node that has no neighbours."""
    steps, col = [start], src.storage.col()
    for _ in range(walk_length):
        nodes = steps[-1].clone()
        moves = src.storage.rowcount()[nodes] > 0
        nodes[moves] = col[_drawn(src, nodes[moves], 1).squeeze(1)]
        steps.append(nodes)
    return torch.stack(steps, 1)


def sample_adj(
    src: SparseTensor, subset: Tensor, num_neighbors: int, replace: bool = False
) -> tuple[SparseTensor, Tensor]:
    """The rows in `subset` with up to so many entries each, and the nodes that their columns stand
    for: those of `subset`, and then the others as they were met."""
    row, places = entries_of_rows(src.storage.rowptr(), subset)
    if num_neighbors >= 0 and replace:
        filled = (src.storage.rowcount()[subset] > 0).nonzero().flatten()
        row = filled.repeat_interleave(num_neighbors)
        places = _drawn(src, subset[filled], num_neighbors).flatten()
    elif num_neighbors >= 0:
        order = torch.randperm(len(row), device=row.device)
        order = order[row[order].argsort(stable=True)]
        is_kept = (
            torch.arange(len(row), device=row.device) - torch.searchsorted(row, row) < num_neighbors
        )
        row, places = row[is_kept], places[order][is_kept]
    _, col, values, _ = taken(src.entries(), places)
    met = torch.cat([subset, col])
    nodes, inverse = met.unique(return_inverse=True)
    times = torch.arange(len(met), device=met.device)
    order = torch.full_like(nodes, len(met)).scatter_reduce_(0, inverse, times, "amin").argsort()
    col = order.argsort()[inverse[len(subset) :]]
    return src.of(Entries(row, col, values, (len(subset), len(nodes))), False), nodes[order]


def saint_subgraph(src: SparseTensor, node_idx: Tensor) -> tuple[SparseTensor, Tensor]:
    """The entries among these nodes, and their places in `src`."""
    numbers = node_idx.new_full([max(src.sparse_sizes())], -1)
    numbers[node_idx] = torch.arange(len(node_idx), device=node_idx.device)
    row, places = entries_of_rows(src.storage.rowptr(), node_idx)
    is_inside = numbers[src.storage.col()[places]] >= 0
    row, places = row[is_inside], places[is_inside]
    _, col, values, _ = taken(src.entries(), places)
    return src.of(Entries(row, numbers[col], values, (len(node_idx), len(node_idx))), True), places


def reverse_cuthill_mckee(
    src: SparseTensor, is_symmetric: bool | None = None
) -> tuple[SparseTensor, Tensor]:
    if not (src.is_symmetric() if is_symmetric is None else is_symmetric):
        src = src.to_symmetric()
    pointers, col = (each.numpy(force=True) for each in src.csr()[:2])
    pattern = scipy.sparse.csr_matrix((col >= 0, col, pointers), src.sparse_sizes())
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    perm = torch.tensor(order.tolist(), dtype=torch.long, device=src.storage.col().device)
    return permute(src, perm), perm
