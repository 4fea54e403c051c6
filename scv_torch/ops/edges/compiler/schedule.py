"""Orders the writes of one edge into stages, and decides which values pass through memory.

Element-wise work on values of one width shares a loop over the features. What rearranges features
reads its operand from memory, and so comes at a later *level* than the loop that writes it.
"""

from typing import NamedTuple

from scv_torch.ops.edges.compiler.arithmetic import ARITHMETIC
from scv_torch.ops.edges.compiler.lowering import Blocks, Memory, Place, Write
from scv_torch.ops.edges.expression import Expression, in_order

_CHEAP = 2  # A value of so few instructions is computed again rather than stored and loaded.


class Loop:
    """Over `width` features, in groups of `group` if something spreads or folds by that many. Its
    values are arithmetic on "load", "number" and "spread", whose setting is now a `Place`."""

    def __init__(self, width: int, group: int | None) -> None:
        self.width, self.group = width, group
        self.writes: list[tuple[Place, Expression]] = []
        self.folds: list[tuple[Place, tuple[Expression, ...]]] = []  # One value, or two factors.
        self.earlier: dict[Expression, Place] = {}  # Values that another loop has left it.

    def values(self) -> list[Expression]:
        """Those that it computes or loads, each after its arguments."""
        folded = [value for _, values in self.folds for value in values]
        return in_order([*folded, *(value for _, value in self.writes)], self.earlier)

    def places(self) -> list[Place]:
        read = [self.earlier.get(each, each.setting) for each in self.values()]
        written = [place for place, _ in (*self.writes, *self.folds)]
        return [each for each in read if isinstance(each, Place)] + written

    def cost(self) -> int:
        """About how many instructions it takes for one vector of features."""
        return len(self.writes) + sum(
            ARITHMETIC[each.op].cost if each.args and each not in self.earlier else 1
            for each in self.values()
        )


class Move(NamedTuple):
    """Copies blocks of `source` side by side, or if it `puts`, adds them back to zeros."""

    source: Place
    to: Place
    blocks: Blocks
    puts: bool

    def places(self) -> list[Place]:
        return [self.source, self.to]


class Product(NamedTuple):
    """One of matrices, which a whole block of edges goes through at once. "linear" and
    "linear_back" write `second`, and "outer" reads it."""

    op: str
    weights: Memory
    first: Place
    second: Place

    def places(self) -> list[Place]:
        return [self.first, self.second]


Stage = Loop | Move


class Segment(NamedTuple):
    """Stages that take one edge after another, and the products that follow them. A block of edges
    goes through each segment in turn."""

    stages: list[Stage]
    products: list[Product]


def scheduled(writes: list[Write], overlaps: bool) -> list[Segment]:
    """With `overlaps`, each level after a fold begins a segment. The CPU can then work on several
    edges at once, where all the stages of one make too long a chain for that."""
    return _Scheduler(writes).segments(overlaps)


class _Term(NamedTuple):
    """A value that a loop can compute."""

    value: Expression
    level: int = 0  # From which on all that it reads is there.
    group: int | None = None


