"""Message functions drawn at random, from operations that stay lazy and some that do not."""

import random

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    assert_same,
    assert_same_second_derivatives,
    last_runs,
    random_edges,
    twins,
)
from torch_geometric.nn import MessagePassing, aggr
from torch_geometric.utils import scatter, softmax

from scv_torch.ops import limits

pytestmark = pytest.mark.any_size

NODES, EDGES, WIDEST = 23, 170, 160


class Draw:
    """One call's values, all matrices with a row for each edge. Both twins draw the same steps."""

    def __init__(self, layer, values, index):
        self.random, self.layer, self.values, self.index = (
            random.Random(layer.seed),
            layer,
            values,
            index,
        )
        self.choice = self.random.choice

    def other(self, like):
        """Another value that broadcasts with this one."""
        fitting = [each for each in self.values if each.size(1) in (1, like.size(1))]
        return self.choice([*fitting, self.vector(like), self.layer.vector[0], 0.75, -2])

    def tensor(self, like):
        return self.choice([each for each in self.values if each.size(1) == like.size(1)])

    def vector(self, like):
        return self.layer.vector[: like.size(1)]

    def weight(self, like):
        return self.layer.weight[: self.choice([1, 3, 8, 16, 21, 80]), : like.size(1)]

    def heads(self, x):
        return x.view(EDGES, self.choice([n for n in (1, 2, 3, 4) if x.size(1) % n == 0]), -1)


def attended(d, x):
    heads = d.heads(x)
    score = (heads * d.tensor(x).reshape(heads.shape)).sum(-1).tanh()
    return (heads * softmax(score, d.index, None, NODES).unsqueeze(-1)).flatten(1)


def changed_through_a_view(d, x):
    x = x * 2
    x[:, :1].add_(1)
    return x


def operand_overwritten(d, x):
    factor = d.vector(x).detach().clone()
    out = x + factor
    factor.zero_()
    return out


def without_gradient(d, x):
    with torch.no_grad():
        gate = d.tensor(x).sigmoid()
    return x * gate


LAZY = [
    lambda d, x: x + d.other(x),
    lambda d, x: d.other(x) - x,
    lambda d, x: d.other(x) * x,
    lambda d, x: torch.sub(x, d.other(x), alpha=0.5),
    lambda d, x: d.other(x) / (x.square() + 1),
    lambda d, x: torch.maximum(x, d.tensor(x)),
    lambda d, x: torch.minimum(d.vector(x), x),
    lambda d, x: d.choice([F.relu, F.elu, F.gelu, F.silu, F.softplus, F.mish, F.leaky_relu])(x),
    lambda d, x: d.choice([torch.abs, torch.neg, torch.sigmoid, torch.tanh, torch.erf])(x),
    lambda d, x: d.choice([torch.sqrt, torch.rsqrt, torch.log, torch.reciprocal])(x * x + 0.5),
    lambda d, x: d.choice([torch.exp, torch.expm1])(x.clamp(-2, 1)),
    lambda d, x: x.tanh() ** d.choice([2, 3]),
    lambda d, x: F.relu(x + 0.25, inplace=True),
    lambda d, x: x * d.tensor(x).detach(),
    lambda d, x: torch.cat([x[:, :80], d.choice(d.values)[:, :80]], -1),
    lambda d, x: torch.stack([x[:, :80], d.tensor(x)[:, :80]], d.choice([1, 2])).flatten(1),
    lambda d, x: x[:, d.random.randrange(x.size(1)) :: d.choice([1, 2])],
    lambda d, x: d.choice(x.chunk(3, dim=1)),
    lambda d, x: x[:, :40].repeat(1, 3),
    lambda d, x: d.heads(x.contiguous()).transpose(1, 2).reshape(EDGES, -1),
    lambda d, x: d.heads(x.contiguous()).mean(d.choice([1, -1])),
    lambda d, x: (x * d.tensor(x)).sum(-1, keepdim=True).tanh(),
    lambda d, x: F.linear(x, weight := d.weight(x), d.layer.vector[: len(weight)]),
    lambda d, x: x @ d.weight(x).t(),
    lambda d, x: F.linear(
        both := torch.cat([x[:, :80], (x - d.tensor(x))[:, :80]], 1), d.weight(both)
    ),
    lambda d, x: F.layer_norm(x, x.shape[1:], d.vector(x), eps=0.1),
    lambda d, x: attended(d, x.contiguous()),
    without_gradient,
]
GATHERING = [
    lambda d, x: x.sin(),
    lambda d, x: x - x.mean(0),
    lambda d, x: x.flip(0),
    lambda d, x: x.cumsum(1).tanh(),
    lambda d, x: x.softmax(-1),
    lambda d, x: torch.where(x > 0.1, x, d.tensor(x)),
    lambda d, x: F.dropout(x, 0.3),
    lambda d, x: x + torch.randn_like(x, memory_format=torch.contiguous_format),
    lambda d, x: x[torch.randperm(EDGES)],
    lambda d, x: (x * 3).sub_(d.other(x)),
    lambda d, x: x - scatter(x, d.index, 0, NODES, "mean")[d.index],
    changed_through_a_view,
    operand_overwritten,
]
AGGREGATIONS = [
    *("sum", "mean", "max", "min", "var"),
    ["sum", "max", "mean", "min"],
    lambda: aggr.SoftmaxAggregation(t=0.5, learn=True),
    lambda: aggr.DegreeScalerAggregation(["mean", "max"], ["attenuation"], torch.tensor([1, 2, 3])),
]


