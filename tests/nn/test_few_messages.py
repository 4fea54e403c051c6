"""A few messages that exist already are summed along their index as it is, with PyG's bits."""

import pytest
import torch
from helpers import assert_same, last_runs, random_edges, twins
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad, gradgradcheck
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode
from torch_geometric import nn
from torch_geometric.nn.aggr import Aggregation, SumAggregation
from torch_geometric.utils import scatter

from scv_torch import SCVAggregation, summary
from scv_torch.ops import direct_scatter, limits

DIRECTLY = "one native pass"
LAYERS = {
    "transformer": lambda: nn.TransformerConv(8, 3, heads=2),
    "gatv2": lambda: nn.GATv2Conv(8, 3, heads=2),
    "film": lambda: nn.FiLMConv(8, 5),
    "edge": lambda: nn.EdgeConv(torch.nn.Linear(16, 4), aggr="mean"),
}


@pytest.fixture
def with_gradients_too(monkeypatch):
    monkeypatch.setattr(limits, "DIRECT_NUMBERS", 0)


def molecule():
    return torch.randn(25, 8, requires_grad=True), random_edges(25, 54)


@settings(max_examples=60)
@given(
    sizes=st.tuples(st.integers(0, 90), st.integers(1, 30)),
    features=st.sampled_from([(4,), (17,), (70,), (2, 2), (3, 1, 11)]),
    reduce=st.sampled_from(["sum", "mean"]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    special=st.sampled_from([0.0, float("inf"), float("nan")]),
    transposed=st.booleans(),
)
def test_it_has_the_bits_of_pygs_scatter(
    instruction_set, with_gradients_too, sizes, features, reduce, dtype, special, transposed
):
    (count, rows), aggregation = sizes, SCVAggregation(reduce)
    x, index = torch.randn(count, *features, dtype=dtype), torch.randint(rows, (2 * count,))[::2]
    x[:1, 0] = special
    x = (x.transpose(0, -1).contiguous().transpose(0, -1) if transposed else x).requires_grad_()
    outs = aggregation(x, index, dim_size=rows, dim=0), scatter(x, index, 0, rows, reduce)
    gradient = torch.randn_like(outs[1])
    results = [(out, *torch.autograd.grad(out, x, gradient)) for out in outs]
    torch.testing.assert_close(*results, rtol=0, atol=0, equal_nan=True)
    assert DIRECTLY in summary(aggregation)


@pytest.mark.parametrize("mean", [False, True])
def test_derivatives_of_every_kind(mean):
    x, index = torch.randn(14, 2, 2, dtype=torch.float64, requires_grad=True), torch.arange(14) % 4
    assert gradgradcheck(
        lambda x: direct_scatter.direct_scatter(x, index, mean, 5).square(),
        x,
        check_batched_grad=True,
    )


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_a_small_layer_says_which_way_it_took(make):
    (plain, converted), inputs = twins(make()), molecule()
    with torch.no_grad():
        assert torch.equal(converted(*inputs), plain(*inputs))
    assert DIRECTLY in last_runs(converted)[0]
    assert torch.equal(converted(*inputs), plain(*inputs))
    assert DIRECTLY not in last_runs(converted)[0]


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_training(with_gradients_too, make):
    (plain, converted), inputs = twins(make()), molecule()
    assert_same(plain, converted, *inputs)
    assert DIRECTLY in last_runs(converted)[0]


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_whose_first_run_alone_is_hooked(with_gradients_too, reentrant):
    (x, edge_index), gradients = molecule(), []
    for layer in twins(LAYERS["transformer"]()):
        with FlopCounterMode(display=False):
            out = checkpoint(layer, x, edge_index, use_reentrant=reentrant)
        x.grad = None
        out.square().sum().backward()
        gradients.append(x.grad)
    torch.testing.assert_close(*gradients)


def test_a_dimension_must_be_an_integer():
    with pytest.raises(TypeError):
        SCVAggregation()(torch.randn(6, 4), torch.arange(6), dim_size=6, dim=0.0)


@pytest.mark.parametrize(
    ("shape", "dim", "dtype", "index_type"),
    [
        ((6,), 0, torch.float32, torch.int64),
        ((6, 3), 0, torch.float32, torch.int64),
        ((6, 6), 1, torch.float32, torch.int64),
        ((6, 6, 6), -2, torch.float32, torch.int64),
        ((6, 6), 0, torch.bfloat16, torch.int64),
        ((6, 6), 0, torch.int64, torch.int64),
        ((6, 6), 0, torch.float32, torch.int32),
    ],
)
def test_other_messages_are_left_to_pyg(shape, dim, dtype, index_type):
    x, index, aggregation = (
        (9 * torch.randn(shape)).to(dtype),
        torch.arange(6) % 4,
        SCVAggregation(),
    )
    out = aggregation(x, index.to(index_type), dim_size=5, dim=dim)
    assert torch.equal(out, scatter(x, index, dim, 5))
    assert "PyG's scatter" in summary(aggregation)


def test_a_tangent_is_kept():
    x, tangent, index = torch.randn(6, 4), torch.randn(6, 4), torch.arange(6) % 4
    with forward_ad.dual_level():
        out = SCVAggregation()(forward_ad.make_dual(x, tangent), index, dim_size=5)
        assert torch.equal(forward_ad.unpack_dual(out).tangent, scatter(tangent, index, 0, 5))


@pytest.mark.parametrize(("owner", "name"), [(SumAggregation, "forward"), (Aggregation, "reduce")])
@torch.no_grad()
def test_a_patch_is_never_skipped(monkeypatch, owner, name):
    (plain, converted), inputs = twins(LAYERS["transformer"]()), molecule()
    converted(*inputs)
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: 2 * original(*args, **kwargs))
    assert torch.equal(converted(*inputs), plain(*inputs))
    assert DIRECTLY not in last_runs(converted)[0]


@pytest.mark.parametrize("reduce", ["sum", "mean"])
@pytest.mark.parametrize(("node", "rows"), [(-1, 5), (5, 5), (1 << 40, 5), (0, 0), (0, -1)])
def test_a_missing_node_gets_pygs_error(reduce, node, rows):
    errors = []
    for aggregation in (SCVAggregation(reduce), getattr(nn.aggr, f"{reduce.title()}Aggregation")()):
        with pytest.raises((IndexError, RuntimeError, ValueError)) as error:
            aggregation(torch.randn(3, 4), torch.tensor([0, node, 0]), dim_size=rows)
        errors.append((error.type, str(error.value)))
    assert errors[0] == errors[1]
