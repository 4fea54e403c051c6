"""The aggregation that to_scv installs in every layer that sums, averages or takes an extreme."""

from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch_geometric import Index
from torch_geometric.nn.aggr import Aggregation

from scv_torch.nn.lazy import LazyMessage, Recipe, gathered
from scv_torch.nn.state import State
from scv_torch.ops.dispatch import FLOAT_TYPES, obstacle
from scv_torch.ops.graph import Graph
from scv_torch.ops.product import checked_reduction, product_along, protected
from scv_torch.ops.segment import is_worth_converting, report_segments, segment_reduce
from scv_torch.storage.checks import INDEX_TYPES, checked_lengths

# Where a converted layer collects, during its forward, what its aggregations ran.
kernels_run: ContextVar[list[str] | None] = ContextVar("kernels_run", default=None)


class SCVAggregation(Aggregation):
    """Sum, mean, max or min aggregation on the native kernels.

    Use it as ``aggr=`` in any layer, inside ``MultiAggregation``, or call it with ``index`` or
    ``ptr``. In a converted model it also fuses messages that are ``x_j`` times a weight.

    Args:
        reduce: ``"sum"``, ``"mean"``, ``"max"`` or ``"min"``.
    """

    def __init__(self, reduce: str = "sum") -> None:
        super().__init__()
        self.reduction = checked_reduction(reduce)
        self._scv = State()

    def forward(
        self,
        x: Tensor,
        index: Tensor | None = None,
        ptr: Tensor | None = None,
        dim_size: int | None = None,
        dim: int = -2,
    ) -> Tensor:
        if torch.compiler.is_compiling():
            return self.reduce(x, index, ptr, dim_size, dim, self.reduction)
        assert dim_size is not None  # Aggregation.__call__ fills it in.
        if index is None and ptr is not None and not obstacle(ptr):
            x, index = _segments_of(x, plain_index(ptr), dim)
            ptr = None
        out, note = self._run(x, plain_index(index), dim_size, dim % x.dim())
        if out is None:
            out = self.reduce(gathered(x), index, ptr, dim_size, dim, self.reduction)
        self._scv.last_run = note
        notes = kernels_run.get()
        if notes is not None:
            notes.append(note)
        return out

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.reduction})"

    def _run(
        self, x: Tensor, index: Tensor | None, rows: int, dim: int
    ) -> tuple[Tensor | None, str]:
        """The result and the kernel that made it, or None and why PyG is to make it."""
        recipe = x.recipe() if isinstance(x, LazyMessage) else None
        if recipe is None or recipe.dim != dim:
            x, recipe = gathered(x), None
        reason = obstacle(None if recipe else x, index)
        if not reason and x.dtype not in FLOAT_TYPES:
            reason = f"the messages are {x.dtype}"
        if not reason and not _is_index(index, x.size(dim)):
            reason = "the index does not name one target per message"
        if reason or index is None:
            return None, f"PyG's scatter, because {reason}"
        if recipe is not None:
            return self._fused(x, recipe, index, rows), f"fused messages ({self.reduction})"
        if not is_worth_converting(x, dim):
            report_segments(self._scv.graphs, x, index, dim, rows, self.reduction)
            return None, "PyG's scatter, because the messages are few or narrow"
        out = segment_reduce(self._scv.graphs, x, index, dim, rows, self.reduction)
        return out, f"segment kernel ({self.reduction})"

    def _fused(self, message: Tensor, recipe: Recipe, index: Tensor, rows: int) -> Tensor:
        source, dim, weight = recipe.source.to(message.dtype), recipe.dim, recipe.weight
        source, fixed = protected(source, self.reduction, weight), None
        if weight is not None and weight.size(1) == 1 and not weight.requires_grad:
            fixed, weight = weight, None
        shape = (rows, source.size(dim))
        graph = Graph.of(self._scv.graphs.matrix(index, recipe.nodes, shape, fixed))
        if weight is not None and dim > 0:
            # With the heads in front of the batch, each head's features lie together.
            source = source.reshape(source.shape[:dim].numel(), shape[1], weight.size(1), -1)
            out = product_along(graph, source.transpose(0, 2), 1, self.reduction, weight)
            out = out.transpose(0, 2)
        else:
            out = product_along(graph, source, dim, self.reduction, weight)
        return out.reshape(*message.shape[:dim], rows, *message.shape[dim + 1 :])


def plain_index(index: Any) -> Any:
    return index.as_tensor() if isinstance(index, Index) else index


def _is_index(index: Tensor | None, messages: int) -> bool:
    if index is None or index.dtype not in INDEX_TYPES:
        return False
    return index.shape == (messages,)


def _segments_of(x: Tensor, ptr: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The elements that `ptr` covers, and the segment of each."""
    index = torch.repeat_interleave(checked_lengths(ptr, x.size(dim), "ptr"))
    return x.narrow(dim, int(ptr[0]), len(index)), index
