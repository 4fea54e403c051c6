"""Random walks, Graclus's matching and METIS."""

import sys

import pytest
import torch
from graph_lists import lists_of, on_any_threads, random_lists
from scipy.stats import chisquare

from scv_torch.ops.sampling.partition import metis
from scv_torch.ops.sampling.walks import graclus, random_walk, random_walk_with_edges


@pytest.mark.parametrize("bias", [(1.0, 1.0), (0.5, 2.0)])
@pytest.mark.parametrize("dtype", [torch.int64, torch.int32])
def test_each_step_follows_an_edge_or_stays_at_a_dead_end(bias, dtype, set_threads):
    ptr, col, row = random_lists(3000, 7000)
    given = [each.to(dtype) for each in (ptr, col, torch.arange(3000).repeat(2)[:-3])]
    nodes, edges = on_any_threads(set_threads, lambda: random_walk_with_edges(*given, 9, *bias))
    assert nodes.dtype == dtype and torch.equal(nodes[:, 0], given[2])
    here, there, moves = nodes[:, :-1].long(), nodes[:, 1:].long(), edges >= 0
    assert torch.equal(moves, ptr.diff()[here] > 0) and not moves.all()
    assert torch.equal(row[edges][moves], here[moves])
    assert torch.equal(torch.where(moves, col[edges], here), there)


@pytest.mark.parametrize("order", [sorted, list], ids=["sorted", "unsorted"])
@pytest.mark.parametrize(("p", "q"), [(1, 1), (0.25, 4), (4, 0.25), (2, 1), (1e-4, 2)])
def test_a_step_has_node2vecs_chances(p, q, order):
    """From 0 to 1, and then back, to 2 or 5, which lead to 0, or to 3 or 4, which do not."""
    has_way_back = p > 0.01  # Without one, nearly every try is rejected.
    neighbours = [[1], [4, 2, 5, 3] + [0] * has_way_back, [4, 3, 0], [1, 2], [], [0]]
    walks = random_walk(
        *lists_of(list(map(order, neighbours))), torch.zeros(40_000).long(), 2, p, q
    )
    weights = torch.tensor([has_way_back / p, 0, 1, 1 / q, 1 / q, 1], dtype=torch.float64)
    counts, possible = walks[:, 2].bincount(minlength=6), weights > 0
    assert not counts[~possible].any()
    assert chisquare(counts[possible], weights[possible] / weights.sum() * 40_000).pvalue > 1e-3


@pytest.mark.parametrize("weighted", [False, True])
def test_graclus_pairs_neighbours_until_no_pair_is_left(weighted):
    _, col, row = random_lists(500, 900)
    both = torch.stack([torch.cat([row, col]), torch.cat([col, row])])
    row, col = both[:, both[0].argsort()]
    ptr, weights = (
        torch.searchsorted(row.contiguous(), torch.arange(501)),
        torch.rand(1800) if weighted else None,
    )
    clusters = graclus(ptr, col, weights)
    sizes, paired = clusters.bincount()[clusters], set(zip(row.tolist(), col.tolist(), strict=True))
    assert sizes.max() == 2 and (clusters <= torch.arange(500)).all()
    assert all(low == node or (low, node) in paired for node, low in enumerate(clusters.tolist()))
    assert not ((sizes[row] == 1) & (sizes[col] == 1) & (row != col)).any()


def test_graclus_prefers_the_heaviest_edge():
    ring = lists_of([[1, 3], [0, 2], [1, 3], [2, 0]])
    weights = torch.tensor([1, 5, 1, 5, 5, 1, 1, 5])
    assert all(graclus(*ring, weights).tolist() == [0, 1, 1, 0] for _ in range(20))
    assert len({tuple(graclus(*ring).tolist()) for _ in range(40)}) == 2


def test_metis_finds_clusters_in_a_directed_graph_with_loops_and_repeats():
    pytest.importorskip("pymetis")
    ptr, col, row = random_lists(800, 9000)
    col = col // 4 * 4 + row % 4
    for options in (
        {},
        {"recursive": True, "edge_weight": torch.rand(9000), "node_weight": torch.ones(800)},
    ):
        parts = metis(ptr, col, 4, **options)
        assert (parts[row] == parts[col]).all() and parts.bincount().tolist() == [200] * 4
    assert metis(*lists_of([[], []]), 5).tolist() == [0, 1]
    assert len(metis(*lists_of([[]] * 9), 2)) == 9


def test_without_metis_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    with pytest.raises(ImportError, match=r"scv-torch\[metis\]"):
        metis(*lists_of([[1], [0]]), 2)


PTR, COL, ONE = torch.tensor([0, 1, 2]), torch.tensor([1, 0]), torch.tensor([1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: random_walk(PTR, COL, ONE + 1, 3), IndexError, r"start must be in \[0, 2\)"),
        (lambda: random_walk(PTR, COL + 2, ONE, 3), IndexError, "a neighbour must be"),
        (lambda: random_walk(PTR * 2, COL, ONE, 3), ValueError, "pointers of node 1"),
        (lambda: random_walk(PTR[:0], COL, ONE, 3), ValueError, "pointers"),
        (lambda: random_walk(PTR, COL.float(), ONE, 3), ValueError, "must be integers"),
        (lambda: random_walk(PTR, COL, ONE, 3, 0.0), ValueError, "p and q must be positive"),
        (lambda: graclus(PTR, COL - 1), IndexError, "a neighbour must be"),
        (lambda: graclus(PTR, COL, -PTR[1:]), ValueError, "not negative"),
        (lambda: graclus(PTR, COL, ONE), ValueError, "one for each edge"),
        (lambda: metis(PTR, COL + 1, 2), IndexError, "col must be"),
        (lambda: metis(PTR, COL, 2, None, -PTR[1:]), ValueError, "not negative"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
