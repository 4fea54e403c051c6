"""Message passing in plain torch, at users' thresholds."""

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    FUSED,
    Code,
    assert_close,
    assert_raises_as_in_torch,
    assert_same,
    assert_same_second_derivatives,
    random_edges,
    twins,
    ways_of,
    ways_when_same,
)
from torch_geometric.utils import scatter, softmax

import scv_torch
from scv_torch.nn.record import Way

NODES, EDGES, WIDTH = 2003, 30011, 37


@pytest.fixture
def graph():
    return torch.randn(NODES, WIDTH, requires_grad=True), *random_edges(NODES, EDGES)


def spread(index, like):
    return index.unsqueeze(1).expand_as(like)


def reduced(x, row, col, reduce):
    messages = x[row]
    out = torch.zeros_like(x)
    return out.scatter_reduce_(0, spread(col, messages), messages, reduce, include_self=False)


def attended(x, row, col):
    weights = softmax((x[row] * x[col]).sum(-1) / WIDTH, col, num_nodes=NODES)
    return scatter(weights.unsqueeze(1) * x[row], col, 0, NODES)


PASSING = {
    "index_add_": lambda x, row, col: torch.zeros_like(x).index_add_(0, col, x[row]),
    "index_add": lambda x, row, col: x.index_add(0, col, x.index_select(0, row)),
    "scatter_add_": lambda x, row, col: x.new_zeros(x.shape).scatter_add_(
        0, col.view(-1, 1).expand(-1, WIDTH), x[row, :]
    ),
    "ellipsis": lambda x, row, col: x.index_add(-2, col, x[..., row, :] + x[col, ...]),
    "mean": lambda *graph: reduced(*graph, "mean"),
    "amax": lambda *graph: reduced(*graph, "amax"),
    "weighted": lambda x, row, col: scatter(x[row] * (row % 7).view(-1, 1).float(), col, 0, NODES),
    "PyG's max": lambda x, row, col: scatter((x[row] - x[col]).tanh(), col, 0, NODES, "max"),
    "our scatter": lambda x, row, col: scv_torch.scatter(x[row], col, 0, dim_size=NODES),
    "attention": attended,
    "decoder": lambda z, row, col: (z[row] * z[col]).sum(-1),
    "distance": lambda z, row, col: (z[row] - z[col]).pow(2).sum(dim=1),
}


@pytest.mark.parametrize("name", PASSING)
def test_it_is_fused(name, graph):
    ways = ways_when_same(PASSING[name], *graph)
    assert ways & FUSED and Way.IN_FULL not in ways


@pytest.mark.parametrize("name", ["index_add_", "decoder"])
def test_second_derivatives(name, graph):
    x, row, col = graph
    x = (x.detach().double() / 8).requires_grad_()
    assert_same_second_derivatives(*twins(Code(PASSING[name])), x, row, col)


def test_a_linear_map_of_gathered_rows_moves_to_the_nodes(graph):
    weight = torch.randn(24, 2 * WIDTH, requires_grad=True)

    def code(x, row, col, weight):
        return scatter(F.linear(torch.cat([x[row], x[col]], 1), weight).tanh(), col, 0, NODES)

    assert ways_when_same(code, *graph, weight) & FUSED
    with torch.profiler.profile(record_shapes=True) as profile:
        Code(code).to_scv()(*graph, weight)
    products = [each for each in profile.events() if each.name.endswith(("linear", "mm"))]
    assert {each.input_shapes[0][0] for each in products} == {NODES}


def test_a_gather_that_is_returned_is_an_ordinary_tensor(graph):
    assert type(Code(lambda x, row, _: x[row]).to_scv()(*graph)) is torch.Tensor
    ways_when_same(lambda x, row, _: x[row], *graph)


def test_a_selection_gets_a_native_gradient():
    table, rows = torch.randn(EDGES, WIDTH, requires_grad=True), torch.randint(EDGES, (5003,))
    assert ways_when_same(lambda table, rows: table[rows].cumsum(1), table, rows) == {Way.GATHER}


def test_a_write_after_the_gather_does_not_reach_it(graph):
    def code(x, row, col):
        h = x * 2
        messages = h[row]
        h += 1
        return h.index_add(0, col, messages)

    ways_when_same(code, *graph)


def test_gradients_enabled_inside_inference_mode(graph):
    with torch.inference_mode(), torch.enable_grad():
        found, expected = (model(*graph) for model in twins(Code(PASSING["decoder"]))[::-1])
    assert_close(found, expected)


def test_the_deviation_of_equal_rows_has_its_nans_where_the_plain_one_has(graph):
    x, _, col = graph
    found, expected = (
        torch.autograd.grad(model(x, col).sum(), x)[0]
        for model in twins(Code(lambda x, col: scv_torch.scatter_std(x[col], col, 0)))[::-1]
    )
    assert torch.equal(found.isnan(), expected.isnan())


def test_a_tensor_of_inference_mode_with_other_data(graph):
    def code(x, row, col):
        factors = torch.zeros(1)
        factors.data = weights
        return scatter(torch.nn.Parameter(factors) * x[row], col, 0, NODES)

    weights = torch.rand(EDGES, WIDTH)
    with torch.inference_mode():
        assert_close(Code(code).to_scv()(*graph), code(*graph))


def test_negative_indices_count_from_the_end(graph):
    x, row, col = graph
    ways_when_same(PASSING["decoder"], x, row - NODES, col)


@pytest.mark.parametrize("place", [1, 2])
def test_an_index_out_of_range_raises_as_in_torch(place, graph):
    graph[place][77] = NODES
    assert_raises_as_in_torch(PASSING["index_add_"], *graph)


def test_a_small_graph_is_left_to_torch():
    graph = torch.randn(50, 8, requires_grad=True), *random_edges(50, 200)
    assert not ways_when_same(PASSING["index_add_"], *graph)


@pytest.mark.parametrize("name", PASSING)
def test_training_after_a_first_call_in_inference_mode(name, graph):
    """What that call has cached must be fit to be saved for a backward pass."""
    plain, converted = twins(Code(PASSING[name]))
    x, row, col = graph
    graph = x, row.repeat(2), col.repeat(2)
    with torch.inference_mode():
        converted(*graph)
    assert ways_of(converted) & FUSED
    assert_same(plain, converted, *graph)


@pytest.mark.parametrize("dtype", [torch.int64, torch.int32])
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_edges_are_picked_by_a_mask_as_torch_picks_them(dtype, share):
    x, edges = torch.randn(3000, 64), torch.randint(3000, (2, 50_001), dtype=dtype)
    mask, model = torch.rand(50_001) < share, Code(lambda x, mask: edges[:, mask]).to_scv()
    with torch.profiler.profile() as profile:
        found = model(x, mask)
    assert "aten::index" not in {each.key for each in profile.key_averages()}
    torch.testing.assert_close(found, edges[:, mask], check_stride=bool(share))
    with pytest.raises(IndexError, match="shape of the mask"):
        model(x, mask[1:])
