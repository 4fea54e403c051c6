"""Dropout, linear maps, batch norm and ReLU inside a converted model's forward."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_close, random_edges, twins
from torch.overrides import _get_current_function_mode
from torch.utils.checkpoint import checkpoint
from torch_geometric.data import Data
from torch_geometric.nn import GAT, GATv2Conv, GCNConv

import scv_torch
from scv_torch.bench.scripts.models import Stack
from scv_torch.ops import dropout, limits

pytestmark = [
    pytest.mark.any_size,
    pytest.mark.skipif(not dropout.draws_like_torch(), reason="torch draws in another way"),
]


class Net(torch.nn.Module):
    def __init__(self, between):
        super().__init__()
        self.conv, self.between = GCNConv(64, 64), between

    def forward(self, x, edge_index):
        return self.conv(self.between(x), edge_index)


@pytest.fixture
def graph():
    return torch.randn(1000, 64), random_edges(1000, 6000)


@pytest.fixture(autouse=True)
def on_small_inputs_too(monkeypatch):
    for name in ("MULTIPLY_ADDS", "NORM_NUMBERS", "HUGE_PAGE_NUMBERS", "WATCHED_NUMBERS"):
        monkeypatch.setattr(limits, name, 10_000)
    monkeypatch.setattr(limits, "MOST_DENSITY", 1)  # Our products then run on every CPU.


def step(model, x, *graph, order=1):
    """The output, the gradients, the generator's state, and the operations that ran."""
    torch.manual_seed(4)
    x = x.clone().requires_grad_()
    with torch.profiler.profile() as profile:
        out = model(x * 1, *graph)
        loss = out.sin().sum()
        if order == 2:
            loss = torch.autograd.grad(loss, x, create_graph=True)[0].square().sum()
        loss.backward()
    gradients = torch.cat([each.grad.flatten() for each in (x, *model.parameters())])
    return out, gradients, torch.get_rng_state(), {event.name for event in profile.events()}


def assert_same_step(plain, converted, *inputs, order=1):
    found, expected = (step(model, *inputs, order=order) for model in (converted, plain))
    assert_close(found[0], expected[0], 1e-4)
    assert_close(found[1], expected[1], 1e-4)
    assert torch.equal(found[2], expected[2])
    return found[3]


DROPOUTS = {
    "function": lambda x: F.dropout(x, 0.3),
    "module": torch.nn.Dropout(0.6),
    "in place": torch.nn.Dropout(0.5, inplace=True),
    "torch.dropout": lambda x: torch.dropout(x, 0.2, train=True),
    "transposed": lambda x: F.dropout(x.t(), 0.4).t(),
}


@pytest.mark.parametrize("between", DROPOUTS.values(), ids=DROPOUTS)
@pytest.mark.parametrize("order", [1, 2])
def test_dropout_drops_torchs_elements(graph, between, order):
    assert "aten::bernoulli_" not in assert_same_step(*twins(Net(between)), *graph, order=order)


@pytest.mark.parametrize("p", [0, 0.0, 1, 1.0])
def test_the_extremes_are_left_to_torch(graph, p):
    assert_same_step(*twins(Net(torch.nn.Dropout(p))), *graph)


@pytest.mark.parametrize("make", [lambda: GAT(64, 64, 2, heads=4, dropout=0.4)])
@pytest.mark.parametrize("v2", [False, True])
def test_attention_dropout(graph, make, v2):
    model = GATv2Conv(64, 16, heads=4, dropout=0.4) if v2 else make()
    x, edge_index = graph
    assert "aten::bernoulli_" not in assert_same_step(*twins(model), x, edge_index.repeat(1, 4))


class Checkpointed(Net):
    def __init__(self, reentrant, whole):
        layers = torch.nn.Linear(64, 64), torch.nn.BatchNorm1d(64), torch.nn.ReLU()
        super().__init__(torch.nn.Sequential(*layers, torch.nn.Dropout(0.5)))
        self.reentrant, self.whole = reentrant, whole

    def forward(self, x, edge_index):
        if self.whole:
            return checkpoint(super().forward, x, edge_index, use_reentrant=self.reentrant)
        return self.conv(checkpoint(self.between, x, use_reentrant=self.reentrant), edge_index)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("whole", [False, True])
