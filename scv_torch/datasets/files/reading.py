"""What the caller asked for, what the file says of itself, and the doubts that remain."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

MAX_NODES = 2**31 - 1

Columns = tuple[int | str, ...]


@dataclass(frozen=True)
class Reading:
    """The options of one call. Its `doubts` become warnings once the file has been read."""

    num_nodes: int | None
    columns: Columns | None
    first_id: int | None
    bipartite: bool
    doubts: list[str] = field(default_factory=list)

    @property
    def numbered(self) -> bool:
        """Whether the ids are known to be node numbers, and not just labels."""
        return self.first_id is not None or (self.num_nodes is not None and not self.bipartite)


@dataclass(frozen=True)
class Declared:
    """What a file's comments, header or companions say about its nodes."""

    sizes: tuple[int, int] | None = None  # how many nodes can be sources, and targets
    first_id: int | None = None
    graphs: tuple[tuple[int, int], ...] = ()  # the nodes and edges of each, if there are several
    undirected: bool = False
    two_sides: str = ""  # the sign that sources and targets are numbered separately


class BadRow(Exception):
    """Carries the number of a row of edges, and what is wrong with it."""


def refuse(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise BadRow(int(bad.reshape(len(bad), -1).any(axis=1).argmax()), problem)


def checked(
    num_nodes: int | None,
    columns: Sequence[int | str] | None,
    first_id: int | None,
    bipartite: bool,
) -> Reading:
    if num_nodes is not None and (num_nodes := _integer("num_nodes", num_nodes)) < 1:
        raise ValueError(f"num_nodes must be at least 1, got {num_nodes}")
    if first_id is not None and abs(first_id := _integer("first_id", first_id)) >= 2**62:
        raise ValueError(f"first_id is too large: {first_id}")
    if columns is None:
        return Reading(num_nodes, None, first_id, bool(bipartite))
    expected = "columns takes two or three positions or names: source, target and weight"
    if isinstance(columns, str | bytes | set | dict) or not hasattr(columns, "__iter__"):
        raise TypeError(f"{expected}, as a tuple; got {columns!r}")
    chosen = tuple(c if isinstance(c, str) else _integer("a column", c) for c in columns)
    if len(chosen) not in (2, 3):
        raise ValueError(f"{expected}; got {chosen}")
    return Reading(num_nodes, chosen, first_id, bool(bipartite))


def _integer(name: str, value: int) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
