"""The simulator's front: replaying streams, attaching to models, and functional mode."""

import weakref
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module
from tqdm import tqdm

from scv_torch.hw import dataflows
from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.costs import Costs
from scv_torch.hw.dataflows import Dataflow
from scv_torch.hw.lowering import Traversal, traversals
from scv_torch.hw.memory.trace import writing_trace
from scv_torch.hw.ops import Combination, Graph, GraphOp, Op, Stored, plain
from scv_torch.hw.product import Product, Result
from scv_torch.hw.recorder import Attachment, combination_of
from scv_torch.hw.report import OpCosts, Report
from scv_torch.hw.runs import Watchers
from scv_torch.hw.shape import Shape
from scv_torch.hw.stream import OpStream
from scv_torch.hw.timeline import Timeline, checked_window, default_window
from scv_torch.ops.product import checked_reduction
from scv_torch.storage.atomic import FilePath
from scv_torch.tensor import SCVTensor

_Step = Traversal | Combination


class VPESimulator:
    """The SCV-GNN accelerator, cycle by cycle.

    Args:
        config: The machine; by default, the paper's.
        sample: If set, an op of more than about twice this many commands is estimated by timing
            this many, or more if accuracy needs them. The report says so, and has an error bar.
        progress: Whether to show a progress bar on stderr when a replay takes long.
    """

    def __init__(
        self,
        config: HardwareConfig | None = None,
        *,
        sample: int | None = None,
        progress: bool = False,
    ) -> None:
        config = HardwareConfig() if config is None else config
        if not isinstance(config, HardwareConfig):
            raise TypeError(f"expected a HardwareConfig (got {type(config).__name__})")
        sample = plain(sample)
        if sample is not None and (type(sample) is not int or sample < 1):
            raise ValueError(f"sample must be a number of commands, at least 1 (got {sample!r})")
        if sample is not None and config.processors > 1:
            raise ValueError("sampling cannot tell which rows several processors have to merge")
        self._config, self._sample, self._progress = config, sample, progress
        self._attached = OpStream()
        # They cost the same under every format.
        self._combinations = weakref.WeakKeyDictionary[Combination, Result]()

    @property
    def config(self) -> HardwareConfig:
        return self._config

    def replay(
        self,
        stream: OpStream,
        format: str | Dataflow = "scv-z",
        trace: FilePath | None = None,
        *,
        timeline: FilePath | None = None,
        window: Sequence[int] | None = None,
    ) -> Report:
        """What the stream's ops cost, one after another.

        Args:
            format: The aggregations' dataflow: "scv-z", "scv", "scv-strips", "csr", "csr-lanes",
                "csr-tiled", "csr-balanced", "csc", "bcsr", "mp", or a `Dataflow` of your own.
                "recorded" uses each SCVTensor's own height and order.
            trace: A file for the DRAM requests, in Ramulator's format; gzipped if it ends in .gz.
            timeline: A file for what each VPE did, as Trace Event JSON.
            window: The timeline's first cycle, and the cycle at which it stops. By default it
                shows 2,000 cycles from the start of the first aggregation.
        """
        dataflow = dataflows.find(format)
        if not isinstance(stream, OpStream):
            raise TypeError(f"expected an OpStream (got {type(stream).__name__})")
        ops = list(stream.ops)
        if not ops:
            raise ValueError("no aggregation or combination was recorded: did the model run?")
        if self._sample is not None and (trace is not None or timeline is not None):
            raise ValueError("a sampled run has no complete trace or timeline to write")
        if window is not None and timeline is None:
            raise ValueError("a window goes with a timeline")
        cycles = None if window is None else checked_window(window, self.config)
        bar = tqdm(
            desc=dataflow.name,
            total=1.0,
            disable=not self._progress,
            delay=2,
            leave=False,
            bar_format="{l_bar}{bar}| {elapsed}",
        )
        writing = nullcontext() if trace is None else writing_trace(trace, self.config.dram)
        with bar, writing as writer:
            watchers = Watchers(writer, None, lambda share: bar.update(min(share, 1 - bar.n)))
            entries, enlarged = self._simulate(ops, dataflow, watchers)
        if timeline is not None:
            self._timeline(ops, entries, dataflow, cycles).save(timeline)
        notes = _unused_settings(ops, dataflow, self.config)
        if enlarged:
            notes += (
                f"A sample of {self._sample:,} commands was too small to be accurate for "
                f"{dataflow.name}, so a larger one was taken, or a whole op.",
            )
        return Report(dataflow.name, self.config, entries, dict(stream.unmodelled), notes)

    def attach(self, model: Module) -> Attachment:
        """Records every call of a converted model for `report`, until the handle's `remove()`."""
        return Attachment(model, self._attached)

    def report(self, format: str | Dataflow = "scv-z") -> Report:
        """Replays all that the attached models have run so far."""
        return self.replay(self._attached, format)

    def aggregate(
        self, adj: SCVTensor, x: Tensor, reduce: str = "sum", format: str | Dataflow = "scv-z"
    ) -> Tensor:
        """Functional mode: `adj.matmul(x, reduce)`, computed by the simulated machine."""
        dataflow, reduce = dataflows.find(format), checked_reduction(reduce)
        if not isinstance(adj, SCVTensor):
            raise TypeError(f"expected an SCVTensor (got {type(adj).__name__})")
        rows, cols = adj.shape
        features = _matrix("x", x)
        if len(features) != cols:
            raise ValueError(f"x must have {cols:,} rows, one per source (got {len(features):,})")
        if reduce in ("max", "min") and isinstance(dataflow, dataflows.BCSR):
            raise ValueError(f"the zeros that fill BCSR's blocks would take part in a {reduce}")
        if not adj.nnz or not x.size(1):
            return x.new_zeros(rows, x.size(1))
        edge_index, weight = adj.to_edge_index()
        col, row = edge_index.numpy()
        values = np.ones(len(row)) if weight is None else weight.detach().double().numpy()
        if reduce == "mean":
            values, reduce = values / np.bincount(row)[row], "sum"
        graph, stored = Graph.from_edges(row, col, rows, cols), Stored(adj.height, adj.order)
        shape = Shape(x.element_size(), x.size(1), x.size(1))
        product = self._product(Traversal(graph, stored, shape), dataflow)
        output = product.execute(values[np.lexsort((col, row))], features, reduce)
        return torch.from_numpy(output[:rows]).to(x.dtype)

    def combine(self, x: Tensor, weight: Tensor) -> Tensor:
        """Functional mode: `x @ weight.T`, computed by the simulated machine."""
        inputs, weights = _matrix("x", x), _matrix("weight", weight)
        if x.size(1) != weight.size(1):
            raise ValueError(f"x has {x.size(1)} features, but weight takes {weight.size(1)}")
        product = Product.of_combination(combination_of("", x, len(weights)), self.config)
        return torch.from_numpy(product.execute(inputs, weights.T, "sum")).to(x.dtype)

    def _simulate(
        self, ops: list[Op], dataflow: Dataflow, watchers: Watchers
    ) -> tuple[tuple[OpCosts, ...], bool]:
        """Each op's costs, and whether any sample had to be enlarged.

        Equal steps run once, and those on one graph in a row, unless a trace lists them all.
        """
        steps = [_steps(op) for op in ops]
        to_run = [step for each in steps for step in each]
        if not watchers.trace:
            to_run = sorted(dict.fromkeys(to_run), key=_by_graph)
        each = watchers._replace(advance=lambda share: watchers.advance(share / len(to_run)))
        results: dict[_Step, Result] = {}
        latest = product = None
        for step in to_run:
            if isinstance(step, Combination):
                if watchers.trace or step not in self._combinations:
                    costs = self._product(step, dataflow).simulate(self._sample, each)
                    self._combinations[step] = costs
                results[step] = self._combinations[step]
            else:
                if latest != (step.graph, step.stored):
                    latest, product = (step.graph, step.stored), None
                product = self._product(step, dataflow, like=product)
                results[step] = product.simulate(self._sample, each)
        entries = tuple(
            OpCosts(
                **vars(sum((results[step].costs for step in own), Costs())),
                layer=op.layer,
                kind="combination" if isinstance(op, Combination) else "aggregation",
                description=str(op),
                simulated_share=min((results[step].simulated_share for step in own), default=1.0),
                backward=op.backward,
            )
            for op, own in zip(ops, steps, strict=True)
        )
        return entries, any(each.is_enlarged for each in results.values())

    def _product(self, step: _Step, dataflow: Dataflow, like: Product | None = None) -> Product:
        if isinstance(step, Combination):
            return Product.of_combination(step, self.config)
        resolved = dataflows.resolve(dataflow, self.config, step.stored)
        return Product.on_graph(step.graph, step.shape, *resolved, like)

    def _timeline(
        self,
        ops: list[Op],
        entries: Sequence[OpCosts],
        dataflow: Dataflow,
        window: tuple[int, int] | None,
    ) -> Timeline:
        """Runs the ops within the window again, now that it is known when each begins."""
        starts = np.cumsum([0, *(entry.cycles for entry in entries)]).tolist()
        if window is None:
            graph_ops = (i for i, e in enumerate(entries) if e.kind == "aggregation" and e.cycles)
            window = default_window(starts[next(graph_ops, 0)], self.config)
        if window[0] >= starts[-1]:
            raise ValueError(f"the run ends at cycle {starts[-1]:,}, before the window starts")
        timeline = Timeline(self.config, window[0], min(window[1], starts[-1]))
        for op, entry, start in zip(ops, entries, starts, strict=False):
            timeline.now = start
            if timeline.shows(entry.cycles):
                timeline.begin_op(f"{entry.layer}: {entry.description}", entry.cycles)
                for step in _steps(op):
                    self._product(step, dataflow).simulate(None, Watchers(timeline=timeline))
        return timeline


