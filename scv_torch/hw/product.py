"""One op on the machine: its slices, each processor's share, sampling, and the final merge."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from scv_torch.hw.config import WORD_BYTES, HardwareConfig
from scv_torch.hw.costs import Costs
from scv_torch.hw.dataflows.base import Dataflow, Job, Schedule
from scv_torch.hw.dataflows.combination import OutputStationary
from scv_torch.hw.dataflows.compressed import BalancedCSR
from scv_torch.hw.memory.trace import TraceWriter
from scv_torch.hw.stream import Aggregation, Combination, Graph
from scv_torch.hw.sweep import Numbers, Outcome, Policy, Stretch, Sweep

SAMPLE_WINDOWS = 16
_WARM_UP_WINDOWS = 3  # Before each window, in lengths of it.
_SHORTEST_WINDOW = 256


@dataclass(frozen=True)
class Product:
    """output[rows, width] = matrix @ features, with the matrix as a schedule of commands."""

    config: HardwareConfig
    schedule: Schedule
    policy: Policy
    width: int
    slice_width: int
    heads: int = 1
    whole_rows: int = 0  # If set, processors divide the output in groups of this many rows.

    @classmethod
    def of_aggregation(
        cls, op: Aggregation, dataflow: Dataflow, config: HardwareConfig, like: "Product | None"
    ) -> "Product":
        """`like` is a product of the same graph and dataflow, whose schedule may serve again."""
        span, graph = dataflow._rows_per_fetch(config), op.graph
        width = _slice_width(config, op.width, span)
        if like and (like.slice_width == width or not dataflow._order_depends_on_width):
            schedule = like.schedule
        else:
            job = Job(config, graph.rows, graph.cols, graph.nnz, width)
            schedule = dataflow._schedule(graph, job)
        if schedule.index_bytes < 0:
            raise ValueError(f"{dataflow.name}: index_bytes and group_bytes cannot be negative")
        policy = Policy(dataflow.fixed_rows, dataflow.prefetch, span, dataflow._pins_features)
        return cls(config, schedule, policy, op.width, width, op.heads)

    @classmethod
    def of_combination(cls, op: Combination, config: HardwareConfig) -> "Product":
        pad_bytes = min(config.feature_pad_bytes, config.partial_sum_pad_bytes // config.vpes)
        width = max(1, min(config.pes, pad_bytes // WORD_BYTES))
        schedule, policy = OutputStationary(op, config.vpes), Policy(fixed_rows=True, prefetch=True)
        return cls(config, schedule, policy, op.outputs, width, whole_rows=config.vpes)

    def simulate(
        self, sample: int | None, trace: TraceWriter | None, advance: Callable[[float], object]
    ) -> tuple[Costs, float]:
        """The costs, and the smallest share of a slice's commands that was simulated."""
        total, simulated = Costs(), 1.0
        if not self.schedule.commands:
            return total, simulated
        whole, rest = divmod(self.width, self.slice_width)
        # Every slice starts cold, so those of one width cost the same. A trace has to list each.
        slices = list((+Counter({self.slice_width: whole, rest: int(rest > 0)})).items())
        if trace:
            slices = [(width, 1) for width, count in slices for _ in range(count)]
        for width, count in slices:
            sweep = self._sweep(width)
            windows = _windows(sweep, sample)
            shares = [windows] if windows else self._shares()
            outcome = sweep.run(shares, None, trace, lambda share: advance(share / len(slices)))
            costs = outcome.costs + self._merge(outcome, width, None, trace)[0]
            if windows:
                counted = sum(stop - start for start, stop, counted in windows if counted)
                simulated = min(simulated, counted / self.schedule.commands)
                costs *= self.schedule.commands / counted
            total += costs * count
        return total, simulated

    def execute(self, values: np.ndarray, features: np.ndarray, reduce: str) -> np.ndarray:
        """Functional mode: the result of carrying the numbers through the queues."""
        output = np.zeros((self.schedule.rows, self.width))
        for start in range(0, self.width if self.schedule.commands else 0, self.slice_width):
            columns = slice(start, start + self.slice_width)
            width = output[:, columns].shape[1]
            padded = np.zeros((self.schedule.cols, width))
            padded[: len(features)] = features[:, columns]
            outcome = self._sweep(width).run(self._shares(), Numbers(values, padded, reduce))
            merged = self._merge(outcome, width, reduce, None)[1]
            for result in filter(None, (outcome, merged)):
                for begun, partial in zip(result.begun, result.outputs, strict=True):
                    output[begun, columns] = partial[begun]
        return output

    def _sweep(self, width: int) -> Sweep:
        heads = -(-self.heads * width // self.width)
        return Sweep(self.config, self.schedule, self.policy, width, max(1, heads))

    def _shares(self) -> list[list[Stretch]]:
        """Equal numbers of commands, along the dataflow's order."""
        commands, processors = self.schedule.commands, self.config.processors
        cuts = [commands * p // processors for p in range(processors + 1)]
        if self.whole_rows:
            cuts[1:-1] = map(self._start_of_rows, cuts[1:-1])
        return [[Stretch(start, stop)] for start, stop in pairwise(cuts) if stop > start]

    def _start_of_rows(self, position: int) -> int:
        """Where the group of rows begins that this command works on. The groups are in order."""

        def group(position: int) -> int:
            return int(self.schedule.take(position, position + 1).row[0]) // self.whole_rows

        return bisect_left(range(position), group(position), key=group)

    def _merge(
        self, outcome: Outcome, width: int, reduce: str | None, trace: TraceWriter | None
    ) -> tuple[Costs, Outcome | None]:
        """Adds up the copies of each row that several processors worked on, as one more product."""
        if len(outcome.begun) == 1:
            return Costs(), None
        shared = np.sum(outcome.begun, axis=0) > 1
        copies = [np.flatnonzero(begun & shared) for begun in outcome.begun]
        row = np.concatenate(copies)
        if not len(row):
            return Costs(), None
        graph = Graph.from_edges(row, np.arange(len(row)), self.schedule.rows, len(row))
        op = Aggregation("merge", graph, width)
        merge = replace(Product.of_aggregation(op, BalancedCSR(), self.config, None), whole_rows=1)
        numbers = None
        if reduce:
            buffers = [out[rows] for out, rows in zip(outcome.outputs, copies, strict=True)]
            numbers = Numbers(np.ones(len(row)), np.concatenate(buffers), reduce)
        merged = merge._sweep(width).run(merge._shares(), numbers, trace)
        return replace(merged.costs, merge_cycles=merged.costs.cycles, macs=0), merged


def _slice_width(config: HardwareConfig, width: int, rows_per_fetch: int) -> int:
    """The most features with which a vector's partial sums fit in their pad, for any dataflow."""
    fitting = min(
        config.partial_sum_pad_bytes // (WORD_BYTES * config.height),
        config.feature_pad_bytes // (WORD_BYTES * rows_per_fetch),
    )
    if width <= fitting:
        return width
    return fitting if fitting < config.pes else fitting // config.pes * config.pes


def _windows(sweep: Sweep, sample: int | None) -> list[Stretch]:
    """Evenly spaced windows with their warm-ups, or none if sampling would save little."""
    if sample is None:
        return []
    spacing = sweep.schedule.commands // SAMPLE_WINDOWS
    length = max(_SHORTEST_WINDOW, int(sample / sweep.requests_per_command / SAMPLE_WINDOWS))
    if 2 * length > spacing:
        return []
    windows, done = [], 0
    for number in range(SAMPLE_WINDOWS):
        # Each lies further into its period, so as not to fall in step with the tiles.
        start = number * spacing + (spacing - length) * (2 * number + 1) // (2 * SAMPLE_WINDOWS)
        warm_up = Stretch(max(done, start - _WARM_UP_WINDOWS * length), start, counted=False)
        done = start + length
        windows += [warm_up, Stretch(start, done)]
    return windows
