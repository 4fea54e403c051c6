"""Compiled messages against our own hand-written kernels. Each ratio is the other's time over ours,
so 0.5x means that the compiled one takes twice as long."""

import copy
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import GATConv, GATv2Conv, MessagePassing, TransformerConv

import scv_torch
from scv_torch.bench.environment import memory_shortfall
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import Contender, calls_to_pay_back, race, speedups
from scv_torch.bench.results import Case, Timing
from scv_torch.ops.edges import compiler

WIDTH, HEADS = 128, 4
GAT, PRODUCT, MESSAGE, PLAIN = "GATConv", "adj @ x", "message", "PyG"


class Difference(MessagePassing):
    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.propagate(edge_index, x=x)

    def message(self, x_i: Tensor, x_j: Tensor) -> Tensor:
        return (x_j - x_i).relu()


def run(graph: Graph, options: Options) -> Iterator[Case]:
    data = graph.load()
    x, edge_index = torch.randn(data.num_nodes, WIDTH), data.edge_index

    case = Case(f"Attention, training step, {HEADS} heads", graph.label, graph.generated)
    inputs = x.clone().requires_grad_(), edge_index, torch.randn_like(x)
    steps = {
        kind.__name__: partial(
            _train, scv_torch.to_scv(kind(WIDTH, WIDTH // HEADS, HEADS)), *inputs
        )
        for kind in (GATConv, GATv2Conv, TransformerConv)
    }
    case.timings = _side_by_side(steps, options.budget)
    for name in list(steps)[1:]:
        case.speedups |= speedups(case.timings, name, {f"{name} vs {GAT}": [GAT]})
    case.facts["ms to compile GATv2Conv"] = 1e3 * _time_to_compile(steps["GATv2Conv"])
    yield case

    case = Case("The message (x_j - x_i).relu(), inference", graph.label, graph.generated)
    adj = scv_torch.SCVTensor.from_edge_index(edge_index, size=(len(x), len(x)))
    plain: Any = Difference()
    calls = {
        PRODUCT: partial(adj.matmul, x),
        MESSAGE: partial(scv_torch.to_scv(copy.deepcopy(plain)), x, edge_index),
    }
    if not memory_shortfall(4 * 4 * WIDTH * edge_index.size(1)):
        calls[PLAIN] = partial(plain, x, edge_index)
        race([Contender(name, calls[name], name == MESSAGE) for name in (PLAIN, MESSAGE)], 0)
    case.timings = timings = _side_by_side(calls, options.budget)
    case.speedups = speedups(timings, MESSAGE, {f"vs {PRODUCT}": [PRODUCT], f"vs {PLAIN}": [PLAIN]})
    seconds = _time_to_compile(calls[MESSAGE])
    if seconds and PLAIN in timings:
        back = calls_to_pay_back(seconds, timings[MESSAGE].seconds, timings[PLAIN].seconds)
        case.facts = {"ms to compile": 1e3 * seconds, "calls to pay back": back}
    yield case


def _train(layer: torch.nn.Module, x: Tensor, edge_index: Tensor, gradient: Tensor) -> None:
    layer.zero_grad()
    x.grad = None
    layer(x, edge_index).backward(gradient)


def _side_by_side(calls: Mapping[str, Callable[[], Any]], budget: float) -> dict[str, Timing]:
    """They compute different things, so their results are not compared."""
    return race(
        [
            Contender(
                name, call, essential=True, ours=name != PLAIN, read=lambda _: [torch.ones(1)]
            )
            for name, call in calls.items()
        ],
        budget,
    )


def _time_to_compile(call: Callable[[], Any]) -> float:
    """What a call spends on compiling when no kernel is cached."""
    compiler.compiled.cache_clear()
    cached, spent = compiler.compiled, []

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        kernel = cached(*arguments)
        spent.append(time.perf_counter() - start)
        return kernel

    compiler.compiled = timed  # type: ignore[assignment]
    try:
        call()
    finally:
        compiler.compiled = cached
    return sum(spent)
