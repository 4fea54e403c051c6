"""The product with a sparse matrix of torch or torch-sparse, with their results and gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from scv_torch.ops import kernels
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.ops.product import product, product_along
from scv_torch.storage.cache import GraphCache
from scv_torch.storage.foreign import Stored


class Product(NamedTuple):
    out: Tensor
    ran: str  # The format.
    winners: Tensor | None = None  # Of a maximum or minimum: each result's non-zero, or nnz.


def stored_obstacle(stored: Stored, x: Tensor) -> str | None:
    """Why the kernels cannot stand in for the library's own product, or None if they can."""
    reason = obstacle(stored.major, stored.minor, stored.values, x)
    if reason:
        return reason
    if len(stored.shape) != 2 or (stored.values is not None and stored.values.dim() != 1):
        return "the adjacency does not hold one number per edge"
    if x.dtype not in (torch.float32, torch.float64) or torch.is_autocast_enabled("cpu"):
        return "the precision is neither float32 nor float64"
    if x.dim() < 2 or x.size(-2) != stored.shape[1]:
        return "the adjacency's size is not that of the features"
    return None


def stored_product(
    cache: GraphCache,
    stored: Stored,
    x: Tensor,
    reduce: str,
    schedule: str,
    winners: bool = False,
    call: object = None,
) -> Product | str:
    """The product, or why it is left to the library. `winners` asks for those of an extreme."""
    reason = stored_obstacle(stored, x)
    if reason:
        return reason
    learned = stored.values if stored.is_learned else None
    graph = MatrixRef.of(
        cache.stored(stored._replace(values=None) if stored.is_learned else stored, call)
    )
    if reduce in ("sum", "mean"):
        out = product_along(graph, x, -2, reduce, learned, schedule)
        return Product(out, graph.format_for(x.shape[:-2].numel() * x.size(-1), x.dtype, schedule))

    tracked = x.requires_grad and torch.is_grad_enabled()
    if learned is not None or (graph.matrix.weights is not None and (tracked or winners)):
        return f"the kernels do not find the winning edge of a weighted {reduce}"
    if x.dim() != 2 or not graph.nnz or not x.detach().sum().isfinite():
        return f"a {reduce} needs edges and a matrix of finite features"
    out, first = product(graph, x.detach(), reduce, None, schedule), None
    if tracked or winners:
        first = kernels.first_winners(graph.matrix, x.detach(), out)
    if tracked and first is not None:
        # These libraries give the whole gradient to the first winner, where a scatter shares it.
        sources = stored.minor[first.clamp(max=graph.nnz - 1)].long()
        out = x.gather(0, sources).masked_fill(first == graph.nnz, 0)
    return Product(out, graph.format_for(x.size(1), x.dtype, schedule), first)
