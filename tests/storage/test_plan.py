import pytest
import torch
from helpers import MODELS, random_edges

from scv_torch import SCVTensor
from scv_torch.datasets import community_graph
from scv_torch.storage import plan


@pytest.fixture(autouse=True)
def caches(monkeypatch):
    """The same plans on every machine."""
    monkeypatch.setattr(plan, "_L2", 1 << 20)
    monkeypatch.setattr(plan, "_FEWEST_TO_REORDER", 4096)
    monkeypatch.setattr(plan, "_TILE_LEVELS", ((64 << 10, 12), (1 << 20, 24), (8 << 20, 12)))


@pytest.mark.parametrize(("degree", "tiled"), [(5, False), (30, False), (600, True)])
def test_only_long_runs_get_tiles(degree, tiled):
    tiling, _ = plan.plan_runs(plan.Problem(200_000, 200_000, 200_000 * degree, True, 2, 128))
    assert bool(tiling.tile_width) == tiled


def test_the_widths_of_a_large_graph_share_one_layout():
    problems = (plan.Problem(200_000, 200_000, 10**8, True, 2, width) for width in (16, 128, 602))
    assert len({plan.plan_runs(problem)[0] for problem in problems}) == 1


def test_communities_are_found_where_there_are_any():
    clustered = SCVTensor.from_edge_index(community_graph(6000, 200_000, 8, seed=0).edge_index)
    assert "by community" in clustered.describe_plan(128)
    assert "by community" not in SCVTensor.from_edge_index(
        random_edges(6000, 200_000)
    ).describe_plan(128)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_reordering_a_reused_graph_changes_no_bit(model):
    edge_index, x = community_graph(6000, 200_000, 8, seed=1).edge_index, torch.randn(6000, 16)
    net = model(16, 16, 2).to_scv()

    def step():
        out = net(x, edge_index)
        return out, *torch.autograd.grad(out.square().sum(), list(net.parameters()))

    def orders():
        pattern = net.convs[0]._scv.graphs._patterns[0].pattern
        patterns = [pattern, *pattern._derived.values()]
        return {layout.by_community for each in patterns for layout in each._layouts.values()}

    first = step()
    assert orders() == {False}
    assert all(map(torch.equal, step(), first))
    assert orders() == {True}


def test_a_planned_graph_keeps_under_16_bytes_an_edge():
    edge_index = community_graph(6000, 90_000, 8, seed=2).edge_index
    adj = SCVTensor.from_edge_index(edge_index, torch.rand(90_000), (6000, 6000))
    adj @ torch.randn(6000, 128)
    assert 12 < adj.nbytes / adj.nnz < 16
