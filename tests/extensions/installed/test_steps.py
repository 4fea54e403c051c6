"""The steps around a model give PyG's results, to the last bit and under the same seed."""

import random

import pytest
import torch
from helpers import random_edges
from torch_geometric.data import Data, HeteroData
from torch_geometric.loader import DataLoader
from torch_geometric.utils import (
    batched_negative_sampling,
    coalesce,
    negative_sampling,
    to_undirected,
)

from scv_torch import _switches as switches
from scv_torch.extensions.steps.replacing import Step, is_same


def assert_as_pyg(function, *args, **kwargs):
    def outcome():
        random.seed(3), torch.manual_seed(3)
        return function(*args, **kwargs), random.getstate(), torch.get_rng_state()

    found = outcome()
    with switches.paused():
        assert is_same(found, outcome())


@pytest.mark.parametrize("nodes", [700, 2**16, 2**16 + 1, 3_000_000, (900, 70_000)])
@pytest.mark.parametrize(
    "options",
    [{}, {"force_undirected": True}, {"num_neg_samples": 333}, {"num_neg_samples": 20_000}],
)
def test_negative_sampling(nodes, options, noted):
    assert_as_pyg(negative_sampling, random_edges(700, 9000), nodes, **options)
    assert ("negative_sampling: dropping edges", False) in noted()


def test_negative_sampling_of_dense_and_batched_graphs(noted):
    assert_as_pyg(negative_sampling, random_edges(700, 9000), method="dense")
    assert noted() == {("negative_sampling: drawing", False)}
    assert_as_pyg(negative_sampling, random_edges(80, 4000))
    edges = torch.cat([random_edges(500, 3000), random_edges(500, 3000) + 500], 1)
    assert_as_pyg(batched_negative_sampling, edges, torch.arange(1000) // 500)


@pytest.mark.parametrize("edges", [2500, 70_000])
@pytest.mark.parametrize("nodes", [1, 64, 65, 10**9])
@pytest.mark.parametrize("reduce", ["sum", "mean", "min", "any"])
def test_coalesce_and_to_undirected(nodes, edges, reduce, noted, set_threads):
    set_threads(1)  # Or "any" is a race.
    edge_index, values = random_edges(nodes, edges), torch.randn(edges, 3)
    assert_as_pyg(coalesce, edge_index)
    assert_as_pyg(coalesce, edge_index, None, nodes + 5, sort_by_row=False)
    assert_as_pyg(coalesce, edge_index, values, reduce=reduce)
    assert_as_pyg(to_undirected, edge_index, values[:, 0], nodes, reduce)
    assert noted() == {("coalesce", False)}


def test_coalesce_passes_gradients_leaves_other_forms_and_can_be_scripted():
    edges, values = random_edges(50, 3000), torch.randn(3000, requires_grad=True)
    assert_as_pyg(lambda: torch.autograd.grad(coalesce(edges, values)[1].square().sum(), values))
    for args in [
        (edges - 1,),
        (edges, [values]),
        (edges, None, 20),
        (edges.int(),),
        (edges.t().contiguous().t(),),
    ]:
        assert_as_pyg(coalesce, *args)

    @torch.jit.script
    def scripted(edges: torch.Tensor) -> torch.Tensor:
        return coalesce(edges)

    assert torch.equal(scripted(edges), coalesce(edges))


def molecule(at, **more):
    nodes = at % 7 + 1
    edges = random_edges(nodes, at % 5)
    arrays = {
        "edge_index": edges,
        "edge_attr": torch.randn(at % 5, 3),
        "x": torch.randint(9, (nodes, 2)),
    }
    return Data(**arrays, y=torch.rand(1, 2), name=str(at), size_class=at, **more)


class Paired(Data):
    def __inc__(self, key, *args):
        return 100


def hetero(at):
    graph = HeteroData()
    graph["a"].x, graph["a", "to", "a"].edge_index = torch.rand(3, 2), random_edges(3, at)
    return graph


def batches(graphs, **options):
    return [
        (
            each.to_dict(),
            each._slice_dict,
            each._inc_dict,
            [x.to_dict() for x in each.to_data_list()],
        )
        for each in DataLoader(graphs, 16, shuffle=True, **options)
    ]


@pytest.mark.parametrize(
    ("make", "options", "is_ours"),
    [
        (molecule, {}, True),
        (molecule, {"exclude_keys": ["x", "name"]}, True),
        (
            lambda at: molecule(at, num_nodes=9, root_index=torch.tensor([0]), t=torch.rand(())),
            {},
            True,
        ),
        (lambda at: Data(pos=torch.rand(at % 3, 3), flag=at > 3), {}, True),
        (molecule, {"follow_batch": ["edge_attr"]}, False),
        (lambda at: molecule(at, edge_type_index=torch.zeros(2).int()), {}, False),
        (lambda at: molecule(at, words=["a", "b"]), {}, False),
        (lambda at: molecule(at, sub_batch=torch.tensor([0, 1])), {}, False),
        (lambda at: Data(n_id=torch.arange(4)).update({"x": torch.rand(2, 2)}), {}, False),
        (lambda at: Paired(x=torch.zeros(2, 1)), {}, False),
        (hetero, {}, False),
    ],
)
def test_batching(make, options, is_ours, noted):
    assert_as_pyg(batches, [make(at) for at in range(40)], **options)
    assert noted() == {("batching graphs", not is_ours)}


def test_batching_in_a_worker():
    graphs = [molecule(at) for at in range(40)]
    assert is_same(list(DataLoader(graphs, 16, num_workers=1)), list(DataLoader(graphs, 16)))


def test_graphs_that_do_not_fit_together_get_pygs_error():
    with pytest.raises(RuntimeError, match="Sizes of tensors must match"):
        list(DataLoader([Data(x=torch.zeros(2, at)) for at in range(1, 6)], 5))


@pytest.mark.parametrize(
    "ours", [lambda x: x + 2, lambda x: x + 1 + 0 * int(random.random()), lambda x: 1 / 0]
)
def test_a_step_that_fails_its_trial_is_left_to_pyg(ours, noted):
    state = random.getstate()
    assert Step("step", lambda x: x + 1, ours, lambda: [(1,)])(5) == 6
    assert noted() == {("step", True)} and random.getstate() == state
