"""Scripting, tracing, exporting, compiling or copying a converted model leaves it as it was."""

import copy
import pickle
import random
import sys
from pathlib import Path

import pytest
import torch
from helpers import assert_close, assert_fused, assert_same, last_runs, random_edges, twins
from torch import Tensor, nn
from torch._dynamo.testing import CompileCounter
from torch_geometric.nn import (
    GCN,
    MLP,
    GATConv,
    GCNConv,
    GINConv,
    GraphConv,
    MessagePassing,
    SAGEConv,
    Sequential,
    to_hetero,
)

import scv_torch
from scv_torch import SCVAggregation
from scv_torch.nn import convert

pytestmark = [pytest.mark.any_size, pytest.mark.filterwarnings("ignore")]


class Damped(MessagePassing):
    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.propagate(edge_index, x=x)

    def message(self, x_j: Tensor) -> Tensor:
        return 0.5 * x_j


# All of these take the bipartite graphs of to_hetero.
CONVS = [
    lambda: SAGEConv(8, 8),
    lambda: SAGEConv(8, 8, aggr=SCVAggregation("max")),
    lambda: GINConv(nn.Sequential(nn.Linear(8, 8), nn.ReLU())),
    lambda: SAGEConv(8, 8, aggr="sum", normalize=True),
    lambda: GraphConv(8, 8, aggr="mean"),
]


class Net(nn.Module):
    """Layers as attributes, in a list and in a dict, between linear maps. One is used twice."""

    def __init__(self, convs):
        super().__init__()
        self.first, self.middle = convs[0], nn.Linear(8, 8)
        self.listed = nn.ModuleList(convs[1:-1])
        self.named = nn.ModuleDict({"last": convs[-1]})
        self.head = nn.Sequential(nn.Linear(8, 8), nn.Tanh())

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        x = self.middle(self.first(x, edge_index))
        for conv in self.listed:
            x = conv(x, edge_index).tanh()
        x = self.named["last"](x, edge_index)
        return self.head(self.first(x, edge_index))


def describe(model):
    modules = [(name, id(each), type(each)) for name, each in model.named_modules()]
    return modules, [(name, id(each)) for name, each in model.state_dict(keep_vars=True).items()]


def assert_untouched(before, plain, converted, inputs):
    assert describe(converted) == before
    assert_same(plain, converted, *inputs)
    assert_fused(converted)


def scripted(model, inputs):
    program = torch.jit.script(model)
    assert "scv_torch::" not in str(program.inlined_graph)
    return program


def heterogeneous(model, inputs):
    kinds = [("a", "to", "b"), ("b", "to", "a")]
    torch.manual_seed(2)  # It initialises the copies anew.
    hetero = to_hetero(model, (["a", "b"], kinds))
    return lambda x, edges: hetero({"a": x, "b": -x}, dict.fromkeys(kinds, edges))["b"]


def compiled(model, inputs):
    torch.compiler.reset()
    return torch.compile(model, backend="eager")


TRANSFORMATIONS = {
    "script": scripted,
    "trace": lambda model, inputs: torch.jit.trace(model, inputs, check_trace=False),
    "export": lambda model, inputs: torch.export.export(model, inputs).module(),
    "compile": compiled,
    "deepcopy": lambda model, inputs: copy.deepcopy(model),
    "pickle": lambda model, inputs: pickle.loads(pickle.dumps(model)),
    "to_hetero": heterogeneous,
}


@pytest.mark.parametrize("converts", ["each layer", "the container too"])
def test_own_modules_through_every_transformation(converts, inputs):
    rng = random.Random(converts)
    plain = Net([make() for make in rng.sample(CONVS, 4)])
    converted = copy.deepcopy(plain)
    for module in converted.modules():
        if converts != "each layer" or isinstance(module, MessagePassing):
            module.to_scv()
    assert convert.is_converted(converted) == (converts == "the container too")
    before, other = describe(converted), (inputs[0], random_edges(70, 300))
    for name in rng.sample(list(TRANSFORMATIONS), len(TRANSFORMATIONS)):
        transform = TRANSFORMATIONS[name]
        result = transform(converted, inputs)
        oracle = transform(plain, inputs) if name == "to_hetero" else plain
        assert_close(result(*other), oracle(*other))
        if name in ("deepcopy", "pickle"):
            assert_fused(result)
        assert_untouched(before, plain, converted, inputs)


def shared():
    conv = GCNConv(8, 8)
    return Net([conv, conv, Damped(), conv])


