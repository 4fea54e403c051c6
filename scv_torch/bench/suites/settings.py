"""A training step of the benchmark models under another setting: autocast, or a second thread."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import scv_torch
from scv_torch.bench import networks
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import MODELS, Options, progress
from scv_torch.bench.race import Contender, race, speedups
from scv_torch.bench.results import Case
from scv_torch.bench.suites.threads import ONE, TWO, race_on_threads

PLAIN, OURS, WIDE = "PyG under autocast", "scv-torch under autocast", "scv-torch in float32"
_TOLERANCE = 0.05  # Of a result's norm, since bfloat16 has eight bits.


def run_autocast(graph: Graph, options: Options) -> Iterator[Case]:
    for case, step in _cases("Training step under bfloat16 autocast", graph, options):
        plain, ours = (partial(_under_autocast, step(converts)) for converts in (False, True))
        # PyG sums in bfloat16, so float32 is the reference, and PyG is timed whatever it gives.
        unchecked = partial(lambda right, _: right, step(True)())
        contenders = [
            Contender(WIDE, step(True), ours=True, stateful=True),
            Contender(OURS, ours, ours=True, stateful=True),
            Contender(PLAIN, plain, essential=True, read=unchecked),
        ]
        case.timings = race(contenders, options.budget, _TOLERANCE, _in_norm)
        case.speedups = speedups(case.timings, OURS, {"vs PyG": [PLAIN], "vs float32": [WIDE]})
        yield case


def run_scaling(graph: Graph, options: Options) -> Iterator[Case]:
    for case, step in _cases("Threads, training step", graph, options):
        case.timings = race_on_threads(partial(step, True), options.budget, 1e-2)
        case.speedups = speedups(case.timings, TWO, {"2 threads vs 1": [ONE]})
        yield case


def _cases(title: str, graph: Graph, options: Options) -> Iterator[tuple[Case, Any]]:
    """Each with a function that makes its step, for a converted model or a plain one."""
    data = graph.load()
    x = data.x if data.x is not None else torch.randn(data.num_nodes, graph.features)

    def step(name: str, converts: bool) -> Callable[[], list[Tensor]]:
        model = networks.build(name, x.size(1))
        model = scv_torch.to_scv(model) if converts else model
        return partial(networks.train, model, x, data.edge_index)

    for name in options.model or MODELS:
        case = Case(title, graph.label, graph.generated, networks.title(name))
        progress(case.label)
        yield case, partial(step, name)


def _under_autocast(step: Callable[[], list[Tensor]]) -> list[Tensor]:
    with torch.autocast("cpu", torch.bfloat16):
        return step()


def _in_norm(result: Tensor, expected: Tensor) -> tuple[float, float]:
    error = result.float() - expected
    return error.abs().max().item(), (error.norm() / (expected.norm() + 1e-6)).item()
