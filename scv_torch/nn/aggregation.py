"""The aggregation that to_scv installs in every layer that sums, averages or takes an extreme."""

import contextlib
from typing import Any, cast

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.nn import Module
from torch_geometric.nn.aggr import (
    Aggregation,
    MaxAggregation,
    MeanAggregation,
    MinAggregation,
    SumAggregation,
)

from scv_torch._compat import has_hooks, is_jit_tracing, saved_tensor_hooks
from scv_torch.nn import dense, small
from scv_torch.nn.indices import wide
from scv_torch.nn.lazy.message import LazyMessage, gathered, open_recipe
from scv_torch.nn.lazy.recipe import Unsupported
from scv_torch.nn.lazy.reduction import is_product, reduced
from scv_torch.nn.products import Products, note_kernel, plain_index
from scv_torch.nn.state import State
from scv_torch.nn.verify.proof import Claim, difference, noise
from scv_torch.nn.verify.source import is_stock
from scv_torch.ops import direct_scatter, observe, segment
from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle
from scv_torch.ops.product import checked_reduction
from scv_torch.ops.segment import is_worth_converting
from scv_torch.storage.checks import INDEX_TYPES, checked_lengths
from scv_torch.storage.plan import checked_schedule

# PyG's aggregations that to_scv replaces.
REDUCTIONS = {
    SumAggregation: "sum",
    MeanAggregation: "mean",
    MaxAggregation: "max",
    MinAggregation: "min",
}
_FEW_MESSAGES = "PyG's scatter, because the messages are few or narrow"
_DIRECTLY = "one native pass over the index, because the messages are few"


