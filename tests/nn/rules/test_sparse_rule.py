"""A model's own products with torch's sparse matrices, at users' thresholds."""

import pytest
import torch
from helpers import (
    Code,
    assert_close,
    assert_raises_as_in_torch,
    random_edges,
    twins,
    ways_of,
    ways_when_same,
)

from scv_torch.nn.record import Way
from scv_torch.storage.foreign import Stored

NODES, EDGES, WIDTH = 2003, 30011, 37

LAYOUTS = {
    "uncoalesced": lambda adj: adj,
    "coo": torch.Tensor.coalesce,
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
}
PRODUCTS = {
    "sparse.mm": torch.sparse.mm,
    "spmm": torch.spmm,
    "mm": torch.mm,
    "matmul": torch.matmul,
    "@": lambda adj, x: adj @ x,
}


def matrix(layout):
    edges, size = random_edges(NODES - 5, EDGES, NODES), (NODES - 5, NODES)
    return LAYOUTS[layout](
        torch.sparse_coo_tensor(edges, torch.randn(EDGES), size, check_invariants=True)
    )


@pytest.fixture
def x():
    return torch.randn(NODES, WIDTH, requires_grad=True)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRODUCTS)
def test_it_runs_on_the_kernels(name, layout, x):
    assert ways_when_same(PRODUCTS[name], matrix(layout), x) == {Way.SPARSE}


def test_learned_values_get_their_gradient(x):
    def code(edges, values, x):
        adj = torch.sparse_coo_tensor(edges, values.sigmoid(), (NODES, NODES))
        return torch.sparse.mm(adj, x)

    given = random_edges(NODES, EDGES), torch.randn(EDGES, requires_grad=True), x
    assert Way.SPARSE in ways_when_same(code, *given)


def columns_of(adj):
    return adj.col_indices() if adj.layout == torch.sparse_csr else adj._indices()[1]


def values_of(adj):
    return adj.values() if adj.layout == torch.sparse_csr else adj._values()


EDITS = {
    "mul_": lambda adj: adj.mul_(2),
    "values": lambda adj: values_of(adj)[::2].zero_(),
    "values through NumPy": lambda adj: values_of(adj).numpy().put(EDGES // 2, 99),
    "values through .data": lambda adj: values_of(adj).data.neg_(),
    "a column through NumPy": lambda adj: columns_of(adj).numpy().put(-1, NODES - 1),
}


@pytest.mark.parametrize("layout", ["coo", "csr"])
@pytest.mark.parametrize("edit", EDITS)
def test_a_matrix_edited_in_place_is_not_stale(edit, layout, x):
    adj, (plain, converted) = matrix(layout), twins(Code(torch.sparse.mm))
    before = converted(adj, x)
    EDITS[edit](adj)
    after = converted(adj, x)
    assert ways_of(converted) == {Way.SPARSE} and not torch.equal(after, before)
    assert_close(after, plain(adj, x))


def test_the_matrix_is_converted_once(x, monkeypatch):
    conversions, convert = [], Stored.pattern
    monkeypatch.setattr(Stored, "pattern", lambda self: conversions.append(1) or convert(self))
    adj, model = matrix("csr"), Code(lambda adj, x: adj @ x + adj @ x.sin()).to_scv()
    for _ in range(3):
        model(adj, x).sum().backward()
    assert len(conversions) == 1


def test_a_wrong_size_raises_as_in_torch(x):
    assert_raises_as_in_torch(torch.sparse.mm, matrix("coo"), x[1:])
