import pytest
import torch
from helpers import random_edges
from torch_geometric.data import Data

from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import WrongResult
from scv_torch.bench.suites import geometry, sampling
from scv_torch.loader import NeighborLoader

pytestmark = pytest.mark.any_size


@pytest.fixture
def data():
    return Data(edge_index=random_edges(3000, 40_000), num_nodes=3010)


def test_the_suite_times_whoever_is_installed(data):
    case, *walks = sampling.run(Graph("random", True, lambda: data), Options(budget=0))
    peer = case.timings[sampling.PEER]
    assert case.timings[sampling.OURS].samples
    assert bool(peer.samples) == bool(case.speedups) != peer.note.startswith("not run")
    assert [bool(each.timings[sampling.OURS].samples) for each in walks] == [True, True]


@pytest.mark.parametrize(("dims", "cases"), [(3, 3), (9, 1)])
def test_the_geometry_suite_races_scipy_and_cdist(dims, cases):
    found = list(geometry.run(geometry._clouds(2, 200, dims), Options(budget=0)))
    assert len(found) == cases and all(each.timings[geometry.OURS].samples for each in found)
    assert all(found[0].timings[name].samples for name in (geometry.TREE, geometry.DENSE))


def test_a_wrong_batch_is_caught(data):
    batch = NeighborLoader(data, sampling.FAN_OUTS)([0, 1, 2])
    edges = torch.cat([batch.edge_index, batch.e_id.unsqueeze(0)])
    sampling.check_batch(data.edge_index, 3, batch.n_id, *edges)
    for words, wrong in {
        "not in the graph": edges[[1, 0, 2]],
        "repeats": torch.cat([edges, edges[:, :1]], dim=1),
        "wrong number": edges[:, :-1],
    }.items():
        with pytest.raises(WrongResult, match=words):
            sampling.check_batch(data.edge_index, 3, batch.n_id, *wrong)
