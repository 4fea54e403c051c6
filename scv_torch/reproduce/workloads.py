"""The graphs of the evaluation, and the aggregations that the four models run on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch_geometric.data import Data

from scv_torch import SCVTensor, datasets, to_scv
from scv_torch.bench import graphs, networks
from scv_torch.datasets import catalog
from scv_torch.hw import OpStream, record
from scv_torch.hw.ops import Aggregation

ULTRA_SPARSE_BELOW = 1e-3  # In density; the paper's table of datasets has its gap there.
LARGE_FROM = 10_000_000  # Edges. Such graphs are left out of the sweeps.
QUICK_SIZES = {"sparse": (6_000, 14_000), "dense": (1_500, 16_000)}


@dataclass(frozen=True)
class Workload:
    label: str
    stand_in: bool
    nodes: int
    edges: int
    features: int
    load: Callable[[], Data]
    is_quick: bool = False

    @property
    def ultra_sparse(self) -> bool:
        return self.edges / self.nodes**2 < ULTRA_SPARSE_BELOW

    @property
    def large(self) -> bool:
        return self.edges >= LARGE_FROM

    @property
    def has_readings(self) -> bool:
        """Whether the other readings of the paper are run on it."""
        return not (self.stand_in or self.large)

    @property
    def has_candidates(self) -> bool:
        """Whether each format's best settings are looked for on it."""
        return self.has_readings or self.is_quick

    def record(self) -> OpStream:
        """Every model's aggregations, with the model's name in place of the layer's.

        As in the paper, attention counts as its weighted sum alone.
        """
        data = self.load()
        adj = SCVTensor.from_edge_index(data.edge_index, size=(data.num_nodes, data.num_nodes))
        del data
        # The paper evaluates aggregation only, whose cost does not depend on the features' values.
        x = torch.zeros(adj.shape[1], self.features)
        models = torch.nn.ModuleDict(
            {name: networks.build(name, self.features) for name in networks.TITLES}
        )
        with torch.no_grad(), record(to_scv(models).eval()) as stream:
            for model in models.values():
                model(x, adj)
        aggregations = (op for op in stream.ops if isinstance(op, Aggregation))
        return OpStream([replace(op, layer=op.layer.partition(".")[0]) for op in aggregations])


def of_paper(
    names: Sequence[str] | None, root: Path | None, download: bool
) -> tuple[list[Workload], list[str]]:
    """The named graphs or the paper's ten, smallest first, and notes on those that are missing."""
    wanted = names or [name for name, spec in catalog.GRAPHS.items() if spec.in_paper]
    specs = {catalog.find(name): name for name in wanted}
    workloads, notes = [], []
    for spec in sorted(specs, key=lambda spec: spec.edges):
        found, remarks = graphs.select([specs[spec]], root, download, required=bool(names))
        notes += remarks
        workloads += [
            Workload(each.label, each.generated, spec.nodes, spec.edges, each.features, each.load)
            for each in found
        ]
    return workloads, notes


def quick() -> list[Workload]:
    return [
        Workload(
            f"{name} stand-in", True, *size, 128, partial(datasets.community_graph, *size, 4), True
        )
        for name, size in QUICK_SIZES.items()
    ]
