"""The simulator's front: replaying streams, attaching to models, and functional mode."""

import weakref
from collections.abc import Callable, Hashable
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
from scv_torch.hw.files import FilePath
from scv_torch.hw.memory.trace import TraceWriter, writing_trace
from scv_torch.hw.product import Product
from scv_torch.hw.recorder import Attachment, combination_of
from scv_torch.hw.report import OpCosts, Report
from scv_torch.hw.stream import Aggregation, Combination, Graph, Op, OpStream
from scv_torch.ops.product import checked_reduction
from scv_torch.tensor import SCVTensor

_Result = tuple[Costs, float]  # And the share of the op that was simulated.


class VPESimulator:
    """The SCV-GNN accelerator, cycle by cycle.

    Args:
        config: The machine; by default, the paper's.
        sample: If set, an op of more than about twice this many commands is estimated from this
            many, in evenly spaced windows. The report says so.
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
        if sample is not None and (type(sample) is not int or sample < 1):
            raise ValueError(f"sample must be a number of commands, at least 1 (got {sample!r})")
        if sample is not None and config.processors > 1:
            raise ValueError("sampling cannot tell which rows several processors have to merge")
        self._config, self._sample, self._progress = config, sample, progress
        self._attached = OpStream()
        # They cost the same under every format.
        self._combinations = weakref.WeakKeyDictionary[Combination, _Result]()

    @property
    def config(self) -> HardwareConfig:
        return self._config

    def replay(
        self, stream: OpStream, format: str | Dataflow = "scv-z", trace: FilePath | None = None
    ) -> Report:
        """What the stream's ops cost, one after another.

        Args:
            format: The aggregations' dataflow: "scv-z", "scv", "scv-strips", "csr",
                "csr-balanced", "csc", "bcsr", "mp", or a `Dataflow` of your own.
            trace: A file for the DRAM requests, in Ramulator's format; gzipped if it ends in .gz.
        """
        dataflow = dataflows.find(format)
        if not isinstance(stream, OpStream):
            raise TypeError(f"expected an OpStream (got {type(stream).__name__})")
        ops = list(stream.ops)
        if not ops:
            raise ValueError("no aggregation or combination was recorded: did the model run?")
        if trace is not None and self._sample is not None:
            raise ValueError("a sampled run has no complete trace to write")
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
            results = self._simulate(ops, dataflow, writer, lambda n: bar.update(min(n, 1 - bar.n)))
        entries = (
            OpCosts(
                **vars(costs),
                layer=op.layer,
                kind=type(op).__name__.lower(),
                description=str(op),
                simulated_share=share,
            )
            for op, (costs, share) in zip(ops, results, strict=True)
        )
        return Report(dataflow.name, self.config, tuple(entries), dict(stream.unmodelled))

    def attach(self, model: Module) -> Attachment:
        """Records every call of a converted model for `report`, until the handle's `remove()`."""
        return Attachment(model, self._attached)

    def report(self, format: str | Dataflow = "scv-z") -> Report:
        """Replays all that the attached models have run so far."""
        return self.replay(self._attached, format)

    def aggregate(
        self, adj: SCVTensor, x: Tensor, reduce: str = "sum", format: str | Dataflow = "scv-z"
    ) -> Tensor:
        """Functional mode: `adj.matmul(x, reduce)`, with the numbers carried through the queues."""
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
        op = Aggregation("", Graph.from_edges(row, col, rows, cols), x.size(1))
        product = Product.of_aggregation(op, dataflow, self.config, None)
        output = product.execute(values[np.lexsort((col, row))], features, reduce)
        return torch.from_numpy(output[:rows]).to(x.dtype)

    def combine(self, x: Tensor, weight: Tensor) -> Tensor:
        """Functional mode: `x @ weight.T`, with the numbers carried through the queues."""
        inputs, weights = _matrix("x", x), _matrix("weight", weight)
        if x.size(1) != weight.size(1):
            raise ValueError(f"x has {x.size(1)} features, but weight takes {weight.size(1)}")
        product = Product.of_combination(combination_of("", x, len(weights)), self.config)
        return torch.from_numpy(product.execute(inputs, weights.T, "sum")).to(x.dtype)

    def _simulate(
        self,
        ops: list[Op],
        dataflow: Dataflow,
        trace: TraceWriter | None,
        advance: Callable[[float], object],
    ) -> list[_Result]:
        """Identical ops run once, and those on one graph in a row, unless a trace lists all."""
        keys = [index if trace else _identity(op) for index, op in enumerate(ops)]
        distinct = list(dict(zip(keys, ops, strict=True)).items())
        if not trace:
            distinct.sort(key=lambda item: (id(getattr(item[1], "graph", None)), _width(item[1])))

        def run(product: Product) -> _Result:
            return product.simulate(self._sample, trace, lambda n: advance(n / len(distinct)))

        results: dict[Hashable, _Result] = {}
        graph = product = None
        for key, op in distinct:
            if isinstance(op, Combination):
                if trace or op not in self._combinations:
                    self._combinations[op] = run(Product.of_combination(op, self.config))
                results[key] = self._combinations[op]
            elif op.graph.nnz and op.width:
                if op.graph is not graph:
                    graph, product = op.graph, None
                product = Product.of_aggregation(op, dataflow, self.config, like=product)
                results[key] = run(product)
            else:
                results[key] = Costs(), 1.0
        return [results[key] for key in keys]


def _identity(op: Op) -> Hashable:
    return (op.graph, op.width, op.heads) if isinstance(op, Aggregation) else op


def _width(op: Op) -> int:
    return op.width if isinstance(op, Aggregation) else op.outputs


def _matrix(name: str, tensor: Tensor) -> np.ndarray:
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point() or tensor.dim() != 2:
        found = f"{tensor.dim()}-D {tensor.dtype}" if isinstance(tensor, Tensor) else type(tensor)
        raise ValueError(f"{name} must be a floating-point matrix (got {found})")
    return tensor.detach().double().numpy(force=True)
