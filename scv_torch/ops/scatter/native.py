"""The calls that run on the kernels: those with many wide rows of floats, and one group per row.

The groups are then a matrix with one non-zero in each column. A function that gives None leaves
the call to torch.
"""

import functools

import torch
from torch import Tensor

from scv_torch import _switches as switches
from scv_torch.ops import kernels, limits
from scv_torch.ops.dispatch import FLOAT_TYPES
from scv_torch.ops.edges import compiler
from scv_torch.ops.edges.expression import Code, Expression, code_of
from scv_torch.ops.edges.passes import over_edges
from scv_torch.ops.loans import Loan
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.ops.product import product, product_along
from scv_torch.ops.scatter.groups import Groups
from scv_torch.ops.scatter.recording import is_blind
from scv_torch.storage.cache import GraphCache
from scv_torch.storage.checks import INDEX_TYPES

_graphs = GraphCache()


def graph_of_groups(src: Tensor, groups: Groups) -> MatrixRef | None:
    dim = groups.dim
    if groups.blind or not _has_floats(src):
        return None
    owner = groups.owner.expand(src.shape)
    if any(src.size(i) > 1 and owner.stride(i) != 0 for i in range(src.dim()) if i != dim):
        return None
    row = owner.as_strided((src.size(dim),), (owner.stride(dim),))
    if _is_chosen(src, dim):
        return MatrixRef.of(_graphs.matrix(row, None, (groups.size, len(row))))
    return None


def graph_of_pointers(src: Tensor, indptr: Tensor) -> MatrixRef | None:
    """For segments that cover the first dimension. It spares the work of spelling out an index."""
    if is_blind(src, indptr) or indptr.dim() != 1 or indptr.dtype not in INDEX_TYPES:
        return None
    if not (indptr.numel() and _has_floats(src) and _is_chosen(src, 0)):
        return None
    graph = MatrixRef.of(_graphs.segments(indptr, src.size(0)))
    return graph if graph.nnz == graph.cols else None


def _is_chosen(src: Tensor, dim: int) -> bool:
    return "segment" not in switches.off and limits.is_worth_sorting(src, dim)


def total(graph: MatrixRef | None, src: Tensor, dim: int, reduce: str) -> Tensor | None:
    return None if graph is None else product_along(graph, src, dim, reduce)


def extreme(
    graph: MatrixRef | None, src: Tensor, dim: int, reduce: str, placed: bool
) -> tuple[Tensor, Tensor] | None:
    """Each group's extreme and its place. The latter may be zero unless it is `placed`."""
    if graph is None or graph.rows == 0:
        return None
    values = _as_rows(src.detach(), dim)
    best = product(graph, values, reduce)
    if best.amax().isnan():  # The kernel lets a NaN beat numbers, and torch-scatter does not.
        return None
    learns = src.requires_grad and torch.is_grad_enabled()
    if not (placed or learns):
        best = _shaped(best, src, dim)
        return best, torch.zeros((), dtype=torch.int64, device="cpu").expand(best.shape)
    place = _shaped(kernels.first_winners(graph.matrix, values, best), src, dim)
    if not learns:
        return _shaped(best, src, dim), place
    picked = src.gather(dim, place.clamp(max=graph.cols - 1))
    return picked.masked_fill_(place == graph.cols, 0), place


def softmax(graph: MatrixRef | None, src: Tensor, dim: int) -> Tensor | None:
    """Of float32 or float64. Nothing but the result is held for every value."""
    if graph is None or compiler.obstacle():
        return None
    values = _as_rows(src, dim)
    powers, shares = _softmax_code(values.size(1))
    inputs = [Loan(values), Loan(product(graph, values.detach(), "max"), private=True)]
    inputs.append(Loan(over_edges(graph, powers, inputs, src.dtype, "sum"), private=True))
    return _shaped(over_edges(graph, shares, inputs, src.dtype, None), src, dim)


@functools.lru_cache(maxsize=64)
def _softmax_code(width: int) -> tuple[Code, Code]:
    value, largest, sums = (
        Expression(load, width, (), slot)
        for slot, load in enumerate(("at_edge", "at_row", "at_row"))
    )
    power = (value - largest).then("exp")
    return code_of([power]), code_of([power / sums])


def _has_floats(src: Tensor) -> bool:
    return src.dtype in FLOAT_TYPES and src.dim() > 0 and src.numel() > 0


def _as_rows(src: Tensor, dim: int) -> Tensor:
    return src.movedim(dim, 0).reshape(src.size(dim), -1)


def _shaped(rows: Tensor, src: Tensor, dim: int) -> Tensor:
    """Undoes _as_rows, for any number of rows."""
    if src.dim() == 2 and dim == 0:
        return rows
    others = (*src.shape[:dim], *src.shape[dim + 1 :])
    return rows.view(len(rows), *others).movedim(0, dim).contiguous()
