"""The methods of SparseTensor that only Python can call."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from scv_torch._compat import parse_to
from torch_sparse import arithmetic, graphs, pairs, products, selecting
from torch_sparse.storage import get_layout
from torch_sparse.tensor import SparseTensor


def attach(name: str, function: Callable[..., Any]) -> None:
    """As something other than a function of that name, which TorchScript would compile."""
    setattr(SparseTensor, name, functools.partialmethod(function))


def _to(src: SparseTensor, *args: Any, **kwargs: Any) -> SparseTensor:
    device, dtype, non_blocking = parse_to(*args, **kwargs)
    src = src if dtype is None else src.type(dtype, non_blocking)
    return src if device is None else src.to_device(device, non_blocking)


def _cuda(src: SparseTensor, device: Any = None, non_blocking: bool = False) -> SparseTensor:
    return src.device_as(torch.empty(0).cuda(device), non_blocking)


def _share_memory(src: SparseTensor) -> SparseTensor:
    src.storage.share_memory_()
    return src


def _equals(src: SparseTensor, other: object) -> bool:
    if not isinstance(other, SparseTensor) or src.sizes() != other.sizes():
        return False
    arrays = zip(src.csr(), other.csr(), strict=True)
    return all(a is b or (a is not None and b is not None and a.equal(b)) for a, b in arrays)


def _subscript(src: SparseTensor, index: Any) -> SparseTensor:
    """Each part selects along its own dimension, which stays even for a single number."""
    parts = list(index) if isinstance(index, tuple) else [index]
    dots = [at for at, each in enumerate(parts) if each is Ellipsis]
    if len(dots) > 1 or len(parts) - len(dots) > src.dim():
        raise IndexError(f"too many indices for a SparseTensor of {src.dim()} dimensions")
    for dim, part in enumerate(parts):
        dim += src.dim() - len(parts) if dots and dim > dots[0] else 0
        if isinstance(part, (int, np.integer)):
            src = selecting.select(src, dim, int(part))
        elif isinstance(part, slice):
            start, stop, step = part.indices(src.size(dim))
            if step != 1:
                raise ValueError("a slice of a SparseTensor takes no step")
            src = selecting.narrow(src, dim, start, max(stop - start, 0))
        elif part is not Ellipsis:
            chosen = torch.as_tensor(part, device=src.storage.col().device)
            is_mask = chosen.dtype is torch.bool
            select = selecting.masked_select if is_mask else selecting.index_select
            src = select(src, dim, chosen if chosen.numel() or is_mask else chosen.long())
    return src


def _described(src: SparseTensor) -> str:
    named = zip(("row", "col", "val"), src.coo(), strict=True)
    lines = [f"{name}={each!r}".replace("\n", "\n    ") for name, each in named if each is not None]
    lines.append(f"size={tuple(src.sizes())}, nnz={src.nnz()}, density={src.density():.2%}")
    return "SparseTensor({})".format(",\n".join(lines).replace("\n", "\n" + " " * 13))


def _from_scipy(mat: Any, has_value: bool = True) -> SparseTensor:
    index, values = pairs.from_scipy(mat.tocsr())
    return SparseTensor.from_edge_index(index, values if has_value else None, mat.shape)


def _to_scipy(src: SparseTensor, layout: str | None = None, dtype: Any = None) -> Any:
    assert src.dim() == 2, "SciPy's matrices hold one number for each entry"
    kind = get_layout(layout)
    src = src if src.has_value() else src.fill_value(1.0, dtype)
    major, minor, values = (each.numpy(force=True) for each in getattr(src, kind)())
    arrays = (values, (major, minor)) if kind == "coo" else (values, minor, major)
    return getattr(scipy.sparse, f"{kind}_matrix")(arrays, src.sparse_sizes())


def _as_type(dtype: torch.dtype, src: SparseTensor) -> SparseTensor:
    return src.type(dtype)


_FUNCTIONS = {
    selecting: "t narrow __narrow_diag__ select index_select index_select_nnz masked_select "
    "masked_select_nnz permute remove_diag set_diag fill_diag get_diag",
    arithmetic: "add add_ add_nnz add_nnz_ mul mul_ mul_nnz mul_nnz_ sum mean min max",
    products: "matmul spmm spspmm",
    graphs: "sample sample_adj random_walk saint_subgraph partition reverse_cuthill_mckee",
}
_TYPES = {"byte": torch.uint8, "char": torch.int8}
_TYPES |= {x: getattr(torch, x) for x in ("bfloat16", "bool", "half", "float", "double")}
_TYPES |= {x: getattr(torch, x) for x in ("short", "int", "long")}
_METHODS: dict[str, Callable[..., Tensor | SparseTensor | bool | str]] = {
    **{name: getattr(home, name) for home, names in _FUNCTIONS.items() for name in names.split()},
    **{name: functools.partial(_as_type, dtype) for name, dtype in _TYPES.items()},
    **dict.fromkeys(("__add__", "__radd__"), arithmetic.add),
    **dict.fromkeys(("__mul__", "__rmul__"), arithmetic.mul),
    "__iadd__": arithmetic.add_,
    "__imul__": arithmetic.mul_,
    "__matmul__": products.matmul,
    "__eq__": _equals,
    "__getitem__": _subscript,
    "__repr__": _described,
    "to": _to,
    "cuda": _cuda,
    "share_memory_": _share_memory,
    "is_shared": lambda src: src.storage.is_shared(),
    "to_scipy": _to_scipy,
}

for _name, _function in _METHODS.items():
    attach(_name, lambda src, *args, _run=_function, **kwargs: _run(src, *args, **kwargs))
SparseTensor.from_scipy = staticmethod(_from_scipy)
