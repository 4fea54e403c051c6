"""A converted model is still the module it was."""

import copy
import inspect
import io
import pickle
import warnings

import pytest
import torch
from helpers import (
    LAYERS,
    MODELS,
    assert_close,
    assert_fused,
    assert_same,
    in_sequence,
    last_runs,
    random_edges,
    twins,
)
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.nn import (
    GCN,
    MLP,
    GATConv,
    GCNConv,
    GINConv,
    GraphConv,
    SAGEConv,
)
from torch_geometric.utils import to_torch_csr_tensor

import scv_torch

pytestmark = pytest.mark.any_size

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
every_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)


@every_model
def test_converts_in_place_and_back(model, inputs):
    net = model(8, 8, 2)

    def describe():
        parameters = [(name, id(each)) for name, each in net.named_parameters()]
        return (
            parameters,
            list(net.state_dict()),
            repr(net),
            inspect.signature(net.convs[0].forward),
        )

    def classes():
        return [(type(each), set(vars(each))) for each in net.modules()]

    before, classes_before = describe(), classes()
    optimiser = torch.optim.SGD(net.parameters(), lr=0.1)
    assert net.to_scv() is net
    assert scv_torch.to_scv(net) is net
    assert describe() == before
    assert all("not run yet" in line for line in last_runs(net))

    out = net(*inputs)
    out.square().mean().backward()
    optimiser.step()
    assert not torch.equal(net(*inputs), out)
    other = model(8, 8, 2)
    other.load_state_dict(net.state_dict())
    assert_same(other, net, *inputs)

    assert scv_torch.from_scv(net) is net
    assert (describe(), classes()) == (before, classes_before)
    assert all("not converted" in line for line in last_runs(net))


