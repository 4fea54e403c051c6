import numpy as np
import pytest
import torch

from scv_torch.datasets import community_graph


@pytest.mark.parametrize(
    ("nodes", "edges", "communities"), [(1, 0, 1), (50, 2, 3), (40, 780, 1), (2000, 60_000, 7)]
)
def test_graph_is_simple_symmetric_and_of_the_exact_size(nodes, edges, communities):
    data = community_graph(nodes, edges, communities)
    assert (data.num_nodes, data.edge_index.shape) == (nodes, (2, edges))
    assert data.edge_index.dtype == torch.int64
    pairs = list(map(tuple, data.edge_index.t().tolist()))
    assert pairs == sorted(set(pairs))
    assert set(pairs) == {(b, a) for a, b in pairs}
    assert all(a != b and 0 <= a < nodes for a, b in pairs)


def test_the_seed_decides_the_graph():
    first, again, other = (community_graph(500, 2000, 5, seed).edge_index for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_degrees_are_heavy_tailed_and_ids_give_no_locality():
    source, target = community_graph(5000, 100_000, 10).edge_index
    assert source.bincount().max() > 10 * 20
    assert (source // 500 == target // 500).float().mean() < 0.15


def test_seventy_percent_of_the_edges_stay_inside_a_community():
    data = community_graph(400, 16_000, 2)
    adjacency = np.zeros((400, 400))
    adjacency[tuple(data.edge_index)] = 1
    # Two communities show as the signs of the second eigenvector.
    scale = adjacency.sum(1) ** -0.5
    side = np.linalg.eigh(scale[:, None] * adjacency * scale)[1][:, -2] > 0
    source, target = data.edge_index.numpy()
    assert (side[source] == side[target]).mean() == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 0, 1), "nodes must be"),
        ((2**31, 0, 1), "nodes must be"),
        ((10, 3, 1), "even"),
        ((10, -2, 1), "even"),
        ((10, 2, 11), "communities must be"),
        ((100, 5000, 10), "too many"),
    ],
)
def test_impossible_graphs_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        community_graph(*arguments)
