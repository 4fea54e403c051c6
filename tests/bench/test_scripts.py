from collections import Counter

import pytest
import torch
from helpers import assert_same, random_edges, twins
from torch_geometric.data import Data

from scv_torch.bench.options import Options
from scv_torch.bench.scripts.catalog import GENERATED, SCRIPTS
from scv_torch.bench.suites import scripts

pytestmark = pytest.mark.any_size

ALL = [script for each in SCRIPTS.values() for script in each]


def test_the_groups():
    assert Counter(s.group for s in ALL) == {"tutorials": 3, "OGB": 3, "heavy": 7, "small": 5}


@pytest.mark.parametrize("script", [s for s in ALL if not s.fresh], ids=lambda s: s.title)
def test_a_converted_script_matches_pyg(script):
    data = Data(torch.randn(150, 3), random_edges(150, 900).unique(dim=1))
    data.edge_type = torch.randint(90, (data.num_edges,))
    assert_same(*twins(script.model(data)), *script.inputs(data), tolerance=1e-3)


def test_the_suite_checks_and_times_new_molecules_on_every_step(monkeypatch):
    graph, script = GENERATED["molecules"], SCRIPTS["molecules"][-1]
    steps = scripts._steps(script, Data())
    first, second = next(steps)[1], next(steps)[1]
    assert first.shape == (2, 54) and not torch.equal(first, second)
    monkeypatch.setitem(scripts._BY_LABEL, graph.label, [script])
    (case,) = scripts.run(graph, Options(budget=0))
    assert case.timings["scv-torch"].difference < 1e-4 and case.speedups["vs default PyG"] > 0


def test_the_check_allows_a_switched_term_of_a_gradient_but_no_wrong_one():
    gradient = torch.randn(10_000)
    switched, unscaled = gradient.clone(), gradient.clone()
    switched[7] += 0.2
    unscaled[:500] *= 1.1
    relative = [scripts._difference(each, gradient)[1] for each in (switched, unscaled)]
    assert relative[0] < 1e-2 < relative[1]
    assert scripts._difference(switched.view(100, 100), gradient.view(100, 100))[1] > 1e-2