def saved_and_loaded(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@every_model
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, saved_and_loaded, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_copies_stay_converted_and_hold_no_graphs(model, duplicate, inputs):
    plain, converted = twins(model(8, 8, 2))
    size = len(pickle.dumps(converted))
    converted(*inputs)
    assert len(pickle.dumps(converted)) == size
    twin = duplicate(converted)
    torch.nn.init.zeros_(next(converted.parameters()))
    assert_same(plain, twin, *inputs)
    assert_fused(twin)


@every_model
def test_lazy_input_channels(model, inputs):
    plain, converted = model(-1, 8, 2), model(-1, 8, 2).to_scv()
    first = converted(*inputs)
    plain.load_state_dict(converted.state_dict())
    assert_close(first, plain(*inputs))
    assert_same(plain, converted, *inputs)
    assert all("kernel" in line for line in last_runs(converted))


@pytest.mark.parametrize("base", [GCNConv, SAGEConv, GATConv])
@pytest.mark.parametrize("method", ["forward", "message", "aggregate", "update", "propagate"])
def test_overrides_run(base, method, inputs):
    class Forward(base):
        def forward(self, x, edge_index):
            return 2 * super().forward(x, edge_index)

    class Message(base):
        def message(self, x_j):
            return x_j.tanh()

    class Aggregate(base):
        def aggregate(self, inputs, index, ptr=None, dim_size=None):
            return 2 * super().aggregate(inputs, index, ptr, dim_size)

    class Update(base):
        def update(self, inputs):
            return inputs + 1

    class Propagate(base):
        def propagate(self, edge_index, size=None, **kwargs):
            return 2 * super().propagate(edge_index, size=size, **kwargs)

    subclass = locals()[method.capitalize()]
    subclass.__name__ += base.__name__  # PyG caches its generated code by class name.
    plain, converted = twins(subclass(8, 4))
    assert_same(plain, converted, *inputs)
    assert f"{method} is overridden" in scv_torch.summary(converted)


def test_a_subclass_that_overrides_nothing_keeps_the_kernel(inputs):
    class Mine(GCNConv):
        def __init__(self, width):
            super().__init__(8, width, improved=True)

    plain, converted = twins(Mine(4))
    assert_same(plain, converted, *inputs)
    assert "GCN kernel" in scv_torch.summary(converted)
    assert type(converted)(5)(*inputs).shape == (70, 5)


def test_a_patched_instance_runs_its_patch(inputs):
    plain, converted = twins(SAGEConv(8, 4))
    plain.message = converted.message = lambda x_j: -x_j
    assert_same(plain, converted, *inputs)


@every_model
def test_forward_hooks_on_any_module_fire_with_the_same_values(model, inputs):
    for name, _ in model(8, 4, 2).named_modules():
        seen = []
        for net in twins(model(8, 4, 2)):
            calls = []

            def hook(module, args, out, calls=calls):
                calls.append(out)
                return out * 2

            net.get_submodule(name).register_forward_hook(hook)
            seen.append([net(*inputs), *calls])
        for found, expected in zip(seen[1], seen[0], strict=True):
            assert_close(found, expected)


@every_layer
@pytest.mark.parametrize("stage", ["propagate", "message", "aggregate"])
def test_message_passing_hooks(layer, stage, inputs):
    plain, converted = twins(layer(8, 4))
    for module in (plain, converted):
        handle = getattr(module, f"register_{stage}_forward_hook")(lambda *args: args[-1].sin())
    assert_same(plain, converted, *inputs)
    assert "hooks" in scv_torch.summary(converted)
    handle.remove()
    converted(*inputs)
    assert_fused(converted)


@every_model
def test_gnn_explainer(model, inputs):
    masks = []
    plain, converted = twins(model(8, 8, 2, 3))
    for net in (plain, converted):
        torch.manual_seed(1)
        explainer = Explainer(
            net,
            GNNExplainer(epochs=3),
            explanation_type="model",
            model_config={
                "mode": "multiclass_classification",
                "task_level": "node",
                "return_type": "raw",
            },
            node_mask_type="attributes",
            edge_mask_type="object",
        )
        masks.append(explainer(inputs[0].detach(), inputs[1], index=3))
    assert_close(masks[1].edge_mask, masks[0].edge_mask, 1e-3)
    assert_close(masks[1].node_mask, masks[0].node_mask, 1e-3)
    assert_same(plain, converted, *inputs)
    assert all("kernel" in line for line in last_runs(converted))


@pytest.mark.parametrize(
    "options",
    [
        {"concat": False},
        {"residual": True},
        {"residual": True, "concat": False, "bias": False},
        {"dropout": 0.5},
        {"dropout": 1.0},
        {"negative_slope": -0.5, "add_self_loops": False},
        {"aggr": "mean"},
        {"edge_dim": 3},
    ],
    ids=str,
)
def test_gat_options(options, inputs):
    plain, converted = twins(GATConv(8, 5, heads=3, **options))
    assert_same(plain, converted, *inputs, torch.randn(300, 3))
    assert_fused(converted)


def test_gat_returns_its_weights_in_pygs_order(inputs):
    results = [layer(*inputs, return_attention_weights=True) for layer in twins(GATConv(8, 5, 3))]
    torch.testing.assert_close(results[1], results[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda: SAGEConv(8, 4, normalize=True, project=True),
        lambda: SAGEConv(8, 4, root_weight=False, bias=False),
        lambda: SAGEConv(8, 4, aggr=["mean", "max", "std"]),
        lambda: SAGEConv(8, 4, aggr="softmax"),
        lambda: GCNConv(8, 4, aggr="max", bias=False),
        lambda: GCNConv(8, 4, decomposed_layers=2),
        lambda: GINConv(MLP([8, 4, 4]), train_eps=True),
        lambda: GINConv(MLP([8, 4, 4], norm="layer_norm", act_first=True)),
        lambda: GINConv(MLP([8, 4, 4], norm=None, dropout=0.5, plain_last=False)),
        lambda: GINConv(MLP([8, 4, 4], norm=None, act_first=True, plain_last=False), aggr="max"),
        lambda: GINConv(torch.tanh, eps=0.5),
        lambda: GCN(8, 8, 3, dropout=0.5),
        lambda: GCN(8, 8, 3, 4, jk="cat", norm="batch_norm", act="elu"),
        lambda: MODELS["sage"](8, 8, 2, normalize=True),
        lambda: MODELS["gat"](8, 8, 2, dropout=0.3, v2=True),
        lambda: in_sequence((GCNConv(8, 4), "x, e -> x"), torch.nn.ReLU(inplace=True)),
        lambda: in_sequence((GATConv(8, 4, bias=False), "x, e -> x"), torch.nn.ReLU(True)),
    ],
)
def test_other_settings(make, inputs):
    assert_same(*twins(make()), *inputs)


def test_parametrised_weights(inputs):
    plain = GCNConv(8, 4)
    converted = copy.deepcopy(plain)  # PyG 2.6 cannot copy it afterwards.
    for layer in (plain, converted):
        torch.manual_seed(0)
        torch.nn.utils.parametrizations.orthogonal(layer.lin)
    assert_same(plain, converted.to_scv(), *inputs)


@every_model
def test_other_devices_take_pygs_path_with_one_warning(model):
    net = model(8, 8, 3, **({"add_self_loops": False} if model in (GCN, MODELS["gat"]) else {}))
    net = net.to_scv().to("meta")
    x, edge_index = torch.empty(9, 8, device="meta"), random_edges(9, 20).to("meta")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert net(x, edge_index).shape == net(x, edge_index).shape == (9, 8)
    assert ["CPU only" in str(warning.message) for warning in caught] == [True]
    assert all("not on the CPU" in line for line in last_runs(net))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("save", ["script", "trace", "export"])
def test_saved_programs_are_pygs(save, inputs):
    plain, converted = twins(MODELS["sage"](8, 8, 2))
    program = {
        "script": lambda: torch.jit.script(converted),
        "trace": lambda: torch.jit.trace(converted, inputs),
        "export": lambda: torch.export.export(converted, inputs).module(),
    }[save]()
    other = inputs[0], random_edges(70, 300)
    assert_close(program(*other), plain(*other))
    graph = str(getattr(program, "inlined_graph", program.graph))
    assert "scv_torch::" not in graph and "ops.scv_torch" not in graph
    converted(*other)
    assert_fused(converted)


def test_what_is_not_a_model():
    with pytest.raises(TypeError, match="Module.*str"):
        scv_torch.to_scv("gcn")
    assert "no message-passing layers" in scv_torch.summary(torch.nn.Linear(2, 2).to_scv())


class Doubled(GCNConv):
    def propagate(self, edge_index, size=None, **kwargs):
        return 2 * super().propagate(edge_index, size=size, **kwargs)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_copying_keeps_an_overridden_propagate(duplicate, inputs):
    plain, converted = twins(Doubled(8, 4))
    assert_same(plain, duplicate(converted), *inputs)
    assert_same(plain, converted, *inputs)


def test_summary_names_the_real_reason(inputs):
    sparse, multi = GraphConv(8, 4).to_scv(), GraphConv(8, 4, aggr="mul").to_scv()
    sparse(inputs[0], to_torch_csr_tensor(inputs[1], size=(70, 70))), multi(*inputs)
    assert "fused sparse product (sum)" in scv_torch.summary(sparse)
    assert "MulAggregation" in scv_torch.summary(multi)
