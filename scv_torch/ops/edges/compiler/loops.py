"""Emits the stages of one edge as vector code."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from scv_torch.ops.edges.compiler.arithmetic import ARITHMETIC
from scv_torch.ops.edges.compiler.ir import Function, Integer, Vector
from scv_torch.ops.edges.compiler.lowering import Place
from scv_torch.ops.edges.compiler.schedule import Loop, Move, Stage

# A loop of up to so many instructions is unrolled in full, which lets its rows stay in registers.
# Longer ones gain little from that, and compiling takes time.
_UNROLLED = 256
_MOST_IN_A_ROUND = 4  # Vectors, in a loop that stays one.


class Offset(NamedTuple):
    """A feature's number, as the sum of a constant and what loops have counted."""

    fixed: int = 0
    counted: Integer = 0

    def plus(self, more: int) -> "Offset":
        return Offset(self.fixed + more, self.counted)


class Rows(Protocol):
    """The rows that belong to the edge at hand."""

    @property
    def function(self) -> Function: ...

    def load(self, place: Place, at: Offset, lanes: int) -> Vector: ...

    def store(self, place: Place, at: Offset, vector: Vector) -> None: ...


def emit_stages(stages: list[Stage], rows: Rows, lanes: int) -> None:
    for stage in stages:
        if isinstance(stage, Move):
            _emit_move(stage, rows, lanes)
        else:
            _LoopEmitter(stage, rows, lanes).emit()


def _pieces(
    function: Function, first: Offset, count: int, size: int, most: int, in_a_round: int = 1
) -> Iterator[tuple[Offset, int]]:
    """The start and length of each piece of `size`, in a loop if there are more than `most`."""
    done, step = 0, size * in_a_round
    if count // size > most:
        done = count - count % step
        with function.loop(0, done, step) as at:
            start = Offset(first.fixed, function.add(first.counted, at))
            yield from ((start.plus(own), size) for own in range(0, step, size))
    yield from ((first.plus(at), min(size, count - at)) for at in range(done, count, size))


