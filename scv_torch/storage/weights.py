"""The values of a matrix's non-zeros."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from scv_torch._native import empty, share
from scv_torch.storage.pattern import Layout


def accumulator(dtype: torch.dtype) -> torch.dtype:
    """The type in which the kernels sum elements of `dtype`."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def exact_type(dtype: torch.dtype) -> torch.dtype:
    """The type, float32 or float64, in which weights of `dtype` are kept."""
    return accumulator(dtype) if dtype.is_floating_point else torch.float64


def permute(layout: Layout, values: Tensor, *, to_layout: bool) -> Tensor:
    """Moves one value per edge from the caller's order to the layout's, or back."""
    out = empty(values.numel(), dtype=values.dtype)
    layout.permute(share(values), share(out), to_layout, torch.get_num_threads())
    return out


class FixedWeights:
    """Weights that never change, kept only in the order of the layouts that have used them."""

    def __init__(self, values: Tensor) -> None:
        """Takes over `values`, one per edge in the caller's order."""
        self.dtype = values.dtype
        self._original: tuple[Layout | None, Tensor] = (None, values.to(exact_type(values.dtype)))
        self._placed: WeakKeyDictionary[Layout, Tensor] = WeakKeyDictionary()

    def in_edge_order(self) -> Tensor:
        """In float32 or float64. The result must not be written to."""
        layout, values = self._original
        return values if layout is None else permute(layout, values, to_layout=False)

    def placed(self, layout: Layout, dtype: torch.dtype) -> Tensor:
        values = self._placed.get(layout)
        if values is None or values.dtype != dtype:
            values = permute(layout, self.in_edge_order(), to_layout=True)
            self._original = (layout, values)
            values = self._placed[layout] = values.to(dtype)
        return values

    @property
    def nbytes(self) -> int:
        kept = {id(values): values for values in (self._original[1], *self._placed.copy().values())}
        return sum(values.nbytes for values in kept.values())
