"""Models are converted as they are used, and their script cannot tell."""

import abc
import copy
import gc
import inspect
import io
import pickle
import re
import threading
import weakref

import cloudpickle
import pytest
import torch
import torch_geometric.nn as gnn
from helpers import assert_close, assert_fused, assert_same, random_edges, ways_of
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import GATv2Conv, GCNConv, MessagePassing, SAGEConv

import scv_torch
from scv_torch import _switches as switches
from scv_torch.nn.record import Way
from scv_torch.nn.state import state_of

NODES = 3000


@pytest.fixture
def graph():
    return torch.randn(NODES, 64, requires_grad=True), random_edges(NODES, 40_000)


class Plain(torch.nn.Module):
    """The same model, as the oracle."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def __call__(self, *args, **kwargs):
        with switches.paused():
            return self.model(*args, **kwargs)


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = GCNConv(64, 64), SAGEConv(64, 64)

    def forward(self, x: torch.Tensor, edges: torch.Tensor) -> torch.Tensor:
        return self.second(self.first(x, edges).relu(), edges)

    @torch.jit.export
    def score(self, z: torch.Tensor, edges: torch.Tensor, scale: float = 2.0) -> torch.Tensor:
        return (z[edges[0]] * z[edges[1]]).sum(-1) * scale


class Difference(MessagePassing):
    def forward(self, x, edges):
        return self.propagate(edges, x=x)

    def message(self, x_i, x_j):
        return (x_j - x_i).tanh()


MODELS = {
    "own class": Net,
    "own layer": lambda: Difference(aggr="mean"),
    "several aggregations": lambda: Difference(aggr=["sum", "mean"]),
    "softmax": lambda: gnn.GENConv(64, 64, learn_t=True, norm=None, num_layers=1),
    "attention": lambda: GATv2Conv(64, 16, heads=4),
    "stack": lambda: gnn.GIN(64, 64, 2, act="tanh"),
    "sequence": lambda: gnn.Sequential("x, e", [(GCNConv(64, 64), "x, e -> x"), torch.nn.Tanh()]),
    "lazy": lambda: SAGEConv(-1, 64),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_runs_fused_and_stays_as_it_was(name, graph):
    model = MODELS[name]()
    Plain(model)(*graph)
    looks = [(type(each), set(vars(each))) for each in model.modules()], repr(model)
    assert_same(Plain(model), model, *graph)
    model(*graph)
    assert ways_of(model) & {Way.PATH, Way.PROGRAM, Way.PRODUCT, Way.SEGMENT}
    assert ([(type(each), set(vars(each))) for each in model.modules()], repr(model)) == looks
    assert b"scv_torch" not in pickle.dumps(model)


def test_a_generated_model_is_converted(graph):
    x, edges = graph
    types = ["a", "b"], [("a", "to", "b"), ("b", "to", "a")]
    model = gnn.to_hetero(gnn.GraphSAGE(64, 64, 2), types)
    inputs = dict.fromkeys(types[0], x), dict.fromkeys(types[1], edges)
    assert_close(model(*inputs)["a"], Plain(model)(*inputs)["a"])
    assert_fused(model)


def test_any_method_is_watched_even_in_a_module_without_parameters(graph):
    class Decoder(torch.nn.Module):
        def forward(self, z, edges):
            return (z[edges[0]] * z[edges[1]]).sum(-1)

    model, decoder = pickle.loads(pickle.dumps(Net())), Decoder()
    assert_close(model.score(*graph, scale=1.0), decoder.forward(*graph))
    assert Way.PROGRAM in ways_of(model) & ways_of(decoder)


def test_a_method_may_run_while_the_model_is_being_built(graph):
    class Early(torch.nn.Module):
        def __init__(self):
            width = self.width()
            super().__init__()
            self.width()
            self.table = torch.nn.Embedding(NODES, width)

        def width(self):
            return 64

        def scores(self):
            return (self.table.weight[graph[1][0]] * self.table.weight[graph[1][1]]).sum(-1)

    Early()
    (model := Early()).scores()
    assert Way.PROGRAM in ways_of(model)


def test_hooks_and_the_code_around_a_layer_see_its_own_class(graph):
    conv, seen = GCNConv(64, 64), []
    conv.register_forward_pre_hook(lambda layer, _: seen.append(type(layer)))
    conv.register_forward_hook(lambda layer, *_: seen.append(type(layer)))
    conv(*graph)
    with pytest.raises((IndexError, RuntimeError)):
        conv(graph[0][:5], graph[1])
    assert {*seen, type(conv)} == {GCNConv} and type(conv.aggr_module) is gnn.SumAggregation


def test_a_layer_that_asks_for_its_class_keeps_it(graph):
    class Own(GCNConv):
        def forward(self, x, edges):
            return super(self.__class__, self).forward(x, edges) * (type(self) is Own)

    assert_same(Plain(conv := Own(64, 64)), conv, *graph)


def test_methods_look_as_they_were_written():
    model = Net()
    assert inspect.isfunction(Net.score) and inspect.ismethod(model.score)
    assert list(inspect.signature(model.score).parameters) == ["z", "edges", "scale"]
    assert inspect.getfullargspec(model.score).args == ["self", "z", "edges", "scale"]
    assert "edge_weight" in model.first.forward.__code__.co_varnames
    assert model.score.__name__ == "score" and "sum(-1)" in inspect.getsource(model.score)


def test_every_kind_of_parameter_is_passed_on():
    class Odd(torch.nn.Module):
        def forward(self, a, b=2, /, c=3, *args, d, e=5, **kwargs):
            return a, b, c, args, d, e, kwargs

        @torch.no_grad()
        def other(self, a, b=2, c=3):
            return a, b, c, super().extra_repr()

    assert Odd()(1, d=4) == (1, 2, 3, (), 4, 5, {})
    assert Odd()(1, 0, 0, 7, d=4, e=0, a=8) == (1, 0, 0, (7,), 4, 0, {"a": 8})
    assert Odd().other(1, c=0) == (1, 2, 0, "")
    with pytest.raises(TypeError, match=r"Odd.forward\(\) missing 1 required keyword-only"):
        Odd()(1)


def test_a_method_that_a_model_has_stored_can_be_compiled():
    class Stored(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.step = self.twice

        def forward(self, x):
            return self.step(x)

        def twice(self, x, by=2):
            return x * by

    assert torch.compile(Stored(), backend="eager", fullgraph=True)(torch.ones(())) == 2


def test_a_recursive_model_goes_about_as_deep_as_before():
    class Tree(torch.nn.Module):
        def height(self, x, levels):
            return self.height(x + 1, levels - 1) if levels else x

    assert Tree().height(torch.zeros(()), 750) == 750


def test_an_abstract_method_stays_abstract():
    class Base(torch.nn.Module, abc.ABC):
        @abc.abstractmethod
        def encode(self): ...

    type("Whole", (Base,), {"encode": lambda self: 1})()
    with pytest.raises(TypeError, match="abstract"):
        type("Half", (Base,), {})()


def test_a_class_that_is_pickled_whole_names_nothing_of_ours():
    class Local(torch.nn.Module):
        def forward(self, x):
            return x + 1

    data = cloudpickle.dumps(Local())
    assert b"scv_torch" not in data and pickle.loads(data)(1) == 2


def test_a_copy_that_is_made_during_a_call_is_plain(graph):
    copies = []

    class Copying(Difference):
        def update(self, out):
            copies.append(copy.deepcopy(self))
            return out

    Copying()(*graph)
    assert type(copies[0]) is Copying and type(copies[0].aggr_module) is gnn.SumAggregation


def test_a_model_and_its_graphs_are_freed(graph):
    (conv := GCNConv(64, 64))(*graph)
    references = weakref.ref(conv), weakref.ref(state_of(conv))
    del conv
    gc.collect()
    assert not any(each() for each in references)


def test_from_scv_keeps_a_model_plain_and_to_scv_still_converts_it(graph):
    model = scv_torch.from_scv(Net())
    model(*graph)
    assert not ways_of(model)
    model.to_scv().score(model(*graph), graph[1])
    assert {Way.PATH, Way.PROGRAM} <= ways_of(model)
    scv_torch.check(Net(), *graph)


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("place", ["around", "propagate", "helper"])
def test_a_checkpoint_is_rerun_as_it_ran(graph, place, reentrant):
    class Saving(Difference):
        def forward(self, x, edges):
            propagate = self.propagate
            inner = {
                "propagate": lambda x: propagate(edges, x=x),
                "helper": lambda x: self._own(x, edges),
            }
            if place not in inner:
                return self._own(x, edges)
            return checkpoint(inner[place], x, use_reentrant=reentrant)

        def _own(self, x, edges):
            return self.propagate(edges, x=x)

    conv = Saving(aggr="mean")
    out = checkpoint(conv, *graph, use_reentrant=reentrant) if place == "around" else conv(*graph)
    out.square().sum().backward()
    expected = torch.autograd.grad(Plain(Difference(aggr="mean"))(*graph).square().sum(), graph[0])
    assert_close(graph[0].grad, expected[0])


def test_threads_share_a_model(graph):
    model, results = torch.nn.ModuleList([Net(), Difference()]), []
    expected = [Plain(each)(*graph) for each in model]

    def work():
        results.extend([each(*graph) for each in model] for _ in range(10))

    threads = [threading.Thread(target=work) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert len(results) == 40 and type(model[1]) is Difference
    for each in results:
        assert_close(torch.cat(each), torch.cat(expected))


def test_another_device_takes_pygs_path_without_a_warning(graph, recwarn):
    conv = SAGEConv(64, 8).to("meta")
    assert conv(*(each.to("meta") for each in graph)).shape == (NODES, 8)
    assert "not on the CPU" in scv_torch.summary(conv) and not recwarn


@pytest.mark.parametrize("how", ["script", "trace", "fx", "export"])
def test_what_is_captured_holds_nothing_of_ours(graph, how):
    model, inputs = Net(), (graph[0].detach(), graph[1])
    model.first = SAGEConv(64, 64)
    expected = model(*inputs)
    if how == "fx":
        captured = gnn.fx.symbolic_trace(model)
    elif how == "export":
        captured = torch.export.export(model, inputs).module()
    else:
        captured = torch.jit.script(model) if how == "script" else torch.jit.trace(model, inputs)
        torch.jit.save(captured, io.BytesIO())
    assert not re.search(
        "scv_torch(::|[.])", str(getattr(captured, "inlined_graph", captured.graph))
    )
    assert_close(captured(*inputs), expected)
    if how == "script":
        assert_close(captured.score(*inputs), model.score(*inputs))


def test_the_compiler_gets_whole_plain_graphs_of_any_number_of_models(graph):
    graphs = []

    def backend(module, _):
        graphs.append(module.code)
        return module.forward

    model = Net()
    model.first = gnn.GINConv(torch.nn.Sequential(torch.nn.Tanh()))
    for function in (model, model.score, model.second):
        assert_close(
            torch.compile(function, backend=backend, fullgraph=True)(*graph), function(*graph)
        )
    for count in range(10):
        made = {}
        exec(f"def forward(self, x, *, more={count}): return x + more", made)
        own = type("Own", (torch.nn.Module,), made)()
        assert torch.compile(own, backend=backend, fullgraph=True)(torch.zeros(())) == count
    assert len(graphs) == 13 and "scv_torch" not in "".join(graphs)


def test_it_trains_under_distributed_data_parallel(graph):
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        model = Net()
        expected = torch.autograd.grad(Plain(model)(*graph).sum(), model.first.lin.weight)
        torch.nn.parallel.DistributedDataParallel(model)(*graph).sum().backward()
    finally:
        torch.distributed.destroy_process_group()
    assert_close(model.first.lin.weight.grad, expected[0], 1e-3)
    assert_fused(model)


def test_a_network_without_a_graph_gives_the_same_results():
    nn = torch.nn
    model = nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Dropout(), nn.Flatten(), nn.Linear(5408, 10)
    )
    images = torch.randn(64, 1, 28, 28)
    assert_same(Plain(model), model, images)
