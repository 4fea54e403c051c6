"""The table of suites. A suite turns one graph into the cases measured on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from scv_torch.bench import allocator, instruction_sets, mkl, process
from scv_torch.bench.environment import memory_shortfall
from scv_torch.bench.graphs import SHUFFLED, Graph
from scv_torch.bench.options import Options, progress
from scv_torch.bench.results import Case, Report
from scv_torch.bench.suites import (
    conversion,
    fresh,
    geometry,
    kernels,
    memory,
    messages,
    models,
    sampling,
    scatter,
    scripts,
    settings,
    threads,
)

_BYTES_PER_EDGE = 160  # the graph, each contender's copy of it, and features for a sparse graph


@dataclass(frozen=True)
class Suite:
    run: process.Measure
    graphs: Sequence[str]  # the default ones
    options: Sequence[str]  # the fields of Options that it reads
    own_graphs: dict[str, Graph] | None = None  # if set, it takes only `graphs`, and makes these
    bytes_per_edge: int = _BYTES_PER_EDGE
    recycled: bool = False  # whether its contenders get recycled memory, or glibc's default
    peer_names: Callable[[Options], list[str]] = lambda options: []  # those that --peer can name

    def check_peers(self, options: Options) -> None:
        """A mistyped --peer would otherwise give a race with nobody to beat."""
        if not options.peer:
            return
        with process.without_sparse_notices():
            names = list(dict.fromkeys(self.peer_names(options)))
        for text in options.peer:
            if not any(map(Options(peer=[text]).wants_peer, names)):
                known = ", ".join(names) or "none"
                raise ValueError(f"--peer {text!r} matches no peer of this run; it has {known}")


_STAND_INS = ("arxiv", "proteins", "products")
_REAL_GRAPHS = (
    *("citeseer", "pubmed", "coauthor-cs", "facebook-pages", "photo", "twitch-de", "computers"),
    *("blogcatalog", "ogbl-ddi", "cnr-2000"),
)
_KERNEL_GRAPHS = (*_REAL_GRAPHS, SHUFFLED, *_STAND_INS)
_THREAD_GRAPHS = ("photo", "computers", "ogbl-ddi", *_STAND_INS, "star")
_SAMPLING_GRAPHS = ("pubmed", "computers", "cnr-2000", "arxiv", "products")
_model_suite = partial(
    Suite,
    graphs=("citeseer", "pubmed", "computers", "arxiv"),
    options=("model", "tuned", "peer", "budget"),
    peer_names=models.peer_names,
)
_setting_suite = partial(
    Suite, graphs=("citeseer", "pubmed", "computers"), options=("model", "budget"), recycled=True
)

SUITES = {
    "kernels": Suite(
        kernels.run,
        _KERNEL_GRAPHS,
        ("width", "reduce", "dtype", "height", "peer", "instruction_set", "budget"),
        recycled=True,
        peer_names=kernels.peer_names,
    ),
    "models": _model_suite(models.run_inference),
    "training": _model_suite(models.run_training),
    "scripts": Suite(scripts.run, tuple(scripts.SCRIPTS), ("tuned", "budget"), scripts.GENERATED),
    "conversion": Suite(conversion.run, _KERNEL_GRAPHS, ("width", "budget"), recycled=True),
    "fresh": Suite(fresh.run, tuple(fresh.GRAPHS), ("model", "budget"), fresh.GRAPHS),
    "sampling": Suite(
        sampling.run, _SAMPLING_GRAPHS, ("budget",), bytes_per_edge=80, recycled=True
    ),
    "geometry": Suite(
        geometry.run, tuple(geometry.CLOUDS), ("budget",), geometry.CLOUDS, recycled=True
    ),
    "scatter": Suite(scatter.run, _REAL_GRAPHS, ("width", "budget"), recycled=True),
    "threads": Suite(threads.run, _THREAD_GRAPHS, ("width", "budget"), recycled=True),
    "memory": Suite(memory.run, ("arxiv", "reddit"), ("model",), bytes_per_edge=60),
    "messages": Suite(messages.run, _REAL_GRAPHS, ("budget",), recycled=True),
    "autocast": _setting_suite(settings.run_autocast),
    "scaling": _setting_suite(settings.run_scaling),
}


def run(suite: Suite, graphs: Sequence[Graph], options: Options, report: Report) -> Iterator[Case]:
    """Add each case to `report` and yield it, so that an interrupted run keeps what it has."""
    limit = options.instruction_set
    variables = {**allocator.variables(suite.recycled), **instruction_sets.variables(limit)}
    if limit:
        report.environment["instruction_set"] = limit
        report.notes.append(f"Our kernels and the peers were held to {limit.upper()}.")
    report.notes.append(allocator.describe(suite.recycled, options.tuned))
    if options.tuned:
        report.notes.append(mkl.describe())
    for number, graph in enumerate(graphs, 1):
        if shortfall := memory_shortfall(graph.edges * suite.bytes_per_edge):
            report.notes.append(f"Left out {graph.label}: it {shortfall}.")
            continue
        progress(f"graph {number} of {len(graphs)}: {graph.label}")
        for case in process.run(suite.run, graph, options, variables):
            report.cases.append(case)
            yield case
