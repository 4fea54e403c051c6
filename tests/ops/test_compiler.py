"""The compiler of edge programs: random programs between guard pages, and the life of a kernel."""

import functools
import gc
import os
import platform
import random
import signal
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from guard_pages import guarded
from helpers import assert_close, clustered_edges, random_edges
from limits import lowered

from scv_torch import SCVTensor
from scv_torch._native import core
from scv_torch.ops import reference
from scv_torch.ops.edges import compiler, kernel, passes, programs, runs
from scv_torch.ops.edges.compiler import machine
from scv_torch.ops.edges.expression import Expression, code_of, join
from scv_torch.ops.edges.operations import computed_by_torch
from scv_torch.ops.edges.steps import program_of
from scv_torch.ops.loans import Loan
from scv_torch.storage import plan


class Writer:
    """Random expressions, with widths and choices of features that suit no vector."""

    def __init__(self, rng, graph):
        self.rng, self.shapes, self.made = rng, [], []
        self.rows = {"at_row": graph.rows, "at_col": graph.cols, "at_edge": graph.nnz, "same": 1}

    def load(self, width, op=None):
        op = op or self.rng.choice(["at_row", "at_col", "at_col", "at_edge", "same"])
        self.shapes.append((self.rows[op], width))
        return Expression(op, width, (), len(self.shapes) - 1)

    def value(self, width, depth):
        rng = self.rng
        known = [each for each in self.made if each.width == width]
        if known and rng.random() < 0.2:
            return rng.choice(known)
        kinds = [self.pair] * 3 + [self.function, self.spread, self.fold, self.pick, self.unpick]
        kinds += [self.joined, self.linear] if rng.random() < 0.5 else []
        self.made.append(rng.choice(kinds)(width, depth - 1) if depth else self.load(width))
        return self.made[-1]

    def pair(self, width, depth):
        op = self.rng.choice(["add", "subtract", "multiply"])
        return self.value(width, depth).then(op, self.value(width, self.rng.randint(0, depth)))

    def function(self, width, depth):
        return self.value(width, depth).then(self.rng.choice(["tanh", "sigmoid", "softplus"]))

    def spread(self, width, depth):
        heads = self.rng.choice([n for n in range(1, width + 1) if width % n == 0])
        sizes = self.rng.choice([(heads, 1), (1, width // heads)])
        return self.value(max(sizes), depth).pick(runs.tiled(sizes, (heads, width // heads)))

    def fold(self, width, depth):
        count = self.rng.choice([2, 3, 4, 6, 8, 16, 19, 32, 200] if width < 20 else [2, 3])
        sizes = self.rng.choice([((width, 1), (width, count)), ((1, width), (count, width))])
        return self.value(width * count, depth).unpick(runs.tiled(*sizes), width) / count

    def choice(self, count, among):
        first = self.rng.randrange(among)
        if first + count <= among and self.rng.random() < 0.7:
            return (runs.Run(first, count),)
        return runs.runs_of(np.array(self.rng.choices(range(among), k=count)))

    def pick(self, width, depth):
        source = self.value(width + self.rng.randrange(20), depth)
        return source.pick(self.choice(width, source.width))

    def unpick(self, width, depth):
        source = self.value(self.rng.randint(1, width), depth)
        return source.unpick(self.choice(source.width, width), width)

    def joined(self, width, depth):
        first = self.rng.randint(1, width)
        return join([self.value(n, depth) for n in (first, width - first) if n])

    def linear(self, width, depth):
        source = self.value(self.rng.randint(1, 40), depth)
        self.shapes.append((width, source.width))
        return Expression("linear", width, (source,), len(self.shapes) - 1) / source.width


def random_graph(rng):
    rows, cols = rng.choice([(1, 1), (40, 70), (90, 90)])
    edges = random_edges(cols, rng.choice([1, 30, 300]), rows)
    if rows == cols > 1:  # Rows that share columns, and a hub.
        edges = torch.cat([clustered_edges(rows, 8, 15), random_edges(cols, 60, 1)], 1)
    return SCVTensor.from_edge_index(edges, size=(rows, cols))._ref


def check_random_program(seed, monkeypatch):
    rng = random.Random(seed)
    graph, dtype = random_graph(rng), rng.choice([torch.float32] * 3 + [torch.float64])
    writer, reduce = Writer(rng, graph), rng.choice([None, "sum", "sum", "max", "attend"])
    heads, channels = rng.choice([1, 3, 4, 8, 17]), rng.choice([1, 2, 3, 8, 12, 32, 50])
    value = writer.value(heads * channels, rng.randint(1, 3))
    value = value + writer.load(value.width, "at_col")
    if reduce == "attend":
        factor = [writer.load(heads, "at_edge").then("detach")] * rng.randrange(2)
        value = Expression("attend", value.width, (writer.value(heads, 2), value, *factor))
        reduce = "sum"
    allocate = functools.partial(guarded, at_end=rng.random() < 0.7)
    monkeypatch.setattr(kernel, "empty", allocate)
    height = rng.randint(1, 4)
    monkeypatch.setattr(plan, "height_for", lambda *_: height)
    inputs = [allocate(*shape, dtype=dtype).normal_().requires_grad_() for shape in writer.shapes]
    code, loans = code_of([value]), [Loan(each, private=True) for each in inputs]
    row, col = (index.long() for index in graph.matrix.pattern.indices())
    expected = computed_by_torch(code, [each.double() for each in inputs], row, col)
    expected = reference.scatter(expected, row, graph.rows, reduce) if reduce else expected
    direction = allocate(*expected.shape, dtype=dtype).normal_()
    with lowered(rng):
        found = passes.over_edges(graph, code, loans, dtype, reduce)
        gradients = torch.autograd.grad(found, inputs, direction, materialize_grads=True)
    right = torch.autograd.grad(expected, inputs, direction.double(), materialize_grads=True)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-11
    assert_close(found, expected.to(dtype), tolerance)
    assert_close(
        *(torch.cat([x.flatten() for x in each]) for each in (gradients, right)), tolerance
    )


@pytest.mark.parametrize("name", machine.TARGETS)
@pytest.mark.parametrize("first", range(0, 40, 10))
def test_random_programs_between_guard_pages(name, first, monkeypatch):
    """A set that this CPU lacks still gets its vectors and its registers, in other instructions."""
    target = machine.TARGETS[name]
    if name not in core.instruction_sets():
        target = target._replace(features=machine.current_target().features)
    monkeypatch.setattr(compiler, "current_target", lambda: target)
    for seed in range(first, first + 10):
        check_random_program(100 * list(machine.TARGETS).index(name) + seed, monkeypatch)


@pytest.mark.parametrize(("at_end", "offset"), [(True, 12), (False, -1)])
def test_the_guard_pages_do_stop_a_read(at_end, offset):
    script = (
        "import ctypes, torch, guard_pages;"
        f"x = guard_pages.guarded(3, dtype=torch.float32, at_end={at_end});"
        f"ctypes.string_at(x.data_ptr() + {offset}, 1)[0]"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1])
    assert -run.returncode in (signal.SIGSEGV, signal.SIGBUS)


def gated(width):
    x_i, x_j = (Expression(op, width, (), slot) for slot, op in enumerate(("at_row", "at_col")))
    return code_of([(x_i + x_j).then("sigmoid") * x_j])


def trained(graph, x):
    x = x.clone().requires_grad_()
    out = passes.over_edges(graph, gated(x.size(1)), [Loan(x), Loan(x)], x.dtype, "sum")
    return torch.cat([out.detach(), *torch.autograd.grad(out, x, out.detach())])


def graph_of(edges, nodes):
    return SCVTensor.from_edge_index(edges, size=(nodes, nodes))._ref


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs LLVM's x86 target")
@pytest.mark.parametrize("name", ["baseline", "avx2", "avx512"])
def test_code_is_generated_for_each_instruction_set(name):
    program = program_of(programs.backward(gated(37), "sum", (True, True), True)[0].program)
    assert all(
        compiler.compiled(program, torch.float32, True, machine.TARGETS[name]).code.addresses
    )


def test_graphs_of_changing_size_share_their_kernels():
    compiler.compiled.cache_clear()
    for nodes in (500, 777, 3000):
        trained(graph_of(random_edges(nodes, 12 * nodes), nodes), torch.randn(nodes, 24))
        assert compiler.compiled.cache_info().misses == 2


def test_the_cache_is_bounded_and_frees_the_code():
    assert compiler.compiled.cache_info().maxsize == compiler.MOST_KERNELS
    program = program_of(programs.forward(gated(5), "sum", False))
    code = weakref.ref(
        compiler.compiled(program, torch.float32, False, machine.current_target()).code
    )
    assert code() is not None
    compiler.compiled.cache_clear()
    gc.collect()
    assert code() is None


def test_threads_compile_and_run_at_once_while_the_cache_is_emptied():
    graph, xs = graph_of(random_edges(400, 9000), 400), [torch.randn(400, n) for n in (7, 16, 33)]
    expected = [trained(graph, x) for x in xs]

    def work(at):
        compiler.compiled.cache_clear()
        return trained(graph, xs[at % 3])

    with ThreadPoolExecutor(4) as pool:
        for at, found in enumerate(pool.map(work, range(18))):
            assert_close(found, expected[at % 3])


def test_every_run_gives_the_same_bits_even_once_the_rows_are_reordered(set_threads):
    set_threads(3)
    nodes = 200 * (core.cache_bytes(2) // 20_000)
    graph, x = graph_of(clustered_edges(nodes, 12, 200), nodes), torch.randn(nodes, 16).double()
    first = trained(graph, x)
    graph.matrix.pattern.expect_reuse()
    assert "rows grouped" in graph.matrix.pattern.planned(16, x.dtype, "auto", True).details
    assert all(torch.equal(trained(graph, x), first) for _ in range(3))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_runs_old_kernels_and_compiles_new_ones():
    graph, x = graph_of(random_edges(300, 3000), 300), torch.randn(300, 21)
    expected = trained(graph, x)
    # Another thread is compiling when the process forks.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: [trained(graph, x[:, :width]) for width in range(10, 14)])
        if (child := os.fork()) == 0:
            try:
                signal.alarm(60)
                torch.set_num_threads(1)
                old, new = trained(graph, x), trained(graph, x[:, :19])
                os._exit(int((old - expected).abs().max() + (new - old[:, :19]).abs().max() > 1e-3))
            finally:
                os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_a_long_expression_needs_no_deep_recursion():
    x = value = Expression("at_col", 4, (), 0)
    for _ in range(250):
        value = value * 0.5 + x
    graph, x = graph_of(torch.tensor([[0], [1]]), 2), torch.ones(2, 4)
    out = passes.over_edges(graph, code_of([value]), [Loan(x)], x.dtype, "sum")
    assert out.tolist() == [[0] * 4, [2] * 4]


def test_attention_with_scores_that_are_not_finite():
    inf, lowest = float("inf"), torch.finfo(torch.float32).min
    scores = [[-inf, 1, 2], [-inf, -inf, -inf], [0, inf, 1], [1, float("nan"), 2], [lowest] * 3]
    scores = torch.tensor([*scores, [-200, 100, 300], [3e38, -3e38, 3e38]]).view(-1, 1)
    row, col = torch.arange(21) // 3, torch.arange(21) % 3
    graph = SCVTensor.from_edge_index(torch.stack([col, row]), size=(8, 3))._ref
    parts = Expression("at_edge", 1, (), 0), Expression("at_col", 5, (), 1)
    code, inputs = code_of([Expression("attend", 5, parts)]), [scores, torch.randn(3, 5)]
    found = passes.over_edges(graph, code, list(map(Loan, inputs)), torch.float32, "sum")
    expected = reference.scatter(computed_by_torch(code, inputs, row, col), row, 8, "sum")
    torch.testing.assert_close(found, expected, equal_nan=True)