class _LoopEmitter:
    def __init__(self, loop: Loop, rows: Rows, lanes: int) -> None:
        self._loop, self._rows, self._lanes, self._function = loop, rows, lanes, rows.function
        self._group, self._values = loop.group or loop.width, loop.values()
        self._most = max(_UNROLLED // loop.cost(), 1)  # Vectors that may be unrolled.

    def emit(self) -> None:
        """Takes the groups in batches, whose folds come out side by side in one vector."""
        loop, group, lanes = self._loop, self._group, self._lanes
        fit = self._most * (lanes // group) or self._most // math.ceil(group / lanes)
        batch = max(min(fit, lanes) if loop.folds else fit, 1)
        batches = _pieces(self._function, Offset(), loop.width // group, batch, fit // batch or 1)
        for first, count in batches:
            start = Offset(first.fixed * group, self._function.times(first.counted, group))
            emit = self._long_groups if group > lanes else self._short_groups
            sums = list(zip(*emit(first, start, count), strict=True))
            for (place, _), parts in zip(loop.folds, sums, strict=True):
                at = 0
                for vector in _folded(list(parts), min(group, lanes)):
                    vector = vector.resized(min(vector.lanes, count - at))
                    self._rows.store(place, first.plus(at), vector)
                    at += vector.lanes

    def _short_groups(self, first: Offset, start: Offset, count: int) -> Iterator[list[Vector]]:
        """Several to a vector."""
        group = self._group
        together = min(self._lanes // group, count)
        for at in range(0, count, together):
            here = min(together, count - at)

            def spread(place: Place, at: int = at, here: int = here) -> Vector:
                heads = self._rows.load(place, first.plus(at), here)
                return heads.shuffled([lane // group for lane in range(here * group)])

            terms = self._span(start.plus(at * group), here * group, spread)
            products = [each[0] * each[1] if each[1:] else each[0] for each in terms]
            yield [each.resized(together * group) for each in products]

    def _long_groups(self, first: Offset, start: Offset, count: int) -> Iterator[list[Vector]]:
        """Several vectors each, which a fold first sums to one."""
        zero, most = self._function.constant(0, self._lanes), self._most
        for at in range(count):
            heads = {
                node.setting: self._rows.load(node.setting, first.plus(at), 1)
                for node in self._values
                if node.op == "spread"
            }
            sums = [self._function.variable(zero.type, zero.name) for _ in self._loop.folds]
            sizes = self._group, self._lanes, most, min(most, _MOST_IN_A_ROUND)
            for offset, lanes in _pieces(self._function, start.plus(at * self._group), *sizes):

                def spread(place: Place, heads: dict = heads, lanes: int = lanes) -> Vector:
                    return heads[place].shuffled([0] * lanes)

                for total, term in zip(sums, self._span(offset, lanes, spread), strict=True):
                    a, *b = (each.resized(zero.lanes) for each in term)
                    so_far = zero.named(total.get())
                    total.set((a.times_plus(b[0], so_far) if b else a + so_far).name)
            yield [zero.named(total.get()) for total in sums]

    def _span(
        self, at: Offset, lanes: int, spread: Callable[[Place], Vector]
    ) -> list[list[Vector]]:
        """Does the writes for one vector of features, and gives what each fold has to sum."""
        loop, known = self._loop, {}
        for node in self._values:
            if node in loop.earlier or node.op == "load":
                known[node] = self._rows.load(loop.earlier.get(node, node.setting), at, lanes)
            elif node.op == "number":
                known[node] = self._function.constant(node.setting, lanes)
            elif node.op == "spread":
                known[node] = spread(node.setting)
            else:
                settings = () if node.setting is None else (node.setting,)
                known[node] = ARITHMETIC[node.op].emit(*[known[x] for x in node.args], *settings)
        # All is read before anything is written, because the writes update results so far.
        for place, node in loop.writes:
            self._rows.store(place, at, known[node])
        return [[known[each] for each in values] for _, values in loop.folds]


def _folded(vectors: list[Vector], group: int) -> list[Vector]:
    """The sum of each `group` lanes, and perhaps further lanes after the last. A group's order of
    additions does not depend on the others."""
    while group % 2 == 0:
        half, is_paired = group // 2, len(vectors) > 1
        lanes = vectors[0].lanes * (1 + is_paired)
        firsts = [lane for lane in range(lanes) if lane % group < half]
        seconds = [lane + half for lane in firsts]
        pairs = zip(vectors[::2], [*vectors[1::2], None], strict=False)
        vectors, group = [a.shuffled(firsts, b) + a.shuffled(seconds, b) for a, b in pairs], half
    columns = [[x.shuffled(range(at, x.lanes, group)) for at in range(group)] for x in vectors]
    return [sum(each[1:], each[0]) for each in columns]


def _emit_move(move: Move, rows: Rows, lanes: int) -> None:
    function, (firsts, length) = rows.function, move.blocks
    limits = _UNROLLED // 16, _MOST_IN_A_ROUND
    if move.puts:
        for at, count in _pieces(function, Offset(), move.to.memory.width, lanes, *limits):
            rows.store(move.to, at, function.constant(0, count))

    def block(apart: Offset, together: Offset) -> None:
        for at, count in _pieces(function, Offset(), length, lanes, *limits):
            here, there = (
                Offset(each.fixed + at.fixed, function.add(each.counted, at.counted))
                for each in (together, apart)
            )
            if move.puts:
                total = rows.load(move.to, there, count) + rows.load(move.source, here, count)
                rows.store(move.to, there, total)
            else:
                rows.store(move.to, here, rows.load(move.source, there, count))

    if len(firsts) * math.ceil(length / lanes) <= limits[0]:
        for place, first in enumerate(firsts):
            block(Offset(first), Offset(place * length))
        return
    table = function.module.table(firsts)
    with function.loop(0, len(firsts)) as number:
        block(Offset(0, function.word(table, number)), Offset(0, function.times(number, length)))
