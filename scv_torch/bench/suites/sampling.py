"""Sampling the neighbourhoods of a mini-batch, and random walks, against PyG's extensions.

All get the same sorted lists of neighbours, as PyG hands them to its samplers. Their draws differ,
so each is checked against the graph instead of against the others.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import Contender, WrongResult, race, speedups
from scv_torch.bench.results import Case, Timing
from scv_torch.bench.suites.geometry import CLUSTER, OURS, raced, real_package
from scv_torch.extensions.operations.sampling import neighbor_sample
from scv_torch.ops.sampling.subgraphs import pointers_of
from scv_torch.ops.sampling.walks import random_walk

FAN_OUTS, SEEDS = [15, 10, 5], 1024
WALKS, STEPS = 1 << 16, 20
PEER = "pyg-lib"


def run(graph: Graph, options: Options) -> Iterator[Case]:
    data = graph.load()
    nodes, edges = data.num_nodes, data.edge_index.long()
    keys = (edges[1] * nodes + edges[0]).sort().values
    edges = torch.stack([keys % nodes, keys // nodes])
    ptr = pointers_of(edges[1], nodes)
    yield _batches(graph, options, ptr, edges)

    starts = torch.randint(nodes, (WALKS,), generator=torch.Generator().manual_seed(0))

    def checked(walks: Any) -> list[Tensor]:
        walks = walks if isinstance(walks, Tensor) else walks[0]
        here, there = walks[:, :-1], walks[:, 1:]
        steps = here * nodes + there
        is_edge = keys[torch.searchsorted(keys, steps).clamp_(max=len(keys) - 1)] == steps
        if not torch.where(ptr.diff()[here] > 0, is_edge, here == there).all():
            raise WrongResult("a walk has left the graph's edges")
        return [walks[:, 0]]

    for bias in ((1.0, 1.0), (0.5, 2.0)):
        given = ptr, edges[0], starts, STEPS, *bias
        calls = {
            CLUSTER: real_package("torch_cluster")
            and partial(torch.ops.torch_cluster.random_walk, *given),
            OURS: partial(random_walk, *given),
        }
        title = "{:,} walks of {} steps, p={} and q={}".format(WALKS, STEPS, *bias)
        yield raced(title, graph, calls, checked, options)


def _batches(graph: Graph, options: Options, ptr: Tensor, edges: Tensor) -> Case:
    """The seeds are new at every call."""
    case = Case(f"Sampling {FAN_OUTS} for {SEEDS:,} seeds", graph.label, graph.generated)
    seed_count = min(SEEDS, len(ptr) - 1)

    def arguments() -> Iterator[tuple[Any, ...]]:
        for number in itertools.count():
            order = torch.randperm(len(ptr) - 1, generator=torch.Generator().manual_seed(number))
            yield ptr, edges[0], order[:seed_count], FAN_OUTS, None, None, None, None, True

    def checked(batch: tuple[Tensor, ...]) -> list[Tensor]:
        row, col, node, edge = batch[:4]
        check_batch(edges, seed_count, node, row, col, edge)
        case.facts.setdefault("edges a batch", len(row))
        return [node[:seed_count]]

    calls = {OURS: neighbor_sample, PEER: real_package("pyg_lib") and torch.ops.pyg.neighbor_sample}
    contenders = [
        Contender(name, call, name == OURS, prepare=arguments().__next__, read=checked)
        for name, call in calls.items()
        if call
    ]
    case.timings = race(contenders, options.budget)
    case.timings[OURS].note = ""  # It was checked, even if it ran alone.
    case.timings.setdefault(PEER, Timing(note="not run: it is not installed")).allocations = None
    case.speedups = speedups(case.timings, OURS, {f"vs {PEER}": [PEER]})
    return case


def check_batch(
    edge_index: Tensor, seeds: int, node: Tensor, row: Tensor, col: Tensor, edge: Tensor
) -> None:
    """Every edge is real, nothing repeats, and each node has as many edges as its hop allows."""
    if not torch.equal(edge_index[:, edge].long(), torch.stack([node[row], node[col]])):
        raise WrongResult("a sampled edge is not in the graph")
    if len(edge.unique()) < len(edge) or len(node.unique()) < len(node):
        raise WrongResult("a sampled edge or node repeats")
    degrees = torch.bincount(edge_index[1], minlength=int(node.max()) + 1)[node]
    expected, begin, end = torch.zeros_like(degrees), 0, seeds
    for fan_out in FAN_OUTS:
        expected[begin:end] = degrees[begin:end].clamp(max=fan_out)
        reached = row[col < end]
        begin, end = end, max(end, int(reached.max()) + 1 if len(reached) else 0)
    if not torch.equal(torch.bincount(col, minlength=len(node)), expected):
        raise WrongResult("a node has the wrong number of sampled edges")
