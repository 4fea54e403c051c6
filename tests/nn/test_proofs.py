"""A fast path runs only where it is known to equal the installed PyG."""

import functools
import importlib
import inspect
import textwrap

import pytest
import torch
from helpers import LAYERS, MODELS, assert_close, assert_same, last_runs, twins
from torch.nn import functional
from torch_geometric.nn import (
    GCN,
    MLP,
    EdgeConv,
    GATConv,
    GCNConv,
    GINConv,
    GraphConv,
    Linear,
    MessagePassing,
    SAGEConv,
    aggr,
)
from torch_geometric.nn.conv import gat_conv, gcn_conv
from torch_geometric.nn.models.basic_gnn import BasicGNN
from torch_geometric.utils import _softmax

import scv_torch
from scv_torch.nn.verify import proof

pytestmark = pytest.mark.any_size


def gin():
    return GINConv(MLP([8, 4, 4], norm=None))


def sequential_gin():
    return LAYERS["gin"](8, 4)


@pytest.mark.parametrize(
    ("make", "owner", "name"),
    [
        (lambda: GCNConv(8, 4), gcn_conv, "gcn_norm"),
        (lambda: GCNConv(8, 4), gcn_conv, "scatter"),
        (lambda: GCNConv(8, 4), GCNConv, "propagate"),
        (lambda: GCNConv(8, 4), Linear, "forward"),
        (lambda: SAGEConv(8, 4), MessagePassing, "_index_select"),
        (lambda: SAGEConv(8, 4), functional, "linear"),
        (lambda: SAGEConv(8, 4), aggr.base, "scatter"),
        (lambda: SAGEConv(8, 4), aggr.MeanAggregation, "reduce"),
        (lambda: GraphConv(8, 4), aggr.SumAggregation, "forward"),
        (lambda: GATConv(8, 4), gat_conv, "softmax"),
        (lambda: GATConv(8, 4), _softmax, "scatter"),
        (lambda: GATConv(8, 4), functional, "leaky_relu"),
        (lambda: EdgeConv(torch.nn.ELU()), functional, "elu"),
        (gin, MLP, "forward"),
        (sequential_gin, torch.nn.Sequential, "forward"),
        (sequential_gin, torch.nn.Linear, "forward"),
        (lambda: GCN(8, 4, 2), BasicGNN, "forward"),
        (lambda: GCN(8, 4, 2), torch.nn.ReLU, "forward"),
        (lambda: GCN(8, 4, 2), torch.nn.Identity, "forward"),
        (lambda: GCN(8, 4, 2), GCNConv, "__call__"),
    ],
)
def test_a_patch_that_only_counts_its_calls_runs(make, owner, name, inputs):
    plain, converted = twins(make())
    converted(*inputs)
    before, calls, original = last_runs(converted), [], getattr(owner, name)

    @functools.wraps(original)
    def counting(*args, **kwargs):
        calls.append(name)
        return original(*args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, counting)
        expected, count = plain(*inputs), len(calls)
        assert_close(converted(*inputs), expected)
        assert len(calls) == 2 * count > 0
    converted(*inputs)
    assert last_runs(converted) == before


def release(monkeypatch, owner, name, *edits):
    """Replaces a function with an edited one from the same file, as another release would."""
    function = getattr(owner, name)
    text = textwrap.dedent(inspect.getsource(function))
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    made = {}
    exec(compile(text, function.__code__.co_filename, "exec"), function.__globals__, made)
    monkeypatch.setattr(owner, name, made[name])


@pytest.mark.parametrize(
    ("make", "owner", "name", "old", "new"),
    [
        (lambda: GCNConv(8, 4), gcn_conv, "gcn_norm", "idx = col if", "idx = row if"),
        (lambda: GCNConv(8, 4), GCNConv, "message", "* x_j", "* x_j.detach()"),
        (lambda: SAGEConv(8, 4, normalize=True), SAGEConv, "forward", "p=2.", "p=1."),
        (lambda: GATConv(8, 4, dropout=0.5), GATConv, "edge_update", "=self.training", "=False"),
        (gin, GINConv, "forward", "1 + self.eps", "2 + self.eps"),
        (gin, MLP, "forward", "x = lin(x)", "x = 2 * lin(x)"),
        (gin, Linear, "forward", "self.bias)", "None) + 0 * self.bias"),
        (lambda: GraphConv(8, 4), aggr.SumAggregation, "forward", "'sum'", "'mean'"),
        (lambda: GCN(8, 4, 2), BasicGNN, "forward", "self.dropout(x)", "self.dropout(x) + 1"),
    ],
)
def test_another_release_is_followed(make, owner, name, old, new, inputs, monkeypatch):
    plain, converted = twins(make())
    converted(*inputs)
    release(monkeypatch, owner, name, (old, new))
    assert_same(plain, converted, *inputs)


