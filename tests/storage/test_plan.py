import gc

import pytest
import torch
from helpers import MODELS, assert_close, clustered_edges

from scv_torch import SCVTensor
from scv_torch._native import core
from scv_torch.datasets import community_graph
from scv_torch.storage import grouping, plan
from scv_torch.storage.pattern import Pattern

pytestmark = pytest.mark.any_size


@pytest.fixture(autouse=True)
def caches(monkeypatch):
    """The same plans on every machine."""
    monkeypatch.setattr(core, "register_bytes", lambda: 2048)
    monkeypatch.setattr(plan, "_L2", 1 << 20)
    monkeypatch.setattr(plan, "_TILE_LEVELS", ((64 << 10, 12), (1 << 20, 24), (8 << 20, 12)))
    monkeypatch.setattr(grouping, "_FEWEST_TO_REORDER", 4096)


def problem(degree=30, width=128, dtype=torch.float32):
    return plan.Problem(200_000, 200_000, 200_000 * degree, 2, width, dtype)


@pytest.mark.parametrize(("degree", "tiled"), [(5, False), (30, False), (600, True)])
def test_only_long_rows_get_tiles(degree, tiled):
    tiling, _ = plan.plan_groups(problem(degree), 3, True)
    assert (bool(tiling.tile_size), tiling.order) == (tiled, "z")


def test_the_widths_of_a_large_graph_share_one_layout():
    assert len({plan.plan_groups(problem(500, width), 1, True)[0] for width in (16, 128, 602)}) == 1


@pytest.mark.parametrize(
    ("register_bytes", "width", "fill", "height"),
    [
        (2048, 128, 1.05, 1),
        (2048, 128, 1.5, 3),
        (2048, 128, 2.5, 3),
        (2048, 64, 2.5, 4),
        (2048, 160, 1.5, 3),
        (512, 64, 2.5, 3),
        (512, 49, 1.5, 1),
        (512, 48, 2.5, 2),
        (512, 33, 1.5, 2),
        (512, 32, 1.5, 1),
        (512, 32, 2.5, 3),
        (512, 47, 1.05, 1),
        (512, 16, 2.5, 4),
        (256, 128, 2.5, 2),
    ],
)
def test_the_height_follows_the_registers_and_the_fill(
    monkeypatch, register_bytes, width, fill, height
):
    monkeypatch.setattr(core, "register_bytes", lambda: register_bytes)
    assert plan.height_for(problem(width=width), fill) == height
    assert plan.height_for(problem(width=width, dtype=torch.float64), fill) == 1


def test_a_large_graph_is_not_stored_again_to_save_a_pass(monkeypatch):
    monkeypatch.setattr(core, "register_bytes", lambda: 512)
    assert [plan.height_for(problem(degree, 47), 2.5) for degree in (30, 500)] == [2, 3]


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("shared", [False, True])
def test_a_graph_gives_the_same_bits_when_it_is_met_again(model, shared):
    """With little to share its rows are reordered then; otherwise they are grouped at once."""
    edge_index = (
        clustered_edges(20_000) if shared else community_graph(20_000, 220_000, 20).edge_index
    )
    gc.collect()  # Or an earlier test's model would lend this one its converted graph.
    net, x = model(16, 16, 2).to_scv(), torch.randn(20_000, 16)

    def step():
        out = net(x, edge_index)
        return out, *torch.autograd.grad(out.square().sum(), list(net.parameters()))

    def layouts():
        plain = next(iter(net.convs[0]._scv.graphs._patterns)).pattern
        patterns = [plain, *plain._derived.values()]
        return {(key.height > 1, key.reordered) for each in patterns for key in each._layouts}

    first = step()
    assert layouts() == {(shared, shared)}
    assert all(map(torch.equal, step(), first))
    assert layouts() == {(shared, True)}


@pytest.fixture
def thin_groups(monkeypatch):
    """A graph whose groups pay, on a CPU with too few registers for their vectors to."""
    monkeypatch.setattr(core, "register_bytes", lambda: 512)
    monkeypatch.setattr(plan, "_HIGH_FILL", 4)
    return clustered_edges()


def test_rows_are_grouped_at_first_sight_even_at_height_1(thin_groups):
    grouped, plain = (Pattern.from_indices(*thin_groups.flip(0), (1500, 1500)) for _ in range(2))
    assert "height 1, rows grouped" in grouped.planned(64, torch.float32).details
    assert "rows grouped" not in plain.planned(64, torch.float64).details
    x = torch.randn(1500, 64)
    expected = torch.zeros(1500, 64).index_add_(0, thin_groups[1], x[thin_groups[0]])
    assert_close(SCVTensor.from_edge_index(thin_groups) @ x, expected, 1e-5)


def test_a_layout_that_a_plan_still_uses_is_kept(thin_groups):
    pattern = Pattern.from_indices(*thin_groups.flip(0), (1500, 1500))
    plans = [pattern.planned(8, dtype) for dtype in (torch.float64, torch.float32)]
    assert list(pattern._layouts.values()) == [each.layout for each in plans]


def test_bits_depend_on_neither_threads_nor_earlier_calls(set_threads):
    edge_index, x = clustered_edges(), torch.randn(1500, 130)
    expected = SCVTensor.from_edge_index(edge_index) @ x
    for threads in (1, 3):
        set_threads(threads)
        adj = SCVTensor.from_edge_index(edge_index)
        adj @ x.double(), adj @ x[:, :4]
        assert torch.equal(adj @ x, expected)


def test_a_planned_graph_keeps_under_16_bytes_an_edge():
    edge_index = community_graph(6000, 90_000, 8, seed=2).edge_index
    adj = SCVTensor.from_edge_index(edge_index, torch.rand(90_000), (6000, 6000))
    adj @ torch.randn(6000, 128)
    assert 12 < adj.nbytes / adj.nnz < 16
