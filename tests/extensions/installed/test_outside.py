"""Large scatters and sparse products outside any model."""

import pytest
import torch
from helpers import assert_close
from sparse_helpers import adjacency
from torch_geometric.utils import scatter

from scv_torch import _switches as switches

NODES, EDGES = 700, 30_000
SCATTERS = "scatters, and gradients of gathers"
FORMS = {
    "subscript": lambda x, rows, index: x[index] * rows,
    "index_select": lambda x, rows, index: x.index_select(0, index) * rows,
    "index_add": lambda x, rows, index: x.index_add(0, index, rows),
    "index_add_": lambda x, rows, index: x.clone().index_add_(-x.dim(), index, rows),
    "index_put": lambda x, rows, index: x.index_put((index,), rows, accumulate=True),
    "PyG's sum": lambda x, rows, index: scatter(rows, index, 0, NODES) + x,
    "PyG's mean": lambda x, rows, index: scatter(rows, index, 0, NODES, "mean") + x,
}
OTHERS = {
    "alpha": lambda x, rows, index: x.index_add(0, index, rows, alpha=2),
    "from the end": lambda x, rows, index: x[index - NODES] * rows,
    "assignment": lambda x, rows, index: x.index_put((index[:1],), rows[:1]),
    "each its own place": lambda x, rows, index: x.scatter_add(0, (rows.detach() > 0).long(), rows),
    "other dimension": lambda x, rows, index: x.t().index_add(1, index, rows.t()),
}


def results(function, *inputs):
    out = function(*inputs)
    learned = [each for each in inputs if each.requires_grad]
    return out, *torch.autograd.grad(out.sin().sum(), learned)


def assert_as_torch(function, *inputs):
    with switches.paused():
        expected = results(function, *inputs)
    for found, wanted in zip(results(function, *inputs), expected, strict=True):
        assert_close(found.to_dense(), wanted.to_dense(), 1e-4)


def inputs_of(shape, dtype=torch.float32):
    dense = [torch.randn(rows, *shape, dtype=dtype, requires_grad=True) for rows in (NODES, EDGES)]
    return *dense, torch.randint(NODES, (EDGES,))


@pytest.mark.parametrize(("shape", "dtype"), [((37,), torch.float32), ((3, 5), torch.float64)])
@pytest.mark.parametrize("form", FORMS)
def test_a_scatter_runs_on_the_kernel(form, shape, dtype, noted):
    assert_as_torch(FORMS[form], *inputs_of(shape, dtype))
    assert noted() == {(SCATTERS, False)}


@pytest.mark.parametrize("form", OTHERS)
def test_another_form_is_left_to_torch(form, noted):
    assert_as_torch(OTHERS[form], *inputs_of((37,)))
    assert not noted()


def test_torch_words_the_errors_and_nothing_is_written():
    x, rows, index = (each.detach() for each in inputs_of((37,)))
    index[-1] = NODES
    with pytest.raises(RuntimeError, match="index 700 is out of bounds"):
        x.index_add_(0, index, rows)
    with pytest.raises(RuntimeError, match="same scalar type"):
        x.index_add_(0, index, rows.double())
    with pytest.raises(RuntimeError, match="single memory location"):
        rows.index_add_(0, index, rows)


def test_a_write_counts_once():
    x, rows, index = (each.detach() for each in inputs_of((37,)))
    assert x.index_add_(0, index, rows) is x and x._version == 1


@pytest.mark.parametrize("product", [torch.sparse.mm, torch.mm, torch.matmul])
@pytest.mark.parametrize("kind", ["coo", "csr", "csc"])
def test_a_sparse_product_runs_on_the_kernel_and_is_never_stale(kind, product, noted):
    adj, x = adjacency(kind, NODES, EDGES, torch.rand(EDGES)), torch.randn(NODES, 150)
    for _ in range(2):
        assert_as_torch(product, adj, x.requires_grad_())
        adj.values().mul_(0.5)
    assert noted() == {("sparse products", False)}


def test_a_learned_matrix_gets_its_gradient():
    adj = adjacency("coo", NODES, EDGES, torch.rand(EDGES)).requires_grad_()
    assert_as_torch(torch.sparse.mm, adj, torch.randn(NODES, 19))


def test_the_switch_removes_the_route(noted, monkeypatch):
    monkeypatch.setattr(switches, "off", ("outside",))
    results(FORMS["subscript"], *inputs_of((37,)))
    assert not noted()
