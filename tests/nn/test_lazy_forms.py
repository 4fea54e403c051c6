"""A rule takes only the forms that it knows, and gives torch's values and strides."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from own_layers import EDGES, NODES, WIDTH, Own, arguments, assert_alike, is_fused, trained
from torch_geometric.nn import PNAConv

import scv_torch

ROTATED = [*range(1, WIDTH), 0]
INDICES = {
    "list": (slice(None), ROTATED),
    "tuple": (slice(None), tuple(ROTATED)),
    "repeats": (slice(None), [0] * WIDTH),
    "range": (..., range(WIDTH - 1, -1, -1)),
    "tensor": (slice(None), torch.tensor(ROTATED)),
    "array": (slice(None), np.array(ROTATED)),
    "mask": (slice(None), [at % 3 == 0 for at in range(WIDTH)]),
    "edges": (list(range(EDGES - 1, -1, -1)),),
    "true": (..., True),
}


@pytest.mark.parametrize("index", INDICES.values(), ids=INDICES)
def test_an_index_that_copies(index):
    assert_alike(Own(lambda self, x_i, x_j, attr: (x_j * x_i)[index].flatten(1)))


def _heads(x):
    return x.view(-1, 4, 6).transpose(1, 2)


LAYOUTS = {
    "relu": lambda x_i, x_j: _heads(x_j).relu(),
    "sum of two": lambda x_i, x_j: _heads(x_j) + _heads(x_i),
    "mixed": lambda x_i, x_j: x_j.view(-1, 6, 4) * _heads(x_i),
    "clone": lambda x_i, x_j: _heads(x_j).clone(),
    "edges last": lambda x_i, x_j: (x_j.t() * 2).t(),
    "stepped": lambda x_i, x_j: x_j[:, ::2],
    "expanded": lambda x_i, x_j: x_j[:, :1].expand(-1, 5),
}


@pytest.mark.parametrize("make", LAYOUTS.values(), ids=LAYOUTS)
def test_strides_and_the_dropout_that_follows_them(make):
    def body(self, x_i, x_j, attr):
        value = make(x_i, x_j)
        self.kept += [value.stride(), value.is_contiguous()]
        return F.dropout(value, 0.5).flatten(1)

    assert_alike(Own(body), lambda layer: [*trained(layer), *layer.kept])


@pytest.mark.parametrize("function", [lambda x: x * 2, lambda x: x + x, torch.relu])
def test_a_value_has_torchs_strides_where_its_size_is_one(function):
    def body(self, x_i, x_j, attr):
        value = function(x_j[:, :1].clone().t())
        self.kept += [value.stride(), value.numpy(force=True).strides, value.stride()]
        return value.t()

    assert_alike(Own(body), lambda layer: [*trained(layer), *layer.kept])


KEYWORDS = {
    "x": lambda x_j, lin: torch.relu(x=F.linear(x=x_j, weight=lin.weight)),
    "axis": lambda x_j, lin: x_j * x_j.sum(axis=1, keepdims=True),
    "x1": lambda x_j, lin: torch.add(x1=x_j, x2=lin.bias),
    "cat": lambda x_j, lin: torch.cat([x_j, x_j.tanh()], axis=-1),
    "rounding": lambda x_j, lin: x_j + torch.div(x_j, 0.3, rounding_mode="floor"),
    "dtype": lambda x_j, lin: x_j * x_j.sum(1, True, dtype=torch.float32).sign(),
}


@pytest.mark.parametrize("function", KEYWORDS.values(), ids=KEYWORDS)
def test_keywords_that_no_rule_names(function):
    assert_alike(Own(lambda self, x_i, x_j, attr: function(x_j, self.lin)))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_views_are_fused_in_every_grad_mode(mode):
    def body(self, x_i, x_j, attr):
        gate, value = (x_i + x_j).chunk(2, dim=-1)
        return gate.sigmoid() * value

    with mode():
        assert is_fused(assert_alike(Own(body), lambda layer: [layer(*arguments())]))


def test_towers_take_one_route_in_every_grad_mode():
    x, edge_index, _ = arguments(torch.float32, learned=False)
    layer = PNAConv(WIDTH, WIDTH, ["mean"], ["identity"], torch.ones(3), towers=2).to_scv()
    summaries = set()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            layer(x, edge_index)
        summaries.add(scv_torch.summary(layer))
    assert len(summaries) == 1 and is_fused(*summaries)


class OwnAggregate(Own):
    def aggregate(self, inputs, index, dim_size):
        out = getattr(scv_torch, self.function)(inputs, index, dim=0, dim_size=dim_size)
        return out[0] if isinstance(out, tuple) else out


@pytest.mark.parametrize("name", ["sum", "mean", "max", "min", "logsumexp", "std"])
def test_our_scatter_functions_aggregate_without_ending_fusion(name):
    layer = OwnAggregate(lambda self, x_i, x_j, attr: x_i.sigmoid() * x_j + attr)
    layer.function = f"scatter_{name}"

    def use(layer):  # The deviation of no edges has no gradient.
        return [each if each is None else each.nan_to_num() for each in trained(layer)]

    assert is_fused(assert_alike(layer, use))


@pytest.mark.parametrize("function", [scv_torch.scatter_softmax, scv_torch.scatter_log_softmax])
def test_our_softmax_does_not_end_fusion(function):
    layer = Own(lambda self, x_i, x_j, attr: function(x_i * x_j, self.index, dim=0) * x_j)
    assert is_fused(assert_alike(layer))


def test_a_log_softmax_in_float64_has_the_gradient_of_its_eps():
    def body(self, x_i, x_j, attr):
        return scv_torch.scatter_log_softmax(x_j * 1, self.index, 0, dim_size=NODES)

    def use(layer):
        # The shift cancels the gradient that eps would leave on the only edge of a node.
        x, (source, target), attr = arguments()
        source[target == 0], target[target == 0] = 1, 1
        source[0], target[0] = NODES - 1, 0
        layer(x, torch.stack([source, target]), attr)[0].sum().backward()
        return [x.grad.abs().max() < 1e-14]

    assert is_fused(assert_alike(Own(body), use))
