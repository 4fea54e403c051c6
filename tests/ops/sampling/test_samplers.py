"""The samplers, as PyG calls them. tests/loader/ has more on the plain draws."""

from collections import Counter
from itertools import permutations

import pytest
import torch
from graph_lists import lists_of, on_any_threads, random_lists
from scipy.stats import chisquare

from scv_torch.extensions.operations import sampling


def sample(ptr, col, seeds, fan_outs, times=(None,) * 3, weights=None, **named):
    settings = {"csc": True, "replace": False, "directed": True, "disjoint": False} | named
    return sampling.neighbor_sample(ptr, col, seeds, fan_outs, *times, weights, *settings.values())


def assert_real(nodes, source, target, edge, col, row):
    assert torch.equal(nodes[source], col[edge]) and torch.equal(nodes[target], row[edge])


# The first batch is a good part of its graph, and the second is not, so they number differently.
@pytest.mark.parametrize(("nodes", "edges"), [(6000, 90_000), (2_000_000, 3_000_000)])
@pytest.mark.parametrize("form", ["plain", "replace", "disjoint", "induced", "weighted", "int32"])
def test_a_large_batch_is_real_and_the_same_on_any_threads(nodes, edges, form, set_threads):
    ptr, col, row = random_lists(nodes, edges)
    given = [each.int() if form == "int32" else each for each in (ptr, col, torch.arange(2500))]
    options = {
        "replace": form == "replace",
        "directed": form != "induced",
        "disjoint": form == "disjoint",
    }
    options["weights"] = torch.rand(edges) if form == "weighted" else None
    source, target, found, edge = on_any_threads(
        set_threads, lambda: sample(*given, [2, 3], **options)
    )
    assert found.dtype == given[2].dtype and len(found.unique(dim=0)) == len(found)
    assert_real(
        (found[:, 1] if form == "disjoint" else found).long(), source, target, edge, col, row
    )
    if form == "induced":
        is_inside = torch.isin(col, found) & torch.isin(row, found)
        assert torch.equal(edge.sort().values, is_inside.nonzero().flatten())


WEIGHTS = torch.tensor([1.0, 0.0, 2.0, 5.0, 0.5], dtype=torch.float64)


def draws(fan_out, **options):
    star, seeds = lists_of([[1, 2, 3, 4, 5]] + [[]] * 5), torch.zeros(40_000).long()
    return sample(*star, seeds, [fan_out], **options)[3].view(len(seeds), -1)


def test_weighted_draws_without_replacement_are_made_one_after_another():
    chances, total = Counter(), float(WEIGHTS.sum())
    for first, second in permutations([0, 2, 3, 4], 2):
        own = WEIGHTS[first] / total * WEIGHTS[second] / (total - WEIGHTS[first])
        chances[min(first, second), max(first, second)] += float(own) * 40_000
    counts = Counter(map(tuple, draws(2, weights=WEIGHTS).sort().values.tolist()))
    assert counts.keys() == chances.keys()
    assert chisquare([counts[each] for each in chances], list(chances.values())).pvalue > 1e-3


def test_weighted_draws_with_replacement_follow_the_weights():
    counts = draws(7, weights=WEIGHTS, replace=True).flatten().bincount()
    expected = WEIGHTS / WEIGHTS.sum() * counts.sum()
    assert not counts[1] and chisquare(counts[WEIGHTS > 0], expected[WEIGHTS > 0]).pvalue > 1e-3
    assert not draws(7, weights=WEIGHTS * 0, replace=True).numel()


def test_temporal_draws_are_even_among_the_past():
    times = None, torch.tensor([1, 2, 3, 3, 4]), torch.full((40_000,), 3)
    counts = draws(2, times=times, disjoint=True).flatten().bincount()
    assert len(counts) == 4 and chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("strategy", ["uniform", "last"])
@pytest.mark.parametrize("of_nodes", [False, True])
@pytest.mark.parametrize(("dtype", "start"), [(torch.int64, 2**60), (torch.float32, -0.5)])
def test_temporal_sampling_never_sees_the_future(of_nodes, strategy, dtype, start):
    ptr, col, row = random_lists(400, 6000)
    node_time, seed_time = (torch.randint(30, (n,)).to(dtype) + start for n in (400, 1500))
    time = node_time[col] if of_nodes else torch.randint(30, (6000,)).to(dtype) + start
    order = (row * 100 + (time - start).long()).argsort()
    col, time, seeds = col[order], time[order], torch.randint(400, (1500,))
    times = (node_time, None, seed_time) if of_nodes else (None, time, seed_time)
    found = sample(ptr, col, seeds, [3, 2], times, disjoint=True, temporal_strategy=strategy)
    source, target, (trees, nodes), edge = *found[:2], found[2].t(), found[3]
    assert_real(nodes, source, target, edge, col, row)
    assert (
        torch.equal(trees[source], trees[target]) and (time[edge] <= seed_time[trees[target]]).all()
    )
    for at in range(0, 1500, 25):
        past, own = (
            ((row == seeds[at]) & (time <= seed_time[at])).nonzero().flatten(),
            edge[target == at],
        )
        assert len(own) == min(len(past), 3) and (
            strategy == "uniform" or torch.equal(own, past[-3:])
        )


def test_edges_that_are_out_of_order_in_time_raise_rather_than_show_the_future():
    times = None, torch.tensor([1, 9, 1, 1, 1]), torch.full((40_000,), 3)
    with pytest.raises(ValueError, match="not sorted by time"):
        draws(2, times=times, disjoint=True)


