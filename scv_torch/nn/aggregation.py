"""The aggregation that to_scv installs in every layer that sums, averages or takes an extreme."""

import contextlib
from contextvars import ContextVar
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
from scv_torch.nn import mode
from scv_torch.nn.call import note
from scv_torch.nn.lazy.message import LazyMessage, gathered, open_recipe
from scv_torch.nn.lazy.recipe import Unsupported
from scv_torch.nn.lazy.reduction import is_product, reduced
from scv_torch.nn.products import Products, plain_index
from scv_torch.nn.record import Route, Way
from scv_torch.nn.rules.indices import wide
from scv_torch.nn.state import State
from scv_torch.nn.verify.proof import Claim, difference, noise
from scv_torch.nn.verify.source import is_stock
from scv_torch.ops import limits
from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle
from scv_torch.ops.product import checked_reduction
from scv_torch.storage.checks import INDEX_TYPES, checked_lengths
from scv_torch.storage.plan import checked_schedule

# PyG's aggregations that to_scv replaces.
REDUCTIONS = {
    SumAggregation: "sum",
    MeanAggregation: "mean",
    MaxAggregation: "max",
    MinAggregation: "min",
}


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
            few = x.is_cpu and not is_jit_tracing() and x.numel() < limits.SEGMENT_NUMBERS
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
            ran = Route(Way.TORCH_SCATTER, reason=reason)
        else:
            if index is None and ptr is not None and not obstacle(ptr):
                x, index = _segments_of(x, plain_index(ptr), dim)
                ptr = None
            out, ran = mode.off(self._run, x, plain_index(index), dim_size, dim % x.dim())
        if out is None:
            out = self._left_to_pyg(gathered(x), index, ptr, dim_size, dim)
        self._report(ran)
        return out

    def _reduce_few(self, x: Tensor, index: Tensor, rows: int, dim: int) -> Tensor:
        if not -x.dim() <= dim < x.dim():
            raise ValueError
        reduce, products = self.reduction, Products(self._scv.graphs, "auto")
        out, ran = mode.off(products.reduced, x, index, rows, dim % x.dim(), reduce, self.doubt)
        self._report(ran)
        return self._left_to_pyg(x, index, None, rows, dim) if out is None else out

    def _report(self, ran: Route) -> None:
        self._scv.last_run = (ran,)
        note(ran)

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
    ) -> tuple[Tensor | None, Route]:
        """The result, or None if PyG is to make it."""
        products = Products(self._scv.graphs, self.schedule)
        lazy = isinstance(x, LazyMessage)
        reason = obstacle(None if lazy else x, index)
        if not reason and x.dtype not in FLOAT_TYPES:
            reason = f"the messages are {x.dtype}"
        if not reason and not _is_index(index, x.size(dim)):
            reason = "the index does not name one target per message"
        if reason or index is None:
            return None, Route(Way.TORCH_SCATTER, reason=reason or "")
        with contextlib.suppress(Unsupported):
            recipe = open_recipe(x)
            # An edge program has an order of its own.
            if recipe.form.dim == dim and (self.schedule == "auto" or is_product(recipe)):
                return reduced(x, index, rows, self.reduction, products)
        return products.reduced(gathered(x), index, rows, dim, self.reduction)


# What a call passes through on its way to `_aggregate`, unless it was patched before the import.
_UNPATCHED: tuple[Any, ...] = (Aggregation.__call__, Module.__call__, SCVAggregation.forward)
if not all(map(is_stock, _UNPATCHED[:2])):
    _UNPATCHED = ()


# The saved-tensor hooks at the start of the layer that install() has lent its class.
hooks_at_loan = ContextVar[Any]("scv_torch.hooks", default=None)


def _lent(cls: type) -> type:
    """What install() puts in its place while a layer runs. All that it needs is in the class."""

    def doubt(self: SCVAggregation) -> str | None:
        if saved_tensor_hooks() != hooks_at_loan.get():  # The rerun will come after the loan.
            return "it runs in a checkpoint inside the layer"
        return SCVAggregation.doubt(self)

    def reduce_plain(self: SCVAggregation, protocol: int) -> tuple[Any, ...]:
        return object.__new__, (cls,), self.__getstate__()

    members = {"_scv_replaces": cls, "reduction": REDUCTIONS[cls], "doubt": doubt}
    return type(cls.__name__, (SCVAggregation, cls), members | {"__reduce_ex__": reduce_plain})


LENT = {cls: _lent(cls) for cls in REDUCTIONS}
OWN_TYPES = (SCVAggregation, *LENT.values())  # A user's subclass may do anything.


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
    graph = ours.graph(index, None, (5, len(index)))
    out, _ = ours.run(Way.SEGMENT, graph, x[rows], 0, REDUCTIONS[cls])
    return difference(out, cls()(x[rows], index, dim_size=5), [x], cls.__name__)


_CLAIMS = {cls: Claim(cls, _try_against_pyg) for cls in REDUCTIONS}
