import copy
import gc
import re

import pytest
import torch
from helpers import (
    MODELS,
    assert_close,
    assert_fused,
    assert_same,
    assert_same_inference,
    last_runs,
    twins,
)
from torch_geometric.nn import GCN, GATConv
from torch_geometric.transforms import NormalizeFeatures

from scv_torch import datasets
from scv_torch._native import core

pytestmark = pytest.mark.any_size


@pytest.mark.parametrize("name", ["cora", "citeseer", "photo", "computers"])
def test_the_four_models_match_pyg(data_root, name):
    data = datasets.load(name, data_root, download=False)
    for model in MODELS.values():
        plain, converted = twins(model(data.num_features, 64, 2, 16).eval())
        assert_same_inference(plain, converted, data.x, data.edge_index)
        assert_fused(converted)


@pytest.mark.parametrize("name", ["photo", "computers"])
@pytest.mark.parametrize(
    ("schedule", "register_bytes", "ran"),
    [
        ("auto", 2048, "SCV-Z, height 3$"),
        ("auto", 512, "SCV-Z, height 1$"),
        ("vector", 512, "SCV-Z, .* in the paper's order"),
    ],
    ids=["as with AVX-512", "as with AVX2", "vector"],
)
def test_both_schedules_match_pyg_in_training(
    monkeypatch, data_root, name, schedule, register_bytes, ran
):
    monkeypatch.setattr(core, "register_bytes", lambda: register_bytes)
    gc.collect()  # Or an earlier test's model would lend this one its plans.
    data = datasets.load(name, data_root, download=False)
    x = (data.x @ torch.randn(data.num_features, 24) / 20).requires_grad_()
    for model in MODELS.values():
        # A smooth activation: a ReLU's gradient jumps where rounding changes its input's sign.
        plain, converted = twins(model(24, 32, 2, 8, act="tanh"), schedule)
        assert_same(plain, converted, x, data.edge_index, tolerance=1e-3)
        assert all(re.search(ran, line) for line in last_runs(converted))


class PapersGAT(torch.nn.Module):
    def __init__(self, inputs, classes):
        super().__init__()
        self.first = GATConv(inputs, 8, heads=8, dropout=0.6)
        self.last = GATConv(64, classes, dropout=0.6)

    def forward(self, x, edge_index):
        x = torch.nn.functional.elu(self.first(torch.nn.functional.dropout(x, 0.6), edge_index))
        return self.last(torch.nn.functional.dropout(x, 0.6), edge_index)


@pytest.mark.any_size(False)
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(("name", "steps"), [("pubmed", 2), ("computers", 2), ("cnr-2000", 1)])
def test_training_steps_at_users_thresholds(data_root, name, steps, kind):
    data = datasets.load(name, data_root, download=False)
    x, y = torch.randn(data.num_nodes, 16), torch.randint(7, (data.num_nodes,))
    model = PapersGAT(16, 7) if kind == "gat" else MODELS[kind](16, 32, 2, 7, act="tanh")
    plain, converted = twins(model)
    for step in range(steps):
        sides = []
        for each in (converted, plain):
            torch.manual_seed(step)
            each.zero_grad()
            out = each(x, data.edge_index)
            torch.nn.functional.cross_entropy(out, y).backward()
            torch.optim.SGD(each.parameters(), lr=0.1).step()
            sides.append((out.detach(), torch.cat([p.grad.flatten() for p in each.parameters()])))
        for pair in zip(*sides, strict=True):
            assert_close(*pair, 1e-3)
        assert_fused(converted)


@pytest.fixture(scope="module")
def cora(data_root):
    return NormalizeFeatures()(datasets.load("cora", data_root, download=False))


def train(model, data, epochs=200):
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    for _ in range(epochs):
        optimiser.zero_grad()
        out = model(data.x, data.edge_index)
        torch.nn.functional.cross_entropy(out[data.train_mask], data.y[data.train_mask]).backward()
        optimiser.step()
    return model.eval()


@torch.no_grad()
def accuracy(model, data):
    correct = model(data.x, data.edge_index).argmax(1) == data.y
    return 100 * float(correct[data.test_mask].float().mean())


def test_a_trained_gcn_keeps_its_accuracy(cora):
    plain = train(GCN(cora.num_features, 16, 2, 7, dropout=0.5), cora)
    assert accuracy(plain, cora) > 79
    assert accuracy(copy.deepcopy(plain).to_scv(), cora) == accuracy(plain, cora)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_training_ends_where_pyg_does(cora, model):
    plain = model(cora.num_features, 16, 2, 7)
    converted = copy.deepcopy(plain).to_scv()
    expected = accuracy(train(plain, cora), cora)
    assert expected > 65
    assert abs(accuracy(train(converted, cora), cora) - expected) <= 0.5 + 1e-4
    assert_fused(converted)
