import copy
import pickle
import threading

import pytest
import torch
from helpers import MODELS, random_edges
from torch.nn import Linear
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode
from torch_geometric.nn import (
    APPNP,
    GCN,
    EdgeConv,
    GATConv,
    GCNConv,
    GENConv,
    GINConv,
    MessagePassing,
    ResGatedGraphConv,
    RGCNConv,
    SAGEConv,
    SimpleConv,
    TransformerConv,
)

import scv_torch
from scv_torch import SCVTensor
from scv_torch.hw import HardwareConfig, VPESimulator, record
from scv_torch.hw.ops import Aggregation, Combination, EdgePass
from scv_torch.ops import observe

pytestmark = pytest.mark.any_size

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
        if not isinstance(op, EdgePass)
    ]


def recorded(model, *inputs, backward=False):
    with record(model.to_scv(), backward=backward) as stream:
        out = model(*inputs)
        if backward:
            out.sum().backward()
    return stream


def listed(stream):
    return {name for _, name in stream.unmodelled}


class Messages(MessagePassing):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, edge_index):
        return self.propagate(edge_index, x=x)

    def message(self, x_j):
        return self.function(x_j)


class Around(torch.nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function, self.conv = function, GCNConv(24, 24)
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x, edge_index):
        return self.function(self, x, edge_index)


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
    "gated": lambda: ResGatedGraphConv(24, 8),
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


# Of each pass over the edges: its operations, its multiply-adds, and the features that it reads
# from a source and that it writes. They describe the accelerator's work, whatever the CPU does.
PASSES = {
    "transformer": (
        lambda: TransformerConv(24, 4, heads=2),
        [
            (16, 0, 8, 2),
            (2, 0, 0, 2),
            (6, 0, 0, 2),
            (8, 0, 0, 2),
            (0, 8, 8, 2),
            (20, 0, 0, 4),
            (10, 0, 0, 2),
            (16, 0, 8, 16),
        ],
    ),
    "softmax aggregation": (
        lambda: GENConv(24, 24, learn_t=True),
        [(72, 0, 24, 24), (120, 0, 24, 24), (168, 0, 24, 24), (432, 0, 24, 49), (240, 0, 24, 25)],
    ),
    "wide network": (
        lambda: EdgeConv(torch.nn.Sequential(Linear(48, 80), torch.nn.ReLU(), Linear(80, 80))),
        [(240, 6400, 80, 80), (480, 19200, 80, 240)],
    ),
}


@pytest.mark.parametrize("name", PASSES)
def test_the_cpus_fused_softmax_and_kept_maps_do_not_show_in_the_stream(name, graph, set_threads):
    set_threads(2)
    make, expected = PASSES[name]
    layer, (x, edge_index) = make().to_scv(), graph
    with record(layer, backward=True) as stream:
        layer(x.requires_grad_(), edge_index).sum().backward()
    assert expected == [
        (
            op.operations,
            op.multiply_adds,
            op.source_width,
            op.to_sources + op.to_destinations + op.to_edges,
        )
        for op in stream.ops
        if isinstance(op, EdgePass)
    ]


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
    assert recorded is stream.ops[3].graph
    assert stream.unmodelled == {("GCN", "backward pass"): 1}
    assert "backward=True" in str(VPESimulator().replay(stream))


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


def test_attention_is_charged_for_its_scores_and_softmax(graph):
    stream = recorded(GATConv(24, 4, heads=3), *graph)
    *passes, weighted_sum = stream.ops[2:]
    assert (weighted_sum.reduce, weighted_sum.width, weighted_sum.heads) == ("attention", 12, 3)
    assert [(op.graph, op.to_edges) for op in passes] == [(weighted_sum.graph, 3)] * 3
    assert all(op.cycles and op.energy_joules for op in VPESimulator().replay(stream).ops)


def test_a_message_costs_more_than_a_plain_one(graph):
    x, edge_index = torch.randn(NODES, 128), graph[1]
    plain, fused, unfused = (
        recorded(Messages(function), x, edge_index)
        for function in (lambda x_j: x_j, torch.relu, lambda x_j: x_j.sort().values)
    )
    (only,) = fused.ops
    assert only.graph.fingerprint() == plain.ops[0].graph.fingerprint()
    assert (only.source_width, only.operations, only.to_destinations) == (128, 128, 128)
    assert [op.reduce for op in unfused.ops] == ["gather", "sum"] and listed(unfused) == {"sort"}
    assert unfused.ops[0].graph.col.tolist() == edge_index[0].tolist()
    for format in ("scv-z", "csr", "csc"):
        least, more, most = (
            VPESimulator().replay(each, format).total for each in (plain, fused, unfused)
        )
        assert least.cycles <= more.cycles and least.cycles < most.cycles
        assert least.compute_cycles < more.compute_cycles
        assert least.energy_joules < more.energy_joules < most.energy_joules


