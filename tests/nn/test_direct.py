"""Small calls whose propagate is only a sum run on the edge_index as it is, with PyG's bits."""

import numpy as np
import pytest
import torch
from helpers import (
    assert_same,
    assert_same_second_derivatives,
    random_edges,
    twins,
    ways_of,
)
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint
from torch_geometric import nn
from torch_geometric.nn import GCNConv, GraphConv, MessagePassing, SAGEConv
from torch_geometric.nn.aggr import Aggregation, SumAggregation

from scv_torch.nn.record import Way

SUMS = {
    "gcn": lambda: GCNConv(9, 20),
    "sage": lambda: SAGEConv(9, 4),
    "gin": lambda: nn.GINConv(torch.nn.Linear(9, 4)),
    "graph": lambda: GraphConv(9, 4),
    "graph, mean": lambda: GraphConv(9, 4, aggr="mean"),
    "sg": lambda: nn.SGConv(9, 4, K=2),
    "tag": lambda: nn.TAGConv(9, 4),
    "cheb": lambda: nn.ChebConv(9, 4, 3),
    "appnp": lambda: nn.APPNP(3, 0.1),
    "gated": lambda: nn.GatedGraphConv(12, 2),
}


def molecule():
    return torch.randn(25, 9, requires_grad=True), random_edges(25, 54)


def ran_directly(model):
    return Way.DIRECT_SUM in ways_of(model)


def assert_pygs(plain, converted, *args, directly):
    assert_same(plain, converted, *args)
    assert torch.equal(converted(*args), plain(*args))
    assert ran_directly(converted) == directly


@pytest.mark.parametrize("make", SUMS.values(), ids=SUMS)
def test_layers_that_only_sum(make):
    plain, converted = twins(make())
    assert_pygs(plain, converted, *molecule(), directly=True)
    assert_same_second_derivatives(plain, converted, *molecule())


@pytest.mark.parametrize("aggr", ["sum", "mean"])
def test_weights_and_two_sides(aggr):
    plain, converted = twins(GraphConv((9, 3), 4, aggr=aggr))
    source, target, weight = torch.randn(25, 9), torch.randn(7, 3), torch.rand(54)
    edge_index = random_edges(25, 54, 7)
    assert_pygs(plain, converted, (source, target), edge_index, weight, directly=True)
    assert_pygs(plain, converted, (source, target), edge_index, weight[:, None], directly=False)
    converted((source, target), edge_index, weight.requires_grad_()).sum().backward()
    assert weight.grad is not None
    assert not ran_directly(converted)


@pytest.mark.parametrize(
    "settings",
    [
        {"flow": "target_to_source"},
        {"flow": np.str_("target_to_source")},
        {"aggr": "max"},
        {"decomposed_layers": 3},
    ],
    ids=repr,
)
def test_other_settings_are_left_to_pyg(settings):
    assert_pygs(*twins(nn.SGConv(9, 9, **settings)), *molecule(), directly=False)


@pytest.mark.parametrize("node_dim", [1, np.int64(1), -1], ids=repr)
def test_nodes_along_another_dimension(node_dim):
    x = torch.randn(25, 25, requires_grad=True)
    assert_pygs(*twins(nn.SimpleConv(node_dim=node_dim)), x, random_edges(25, 54), directly=False)


def test_a_subclass_that_comes_after_the_conversion_is_not_skipped():
    plain, converted = twins(GraphConv(9, 4))
    for layer in (plain, converted):
        layer.__class__ = type("Doubled", (type(layer),), {"update": lambda self, out: 2 * out})
    assert_pygs(plain, converted, *molecule(), directly=False)


def test_the_trial_runs_no_finaliser():
    class Finalised(GraphConv):
        def __del__(self):
            finalised.append(self)

    finalised = []
    plain, converted = twins(Finalised(9, 4))
    assert_pygs(plain, converted, *molecule(), directly=False)
    assert not finalised