class SCVAggregation(Aggregation):
    """Sum, mean, max or min aggregation on the native kernels.

    Use it as ``aggr=`` in any layer, inside ``MultiAggregation``, or call it with ``index`` or
    ``ptr``. In a converted model it also fuses the layer's messages.

    Args:
        reduce: ``"sum"``, ``"mean"``, ``"max"`` or ``"min"``.
        schedule: ``"auto"`` plans the order of work for each graph and this CPU; ``"vector"``
            follows the paper's order. ``to_scv(schedule="vector")`` also asks for that.
    """

    _own_schedule = "auto"  # For pickles from before there was a choice.
    _scv_replaces = cast(Any, None)  # The class that it had before to_scv.
    __jit_unused_properties__ = ("schedule",)

    def __init__(self, reduce: str = "sum", schedule: str = "auto") -> None:
        super().__init__()
        self.reduction = checked_reduction(reduce)
        self._own_schedule = checked_schedule(schedule)
        self._scv = State()

    @property
    def schedule(self) -> str:
        return "vector" if self._own_schedule == "vector" else self._scv.schedule

    def __call__(
        self,
        x: Tensor,
        index: Tensor | None = None,
        ptr: Tensor | None = None,
        dim_size: int | None = None,
        dim: int = -2,
        **kwargs: Any,
    ) -> Tensor:
        # On a few messages, the five calls on the way to the scatter take a good part of its time.
        # Leaving them out pays for what a converted layer spends on finding that it is small.
        if not is_dynamo_compiling() and type(x) is type(index) is Tensor and ptr is None:
            few = x.is_cpu and not is_jit_tracing() and x.numel() < segment.FEWEST_NUMBERS
            if few and type(dim_size) is type(dim) is int and not kwargs and self.only_forwards():
                try:
                    return self._reduce_few(x, index, dim_size, dim)
                except (IndexError, RuntimeError, ValueError):
                    pass  # PyG words the error.
        return super().__call__(x, index, ptr, dim_size, dim, **kwargs)

    def only_forwards(self) -> bool:
        """Whether a call would only check its arguments and take the default schedule."""
        if (Aggregation.__call__, Module.__call__, type(self).forward) != _UNPATCHED:
            return False
        return self.schedule == "auto" and not has_hooks(self)

    def forward(
        self,
        x: Tensor,
        index: Tensor | None = None,
        ptr: Tensor | None = None,
        dim_size: int | None = None,
        dim: int = -2,
    ) -> Tensor:
        if not torch.jit.is_scripting():
            return self._aggregate(x, index, ptr, dim_size, dim)
        if index is not None and index.dtype == torch.int32:
            index = index.long()
        return self.reduce(x, index, ptr, dim_size, dim, self.reduction)

    def doubt(self) -> str | None:
        """Why the kernels may not do what the aggregation that this replaces would, or None."""
        replaced = self._scv_replaces
        return None if replaced is None else _CLAIMS[replaced].doubt(self)

    def __prepare_scriptable__(self) -> "SCVAggregation":
        if self._scv_replaces is not None and _CLAIMS[self._scv_replaces].patch():
            raise RuntimeError(
                f"{self._scv_replaces.__name__} is patched, and a script of the converted model "
                "would skip the patch: call scv_torch.from_scv(model) first"
            )
        return self

    def _aggregate(
        self, x: Tensor, index: Tensor | None, ptr: Tensor | None, dim_size: int | None, dim: int
    ) -> Tensor:
        if torch.compiler.is_compiling():
            return self._left_to_pyg(x, index, ptr, dim_size, dim)
        assert dim_size is not None  # Aggregation.__call__ fills it in.
        out = None
        if reason := self.doubt():
            note = f"PyG's scatter, because {reason}"
        else:
            if index is None and ptr is not None and not obstacle(ptr):
                x, index = _segments_of(x, plain_index(ptr), dim)
                ptr = None
            out, note = dense.run(False, self._run, x, plain_index(index), dim_size, dim % x.dim())
        if out is None:
            out = self._left_to_pyg(gathered(x), index, ptr, dim_size, dim)
        self._report(note)
        return out

    def _reduce_few(self, x: Tensor, index: Tensor, rows: int, dim: int) -> Tensor:
        out = None
        if direct_scatter.pays(x):
            out = dense.run(False, self._reduced_directly, x, index, rows, dim)
        if out is None:
            self._report(_FEW_MESSAGES)
            return self._left_to_pyg(x, index, None, rows, dim)
        self._report(_DIRECTLY)
        if (layer := small.running_layer.get()) is not None:
            layer._scv.last_run = small.NOTE_WITH_DIRECT_SCATTER
        return out

    def _reduced_directly(self, x: Tensor, index: Tensor, rows: int, dim: int) -> Tensor | None:
        # A checkpoint must save the same tensors twice, and a hook may leave its rerun to PyG.
        if self.reduction not in ("sum", "mean") or observe.observers or saved_tensor_hooks():
            return None
        if not direct_scatter.takes(x, index, dim) or self.doubt():
            return None
        return direct_scatter.direct_scatter(x, index, self.reduction == "mean", rows)

    def _report(self, note: str) -> None:
        self._scv.last_run = note
        note_kernel(note)

    def _left_to_pyg(
        self, x: Tensor, index: Tensor | None, ptr: Tensor | None, dim_size: int | None, dim: int
    ) -> Tensor:
        replaced = self._scv_replaces
        if replaced is None:
            return self.reduce(x, wide(index), ptr, dim_size, dim, self.reduction)
        original: Any = self
        if replaced.reduce is not SCVAggregation.reduce:  # Patched on that class alone.
            original = object.__new__(replaced)
            original.__dict__.update(self.__dict__)
        return replaced.forward(original, x, wide(index), ptr, dim_size, dim)

    def __repr__(self) -> str:
        schedule = "" if self.schedule == "auto" else f", schedule={self.schedule}"
        return f"{type(self).__name__}({self.reduction}{schedule})"

    def _run(
        self, x: Tensor, index: Tensor | None, rows: int, dim: int
    ) -> tuple[Tensor | None, str]:
        """The result and the kernel that made it, or None and why PyG is to make it."""
        products = Products(self._scv.graphs, self.schedule)
        lazy = isinstance(x, LazyMessage)
        reason = obstacle(None if lazy else x, index)
        if not reason and x.dtype not in FLOAT_TYPES:
            reason = f"the messages are {x.dtype}"
        if not reason and not _is_index(index, x.size(dim)):
            reason = "the index does not name one target per message"
        if reason or index is None:
            return None, f"PyG's scatter, because {reason}"
        with contextlib.suppress(Unsupported):
            recipe = open_recipe(x)
            # An edge program has an order of its own.
            if recipe.form.dim == dim and (self.schedule == "auto" or is_product(recipe)):
                return reduced(x, index, rows, self.reduction, products)
        x = gathered(x)
        if self.schedule == "auto" and not is_worth_converting(x, dim):
            return None, _FEW_MESSAGES
        graph = products.graph(index, None, (rows, len(index)))
        return products.run("segment kernel", graph, x, dim, self.reduction)


# What a call passes through on its way to `_aggregate`, unless it was patched before the import.
_UNPATCHED: tuple[Any, ...] = (Aggregation.__call__, Module.__call__, SCVAggregation.forward)
if not all(map(is_stock, _UNPATCHED[:2])):
    _UNPATCHED = ()


def _is_index(index: Tensor | None, messages: int) -> bool:
    if index is None or index.dtype not in INDEX_TYPES:
        return False
    return index.shape == (messages,)


def _segments_of(x: Tensor, ptr: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The elements that `ptr` covers, and the segment of each."""
    index = torch.repeat_interleave(checked_lengths(ptr, x.size(dim), "ptr"))
    return x.narrow(dim, int(ptr[0]), len(index)), index


def _try_against_pyg(cls: type, settings: dict[str, Any], call: None) -> str | None:
    # Unsorted, with empty groups, and with ties within the first group.
    x, index = noise(5, 3), torch.tensor([3, 0, 3, 1, 3, 0, 0], device="cpu")
    rows, ours = [0, 1, 2, 3, 4, 1, 1], Products(State().graphs, "auto")
    out, _ = ours.run("", ours.graph(index, None, (5, len(index))), x[rows], 0, REDUCTIONS[cls])
    return difference(out, cls()(x[rows], index, dim_size=5), [x], cls.__name__)


_CLAIMS = {cls: Claim(cls, _try_against_pyg) for cls in REDUCTIONS}
