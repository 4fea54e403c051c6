"""The operations of `torch.ops.torch_sparse` that PyG and the supplied package call."""

import functools
from typing import Any

import torch
from torch import Tensor

from scv_torch import _switches as switches
from scv_torch.extensions import profile
from scv_torch.nn.record import Route, Way
from scv_torch.ops import autocast, limits
from scv_torch.ops.foreign import stored_product
from scv_torch.ops.scatter import indexed
from scv_torch.ops.scatter.recording import is_blind
from scv_torch.storage.cache import GraphCache
from scv_torch.storage.foreign import Stored

_graphs = GraphCache()


def _pointers(ind: Tensor, M: int) -> Tensor:
    return torch.searchsorted(ind.contiguous(), torch.arange(M + 1, device=ind.device))


def _indices(ptr: Tensor, E: int) -> Tensor:
    """By a search, which cannot write out of bounds whatever the pointers are."""
    return torch.searchsorted(ptr[1:].contiguous(), torch.arange(E, device=ptr.device), right=True)


def _product(reduce: str, pointers: Tensor, col: Tensor, values: Tensor | None, x: Tensor) -> Any:
    if x.dim() < 2 or (values is not None and values.dim() != 1):
        raise RuntimeError("a product needs one value for each entry, and a dense matrix")
    rows, is_extreme = len(pointers) - 1, reduce in ("min", "max")
    is_large = (
        not is_blind(pointers, col, values, x)
        and len(col) * max(x.size(-1), 16) >= limits.SPARSE_WORK
    )
    if is_large and "sparse" not in switches.off:
        stored = Stored(torch.sparse_csr, (rows, x.size(-2)), pointers, col, values)
        with autocast.suspended():
            product = stored_product(
                _graphs, stored, autocast.widened(x), reduce, "auto", is_extreme
            )
        if not isinstance(product, str):
            profile.note("SparseTensor's products", Route(Way.SPARSE, reduce, product.ran))
            out = product.out.to(x.dtype)
            return (out, product.winners) if is_extreme else out
    terms = x.index_select(-2, col)
    terms = terms if values is None else terms * values.unsqueeze(-1)
    return getattr(indexed, f"scatter_{reduce}")(
        terms, _indices(pointers, len(col)), -2, None, rows
    )


def _summed(reduce: str, row: Any, pointers: Tensor, col: Tensor, values: Any, *rest: Any) -> Any:
    """The real ones also take arrays for their gradients."""
    return _product(reduce, pointers, col, values, rest[-1])


_MATRIX, _REST = "Tensor rowptr, Tensor col, Tensor? value", "Tensor? colptr, Tensor? csr2csc"
_SUM, _MEAN = (functools.partial(_summed, reduce) for reduce in ("sum", "mean"))
_OPERATIONS = {
    "ind2ptr(Tensor ind, int M) -> Tensor": _pointers,
    "ptr2ind(Tensor ptr, int E) -> Tensor": _indices,
    f"spmm_sum(Tensor? row, {_MATRIX}, {_REST}, Tensor mat) -> Tensor": _SUM,
    f"spmm_mean(Tensor? row, {_MATRIX}, Tensor? rowcount, {_REST}, Tensor mat) -> Tensor": _MEAN,
    f"spmm_min({_MATRIX}, Tensor mat) -> (Tensor, Tensor)": functools.partial(_product, "min"),
    f"spmm_max({_MATRIX}, Tensor mat) -> (Tensor, Tensor)": functools.partial(_product, "max"),
}


@functools.cache
def define() -> torch.library.Library:
    """A real package that failed half way through its import may have defined some."""
    library = torch.library.Library("torch_sparse", "FRAGMENT")
    for schema, kernel in _OPERATIONS.items():
        if not hasattr(torch.ops.torch_sparse, name := schema.partition("(")[0]):
            library.define(schema)
            library.impl(name, kernel, "CompositeImplicitAutograd")
    return library
