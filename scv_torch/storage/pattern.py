"""Where a matrix's non-zeros are."""

import functools
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from scv_torch._native import core
from scv_torch._pool import shared_pool
from scv_torch.storage import plan
from scv_torch.storage.grouping import FILL_HEIGHT, Grouping, SortedRows
from scv_torch.storage.plan import Order

Layout: TypeAlias = core.GroupedLayout | core.VectorLayout


class Plan(NamedTuple):
    layout: Any  # A Layout. The kernels' overloads tell the two apart.
    sweep: plan.Sweep
    format: str  # As in "SCV-Z, height 3".
    details: str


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
        self.reused = False
        self._pool = shared_pool()  # Kept alive for the results of products with this graph.
        self._edges: core.EdgeList | None = edges
        self._layouts: dict[plan.Tiling | None, Any] = {}
        self._grouping = Grouping(self.rows, self.cols, self.nnz)
        self._plans: dict[tuple[Any, ...], Plan] = {}
        self._derived: dict[int | None, Pattern] = {}
        self._walks: dict[core.Side, core.EdgeWalk] = {}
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
        if None not in self._layouts:
            settings = self.height, self.order == "z", torch.get_num_threads()
            self._keep(None, core.VectorLayout(self.edges(), *settings))
        return self._layouts[None]

    def walk(self, sorted_by: core.Side) -> core.EdgeWalk:
        """The edges one after another, as edge programs take them."""
        if sorted_by not in self._walks:
            self._walks[sorted_by] = core.EdgeWalk(self.edges(), sorted_by, torch.get_num_threads())
        return self._walks[sorted_by]

    def expect_reuse(self) -> None:
        """Lets plans spend on a better order of rows, which one call would not pay back."""
        if not self.reused:
            self.reused, self._plans = True, {}
            for derived in self._derived.copy().values():
                derived.expect_reuse()

    def planned(
        self,
        width: int,
        dtype: torch.dtype,
        schedule: str = "auto",
        whole_rows: bool = False,
        steady: bool = False,
    ) -> Plan:
        """How a kernel is to run on such features. It builds the layout if that is new. A `steady`
        plan keeps its order of rows when the graph comes back."""
        key = (torch.get_num_threads(), width, dtype, whole_rows, schedule, steady)
        found = self._plans.get(key)
        if found is None and schedule == "vector":
            name = f"{plan.name_format(self.height, self.order)}, in the paper's order"
            sweep = plan.plan_vectors(self.rows, self.height)
            found = self._plans[key] = Plan(self.vectors(), sweep, name, name)
        elif found is None:
            problem = plan.Problem(self.rows, self.cols, self.nnz, *key[:-2])
            found = self._plans[key] = self._plan_groups(problem, self.reused and not steady)
        return found

    def inverse_degree(self, dtype: torch.dtype) -> Tensor:
        """One over each row's number of non-zeros, and one for an empty row."""
        if dtype not in self._inverse_degrees:
            with torch.inference_mode(False):  # A later call may save it for its gradient.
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
        parts = (self._layouts, self._walks, self._derived, self._inverse_degrees)
        built = sum(part.nbytes for cache in parts for part in cache.copy().values())
        return built + self._grouping.nbytes + (0 if self._edges is None else 8 * self.nnz)

    def _like_this(self, edges: core.EdgeList) -> "Pattern":
        pattern = Pattern(edges, self.height, self.order)
        pattern.reused = self.reused
        return pattern

    def _plan_groups(self, problem: plan.Problem, may_reorder: bool) -> Plan:
        # Sorted at most once, and only if something new has to be found or built.
        rows: SortedRows = functools.cache(lambda: core.RowSorted(self.edges(), problem.threads))
        fill = self._grouping.fill(rows) if plan.can_be_tall(problem) else 1.0
        grouped = plan.groups_pay(fill)
        reordered = grouped or (may_reorder and self._grouping.gains_from_an_order(rows))
        tiling, sweep = plan.plan_groups(problem, plan.height_for(problem, fill), reordered)
        layout = self._layouts.get(tiling)
        if layout is None:
            # At height 1, the rows of the groups that gave the fill follow each other.
            group = FILL_HEIGHT if grouped and tiling.height == 1 else tiling.height
            order = self._grouping.order(rows, group) if tiling.reordered else None
            tiles = tiling.tile_size, tiling.order == "z", tiling.bands
            layout = core.GroupedLayout(rows(), order, tiling.height, *tiles, problem.threads)
            layout = self._keep(tiling, layout)
            if tiling.reordered:
                self._drop_unless_planned(tiling._replace(reordered=False))
        name = plan.name_format(tiling.height, tiling.order)
        return Plan(layout, sweep, name, plan.describe(tiling, sweep, problem.width))

    def _drop_unless_planned(self, tiling: plan.Tiling) -> None:
        layout = self._layouts.get(tiling)
        if all(each.layout is not layout for each in self._plans.copy().values()):
            self._layouts.pop(tiling, None)

    def _keep(self, key: plan.Tiling | None, layout: Layout) -> Any:
        layout, self._edges = self._layouts.setdefault(key, layout), None
        return layout
