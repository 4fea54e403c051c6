from collections import Counter

import pytest
import torch
from helpers import assert_close, assert_same, random_edges, twins
from torch_geometric.data import Data

import scv_torch
from scv_torch.bench.options import Options
from scv_torch.bench.scripts import composed
from scv_torch.bench.scripts.catalog import BY_HAND, COMPOSED, GENERATED, LINKS, SCRIPTS
from scv_torch.bench.suites import scripts
from scv_torch.cli import bench

pytestmark = pytest.mark.any_size

ALL = [script for each in SCRIPTS.values() for script in each]
WHOLE = [script for script in ALL if script.group in (BY_HAND, LINKS, COMPOSED)]


def test_the_groups():
    assert Counter(s.group for s in ALL) == {
        "tutorials": 3,
        "OGB": 3,
        "heavy": 7,
        "small": 5,
        "plain torch": 4,
        "links": 2,
        "composed": 5,
    }
    assert f"{len(ALL)} everyday scripts" in bench.__doc__


@pytest.mark.parametrize(
    "script", [s for s in ALL if not s.fresh and s not in WHOLE], ids=lambda s: s.title
)
def test_a_converted_script_matches_pyg(script):
    data = Data(torch.randn(150, 3), random_edges(150, 900).unique(dim=1))
    data.edge_type = torch.randint(90, (data.num_edges,))
    assert_same(*twins(script.model(data)), *script.inputs(data), tolerance=1e-3)


@pytest.mark.filterwarnings("ignore:Sparse (CSR tensor support|invariant checks)")
@pytest.mark.parametrize("script", WHOLE, ids=lambda s: s.title)
def test_a_converted_step_has_the_same_loss_and_gradients(script):
    data = Data(torch.randn(400, 48), random_edges(400, 6000).unique(dim=1))

    def two_steps(model):
        steps = scripts._steps(script, data)
        for _ in range(2):  # the second finds the graph converted
            model.zero_grad()
            loss, out = script.loss(model, *next(steps))
            loss.backward()
            yield loss.detach(), *scripts._outcome((out.detach(), model))

    expected = list(two_steps(scripts._build(script, data)))
    found = list(two_steps(scv_torch.to_scv(scripts._build(script, data))))
    for got, want in zip(found, expected, strict=True):
        assert want[2].isfinite().all() and want[2].any()
        for pair in zip(got, want, strict=True):
            assert_close(*pair, 1e-3)


def test_splitting_a_graph_into_types_keeps_every_edge():
    data = Data(edge_index=random_edges(100, 700), num_nodes=100)
    features, edges = composed.split_into_types(4, data)
    assert [len(x) for x in features.values()] == [34, 33, 33]
    restored = [
        3 * index + torch.tensor([["abc".index(source)], ["abc".index(target)]])
        for (source, _, target), index in edges.items()
    ]
    assert sorted(torch.cat(restored, 1).T.tolist()) == sorted(data.edge_index.T.tolist())


def test_the_suite_checks_and_times_new_molecules_on_every_step(monkeypatch):
    graph, script = GENERATED["molecules"], SCRIPTS["molecules"][4]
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
