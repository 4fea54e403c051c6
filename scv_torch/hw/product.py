"""One op on the machine: its slices, each processor's share, sampling, and the final merge."""

import numbers
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scv_torch.hw import runs, sampling
from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.costs import Costs
from scv_torch.hw.dataflows.advice import Advice
from scv_torch.hw.dataflows.base import Dataflow, Job, Schedule, checked_integers
from scv_torch.hw.dataflows.combination import OutputStationary
from scv_torch.hw.dataflows.compressed import BalancedCSR
from scv_torch.hw.ops import ELEMENT_BYTES, Combination, Graph
from scv_torch.hw.processor.state import NO_ASSIGNMENT
from scv_torch.hw.runs import Watchers
from scv_torch.hw.shape import Shape
from scv_torch.hw.sharing import Claims
from scv_torch.hw.slice import Policy, Slice


class Result(NamedTuple):
    costs: Costs
    simulated_share: float = 1.0  # The smallest share of a slice's commands that was timed.
    is_enlarged: bool = False  # Whether the sample that was asked for was not accurate enough.


@dataclass(frozen=True)
class Product:
    """A schedule of commands that all have one shape, such as output = matrix @ features."""

    config: HardwareConfig
    schedule: Schedule
    policy: Policy
    shape: Shape
    slice_width: int

    @classmethod
    def on_graph(
        cls,
        graph: Graph,
        shape: Shape,
        dataflow: Dataflow,
        config: HardwareConfig,
        like: "Product | None" = None,
    ) -> "Product":
        """`like` has the same graph, dataflow and machine, so its schedule may serve again."""
        sizes = graph.rows, graph.cols, graph.nnz, shape.width, shape.element_bytes
        job = Job(config, *sizes, graph)
        job = replace(job, width=_slice_width(dataflow, job))
        same_rows = like and (like.slice_width, like.shape.element_bytes) == (job.width, sizes[-1])
        if like and (same_rows or not dataflow._order_depends_on_width):
            schedule = like.schedule
        else:
            schedule = dataflow._schedule(graph, job)
        if schedule.index_bytes < 0:
            raise ValueError(f"{dataflow.name}: index_bytes and group_bytes cannot be negative")
        policy = Policy(
            dataflow.fixed_rows,
            dataflow.prefetch,
            dataflow.prefetch_partial_sums,
            dataflow._rows_per_fetch(config),
            dataflow._splits_cache,
            _assignment(dataflow, job, schedule.rows),
            Advice.of(dataflow, job, schedule),
        )
        return cls(config, schedule, policy, shape, job.width)

    @classmethod
    def of_combination(cls, op: Combination, config: HardwareConfig) -> "Product":
        shape = Shape(ELEMENT_BYTES[op.dtype], op.outputs, op.outputs)
        pad_bytes = min(config.feature_pad_bytes, config.partial_sum_pad_bytes // config.vpes)
        width = max(1, min(config.pes, pad_bytes // shape.element_bytes))
        policy = Policy(fixed_rows=True, prefetch=True, whole_rows=config.vpes)
        return cls(config, OutputStationary(op, config.vpes), policy, shape, width)

    def simulate(self, sample: int | None, watchers: Watchers) -> Result:
        total, timeline = Result(Costs()), watchers.timeline
        if not self.schedule.commands:
            return total
        whole, rest = divmod(self.shape.width, self.slice_width)
        slices = +Counter({self.slice_width: whole, rest: int(rest > 0)})
        repeats = slices.total() if watchers.trace else len(slices)
        each = watchers._replace(advance=lambda share: watchers.advance(share / repeats))
        for width, count in slices.items():
            costs, share, is_enlarged = self._simulate_slice(width, sample, each)
            # Every slice starts cold, so those of one width cost the same, and run again only
            # to be watched.
            for _ in range(count - 1 if watchers.trace or timeline else 0):
                if timeline and not timeline.shows(costs.cycles):
                    timeline.now += costs.cycles
                else:
                    self._simulate_slice(width, sample, each)
            total = Result(
                total.costs + replace(costs, slices=1) * count,
                min(total.simulated_share, share),
                total.is_enlarged or is_enlarged,
            )
        return total

    def execute(self, values: np.ndarray, features: np.ndarray, reduce: str) -> np.ndarray:
        """Functional mode: the result of carrying the numbers through the pads and the queues."""
        output = np.zeros((self.schedule.rows, self.shape.sums))
        for start in range(0, self.shape.sums if self.schedule.commands else 0, self.slice_width):
            columns = slice(start, start + self.slice_width)
            width = output[:, columns].shape[1]
            padded = np.zeros((self.schedule.cols, width))
            padded[: len(features)] = features[:, columns]
            whole = self._slice(width)
            claims = whole.claims(at_any_time=True)
            results = runs.carry(whole, claims, values, padded, reduce)
            if merge := self._merge(claims, width):
                pairs = zip(results, claims, strict=True)
                copies = np.concatenate([sums[own.merged] for (_, sums), own in pairs])
                results += runs.carry(
                    merge, merge.claims(True), np.ones(len(copies)), copies, reduce
                )
            for rows, sums in results:
                output[rows, columns] = sums[rows]
        return output

    def _simulate_slice(self, width: int, sample: int | None, watchers: Watchers) -> Result:
        whole, is_enlarged = self._slice(width), False
        if sample is not None:
            estimate, is_enlarged = sampling.estimate(whole, sample)
            if estimate:
                watchers.advance(1.0)
                return Result(estimate.costs, estimate.share, is_enlarged)
        claims = whole.claims(at_any_time=self.config.merge_all_shared_rows)
        costs = runs.time(whole, claims, watchers)
        if merge := self._merge(claims, width):
            unseen = Watchers(watchers.trace, watchers.timeline)  # By the progress bar.
            merging = runs.time(merge, merge.claims(False), unseen)
            costs += replace(merging, merge_cycles=merging.cycles, macs=0)
        return Result(costs, 1.0, is_enlarged)

    def _slice(self, width: int) -> Slice:
        shape = self.shape.sliced(width)
        return Slice(self.config, self.schedule, self.policy, shape, self._shares())

    def _shares(self) -> list[range]:
        """Equal numbers of commands, along the dataflow's order."""
        commands, processors = self.schedule.commands, self.config.processors
        cuts = [commands * p // processors for p in range(processors + 1)]
        if self.policy.whole_rows:
            cuts[1:-1] = map(self._start_of_rows, cuts[1:-1])
        return [range(start, stop) for start, stop in pairwise(cuts) if stop > start]

    def _start_of_rows(self, position: int) -> int:
        """Where the group of rows begins that this command works on. The groups are in order."""

        def group(position: int) -> int:
            return int(self.schedule.take(position, position + 1).row[0]) // self.policy.whole_rows

        return bisect_left(range(position), group(position), key=group)

    def _merge(self, claims: Sequence[Claims], width: int) -> Slice | None:
        """Adding up the copies that processors made of the same rows, as one more product."""
        row = np.concatenate([own.merged for own in claims])
        if not len(row):
            return None
        graph = Graph.from_edges(row, np.arange(len(row)), self.schedule.rows, len(row))
        sums = self.shape.sliced(width).sums
        shape = Shape(self.shape.element_bytes, sums, sums)
        merge = Product.on_graph(graph, shape, BalancedCSR(), self.config)
        return replace(merge, policy=merge.policy._replace(whole_rows=1))._slice(sums)


def _slice_width(dataflow: Dataflow, job: Job) -> int:
    width = dataflow.features_per_slice(job)
    if not isinstance(width, numbers.Integral) or width < 1:
        name = f"{type(dataflow).__name__}.features_per_slice"
        raise ValueError(f"{name} must return a whole number of at least 1 (got {width!r})")
    width = min(int(width), job.width, job.config.slice_width or job.width)
    pad_bytes = min(job.config.feature_pad_bytes, job.config.partial_sum_pad_bytes)
    if width * job.element_bytes > pad_bytes:
        raise ValueError(
            f"{dataflow.name}: a pad of {pad_bytes:,} bytes cannot hold one row of a slice of "
            f"{width:,} features"
        )
    return width


def _assignment(dataflow: Dataflow, job: Job, rows: int) -> np.ndarray:
    """`rows` includes those that fill up a format's last block."""
    found, vpes = dataflow.assign_rows(job), job.config.vpes
    if found is None:
        return NO_ASSIGNMENT
    chosen = checked_integers(found, job.rows, dataflow.assign_rows, "row")
    if chosen.min() < 0 or chosen.max() >= vpes:
        raise ValueError(
            f"{type(dataflow).__name__}.assign_rows must return VPEs from 0 to {vpes - 1} "
            f"(got {chosen.min()} to {chosen.max()})"
        )
    return np.append(chosen, np.arange(job.rows, rows) % vpes).astype(np.int32)
