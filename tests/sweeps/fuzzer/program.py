"""A program as text, of which the shrinker may drop or simplify any statement."""

import textwrap
from dataclasses import dataclass
from typing import NamedTuple


class Statement(NamedTuple):
    text: str
    simpler: str = ""  # What can stand in its place, if later statements use its result.


@dataclass(frozen=True)
class Program:
    """`frame` defines `run(convert)`, which builds a model, passes it through `convert`, uses it,
    and reports with the toolbox's `see`. Each line `#: name` in it stands for that block."""

    frame: str
    blocks: dict[str, tuple[Statement, ...]]
    dtype: str

    def source(self):
        lines = []
        for line in self.frame.splitlines():
            indent, is_block, name = line.partition("#: ")
            if not is_block:
                lines.append(line)
                continue
            lines += [textwrap.indent(each.text, indent) for each in self.blocks[name]]
        return "\n".join(lines) + "\n"
