"""Lets a SparseTensor also serve as one of torch's CSR tensors.

Without torch-sparse, PyG's ToSparseTensor gives such a tensor, so scripts were written for either.
"""

import dis
import functools
import itertools
import sys
from types import CodeType
from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import NNZ_METHOD, without_subclasses
from scv_torch.nn.nested import mapped
from scv_torch.ops.product import checked_reduction
from torch_sparse import arithmetic, products
from torch_sparse.methods import attach
from torch_sparse.tensor import SparseTensor

_OF_TORCH = frozenset(
    [
        "crow_indices",
        "col_indices",
        "values",
        "shape",
        "ndim",
        "layout",
        "is_sparse",
        "is_sparse_csr",
        "is_cpu",
        "sparse_dim",
        "dense_dim",
        "to_sparse",
        "to_sparse_coo",
        "to_sparse_csr",
        "to_sparse_csc",
        "transpose",
        "mT",
        "mm",
        NNZ_METHOD,
    ]
)
_VARIABLES = ("FAST", "NAME", "GLOB", "DERE")  # As in LOAD_FAST.
_PRODUCTS = (torch.matmul, torch.mm, torch.spmm, torch.sparse.mm)
_OPERATORS = {
    **dict.fromkeys((Tensor.add, Tensor.__add__), arithmetic.add),
    **dict.fromkeys((Tensor.mul, Tensor.__mul__), arithmetic.mul),
}


def _as_torch(src: SparseTensor) -> Tensor:
    """As ToSparseTensor would have made it, which is COO for values with several numbers."""
    if src.dim() > 2:
        return src.to_torch_sparse_coo_tensor().coalesce()
    return src.to_torch_sparse_csr_tensor()


def _attribute(src: SparseTensor, name: str) -> Any:
    if name == "shape":
        return torch.Size(src.sizes())
    if name in _OF_TORCH or (name == "indices" and src.dim() > 2):
        return getattr(_as_torch(src), name)
    raise AttributeError(f"'SparseTensor' object has no attribute '{name}'")


def _torch_function(_: type, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
    if isinstance(function, (torch.ScriptFunction, torch.ScriptMethod)):
        with without_subclasses():
            return function(*args, **(kwargs or {}))
    if function in _OPERATORS and not kwargs:  # As in `tensor * matrix`.
        return _OPERATORS[function](args[1], args[0])
    if function in _PRODUCTS and len(args) > 1 and isinstance(args[0], SparseTensor):
        other, reduce = args[1], dict(zip(["reduce"], args[2:], strict=False)) | (kwargs or {})
        is_dense = isinstance(other, Tensor) and other.layout is torch.strided and other.dim() > 1
        if is_dense and reduce.keys() <= {"reduce"}:
            return products.spmm(args[0], other, checked_reduction(reduce.get("reduce", "sum")))
    args, kwargs = mapped(SparseTensor, _as_torch, (args, kwargs or {}))
    return function(*args, **kwargs)


class _MethodOrValue:
    """torch-sparse has a method where a tensor has an attribute. Code that does not call it at
    once gets its result."""

    def __init__(self, name: str) -> None:
        self._name, self._method = name, vars(SparseTensor)[name]

    def __get__(self, src: SparseTensor | None, cls: type | None = None) -> Any:
        method = self._method.__get__(src, cls)
        if src is None or torch.compiler.is_compiling():
            return method
        frame = sys._getframe(1)
        return method() if frame.f_lasti in _plain_reads(frame.f_code, self._name) else method


@functools.lru_cache(maxsize=1024)
def _plain_reads(code: CodeType, name: str) -> frozenset[int]:
    """Where the code loads an attribute of this name, and neither calls it nor keeps it in a
    variable that it calls."""
    steps = [each for each in dis.get_instructions(code) if each.opname != "PUSH_NULL"]
    pairs = list(itertools.pairwise(steps))
    called = {
        x.argval for x, after in pairs if _is_bare_call(after) and x.opname[5:9] in _VARIABLES
    }
    return frozenset(
        step.offset
        for step, after in pairs
        if (step.opname, step.argval) == ("LOAD_ATTR", name)
        and not (_is_bare_call(after) or ("STORE" in after.opname and after.argval in called))
    )


def _is_bare_call(step: dis.Instruction) -> bool:
    return "CALL" in step.opname and step.arg == 0


class _Size:
    """A tensor's `size` needs no dimension."""

    def __init__(self) -> None:
        self._method = SparseTensor.size

    def __get__(self, src: SparseTensor | None, cls: type | None = None) -> Any:
        return self._method if src is None else functools.partial(_size, src)


def _size(src: SparseTensor, dim: int | None = None) -> Any:
    return torch.Size(src.sizes()) if dim is None else src.sizes()[dim]


attach("__getattr__", _attribute)
SparseTensor.__torch_function__ = classmethod(_torch_function)
SparseTensor.size = _Size()
for _name in ("device", "dtype", "is_cuda", "requires_grad"):
    setattr(SparseTensor, _name, _MethodOrValue(_name))
