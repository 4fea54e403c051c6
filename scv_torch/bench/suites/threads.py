"""The weighted sum on two threads against one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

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
    for width in options.width:
        case = Case(f"Threads, weighted sum, {width} features", graph.label, graph.generated)
        if shortfall := product_shortfall(data.num_nodes, data.num_edges, width):
            case.timings[TWO] = Timing(note=f"not run: {shortfall}")
            yield case
            continue
        x = torch.randn(data.num_nodes, width)

        def product(x: Tensor = x) -> Callable[[], Tensor]:
            return partial(SCVTensor.from_edge_index(data.edge_index, weights, size).matmul, x)

        case.timings = race_on_threads(product, options.budget)
        case.speedups = speedups(case.timings, TWO, {"2 threads vs 1": [ONE]})
        yield case


def race_on_threads(
    make: Callable[[], Callable[[], Any]], budget: float, tolerance: float = 1e-3
) -> dict[str, Timing]:
    """`make` gives a call for each, because a plan may depend on the number of threads."""
    before = torch.get_num_threads()
    contenders = [
        Contender(name, make(), ours=True, stateful=True, prepare=partial(_use_threads, threads))
        for name, threads in ((ONE, 1), (TWO, 2))
    ]
    try:
        return race(contenders, budget, tolerance)
    finally:
        torch.set_num_threads(before)


def _use_threads(count: int) -> tuple:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)
    return ()