def _steps(op: Op) -> Sequence[_Step]:
    if isinstance(op, Combination):
        return [op] if op.outputs else []
    return traversals(op)


def _by_graph(step: _Step) -> tuple[int, ...]:
    if isinstance(step, Combination):
        return (0,)
    return id(step.graph), hash(step.stored), step.shape.element_bytes, step.shape.width


def _unused_settings(ops: list[Op], dataflow: Dataflow, config: HardwareConfig) -> tuple[str, ...]:
    """A note for each kind of SCVTensor that was not simulated as it is stored."""
    if isinstance(dataflow, dataflows.Recorded):
        return ()
    simulated = None, Stored(config.height, "row" if type(dataflow) is dataflows.SCV else "z")
    given = dict.fromkeys(op.stored for op in ops if isinstance(op, GraphOp))
    return tuple(
        f"An SCVTensor has height {stored.height:,} and order '{stored.order}'. Only "
        f'format="recorded" uses them; the config has height {config.height:,}.'
        for stored in given
        if stored and stored not in simulated
    )


def _matrix(name: str, tensor: Tensor) -> np.ndarray:
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point() or tensor.dim() != 2:
        found = f"{tensor.dim()}-D {tensor.dtype}" if isinstance(tensor, Tensor) else type(tensor)
        raise ValueError(f"{name} must be a floating-point matrix (got {found})")
    return tensor.detach().double().numpy(force=True)
