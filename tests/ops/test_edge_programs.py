"""The kernel of edge programs against torch's own operations, on each instruction set."""

import math

import pytest
import torch
from helpers import assert_close, random_edges

from scv_torch.ops import reference
from scv_torch.ops.edges import passes
from scv_torch.ops.edges.expression import Expression, code_of, join
from scv_torch.ops.edges.operations import computed_by_torch
from scv_torch.ops.edges.runs import Run
from scv_torch.ops.loans import Loan
from scv_torch.ops.matrix_ref import MatrixRef, handle_of
from scv_torch.storage.cache import GraphCache

pytestmark = pytest.mark.usefixtures("instruction_set")

SPECIAL = [0.0, -0.0, math.inf, -math.inf, math.nan, 1e-40, 3e38, -3e38, 88.7, -103.0, 20.0, 1.0]


def both_ways(expression, inputs, row, col, shape, reduce):
    """The kernel's result and torch's."""
    matrix, code = GraphCache().matrix(row, col, shape), code_of([expression])
    graph, loans = MatrixRef.of(matrix, handle_of(matrix)), [Loan(each) for each in inputs]
    values = computed_by_torch(code, inputs, row, col)
    expected = reference.scatter(values, row, shape[0], reduce) if reduce else values
    return passes.over_edges(graph, code, loans, inputs[0].dtype, reduce), expected


def on_each(op, *columns):
    index = torch.zeros(len(columns[0]), dtype=torch.long)
    first, *others = [Expression("at_edge", 1, (), slot) for slot in range(len(columns))]
    expression = first.then(op, *others, setting=0.2 if op == "leak" else None)
    return both_ways(expression, [each[:, None] for each in columns], index, index, (1, 1), None)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "op", ["abs", "sqrt", "exp", "expm1", "log", "sigmoid", "tanh", "softplus", "erf"]
)
def test_functions_over_their_whole_range(op, dtype):
    sizes = torch.logspace(-30, 30, 3000)
    x = torch.cat([sizes, -sizes, torch.linspace(-110, 110, 9001), torch.tensor(SPECIAL)])
    found, expected = on_each(op, x.to(dtype))
    tolerance = 8 * torch.finfo(dtype).eps
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=1e-37, equal_nan=True)


@pytest.mark.parametrize("op", ["add", "multiply", "divide", "maximum", "minimum", "keep", "leak"])
def test_pairs_of_special_numbers(op):
    found, expected = on_each(op, *torch.cartesian_prod(*[torch.tensor(SPECIAL)] * 2).t())
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.parametrize("reduce", [None, "sum", "max"])
@pytest.mark.parametrize(
    ("rows", "cols", "edges", "width", "threads"),
    [(1, 1, 1, 1, 2), (300, 40, 4000, 19, 2), (50, 3000, 2500, 32, 3), (3, 90, 3000, 70, 1)],
)
def test_a_network_and_its_gradients(rows, cols, edges, width, threads, reduce, set_threads):
    """Enough edges for many blocks and parts, with rows that span both and rows without any."""
    set_threads(threads)
    col, row = random_edges(cols, edges, max(rows - 1, 1))
    shapes = [(rows, width), (cols, width), (edges, 2), (1, width), (21, width + 2)]
    inputs = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    kinds = zip(("at_row", "at_col", "at_edge", "same"), shapes, strict=False)
    x_i, x_j, attr, bias = (Expression(op, n, (), at) for at, (op, (_, n)) in enumerate(kinds))
    score = (x_i * x_j).unpick((Run(0, width, True),), 1).then("sigmoid")
    hidden = (x_j - x_i + bias) * score.pick((Run(0, width, True),))
    message = Expression("linear", 21, (join([hidden, attr]),), 4).then("softplus")
    results = both_ways(message, inputs, row, col, (rows, cols), reduce)
    assert_close(*results, 1e-12)
    seed = torch.randn_like(results[0])
    for found, expected in zip(
        *(torch.autograd.grad(y, inputs, seed) for y in results), strict=True
    ):
        assert_close(found, expected, 1e-11)
