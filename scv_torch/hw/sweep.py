"""One slice of the features, taken through the machine by all the processors.

As in section V-E of the paper, that takes two runs. The first sends the pads' misses through the
cache and DRAM to find the mean access time. The second stalls each miss for that long.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from scv_torch.hw.config import LINE_BYTES, WORD_BYTES, HardwareConfig
from scv_torch.hw.costs import COUNTERS, Costs
from scv_torch.hw.dataflows.base import Job, Schedule, Work, row_lines
from scv_torch.hw.memory import OPERANDS
from scv_torch.hw.memory.cache import Cache
from scv_torch.hw.memory.dram import DRAM
from scv_torch.hw.memory.pads import SKIPPED_ENTRY_BYTES, Layout, Misses, Pads
from scv_torch.hw.memory.trace import TraceWriter
from scv_torch.hw.processor import REDUCTIONS, Processor, Rules

_REQUESTS_AT_A_TIME = 1 << 16  # Roughly; it bounds the memory that a run holds.


class Policy(NamedTuple):
    """How a dataflow uses the machine, besides its order."""

    fixed_rows: bool
    prefetch: bool
    rows_per_fetch: int = 1
    pins_features: bool = False


class Stretch(NamedTuple):
    """Commands of a schedule. Those that are not counted only warm the pads and the cache."""

    start: int
    stop: int
    counted: bool = True


class Numbers(NamedTuple):
    """The operands of functional mode, as float64."""

    values: np.ndarray
    features: np.ndarray
    reduce: str


class Outcome(NamedTuple):
    costs: Costs
    begun: list[np.ndarray]  # For each processor, the output rows that it worked on.
    outputs: list[np.ndarray]  # And, in functional mode, its partial results.


@dataclass(frozen=True)
class Sweep:
    config: HardwareConfig
    schedule: Schedule
    policy: Policy
    width: int
    heads: int

    @property
    def block_bytes(self) -> int:
        return row_lines(self.width) * LINE_BYTES

    @property
    def requests_per_command(self) -> float:
        """A guess at how much more a command costs to simulate than one of plain SCV."""
        scanned = self.schedule.skipped * SKIPPED_ENTRY_BYTES / self.block_bytes
        return self.policy.rows_per_fetch + scanned / self.schedule.commands

    def run(
        self,
        shares: Sequence[Sequence[Stretch]],
        numbers: Numbers | None = None,
        trace: TraceWriter | None = None,
        advance: Callable[[float], object] = lambda share: None,
    ) -> Outcome:
        """`shares` has each processor's stretches. `advance` is told of each share of the work."""
        memory, ideal, floor = self._measure_memory(shares, trace, advance)
        rules = self._rules()._replace(miss_cycles=round(memory.mean_access_time))
        outputs, operands = [], [()] * len(shares)
        if numbers is not None:
            rules = rules._replace(reduction=REDUCTIONS[numbers.reduce])
            start = {"sum": 0.0, "max": -math.inf, "min": math.inf}[numbers.reduce]
            outputs = [np.full((self.schedule.rows, self.width), start) for _ in shares]
            operands = [(numbers.features, output) for output in outputs]  # type: ignore[misc]
        pads = self._pads(shares)
        processors = [Processor(rules, self.schedule.rows, *each) for each in operands]
        values = None if numbers is None else numbers.values
        for step in self._steps(shares, pads, values, advance, emit=False):
            for p, counted, work, misses, _ in step:
                if counted:
                    processors[p].feed(work, misses)
        costs = memory + self._time(ideal, [each.finish() for each in processors], floor)
        return Outcome(costs, [pad.begun for pad in pads], outputs)

    def _measure_memory(
        self,
        shares: Sequence[Sequence[Stretch]],
        trace: TraceWriter | None,
        advance: Callable[[float], object],
    ) -> tuple[Costs, list[tuple[int, dict[str, int]]], int]:
        """The traffic, each processor's run without stalls, and the least time for the traffic."""
        config, lines = self.config, row_lines(self.width)
        blocks = Job(config, 0, 0, 0, self.width).cache_rows
        caches = [Cache(blocks, config.cache_ways, self.policy.pins_features) for _ in shares]
        pads = self._pads(shares)
        processors = [Processor(self._rules(), self.schedule.rows) for _ in shares]
        twins = math.gcd(lines, config.dram.channels)
        dram = DRAM(config.dram, twins)
        to_cache = np.zeros((len(shares), len(OPERANDS)), np.int64)
        to_dram = np.zeros(len(OPERANDS), np.int64)

        def send(missed: list[np.ndarray]) -> None:
            requests = _interleaved(missed)
            to_dram[:] += self._bytes_by_operand(requests)
            dram.send(_as_lines(requests, lines, twins))
            if trace:
                trace(_as_lines(requests, lines, 1))

        for step in self._steps(shares, pads, None, advance, emit=True):
            missed = []
            for p, counted, work, _, requests in step:
                onwards = caches[p].access(requests)
                if counted:
                    processors[p].feed(work)
                    to_cache[p] += self._bytes_by_operand(requests)
                    missed.append(onwards)
            if missed:
                send(missed)
        # A sample sees write-backs at their steady rate, so it must not add the last ones.
        if all(stretch.counted for share in shares for stretch in share):
            left = [pad.flush() for pad in pads]
            to_cache += [self._bytes_by_operand(requests) for requests in left]
            send([cache.access(each) for cache, each in zip(caches, left, strict=True)])
            send([cache.flush() for cache in caches])

        result, clock = dram.finish(), config.dram.cycle_ns * config.clock_ghz
        counts = sum((Counter(pad.counts()) for pad in pads), Counter[str]())
        for operand, cached, stored in zip(OPERANDS, to_cache.sum(0), to_dram, strict=True):
            counts[f"{operand}_cache_bytes"] = int(cached)
            counts[f"{operand}_dram_bytes"] = int(stored)
        memory = Costs(
            **counts,
            dram_row_hits=result.row_hits,
            dram_active_cycles=round(result.active_cycles * clock),
            cache_active_cycles=int(to_cache.sum()) // LINE_BYTES * config.cache_latency,
        )
        floor = max(
            result.least_cycles * clock,
            to_cache.sum(1).max() / config.cache_bytes_per_cycle,
            # The matrix is read ahead, but by no more than its pad holds.
            to_cache[:, 0].max() / config.adjacency_pad_bytes * memory.mean_access_time,
        )
        return memory, [each.finish() for each in processors], math.ceil(floor)

    def _time(
        self,
        ideal: list[tuple[int, dict[str, int]]],
        stalled: list[tuple[int, dict[str, int]]],
        floor: int,
    ) -> Costs:
        config = self.config
        compute = max(cycles for cycles, _ in ideal)
        latency = max(compute, *(cycles for cycles, _ in stalled))
        cycles, vpes = max(latency, floor), config.vpes * config.processors
        counts: Counter[str] = Counter()
        for _, counted in stalled:
            counts.update({n if n in COUNTERS else f"vpe_{n}": v for n, v in counted.items()})
        # A processor that has finished waits for the others.
        counts["vpe_idle"] += latency * vpes - config.vpes * sum(end for end, _ in stalled)
        idle = compute * vpes + sum(each["idle"] - config.vpes * end for end, each in ideal)
        return Costs(
            **counts,
            cycles=cycles,
            compute_cycles=compute,
            latency_cycles=latency,
            idle_cycles=idle,
            peak_macs=cycles * vpes * config.pes,
            vpe_bandwidth_stall=(cycles - latency) * vpes,
        )

    def _steps(
        self,
        shares: Sequence[Sequence[Stretch]],
        pads: Sequence[Pads],
        values: np.ndarray | None,
        advance: Callable[[float], object],
        emit: bool,
    ) -> Iterator[list[tuple[int, bool, Work, Misses, np.ndarray]]]:
        """Takes every processor's next few commands through its pads, until none has any."""
        size = max(16, int(_REQUESTS_AT_A_TIME / self.requests_per_command / min(len(shares), 16)))
        total = 2 * sum(stretch.stop - stretch.start for share in shares for stretch in share)

        def pieces(p: int) -> Iterator[tuple[int, bool, Work, Misses, np.ndarray]]:
            for start, stop, counted in shares[p]:
                if not counted:
                    pads[p].begun |= self.schedule.begun_before(start)
                for first in range(start, stop, size):
                    work = self.schedule.take(first, min(first + size, stop), values)
                    advance(len(work.row) / total)
                    yield p, counted, work, *pads[p].access(work, counted, emit)

        for step in zip_longest(*map(pieces, range(len(shares)))):
            yield [piece for piece in step if piece is not None]

    def _rules(self) -> Rules:
        config, policy = self.config, self.policy
        pad_rows = config.feature_pad_bytes // (WORD_BYTES * self.width)
        return Rules(
            vpes=config.vpes,
            pes=config.pes,
            width=self.width,
            queue_depth=config.queue_depth,
            arbiter_width=config.arbiter_width or 2 * config.vpes,
            write_latency=config.write_latency,
            banks=config.banks or 1 << (config.vpes - 1).bit_length(),
            bank_ports=config.bank_ports,
            hazard_handling=config.hazard_handling,
            fixed_rows=bool(policy.fixed_rows),
            prefetch_rows=min(config.prefetch_rows, pad_rows) if policy.prefetch else 0,
            prefetch_partial_sums=config.prefetch_partial_sums,
            rows_per_fetch=policy.rows_per_fetch,
        )

    def _pads(self, shares: Sequence[Sequence[Stretch]]) -> list[Pads]:
        """Memory holds the features, each processor's partial sums, and then the matrix."""
        config, schedule, row_bytes = self.config, self.schedule, WORD_BYTES * self.width
        command_bytes = WORD_BYTES * self.heads + schedule.index_bytes / schedule.commands
        matrix = schedule.cols + len(shares) * schedule.rows
        return [
            Pads(
                Layout(
                    rows=schedule.rows,
                    cols=schedule.cols,
                    feature_slots=config.feature_pad_bytes
                    // row_bytes
                    // self.policy.rows_per_fetch,
                    partial_sum_slots=config.partial_sum_pad_bytes // row_bytes,
                    rows_per_fetch=self.policy.rows_per_fetch,
                    block_bytes=self.block_bytes,
                    command_bytes=command_bytes,
                    partial_sum_base=schedule.cols + p * schedule.rows,
                    adjacency_base=matrix + self._blocks(share[0].start * command_bytes),
                    scan_base=matrix + self._blocks(schedule.commands * command_bytes) + 1,
                    scan_blocks=self._blocks(schedule.commands * SKIPPED_ENTRY_BYTES),
                )
            )
            for p, share in enumerate(shares)
        ]

    def _blocks(self, size: float) -> int:
        return math.ceil(size / self.block_bytes)

    def _bytes_by_operand(self, requests: np.ndarray) -> np.ndarray:
        return np.bincount(requests >> 1 & 3, minlength=len(OPERANDS)) * self.block_bytes


def _interleaved(streams: list[np.ndarray]) -> np.ndarray:
    """The processors' requests as DRAM sees them, each stream spread evenly over the whole."""
    if len(streams) == 1:
        return streams[0]
    times = np.concatenate([np.arange(len(each)) / max(1, len(each)) for each in streams])
    return np.concatenate(streams)[np.argsort(times, kind="stable")]


def _as_lines(requests: np.ndarray, lines: int, step: int) -> np.ndarray:
    first = (requests >> 3) * lines << 1 | requests & 1
    return (first[:, None] + 2 * np.arange(0, lines, step)).ravel()
