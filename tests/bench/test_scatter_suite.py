import sys
from types import SimpleNamespace

import pytest
from helpers import random_edges
from torch_geometric.data import Data

import scv_torch
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import WrongResult
from scv_torch.bench.suites import scatter

pytestmark = pytest.mark.any_size

NAMES = ("scatter_softmax", "segment_csr", "scatter_max")


def run(monkeypatch, peer):
    monkeypatch.setitem(sys.modules, "torch_scatter", peer)
    data = Data(edge_index=random_edges(300, 5000), num_nodes=310)
    return list(scatter.run(Graph("random", True, lambda: data), Options(budget=0)))


def test_without_the_peer_there_is_no_ratio(monkeypatch):
    cases = run(monkeypatch, None)
    assert [case.table for case in cases] == [f"{name}, 128 features" for name in NAMES]
    for case in cases:
        assert case.timings[scatter.OURS].samples and not case.speedups
        assert case.timings[scatter.OURS].note.startswith("not checked")


def test_a_wrong_place_is_caught(monkeypatch):
    def one_off(*args, **kwargs):
        values, places = scv_torch.scatter_max(*args, **kwargs)
        return values, (places - 1).clamp(min=0)

    peer = SimpleNamespace(**{name: getattr(scv_torch, name) for name in NAMES})
    assert all(len(case.speedups) == 2 for case in run(monkeypatch, peer))
    peer.scatter_max = one_off
    with pytest.raises(WrongResult):
        run(monkeypatch, peer)
