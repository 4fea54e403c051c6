"""The graphs that suites run on, each loaded only when its turn comes."""

import ast
import re
import shlex
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch_geometric.data import Data

from scv_torch import datasets
from scv_torch.bench.environment import memory_shortfall
from scv_torch.bench.options import progress
from scv_torch.datasets import catalog

STAR_LEAVES = 1_000_000
SHUFFLED = "cnr-2000-shuffled"
_OWN_NAMES = ("star", SHUFFLED)
_COLUMN = r"""(?:-?\d+|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_OPTION = re.compile(
    rf"\b(columns|first_id|num_nodes|bipartite)=(?:True|(\({_COLUMN}(?:, {_COLUMN})+\))|(-?\d+))?"
)


@dataclass(frozen=True)
class Graph:
    """`label` is printed with every figure, so it must say if the graph is not a real one."""

    label: str
    generated: bool
    load: Callable[[], Data]
    features: int = 128  # the width of the random features that it gets if it has none
    edges: int = 0  # if known, so that a graph too large for the machine is left out
    stands_in_for: catalog.GraphSpec | None = None


def select(
    names: Sequence[str],
    root: Path | None,
    download: bool,
    required: bool,
    file_options: Mapping[str, Any] | None = None,
    width: int = Graph.features,
) -> tuple[list[Graph], list[str]]:
    """The graphs for these names or files, and notes on what was read or left out.

    If `required`, a missing graph is an error. `file_options` and `width` go to `from_file`.
    """
    files = [n for n in names if n.lower() not in _OWN_NAMES and catalog.key_of(n) is None]
    if file_options and not files:
        raise ValueError(_as_flags(f"{next(iter(file_options))}= applies to a graph file only"))
    graphs, notes, missing = [], [], []
    for name in dict.fromkeys(names):
        if name in files:
            graph, note = from_file(name, file_options, width)
            graphs.append(graph)
            notes.append(note)
        elif named := _find(name.lower(), root, download):
            graphs.append(named)
            if named.stands_in_for and root:
                title = named.stands_in_for.title
                notes.append(f"The real {title} is not in {root}, so its stand-in is used.")
        else:
            missing.append(SHUFFLED if name.lower() == SHUFFLED else catalog.find(name).title)
    if not missing:
        return graphs, notes
    where = f"not found in {root}" if root else "real graphs need a data folder"
    advice = "Pass --root DIR. --download fetches all but those read from DIR/edges/NAME.npz."
    if required:
        raise FileNotFoundError(f"{', '.join(missing)}: {where}. {advice}")
    return graphs, [*notes, f"Left out {', '.join(missing)}: {where}. {advice}"]


def real(name: str, root: Path, download: bool) -> Graph:
    spec = catalog.find(name)
    load = partial(datasets.load, name, root, download)
    edges = spec.real_edges or spec.edges
    return Graph(spec.title, False, load, spec.features or Graph.features, edges)


def from_file(
    name: str, options: Mapping[str, Any] | None = None, width: int = Graph.features
) -> tuple[Graph, str]:
    """A user's graph, read at once so that a mistake shows early, and a note on what it holds.

    `options` are those of `read_graph`. There must be memory for `width` features on each node.
    """
    path = Path(name).expanduser()
    if not path.exists():
        names = ", ".join(catalog.GRAPHS)
        raise FileNotFoundError(f"unknown graph {name!r}: it is neither a file nor one of {names}")
    progress(f"reading {path}")
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        try:
            data = datasets.read_graph(path, **options or {})
        except ValueError as error:
            raise ValueError(_as_flags(str(error))) from error
    # A header of a few bytes can declare any number of nodes. Each needs features and a result.
    if shortfall := memory_shortfall(data.num_nodes * (2 * 4 * width + 32)):
        raise MemoryError(f"{path} has {data.num_nodes:,} nodes, and running on them {shortfall}")
    note = f"Read {data.num_nodes:,} nodes and {data.num_edges:,} edges from {path}."
    if data.edge_weight is not None:
        note += " Its weights are not used."
    for doubt in doubts or ():
        note += f" Warning: {_as_flags(str(doubt.message).removeprefix(f'{path}: '))}."
    return Graph(name, False, lambda: data, edges=data.num_edges), note


def _as_flags(message: str) -> str:
    """Spell the options of `read_graph` as the commands do."""

    def word(value: int | str) -> str:
        # A name that would pass for a position or for an option keeps its quotes.
        is_odd = isinstance(value, str) and re.fullmatch(r"\d+|-.*", value)
        return shlex.quote(f'"{value}"' if is_odd else str(value))

    def flag(option: re.Match[str]) -> str:
        values = " ".join(map(word, ast.literal_eval(option[2]))) if option[2] else option[3]
        return f"--{option[1].replace('_', '-')} {values or ''}".rstrip()

    return _OPTION.sub(flag, message)


def _find(name: str, root: Path | None, download: bool) -> Graph | None:
    if name == "star":
        return Graph("star (generated)", True, _star, edges=2 * STAR_LEAVES)
    if name == SHUFFLED:
        crawl = _find("cnr-2000", root, download)
        return crawl and replace(
            crawl, label=f"{crawl.label}, shuffled", load=partial(_shuffled, crawl.load)
        )
    spec = catalog.find(name)
    if root and ((download and spec.sources[0].url) or spec.source_in(root)):
        return real(name, root, download)
    if spec.communities:
        load = partial(datasets.stand_in, name)
        features = spec.features or Graph.features
        return Graph(f"{spec.title} stand-in", True, load, features, spec.edges, spec)
    return None


def _shuffled(load: Callable[[], Data]) -> Data:
    """The same graph without the locality that the order of its ids gives every contender."""
    data = load()
    ids = torch.randperm(data.num_nodes, generator=torch.Generator().manual_seed(0))
    return Data(edge_index=ids[data.edge_index], num_nodes=data.num_nodes)


def _star() -> Data:
    """Half of all the work falls on one row."""
    leaves = torch.arange(1, STAR_LEAVES + 1)
    outward = torch.stack([torch.zeros_like(leaves), leaves])
    return Data(edge_index=torch.cat([outward, outward.flip(0)], 1), num_nodes=STAR_LEAVES + 1)