@pytest.mark.parametrize("aggr", ["sum", "mean"])
def test_a_transform_that_starts_in_the_backward_pass(aggr):
    (x, edge_index), weight, vectors = molecule(), torch.rand(54), torch.randn(2, 25, 4)

    def derivatives(layer):
        out = layer(x, edge_index, weight)
        with forward_ad.dual_level():
            dual = forward_ad.make_dual(*vectors)
            tangent = forward_ad.unpack_dual(*torch.autograd.grad(out, x, dual, True)).tangent
        return tangent, torch.autograd.grad(out, x, vectors, is_grads_batched=True)

    torch.testing.assert_close(*map(derivatives, twins(GraphConv(9, 4, aggr=aggr))))


def test_a_setting_that_changes_later_is_seen():
    plain, converted = twins(GraphConv(9, 4))
    assert_pygs(plain, converted, *molecule(), directly=True)
    plain.flow = converted.flow = "target_to_source"
    assert_pygs(plain, converted, *molecule(), directly=False)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (GraphConv, "message"),
        (MessagePassing, "aggregate"),
        (MessagePassing, "update"),
        (SumAggregation, "forward"),
        (Aggregation, "__call__"),
    ],
)
def test_a_patch_is_never_skipped(monkeypatch, owner, name):
    plain, converted = twins(GraphConv(9, 4))
    assert_pygs(plain, converted, *molecule(), directly=True)
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: 2 * original(*args, **kwargs))
    assert_pygs(plain, converted, *molecule(), directly=False)


@pytest.mark.parametrize(
    "hook",
    [
        lambda layer: layer.register_message_forward_hook,
        lambda layer: layer.register_propagate_forward_hook,
        lambda layer: layer.aggr_module.register_forward_hook,
    ],
    ids=["message", "propagate", "aggregation"],
)
def test_a_hook_is_never_skipped(hook):
    plain, converted = twins(GraphConv(9, 4))
    for layer in (plain, converted):
        hook(layer)(lambda module, inputs, out: 2 * out)
    assert_pygs(plain, converted, *molecule(), directly=False)


def test_a_users_layer_qualifies_only_with_pygs_message():
    class Plain(MessagePassing):
        def forward(self, x, edge_index):
            return self.propagate(edge_index, x=x)

    class Clamped(Plain):
        def message(self, x_j):
            return x_j.clamp(max=100)

    x, edge_index = molecule()
    assert_pygs(*twins(Plain()), x, edge_index, directly=True)
    assert_pygs(*twins(Clamped()), (1000 * x).detach().requires_grad_(), edge_index, directly=False)


def test_a_checkpoint_inside_the_forward_saves_the_same_tensors_twice():
    class Checkpointed(MessagePassing):
        def forward(self, x, edge_index):
            return checkpoint(lambda x: self.propagate(edge_index, x=x), x, use_reentrant=False)

    assert_same(*twins(Checkpointed()), *molecule())


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("node", [-1, 25, 1 << 40])
@pytest.mark.parametrize("aggr", ["sum", "mean"])
def test_a_missing_node_gets_pygs_error(side, node, aggr):
    x, edge_index = molecule()
    edge_index[side, 7] = node
    errors = []
    for layer in twins(GraphConv(9, 4, aggr=aggr)):
        with pytest.raises((IndexError, RuntimeError, ValueError)) as error:
            layer(x, edge_index)
        errors.append((error.type, str(error.value)))
    assert errors[0] == errors[1]


def test_strided_inputs_and_other_precisions():
    plain, converted = twins(GraphConv(9, 4))
    edge_index = random_edges(25, 54).t().contiguous().t()
    assert_pygs(plain, converted, torch.randn(9, 25).t(), edge_index, directly=True)
    for dtype, directly in ((torch.float64, True), (torch.bfloat16, False)):
        x = torch.randn(25, 9, dtype=dtype)
        assert torch.equal(converted.to(dtype)(x, edge_index), plain.to(dtype)(x, edge_index))
        assert ran_directly(converted) == directly
