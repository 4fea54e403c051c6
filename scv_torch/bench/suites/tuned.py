"""Racing tuned PyG too, which takes a second process.

Default PyG is raced as its users run it. Tuned PyG is raced in a process with recycled memory and
MKL's kernels for Intel's CPUs. That race has plain PyG too, to show how much of the lead over it
comes from those two. Our model runs in both, so that no ratio spans two processes.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from scv_torch.bench import allocator, mkl, process
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.results import Case

OURS = "scv-torch"
DEFAULT = "default PyG"
COMPILED = "torch.compile"
OURS_RECYCLED = f"{OURS}, recycled"
DEFAULT_RECYCLED = f"{DEFAULT}, recycled"
FIRST_CALL = "first call ms"


def both_races(
    races: Callable[..., Iterator[Case]], graph: Graph, options: Options
) -> Iterator[Case]:
    """`races` takes the graph, the options and `recycled`, which is true in the second race."""
    if not options.tuned or (allocator.obstacle() and mkl.obstacle()):
        yield from races(graph, options, recycled=False)
        return
    data = graph.load()
    graph = replace(graph, load=lambda: data)
    cases = list(races(graph, replace(options, tuned=False), recycled=False))
    measure = partial(races, recycled=True)
    variables = mkl.variables(allocator.variables(recycled=True))
    tuned_cases = process.run(measure, graph, options, variables)
    for case, tuned in zip(cases, tuned_cases, strict=True):
        case.timings |= tuned.timings
        case.speedups |= tuned.speedups
        case.facts = tuned.facts | {k: v for k, v in case.facts.items() if k == FIRST_CALL}
        yield case


def names(recycled: bool) -> tuple[str, str]:
    """Those of plain PyG and of the converted model."""
    if recycled and allocator.obstacle():
        return f"{DEFAULT}, fast MKL", f"{OURS}, fast MKL"
    return (DEFAULT_RECYCLED, OURS_RECYCLED) if recycled else (DEFAULT, OURS)
