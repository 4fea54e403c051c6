"""Faster kernels for torch's large scatters and sparse products, wherever a script calls them.

They lie below autograd, so torch's own gradients use them too: that of a gather is a scatter. A
function mode would see more, but would slow down every call of torch's in the process.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from scv_torch import _switches as switches
from scv_torch._compat import INDEX_PUT, count_stored, without_functions
from scv_torch.extensions import profile
from scv_torch.nn import route
from scv_torch.nn.record import Route, Way
from scv_torch.ops import direct_scatter, limits, observe
from scv_torch.ops.foreign import stored_product
from scv_torch.storage.cache import GraphCache
from scv_torch.storage.foreign import LAYOUTS, stored_arrays

_graphs = GraphCache()
_libraries: list[torch.library.Library] = []  # A kernel lasts as long as its library.


def _sums(out: Tensor, dim: int, index: Tensor, rows: Tensor) -> Tensor | None:
    """What a scatter adds to `out`."""
    if "scatters" in switches.off or out.dim() < 2 or dim not in (0, -out.dim()):
        return None
    if rows.shape[1:] != out.shape[1:] or rows.dtype != out.dtype or not out.is_contiguous():
        return None
    if not direct_scatter.takes(rows, index) or not route.takes_bare_scatter(out, rows):
        return None
    if out.untyped_storage().data_ptr() == rows.untyped_storage().data_ptr() or rows.is_neg():
        return None
    try:
        sums = direct_scatter.direct_scatter(rows.detach(), index, False, len(out))
    except IndexError:  # torch words the error, or counts from the end.
        return None
    profile.note("scatters, and gradients of gathers", Route(Way.DIRECT_SCATTER))
    return sums


def _index_add(out: Tensor, dim: int, index: Tensor, rows: Tensor, alpha: Any = 1) -> Any:
    return _sums(out, dim, index, rows) if alpha == 1 else None


def _scatter_add(out: Tensor, dim: int, index: Tensor, rows: Tensor) -> Any:
    if index.shape != rows.shape or index.dim() < 2 or any(index.stride()[1:]):
        return None
    return _sums(out, dim, index.as_strided(index.shape[:1], index.stride()[:1]), rows)


def _index_put(out: Tensor, indices: Any, rows: Tensor, accumulate: bool = False, *_: Any) -> Any:
    if not accumulate or not indices or any(each is not None for each in indices[1:]):
        return None
    is_fit = indices[0] is not None and len(indices) <= out.dim()
    return _sums(out, 0, indices[0], rows) if is_fit else None


def _scatter_kernel(sums_of: Callable[..., Any], at: int, in_place: bool, usual: Any) -> Any:
    """`at` is where the arguments have the rows. Most calls are small, and go no further."""

    def kernel(keys: Any, *args: Any, **kwargs: Any) -> Any:
        with without_functions():
            is_large = args[at].numel() >= limits.SLOW_GATHER_NUMBERS
            if is_large and _is_on() and (sums := sums_of(*args, **kwargs)) is not None:
                return args[0].add_(sums) if in_place else sums.add_(args[0])
            return usual.call_boxed(keys, *args, **kwargs)

    return kernel


def _mm(adj: Tensor, x: Tensor) -> Tensor | None:
    if adj.layout not in LAYOUTS or x.layout is not torch.strided or "sparse" in switches.off:
        return None
    if x.dim() != 2 or x.dtype != adj.dtype or x.is_neg():
        return None
    if not route.takes_bare_product(adj.layout, count_stored(adj), x):
        return None
    try:
        product = stored_product(_graphs, stored_arrays(adj.detach()), x.detach(), "sum", "auto")
    except (IndexError, ValueError):  # Its arrays are out of range or order.
        return None
    if isinstance(product, str):
        profile.note("sparse products", Route(Way.TORCH_SPARSE, reason=product))
        return None
    profile.note("sparse products", Route(Way.SPARSE, "sum", product.ran))
    return product.out


def _addmm(addend: Tensor, adj: Tensor, x: Tensor, beta: Any = 1, alpha: Any = 1) -> Tensor | None:
    """As torch.sparse.mm calls it, with nothing to add."""
    shapes = (), (*adj.shape[:1], *x.shape[1:])
    if addend.layout is not torch.strided or addend.shape not in shapes or addend.dtype != x.dtype:
        return None
    return _mm(adj, x) if (beta, alpha) == (0, 1) else None


def _product_kernel(product_of: Callable[..., Any], usual: Any) -> Any:
    def kernel(keys: Any, *args: Any, **kwargs: Any) -> Any:
        with without_functions():
            out = product_of(*args, **kwargs) if _is_on() else None
            return usual.call_boxed(keys, *args, **kwargs) if out is None else out

    return kernel


def _is_on() -> bool:
    return not (switches.are_paused() or observe.observers or "outside" in switches.off)


_KERNELS = {
    ("index_add_", "CPU"): functools.partial(_scatter_kernel, _index_add, 3, True),
    ("index_add", "CPU"): functools.partial(_scatter_kernel, _index_add, 3, False),
    ("scatter_add_", "CPU"): functools.partial(_scatter_kernel, _scatter_add, 3, True),
    ("scatter_add", "CPU"): functools.partial(_scatter_kernel, _scatter_add, 3, False),
    (INDEX_PUT, "CPU"): functools.partial(_scatter_kernel, _index_put, 2, True),
    **{
        (name, key): functools.partial(_product_kernel, product_of)
        for name, product_of in (("mm", _mm), ("addmm", _addmm))
        for key in ("SparseCPU", "SparseCsrCPU")
    },
}


def obstacle() -> str | None:
    if not hasattr(torch.library, "get_kernel") or without_functions is None:
        return "this release of torch cannot hand over its own kernels"
    return switches.reason("outside")


def begin() -> None:
    if obstacle():
        return
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Warning only once for all operators")
        for (name, key), make in _KERNELS.items():
            if hasattr(torch.ops.aten, name):
                kernel = make(torch.library.get_kernel(f"aten::{name}", key))
                library.impl(name, torch.compiler.disable(kernel), key, with_keyset=True)
