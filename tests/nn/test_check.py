import copy
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import Code, random_edges
from torch_geometric.data import Data
from torch_geometric.nn import GCN, GATConv, GCNConv, SAGEConv, TopKPooling

import scv_torch
from scv_torch.nn.classes import is_converted
from scv_torch.ops import direct_scatter, kernels

NODES = 2003


class Linker(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.norm = torch.nn.Linear(19, 37), torch.nn.BatchNorm1d(37)
        self.convs = torch.nn.ModuleList([GATConv(37, 37), SAGEConv(37, 37)])

    def encode(self, x, edge_index):
        x = F.dropout(self.norm(self.first(x)), 0.3 + random.random() / 9, self.training)
        for conv in self.convs:
            x = conv(x, edge_index).tanh() + np.random.rand()
        return x

    def decode(self, z, pairs):
        return (z[pairs[0]] * z[pairs[1]]).sum(-1)

    def forward(self, x, edge_index):
        return {"scores": self.decode(self.encode(x, edge_index), edge_index)}


@pytest.fixture
def graph():
    return torch.randn(NODES, 19, requires_grad=True), random_edges(NODES, 30011)


@pytest.fixture
def wrong_product(monkeypatch):
    """Loses one node's result."""
    product = kernels.product

    def planted(*args, **kwargs):
        out = product(*args, **kwargs)
        out[7] = 0
        return out

    monkeypatch.setattr(kernels, "product", planted)


def test_a_right_model_passes_and_is_left_as_it_was(graph):
    model = Linker().to_scv()
    model(*graph)["scores"].sum().backward()
    model.first.bias.grad = None

    def snapshot():
        gradients = [each.grad for each in (graph[0], *model.parameters())]
        return copy.deepcopy([model.state_dict(), gradients, graph, torch.get_rng_state()])

    before, others = snapshot(), (random.getstate(), np.random.get_state()[1:3])
    assert scv_torch.check(model, *graph) is None
    torch.testing.assert_close(snapshot(), before, rtol=0, atol=0)
    np.testing.assert_equal((random.getstate(), np.random.get_state()[1:3]), others)
    assert is_converted(model) and model.training


@pytest.mark.usefixtures("wrong_product")
@pytest.mark.parametrize("is_converted_first", [False, True])
def test_it_names_the_first_module_with_a_wrong_kernel(is_converted_first, graph):
    model = Linker().to_scv() if is_converted_first else Linker()
    state = torch.get_rng_state()
    with pytest.raises(AssertionError, match=r"^convs\.1 \(SAGEConv\) differs .* output 0 is off"):
        scv_torch.check(model, *graph)
    assert is_converted(model) == is_converted_first
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.usefixtures("wrong_product")
def test_it_takes_a_bound_method_and_keywords(graph):
    x, edge_index = graph
    with pytest.raises(AssertionError, match=r"^convs\.1 "):
        scv_torch.check(Linker().to_scv().encode, x, edge_index=edge_index)


def test_it_catches_a_kernel_that_is_wrong_in_the_gradient_alone(monkeypatch):
    model = Code(lambda table, rows: table[rows]).to_scv()
    given = torch.randn(30011, 37, requires_grad=True), torch.randint(30011, (5003,))
    scv_torch.check(model, *given)
    scatter = direct_scatter._direct_scatter_op
    monkeypatch.setattr(direct_scatter, "_direct_scatter_op", lambda *args: 1.05 * scatter(*args))
    with pytest.raises(AssertionError, match=r"^Code differs .* the gradient of input 0"):
        scv_torch.check(model, *given)


def test_lazy_parameters_stay_lazy(graph):
    model = GCNConv(-1, 37).to_scv()
    scv_torch.check(model, *graph)
    assert torch.nn.parameter.is_lazy(model.lin.weight)


def test_it_takes_data_and_a_model_that_ranks_nodes(graph):
    class Pooled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.pool = GCNConv(19, 37), TopKPooling(37)

        def forward(self, data):
            data.x = self.conv(data.x, data.edge_index)
            return self.pool(data.x, data.edge_index)

    data = Data(*graph)
    scv_torch.check(Pooled().to_scv(), data)
    assert data.x is graph[0]


def test_it_takes_an_scv_tensor_and_no_grad(graph):
    x, edge_index = graph
    adj = scv_torch.SCVTensor.from_edge_index(edge_index, size=(NODES, NODES))
    model = GCN(19, 37, 2).to_scv()
    with torch.no_grad():
        scv_torch.check(model, x, adj)
    weighted = scv_torch.SCVTensor.from_edge_index(edge_index, torch.rand(30011), (NODES, NODES))
    with pytest.raises(ValueError, match="to_edge_index"):
        scv_torch.check(model, x, weighted)


def test_an_error_of_the_plain_model_is_raised_as_it_is(graph):
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        scv_torch.check(GCNConv(5, 3).to_scv(), *graph)


def test_a_function_is_refused():
    with pytest.raises(TypeError, match="Module or one of its methods"):
        scv_torch.check(torch.relu, torch.ones(2))
