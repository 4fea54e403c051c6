import copy
import threading

import pytest
import torch
from helpers import MODELS, random_edges
from torch_geometric.nn import (
    APPNP,
    GCN,
    EdgeConv,
    GATConv,
    GCNConv,
    GINConv,
    SAGEConv,
    TransformerConv,
)

import scv_torch
from scv_torch.hw import VPESimulator, record
from scv_torch.hw.stream import Aggregation
from scv_torch.ops import observe

NODES, EDGES = 80, 400


@pytest.fixture
def graph():
    return torch.randn(NODES, 24).relu(), random_edges(NODES, EDGES)


def outline(stream):
    return [
        (op.layer, op.reduce, op.width, op.heads)
        if isinstance(op, Aggregation)
        else (op.layer, op.rows, op.inputs, op.outputs)
        for op in stream.ops
    ]


class Mixed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.norm = torch.nn.Linear(24, 12), torch.nn.LayerNorm(12)
        self.spread, self.weight = APPNP(2, 0.1), torch.nn.Parameter(torch.randn(12, 5))

    def forward(self, x, edge_index):
        x = self.spread(self.norm(self.embed(x)), edge_index)
        return (x @ self.weight).view(-1, 5).softmax(-1)


BUILDERS = {name: lambda kind=kind: kind(24, 32, 2, 8) for name, kind in MODELS.items()} | {
    "mixed": Mixed,
    "transformer": lambda: TransformerConv(24, 4, heads=2),
    "edge": lambda: EdgeConv(torch.nn.Linear(48, 6)),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("grad", [False, True])
def test_recording_changes_no_bit_and_no_kernel(graph, name, grad):
    model, simulator = BUILDERS[name]().to_scv(), VPESimulator()
    with torch.set_grad_enabled(grad):
        expected, kernels = model(*graph), scv_torch.summary(model)
        with record(model) as stream:
            assert torch.equal(model(*graph), expected)
        assert scv_torch.summary(model) == kernels
        with simulator.attach(model):
            assert torch.equal(model(*graph), expected)
    assert scv_torch.summary(model) == kernels
    assert simulator.report() == simulator.replay(stream)
    assert simulator.report().aggregation.macs > 0 and not observe.observers


def test_gcn_records_each_op_once_and_in_order(graph):
    model = GCN(24, 32, 2, 8).to_scv()
    with record(model) as stream:
        model(*graph).sum().backward()
    assert outline(stream) == [
        ("convs.0", NODES, 24, 32),
        ("convs.0", "sum", 32, 1),
        ("convs.1", NODES, 32, 8),
        ("convs.1", "sum", 8, 1),
    ]
    assert stream.ops[0].density == pytest.approx(float((graph[0] != 0).float().mean()))
    source, target = graph[1]
    loops = [(node, node) for node in range(NODES)]
    expected = sorted(
        [(t, s) for s, t in zip(source.tolist(), target.tolist(), strict=True) if s != t] + loops
    )
    recorded = stream.ops[1].graph
    assert list(zip(recorded.row, recorded.col, strict=True)) == expected
    assert recorded is stream.ops[3].graph and not stream.unmodelled


def test_torchs_own_products_and_unmodelled_work_are_seen(graph):
    model = Mixed().to_scv()
    with record(model) as stream:
        model(*graph).exp()
    assert outline(stream) == [
        ("embed", NODES, 24, 12),
        *[("spread", "sum", 12, 1)] * 2,
        ("Mixed", NODES, 12, 5),
    ]
    assert {("norm", "layer_norm"), ("Mixed", "softmax")} <= set(stream.unmodelled)
    assert not {"view", "exp", "linear"} & {name for _, name in stream.unmodelled}
    assert "norm: layer_norm" in str(VPESimulator().replay(stream))


def test_attention_has_heads_and_its_softmax_is_listed(graph):
    model = GATConv(24, 4, heads=3).to_scv()
    with record(model) as stream:
        model(*graph)
    assert outline(stream)[-1] == ("GATConv", "attention", 12, 3)
    assert ("GATConv", "edge scores and softmax") in stream.unmodelled


def test_gathered_messages_are_a_combination_and_an_aggregation_per_edge(graph):
    model = EdgeConv(torch.nn.Linear(48, 6)).to_scv()
    with record(model) as stream:
        model(*graph)
    assert outline(stream) == [("nn", EDGES, 48, 6), ("EdgeConv", "max", 6, 1)]
    assert not any("scatter" in name for _, name in stream.unmodelled)


def test_an_aggregation_that_is_not_modelled_is_listed(graph):
    model = GINConv(torch.nn.Identity(), aggr="mul").to_scv()
    with record(model) as stream:
        model(*graph)
    assert not stream.ops and any("scatter" in name for _, name in stream.unmodelled)


def test_the_report_says_when_pyg_ran_every_aggregation(graph):
    model = SAGEConv(24, 4, aggr="median").to_scv()
    with record(model) as stream:
        model(*graph)
    assert "No aggregation ran" in str(VPESimulator().replay(stream))


def test_sparse_features_are_a_combination(graph):
    model = GCNConv(24, 4).to_scv()
    with record(model) as stream:
        model(graph[0].to_sparse(), graph[1])
    assert outline(stream)[0] == ("lin", NODES, 24, 4) and stream.ops[0].density < 0.6


def test_a_transform_is_refused_by_name(graph):
    model = GCNConv(24, 4).to_scv()
    with pytest.raises(ValueError, match="torch.func"), record(model):
        torch.vmap(lambda x: model(x, graph[1]))(graph[0][None])


def test_other_models_and_threads_are_not_recorded(graph):
    model, other = GCNConv(24, 4).to_scv(), GCNConv(24, 4).to_scv()
    with record(model) as stream:
        other(*graph)
        thread = threading.Thread(target=model, args=graph)
        thread.start()
        thread.join()
    assert not stream.ops


def test_attach_records_every_call_until_removed(graph):
    model, simulator = GCN(24, 32, 2, 8).to_scv(), VPESimulator()
    handle = simulator.attach(model)
    model(*graph)
    with pytest.raises(IndexError):
        model(graph[0], graph[1] + NODES)
    assert not observe.observers
    copy.deepcopy(model)(*graph)
    thread = threading.Thread(target=model, args=graph)
    thread.start()
    thread.join()
    handle.remove()
    model(*graph)
    assert len(simulator.report().ops) == 8


def test_attach_to_one_layer_of_a_stack(graph):
    model, simulator = GCN(24, 32, 2, 8).to_scv(), VPESimulator()
    expected = model(*graph)
    with simulator.attach(model.convs[1]):
        assert torch.equal(model(*graph), expected)
    assert [op.kind for op in simulator.report().ops] == ["combination", "aggregation"]


def test_a_compiled_model_is_recorded_eagerly(graph):
    model = GCN(24, 32, 2, 8).to_scv()
    compiled = torch.compile(model, backend="eager")
    with record(compiled) as stream:
        compiled(*graph)
    assert len(stream.ops) == 4


def test_overlapping_recordings_give_compilation_back(graph):
    model, inside, leave = GCNConv(24, 4).to_scv(), threading.Event(), threading.Event()

    def outlast():
        with record(model):
            inside.set()
            leave.wait()

    thread = threading.Thread(target=outlast)
    with record(model):
        thread.start()
        inside.wait()
    leave.set()
    thread.join()
    assert (
        torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")(torch.zeros(1))
        == 1
    )


def test_an_unconverted_model_is_refused():
    model = GCN(24, 32, 2, 8)
    with pytest.raises(ValueError, match=r"convs.0 is not converted.*to_scv"), record(model):
        pass
    with pytest.raises(ValueError, match="to_scv"):
        VPESimulator().attach(model)