def test_types_of_node_keep_their_own_numbers_and_times():
    ptr, col = lists_of([[2, 0, 1], [1]])
    lists, seeds = ({"a__to__b": ptr}, {"a__to__b": col}), {"b": torch.tensor([0, 1])}
    times = {"a": torch.tensor([5, 7, 3]), "b": torch.tensor([6, 9])}
    found = sampling.hetero_neighbor_sample(
        ["a", "b", "c"],
        [("a", "to", "b")],
        *lists,
        seeds,
        {"a__to__b": [-1]},
        times,
        csc=True,
        disjoint=True,
    )
    assert found[2]["a"].tolist() == [[0, 2], [0, 0], [1, 1]] and not len(found[2]["c"])
    assert found[4:] == ({"a": [0, 3], "b": [2, 0], "c": [0, 0]}, {"a__to__b": [3]})


@pytest.mark.parametrize("replace", [False, True])
def test_each_ego_network_has_all_edges_among_its_nodes(replace):
    (ptr, col, row), seeds = random_lists(300, 1500), torch.randint(300, (700,))
    own_ptr, own_col, nodes, edge, starts, roots = sampling.ego_k_hop_sample_adj(
        ptr, col, seeds, 2, 3, replace
    )
    target = torch.repeat_interleave(own_ptr.diff())
    assert_real(nodes, own_col, target, edge, col, row)
    assert torch.equal(nodes[roots], seeds)
    for first, end in starts.unfold(0, 2, 1)[::20]:
        own = nodes[first:end]
        is_inside = torch.isin(col, own) & torch.isin(row, own)
        assert torch.equal(edge[own_ptr[first] : own_ptr[end]], is_inside.nonzero().flatten())
        assert (own.diff() > 0).all() and len(own) <= 13


def test_hgt_takes_nodes_by_their_budgets_squared():
    ptr, col = lists_of([[0, 1], [0], [1, 2, 2, 3]])
    graph, seeds = ({"a__to__b": ptr}, {"a__to__b": col}), {"b": torch.arange(3)}
    taken = [
        sampling.hgt_sample(*graph, seeds, {"a": [1], "b": [1]}, 1)[0]["a"] for _ in range(1500)
    ]
    chances = torch.tensor([1.5, 0.75, 0.5, 0.25], dtype=torch.float64).square()
    assert chisquare(torch.cat(taken).bincount(), chances / chances.sum() * 1500).pvalue > 1e-3


def test_hgt_gives_real_edges_of_hubs_too():
    ptr, col, row = random_lists(200, 30_000)
    graph = {"a__x__to__a__x": ptr}, {"a__x__to__a__x": col}
    found = sampling.hgt_sample(*graph, {"a__x": torch.arange(5)}, {"a__x": [20, 30]}, 2)
    nodes, source, target, edge = (each.popitem()[1] for each in found)
    assert_real(nodes, source, target, edge, col, row)
    assert len(nodes) == len(nodes.unique()) == 55 and 0 < target.bincount().max() <= 50


def test_a_saint_subgraph_and_one_hop_of_a_wide_matrix():
    (ptr, col, row), nodes = random_lists(3000, 50_000), torch.randperm(3000)[:1500]
    target, source, edge = sampling.saint_subgraph(nodes, ptr, row, col)
    assert_real(nodes, source, target, edge, col, row)
    assert len(edge) == (torch.isin(col, nodes) & torch.isin(row, nodes)).sum()
    found = sampling.sample_adj(*lists_of([[9, 1], [7]]), torch.tensor([1, 0]), -1, False)
    assert [each.tolist() for each in found] == [[0, 1, 3], [2, 0, 3], [1, 0, 7, 9], [2, 1, 0]]


PTR, COL, ONE = torch.tensor([0, 1, 2]), torch.tensor([1, 0]), torch.tensor([1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sample(PTR, COL, ONE + 1, [1]), IndexError, r"seed nodes must be in \[0, 2\)"),
        (lambda: sample(PTR, COL - 1, ONE, [1]), IndexError, "a neighbour must be"),
        (lambda: sample(PTR.flip(0), COL, ONE, [1]), ValueError, "pointers of node 1"),
        (lambda: sample(PTR, COL, ONE / 2, [1]), ValueError, "vector of integers"),
        (lambda: sample(PTR, COL, ONE, [1], weights=-PTR[1:]), ValueError, "not negative"),
        (lambda: sample(PTR, COL, ONE, [1], weights=COL / 0), ValueError, "finite"),
        (lambda: sample(PTR, COL, ONE, [1], (COL, None, None)), ValueError, "disjoint"),
        (
            lambda: sample(PTR, COL, ONE, [1], (None, COL, None), disjoint=True),
            ValueError,
            "no times",
        ),
        (
            lambda: sample(PTR, COL, ONE, [1], (None, ONE, ONE), disjoint=True),
            ValueError,
            "each edge",
        ),
        (lambda: sample(PTR, COL, ONE, [1], (None, COL, COL), disjoint=True), ValueError, "a time"),
        (
            lambda: sample(PTR, COL, ONE - 1, [1], (ONE, None, ONE), disjoint=True),
            IndexError,
            "neighbour",
        ),
        (lambda: sample(PTR, COL, ONE, [1], temporal_strategy="first"), ValueError, "'last'"),
        (lambda: sampling.sample_adj(PTR, COL, ONE + 5, 1, False), IndexError, "a node must be"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