def test_a_checkpoint_reruns_the_same_dropout(graph, reentrant, whole):
    assert_same_step(*twins(Checkpointed(reentrant, whole)), *graph)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("momentum", [0.1, None])
def test_linear_batch_norm_and_relu(graph, order, momentum):
    x, edge_index = graph
    between = torch.nn.Sequential(
        torch.nn.Linear(64, 37),
        torch.nn.BatchNorm1d(37, momentum=momentum),
        torch.nn.ReLU(),
        torch.nn.Linear(37, 64),
    )
    plain, converted = twins(Net(between))
    ran = assert_same_step(plain, converted, x + 3, edge_index, order=order)
    assert {"scv_torch::batch_norm", "scv_torch::relu"} <= ran
    assert "aten::linear" not in ran
    for found, expected in zip(converted.buffers(), plain.buffers(), strict=True):
        assert_close(found, expected)
    assert_same_step(plain.eval(), converted.eval(), x, edge_index)


@pytest.mark.parametrize("order", [1, 2])
def test_concatenation(graph, order):
    net = Net(lambda x: torch.cat([x[:, :30].square(), x.t()[30:].t()], dim=-1))
    assert "Concatenation" in assert_same_step(*twins(net), *graph, order=order)


def test_batch_norm_far_from_zero():
    x, norm = 1e4 + torch.randn(5000, 20), torch.nn.BatchNorm1d(20)
    expected = copy.deepcopy(norm).double()(x.double())
    assert_close(norm.to_scv()(x).double(), expected, 1e-5)


def test_only_the_forward_is_affected(graph, monkeypatch):
    modes = []

    def spy(x):
        modes.append(_get_current_function_mode())
        return x if len(modes) < 3 else 1 / 0

    class OnData(Net):
        def forward(self, data):
            return super().forward(data.x, data.edge_index)

    model = OnData(spy).to_scv()
    model(Data(*graph))
    monkeypatch.undo()
    model(Data(graph[0][:5], graph[1][:, :9] % 5))
    graph = graph[0].repeat(3, 1), graph[1]
    with pytest.raises(ZeroDivisionError):
        model(Data(*graph))
    assert _get_current_function_mode() is None
    with pytest.raises(ZeroDivisionError):
        scv_torch.from_scv(model)(Data(*graph))
    assert [mode is not None for mode in modes] == [True, False, True, False]
    assert type(model) is OnData


def test_a_forward_with_stars_is_converted_and_can_still_be_traced(graph):
    class Starred(Net):
        def forward(self, x, edge_index, *, scale=2.0, **unused):
            return self.conv(self.between(x), edge_index) * scale

    class Leaves(torch.fx.Tracer):
        def is_leaf_module(self, module, name):
            return True

    plain, converted = twins(Starred(torch.nn.Dropout(0.5)))
    assert "aten::bernoulli_" not in assert_same_step(plain, converted, *graph)
    assert str(Leaves().trace(converted)) == str(Leaves().trace(plain))
    compiled = torch.compile(converted.eval(), fullgraph=True, backend="eager")
    assert_close(compiled(*graph, scale=3.0), plain.eval()(*graph, scale=3.0))


def test_torchs_errors_are_kept(graph):
    with pytest.raises(ValueError, match="dropout probability"):
        Net(lambda x: F.dropout(x, 1.5)).to_scv()(*graph)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        Net(torch.nn.Linear(63, 64)).to_scv()(*graph)


@pytest.mark.parametrize("index_type", [torch.int64, torch.int32])
def test_a_patch_on_torch_applies_once(monkeypatch, index_type):
    plain, converted = twins(Stack([GCNConv(64, 8), GCNConv(8, 8)], activation=lambda x: F.elu(x)))
    monkeypatch.setattr(F, "elu", lambda x, elu=F.elu, **settings: 2 * elu(x, **settings))
    x, edge_index = torch.randn(3000, 64), random_edges(3000, 9000)
    assert_close(converted(x, edge_index.to(index_type)), plain(x, edge_index))
