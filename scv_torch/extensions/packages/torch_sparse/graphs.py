"""What treats a matrix as a graph: sampling, subgraphs, walks and orders of its nodes."""

import scipy.sparse.csgraph
import torch
from torch import Tensor

from scv_torch.entries import Entries
from torch_sparse.selecting import permute
from torch_sparse.tensor import SparseTensor


def sample(src: SparseTensor, num_neighbors: int, subset: Tensor | None = None) -> Tensor:
    """So many neighbours of each node, drawn with replacement. One that has none gets itself."""
    nodes = torch.arange(src.size(0), device=src.storage.col().device) if subset is None else subset
    pointers, col, _ = src.csr()
    lengths = src.storage.rowcount()[nodes].unsqueeze(1)
    offsets = torch.randint(1 << 62, [len(nodes), num_neighbors], device=col.device)
    places = pointers[nodes].unsqueeze(1) + offsets % lengths.clamp(min=1)
    drawn, has_any = nodes.unsqueeze(1).repeat(1, num_neighbors), lengths.squeeze(1) > 0
    drawn[has_any] = col[places[has_any]]
    return drawn


def random_walk(src: SparseTensor, start: Tensor, walk_length: int) -> Tensor:
    """A walk stays at a node that has no neighbours."""
    pointers, col, _ = src.csr()
    return torch.ops.torch_sparse.random_walk(pointers, col, start, walk_length)


def sample_adj(
    src: SparseTensor, subset: Tensor, num_neighbors: int, replace: bool = False
) -> tuple[SparseTensor, Tensor]:
    """The rows in `subset` with up to so many entries each, and the nodes that their columns stand
    for: those of `subset`, and then the others as they were met."""
    pointers, col, values = src.csr()
    found = torch.ops.torch_sparse.sample_adj(pointers, col, subset, num_neighbors, replace)
    pointers, col, nodes, places = found
    values = None if values is None else values[places]
    return SparseTensor(None, pointers, col, values, (len(subset), len(nodes)), True, True), nodes


def saint_subgraph(src: SparseTensor, node_idx: Tensor) -> tuple[SparseTensor, Tensor]:
    """The entries among these nodes, and their places in `src`."""
    pointers, col, values = src.csr()
    row, col, places = torch.ops.torch_sparse.saint_subgraph(node_idx, pointers, col, col)
    values, size = None if values is None else values[places], len(node_idx)
    return src.of(Entries(row, col, values, (size, size)), True), places


def partition(
    src: SparseTensor,
    num_parts: int,
    recursive: bool = False,
    weighted: bool = False,
    node_weight: Tensor | None = None,
    balance_edge: bool = False,
) -> tuple[SparseTensor, Tensor, Tensor]:
    """The matrix with its nodes in the order of their parts, where each part begins, and that
    order. The lowest of the weights may be negative, and then all are raised."""
    pointers, col, values = src.csr()
    if balance_edge:
        if node_weight is not None:
            raise ValueError("balance_edge takes the place of node_weight, so give only one")
        node_weight = src.storage.colcount()
    if values is not None and values.numel() > 0:
        values = values - values.min().clamp(max=0) if weighted else None
    parts = pointers.new_zeros(src.size(0))
    if num_parts != 1:
        parts = torch.ops.torch_sparse.partition2(
            pointers, col, values, node_weight, num_parts, recursive
        )
    parts, order = parts.sort(stable=True)
    return permute(src, order), torch.ops.torch_sparse.ind2ptr(parts, num_parts), order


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
