"""The aggregation that to_scv installs in every layer that sums, averages or takes an extreme."""

import contextlib
from typing import Any, cast

import torch
from torch import Tensor
from torch_geometric.nn.aggr import (
    Aggregation,
    MaxAggregation,
    MeanAggregation,
    MinAggregation,
    SumAggregation,
)

from scv_torch._compat import is_jit_tracing
from scv_torch.nn import dense
from scv_torch.nn.indices import wide
from scv_torch.nn.lazy.call import compute_attributes
from scv_torch.nn.lazy.message import LazyMessage, Unsupported, gathered, open_recipe
from scv_torch.nn.lazy.reduction import is_product, reduced
from scv_torch.nn.products import Products, note_kernel, plain_index
from scv_torch.nn.proof import Claim, difference, noise
from scv_torch.nn.state import State
from scv_torch.ops import segment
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
        # The commonest reason comes first, since a small layer has no time to spare.
        is_plain = type(x) is Tensor and index is not None and not is_jit_tracing() and x.is_cpu
        if is_plain and x.numel() < segment.FEWEST_NUMBERS and self.schedule == "auto":
            self._scv.last_run = _FEW_MESSAGES
            note_kernel(_FEW_MESSAGES)
            return self._left_to_pyg(x, index, ptr, dim_size, dim)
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
        self._scv.last_run = note
        note_kernel(note)
        return out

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
        if lazy:
            compute_attributes()
        with contextlib.suppress(Unsupported):
            recipe = open_recipe(x)
            # An edge program has an order of its own.
            if recipe.form.dim == dim and (self.schedule == "auto" or is_product(recipe)):
                return reduced(recipe, index, rows, self.reduction, products)
        x = gathered(x)
        if self.schedule == "auto" and not is_worth_converting(x, dim):
            return None, _FEW_MESSAGES
        graph = products.graph(index, None, (rows, len(index)))
        return products.run("segment kernel", graph, x, dim, self.reduction)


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
