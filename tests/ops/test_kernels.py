"""Every kernel against a dense reference, on every instruction set that this CPU has."""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from helpers import assert_close, random_edges
from hypothesis import given, settings
from hypothesis import strategies as st

from scv_torch import SCVTensor
from scv_torch._native import core, machine, share
from scv_torch.ops import reference
from scv_torch.ops.attention import attention
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.linear import linear
from scv_torch.ops.product import product
from scv_torch.storage import plan

pytestmark = pytest.mark.usefixtures("instruction_set")

HEIGHTS = [1, 2, 3, 4]
heights = st.sampled_from(HEIGHTS)


@contextmanager
def forced(height, reordered=True, sweep=None, **tiles):
    """Small graphs never get the plans of large ones, so those are forced here."""
    choose = plan.plan_groups

    def plan_groups(problem, *_):
        can_group = 0 < max(problem.rows, problem.cols) <= problem.nnz
        tall = height if plan.can_be_tall(problem) else 1
        tiling, usual_sweep = choose(problem, tall, reordered and can_group)
        return tiling._replace(**tiles), sweep or usual_sweep

    with mock.patch.object(plan, "plan_groups", plan_groups):
        yield


REDUCTIONS = ["sum", "mean", "max", "min"]
TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12, torch.bfloat16: 8e-3, torch.float16: 1e-3}
widths = st.sampled_from([0, 1, 3, 7, 16, 47, 64, 100, 129, 260])
real_types = st.sampled_from([torch.float32, torch.float64])


