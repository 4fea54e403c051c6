"""A rank's edges as a small matrix over the nodes that they touch, and the variants layers need."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from scv_torch.distributed.channel import Channel
from scv_torch.distributed.route import Route
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern
from scv_torch.storage.weights import FixedWeights

# A rank can touch most of the graph's nodes, so it handles their features a slice at a time.
SLICE_BYTES = 1 << 27
NARROWEST_SLICE = 32
_EDGES_PER_STEP = 1 << 20


@dataclass(frozen=True)
class Block:
    """Every row and column has an edge. Whatever needs other ranks' edges is a collective."""

    matrix: Matrix
    targets: Route
    sources: Route

    @staticmethod
    def build(channel: Channel, index: Tensor, weight: Tensor | None, num_nodes: int) -> "Block":
        """Overwrites `index`, an int32 edge_index."""
        sources, targets = (Route(channel, _renumber_(side), num_nodes) for side in index)
        shape = (len(targets.touched), len(sources.touched))
        pattern = Pattern.from_indices(index[1], index[0], shape)
        return Block(Matrix(pattern), targets, sources).with_weights(weight)

    @property
    def channel(self) -> Channel:
        return self.targets.channel

    @property
    def weight(self) -> Tensor | None:
        return None if self.matrix.weights is None else self.matrix.weights.in_edge_order()

    @cached_property
    def degree(self) -> Tensor:
        """[own nodes, 1]: the number of edges into each, on all ranks together."""
        pattern = self.matrix.pattern
        counts = torch.bincount(pattern.indices()[0], minlength=pattern.rows)
        return self.targets.collect(counts.double().unsqueeze(1))

    def slices(self, width: int, item_bytes: int, unit: int = 1) -> list[slice]:
        """The same on every rank. Each of the `width` items stands for `unit` features."""
        fitting = SLICE_BYTES // max(self.targets.num_nodes * item_bytes, 1)
        step = max(max(fitting // NARROWEST_SLICE, 1) * NARROWEST_SLICE // unit, 1)
        return [slice(start, min(start + step, width)) for start in range(0, width, step)]

    def with_weights(self, weight: Tensor | None) -> "Block":
        weights = None if weight is None else FixedWeights(weight)
        return replace(self, matrix=Matrix(self.matrix.pattern, weights))

    def transposed(self) -> "Block":
        return Block(self.matrix.transposed(), self.sources, self.targets)

    def with_self_loops(self, fill: float) -> "Block":
        """Leaves one loop on every node of the whole graph.

        A node's loops lie in one vector and so on one rank, which keeps the last, as PyG does. The
        owner of a node without any adds one, which weighs `fill` if there are weights.
        """
        row, col = self.matrix.pattern.indices()
        weight = self.weight
        # For each row, the column of the same node, or -1.
        column = torch.searchsorted(self.sources.touched, self.targets.touched, out_int32=True)
        column[~torch.isin(self.targets.touched, self.sources.touched, assume_unique=True)] = -1
        loops = (column.index_select(0, row) == col).nonzero().flatten()
        last = loops.new_full(column.shape, -1).scatter_reduce_(0, row[loops].long(), loops, "amax")
        if len(repeated := loops[last[row[loops]] != loops]):
            keep = torch.ones(len(row), dtype=torch.bool).index_fill_(0, repeated, False)
            row, col, weight = row[keep], col[keep], None if weight is None else weight[keep]

        has_loop = self.targets.collect((last >= 0).float().unsqueeze(1)).flatten()
        added = (has_loop == 0).nonzero().flatten() + self.targets.owned.start
        index = torch.empty(2, len(row) + len(added), dtype=torch.int32)
        torch.index_select(self.sources.touched, 0, col, out=index[0, : len(row)])
        torch.index_select(self.targets.touched, 0, row, out=index[1, : len(row)])
        index[:, len(row) :] = added
        if weight is not None:
            weight = torch.cat([weight, weight.new_full(added.shape, fill)])
        return Block.build(self.channel, index, weight, self.targets.num_nodes)

    def normalised(self, dtype: torch.dtype) -> "Block":
        """D^-1/2 A D^-1/2, with the degrees of the whole graph."""
        row, col = self.matrix.pattern.indices()
        if (weight := self.weight) is None:
            degree = self.degree.to(dtype)
        else:
            weight = weight.to(dtype)
            sums = weight.new_zeros(len(self.targets.touched)).index_add_(0, row, weight)
            degree = self.targets.collect(sums.unsqueeze(1))
        scale = degree.flatten().pow(-0.5)
        scale[scale == torch.inf] = 0
        values = self.sources.fetch(scale).index_select(0, col)
        if weight is not None:
            values *= weight
        return self.with_weights(values.mul_(self.targets.fetch(scale).index_select(0, row)))


def _renumber_(nodes: Tensor) -> Tensor:
    """Replaces each node by its place among the distinct ones, and returns those, ascending."""
    if len(nodes) == 0:
        return nodes.clone()
    first = int(nodes.min())
    present = torch.zeros(int(nodes.sub_(first).max()) + 1, dtype=torch.bool)
    pieces = nodes.split(_EDGES_PER_STEP)
    for piece in pieces:
        present[piece] = True
    place = present.cumsum(0, dtype=torch.int32).sub_(1)
    for piece in pieces:
        piece.copy_(place.index_select(0, piece))
    return present.nonzero().flatten().add_(first).int()