def test_only_the_settings_that_differ_lose_the_kernel(inputs, monkeypatch):
    ones = "edge_weight = torch.ones(edge_index.size(1), dtype=dtype)"
    fix = f"if edge_weight is None: {ones}\n    assert flow"
    release(monkeypatch, gcn_conv, "gcn_norm", ("assert flow", fix))
    for improved, weight in [(False, None), (True, torch.rand(300)), (True, None)]:
        plain, converted = twins(GCNConv(8, 4, improved=improved))
        assert_same(plain, converted, *inputs, weight)
        differs = improved and weight is None
        assert ("installed GCNConv gives other results" in scv_torch.summary(converted)) == differs
        assert ("GCN kernel" in scv_torch.summary(converted)) != differs


def test_return_attention_weights_false_follows_pyg(inputs, monkeypatch):
    plain, converted = twins(GATConv(8, 4))
    results = [each(*inputs, return_attention_weights=False) for each in (converted, plain)]
    torch.testing.assert_close(*results)
    if isinstance(results[1], tuple):
        return  # Older releases of PyG need no edit to return the weights.
    assert "GAT kernel" in scv_torch.summary(converted)
    edit = "if return_attention_weights:", "if return_attention_weights is not None:"
    release(monkeypatch, GATConv, "forward", edit)
    results = [each(*inputs, return_attention_weights=False) for each in (converted, plain)]
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("first", [False, True])
def test_a_new_argument(first, inputs, monkeypatch):
    old = "size: Size = None,"
    signature = old, f"gain=1, {old}" if first else f"{old} gain=1,"
    release(monkeypatch, SAGEConv, "forward", signature, ("return out", "return gain * out"))
    plain, converted = twins(SAGEConv(8, 4))
    assert_same(plain, converted, *inputs, gain=3)
    assert_same(plain, converted, *inputs, *([3] if first else [None, 3]))
    assert "arguments" in scv_torch.summary(converted)
    assert_same(plain, converted, *inputs)
    assert "SAGE kernel" in scv_torch.summary(converted)


def test_a_new_argument_of_the_stack(inputs, monkeypatch):
    signature = "batch: OptTensor = None,", "gain=1, batch: OptTensor = None,"
    release(monkeypatch, BasicGNN, "forward", signature, ("return x", "return gain * x"))
    assert_same(*twins(GCN(8, 4, 2)), *inputs, gain=3)
    assert_same(*twins(GCN(8, 4, 2)), *inputs, None, None, 3)


@pytest.mark.parametrize("model", [GCNConv(8, 4), GCN(8, 4, 2)])
def test_wrong_arguments_get_pygs_error(model, inputs):
    with pytest.raises(TypeError, match="forward.. got an unexpected keyword argument 'relu'"):
        twins(model)[1](*inputs, relu=True)
    with pytest.raises(TypeError, match="forward.. missing.*edge_index"):
        twins(model)[1](inputs[0])


def test_an_override_in_a_file_named_like_generated_code(tmp_path, monkeypatch, inputs):
    (tmp_path / "negated_propagate.py").write_text(
        "from torch_geometric.nn import SAGEConv\n"
        "class Negated(SAGEConv):\n"
        "    def propagate(self, *args, **kwargs):\n"
        "        return -super().propagate(*args, **kwargs)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    plain, converted = twins(importlib.import_module("negated_propagate").Negated(8, 4))
    assert_same(plain, converted, *inputs)
    assert "propagate is overridden" in scv_torch.summary(converted)


def test_a_patch_of_the_converted_class(inputs):
    plain, converted = twins(SAGEConv(8, 4))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(converted), "message", lambda self, x_j: -x_j)
        plain.message = lambda x_j: -x_j
        assert_same(plain, converted, *inputs)


def test_compiled_code_notices_a_later_patch(inputs, monkeypatch):
    torch.compiler.reset()
    plain, converted = twins(SAGEConv(8, 4))
    compiled = torch.compile(converted, backend="eager", fullgraph=True)
    assert_close(compiled(*inputs), plain(*inputs))
    monkeypatch.setattr(SAGEConv, "message", lambda self, x_j: -x_j)
    assert_close(compiled(*inputs), plain(*inputs))


@pytest.mark.filterwarnings("ignore")
def test_a_script_never_skips_a_patched_aggregation(monkeypatch):
    converted = GraphConv(8, 4).to_scv()
    monkeypatch.setattr(aggr.SumAggregation, "forward", lambda self, x, *args: x)
    with pytest.raises(RuntimeError, match="SumAggregation is patched"):
        torch.jit.script(converted)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_trial_leaves_no_trace(model, mode, inputs, monkeypatch):
    converted = model(8, 8, 2, dropout=0.5).to_scv()
    monkeypatch.setattr(proof, "_verdicts", {})
    runs = []
    for _ in range(2):  # With trials, and without.
        saved = []
        torch.manual_seed(3)
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda each, saved=saved: saved.append(each.shape) or each, lambda each: each
        )
        with mode(), hooks:
            out = converted(*inputs)
        runs.append((out.tolist(), saved, torch.get_rng_state().tolist()))
        assert all("kernel" in line for line in last_runs(converted))
    assert proof._verdicts and runs[0] == runs[1]
    assert all(each.grad is None for each in converted.parameters())