@pytest.mark.parametrize(
    "make",
    [
        shared,
        lambda: Net([GCN(8, 8, 2), GCNConv(8, 8, cached=True), GINConv(MLP([8, 8, 8]))]),
        lambda: Sequential("x, e", [(GCNConv(8, 8), "x, e -> x"), (SAGEConv(8, 8), "x, e -> x")]),
    ],
)
def test_scripts_layers_wherever_they_sit(make, inputs, monkeypatch):
    # PyG's Sequential imports the file that made it.
    monkeypatch.setitem(sys.modules, Path(__file__).stem, sys.modules[__name__])
    plain, converted = twins(make())
    converted(*inputs)
    before = describe(converted)
    assert_close(scripted(converted, inputs)(*inputs), plain(*inputs))
    assert_untouched(before, plain, converted, inputs)


def test_scripts_a_layer_added_later(inputs):
    plain, converted = twins(Net([SAGEConv(8, 8), GCNConv(8, 8)]))
    late = GraphConv(8, 8)
    plain.listed.append(late), converted.listed.append(copy.deepcopy(late).to_scv())
    before = describe(converted)
    assert_close(torch.jit.script(converted)(*inputs), plain(*inputs))
    assert_untouched(before, plain, converted, inputs)


def test_scripts_a_forward_that_uses_its_closure(inputs):
    def squash(x: Tensor) -> Tensor:
        return x.tanh()

    class Squashed(Damped):
        def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
            return squash(self.propagate(edge_index, x=x))

    plain, converted = twins(Squashed())
    assert_close(torch.jit.script(converted)(*inputs), plain(*inputs))


def test_a_failed_script_leaves_the_model_alone(inputs):
    class Unscriptable(Net):
        def forward(self, x, edge_index):
            return super().forward(x, edge_index) * len({1, 2})

    plain, converted = twins(Unscriptable([GCNConv(8, 8), SAGEConv(8, 8), GATConv(8, 8)]))
    before = describe(converted)
    with pytest.raises(Exception, match="Set"):
        torch.jit.script(converted)
    assert_untouched(before, plain, converted, inputs)


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
def test_scripts_our_aggregation_in_a_plain_layer(reduce, inputs):
    plain, ours = SAGEConv(8, 4, aggr=reduce), SAGEConv(8, 4, aggr=SCVAggregation(reduce))
    ours.load_state_dict(plain.state_dict())
    assert_close(torch.jit.script(ours)(*inputs), plain(*inputs))


def test_a_model_saved_by_the_first_release():
    saved = torch.load(Path(__file__).parents[1] / "fixtures/model-v1.pt", weights_only=False)
    for name, module in saved["model"].items():
        assert_close(module(saved["x"], saved["edge_index"]), saved["outputs"][name])
    assert_fused(saved["model"])
    assert sum("kernel" in line for line in last_runs(saved["model"])) == 5
    assert not any(map(convert.is_converted, scv_torch.from_scv(saved["model"]).modules()))


def test_a_model_saved_by_the_second_release():
    file = Path(__file__).parents[1] / "fixtures/model-v1-second-release.pt"
    saved = torch.load(file, weights_only=False)
    for name, module in saved["model"].items():
        assert_close(module(saved["x"], saved["edge_index"]), saved["outputs"][name])
    assert_fused(saved["model"])
    assert not any(map(convert.is_converted, scv_torch.from_scv(saved["model"]).modules()))


def test_layers_of_one_class_share_their_compiled_code(inputs):
    torch.compiler.reset()
    counter = CompileCounter()
    for _ in range(3):
        plain, converted = twins(SAGEConv(8, 4))
        out = torch.compile(converted, backend=counter, fullgraph=True)(*inputs)
        assert_close(out, plain(*inputs))
    assert counter.frame_count == 1


@pytest.mark.parametrize("breaks", [False, True])
def test_classes_do_not_share_an_allowance_of_compilations(breaks, inputs):
    class One(Damped):
        def forward(self, x, edge_index):
            if breaks:
                torch._dynamo.graph_break()
            return self.propagate(edge_index, x=x)

    class Two(Damped):
        def forward(self, x, edge_index):
            if breaks:
                torch._dynamo.graph_break()
            return -self.propagate(edge_index, x=x)

    torch.compiler.reset()
    with torch._dynamo.config.patch(cache_size_limit=1, fail_on_cache_limit_hit=True):
        for cls in (One, Two):
            plain, converted = twins(cls())
            assert_close(torch.compile(converted, backend="eager")(*inputs), plain(*inputs))
