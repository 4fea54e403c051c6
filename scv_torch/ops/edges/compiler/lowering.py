"""From a program's steps to the few things that a kernel does: read, compute and write.

A reduction becomes a write of something that reads the same place, and so holds the result so far.
A choice of features becomes a spread, a fold or a move of blocks, which vectors can do.
"""

import math
from typing import NamedTuple

import numpy as np

from scv_torch.ops.edges.expression import Expression
from scv_torch.ops.edges.runs import Run, features_of
from scv_torch.ops.edges.steps import Program, ProgramStep


class Memory:
    """A matrix, of which an edge has one row. `side` says which:

    - "own": that of the end by which the edges are walked, and "other": that of the other end;
    - "edge": its own;
    - "fixed": the only one. A linear map's weights are fixed too, but have `rows`;
    - "scratch": the only one, of a value that the kernel passes from one loop to another.

    `slot` counts among the program's inputs, or its outputs.
    """

    def __init__(
        self, side: str, width: int, slot: int = -1, is_output: bool = False, rows: int = 1
    ) -> None:
        self.side, self.width, self.slot = side, width, slot
        self.is_output, self.rows = is_output, rows

    def read(self) -> Expression:
        return Expression("load", self.width, (), Place(self))


class Place(NamedTuple):
    memory: Memory
    offset: int = 0


class Write(NamedTuple):
    """Of a "load", a "number", an operation of arithmetic.py, a "join", or one of these:

    - "spread" repeats each feature `setting` times. "fold" sums each so many, and "dot" does the
      same with the products of two values.
    - "take" makes its value of the `Blocks` of another, and "put" adds its blocks to those.
    - "linear" and "linear_back" multiply by the weights in `setting`, and "outer" is all that is
      ever written to their gradient.
    """

    memory: Memory
    value: Expression


class Blocks(NamedTuple):
    firsts: tuple[int, ...]
    length: int


class Lowered(NamedTuple):
    """What to write before a row's first edge, for each edge, and after its last."""

    arrays: list[Memory]
    start: list[Write]
    edge: list[Write]
    finish: list[Write]


def lowered(program: Program, lowest: float) -> Lowered:
    """`lowest` is the lowest finite number of the type."""
    return _Lowering(program, lowest).result


