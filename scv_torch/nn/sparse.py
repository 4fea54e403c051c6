"""Runs the sparse products of a layer's message_and_aggregate on the kernels.

PyG's and the user's code runs as it is, with its own self-loops and its own use of the values. Only
the product at the end is replaced, and only where the library's own would have succeeded.
"""

from typing import Any

import torch
from torch import Tensor

from scv_torch._compat import operator_name
from scv_torch.ops.dispatch import PLAIN_TYPES
from scv_torch.ops.foreign import Product, stored_product
from scv_torch.ops.modes import Mode
from scv_torch.storage.foreign import LAYOUTS, Stored, stored_arrays
from scv_torch.tensor import PRODUCTS

_TORCH_PRODUCTS = {*PRODUCTS, Tensor.mm, Tensor.matmul, Tensor.__matmul__}
_TORCH_REDUCTIONS = {"amax": "max", "amin": "min"} | {
    name: name for name in ("sum", "mean", "max", "min")
}
# torch-sparse's operations: the reduction, and where the arguments rowptr, col and value start.
_PACKAGE_PRODUCTS = {
    "torch_sparse::spmm_sum": ("sum", 1),
    "torch_sparse::spmm_mean": ("mean", 1),
    "torch_sparse::spmm_max": ("max", 0),
    "torch_sparse::spmm_min": ("min", 0),
}


class SparseProducts(Mode):
    """While it is on, this thread's sparse products run for the layer and go into `notes`."""

    def __init__(self, layer: Any, notes: list[str]) -> None:
        super().__init__()
        self._graphs, self._notes = layer._scv.graphs, notes
        self._schedule = getattr(layer.aggr_module, "schedule", layer._scv.schedule)

    def handle(self, function: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        out = None
        if function in _TORCH_PRODUCTS:
            if len(args) > 1 and _is_sparse(args[0]) and kwargs.keys() <= {"reduce"}:
                out = self._torch_product(function, *args, **kwargs)
        elif (name := operator_name(function)) in _PACKAGE_PRODUCTS:
            out = None if kwargs else self._package_product(*_PACKAGE_PRODUCTS[name], args)
        return function(*args, **kwargs) if out is None else out

    def _torch_product(
        self, function: Any, adj: Tensor, x: Any, reduce: str | None = None
    ) -> Tensor | None:
        known = _TORCH_REDUCTIONS.get("sum" if reduce is None else reduce)
        if known is None or not isinstance(x, Tensor):
            return None
        stored, masked = stored_arrays(adj), function is torch.sparse.mm
        result: Product | str
        if reduce is not None and not (masked and adj.layout == torch.sparse_csr):
            result = "torch reduces only over CSR; use adj_t.to_sparse_csr()"
        elif x.dim() != 2 or x.dtype != adj.dtype:
            result = "the features are not a matrix of the adjacency's dtype"
        elif stored.is_learned and (not masked or adj.layout == torch.sparse_csc):
            result = "learned values need CSR or COO, and spmm or torch.sparse.mm"
        else:
            result = stored_product(self._graphs, stored, x, known, self._schedule)
        self._note(result, known)
        return None if isinstance(result, str) else result.out

    def _package_product(self, reduce: str, start: int, args: Any) -> Any:
        (pointers, columns, values), x = args[start : start + 3], args[-1]
        if x.dim() < 2:
            return None
        shape, extreme = (len(pointers) - 1, x.size(-2)), reduce in ("max", "min")
        stored = Stored(torch.sparse_csr, shape, pointers, columns, values)
        result = stored_product(self._graphs, stored, x, reduce, self._schedule, extreme)
        self._note(result, reduce)
        if isinstance(result, str):
            return None
        return (result.out, result.winners) if extreme else result.out

    def _note(self, result: Product | str, reduce: str) -> None:
        if isinstance(result, str):
            self._notes.append(f"PyG's sparse product, because {result}")
        else:
            self._notes.append(f"fused sparse product ({reduce}) on {result.ran}")


def _is_sparse(value: Any) -> bool:
    return type(value) in PLAIN_TYPES and value.layout in LAYOUTS
