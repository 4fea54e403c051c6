"""PyG layers of random kinds and widths on random graphs, converted and compared with plain."""

import copy
import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch_geometric.nn as pyg
from torch import Tensor
from torch.nn import Linear, Module, ReLU, Sequential, Tanh

import scv_torch


class Case(NamedTuple):
    seed: int
    kind: str
    inputs: int
    heads: int
    channels: int
    nodes: int
    edges: int
    graph: str
    dtype: torch.dtype
    option: bool  # The kind's less usual setting.

    @property
    def outputs(self) -> int:
        return self.heads * self.channels

    @property
    def relations(self) -> int:
        return 9 if self.option else 2

    def __str__(self) -> str:
        return (
            f"{self.kind}{' (option)' * self.option} {self.inputs} -> {self.heads}x{self.channels}"
            f" in {self.dtype}, {self.graph} graph of {self.nodes} nodes and {self.edges} edges"
        )


def _network(inputs: int, case: Case, activation: Module) -> Module:
    last = [activation, Linear(case.outputs, case.outputs)] if case.option else []
    return Sequential(Linear(inputs, case.outputs), *last)


LAYERS: dict[str, Callable[[Case], Module]] = {
    "gat": lambda c: pyg.GATConv(c.inputs, c.channels, c.heads, dropout=0.5 * c.option),
    "gcn": lambda c: pyg.GCNConv(c.inputs, c.outputs),
    "sage": lambda c: pyg.SAGEConv(c.inputs, c.outputs, root_weight=not c.option),
    "gatv2": lambda c: pyg.GATv2Conv(c.inputs, c.channels, c.heads, share_weights=c.option),
    "gin": lambda c: pyg.GINConv(_network(c.inputs, c, Tanh()), 0.25),
    "edge": lambda c: pyg.EdgeConv(_network(2 * c.inputs, c, ReLU())),
    "gat-no-loops": lambda c: pyg.GATConv(
        c.inputs, c.channels, c.heads, concat=not c.option, add_self_loops=False
    ),
    "sage-max": lambda c: pyg.SAGEConv(c.inputs, c.outputs, "min" if c.option else "max"),
    "rgcn": lambda c: pyg.RGCNConv(c.inputs, c.outputs, c.relations),
    "transformer": lambda c: pyg.TransformerConv(c.inputs, c.channels, c.heads, beta=c.option),
    "gine": lambda c: pyg.GINEConv(_network(c.inputs, c, Tanh())),
    "graph": lambda c: pyg.GraphConv(c.inputs, c.outputs, "max" if c.option else "mean"),
    "gated": lambda c: pyg.ResGatedGraphConv(c.inputs, c.outputs, root_weight=not c.option),
}
# PyG holds so few tensors of messages for these that they can afford the degree at which rows
# are grouped.
_LIGHT = ("gcn", "sage", "gin", "gat-no-loops")


