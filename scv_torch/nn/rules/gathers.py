"""Gathers of rows: `x[index]` and `index_select`.

One whose rows are reused starts a lazy value, so that what follows may be fused. Any other large
one gets a native gradient, where torch's adds one element or one row at a time.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from scv_torch.nn import route
from scv_torch.nn.call import current, note
from scv_torch.nn.lazy.lifetime import scope_for
from scv_torch.nn.lazy.operands import lazy_gather
from scv_torch.nn.lazy.recipe import Unsupported
from scv_torch.nn.lazy.strides import combine_contiguously
from scv_torch.nn.products import plain_index
from scv_torch.nn.record import Route, Way
from scv_torch.nn.table import rule, spellings
from scv_torch.ops import limits
from scv_torch.ops.direct_scatter import direct_gather
from scv_torch.ops.dispatch import PLAIN_TYPES, obstacle
from scv_torch.storage.checks import INDEX_TYPES

_GATHER = Route(Way.GATHER)


def _select(is_lazy: bool, _: Any, input: Any, dim: Any, index: Any) -> Tensor | None:
    return _gathered(input, dim, index, is_lazy, is_select=True) if type(dim) is int else None


def _subscript(is_lazy: bool, _: Any, source: Any, index: Any) -> Tensor | None:
    dim = 0
    if type(index) is tuple and Tensor in map(type, index):
        dim, index = _only_tensor(source, index)
    return _gathered(source, dim, index, is_lazy) if isinstance(index, Tensor) else None


for _is_lazy in (True, False):
    rule(*spellings("index_select"), is_lazy=_is_lazy)(functools.partial(_select, _is_lazy))
    rule(Tensor.__getitem__, is_lazy=_is_lazy)(functools.partial(_subscript, _is_lazy))


@rule(Tensor.__getitem__, switch="gathers")
def _edges_by_mask(_: Any, edges: Any, index: Any) -> Tensor | None:
    """`edge_index[:, mask]`, which torch's gather does twice as fast as its indexing."""
    if type(index) is not tuple or len(index) != 2 or type(mask := index[1]) is not Tensor:
        return None
    if (
        mask.dtype is not torch.bool
        or mask.numel() < limits.MASKED_NUMBERS
        or obstacle(edges, mask)
    ):
        return None
    if edges.shape != (2, *mask.shape) or mask.dim() != 1 or edges.dtype not in INDEX_TYPES:
        return None
    if type(index[0]) is not slice or not _is_all(index[0]) or not edges.is_contiguous():
        return None
    return edges.gather(1, mask.nonzero().t().expand(2, -1)) if route.is_unobserved() else None


def _only_tensor(source: Tensor, index: tuple[Any, ...]) -> tuple[int, Any]:
    """The place of the one tensor in an index whose other parts take everything."""
    dots = [at for at, each in enumerate(index) if each is Ellipsis]
    if type(source) not in PLAIN_TYPES or len(dots) > 1:
        return 0, None
    if dots:
        whole = (slice(None),) * (source.dim() - len(index) + 1)
        index = (*index[: dots[0]], *whole, *index[dots[0] + 1 :])
    places = [at for at, each in enumerate(index) if type(each) is not slice or not _is_all(each)]
    fits = len(places) == 1 and len(index) <= source.dim()
    return (places[0], index[places[0]]) if fits else (0, None)


def _is_all(part: slice) -> bool:
    return part.start is None and part.stop is None and part.step is None


def _gathered(
    source: Any, dim: int, index: Any, is_lazy: bool, is_select: bool = False
) -> Tensor | None:
    index = plain_index(index)
    if type(source) not in PLAIN_TYPES or type(index) is not Tensor:
        return None
    if index.dtype not in INDEX_TYPES or index.dim() != 1 or not source.is_floating_point():
        return None
    call, rank = current(), source.dim()
    if source.layout is not torch.strided or source.is_nested or not -rank <= dim < rank:
        return None
    dim, scope = dim % rank, call.scope
    edges = index.size(0)
    is_message = is_lazy and scope is not None and scope.edges == edges and not obstacle(index)
    if scope is None or not (is_message and scope.knows(index)):
        way = route.for_gather(call, source, dim, edges, is_select)
        if way is None or (is_lazy and way is not Way.LAZY) or rank < 2:
            return None
        if source.dtype not in (torch.float32, torch.float64):
            return None
        scope = None
    if obstacle(source, index) or not (is_select or _gives_contiguous(source, dim)):
        return None
    if not is_lazy:
        return None if dim else _natively(source, index)
    if scope is None and not _is_in_range(index, source.size(dim)):
        return None
    try:
        return lazy_gather(scope or scope_for(call, edges), source, dim, index)
    except Unsupported:
        return None


def _gives_contiguous(source: Tensor, dim: int) -> bool:
    """Unlike index_select, a subscript keeps the order that the dimensions have in memory."""
    return source.is_contiguous() or (dim == 0 and combine_contiguously([source]))


def _is_in_range(index: Tensor, nodes: int) -> bool:
    """torch raises its error now, and counts a negative index from the end."""
    least, most = index.aminmax()
    return int(least) >= 0 and int(most) < nodes


def _natively(source: Tensor, index: Tensor) -> Tensor | None:
    try:
        out = direct_gather(source, index.long())
    except (IndexError, RuntimeError):
        return None
    note(_GATHER)
    return out