class _Scheduler:
    def __init__(self, writes: list[Write]) -> None:
        self._terms: dict[Expression, _Term] = {}
        self._stored: dict[Expression, _Term] = {}
        self._costs: dict[Expression, int] = {}
        self._stages: list[tuple[int, Stage | Product]] = []
        gradients = []
        # From the leaves up, so that no call below has to go deep.
        for node in in_order([arg for _, value in writes for arg in value.args]):
            self._term(node)
        for memory, value in writes:
            if value.op == "outer":
                gradients.append((memory, [self._in_scratch(each) for each in value.args]))
            else:
                self._write(Place(memory), value)
        last = max([level for level, _ in self._stages], default=0)
        for memory, (first, second) in gradients:
            product = Product("outer", memory, first.value.setting, second.value.setting)
            self._stages.append((last, product))

    def segments(self, overlaps: bool) -> list[Segment]:
        segments = [Segment([], [])]
        computed_in: dict[Expression, tuple[Loop, Place | None]] = {}
        previous, waits = 0, False
        for level, stage in sorted(
            self._stages, key=lambda at: (at[0], isinstance(at[1], Product))
        ):
            if isinstance(stage, Product):
                segments[-1].products.append(stage)
                continue
            if segments[-1].products or (waits and level > previous):
                segments.append(Segment([], []))
            previous, waits = (
                level,
                overlaps and (waits or (isinstance(stage, Loop) and bool(stage.folds))),
            )
            segments[-1].stages.append(stage)
            if isinstance(stage, Loop):
                self._share(stage, computed_in)
        return segments

    def _share(self, loop: Loop, computed_in: dict[Expression, tuple[Loop, Place | None]]) -> None:
        """Has earlier loops leave it the costly values that they have computed."""
        needed = {*(x for _, x in loop.writes), *(x for _, values in loop.folds for x in values)}
        for node in reversed(loop.values()):
            if node not in needed:
                continue
            first, place = computed_in.setdefault(node, (loop, None))
            if first is loop or self._costs.get(node, 0) <= _CHEAP:
                needed.update(node.args)
                continue
            if place is None:
                place = Place(Memory("scratch", node.width))
                first.writes.append((place, node))
                computed_in[node] = first, place
            loop.earlier[node] = place

    def _write(self, to: Place, node: Expression) -> int:
        """Gives the level from which it can be read."""
        if node.op in ("fold", "dot"):
            terms = self._agreeing(node.args, node.setting)
            level = max(term.level for term in terms)
            loop = self._loop(level, node.args[0].width, node.setting)
            loop.folds.append((to, tuple(term.value for term in terms)))
        elif node.op == "join":
            starts = [
                to.offset + sum(x.width for x in node.args[:i]) for i in range(len(node.args))
            ]
            parts = zip(starts, node.args, strict=True)
            return max(self._copy(to._replace(offset=at), self._term(part)) for at, part in parts)
        else:
            return self._copy(to, self._term(node))
        return level + 1

    def _copy(self, to: Place, term: _Term) -> int:
        self._loop(term.level, term.value.width, term.group).writes.append((to, term.value))
        return term.level + 1

    def _loop(self, level: int, width: int, group: int | None) -> Loop:
        for loop in [x for at, x in self._stages if at == level and isinstance(x, Loop)]:
            if loop.width == width and (None in (group, loop.group) or group == loop.group):
                loop.group = loop.group or group
                return loop
        self._stages.append((level, loop := Loop(width, group)))
        return loop

    def _term(self, node: Expression) -> _Term:
        if node not in self._terms:
            self._terms[node] = self._new_term(node)
        return self._terms[node]

    def _new_term(self, node: Expression) -> _Term:
        if not node.args:
            # A result so far is read once, because a later loop would find it updated.
            self._costs[node] = _CHEAP + 1 if _is_running(node) else 0
            return _Term(node)
        if node.op in ARITHMETIC:
            terms = self._agreeing(node.args, None)
            value = Expression(node.op, node.width, tuple(x.value for x in terms), node.setting)
            costs = [self._costs.get(each, 0) for each in set(value.args)]
            self._costs[value] = ARITHMETIC[node.op].cost + sum(costs)
            group = next((term.group for term in terms if term.group), None)
            return _Term(value, max(term.level for term in terms), group)
        if node.op in ("spread", "take", "put"):
            return self._rearranged(node, self._in_memory(node.args[0]))
        to = Memory("scratch", node.width)
        if node.op in ("linear", "linear_back"):
            source = self._in_scratch(node.args[0])
            product = Product(node.op, node.setting, source.value.setting, Place(to))
            self._stages.append((source.level - 1, product))
            return _Term(to.read(), source.level)
        return _Term(to.read(), self._write(Place(to), node))

    def _rearranged(self, node: Expression, source: _Term) -> _Term:
        place = source.value.setting
        if node.op == "spread":
            return _Term(Expression("spread", node.width, (), place), source.level, node.setting)
        if node.op == "take" and len(node.setting.firsts) == 1:
            place = place._replace(offset=place.offset + node.setting.firsts[0])
            return _Term(Expression("load", node.width, (), place), source.level)
        to = Memory("scratch", node.width)
        self._stages.append((source.level, Move(place, Place(to), node.setting, node.op == "put")))
        return _Term(to.read(), source.level + 1)

    def _agreeing(self, nodes: tuple[Expression, ...], group: int | None) -> list[_Term]:
        """As terms for one loop. Those that come in other groups than the first are stored."""
        terms = [self._term(each) for each in nodes]
        group = group or next((term.group for term in terms if term.group), None)
        pairs = zip(nodes, terms, strict=True)
        return [x if x.group in (None, group) else self._in_memory(node) for node, x in pairs]

    def _in_memory(self, node: Expression) -> _Term:
        term = self._term(node)
        is_there = term.value.op == "load" and not _is_running(term.value)
        return term if is_there else self._in_scratch(node)

    def _in_scratch(self, node: Expression) -> _Term:
        """As all of a row of scratch, which is how the products take their operands."""
        term = self._term(node)
        if term.value.op == "load":
            memory = term.value.setting.memory
            if memory.side == "scratch" and memory.width == node.width:
                return term
        if node not in self._stored:
            to = Memory("scratch", node.width)
            self._stored[node] = _Term(to.read(), self._copy(Place(to), term))
        return self._stored[node]


def _is_running(node: Expression) -> bool:
    return node.op == "load" and node.setting.memory.is_output
