"""What a call of one of torch's functions does, in the terms in which our own operations report."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scv_torch.hw.ops import MOST_FEATURES
from scv_torch.nn.forms import REDUCTIONS, row_index
from scv_torch.nn.nested import leaves
from scv_torch.ops import observe
from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle
from scv_torch.storage.checks import INDEX_TYPES
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern

_BOOKKEEPING = {
    *("__get__", "__set__", "to", "float", "double", "type_as", "contiguous", "clone", "detach"),
    *("requires_grad_", "reshape", "flatten"),
}


class Call(NamedTuple):
    work: observe.Aggregation | observe.Combination | str
    # The work of its backward pass, from the result's gradient.
    backward: Callable[[Tensor], list[observe.Work]]


def understand(
    name: str, args: Any, kwargs: dict[str, Any], result: Any, backward: bool
) -> Call | None:
    """The call, if it is a dense product, a gather or a scatter. One of a type that the accelerator
    lacks is only named."""
    reader = _READERS.get(name)
    if reader is None or not _is_dense(result) or result.is_complex() or result.is_meta:
        return None
    try:
        found = reader(result, *args, **kwargs)
    except TypeError:  # It has arguments that the reader does not know.
        return None
    if found and result.dtype not in FLOAT_TYPES:
        kind = "dense product" if isinstance(found, _Product) else found.reduce
        if kind == "gather" and result.dtype in INDEX_TYPES:  # That prepares the graph.
            return None
        kind = kind if kind in ("dense product", "gather") else "aggregation"
        return Call(f"{kind} of {str(result.dtype).removeprefix('torch.')}", lambda _: [])
    if isinstance(found, _Product):
        return found.call(result.dtype, backward)
    return found and Call(found, lambda _: [observe.Gradient(found)])


def computes(name: str, args: Any, kwargs: dict[str, Any], result: Any) -> bool:
    """Whether a call did arithmetic or moved data, rather than make, view or cast a tensor."""
    if name in _BOOKKEEPING or name.startswith("new_") or name.endswith("_like"):
        return False
    made = [each for each in leaves(args[0] if name == "__setitem__" else result) if _is_real(each)]
    given = [each for each in leaves((args, kwargs)) if _is_real(each)] if made else []
    if any(each is other for each in made for other in given):
        return name.endswith("_") or bool(kwargs.get("inplace")) or "out" in kwargs
    return bool(given) and not set(map(_memory_of, made)) <= set(map(_memory_of, given))


class _Product(NamedTuple):
    x: Tensor
    weight: Tensor
    outputs: int

    def call(self, dtype: torch.dtype, backward: bool) -> Call:
        x, outputs, inputs = self.x.detach().to(dtype), self.outputs, self.x.size(-1)
        to_x, to_weight = self.x.requires_grad, list[observe.Work]()
        if backward and self.weight.requires_grad:
            rows = x if self.weight.dim() > 2 else x.reshape(x.shape[:-1].numel(), inputs)
            to_weight.append(observe.Combination(rows.mT, outputs))

        def gradients(gradient: Tensor) -> list[observe.Work]:
            if not to_x or not outputs:
                return to_weight
            return [observe.Combination(gradient.reshape(-1, outputs), inputs), *to_weight]

        return Call(observe.Combination(x, outputs), gradients)


# Each reader takes the result, and then the arguments of torch's function.


def _linear(result: Tensor, input: Any, weight: Any, bias: Any = None) -> _Product | None:
    if isinstance(input, Tensor) and input.layout != torch.strided and not input.is_nested:
        input = input.detach().to_dense()  # Sparse features; in other products, it is a graph.
    return _matmul(result, input, weight)


def _matmul(result: Tensor, input: Any, other: Any, *, out: Any = None) -> _Product | None:
    if not _is_dense(input) or not _is_dense(other) or other.dim() < 2:
        return None
    if input.shape[:-1] != result.shape[:-1]:  # The input is broadcast.
        return None
    return _Product(input, other, result.size(-1))


def _addmm(result: Tensor, input: Any, mat1: Any, mat2: Any, **_: Any) -> _Product | None:
    return _matmul(result, mat1, mat2)


def _index_select(result: Tensor, input: Any, dim: Any, index: Any) -> observe.Aggregation | None:
    if not _is_dense(input) or not input.dim() or not _is_index(index) or not len(index):
        return None
    nodes = input.size(dim)
    return _rows_moved(result, dim, torch.arange(len(index)), index % nodes, nodes, "gather")


def _getitem(result: Tensor, input: Any, index: Any) -> observe.Aggregation | None:
    return _index_select(result, input, 0, index)


def _index_add(
    result: Tensor, input: Any, dim: Any, index: Any, source: Any, reduce: str = "sum", **_: Any
) -> observe.Aggregation | None:
    if not _is_index(index) or reduce not in REDUCTIONS:
        return None
    edges = len(index)
    return _rows_moved(result, dim, index, torch.arange(edges), edges, REDUCTIONS[reduce])


def _scatter(
    result: Tensor, input: Any, dim: Any, index: Any, src: Any, reduce: str = "sum", **_: Any
) -> observe.Aggregation | None:
    """Only if it moves whole rows, as with the broadcast index that PyG gives it."""
    if not _is_dense(index) or result.dim() < 2 or not index.numel():
        return None
    dim %= result.dim()
    if any(index.size(at) != result.size(at) for at in range(result.dim()) if at != dim):
        return None
    return _index_add(result, input, dim, row_index(index, dim, False), src, reduce)


def _rows_moved(
    result: Tensor, dim: int, row: Tensor, col: Tensor, cols: int, reduce: str
) -> observe.Aggregation | None:
    """Vectors are left out: with one number for each node or edge, they prepare the graph."""
    if result.dim() < 2 or not result.numel() or obstacle(row, col):
        return None
    rows = result.size(dim)
    if (width := result.numel() // rows) > MOST_FEATURES:
        return None
    matrix = Matrix(Pattern.from_indices(row.contiguous(), col.contiguous(), (rows, cols)))
    return observe.Aggregation(matrix, result.dtype, width, 1, reduce)


_READERS: dict[str, Callable[..., _Product | observe.Aggregation | None]] = {
    "linear": _linear,
    "addmm": _addmm,
    **dict.fromkeys(("mm", "bmm", "matmul", "__matmul__"), _matmul),
    "index_select": _index_select,
    "__getitem__": _getitem,
    **dict.fromkeys(("index_add", "index_add_"), _index_add),
    **dict.fromkeys(("scatter_add", "scatter_add_", "scatter_reduce", "scatter_reduce_"), _scatter),
}


def _memory_of(tensor: Tensor) -> int:
    return id(tensor) if obstacle(tensor) else tensor.untyped_storage().data_ptr()


def _is_real(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return False
    return (value.is_floating_point() or value.is_complex()) and not value.is_meta


def _is_dense(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout == torch.strided and not value.is_nested


def _is_index(value: Any) -> bool:
    return _is_dense(value) and value.dim() == 1 and value.dtype in INDEX_TYPES