def draw(seed: int, result_bytes: int) -> Case:
    """A case whose inputs and results take more than these bytes. Seeds take the kinds in turn."""
    rng, kind = random.Random(seed), list(LAYERS)[seed % len(LAYERS)]
    # Streaming stores need rows of whole cache lines, so most cases have them.
    multiple, heads, channels = rng.choice([1, 16, 16]), 0, 0
    while not 12 <= heads * channels <= 200 or heads * channels % multiple:
        heads, channels = (rng.randint(1, most) for most in rng.choice([(4, 100), (20, 15)]))
    outputs = heads * channels
    inputs = rng.choice([outputs, rng.randint(outputs * 3 // 4, outputs * 4 // 3)])
    dtype = torch.float64 if rng.random() < 0.15 else torch.float32
    nodes = math.ceil(result_bytes * rng.uniform(1, 1.1) / (min(inputs, outputs) * dtype.itemsize))
    graph = rng.choice(["uniform", "clustered", "skewed"])
    is_dense = graph == "clustered" and kind in _LIGHT and rng.random() < 0.5
    edges = int(nodes * (10.5 if is_dense else rng.uniform(0.7, 2.5)))
    return Case(seed, kind, inputs, heads, channels, nodes, edges, graph, dtype, rng.random() < 0.4)


def check(case: Case) -> None:
    """Raises AssertionError unless the layer is fused and gives PyG's results and gradients."""
    torch.manual_seed(case.seed)
    plain = LAYERS[case.kind](case).to(case.dtype)
    for parameter in plain.parameters():
        parameter.data = _on_a_grid(parameter.shape, case.dtype, 4, 1 / 32)
    converted, arguments = copy.deepcopy(plain).to_scv(), _arguments(case)

    def call(layer: Module) -> Tensor:
        torch.manual_seed(case.seed)
        out = layer(*arguments)
        ran = scv_torch.summary(layer).splitlines()[-1]
        assert layer is plain or ("fused" in ran and "scatter" not in ran), f"not fused: {ran}"
        return out

    found, expected = call(converted), call(plain)
    _compare("the result", found, expected)
    direction = _on_a_grid(expected.shape, case.dtype, 16, 1 / 8)
    learned = [each for each in arguments if each.requires_grad]
    sides = []
    for layer, out in ((converted, found), (plain, expected)):
        leaves = [*learned, *layer.parameters()]
        gradients = torch.autograd.grad(out, leaves, direction, materialize_grads=True)
        # As one vector, because a gradient that is zero in theory is all rounding error.
        of_parameters = torch.cat([each.flatten() for each in gradients[len(learned) :]])
        sides.append([*gradients[: len(learned)], of_parameters])
    names = [f"the gradient of input {at}" for at in range(len(learned))]
    for each in zip([*names, "the parameters' gradient"], *sides, strict=True):
        _compare(*each)
    # This takes other kernels, the plans of a graph that has come back, and reused memory.
    del found, out, sides, gradients
    with torch.no_grad():
        _compare("the result without gradients", call(converted), expected)


def _on_a_grid(shape: tuple[int, ...], dtype: torch.dtype, steps: int, step: float) -> Tensor:
    """Linear maps of such numbers are exact in any order. Otherwise, among millions of values,
    rounding would move some across a ReLU's kink or change a maximum's winner."""
    return torch.randint(-steps, steps + 1, shape, dtype=dtype).mul_(step)


def _arguments(case: Case) -> list[Any]:
    x = _on_a_grid((case.nodes, case.inputs), case.dtype, 16, 1 / 8).requires_grad_()
    arguments = [x, _edges(case)]
    if case.kind == "rgcn":
        arguments.append(torch.randint(case.relations, (case.edges,)))
    elif case.kind == "gine":
        features = _on_a_grid((case.edges, case.inputs), case.dtype, 16, 1 / 8)
        arguments.append(features.requires_grad_())
    elif case.kind == "graph" or (case.kind == "gcn" and case.option):
        weights = _on_a_grid((case.edges,), case.dtype, 7, 1 / 8) + 1
        # Of a node's several self-loops, PyG's GCN keeps the weight that its threads write last.
        weights[arguments[1][0] == arguments[1][1]] = 0.75
        arguments.append(weights.requires_grad_(case.kind == "graph"))
    return arguments


def _edges(case: Case) -> Tensor:
    """With repeats, self-loops, empty rows and shuffled ids."""
    ends = torch.randint(case.nodes, (2, case.edges))
    if case.graph == "clustered":
        within = (100 * torch.rand(2, case.edges) ** 3).long()
        ends = (ends[0] // 100 * 100 + within) % case.nodes
    elif case.graph == "skewed":  # A row and a column long enough to be split.
        hub = case.edges // 16
        ends[0, :hub], ends[1, hub : 2 * hub] = 0, 1
    return torch.randperm(case.nodes)[ends]


@torch.no_grad()
def _compare(name: str, found: Tensor, expected: Tensor) -> None:
    """Row by row, so that a hub's large numbers do not excuse the errors of other rows."""
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), f"{name}: wrong form"
    sizes = expected.abs().amax(-1)
    errors = (found - expected).abs_().amax(-1) / (sizes + sizes.mean() + 1e-30)
    tolerance = 5e-4 if found.dtype == torch.float32 else 1e-10
    assert errors.max() <= tolerance, f"{name} is off by {errors.max():.1e}, row {errors.argmax()}"
