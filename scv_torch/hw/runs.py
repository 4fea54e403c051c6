"""Taking a whole slice through the machine, under each model of the memory.

One run has the processors wait for their caches and the DRAM. The paper's model takes two more: the
first has misses take no time and finds the mean access time, and the second stalls each miss for
that long. The two models are independent, so each has a thread of the host.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from scv_torch.hw.contents import Contents
from scv_torch.hw.costs import COUNTERS, Costs
from scv_torch.hw.energy import with_energy
from scv_torch.hw.memory.cache import NoCache
from scv_torch.hw.memory.meter import Meter, memory_costs
from scv_torch.hw.memory.trace import TraceWriter
from scv_torch.hw.memory.traffic import Piece, Traffic
from scv_torch.hw.processor.arithmetic import REDUCTIONS
from scv_torch.hw.shape import row_lines
from scv_torch.hw.sharing import Claims
from scv_torch.hw.slice import Slice
from scv_torch.hw.timeline import Timeline


class Watchers(NamedTuple):
    trace: TraceWriter | None = None
    timeline: Timeline | None = None
    advance: Callable[[float], object] = lambda share: None  # Told of each share of the work.


def time(whole: Slice, claims: Sequence[Claims], watchers: Watchers) -> Costs:
    timeline, is_abandoned = watchers.timeline, threading.Event()
    timed = whole.timed(log=timeline.log() if timeline else None)

    def run_timed() -> None:
        sources = [_pieces(whole, p, whole.traffic(p, own)) for p, own in enumerate(claims)]
        while not is_abandoned.is_set() and (p := timed.run()) is not None:
            timed.feed(p, next(sources[p]))

    with ThreadPoolExecutor(1) as helper:
        try:
            running = helper.submit(run_timed)
            memory, ideal = _measure(whole, claims, watchers)
            latency = _latency(whole, claims, memory.mean_access_time, watchers)
            running.result()
        finally:
            is_abandoned.set()
    costs = costs_of(whole, memory, ideal, latency, timed.reading())
    if timeline:
        timeline.end_slice(timed.finish, costs.cycles)
    return costs


def carry(
    whole: Slice, claims: Sequence[Claims], values: np.ndarray, features: np.ndarray, reduce: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Functional mode, on float64. For each processor, the rows that it began and all its sums."""
    traffic = [whole.traffic(p, own) for p, own in enumerate(claims)]
    sources = [_pieces(whole, p, own, values) for p, own in enumerate(traffic)]
    contents = [Contents(whole.layout(p), features) for p in range(len(claims))]
    timed = whole.timed(REDUCTIONS[reduce])
    while (p := timed.run()) is not None:
        piece = next(sources[p])
        timed.feed(p, piece, contents[p].operands(piece))
    return [
        (own.pads.begun, contents[p].results(timed.numbers.pad[p], timed.numbers.memory[p]))
        for p, own in enumerate(traffic)
    ]


def costs_of(
    whole: Slice,
    memory: Costs,
    ideal: Sequence[Mapping[str, int]],
    latency: int,
    timed: Mapping[str, int],
) -> Costs:
    """From the processors' readings under each model of the memory."""
    config, shape, vpes = whole.config, whole.shape, whole.config.vpes * whole.config.processors
    compute = max(each["cycles"] for each in ideal)
    # The DRAM may happen to get the requests in a slightly kinder order than the trace has.
    cycles = max(timed["cycles"], compute, memory.dram_cycles)
    counts = {name if name in COUNTERS else f"vpe_{name}": n for name, n in timed.items()}
    commands = counts["adjacency_reads"]
    counts["macs"] = counts["macs"] * bool(shape.sums) + commands * shape.multiply_adds
    counts["vpe_idle"] += timed["cycles"] * (vpes - config.vpes * len(whole.shares))
    counts["vpe_bandwidth_stall"] += (cycles - timed["cycles"]) * vpes
    costs = replace(
        memory,
        **counts | {"cycles": cycles},
        compute_cycles=compute,
        latency_cycles=max(compute, latency),
        idle_cycles=compute * vpes + sum(e["idle"] - config.vpes * e["cycles"] for e in ideal),
        element_operations=commands * shape.operations,
        peak_macs=cycles * vpes * config.pes,
    )
    return with_energy(costs, shape, config)


def memory_of(whole: Slice, traffic: Mapping[str, float], reading: Mapping[str, float]) -> Costs:
    lines = row_lines(whole.shape.width, whole.shape.element_bytes)
    return memory_costs(whole.config, traffic, reading, lines, len(whole.shares))


def _measure(
    whole: Slice, claims: Sequence[Claims], watchers: Watchers
) -> tuple[Costs, list[Counter[str]]]:
    """The traffic with its mean access time, and each processor's run without stalls."""
    traffic = [whole.traffic(p, own) for p, own in enumerate(claims)]
    meter = Meter(whole.config, whole.shape.block_lines, watchers.trace)
    ideal = [whole.untimed() for _ in claims]
    for step in zip_longest(*(_pieces(whole, p, own) for p, own in enumerate(traffic))):
        pieces = {p: piece for p, piece in enumerate(step) if piece is not None}
        meter.send([piece.missed for piece in pieces.values()])
        for p, piece in pieces.items():
            traffic[p].count(piece)
            ideal[p].feed(0, piece)
            ideal[p].run()
            watchers.advance(len(piece.work.row) / whole.schedule.commands / 2)
    moved = sum((own.counts() for own in traffic), Counter[str]())
    return memory_of(whole, moved, meter.reading(is_last=True)), [each.reading() for each in ideal]


def _latency(whole: Slice, claims: Sequence[Claims], miss_cycles: float, watchers: Watchers) -> int:
    finishes = []
    for p, own in enumerate(claims):
        stalled = whole.untimed(miss_cycles)
        for piece in _pieces(whole, p, Traffic(whole.layout(p), own, NoCache())):
            stalled.feed(0, piece)
            stalled.run()
            watchers.advance(len(piece.work.row) / whole.schedule.commands / 2)
        finishes.append(stalled.finish)
    return max(finishes)


def _pieces(
    whole: Slice, p: int, traffic: Traffic, values: np.ndarray | None = None
) -> Iterator[Piece]:
    yield from whole.pieces(traffic, whole.shares[p], values)
    yield traffic.last()
