"""Less usual ways of taking gradients work on a converted model as they do on a plain one."""

import copy

import pytest
import torch
from helpers import (
    LAYERS,
    MODELS,
    assert_close,
    random_edges,
    twins,
)
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import (
    MLP,
    GATConv,
    GCNConv,
    GINConv,
    SAGEConv,
    SimpleConv,
)

import scv_torch

pytestmark = pytest.mark.any_size

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
every_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)


@every_model
def test_torch_func_and_checkpointing(model, inputs):
    plain, converted = twins(model(8, 8, 2))
    x, edge_index = inputs

    def gradient(net):
        return torch.func.grad(lambda x: net(x, edge_index).square().sum())(x)

    assert_close(gradient(converted), gradient(plain))
    out = checkpoint(converted, x, edge_index, use_reentrant=False)
    assert_close(torch.autograd.grad(out.square().sum(), x)[0], gradient(plain), 1e-4)


@pytest.mark.parametrize("layer", [GCNConv, SAGEConv, GATConv, LAYERS["gin"]])
def test_checkpointing_lazy_parameters(layer, inputs):
    net = GINConv(MLP([-1, 4, 4])) if layer is LAYERS["gin"] else layer(-1, 4)
    out = checkpoint(net.to_scv(), *inputs, use_reentrant=False)
    expected = scv_torch.from_scv(copy.deepcopy(net))(*inputs)
    assert_close(*(torch.autograd.grad(y.sin().sum(), inputs[0])[0] for y in (out, expected)), 1e-4)


@every_model
def test_gradients_are_contiguous(model, inputs):
    net = model(8, 8, 2).to_scv()
    gradients = torch.autograd.grad(net(*inputs).sum(), list(net.parameters()))
    assert all(gradient.is_contiguous() for gradient in gradients)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SimpleConv("max"),
        lambda: SAGEConv(8, 8, aggr="max", root_weight=False),
        lambda: GINConv(MLP([8, 4, 8], norm=None)),
    ],
)
def test_a_residual_added_in_place(make, inputs):
    def gradient(layer):
        h = inputs[0] * 2
        h += layer(h, inputs[1])
        return torch.autograd.grad(h.square().sum(), inputs[0])[0]

    plain, converted = twins(make())
    assert_close(gradient(converted), gradient(plain))


@every_layer
def test_saved_tensor_hooks_that_copy(layer, inputs):
    graphs = [random_edges(70, 200) for _ in range(12)]  # More than a layer remembers.

    def gradient(net):
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
            total = sum(net(inputs[0], edge_index).square().sum() for edge_index in graphs)
        return torch.autograd.grad(total, inputs[0])[0]

    plain, converted = twins(layer(8, 4))
    assert_close(gradient(converted), gradient(plain), 1e-4)
