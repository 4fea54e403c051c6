"""One slice of the features: its place in memory, its traffic, and the processors that run it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.dataflows.advice import Advice
from scv_torch.hw.dataflows.base import Schedule, Work
from scv_torch.hw.memory.cache import NONE_PINNED, Cache
from scv_torch.hw.memory.pads import SKIPPED_ENTRY_BYTES, Layout, Pads
from scv_torch.hw.memory.traffic import Piece, Traffic
from scv_torch.hw.processor import Memory, Processors
from scv_torch.hw.processor.state import NO_ASSIGNMENT, Log, Rules
from scv_torch.hw.shape import Shape
from scv_torch.hw.sharing import NO_CLAIMS, Claims, Holdings, claim_rows

# Roughly. They bound the memory that a run holds.
_REQUESTS_AT_A_TIME = 1 << 15
_NUMBERS_AT_A_TIME = 1 << 20


class Policy(NamedTuple):
    """How a dataflow uses the machine, besides its order."""

    fixed_rows: bool
    prefetch: bool
    prefetch_partial_sums: bool = False
    rows_per_fetch: int = 1
    splits_cache: bool = False
    assignment: np.ndarray = NO_ASSIGNMENT
    advice: Advice = Advice()
    whole_rows: int = 0  # If set, processors divide the output in groups of this many rows.


@dataclass(frozen=True)
class Slice:
    config: HardwareConfig
    schedule: Schedule
    policy: Policy
    shape: Shape
    shares: Sequence[range]  # Each processor's commands.

    @property
    def requests_per_command(self) -> float:
        """A guess at how much more a command costs to simulate than one of plain SCV."""
        shape = self.shape
        scanned = self.schedule.skipped * SKIPPED_ENTRY_BYTES / self.schedule.commands
        streamed = (shape.values + shape.stores) * shape.element_bytes // shape.block_bytes
        fetched = self.policy.rows_per_fetch * max(1, shape.blocks(shape.width))
        return fetched + streamed + scanned / shape.block_bytes

    @property
    def piece_length(self) -> int:
        return max(
            16, int(_REQUESTS_AT_A_TIME / self.requests_per_command / min(len(self.shares), 8))
        )

    def work(self, start: int, stop: int, values: np.ndarray | None = None) -> Work:
        return self.policy.advice.added_to(self.schedule.take(start, stop, values), start)

    def pieces(
        self, traffic: Traffic, commands: range, values: np.ndarray | None = None
    ) -> Iterator[Piece]:
        """Takes the commands through the pads and the cache. `values` are for functional mode."""
        length = self.piece_length
        if values is not None:
            length = max(16, min(length, _NUMBERS_AT_A_TIME // self.shape.width))
        for start in commands[::length]:
            work = self.work(start, min(start + length, commands.stop), values)
            yield traffic.of(work, locate=values is not None)

    def traffic(self, p: int = 0, claims: Claims = NO_CLAIMS) -> Traffic:
        """The processor's pads and cache, empty."""
        layout, cached, pinned = self.layout(p), self.policy.advice.cached, NONE_PINNED
        if len(cached):
            pinned = np.isin(np.arange(layout.cols), cached).repeat(layout.feature_blocks)
        blocks = max(2 + int(pinned.sum()), self.config.cache_bytes // layout.block_bytes)
        cache = Cache(blocks, self.config.cache_ways, self.policy.splits_cache, pinned)
        return Traffic(layout, claims, cache)

    def untimed(self, miss_cycles: float = 0.0) -> Processors:
        """One processor, each of whose misses takes so long."""
        rules = self._rules()._replace(miss_cycles=miss_cycles)
        return Processors(rules, self.schedule.rows, self.policy.assignment)

    def timed(self, reduction: int = 0, log: Log | None = None) -> Processors:
        """All the processors, waiting for their caches and the DRAM."""
        rules, memory = self._rules(), Memory(self.config, self.shape.block_lines)
        rules, rows = rules._replace(reduction=reduction), self.schedule.rows
        return Processors(rules, rows, self.policy.assignment, memory, len(self.shares), log)

    def claims(self, at_any_time: bool) -> list[Claims]:
        """Which processors share which rows."""
        if len(self.shares) == 1 or self.policy.whole_rows or not self.shape.sums:
            return [NO_CLAIMS] * len(self.shares)
        holdings = []
        for p, share in enumerate(self.shares):
            pads, entries = Pads(self.layout(p)), []
            for first in share[:: self.piece_length]:
                work = self.work(first, min(first + self.piece_length, share.stop))
                places = pads.access(work, locate=True).places
                new = np.flatnonzero(places["enters"])
                entries.append((work.row[new], first - share.start + new, places["sum_slot"][new]))
            row, time, slot = map(np.concatenate, zip(*entries, strict=True))
            holdings.append(Holdings.of(row, time, slot, len(share)))
        return claim_rows(holdings, self.schedule.rows, at_any_time)

    def layout(self, p: int) -> Layout:
        """Memory holds the features, the sums, the other processors' buffers, the destinations'
        features, the matrix, and then what is stored for each edge."""
        config, schedule, shape = self.config, self.schedule, self.shape
        command_bytes = shape.values * shape.element_bytes
        command_bytes += schedule.index_bytes / schedule.commands  # type: ignore[assignment]
        store_bytes, first = shape.stores * shape.element_bytes, self.shares[p].start

        def blocks(commands: int, each: float) -> int:
            return math.ceil(commands * each / shape.block_bytes)

        sums = schedule.cols * shape.blocks(shape.features)
        buffer = schedule.rows * shape.blocks(shape.sums)
        destinations = sums + len(self.shares) * buffer
        matrix = destinations + schedule.rows * shape.blocks(shape.destination)
        scanned = matrix + blocks(schedule.commands, command_bytes) + 1
        scan_blocks = blocks(schedule.commands, SKIPPED_ENTRY_BYTES)
        span = self.policy.rows_per_fetch
        return Layout(
            rows=schedule.rows,
            cols=schedule.cols,
            feature_slots=self._rows_in(config.feature_pad_bytes, shape.features) // span,
            partial_sum_slots=self._rows_in(
                config.partial_sum_pad_bytes, shape.sums + shape.destination
            ),
            rows_per_fetch=span,
            block_bytes=shape.block_bytes,
            feature_blocks=shape.blocks(shape.features),
            sum_blocks=shape.blocks(shape.sums),
            destination_blocks=shape.blocks(shape.destination),
            command_bytes=command_bytes,
            store_bytes=store_bytes,
            partial_sum_base=sums,
            buffer_offset=p * buffer,
            destination_base=destinations,
            adjacency_base=matrix + blocks(first, command_bytes),
            scan_base=scanned,
            scan_blocks=scan_blocks,
            store_base=scanned + scan_blocks + blocks(first, store_bytes),
        )

    def _rules(self) -> Rules:
        config, policy, shape = self.config, self.policy, self.shape
        pinned = int(np.count_nonzero(policy.advice.pinned[0]))
        pad_rows = max(1, self._rows_in(config.feature_pad_bytes, shape.features) - pinned)
        known, sums_known = config.prefetch_features, config.prefetch_partial_sums
        prefetches = policy.prefetch if known is None else known
        return Rules(
            vpes=config.vpes,
            pes=config.pes,
            width=max(1, shape.sums),
            queue_depth=config.queue_depth,
            arbiter_width=config.arbiter_width or 2 * config.vpes,
            write_latency=config.write_latency,
            banks=config.bank_count,
            bank_ports=config.bank_ports,
            hazard_handling=config.hazard_handling and shape.sums > 0,
            fixed_rows=bool(policy.fixed_rows),
            prefetch_rows=min(config.prefetch_rows, pad_rows) if prefetches else 0,
            prefetch_partial_sums=bool(
                policy.prefetch_partial_sums if sums_known is None else sums_known
            ),
            rows_per_fetch=policy.rows_per_fetch,
            whole_runs=config.queue_whole_runs,
            preparing_beats=shape.preparing_beats(config.pes),
        )

    def _rows_in(self, pad_bytes: int, width: int) -> int:
        return max(1, pad_bytes // (max(1, width) * self.shape.element_bytes))
