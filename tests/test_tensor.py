import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import assert_close, random_edges
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric import EdgeIndex

from scv_torch import SCVTensor

# Four bands of two rows, and four tiles across.
MATRIX = torch.tensor(
    [
        [1, 0, 0, 2, 0, 0, 0, 0],
        [3, 0, 0, 0, 0, 4, 0, 0],
        [0, 5, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 6, 0, 0, 0, 7],
        [0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 8, 0, 0, 0],
        [0, 9, 0, 0, 10, 11, 0, 0],
    ],
    dtype=torch.float32,
)


def test_scv_arrays_written_out():
    adj = SCVTensor.from_sparse(MATRIX.to_sparse(), height=2, order="row")
    assert adj.values.tolist() == [1, 3, 2, 4, 5, 6, 7, 9, 8, 10, 11]
    assert adj.blk_id.tolist() == [0, 1, 0, 1, 0, 1, 1, 1, 0, 1, 1]
    assert adj.blk_ptr.tolist() == [0, 2, 3, 4, 5, 6, 7, 8, 10, 11]
    assert adj.blk_row.tolist() == [0, 0, 0, 2, 2, 2, 6, 6, 6]
    assert adj.blk_col.tolist() == [0, 3, 5, 1, 3, 7, 1, 4, 5]


def test_scv_z_arrays_written_out():
    adj = SCVTensor.from_sparse(MATRIX.to_sparse(), height=2)
    assert adj.values.tolist() == [1, 3, 2, 5, 6, 4, 7, 9, 8, 10, 11]
    assert adj.blk_id.tolist() == [0, 1, 0, 0, 1, 1, 1, 1, 0, 1, 1]
    assert adj.blk_ptr.tolist() == [0, 2, 3, 4, 5, 6, 7, 8, 10, 11]
    assert adj.blk_row.tolist() == [0, 0, 2, 2, 0, 2, 6, 6, 6]
    assert adj.blk_col.tolist() == [0, 3, 1, 3, 5, 7, 1, 4, 5]


def z_rank(tile_row, tile_col):
    return int(
        "".join(a + b for a, b in zip(f"{tile_row:032b}", f"{tile_col:032b}", strict=True)), 2
    )


