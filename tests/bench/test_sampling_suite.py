import pytest
import torch
from helpers import random_edges
from torch_geometric.data import Data

from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import WrongResult
from scv_torch.bench.suites import sampling
from scv_torch.loader import NeighborLoader

pytestmark = pytest.mark.any_size


@pytest.fixture
def data():
    return Data(edge_index=random_edges(3000, 40_000), num_nodes=3010)


def test_the_suite_times_whoever_is_installed(data):
    (case,) = sampling.run(Graph("random", True, lambda: data), Options(budget=0))
    peer = case.timings[sampling.PEER]
    assert case.timings[sampling.OURS].samples
    assert bool(peer.samples) == bool(case.speedups) != peer.note.startswith("not run")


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
