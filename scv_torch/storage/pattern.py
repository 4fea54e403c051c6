"""Where a matrix's non-zeros are."""

from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core
from scv_torch.storage import plan

Order: TypeAlias = Literal["z", "row"]
Layout: TypeAlias = core.RunLayout | core.VectorLayout


class Pattern:
    """The positions of the non-zeros, fixed at construction, and the layouts built from them.

    Each layout remembers the caller's order of edges, so any one can produce all the others. The
    edge list is therefore dropped once the first exists, and a graph pays only for the layouts
    that it uses. Threads may race to build one; the result is the same whichever wins.
    """

    def __init__(self, edges: core.EdgeList, height: int | None = None, order: Order = "z") -> None:
        self.rows, self.cols, self.nnz = edges.rows, edges.cols, edges.nnz
        self.height = height or plan.default_height(self.rows, self.cols, self.nnz)
        self.order = order
        self._edges: core.EdgeList | None = edges
        self._layouts: dict[plan.Tiling | None, Any] = {}
        self._plans: dict[tuple[int, int, int], tuple[core.RunLayout, plan.Sweep]] = {}
        self._derived: dict[int | None, Pattern] = {}
        self._inverse_degrees: dict[torch.dtype, Tensor] = {}

    @classmethod
    def from_indices(
        cls,
        row: Tensor,
        col: Tensor,
        shape: tuple[int, int],
        height: int | None = None,
        order: Order = "z",
    ) -> "Pattern":
        """Copies the indices, and raises IndexError for one outside the shape."""
        row, col = (index if index.itemsize >= 4 else index.int() for index in (row, col))
        row, col = row.resolve_neg(), col.resolve_neg()
        edges = core.copy_edges(to_dlpack(row), to_dlpack(col), *shape, torch.get_num_threads())
        return cls(edges, height, order)

    def edges(self) -> core.EdgeList:
        edges = self._edges
        if edges is None:
            layout = next(iter(self._layouts.copy().values()))
            edges = layout.to_edges(torch.get_num_threads())
        return edges

    def indices(self) -> tuple[Tensor, Tensor]:
        """The row and the column of each edge, as int32. They must not be written to."""
        edges = self.edges()
        return torch.from_numpy(edges.row), torch.from_numpy(edges.col)

    def vectors(self) -> core.VectorLayout:
        """The paper's format."""
        return self._layout(None, core.VectorLayout, self.height, self.order == "z")

    def runs(self, tiling: plan.Tiling | None = None) -> core.RunLayout:
        """Row runs; by default, whole rows."""
        tiling = tiling or plan.whole_rows(torch.get_num_threads())
        return self._layout(tiling, core.RunLayout, *tiling)

    def problem(self, width: int, itemsize: int) -> plan.Problem:
        threads = torch.get_num_threads()
        return plan.Problem(self.rows, self.cols, self.nnz, width, itemsize, threads)

    def planned(self, width: int, itemsize: int) -> tuple[core.RunLayout, plan.Sweep]:
        """The layout and the sweep for a product with features of this width and size."""
        key = (width, itemsize, torch.get_num_threads())
        if key not in self._plans:
            tiling, sweep = plan.plan_runs(self.problem(width, itemsize))
            self._plans[key] = self.runs(tiling), sweep
        return self._plans[key]

    def inverse_degree(self, dtype: torch.dtype) -> Tensor:
        """One over each row's number of non-zeros, and one for an empty row."""
        if dtype not in self._inverse_degrees:
            degree = torch.bincount(self.indices()[0], minlength=self.rows)
            self._inverse_degrees[dtype] = degree.clamp_(min=1).to(dtype).reciprocal_()
        return self._inverse_degrees[dtype]

    def transposed(self) -> "Pattern":
        if None not in self._derived:
            edges = self.edges().transpose(torch.get_num_threads())
            self._derived.setdefault(None, Pattern(edges, self.height, self.order))
        return self._derived[None]

    def with_self_loops(self, loops: int) -> "Pattern":
        """Without its own loops, and with one appended for each of the first `loops` nodes."""
        if loops not in self._derived:
            edges = self.edges().replace_self_loops(loops, torch.get_num_threads())
            self._derived.setdefault(loops, Pattern(edges, self.height, self.order))
        return self._derived[loops]

    @property
    def nbytes(self) -> int:
        parts = (self._layouts, self._derived, self._inverse_degrees)
        built = sum(part.nbytes for cache in parts for part in cache.copy().values())
        return built + (0 if self._edges is None else 8 * self.nnz)

    def _layout(self, key: plan.Tiling | None, kind: type, *settings: int) -> Any:
        if key not in self._layouts:
            self._layouts.setdefault(key, kind(self.edges(), *settings, torch.get_num_threads()))
            self._edges = None
        return self._layouts[key]