class _Lowering:
    def __init__(self, program: Program, lowest: float) -> None:
        self.result, self._lowest = Lowered([], [], [], []), lowest
        self._program = program
        values: list[Expression] = []
        for step in program.steps:
            args = [values[arg] for arg in step.args]
            values.append(self._output(step, *args) if step.is_output else self._value(step, args))

    def _array(self, step: ProgramStep, width: int, later: int = 0, rows: int = 1) -> Memory:
        side = self._program.side_of(step)
        self.result.arrays.append(Memory(side, width, step.slot + later, step.is_output, rows))
        return self.result.arrays[-1]

    def _value(self, step: ProgramStep, args: list[Expression]) -> Expression:
        op, width = step.op, step.width
        if step.is_load:
            return self._array(step, width).read()
        if op in ("linear", "linear_back"):
            rows, columns = (width, args[0].width)[:: 1 if op == "linear" else -1]
            return Expression(op, width, (args[0],), self._array(step, columns, rows=rows))
        if op in ("pick", "unpick"):
            repeats, blocks = _structure([Run(*each) for each in step.runs])
            if op == "pick":
                return _spread(_moved("take", args[0], blocks, width // repeats), repeats)
            return _moved("put", _folded(args[0], repeats), blocks, width)
        return Expression(op, width, tuple(args), step.number if op in ("number", "leak") else None)

    def _output(self, step: ProgramStep, *args: Expression) -> Expression:
        value, edge = args[0], self.result.edge
        if step.op == "store":
            edge.append(Write(self._array(step, step.width), value))
        elif step.op == "outer":
            weights = self._array(step, step.width, rows=value.width)
            edge.append(Write(weights, Expression("outer", step.width, args)))
        elif step.op == "max_to_row":
            self._maximum(step, value)
        elif step.op == "attend_to_row":
            self._attention(step, *args)
        elif step.is_total:  # By node first, which loses less to rounding.
            total, part = self._array(step, step.width), Memory("scratch", step.width, -1, True)
            edge.append(Write(part, _plus(part.read(), value)))
            self.result.finish.append(Write(total, total.read() + part.read()))
            self.result.finish.append(Write(part, value.like(0)))
        else:
            sums = self._running(step, step.width, 0)
            edge.append(Write(sums.setting.memory, _plus(sums, value)))
        return value

    def _running(self, step: ProgramStep, width: int, first: float, later: int = 0) -> Expression:
        """An output's row so far. Whoever runs the kernel zeroes the other side's."""
        running = self._array(step, width, later).read()
        if running.setting.memory.side == "own":
            self.result.start.append(Write(running.setting.memory, running.like(first)))
        return running

    def _update(self, running: Expression, value: Expression) -> None:
        self.result.edge.append(Write(running.setting.memory, value))

    def _maximum(self, step: ProgramStep, value: Expression) -> None:
        before = self._running(step, step.width, -math.inf)
        largest = before.then("maximum", value)
        self._update(before, largest)
        if step.number:
            ties = self._running(step, step.width, 0, 1)
            stay = largest.then("equal", before)
            self._update(ties, ties.then("times_plus", stay, largest.then("equal", value)))

    def _attention(
        self, step: ProgramStep, score: Expression, value: Expression, *factor: Expression
    ) -> None:
        """A softmax in one pass: the sums so far shrink whenever a larger score comes."""
        heads, channels = score.width, value.width // score.width
        sums = self._running(step, value.width, 0)
        largest, total = (
            self._running(step, heads, self._lowest, 1),
            self._running(step, heads, 0, 2),
        )
        lead = score - largest
        lesser = (-lead.then("abs")).then("exp")
        shrink = lead.then("choose", lesser, 1)
        weight = lead.then("choose", score - score + 1, lesser)  # An infinite score gives a NaN.
        self._update(largest, lead.then("choose", score, largest))
        self._update(total, total.then("times_plus", shrink, weight))
        term = value * _spread(weight * factor[0] if factor else weight, channels)
        self._update(sums, sums.then("times_plus", _spread(shrink, channels), term))
        inverse = total.like(1) / total
        self.result.finish.append(Write(sums.setting.memory, sums * _spread(inverse, channels)))


def _plus(running: Expression, value: Expression) -> Expression:
    if value.op == "multiply":
        return value.args[0].then("times_plus", value.args[1], running)
    return running + value


def _structure(runs: list[Run]) -> tuple[int, Blocks]:
    """Writes a choice of features as one of equal blocks, with each feature then repeated."""
    features = features_of(tuple(runs))
    repeats = _period(np.diff(features) != 0)
    features = features[::repeats]
    length = _period(np.diff(features) != 1)
    return repeats, Blocks(tuple(features[::length].tolist()), length)


def _period(breaks: np.ndarray) -> int:
    """The longest pieces of equal length that have no break inside."""
    return int(np.gcd.reduce(np.flatnonzero(breaks) + 1, initial=len(breaks) + 1))


def _spread(value: Expression, repeats: int) -> Expression:
    return value if repeats == 1 else Expression("spread", value.width * repeats, (value,), repeats)


def _folded(value: Expression, count: int) -> Expression:
    if count == 1:
        return value
    op, args = ("dot", value.args) if value.op == "multiply" else ("fold", (value,))
    return Expression(op, value.width // count, args, count)


def _moved(op: str, value: Expression, blocks: Blocks, width: int) -> Expression:
    is_idle = blocks.firsts == (0,) and value.width == width
    return value if is_idle else Expression(op, width, (value,), blocks)
