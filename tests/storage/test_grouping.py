import pytest
import torch
from helpers import assert_close, clustered_edges, random_edges

from scv_torch import SCVTensor
from scv_torch._native import core, share
from scv_torch.bench.suites.fresh import molecule_batch, sampled_block
from scv_torch.datasets import community_graph
from scv_torch.storage.grouping import Grouping
from scv_torch.storage.pattern import Pattern


def sorted_rows(edge_index, rows, cols):
    edges = core.copy_edges(share(edge_index[1]), share(edge_index[0]), rows, cols, 1)
    return core.RowSorted(edges, 1)


@pytest.mark.parametrize("cols", [1800, 2500], ids=["square", "bipartite"])
@pytest.mark.parametrize("height", [2, 3, 4])
def test_rows_with_the_same_columns_find_each_other(height, cols):
    """Each of 150 sets of columns belongs to 12 scattered rows."""
    sets = torch.stack([torch.randperm(cols)[:20] for _ in range(150)])
    row = torch.randperm(1800).repeat_interleave(20)
    rows = sorted_rows(torch.stack([sets.repeat(12, 1).flatten(), row]), 1800, cols)
    order, fill = rows.group_rows(rows.order_rows(8, 2), height, 2)
    assert fill > 0.8 * height
    assert core.GroupedLayout(rows, order, height, 0, True, 8, 2).vectors == round(36_000 / fill)
    assert core.GroupedLayout(rows, None, height, 0, True, 8, 2).vectors > 0.9 * 36_000


def test_the_groups_do_not_depend_on_the_threads():
    rows, found = sorted_rows(clustered_edges(4000), 4000, 4000), []
    for threads in (1, 2, 5):
        order, _ = rows.group_rows(rows.order_rows(8, threads), 3, threads)
        layout, placed = core.GroupedLayout(rows, order, 3, 0, True, 8, 1), torch.empty(160_000)
        layout.permute(share(torch.arange(160_000.0)), share(placed), True, 1)
        found.append(placed)
    assert all(torch.equal(each, found[0]) for each in found)


def nearest_neighbours():
    points = torch.rand(1000, 3)
    near = torch.cdist(points, points).topk(20, largest=False).indices
    return torch.stack([near.flatten(), torch.arange(1000).repeat_interleave(20)])


def sampled_from_clusters():
    edge_index = clustered_edges(degree=80)
    edge_index = edge_index[:, edge_index[1].argsort()]
    rank = torch.arange(edge_index.size(1)) - torch.searchsorted(edge_index[1], edge_index[1])
    return edge_index[:, rank < 25]


@pytest.mark.parametrize(
    "make",
    [
        lambda: sampled_block().edge_index,
        lambda: molecule_batch().edge_index,
        lambda: random_edges(20_000, 2_000_000),
        nearest_neighbours,
        sampled_from_clusters,
    ],
    ids=["block", "molecules", "random", "nearest neighbours", "dense block"],
)
def test_graphs_that_would_not_repay_it_are_not_grouped(make):
    edge_index = make()
    pattern = Pattern.from_indices(*edge_index.flip(0), (int(edge_index.max()) + 1,) * 2)
    for each in (pattern, pattern.transposed()):
        assert each.planned(64, torch.float32).format == "SCV-Z, height 1"
        assert each._grouping.nbytes == 0


@pytest.mark.parametrize(("communities", "found"), [(1, False), (40, True)])
def test_a_sample_tells_whether_there_are_communities(communities, found):
    edge_index = community_graph(100_000, 1_500_000, communities).edge_index
    rows = sorted_rows(edge_index, 100_000, 100_000)
    assert Grouping(100_000, 100_000, 1_500_000).has_communities(lambda: rows) == found


def grid(side):
    node = torch.arange(side * side).view(side, side)
    near = [node.roll((down, right), (0, 1)) for down in range(-2, 3) for right in range(-2, 3)]
    return torch.stack([torch.stack(near).flatten(), node.flatten().repeat(25)])


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_mesh_is_reordered_only_if_its_numbering_is_poor(shuffled):
    edge_index = torch.randperm(200 * 200)[grid(200)] if shuffled else grid(200)
    adj = SCVTensor.from_edge_index(edge_index)
    assert ("rows grouped" in adj.describe_plan(64)) == shuffled


def shuffled_lattice(side):
    node = torch.randperm(side * side).view(side, side)
    near = [node.roll(step, axis) for step in (-1, 1) for axis in (0, 1)]
    return torch.stack([torch.stack(near).flatten(), node.flatten().repeat(4)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: community_graph(100_000, 1_500_000, 40).edge_index,
        lambda: shuffled_lattice(300),
        lambda: torch.randperm(200 * 200)[grid(200)],
    ],
    ids=["faint communities", "small gain", "clear gain"],
)
def test_a_graph_whose_features_come_from_memory_is_reordered(monkeypatch, make):
    edge_index = make()
    nodes, edges = int(edge_index.max()) + 1, edge_index.size(1)
    rows = sorted_rows(edge_index, nodes, nodes)
    monkeypatch.setattr("scv_torch.storage.grouping._FAR_NODES", 0)
    assert Grouping(nodes, nodes, edges).gains_from_an_order(lambda: rows)


@pytest.mark.parametrize("shuffled", [False, True])
def test_groups_start_from_the_better_of_the_two_orders(shuffled):
    edge_index = torch.randperm(10_000)[grid(100)] if shuffled else grid(100)
    rows, grouping = sorted_rows(edge_index, 10_000, 10_000), Grouping(10_000, 10_000, 250_000)
    starts = rows.own_order(), grouping.order(lambda: rows, 1)
    fills = [rows.group_rows(start, 3, 2)[1] for start in starts]
    layout = core.GroupedLayout(rows, grouping.order(lambda: rows, 3), 3, 0, True, 8, 2)
    assert fills[shuffled] > fills[not shuffled]
    assert layout.vectors == round(250_000 / fills[shuffled])


def test_the_order_of_another_matrix_is_refused():
    rows, other = (sorted_rows(grid(side), side**2, side**2) for side in (10, 20))
    with pytest.raises(ValueError, match="another matrix"):
        rows.sample_gain(other.own_order(), 1)
    with pytest.raises(ValueError, match="another matrix"):
        rows.group_rows(other.own_order(), 3, 1)


@pytest.mark.parametrize("lengths", [[1], [5000], [5000, 1, 5000], [3] * 300])
def test_orders_of_tiny_matrices_and_of_hubs_can_be_compared(lengths):
    row = torch.repeat_interleave(torch.tensor(lengths))
    rows = sorted_rows(torch.stack([torch.zeros_like(row), row]), len(lengths), 1)
    assert rows.sample_gain(rows.own_order(), 2) == 1


def test_a_hub_among_grouped_rows():
    hub = torch.stack([torch.randint(1500, (20_000,)), torch.full((20_000,), 7)])
    edge_index, x = torch.cat([clustered_edges(), hub], dim=1), torch.randn(1500, 40)
    adj = SCVTensor.from_edge_index(edge_index)
    assert "rows grouped" in adj.describe_plan(40)
    expected = torch.zeros(1500, 40).index_add_(0, edge_index[1], x[edge_index[0]])
    assert_close(adj @ x, expected, 1e-4)