@given(
    st.sampled_from([1, 7, 300, 10**6]),
    st.sampled_from([1, 9, 5000, 2**31 - 1]),
    st.integers(0, 700),
    st.sampled_from([1, 3, 64, 65536]),
    st.sampled_from(["z", "row"]),
)
def test_format_holds_every_edge_in_order(rows, cols, edges, height, order):
    edge_index, weight = random_edges(cols, edges, rows), torch.rand(edges)
    adj = SCVTensor.from_edge_index(edge_index, weight, (rows, cols), height, order)

    def rank(entry):
        row, col, _ = entry
        tile = (row // height, col // height)
        return z_rank(*tile) if order == "z" else tile, col, row

    lengths = adj.blk_ptr.diff()
    row = adj.blk_row.repeat_interleave(lengths) + adj.blk_id
    col = adj.blk_col.repeat_interleave(lengths)
    given_entries = zip(*edge_index.flip(0).tolist(), weight.tolist(), strict=True)
    stored = zip(row.tolist(), col.tolist(), adj.values.tolist(), strict=True)
    assert list(stored) == sorted(given_entries, key=rank)
    assert len(lengths) == len({(r // height, c) for c, r in edge_index.t().tolist()})
    assert all(map(torch.equal, adj.to_edge_index(), (edge_index, weight)))


def test_memory_is_linear_in_edges():
    nodes = 2**31 - 1
    adj = SCVTensor.from_edge_index(torch.tensor([[0, nodes - 1], [nodes - 1, 5]]))
    assert adj.shape == (nodes, nodes)
    assert adj.blk_col.tolist() == [nodes - 1, 0]
    assert adj.t().nnz == 2
    assert adj.nbytes < 1000


@pytest.mark.parametrize("schedule", ["auto", "vector"])
def test_edges_survive_in_whichever_layout_was_built(schedule):
    edge_index, weight = random_edges(50, 900, 30), torch.rand(900, dtype=torch.float64)
    adj = SCVTensor.from_edge_index(edge_index, weight, size=(30, 50))
    adj.matmul(torch.rand(50, 4), schedule=schedule)
    assert all(map(torch.equal, adj.to_edge_index(), (edge_index, weight)))
    dense = torch.zeros(30, 50).double().index_put_(tuple(edge_index.flip(0)), weight, True)
    assert_close(adj.to_dense(), dense)
    assert_close(adj.t().to_dense(), dense.t())
    assert_close(adj.to_sparse_csr().to_dense(), dense)
    assert adj.to_sparse_csr().layout == torch.sparse_csr


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        scipy.sparse.coo_matrix,
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        lambda dense: scipy.sparse.lil_matrix(dense.numpy()),
    ],
)
def test_from_sparse(convert):
    dense = MATRIX[:5]
    assert torch.equal(SCVTensor.from_sparse(convert(dense)).to_dense(), dense)


def test_from_sparse_keeps_uncoalesced_entries():
    matrix = torch.sparse_coo_tensor([[0, 0], [1, 1]], [2.0, 3.0], (2, 2), check_invariants=True)
    assert SCVTensor.from_sparse(matrix).matmul(torch.ones(2), "max").tolist() == [3, 0]


def test_from_sparse_refuses_what_is_not_a_valid_matrix():
    with pytest.raises(TypeError, match="ndarray"):
        SCVTensor.from_sparse(np.eye(2))
    with pytest.raises(ValueError, match="two sparse dimensions"):
        SCVTensor.from_sparse(torch.ones(2, 2, 2).to_sparse())
    broken = torch.sparse_csr_tensor([0, 9, 1], [0], [1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="pointers"):
        SCVTensor.from_sparse(broken)


def test_later_writes_to_inputs_and_outputs_do_not_reach_it():
    edge_index, weight = random_edges(9, 30), torch.rand(30)
    adj = SCVTensor.from_edge_index(edge_index, weight)
    before = adj.to_dense()
    for tensor in (edge_index, weight, *adj.to_edge_index(), adj.blk_id, adj.blk_ptr, adj.values):
        tensor.fill_(10**6)
    assert_close(adj.matmul(torch.eye(9), schedule="vector"), before)


def test_edge_index_class_gives_its_size():
    edge_index = EdgeIndex([[0, 1], [2, 0]], sparse_size=(4, 7))
    assert SCVTensor.from_edge_index(edge_index).shape == (7, 4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda adj: pickle.loads(pickle.dumps(adj))])
def test_copies(duplicate):
    adj = SCVTensor.from_sparse(MATRIX.to_sparse(), height=4, order="row")
    assert torch.equal(duplicate(adj).to_dense(), MATRIX)
    assert (
        repr(duplicate(adj))
        == "SCVTensor(shape=(8, 8), nnz=11, weighted=True, height=4, order='row')"
    )


EDGES = torch.tensor([[0, 1, 2], [1, 2, 0]])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"edge_index": torch.tensor([[0, -4], [1, 1]])}, IndexError, r"-4.*\[0, 2\)"),
        ({"size": (3, 2)}, IndexError, r"source index 2.*\[0, 2\)"),
        ({"edge_index": EDGES + 2**32, "size": (3, 3)}, IndexError, "4294967296"),
        ({"edge_index": EDGES.float()}, TypeError, "integers.*float32"),
        ({"edge_index": EDGES.t()}, ValueError, r"\[2, num_edges\].*\[3, 2\]"),
        ({"edge_index": EDGES.tolist()}, TypeError, "list"),
        ({"edge_index": EDGES.to("meta")}, ValueError, "CPU.*meta"),
        ({"edge_weight": torch.ones(4)}, ValueError, r"\[3\].*\[4\]"),
        ({"size": (2**31, 3)}, ValueError, "limit of 2147483647"),
        ({"edge_index": EDGES * 2**40}, ValueError, "limit of 2147483647"),
        ({"edge_index": EDGES[:, :1].expand(2, 2**31)}, ValueError, "limit is 2147483647"),
        ({"size": (-1, 3)}, ValueError, "-1 x 3"),
        ({"size": 3}, TypeError, "two integers"),
        ({"height": 0}, ValueError, "between 1 and 65536"),
        ({"height": 1.5}, TypeError, "integer"),
        ({"order": "hilbert"}, ValueError, "'z' or 'row'"),
    ],
)
def test_bad_graphs_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        SCVTensor.from_edge_index(**{"edge_index": EDGES, **arguments})


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": torch.ones(4, 2)}, ValueError, r"3 rows.*\[4, 2\]"),
        ({"x": torch.tensor(1.0)}, ValueError, "3 rows"),
        ({"x": torch.ones(3, 2, dtype=torch.long)}, TypeError, "int64"),
        ({"x": np.ones((3, 2))}, TypeError, "ndarray"),
        ({"reduce": "median"}, ValueError, "median"),
        ({"schedule": "rows"}, ValueError, "rows"),
    ],
)
def test_bad_products_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        SCVTensor.from_edge_index(EDGES).matmul(**{"x": torch.ones(3, 2), **arguments})
