"""A program as the compiler takes it: straight-line steps, each on one edge's features alone.

Besides the operations of operations.py, a step may be a "number", a comparison ("equal" or
"not_above", which give 1 or 0), "linear_back" (the value times its input, untransposed), a load, or
one of the outputs below.
"""

import functools
import json
from typing import Any, NamedTuple

from scv_torch.ops.edges.operations import LOADS

# Each output, and whose rows it has. With the number 1, a maximum counts its ties in a second
# output, and a sum is only wanted in total. Attention adds each head's largest score, and its sum
# of weights. "outer" sums the outer products of two values.
_OUTPUTS = {
    "store": "edge",
    "add_to_row": "row",
    "add_to_col": "col",
    "max_to_row": "row",
    "attend_to_row": "row",
    "outer": "fixed",
}
_ROWS = {"at_row": "row", "at_col": "col", "at_edge": "edge", **_OUTPUTS}


class ProgramStep(NamedTuple):
    op: str
    width: int
    args: list[int]
    slot: int  # Its input, or its first output.
    number: float
    runs: list[Any]

    @property
    def is_load(self) -> bool:
        return self.op in LOADS

    @property
    def is_output(self) -> bool:
        return self.op in _OUTPUTS

    @property
    def is_total(self) -> bool:
        return self.op.startswith("add_to") and self.number == 1


class Output(NamedTuple):
    rows: str | int  # "row", "col", "edge", or their number.
    width: int
    has_copies: bool  # Whether each part of the edges adds to its own copy.


class Program:
    def __init__(self, text: str) -> None:
        self.steps = [ProgramStep(*each) for each in json.loads(text)]
        self.work = sum(step.width for step in self.steps)
        ends = {_OUTPUTS[step.op] for step in self.steps if step.is_output}
        # The end by which its edges are taken. Without one, they come in the caller's order.
        self.own_side = next((side for side in ("row", "col") if side in ends), None)
        self.outputs = [x for step in self.steps if step.is_output for x in self._outputs(step)]
        self.has_copies = any(each.has_copies for each in self.outputs)
        self.adds_to_other = any(self.side_of(x) == "other" for x in self.steps if x.is_output)
        widths = [x.width for x in self.steps if self.side_of(x) == "other"]
        self.source_width = max(widths, default=0)
        # Products of matrices need blocks of edges, and with no source there is nothing to share.
        multiplies = any(step.op in ("linear", "linear_back", "outer") for step in self.steps)
        self.takes_strips = bool(self.own_side and self.source_width and not multiplies)

    def side_of(self, step: ProgramStep) -> str:
        """That of the step's array, as the compiler names it."""
        rows = "fixed" if step.is_total else _ROWS.get(step.op, "fixed")
        if rows in ("row", "col"):
            return "own" if rows == (self.own_side or "row") else "other"
        return rows

    def total(self, *ops: str) -> int:
        return sum(step.width for step in self.steps if step.op in ops)

    def _outputs(self, step: ProgramStep) -> list[Output]:
        first, side = self.steps[step.args[0]].width, self.side_of(step)
        if side == "fixed":
            return [Output(first if step.op == "outer" else 1, step.width, True)]
        widths = [step.width] * (1 + (step.op == "max_to_row" and step.number == 1))
        widths += [first] * 2 * (step.op == "attend_to_row")
        return [Output(_OUTPUTS[step.op], width, side == "other") for width in widths]


program_of = functools.lru_cache(maxsize=1024)(Program)
