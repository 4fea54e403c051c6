"""What the lazy values on one set of edges share: its ends, and how they are computed."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scv_torch._compat import is_forward_grad_enabled, saved_tensor_hooks
from scv_torch.nn.call import note
from scv_torch.nn.lazy.history import History
from scv_torch.nn.products import Products
from scv_torch.nn.record import Route, Way
from scv_torch.ops import limits, observe
from scv_torch.ops.direct_scatter import direct_gather
from scv_torch.ops.edges import passes
from scv_torch.ops.edges.expression import Code, Expression, code_of
from scv_torch.ops.edges.operations import WITH_INPUT, computed_by_torch
from scv_torch.ops.loans import Loan
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.storage.weights import accumulator

_SAMPLED_EDGES = 512


class End:
    """One end of the edges: each edge's node, among so many."""

    def __init__(self, index: Loan, nodes: int, is_target: bool) -> None:
        self.index, self.nodes, self.is_target = index, nodes, is_target


class Gathered(NamedTuple):
    """The setting of a "gather", which becomes "at_row" or "at_col" once the rows are known."""

    features: Loan
    end: End


class Scope:
    """`watched` says whether torch's calls are being reported to ops/loans.py."""

    def __init__(
        self, products: Products, target: Tensor | None, watched: bool, is_in_layer: bool = True
    ) -> None:
        self.products, self.watched, self.is_in_layer = products, watched, is_in_layer
        self.tracked, self.hooks = torch.is_grad_enabled(), saved_tensor_hooks()
        self.infers, self.history = torch.is_inference_mode_enabled(), History()
        self._began_outside_function = is_forward_grad_enabled()
        self.edges = 0  # Known from the first gather on.
        self.is_closed = False
        self.messages: list[Callable[[], Any]] = []
        self.widest_gather = 0
        # The first function for which a value about as wide as that had to be computed.
        self.obstacle: str | None = None
        self._target = None if target is None else _identity(target)
        self._ends: dict[tuple[Any, int], End] = {}
        self._graphs: dict[tuple[End, End], MatrixRef] = {}

    def is_open(self) -> bool:
        """Whether a value may stay lazy here. Inside a checkpoint or a custom autograd.Function,
        which is known by forward gradients being off, it would lose its place in the graph."""
        if self.is_closed or self.hooks != saved_tensor_hooks():
            return False
        # enable_grad inside inference mode tracks some operations and not others.
        if self.infers != torch.is_inference_mode_enabled() or (self.infers and self.tracked):
            return False
        if torch.is_grad_enabled() == self.tracked:
            return True
        return self.tracked and is_forward_grad_enabled()

    def is_in_function(self) -> bool:
        """Whether this is the forward of a custom autograd.Function that autograd may follow."""
        return not is_forward_grad_enabled() and (self.tracked or self._began_outside_function)

    def met(self, function: str, expression: Expression) -> None:
        widest = max(self.widest_gather, limits.WIDEST_SCORE)
        if self.obstacle is None and 2 * expression.width > widest:
            self.obstacle = function

    def knows(self, index: Tensor) -> bool:
        """Whether it is the index of one end of the edges."""
        identity = _identity(index)
        return identity == self._target or any(known == identity for known, _ in self._ends)

    def count_ends(self) -> int:
        return len(self._ends)

    def nodes_of(self, index: Tensor) -> int:
        """How many nodes it has gathered from, or zero."""
        ends = (end for end in self._ends.values() if _are_equal(end.index.tensor, index))
        return max((end.nodes for end in ends), default=0)

    def end(self, index: Tensor, nodes: int) -> End:
        key = _identity(index), nodes
        known = self._ends.get(key)
        if known is not None and not known.index.private:  # Or the caller's has been written to.
            return known
        # PyG spells out the ends of a sparse adj_t anew wherever it needs one.
        for known in self._ends.values():
            if known.nodes == nodes and _are_equal(known.index.tensor, index):
                return known
        known = self._ends[key] = End(self.borrow(index), nodes, key[0] == self._target)
        return known

    def borrow(self, tensor: Tensor) -> Loan:
        return Loan(tensor).guarded() if self.watched else Loan(tensor)

    def take(self, tensor: Tensor) -> Loan:
        """A factor or a term, which the layer is free to overwrite once it has been applied."""
        if self.watched and tensor.numel() >= limits.BORROWED_NUMBERS:
            return self.borrow(tensor)
        return Loan(tensor.clone(), private=True)

    def value(self, expression: Expression, dtype: torch.dtype) -> Tensor:
        """The [edges, width] tensor, in memory of its own."""
        expression = expression.kept or expression
        if expression.op == "at_edge":
            return expression.setting.tensor.to(dtype, copy=True)
        if expression.op == "gather":
            features, end = expression.setting
            return rows_of(features.tensor, end.index.tensor).to(dtype)
        if not self._ends:
            return _by_torch(expression, self.edges, dtype)
        return self.run(expression, dtype, None, None)[0].to(dtype)

    def sample(self, expression: Expression, dtype: torch.dtype) -> Tensor:
        """Its value on some of the edges, without a gradient."""
        ends = _ends_in(self._nodes_of(expression))
        code, loans = _compiled(expression, ends[0] if ends else None)
        per_edge = {step.setting for step in code if step.op == "at_edge"}
        some = slice(None, None, self.edges // _SAMPLED_EDGES | 1)
        inputs = [
            loan.tensor.detach()[some if slot in per_edge else ...].to(dtype)
            for slot, loan in enumerate(loans)
        ]
        indices = [end.index.tensor for end in ends] or [torch.empty(self.edges, device="meta")]
        return computed_by_torch(code, inputs, indices[0][some], indices[-1][some])

    def kept(self, expression: Expression, dtype: torch.dtype) -> Expression:
        """The same value, computed now and read from then on."""
        known = expression if expression.op == "at_edge" else expression.kept
        if known is None:
            loan = Loan(self.value(expression, accumulator(dtype)), private=True)
            known = Expression("at_edge", expression.width, (), loan)
            if torch.is_grad_enabled() == self.tracked:
                expression.kept = known
        return known

    def run(
        self, expression: Expression, dtype: torch.dtype, reduce: str | None, row: End | None
    ) -> tuple[Tensor, Route]:
        """One pass over the edges, in the precision that `dtype` accumulates in."""
        nodes = self._nodes_of(expression)
        if torch.is_grad_enabled() == self.tracked:
            while spent := next((each for each in nodes if self._is_spent(each)), None):
                spent.passes = 0
                self.kept(spent, dtype)
                nodes = self._nodes_of(expression)
        for node in nodes:
            node.passes += 1
        graph, row = self._graph_for(_ends_in(nodes), row)
        code, inputs = _compiled(expression, row)
        real = accumulator(dtype)
        out = passes.over_edges(graph, code, inputs, real, reduce)
        ran = Route(Way.PROGRAM, format=passes.format_of(graph, code, real, reduce))
        if not self.is_in_layer:  # A layer tells only of its reductions.
            note(ran)
        return out, ran

    def degrees_inverted(self, row: End, dtype: torch.dtype) -> Tensor:
        return self._graph_for([], row)[0].matrix.pattern.inverse_degree(dtype).unsqueeze(1)

    def is_long(self, expression: Expression) -> bool:
        """Whether so many passes have computed a part of it that torch would have been quicker."""
        return any(
            each.passes >= limits.MOST_PASSES for each in self._nodes_of(expression) if each.args
        )

    def has_network(self, expression: Expression) -> bool:
        """Whether it has a linear map on the edges that training keeps."""
        maps = (each for each in self._nodes_of(expression) if each.op == "linear")
        return any(is_kept_in_training(each.args[0].width) for each in maps)

    def _is_spent(self, node: Expression) -> bool:
        """Whether it has been computed so often that it had better be kept."""
        if not node.args or node.op in ("detach", "pick", "join"):
            return False
        is_costly = node.op == "linear" and node.args[0].width >= limits.KEPT_INPUTS
        return node.passes >= (1 if is_costly else limits.MOST_PASSES)

    def _nodes_of(self, expression: Expression) -> list[Expression]:
        """Those that have to be computed, the result first."""
        found = {expression.kept or expression: None}
        waiting = list(found)
        for node in waiting:
            for arg in node.args:
                if (arg := arg.kept or arg) not in found:
                    found[arg] = None
                    waiting.append(arg)
        return waiting

    def _graph_for(self, ends: list[End], row: End | None) -> tuple[MatrixRef, End]:
        for pair, graph in self._graphs.items():
            if row in (None, pair[0]) and all(end in pair for end in ends):
                return graph, pair[0]
        # An end that is not needed yet is likely to be, and one graph then serves all passes.
        ends = list(dict.fromkeys([*ends, *self._ends.values()]))
        if row is None:
            targets = [end for end in ends[:2] if end.is_target]
            row = (targets or ends[:2])[-1]
        col = next((end for end in ends if end is not row), row)
        shape = row.nodes, col.nodes
        graph = self.products.graph(row.index.tensor, col.index.tensor, shape, with_handle=True)
        self._graphs[row, col] = graph
        return graph, row


def is_kept_in_training(inputs: int) -> bool:
    """Whether a linear map with so many inputs is now kept for its gradient."""
    return inputs >= limits.KEPT_INPUTS and torch.is_grad_enabled() and not observe.observers


def _by_torch(expression: Expression, edges: int, dtype: torch.dtype) -> Tensor:
    """The value of an expression that gathers nothing, from torch's own operations."""
    code, loans = _compiled(expression, None)
    inputs = [loan.kept().to(accumulator(dtype)) for loan in loans]
    index = torch.empty(edges, device="meta")
    return computed_by_torch(code, inputs, index, index).to(dtype, copy=True).contiguous()


def _compiled(expression: Expression, row: End | None) -> tuple[Code, list[Loan]]:
    """Code that holds no tensor, so that the programs made from it can be reused."""
    slots: dict[Loan, int] = {}

    def numbered(node: Expression) -> Expression:
        node = node.kept or node
        op, loan = node.op, node.setting
        if op == "gather":
            op, loan = "at_row" if loan.end is row else "at_col", loan.features
        elif op not in WITH_INPUT:
            return node
        return Expression(op, node.width, node.args, slots.setdefault(loan, len(slots)))

    return code_of([expression], numbered), list(slots)


def _ends_in(nodes: Iterable[Expression]) -> list[End]:
    return list(dict.fromkeys(node.setting.end for node in nodes if node.op == "gather"))


def _are_equal(first: Tensor, second: Tensor) -> bool:
    """torch reads all of both, although two ends of the edges differ at once."""
    return torch.equal(first[:64], second[:64]) and torch.equal(first, second)


def _identity(index: Tensor) -> tuple[Any, ...]:
    return index.data_ptr(), index.stride(), index.shape, index.dtype


def rows_of(features: Tensor, index: Tensor) -> Tensor:
    is_native = features.dtype in (torch.float32, torch.float64) and not observe.observers
    try:
        return (
            direct_gather(features, index.long()) if is_native else features.index_select(0, index)
        )
    except (IndexError, RuntimeError) as error:
        outside = index[(index < 0) | (index >= len(features))]
        if len(outside) == 0:
            raise
        raise IndexError(
            f"edge_index holds {int(outside[0])}, outside the valid indices [0, {len(features)})"
        ) from error