class Random(MessagePassing):
    def __init__(self, seed, steps):
        draw = random.Random(seed)
        how = draw.choice(AGGREGATIONS)
        flow = draw.choice(["source_to_target", "target_to_source"])
        super().__init__(how() if callable(how) else how, flow=flow)
        self.seed, self.steps = seed, steps
        self.weight = torch.nn.Parameter(torch.randn(80, WIDEST) / 6)
        self.vector = torch.nn.Parameter(torch.randn(WIDEST))

    def forward(self, x, edge_index, attr, w):
        return self.propagate(edge_index, x=x, attr=attr, w=w)

    def message(self, x_j, x_i, attr, w, index):
        d = Draw(self, [w, attr, x_i, x_j], index)
        for _ in range(d.random.randint(1, 7)):
            d.values.append(d.choice(self.steps)(d, d.choice(d.values[-2:])))
        return d.values[-1] + x_j[:, :1]


def case(seed, steps, dtype):
    torch.manual_seed(seed)
    width = [1, 5, 12, 16, 32][seed % 5]
    x, attr, w = (
        torch.randn(shape, dtype=dtype, requires_grad=place == 0 or seed % 3 > 0)
        for place, shape in enumerate([(NODES, width), (EDGES, width), (EDGES, 1)])
    )
    # The last nodes have no edges.
    return *twins(Random(seed, steps).to(dtype)), (x, random_edges(NODES - 2, EDGES), attr, w)


@pytest.mark.parametrize("seed", range(120))
def test_any_message_gives_the_plain_result(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(limits, "BORROWED_NUMBERS", 0)
    plain, converted, inputs = case(seed, LAZY + GATHERING, torch.float64)
    assert_same(plain, converted, *inputs, tolerance=1e-9)


@pytest.mark.parametrize("seed", range(1000, 1040))
def test_supported_operations_stay_lazy(seed, instruction_set):
    plain, converted, inputs = case(seed, LAZY, torch.float32)
    assert_same(plain, converted, *inputs, tolerance=2e-4)
    assert "fused" in last_runs(converted)[0]
    assert "in full" not in last_runs(converted)[0]


@pytest.mark.parametrize("seed", range(2000, 2030))
def test_second_derivatives(seed):
    plain, converted, inputs = case(seed, LAZY + GATHERING, torch.float64)
    assert_same_second_derivatives(plain, converted, *inputs, tolerance=1e-8)