def test_a_linear_map_that_moves_to_the_nodes_is_recorded_there(graph):
    stream = recorded(EdgeConv(torch.nn.Linear(48, 6)), *graph)
    assert outline(stream) == [("nn", NODES, 24, 6)] * 2
    assert (stream.ops[2].reduce, stream.ops[2].graph.nnz) == ("max", EDGES)


def test_an_aggregation_that_is_not_modelled_is_listed(graph):
    stream = recorded(GINConv(torch.nn.Identity(), aggr="mul"), *graph)
    assert outline(stream) == [("GINConv", "gather", 24, 1)] and "scatter_reduce" in listed(stream)


def test_the_report_says_when_no_aggregation_was_recorded(graph):
    stream = recorded(torch.nn.Linear(24, 4), graph[0])
    assert "No aggregation was recorded" in str(VPESimulator().replay(stream))


def test_a_large_call_keeps_its_faster_steps_and_lists_them():
    model = GCN(128, 128, 2, dropout=0.5, norm="batch_norm", jk="cat").to_scv()
    inputs, results = (torch.randn(2048, 128), random_edges(2048, 4000)), []
    for context in (torch.enable_grad(), record(model, backward=True)):
        torch.manual_seed(0)
        with context as stream:
            out = model(*inputs)
            results.append([out, *torch.autograd.grad(out.square().sum(), model.parameters())])
    assert all(map(torch.equal, *results))
    assert {"dropout", "batch_norm", "dropout (backward)"} <= listed(stream)
    assert outline(stream).count(("lin", 2048, 256, 128)) == 1


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: torch.einsum("ij,kj->ki", x, x), "einsum"),  # Its result is a view.
        (lambda x: x.max(1).values, "max"),
        (lambda x: x.clone().relu_(), "relu"),
        (Doubled.apply, "Doubled"),
    ],
)
def test_other_work_is_listed_in_both_directions(graph, function, name):
    model = Around(lambda self, x, edges: function(self.conv(x, edges)))
    stream = recorded(model, *graph, backward=True)
    assert set(stream.unmodelled) == {
        ("Around", "mul" if name == "Doubled" else name),
        ("Around", f"{name} (backward)"),
    }


def test_a_training_step_of_gcn(graph):
    stream = recorded(GCN(24, 32, 2, 8), *graph, backward=True)
    assert [op.backward for op in stream.ops] == [False] * 4 + [True] * 5
    assert outline(stream)[4:] == [
        ("convs.1", "sum", 8, 1),
        ("convs.1", NODES, 8, 32),
        ("convs.1", 32, NODES, 8),
        ("convs.0", "sum", 32, 1),
        ("convs.0", 24, NODES, 32),  # The features need no gradient.
    ]
    forward, backward = stream.ops[3].graph, stream.ops[4].graph
    assert sorted(zip(forward.col, forward.row, strict=True)) == list(
        zip(backward.row, backward.col, strict=True)
    )
    assert "backward=True" not in str(VPESimulator().replay(stream))


@pytest.mark.parametrize(
    "build",
    [
        Mixed,
        lambda: SAGEConv(24, 32, aggr="max"),
        lambda: TransformerConv(24, 4, heads=2),
        lambda: Around(lambda self, x, _: self.lin(x.view(4, -1, 24)).relu_(), lin=Linear(24, 3)),
        lambda: Around(lambda self, x, _: x.view(4, -1, 24).mT @ x.view(4, -1, 24)),
    ],
)
def test_dense_products_add_up_to_what_torch_counts(graph, build):
    model, x = build(), graph[0].requires_grad_()
    with FlopCounterMode(display=False) as counter:
        model(x, graph[1]).sum().backward()
    ops = [op for op in recorded(model, *graph, backward=True).ops if isinstance(op, Combination)]
    assert sum(2 * op.rows * op.inputs * op.outputs for op in ops) == counter.get_total_flops()


