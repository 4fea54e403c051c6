"""Random graphs, and comparisons of a converted model with the plain one."""

import copy

import pytest
import torch
from torch_geometric.nn import (
    GAT,
    GCN,
    GIN,
    GATConv,
    GCNConv,
    GINConv,
    GraphSAGE,
    MessagePassing,
    SAGEConv,
    Sequential,
)

import scv_torch
from scv_torch.nn.record import Way
from scv_torch.nn.summary import runs_of

_LAYERS_AND_AGGREGATIONS = MessagePassing, scv_torch.SCVAggregation

LAYERS = {
    "gcn": GCNConv,
    "sage": SAGEConv,
    "sage-max": lambda inputs, outputs, **options: SAGEConv(inputs, outputs, "max", **options),
    "gin": lambda inputs, outputs, **options: GINConv(
        torch.nn.Sequential(torch.nn.Linear(inputs, outputs), torch.nn.ReLU()), 0.3, **options
    ),
    "gat": lambda inputs, outputs, **options: GATConv(inputs, outputs, heads=2, **options),
}
MODELS = {
    "gcn": GCN,
    "sage": GraphSAGE,
    "gin": GIN,
    "gat": lambda *sizes, **options: GAT(*sizes, heads=4, **options),
}


class Code(torch.nn.Module):
    """A model with no layers, whose forward is this function."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *args):
        return self.function(*args)


def in_sequence(*steps):
    """Here, because PyG can only generate its forward for a module that it can import. Otherwise
    it runs the last one that it generated, for whichever model."""
    return Sequential("x, e", list(steps))


def two_gcns_in_sequence(width):
    first, last = (GCNConv(width, width), "x, e -> x"), (GCNConv(width, 5), "x, e -> x")
    return in_sequence(first, torch.nn.Dropout(), last)


def random_edges(sources, edges, targets=None):
    """Directed, unsorted, and with repeats and self-loops."""
    return torch.stack(
        [torch.randint(sources, (edges,)), torch.randint(targets or sources, (edges,))]
    )


def clustered_edges(nodes=1500, degree=40, cluster=100):
    """Directed, with repeats and shuffled ids. A cluster's rows have many columns in common, and
    its first nodes are hubs."""
    target = torch.randint(nodes, (nodes * degree,))
    source = target // cluster * cluster + (cluster * torch.rand(len(target)) ** 2).long()
    target = target // cluster * cluster + (cluster * torch.rand(len(target)) ** 1.5).long()
    return torch.randperm(nodes)[torch.stack([source, target])]


def twins(module, schedule="auto"):
    """The module with random biases, which start at zero, and a converted copy."""
    with torch.no_grad():
        for name, parameter in module.named_parameters():
            if name.endswith("bias"):
                parameter.uniform_(-1, 1)
    return module, copy.deepcopy(module).to_scv(schedule=schedule)


def assert_close(found, expected, tolerance=2e-5):
    """Relative to the largest value, since the two sides add in different orders."""
    finite = expected.detach()[expected.isfinite()]
    scale = float(finite.abs().max()) if finite.numel() else 1.0
    torch.testing.assert_close(
        found, expected, rtol=tolerance, atol=tolerance * max(scale, 1e-3), equal_nan=True
    )


def assert_same_inference(plain, converted, *args, **kwargs):
    with torch.no_grad():
        assert_close(converted(*args, **kwargs), plain(*args, **kwargs))


def main_output(out):
    if isinstance(out, dict):
        return torch.cat(list(out.values()))
    return out[0] if isinstance(out, tuple) else out


def outputs_and_gradients(module, *args, **kwargs):
    leaves = []

    def as_leaf(value):
        if isinstance(value, tuple):
            return tuple(map(as_leaf, value))
        if isinstance(value, torch.Tensor) and value.requires_grad:
            leaves.append(value.detach().requires_grad_())
            return leaves[-1]
        return value

    torch.manual_seed(1)
    out = module(*map(as_leaf, args), **{name: as_leaf(value) for name, value in kwargs.items()})
    out = main_output(out)
    inputs = [*leaves, *(each for each in module.parameters() if each.requires_grad)]
    weights = torch.linspace(-1, 2, out.numel()).view(out.shape).to(out.dtype)
    return out, *torch.autograd.grad(out, inputs, weights, materialize_grads=True)


def assert_same(plain, converted, *args, tolerance=1e-4, **kwargs):
    """In outputs and gradients, and again with no gradient, which takes other kernels."""
    found = outputs_and_gradients(converted, *args, **kwargs)
    expected = outputs_and_gradients(plain, *args, **kwargs)
    assert_close(found[0], expected[0], tolerance)
    # As one vector, because a gradient that is zero in theory is all rounding error.
    flat = [torch.cat([each.flatten() for each in side[1:]]) for side in (found, expected)]
    assert_close(*flat, tolerance)
    with torch.no_grad():
        torch.manual_seed(1)
        out = converted(*args, **kwargs)
    assert_close(main_output(out), expected[0].detach(), tolerance)


def ways_when_same(function, *args):
    """Compares plain torch code with itself in a converted model. Gives its ways in training."""
    plain, converted = twins(Code(function))
    assert_same(plain, converted, *args)
    converted(*args)
    return ways_of(converted)


def assert_raises_as_in_torch(function, *args):
    errors = []
    for model in twins(Code(function)):
        with pytest.raises((IndexError, RuntimeError)) as caught:
            model(*args)
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


def assert_same_second_derivatives(plain, converted, x, *args, tolerance=2e-4):
    """The slope of a curved function of the output, and that slope's own gradients."""
    sides = []
    for module in (converted, plain):
        torch.manual_seed(1)
        (slope,) = torch.autograd.grad(module(x, *args).sin().sum(), x, create_graph=True)
        weights = torch.linspace(-1, 2, x.numel(), dtype=x.dtype).view(x.shape)
        inputs = [x, *(each for each in module.parameters() if each.requires_grad)]
        second = torch.autograd.grad(slope, inputs, weights, materialize_grads=True)
        sides.append(torch.cat([each.flatten() for each in (slope, *second)]))
    assert_close(*sides, tolerance)


FUSED = {Way.PATH, Way.PRODUCT, Way.PROGRAM, Way.SPARSE}


def _layer_runs(model):
    runs = [each for each in runs_of(model) if isinstance(each.module, _LAYERS_AND_AGGREGATIONS)]
    assert runs, "there is no layer"
    return runs


def last_runs(model):
    """The layers' rows of the summary."""
    return scv_torch.summary(model).splitlines()[1 : 1 + len(_layer_runs(model))]


def ways_of(model):
    """The kinds of route that any part of it took last."""
    return {route.way for each in runs_of(model) for route in each.routes or ()}


def is_fused(model):
    """Whether every layer's messages were reduced by a fused kernel, and by nothing else."""
    ways = [{route.way for route in each.routes or ()} for each in _layer_runs(model)]
    return all(each & FUSED and Way.TORCH_SCATTER not in each for each in ways)


def assert_fused(model):
    assert is_fused(model), scv_torch.summary(model)
