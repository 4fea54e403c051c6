"""The paths that only large inputs take, run on small ones of random shapes and layouts.

A test draws all its cases from their numbers, and a failure names the number.
"""

import random
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from helpers import assert_close, clustered_edges, random_edges
from limits import lowered
from sweeps import layer_cases
from torch import Tensor

from scv_torch import SCVTensor, _native, _pool
from scv_torch._native import core
from scv_torch.ops import attention, batch_norm, dropout, kernels, linear, reference
from scv_torch.ops.direct_sum import direct_sum
from scv_torch.ops.edges import kernel, programs
from scv_torch.ops.edges.expression import Expression, code_of, join
from scv_torch.ops.edges.operations import computed_by_torch
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.product import product
from scv_torch.storage import plan
from scv_torch.storage.pattern import Pattern

pytestmark = pytest.mark.usefixtures("instruction_set")

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11, torch.bfloat16: 1e-2, torch.float16: 2e-3}
REAL_TYPES = [torch.float32] * 3 + [torch.float64]
MEMORY = {"poisoned_bytes", "spare_bytes", "distant_bytes"}
GUARD = 96.0  # Exact in every type.


class Draw(random.Random):
    """One case's graphs and matrices."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        torch.manual_seed(number)
        self.frames: list[tuple[Tensor, Tensor]] = []

    def width(self) -> int:
        """Often of whole cache lines, which streaming stores need."""
        return self.choice([self.randint(1, 20), self.randint(1, 280), *[self.lines()] * 2])

    def lines(self) -> int:
        return 16 * self.randint(1, 17)

    def height(self, problem: plan.Problem, fill: float) -> int:
        """Small graphs seldom have the fill and the width that would choose each one."""
        return self.randint(1, 4) if plan.can_be_tall(problem) else 1

    def framed(self, rows: int, width: int, dtype: torch.dtype, around: float) -> Tensor:
        """A matrix at a random offset and stride, with `around` everywhere in its storage."""
        offset, gap = (self.choice([0, 0, 0, 0, 32, self.randint(1, 31)]) for _ in range(2))
        # Nothing follows the last row, so that a sanitizer sees a step past it.
        size = offset + max(rows * (width + gap) - gap, 0)
        memory = torch.full((size,), around, dtype=dtype)
        matrix = memory.new_empty(0).set_(memory, offset, (rows, width), (width + gap, 1))
        self.frames += [(memory, matrix)] if around == GUARD else []
        return matrix

    def input(self, rows: int, width: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """Small integers, whose ties survive rounding, among NaNs that must not reach a result."""
        return self.framed(rows, width, dtype, torch.nan).copy_(torch.randint(-3, 4, (rows, width)))

    def output(self, rows: int, width: int, dtype: torch.dtype) -> Tensor:
        return self.framed(rows, width, dtype, GUARD).fill_(torch.nan)

    def graph(self) -> SCVTensor:
        rows = self.choice([self.randint(1, 30), 100, 200])
        if self.random() < 0.04:  # Rows are sorted, grouped and cleared up to 1,024 at a time.
            rows = 1300
        cols = self.choice([rows, self.randint(1, 200)])
        edges = random_edges(cols, self.choice([0, 5, 300, 1500]), rows)
        if rows == cols and rows >= 100:
            edges = clustered_edges(rows, self.choice([3, 12]), 20)
        if self.random() < 0.3:  # A long row and a long column.
            edges = torch.cat([edges, random_edges(cols, 150, 1), random_edges(1, 150, rows)], 1)
        vectors = self.choice([None, 1, 7, 64]), self.choice(["z", "row"])
        adj = SCVTensor.from_edge_index(edges, None, (rows, cols), *vectors)
        if self.random() < 0.5:
            adj._ref.matrix.pattern.expect_reuse()
        return adj

    def epilogue(self, rows: int, width: int, dtype: torch.dtype) -> Epilogue:
        addend = self.choice([None, self.input(rows, width, dtype)])
        scale = self.choice([None, torch.tensor([0.5], dtype=dtype)])
        bias = self.choice([None, self.input(1, width, dtype)[0]])
        return Epilogue(addend, scale, bias, self.random() < 0.3)


def run_cases(count: int, check: Callable[[Draw], None], exceeded: set[str]) -> None:
    """Results go to framed memory too. The cases must between them exceed the named limits."""
    core.take_exceeded_limits()
    for number in range(count):
        draw = Draw(number)
        try:
            with lowered(draw), ExitStack() as stack:
                stack.enter_context(mock.patch.object(plan, "height_for", draw.height))
                for module in (kernels, attention, linear, batch_norm, kernel):
                    stack.enter_context(mock.patch.object(module, "empty", draw.output))
                check(draw)
            for memory, matrix in draw.frames:
                matrix.detach().fill_(GUARD)
                assert memory.eq(GUARD).all(), "a kernel wrote outside its result"
        except AssertionError as error:
            raise AssertionError(f"case {number}: {error}") from error
    assert exceeded <= set(core.take_exceeded_limits())


def streaming(*names: str) -> set[str]:
    return set(names) if core.instruction_set() in ("avx2", "avx512") else set()


def flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([each.flatten().double() for each in tensors])


def assert_same_gradients(
    ours: Callable[..., Tensor], theirs: Callable[..., Tensor], inputs: Sequence[Tensor], draw: Draw
) -> None:
    """Against float64, and with the result."""
    dtype = inputs[0].dtype
    leaves = [each.detach().requires_grad_() for each in inputs]
    exact = [each.detach().double().requires_grad_() for each in inputs]
    found, expected = ours(*leaves), theirs(*exact)
    assert_close(found.detach().double(), expected.detach(), TOLERANCE[dtype])
    direction = draw.input(*found.shape, dtype)
    sides = (
        torch.autograd.grad(found, leaves, direction),
        torch.autograd.grad(expected, exact, direction.double(), materialize_grads=True),
    )
    assert_close(*map(flat, sides), TOLERANCE[dtype])


def test_products() -> None:
    plans = set()

    def check(draw: Draw) -> None:
        adj, width = draw.graph(), draw.width()
        dtype = draw.choice([torch.float32] * 5 + list(TOLERANCE))
        graph, reduce = adj._ref, draw.choice(["sum", "mean", "max", "min"])
        x, epilogue = draw.input(graph.cols, width, dtype), draw.epilogue(graph.rows, width, dtype)
        weight = draw.choice([None, draw.input(1, graph.nnz, dtype)[0]])
        exact = None if weight is None else weight.double()
        expected = epilogue.apply_(reference.product(graph.matrix, x.double(), exact, reduce))
        for schedule in ("auto", "vector"):
            found = kernels.product(graph.matrix, x, weight, reduce, schedule, epilogue)
            assert_close(found.double(), expected, TOLERANCE[dtype])
        plans.add(adj.describe_plan(width, dtype))

    limits = streaming("streamed_bytes", "scattered_bytes", "page_table_bytes")
    run_cases(250, check, limits | MEMORY | {"sorted_strips", "radix_entries", "huge_page_bytes"})
    for word in ("rows grouped", "tiles of", "slices of", "packed", "height 4"):
        assert any(word in each for each in plans), word


def test_the_gradients_of_products() -> None:
    def check(draw: Draw) -> None:
        graph, dtype = draw.graph()._ref, draw.choice(REAL_TYPES)
        heads = draw.randint(1, 4)
        channels = draw.choice([draw.randint(1, 40), 16, 32])
        inputs = (
            draw.input(graph.cols, heads * channels, dtype),
            draw.input(graph.nnz, heads, dtype),
        )
        reduce = draw.choice(["sum", "mean", "max", "min"])
        schedule = draw.choice(["auto", "auto", "vector"])
        assert_same_gradients(
            lambda x, weight: product(graph, x, reduce, weight, schedule),
            lambda x, weight: reference.product(graph.matrix, x, weight, reduce),
            inputs,
            draw,
        )

    run_cases(80, check, streaming("streamed_bytes") | MEMORY)


def test_attention() -> None:
    def check(draw: Draw) -> None:
        graph, dtype = draw.graph()._ref, draw.choice(REAL_TYPES)
        heads = draw.choice([1, 2, 4, 8, 16, draw.randint(1, 20)])
        channels = draw.choice([4, 8, 16, 24, draw.randint(1, 36)])
        shapes = (graph.cols, heads * channels), (graph.cols, heads), (graph.rows, heads)
        inputs = [draw.input(*shape, dtype) for shape in shapes]

        def theirs(*inputs: Tensor) -> Tensor:
            return reference.attention(graph.matrix, *inputs, None, 0.25)

        assert_same_gradients(lambda *x: attention.attention(graph, *x, 0.25), theirs, inputs, draw)
        expected, average = theirs(*(each.double() for each in inputs)), draw.random() < 0.3
        expected = expected.unflatten(1, (heads, -1)).mean(1) if average else expected
        epilogue = draw.epilogue(*expected.shape, dtype)
        found = attention.attention(graph, *inputs, 0.25, 0.0, average, epilogue)
        assert_close(found.double(), epilogue.apply_(expected), TOLERANCE[dtype])

    run_cases(100, check, streaming("streamed_bytes") | MEMORY)


@pytest.mark.parametrize(("channels", "streams"), [(16, True), (48, True), (4, False), (20, False)])
def test_attention_streams_only_heads_of_whole_vectors(channels: int, streams: bool) -> None:
    graph = SCVTensor.from_edge_index(random_edges(50, 200), size=(50, 50))._ref
    x, scores = torch.randn(50, 4 * channels), torch.randn(50, 4)
    with lowered(random.Random(0)):
        core.set_limit("streamed_bytes", 1)
        core.take_exceeded_limits()
        attention.attention(graph, x, scores, scores, 0.2)
    found = "streamed_bytes" in core.take_exceeded_limits()
    assert found == bool(streams and streaming("streamed_bytes"))


def test_linear_maps() -> None:
    def check(draw: Draw) -> None:
        inputs, outputs = draw.width(), draw.width()
        rows = max(64, min(inputs, outputs)) + draw.choice(
            [draw.randrange(50), draw.randrange(900)]
        )
        x = draw.input(rows, inputs).mul_(torch.rand(rows, inputs) < draw.choice([0.03, 1]))
        weight = draw.choice([draw.input(outputs, inputs), draw.input(inputs, outputs).t()])
        assert_same_gradients(linear.linear, torch.nn.functional.linear, [x, weight], draw)
        epilogue = draw.epilogue(rows, outputs, x.dtype)
        assert torch.equal(linear.linear(x, weight, epilogue), epilogue.apply_(x @ weight.t()))

    run_cases(60, check, streaming("streamed_bytes") | MEMORY)


def test_batch_norm() -> None:
    def check(draw: Draw) -> None:
        rows, width = draw.randint(20, 300), draw.width()
        assert_same_gradients(
            lambda *inputs: batch_norm.batch_norm(*inputs, 1e-5)[0],
            lambda x, *maps: torch.nn.functional.batch_norm(x, None, None, *maps, True),
            [draw.input(rows, width), *draw.input(2, width)],
            draw,
        )

    run_cases(40, check, streaming("streamed_bytes"))


def test_dropout() -> None:
    def check(draw: Draw) -> None:
        x, state = draw.input(1, draw.randint(1, 3000))[0], torch.get_rng_state()
        found = dropout.dropout(x, 0.3)
        torch.set_rng_state(state)
        assert torch.equal(found, torch.dropout(x, 0.3, True))

    if not dropout.draws_like_torch():
        pytest.skip("this torch draws in another way")
    run_cases(40, check, set())


def test_direct_sums() -> None:
    def check(draw: Draw) -> None:
        adj, dtype, mean = draw.graph(), draw.choice(REAL_TYPES), draw.random() < 0.5
        graph, edge_index = adj._ref, adj.to_edge_index()[0]
        weight = draw.input(1, graph.nnz, dtype)[0]
        assert_same_gradients(
            lambda x: direct_sum(edge_index, x, weight, mean, graph.rows),
            lambda x: reference.product(graph.matrix, x, weight, "mean" if mean else "sum"),
            [draw.input(graph.cols, draw.width(), dtype)],
            draw,
        )

    run_cases(40, check, {"poisoned_bytes", "spare_bytes"})


def test_edge_programs() -> None:
    def check(draw: Draw) -> None:
        graph, dtype = draw.graph()._ref, draw.choice(REAL_TYPES)
        width, extra, outputs = (draw.choice([draw.randint(1, 70), 2, 8, 32]) for _ in range(3))
        shapes = [(graph.rows, width), (graph.cols, width), (graph.nnz, extra), (1, width)]
        kinds = enumerate(zip(("at_row", "at_col", "at_edge", "same"), shapes, strict=True))
        x_i, x_j, attr, bias = (Expression(op, n, (), slot) for slot, (op, (_, n)) in kinds)
        message = join([(x_j - x_i + bias).then("tanh") * x_j, attr])
        if draw.random() < 0.5:
            message = Expression("linear", outputs, (message,), len(shapes))
            shapes.append((outputs, width + extra))
        inputs, code = [draw.input(*shape, dtype) for shape in shapes], code_of([message])
        row, col = (index.long() for index in graph.matrix.pattern.indices())
        exact = [each.double().requires_grad_() for each in inputs]
        values = computed_by_torch(code, exact, row, col)
        for reduce in (None, "max", "sum"):
            (found,) = kernel.run(graph, programs.forward(code, reduce, False), inputs)
            expected = reference.scatter(values, row, graph.rows, reduce) if reduce else values
            assert_close(found.double(), expected, TOLERANCE[dtype])
        # The sum's gradient, in one pass with a copy for each thread, or in a pass for each side.
        direction, one_pass = draw.input(*expected.shape, dtype), draw.random() < 0.5
        gradients = [torch.zeros_like(each) for each in exact]
        for program, slots in programs.backward(code, "sum", (True,) * len(inputs), one_pass):
            parts = kernel.run(graph, program, [*inputs, direction])
            for slot, part in zip(slots, parts, strict=True):
                gradients[slot] += part.sum_to_size(shapes[slot])
        right = torch.autograd.grad(expected, exact, direction.double())
        assert_close(flat(gradients), flat(right), TOLERANCE[dtype])

    run_cases(40, check, {"poisoned_bytes"})


def test_graphs_survive_each_change_of_form() -> None:
    def check(draw: Draw) -> None:
        rows, cols = draw.choice([50, 70_000]), draw.choice([50, 3000, 5_000_000])
        col, row = random_edges(cols, draw.choice([40, 3000]), rows)
        pattern = Pattern.from_indices(row, col, (rows, cols))
        pattern.vectors() if draw.random() < 0.5 else pattern.planned(4, torch.float32)
        assert torch.equal(torch.stack(pattern.transposed().indices()), torch.stack([col, row]))
        kept = torch.stack([row, col])[:, row != col]
        expected = torch.cat([kept, torch.arange(50).expand(2, -1)], 1)
        assert torch.equal(torch.stack(pattern.with_self_loops(50).indices()).long(), expected)

    run_cases(40, check, {"radix_entries", "sorted_strips"})


def test_rows_with_more_columns_in_common_than_grouping_can_count() -> None:
    """Rows 0 and 2 are alike, and so are 1 and 3. One more column would make each a hub."""
    row = torch.arange(4).repeat_interleave(4096)
    col = torch.arange(4096).repeat(4) + row % 2 * 4096
    rows = core.RowSorted(Pattern.from_indices(row, col, (4, 8192)).edges(), 1)
    assert rows.group_rows(rows.own_order(), 2, 1)[1] == 2


@pytest.mark.parametrize("cols", [1 << 16, (1 << 16) + 1])
def test_a_row_that_would_cross_more_tiles_than_a_layout_takes(cols: int) -> None:
    """As in pooling tens of millions of nodes. Here a tile is one column wide."""
    adj = SCVTensor.from_edge_index(random_edges(cols, 2 * cols, 1), size=(1, cols))
    with mock.patch.object(plan, "_TILE_LEVELS", ((1, 1),)):
        assert (adj @ torch.ones(cols, 1)).item() == 2 * cols
        assert ("tiles of 1" in adj.describe_plan(1)) == (cols == 1 << 16)


@pytest.mark.any_size
@pytest.mark.parametrize("kind", layer_cases.LAYERS)
def test_layers(kind: str) -> None:
    """With the plans and the memory that layers choose themselves, the pool's included."""
    kinds = list(layer_cases.LAYERS)
    for seed in range(kinds.index(kind), 6 * len(kinds), len(kinds)):
        case = layer_cases.draw(seed, 100_000)
        with lowered(random.Random(seed)):
            try:
                layer_cases.check(case)
            except AssertionError as error:
                raise AssertionError(f"case {seed}, {case}: {error}") from error


def test_new_and_reused_results_are_poisoned() -> None:
    with lowered(random.Random(0)), mock.patch.object(_native, "_LARGE", 0):
        pool, addresses = _pool.shared_pool(), []
        for _ in range(3):
            out = _native.empty(777, dtype=torch.float32)
            assert out.isnan().all()
            addresses.append(out.zero_().data_ptr())
            del out
        assert addresses[2] == addresses[1] and addresses[1] in pool._kept