@st.composite
def graphs(draw):
    """(edge_index, rows, cols), sometimes with a row and a column long enough to be split."""
    torch.manual_seed(draw(st.integers(0, 1000)))
    rows, cols = draw(st.integers(1, 150)), draw(st.integers(1, 150))
    cols = rows if draw(st.booleans()) else cols
    edge_index = random_edges(cols, draw(st.sampled_from([0, 1, 40, 400, 3000])), rows)
    if rows == cols and draw(st.booleans()):  # Five communities, and some empty rows.
        edge_index[0] = (edge_index[0] // 5 * 5 + edge_index[1] % 5) % cols
        edge_index = edge_index[:, edge_index[1] % 7 > 0]
    if draw(st.integers(0, 4)) == 0:
        into_hub, from_hub = random_edges(cols, 9000, 1), random_edges(1, 5000, rows)
        edge_index = torch.cat(
            [edge_index, into_hub + torch.tensor([[0], [rows // 2]]), from_hub], 1
        )
    return edge_index, rows, cols


def tolerance(dtype, edge_index):
    """A float32 sum's rounding error grows with the number of its terms."""
    longest = int(edge_index[1].bincount(minlength=1).max())
    return max(TOLERANCE[dtype], 0 if dtype == torch.float64 else longest * 2**-25)


def dense_product(edge_index, weight, rows, x, reduce):
    """Row by row, in float64."""
    messages = x.double()[edge_index[0]] * (1 if weight is None else weight.double()[:, None])
    out = torch.zeros(rows, x.size(1), dtype=torch.float64)
    function = {"sum": torch.sum, "mean": torch.mean, "max": torch.amax, "min": torch.amin}[reduce]
    for row in edge_index[1].unique():
        out[row] = function(messages[edge_index[1] == row], dim=0)
    return out.to(x.dtype)


@pytest.mark.parametrize("schedule", ["auto", "vector"])
@pytest.mark.parametrize("reduce", REDUCTIONS)
@settings(max_examples=25)
@given(
    graphs(),
    widths,
    st.sampled_from(list(TOLERANCE)),
    st.booleans(),
    st.sampled_from([None, 1, 5, 64]),
    st.sampled_from(["z", "row"]),
)
def test_product(reduce, schedule, graph, width, dtype, weighted, height, order):
    edge_index, rows, cols = graph
    weight = torch.randn(edge_index.size(1)) if weighted else None
    x = torch.randn(cols, width).to(dtype)
    adj = SCVTensor.from_edge_index(edge_index, weight, (rows, cols), height, order)
    expected = dense_product(edge_index, weight, rows, x, reduce)
    assert_close(adj.matmul(x, reduce, schedule), expected, tolerance(dtype, edge_index))


@pytest.mark.parametrize("height", HEIGHTS)
@settings(max_examples=50)
@given(
    graphs(),
    widths,
    st.sampled_from(list(TOLERANCE)),
    st.sampled_from(REDUCTIONS),
    st.fixed_dictionaries(
        {
            "reordered": st.booleans(),
            "tile_size": st.sampled_from([0, 1, 16, 64]),
            "order": st.sampled_from(["z", "row"]),
            "bands": st.sampled_from([1, 3, 50]),
        }
    ),
    st.builds(plan.Sweep, st.sampled_from([1, 16, 64, 999]), st.booleans()),
    st.sampled_from([1, 2, 3, 5]),
)
def test_product_under_any_plan(
    set_threads, height, graph, width, dtype, reduce, tiles, sweep, threads
):
    set_threads(threads)
    edge_index, rows, cols = graph
    dtype = dtype if height == 1 else torch.float32
    weight, x = torch.randn(edge_index.size(1)), torch.randn(cols, width).to(dtype)
    adj = SCVTensor.from_edge_index(edge_index, weight, (rows, cols), 7, tiles["order"])
    expected = dense_product(edge_index, weight, rows, x, reduce)
    with (
        forced(height, sweep=sweep, **tiles),
        mock.patch.object(plan, "plan_vectors", return_value=sweep),
    ):
        assert_close(adj.matmul(x, reduce), expected, tolerance(dtype, edge_index))
        assert f"height {height}," in adj.describe_plan(width, dtype)
        assert torch.equal(adj.to_edge_index()[0], edge_index)
        assert_close(adj.matmul(x, reduce, "vector"), expected, tolerance(dtype, edge_index))


@pytest.mark.parametrize("height", HEIGHTS)
def test_every_number_of_vectors_in_a_row(height):
    """Each has a kernel of its own, and past the registers a last pass that overlaps another."""
    edge_index, weight = random_edges(30, 200), torch.randn(200)
    dense = torch.zeros(30, 30).index_put_(tuple(edge_index.flip(0)), weight, accumulate=True)
    with forced(height):
        adj = SCVTensor.from_edge_index(edge_index, weight, (30, 30))
        for width in range(1, 250):
            x = torch.randn(30, width)
            assert_close(adj @ x, dense @ x, TOLERANCE[torch.float32])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_convert_exactly(dtype):
    """Every bit pattern in, and rounding to nearest even out."""
    x = torch.arange(-(2**15), 2**15).short().view(dtype).view(1, -1)
    for weight in (1.0, 1.5, 0.3):
        adj = SCVTensor.from_edge_index(torch.zeros(2, 1, dtype=torch.long), torch.tensor([weight]))
        expected = (x.float() * weight).to(dtype)
        torch.testing.assert_close(adj @ x, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("height", [*HEIGHTS, "vector"])
@pytest.mark.parametrize("poison", [float("nan"), float("inf"), -float("inf")])
@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([7, 48, 150]), st.booleans())
def test_nan_and_inf_reach_their_neighbours_only(height, poison, seed, width, weighted):
    """A vector that stored a zero for a row that it misses would spread them there."""
    torch.manual_seed(seed)
    edge_index, x = random_edges(40, 300), torch.randn(40, width)
    edge_index = torch.cat([edge_index, edge_index[:, :50]], dim=1)
    weight = torch.randn(350) if weighted else None
    x[5, 0] = x[39, -1] = poison
    adj = SCVTensor.from_edge_index(edge_index, weight, (40, 40))
    schedule, height = ("vector", 1) if height == "vector" else ("auto", height)
    scores, matrix = torch.randn(40, 1), adj._ref.matrix
    with forced(height):
        for reduce in REDUCTIONS:
            expected = dense_product(edge_index, weight, 40, x, reduce)
            assert_close(adj.matmul(x, reduce, schedule), expected)
        expected = reference.attention(matrix, x, scores, scores, None, 0.2)
        assert_close(attention(adj._ref, x, scores, scores, 0.2), expected)


def gradients(function, inputs):
    inputs = [each.detach().requires_grad_() for each in inputs]
    out = function(*inputs)
    direction = torch.linspace(-1, 2, out.numel(), dtype=out.dtype).view(out.shape)
    return out, *torch.autograd.grad(out, inputs, direction)


@settings(max_examples=50)
@given(
    graphs(),
    st.integers(1, 3),
    st.sampled_from([1, 5, 16, 37]),
    st.sampled_from(REDUCTIONS),
    real_types,
    heights,
    st.sampled_from(["auto", "auto", "vector"]),
)
def test_product_gradients(graph, heads, channels, reduce, dtype, height, schedule):
    edge_index, rows, cols = graph
    graph = SCVTensor.from_edge_index(edge_index, size=(rows, cols), height=9)._ref
    # Small integers, for plenty of ties.
    shapes = (cols, heads * channels), (graph.nnz, heads)
    inputs = [torch.randint(-2, 3, shape).to(dtype) for shape in shapes]
    with forced(height):
        found = gradients(lambda x, w: product(graph, x, reduce, w, schedule), inputs)
    expected = gradients(lambda x, w: reference.product(graph.matrix, x, w, reduce), inputs)
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 10 * TOLERANCE[dtype])


@pytest.mark.parametrize("height", HEIGHTS)
@settings(max_examples=20)
@given(
    graphs(),
    st.sampled_from([1, 3, 8, 19]),
    st.sampled_from([1, 4, 16, 21]),
    real_types,
    st.booleans(),
)
def test_attention(height, graph, heads, channels, dtype, average):
    dtype = dtype if height == 1 else torch.float32
    edge_index, rows, cols = graph
    graph = SCVTensor.from_edge_index(edge_index, size=(rows, cols))._ref
    shapes = (cols, heads * channels), (cols, heads), (rows, heads)
    inputs = [2 * torch.randn(shape, dtype=dtype) for shape in shapes]

    def dense(x, source, target):
        counts = torch.zeros(rows, cols).double()
        counts.index_put_(tuple(edge_index.flip(0)), torch.tensor(1.0).double(), accumulate=True)
        score = torch.nn.functional.leaky_relu(target[:, None] + source[None], 0.2)
        weight = counts[:, :, None] * score.exp()
        weight = weight / (weight.sum(1, keepdim=True) + 1e-100)
        out = torch.einsum("ijh,jhc->ihc", weight, x.view(cols, heads, channels))
        return out.mean(1) if average else out.flatten(1)

    with forced(height):
        found = gradients(lambda *args: attention(graph, *args, 0.2, average=average), inputs)
    expected = gradients(dense, [each.double() for each in inputs])
    # A result is a mean of x's rows, so its rounding error is on their scale even if they cancel.
    relative = max(10 * TOLERANCE[dtype], 4 * tolerance(dtype, edge_index))
    bound = relative * float(inputs[0].detach().abs().max())
    torch.testing.assert_close(found[0].double(), expected[0], rtol=0, atol=bound)
    flat = [torch.cat([each.flatten().double() for each in side[1:]]) for side in (found, expected)]
    assert_close(*flat, relative)
    assert_close(attention(graph, *inputs, 0.2, average=average), found[0].detach())


@pytest.mark.parametrize("channels", [5, 16, 40])
def test_a_lone_source_with_many_edges_gets_no_gradient_from_its_score(channels):
    """Every target attends to it alone, whatever the scores. Two large sums must not be left to
    cancel."""
    edge_index = random_edges(1, 4000, 2000)
    graph = SCVTensor.from_edge_index(edge_index, size=(2000, 1))._ref
    x, source, target = torch.rand(1, 3 * channels), torch.rand(1, 3), torch.rand(2000, 3)
    out = attention(graph, x, source.requires_grad_(), target, 0.2)
    (found,) = torch.autograd.grad(out, source, 1 + torch.rand(out.shape))
    assert found.abs().max() < 3e-5 * channels


@settings(max_examples=50)
@given(
    st.sampled_from([1, 64, 101, 900]),
    st.sampled_from([1, 5, 16, 131, 530]),
    st.sampled_from([1, 7, 64, 65, 150, 275]),
    st.sampled_from([0, 0.02, 0.3, 1]),
)
def test_linear(rows, inputs, outputs, density):
    x = torch.randn(rows, inputs) * (torch.rand(rows, inputs) < density)
    weight, addend, bias = (
        torch.randn(outputs, inputs),
        torch.randn(rows, outputs),
        torch.randn(outputs),
    )
    found = linear(x, weight, Epilogue(addend, torch.tensor([0.5]), bias, relu=True))
    assert_close(found, (x @ weight.t() + 0.5 * addend + bias).relu())
    expected = gradients(torch.nn.functional.linear, [x, weight])
    for pair in zip(gradients(linear, [x, weight]), expected, strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("inputs", [1, 7, 130])
def test_linear_on_the_rows_of_one_head(inputs):
    x, gradient = torch.randn(900, 3, inputs)[:, 2], torch.randn(900, 3, 70)[:, 2]
    weight = torch.randn(70, inputs, requires_grad=True)
    out = linear(x, weight)
    assert_close(out.detach(), x @ weight.detach().t())
    assert_close(torch.autograd.grad(out, weight, gradient)[0], gradient.t() @ x)


@pytest.mark.parametrize("threads", [1, 2, 3, 7])
def test_a_weight_gradient_whose_columns_are_shared_out(threads):
    x, gradient = torch.randn(310, 2, 401)[:, 1], torch.randn(310, 275)
    x[:, 300:] *= torch.rand(310, 101) < 0.02  # so that the threads differ in the path they take
    out = torch.full((275, 401), float("nan"))
    core.linear_weight_gradient(share(x), share(gradient), share(out), threads)
    assert_close(out, gradient.t() @ x)


def test_results_too_large_for_the_cache():
    """They are written with streaming stores."""
    rows = machine()["l3_bytes"] // (8 * 4 * 64) + 100
    edge_index, x, weight = random_edges(90, rows, rows), torch.randn(90, 64), torch.randn(64, 64)
    out = SCVTensor.from_edge_index(edge_index, size=(rows, 90)) @ x
    assert_close(out, torch.zeros(rows, 64).index_add_(0, edge_index[1], x[edge_index[0]]))
    assert_close(linear(out, weight), out @ weight.t())


@pytest.mark.parametrize(("heads", "channels"), [(8, 8), (16, 4), (2, 24), (16, 3)])
def test_attention_whose_heads_start_inside_a_line_of_a_large_result(heads, channels):
    rows = machine()["l3_bytes"] // (8 * 4 * heads * channels) + 100
    graph = SCVTensor.from_edge_index(random_edges(90, rows, rows), size=(rows, 90))._ref
    inputs = torch.randn(90, heads * channels), torch.randn(90, heads), torch.randn(rows, heads)
    expected = reference.attention(graph.matrix, *inputs, None, 0.2)
    assert_close(attention(graph, *inputs, 0.2), expected)


@pytest.mark.parametrize(("height", "tile_size"), [(1, 0), (3, 4096)])
def test_a_result_so_large_that_its_pages_are_prefetched(height, tile_size):
    rows, cols, width = 66_001, 9000, 1024
    source, target = torch.randint(cols, (2 * rows,)), torch.arange(rows).repeat(2)
    adj = SCVTensor.from_edge_index(torch.stack([source, target]), size=(rows, cols))
    x = torch.randn(cols, width)
    with forced(height, tile_size=tile_size):
        out = adj @ x
    assert out.nbytes > 256 << 20
    for column in (0, width // 2, width - 1):
        assert torch.equal(out[:, column], x[source, column].view(2, rows).sum(0))


def test_sparse_linear_does_not_skip_zero_times_infinity():
    x, weight = torch.zeros(200, 64), torch.randn(64, 64, requires_grad=True)
    gradient = torch.randn(200, 64)
    gradient[7, 3] = weight.data[2, 9] = float("inf")
    out = linear(x, weight)
    assert_close(out.detach(), x @ weight.detach().t())
    assert_close(torch.autograd.grad(out, weight, gradient)[0], gradient.t() @ x)
