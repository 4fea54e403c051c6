import numpy as np
import pytest
import torch
from helpers import assert_close, random_edges
from hypothesis import given
from hypothesis import strategies as st

from scv_torch import SCVTensor, datasets
from scv_torch.storage.partition import split_edges, vector_keys


def parts_of(adj, parts):
    return split_edges(adj._pattern, parts)


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.integers(0, 300),
    st.integers(1, 9),
    st.integers(1, 20),
    st.sampled_from(["z", "row"]),
)
def test_parts_are_runs_of_whole_vectors_in_z_order(rows, cols, edges, parts, height, order):
    torch.manual_seed(edges)
    edge_index = random_edges(cols, edges, rows)
    found = parts_of(
        SCVTensor.from_edge_index(edge_index, None, (rows, cols), height, order), parts
    )
    assert len(found) == parts
    assert torch.cat(found).sort().values.tolist() == list(range(edges))
    assert all(part.dtype == torch.int64 and (part.diff() > 0).all() for part in found)

    keys = vector_keys(edge_index[1].numpy(), edge_index[0].numpy(), height)
    runs = [keys[part.numpy()] for part in found if len(part)]
    assert all(runs[i].max() < runs[i + 1].min() for i in range(len(runs) - 1))
    longest_vector = np.unique(keys, return_counts=True)[1].max(initial=0)
    assert all(abs(len(part) - edges / parts) <= longest_vector + 1 for part in found)


def test_a_full_matrix_is_cut_into_its_quadrants():
    edge_index = torch.ones(8, 8).nonzero().t()
    found = parts_of(SCVTensor.from_edge_index(edge_index, height=2), 4)
    quadrants = [(edge_index[:, part] // 4).unique(dim=1).flatten().tolist() for part in found]
    assert quadrants == [[0, 0], [1, 0], [0, 1], [1, 1]]  # source, then target


def test_the_products_of_the_parts_add_up():
    adj = SCVTensor.from_edge_index(random_edges(90, 900, 70), torch.randn(900), (70, 90), 16)
    x, parts = torch.randn(90, 5), adj.partition(5)
    assert [part.shape for part in parts] == [adj.shape] * 5
    assert_close(sum(part @ x for part in parts), adj @ x)


def assert_balanced(data):
    adj = SCVTensor.from_edge_index(data.edge_index)
    for parts in range(2, 17):
        sizes = [len(part) for part in parts_of(adj, parts)]
        assert max(sizes) <= 1.02 * min(sizes)


@pytest.mark.parametrize("name", ["photo", "computers", "ogbl-ddi"])
def test_parts_of_real_graphs_differ_by_two_percent_at_most(name, data_root):
    assert_balanced(datasets.load(name, data_root, download=False))


def test_parts_of_a_stand_in_differ_by_two_percent_at_most():
    assert_balanced(datasets.stand_in("corafull"))


@pytest.mark.parametrize(
    ("parts", "error"), [(0, ValueError), (10**9, ValueError), (2.0, TypeError), (True, TypeError)]
)
def test_a_bad_number_of_parts_is_refused(parts, error):
    with pytest.raises(error, match="parts must be"):
        parts_of(SCVTensor.from_edge_index(random_edges(4, 4)), parts)
