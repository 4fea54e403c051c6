"""Products and reductions on graphs that come as index tensors."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch_geometric import Index

from scv_torch.nn import route
from scv_torch.nn.call import current
from scv_torch.nn.record import Route, Way
from scv_torch.nn.state import Converted
from scv_torch.ops import direct_scatter
from scv_torch.ops.matrix_ref import MatrixRef, handle_of
from scv_torch.ops.product import product_along
from scv_torch.storage.cache import GraphCache

_FEW_MESSAGES = Route(Way.TORCH_SCATTER, reason="the messages are few or narrow")
_DIRECTLY = Route(Way.DIRECT_SCATTER)


class Products(NamedTuple):
    """One module's graphs and schedule."""

    graphs: GraphCache
    schedule: str

    @staticmethod
    def of(module: Converted) -> "Products":
        return Products(module._scv.graphs, module._scv.schedule)

    def graph(
        self,
        row: Tensor,
        col: Tensor | None,
        shape: tuple[int, int],
        weight: Tensor | None = None,
        with_handle: bool = False,
    ) -> MatrixRef:
        call = current()
        vectors = call.vectors if self.schedule == "vector" else None
        user = None if call.module is None else call.routes
        matrix = self.graphs.matrix(row, col, shape, weight, vectors, call.spelled_out, user)
        return MatrixRef.of(matrix, handle_of(matrix) if with_handle else None)

    def run(
        self,
        way: Way,
        graph: MatrixRef,
        x: Tensor,
        dim: int,
        reduce: str,
        weight: Tensor | None = None,
    ) -> tuple[Tensor, Route]:
        out = product_along(graph, x, dim, reduce, weight, self.schedule)
        width = x.shape[:dim].numel() * x.shape[dim + 1 :].numel()
        heads = 1 if weight is None else weight.size(1)
        return out, Route(way, reduce, graph.format_for(width // heads, x.dtype, self.schedule))

    def reduced(
        self,
        messages: Tensor,
        index: Tensor,
        rows: int,
        dim: int,
        reduce: str,
        doubt: Callable[[], str | None] = lambda: None,
    ) -> tuple[Tensor | None, Route]:
        """For messages that exist in full. It gives no result where torch's scatter is better, or
        if the caller has a `doubt`, which is asked for only then."""
        way = route.for_messages(messages, dim, reduce, self.schedule)
        if way is not Way.TORCH_SCATTER and (reason := doubt()):
            return None, Route(Way.TORCH_SCATTER, reason=reason)
        if way is Way.SEGMENT:
            return self.run(way, self.graph(index, None, (rows, len(index))), messages, dim, reduce)
        if way is Way.DIRECT_SCATTER and direct_scatter.takes(messages, index):
            with contextlib.suppress(IndexError):  # torch words the error.
                out = direct_scatter.direct_scatter(messages, index, reduce == "mean", rows)
                return out, _DIRECTLY
        return None, _FEW_MESSAGES


def plain_index(index: Any) -> Any:
    return index.as_tensor() if type(index) is Index else index
