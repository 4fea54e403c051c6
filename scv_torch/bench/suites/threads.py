"""The weighted sum on two threads against one."""

from collections.abc import Iterator
from functools import partial

import torch

from scv_torch import SCVTensor
from scv_torch.bench.environment import product_shortfall
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import Contender, race, speedups
from scv_torch.bench.results import Case, Timing

ONE, TWO = "1 thread", "2 threads"


def run(graph: Graph, options: Options) -> Iterator[Case]:
    data = graph.load()
    weights, size = torch.rand(data.num_edges), (data.num_nodes, data.num_nodes)
    threads_before = torch.get_num_threads()
    for width in options.width:
        case = Case(f"Threads, weighted sum, {width} features", graph.label, graph.generated)
        if shortfall := product_shortfall(data.num_nodes, data.num_edges, width):
            case.timings[TWO] = Timing(note=f"not run: {shortfall}")
            yield case
            continue
        x = torch.randn(data.num_nodes, width)
        contenders = []
        for name, threads in ((ONE, 1), (TWO, 2)):
            # A tensor each, because a plan may depend on the number of threads.
            call = partial(SCVTensor.from_edge_index(data.edge_index, weights, size).matmul, x)
            prepare = partial(_use_threads, threads)
            contenders.append(Contender(name, call, ours=True, stateful=True, prepare=prepare))
        try:
            case.timings = race(contenders, options.budget)
        finally:
            torch.set_num_threads(threads_before)
        case.speedups = speedups(case.timings, TWO, {"2 threads vs 1": [ONE]})
        yield case


def _use_threads(count: int) -> tuple:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)
    return ()
