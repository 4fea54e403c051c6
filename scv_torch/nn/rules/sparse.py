"""Products with the sparse matrices of torch and torch-sparse.

The code around them runs as it is, with its own self-loops and its own use of the values. Only the
product is replaced, and only where the library's own would have succeeded.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import children_of, count_stored
from scv_torch.nn import route
from scv_torch.nn.call import Call, current, note
from scv_torch.nn.lazy.message import gathered
from scv_torch.nn.record import Route, Way
from scv_torch.nn.table import rule, table
from scv_torch.ops.dispatch import PLAIN_TYPES
from scv_torch.ops.foreign import Product, stored_product
from scv_torch.storage.foreign import LAYOUTS, Stored, stored_arrays
from scv_torch.tensor import PRODUCTS

_REDUCTIONS = {"amax": "max", "amin": "min"} | {
    each: each for each in ("sum", "mean", "max", "min")
}
_sparse_rule = functools.partial(rule, switch="sparse", is_needed=True)


@_sparse_rule(*PRODUCTS, Tensor.mm, Tensor.matmul, Tensor.__matmul__)
def _torch_product(function: Any, adj: Any, x: Any, /, reduce: Any = None) -> Tensor | None:
    if type(adj) not in PLAIN_TYPES or adj.layout not in LAYOUTS or not isinstance(x, Tensor):
        return None
    call, known = current(), _REDUCTIONS.get("sum" if reduce is None else reduce)
    if (
        known is None
        or x.layout is not torch.strided
        or x.is_nested
        or not (x.dim() and adj.is_cpu)
    ):
        return None
    if not route.takes_sparse_product(call, adj.layout, count_stored(adj), x):
        return None
    stored, masked = stored_arrays(adj), function is torch.sparse.mm
    result: Product | str
    if reduce is not None and not (masked and adj.layout == torch.sparse_csr):
        result = "torch reduces only over CSR; use adj_t.to_sparse_csr()"
    elif x.dim() != 2 or x.dtype != adj.dtype:
        result = "the features are not a matrix of the adjacency's dtype"
    elif stored.is_learned and (not masked or adj.layout == torch.sparse_csc):
        result = "learned values need CSR or COO, and torch.sparse.mm or PyG's spmm"
    else:
        result = _multiplied(call, stored, gathered(x, function.__name__), known)
    product = _noted(call, result, known)
    return None if product is None else product.out


def _package_product(reduce: str, start: int, _: Any, *args: Any) -> Any:
    """`start` is where the operation has the arguments rowptr, col and value."""
    call, (pointers, columns, values), x = current(), args[start : start + 3], args[-1]
    if x.dim() < 2:
        return None
    if not route.takes_sparse_product(call, torch.sparse_csr, len(columns), x):
        return None
    shape, extreme = (len(pointers) - 1, x.size(-2)), reduce in ("max", "min")
    stored = Stored(torch.sparse_csr, shape, pointers, columns, values)
    result = _noted(call, _multiplied(call, stored, gathered(x), reduce, extreme), reduce)
    if result is None:
        return None
    return (result.out, result.winners) if extreme else result.out


def add_rules_for_torch_sparse() -> None:
    """For those of its operations that exist by now."""
    for reduce, start in (("sum", 1), ("mean", 1), ("max", 0), ("min", 0)):
        operation = getattr(torch.ops.torch_sparse, f"spmm_{reduce}", None)
        if operation is not None and operation not in table(True, True):
            _sparse_rule(operation)(functools.partial(_package_product, reduce, start))


add_rules_for_torch_sparse()  # PyG has imported that package, if it is installed.


def _multiplied(
    call: Call, stored: Stored, x: Tensor, reduce: str, winners: bool = False
) -> Product | str:
    if call.module is None:
        return "no converted call is running"
    state, aggregation = call.module._scv, children_of(call.module).get("aggr_module")
    schedule = getattr(aggregation, "schedule", state.schedule)
    return stored_product(state.graphs, stored, x, reduce, schedule, winners, call.routes)


def _noted(call: Call, result: Product | str, reduce: str) -> Product | None:
    if isinstance(result, str):
        if call.multiplies or call.way is Way.RULES:
            note(Route(Way.TORCH_SPARSE, reason=result))
        return None
    note(Route(Way.SPARSE, reduce, result.ran))
    return result
