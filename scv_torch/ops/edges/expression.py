"""What to compute for one edge. Every value is a flat vector of `width` features."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

from scv_torch.ops.edges import runs as choices
from scv_torch.ops.edges.runs import Run, Runs


class Expression:
    """An operation on earlier values. It never changes, and is equal only to itself.

    `setting` is a number, the runs of a pick, or the input that the operation reads. Whoever runs
    it may note how many `passes` have computed it, and an equal expression that has it `kept`.
    """

    __slots__ = ("args", "kept", "op", "passes", "setting", "width")

    def __init__(
        self, op: str, width: int, args: tuple["Expression", ...] = (), setting: Any = None
    ) -> None:
        self.op, self.width, self.args, self.setting = op, width, args, setting
        self.passes = 0
        self.kept: Expression | None = None

    def then(self, op: str, *others: "Expression | float", setting: Any = None) -> "Expression":
        """An element-wise operation, of which this is the first argument."""
        return Expression(op, self.width, (self, *map(self.like, others)), setting)

    def like(self, other: "Expression | float") -> "Expression":
        if isinstance(other, Expression):
            return other
        return Expression("number", self.width, (), float(other))

    def __add__(self, other: "Expression | float") -> "Expression":
        return self.then("add", other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self.then("subtract", other)

    def __rsub__(self, other: float) -> "Expression":
        return self.like(other) - self

    def __mul__(self, other: "Expression | float") -> "Expression":
        return self.then("multiply", other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return self.then("divide", other)

    def __neg__(self) -> "Expression":
        return self * -1

    def pick(self, runs: Runs) -> "Expression":
        """These of its features. Parts of a join that are not picked are never computed."""
        if runs == ((0, self.width, False),):
            return self
        if self.op == "pick":
            return self.args[0].pick(choices.composed(self.setting, runs))
        if self.op == "join":
            pieces = choices.by_part(runs, tuple([part.width for part in self.args]))
            if len(pieces) <= len(self.args):
                return join([self.args[part].pick(own) for part, own in pieces])
        return Expression("pick", sum([run.length for run in runs]), (self,), runs)

    def unpick(self, runs: Runs, width: int) -> "Expression":
        """The transpose of a pick: adds each feature to the one that it would have come from."""
        return self if runs == ((0, width, False),) else Expression("unpick", width, (self,), runs)

    def parts(self, widths: Sequence[int]) -> list["Expression"]:
        firsts = [sum(widths[:at]) for at in range(len(widths))]
        return [self.pick((Run(*each),)) for each in zip(firsts, widths, strict=True)]


def join(parts: Sequence[Expression]) -> Expression:
    if len(parts) == 1:
        return parts[0]
    return Expression("join", sum([part.width for part in parts]), tuple(parts))


def in_order(results: Iterable[Expression], ends: Container[Expression] = ()) -> list[Expression]:
    """Each expression that the results need, after its arguments, but none behind the `ends`."""
    done: dict[Expression, None] = {}
    waiting = [(each, False) for each in results][::-1]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready or not node.args or node in ends:
            done[node] = None
        elif node not in done:
            waiting += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(done)


class Step(NamedTuple):
    """An expression whose arguments are the numbers of earlier steps."""

    op: str
    width: int
    args: tuple[int, ...]
    setting: Any


Code = tuple[Step, ...]


def code_of(
    results: Sequence[Expression], rewrite: Callable[[Expression], Expression] | None = None
) -> Code:
    """The steps that the results need, each once, with each expression rewritten first."""
    numbers: dict[Step, int] = {}
    seen: dict[Expression, int] = {}
    waiting: list[tuple[Expression, Expression | None]] = [(x, None) for x in results[::-1]]
    while waiting:
        given, node = waiting.pop()
        if node is not None:  # Its arguments have their numbers by now.
            step = Step(node.op, node.width, tuple([seen[arg] for arg in node.args]), node.setting)
            seen[given] = numbers.setdefault(step, len(numbers))
        elif given not in seen:
            node = given if rewrite is None else rewrite(given)
            waiting.append((given, node))
            waiting += [(arg, None) for arg in reversed(node.args)]
    return tuple(numbers)


def expressions_of(code: Code) -> list[Expression]:
    nodes: list[Expression] = []
    for op, width, args, setting in code:
        nodes.append(Expression(op, width, tuple([nodes[arg] for arg in args]), setting))
    return nodes