@pytest.mark.parametrize(("types", "blocks"), [(2, None), (2, 2), (40, None), (40, 2)])
def test_each_dense_product_of_rgcn_has_two_gradients(graph, types, blocks):
    model, x = RGCNConv(24, 4, types, num_blocks=blocks), graph[0].requires_grad_()
    stream = recorded(model, x, graph[1], torch.randint(types, (EDGES,)), backward=True)
    work = [0, 0]
    for op in stream.ops:
        work[op.backward] += isinstance(op, Combination) and op.rows * op.inputs * op.outputs
    assert work[1] == 2 * work[0] > 2 * NODES * 24 * 4


@pytest.mark.parametrize(
    "build",
    [
        lambda: GATConv(24, 4, heads=2),
        lambda: SimpleConv("max"),
        lambda: Messages(torch.tanh),
        lambda: Messages(lambda x_j: x_j.sort().values),
    ],
)
def test_work_on_the_graph_costs_no_less_backward(graph, build):
    stream = recorded(build(), graph[0].requires_grad_(), graph[1], backward=True)
    cycles = [0, 0]
    for op in VPESimulator().replay(stream).ops:
        cycles[op.backward] += op.compute_cycles * (op.kind == "aggregation")
    assert cycles[1] > 0.8 * cycles[0] > 0


def test_a_learned_weight_of_the_edges_gets_a_pass(graph):
    weight = torch.rand(EDGES, requires_grad=True)
    _, gradient = recorded(SimpleConv(), *graph, weight, backward=True).ops
    assert (gradient.multiply_adds, gradient.to_edges, gradient.backward) == (24, 1, True)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoints_second_run_is_recorded(graph, reentrant):
    def run(self, x, edges):
        return checkpoint(lambda x: self.conv(self.lin(x), edges), x, use_reentrant=reentrant)

    model = Around(run, lin=Linear(24, 24))
    stream = recorded(model, graph[0].requires_grad_(), graph[1], backward=True)
    assert outline(stream)[:3] == outline(stream)[3:6] and len(stream.ops) == 11


def test_a_backward_pass_after_the_block_changes_nothing(graph):
    model = Mixed().to_scv()
    with record(model, backward=True) as stream:
        out = model(*graph)
    before = list(stream.ops), dict(stream.unmodelled)
    out.sum().backward()
    assert (stream.ops, stream.unmodelled) == before


def test_layers_are_known_however_they_are_called(graph):
    model = Mixed().to_scv()
    with record(model) as stream:
        model.forward(*graph)
        model.spread.forward(*graph)
        graph[0][:, :12] @ model.weight
        SCVTensor.from_edge_index(graph[1], size=(NODES, NODES)) @ graph[0]
    layers = ["embed", "spread", "spread", "Mixed", "spread", "spread", "Mixed"]
    assert [op.layer for op in stream.ops] == layers and "work on a graph" in listed(stream)


def test_recording_leaves_nothing_in_the_model_or_its_copies(graph):
    model = Mixed().to_scv()
    model(*graph)
    before = [set(vars(module)) for module in model.modules()]
    with record(model):
        copied = pickle.loads(pickle.dumps(model.embed))
    assert [set(vars(module)) for module in model.modules()] == before
    assert set(vars(copied)) == before[1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_the_element_type_is_recorded(graph, dtype):
    stream = recorded(GCNConv(24, 4).to(dtype), graph[0].to(dtype), graph[1], backward=True)
    assert {f"torch.{op.dtype}" for op in stream.ops} == {str(dtype)}


@pytest.mark.parametrize(
    "build",
    [
        lambda: GCNConv(24, 24),
        lambda: Messages(torch.relu),
        lambda: Around(lambda self, x, adj: adj @ x),
    ],
)
def test_an_scv_tensors_own_height_and_order(build):
    x, edges = torch.randn(2000, 24), random_edges(2000, 4000)
    adj = SCVTensor.from_edge_index(edges, size=(2000, 2000), height=16, order="row")
    stream = recorded(build(), x, adj)
    own, usual = (VPESimulator().replay(stream, format) for format in ("recorded", "scv-z"))
    alike = VPESimulator(HardwareConfig(height=16)).replay(stream, "scv")
    assert own.aggregation == alike.aggregation != usual.aggregation
    assert "height 16 and order 'row'" in str(usual) and not own.notes and not alike.notes


def test_an_edge_index_has_no_format_of_its_own(graph):
    stream = recorded(GCNConv(24, 4), *graph)
    own, usual = (VPESimulator().replay(stream, format) for format in ("recorded", "scv-z"))
    assert own.total == usual.total and not usual.notes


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
