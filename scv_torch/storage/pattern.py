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
        self._reused = False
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
        tiling = tiling or plan.whole_rows(self.problem())
        layout = self._layout(tiling, core.RunLayout, *tiling)
        if tiling.by_community:
            self._layouts.pop(tiling._replace(by_community=False), None)
        return layout

    def expect_reuse(self) -> None:
        """Lets plans spend on a better order of rows, which one call would not pay back."""
        if not self._reused:
            self._reused, self._plans = True, {}
            for derived in self._derived.copy().values():
                derived.expect_reuse()

    def problem(self, width: int = 1, itemsize: int = 4) -> plan.Problem:
        threads = torch.get_num_threads()
        return plan.Problem(self.rows, self.cols, self.nnz, self._reused, threads, width, itemsize)

    def planned(self, width: int, itemsize: int) -> tuple[core.RunLayout, plan.Sweep]:
        """The layout and the sweep for a product with features of this width and size."""
        key = (width, itemsize, torch.get_num_threads())
        found = self._plans.get(key)
        if found is None:
            tiling, sweep = plan.plan_runs(self.problem(width, itemsize))
            found = self._plans[key] = self.runs(tiling), sweep
        return found

    def inverse_degree(self, dtype: torch.dtype) -> Tensor:
        """One over each row's number of non-zeros, and one for an empty row."""
        if dtype not in self._inverse_degrees:
            degree = torch.bincount(self.indices()[0], minlength=self.rows)
            self._inverse_degrees[dtype] = degree.clamp_(min=1).to(dtype).reciprocal_()
        return self._inverse_degrees[dtype]

    def transposed(self) -> "Pattern":
        if None not in self._derived:
            edges = self.edges().transpose(torch.get_num_threads())
            self._derived.setdefault(None, self._like_this(edges))
        return self._derived[None]

    def with_self_loops(self, loops: int) -> "Pattern":
        """Without its own loops, and with one appended for each of the first `loops` nodes."""
        if loops not in self._derived:
            edges = self.edges().replace_self_loops(loops, torch.get_num_threads())
            self._derived.setdefault(loops, self._like_this(edges))
        return self._derived[loops]

    @property
    def nbytes(self) -> int:
        parts = (self._layouts, self._derived, self._inverse_degrees)
        built = sum(part.nbytes for cache in parts for part in cache.copy().values())
        return built + (0 if self._edges is None else 8 * self.nnz)

    def _like_this(self, edges: core.EdgeList) -> "Pattern":
        pattern = Pattern(edges, self.height, self.order)
        pattern._reused = self._reused
        return pattern

    def _layout(self, key: plan.Tiling | None, kind: type, *settings: int) -> Any:
        layout = self._layouts.get(key)
        if layout is None:
            layout = kind(self.edges(), *settings, torch.get_num_threads())
            layout, self._edges = self._layouts.setdefault(key, layout), None
        return layout
