"""What the sampler draws."""

from collections import Counter
from itertools import combinations, product

import pytest
import torch
import torch_geometric
from helpers import assert_close, random_edges
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn import GraphSAGE, HeteroConv, SAGEConv
from torch_geometric.utils import trim_to_layer

from scv_torch.loader import LinkNeighborLoader, NeighborLoader

pytestmark = pytest.mark.any_size

CITES, WRITES = ("paper", "cites", "paper"), ("author", "writes", "paper")
WRITTEN = ("paper", "rev_writes", "author")


def graph(nodes=60, edges=240):
    edge_index = random_edges(nodes, edges)
    return Data(torch.randn(nodes, 5), edge_index, torch.randn(edges, 2))


def typed_graph(papers=40, authors=25, edges=110):
    data = HeteroData()
    data["paper"].x, data["author"].x = torch.randn(papers, 5), torch.randn(authors, 5)
    data["venue"].num_nodes = 3  # Nothing reaches it.
    data[CITES].edge_index = random_edges(papers, edges)
    data[WRITES].edge_index = random_edges(authors, edges, papers)
    data[WRITTEN].edge_index = data[WRITES].edge_index.flip(0)
    data[WRITES].edge_attr = torch.randn(edges, 2)
    return data


def assert_real(batch, data):
    for ours, theirs in zip(batch.node_stores, data.node_stores, strict=True):
        assert "x" not in theirs or torch.equal(ours.x, theirs.x[ours.n_id])
    for ours, theirs in zip(batch.edge_stores, data.edge_stores, strict=True):
        ends = [batch[end] for end in ours._key[::2]] if ours._key else [batch, batch]
        ids = [end.n_id[index] for end, index in zip(ends, ours.edge_index, strict=True)]
        assert torch.equal(torch.stack(ids), theirs.edge_index[:, ours.e_id])
        assert "edge_attr" not in theirs or torch.equal(ours.edge_attr, theirs.edge_attr[ours.e_id])


@settings(max_examples=80)
@given(
    st.integers(0, 1 << 20),
    st.lists(st.tuples(*[st.sampled_from([-1, 0, 1, 2, 5])] * 3), max_size=3),
    st.booleans(),
    st.booleans(),
)
def test_each_hop_draws_what_it_should(seed, hops, replace, disjoint):
    torch.manual_seed(seed)
    data = typed_graph(*torch.randint(1, 40, (2,)).tolist(), int(torch.randint(150, ())))
    fan_outs = {key: [hop[place] for hop in hops] for place, key in enumerate(data.edge_types)}
    seeds = torch.randperm(data["paper"].num_nodes)[:6]
    options = {"replace": replace, "disjoint": disjoint, "batch_size": 6}
    (batch,) = NeighborLoader(data, fan_outs, ("paper", seeds), **options)
    assert_real(batch, data)
    assert torch.equal(batch["paper"].n_id[: len(seeds)], seeds)

    def trees(store):
        return store.batch if disjoint else torch.zeros_like(store.n_id)

    for store in batch.node_stores:
        assert len(store.num_sampled_nodes) == len(hops) + 1
        distinct = set(zip(store.n_id.tolist(), trees(store).tolist(), strict=True))
        assert len(distinct) == len(store.n_id) == sum(store.num_sampled_nodes)
    for key, store in batch.edge_items():
        sources, targets = batch[key[0]], batch[key[2]]
        degree = torch.bincount(data[key].edge_index[1], minlength=data[key[2]].num_nodes)
        assert torch.equal(trees(sources)[store.edge_index[0]], trees(targets)[store.edge_index[1]])
        assert sum(store.num_sampled_edges) == store.num_edges
        for hop, fan_out in enumerate(fan_outs[key]):
            source, target = store.edge_index.split(store.num_sampled_edges, dim=1)[hop]
            begin, end = (sum(targets.num_sampled_nodes[:last]) for last in (hop, hop + 1))
            expected = degree[targets.n_id[begin:end]]
            if fan_out >= 0:
                expected = (expected > 0) * fan_out if replace else expected.clamp(max=fan_out)
            assert torch.equal(torch.bincount(target - begin, minlength=end - begin), expected)
            assert (source < sum(sources.num_sampled_nodes[: hop + 2])).all()
        drawn = set(zip(store.e_id.tolist(), store.edge_index[1].tolist(), strict=True))
        assert replace or len(drawn) == store.num_edges


@pytest.mark.parametrize("options", [{}, {"disjoint": True}, {"replace": True}], ids=str)
@pytest.mark.parametrize("trim", [False, True])
def test_all_neighbours_give_the_full_graphs_result(options, trim):
    data, model = graph(), GraphSAGE(5, 8, 3)
    expected, seeds = model(data.x, data.edge_index), torch.randint(60, (40,))  # Some repeat.
    model.to_scv()
    for batch in NeighborLoader(data, [-1] * 3, seeds, batch_size=16, shuffle=True, **options):
        assert_real(batch, data)
        counts = {
            "num_sampled_nodes_per_hop": batch.num_sampled_nodes,
            "num_sampled_edges_per_hop": batch.num_sampled_edges,
        }
        out = model(batch.x, batch.edge_index, **(counts if trim else {}))
        assert_close(out[: batch.batch_size], expected[seeds[batch.input_id]])


def test_all_neighbours_give_the_full_heterogeneous_result():
    data = typed_graph()
    layers = [HeteroConv({key: SAGEConv(5, 5) for key in data.edge_types}) for _ in range(2)]
    expected = layers[1](layers[0](data.x_dict, data.edge_index_dict), data.edge_index_dict)
    for batch in NeighborLoader(data, [-1, -1], "author", batch_size=9):
        x, edges = batch.x_dict, batch.edge_index_dict
        counts = batch.num_sampled_nodes_dict, batch.num_sampled_edges_dict
        for depth, layer in enumerate(layers):
            x, edges, _ = trim_to_layer(depth, *counts, x, edges)
            x = layer(x, edges)
        seeds = batch["author"].input_id
        assert_close(x["author"][: len(seeds)], expected["author"][seeds])


@pytest.mark.filterwarnings("ignore:.*pyg-lib")
@pytest.mark.parametrize("subgraph_type", ["directional", "bidirectional", "induced"])
@pytest.mark.parametrize("cls", [NeighborLoader, LinkNeighborLoader])
def test_all_neighbours_give_pygs_own_batches(cls, subgraph_type):
    pytest.importorskip("torch_sparse")
    data = graph()
    data.edge_index = data.edge_index[:, data.edge_index[1].argsort()]  # PyG's sort is not stable.
    options = {"subgraph_type": subgraph_type, "batch_size": 25, "is_sorted": True}
    pygs = getattr(torch_geometric.loader, cls.__name__)(data, [-1, -1], **options)
    for ours, theirs in zip(cls(data, [-1, -1], **options), pygs, strict=True):
        assert set(ours.keys()) - set(theirs.keys()) <= {"num_sampled_nodes", "num_sampled_edges"}
        torch.testing.assert_close({key: ours[key] for key, _ in theirs}, theirs.to_dict())


def draws(degree, fan_out, times, batch_size, **options):
    """The edges drawn for the centre of a star, a row for each time."""
    edge_index = torch.stack([torch.arange(degree) + 1, torch.zeros(degree).long()])
    star, seeds = Data(edge_index=edge_index, num_nodes=degree + 1), torch.zeros(times).long()
    loader = NeighborLoader(star, [fan_out], seeds, batch_size=batch_size, **options)
    return torch.cat([batch.e_id for batch in loader]).view(times, fan_out)


@pytest.mark.parametrize(("degree", "fan_out"), [(2, 1), (6, 1), (6, 3), (6, 5)])
@pytest.mark.parametrize(("times", "batch_size"), [(60_000, 20_000), (300, 1)])
def test_every_subset_is_equally_likely(degree, fan_out, times, batch_size):
    counts = Counter(map(tuple, draws(degree, fan_out, times, batch_size).sort()[0].tolist()))
    assert set(counts) == set(combinations(range(degree), fan_out))
    assert chisquare(list(counts.values())).pvalue > 1e-3


def test_every_sequence_is_equally_likely_with_replacement():
    counts = Counter(map(tuple, draws(3, 4, 40_000, 10_000, replace=True).tolist()))
    assert set(counts) == set(product(range(3), repeat=4))
    assert chisquare(list(counts.values())).pvalue > 1e-3


def test_a_hubs_edges_are_equally_likely():
    chosen = draws(5000, 100, 2000, 500)
    assert chosen.sort()[0].diff().all()
    assert chisquare(torch.bincount(chosen.flatten(), minlength=5000)).pvalue > 1e-3


@pytest.mark.parametrize("disjoint", [False, True])
def test_an_induced_subgraph_has_every_edge_among_its_nodes(disjoint):
    data = graph()
    options = {"subgraph_type": "induced", "disjoint": disjoint, "batch_size": 4}
    for batch in NeighborLoader(data, [2, 2], **options):
        assert_real(batch, data)
        trees = batch.batch if disjoint else torch.zeros_like(batch.n_id)
        for tree in trees.unique():
            inside = torch.isin(data.edge_index, batch.n_id[trees == tree]).all(0)
            found = batch.e_id[trees[batch.edge_index[1]] == tree]
            assert torch.equal(found.sort()[0], inside.nonzero().flatten())


def test_a_heterogeneous_induced_subgraph():
    data = typed_graph()
    batch = NeighborLoader(data, [2, 2], "paper", directed=False)([0, 1, 2])
    assert_real(batch, data)
    for key, store in data.edge_items():
        source, target = (torch.isin(store.edge_index[i], batch[key[2 * i]].n_id) for i in (0, 1))
        assert torch.equal(batch[key].e_id.sort()[0], (source & target).nonzero().flatten())


def test_a_bidirectional_subgraph_has_each_drawn_edge_both_ways():
    data, edges = graph(), []
    for subgraph_type in ("directional", "bidirectional"):
        torch.manual_seed(1)
        batch = NeighborLoader(data, [3, 2], subgraph_type=subgraph_type)([4, 5, 6])
        edges.append(set(map(tuple, batch.edge_index.t().tolist())))
    assert edges[1] == edges[0] | {pair[::-1] for pair in edges[0]}


@pytest.mark.parametrize("disjoint", [False, True])
@pytest.mark.parametrize("key", [None, CITES, WRITES], ids=str)
@pytest.mark.parametrize("negatives", [None, "binary", "triplet"])
def test_links(negatives, key, disjoint):
    data = graph() if key is None else typed_graph()
    edges = (data[key] if key else data).edge_index[:, :20]
    loader = LinkNeighborLoader(
        data,
        [3, 2],
        edges if key is None else (key, edges),
        neg_sampling=negatives and {"mode": negatives, "amount": 2},
        disjoint=disjoint,
        batch_size=10,
        shuffle=True,
    )
    for batch in loader:
        assert_real(batch, data)
        store, source, target = (batch[each] for each in (key, *key[::2])) if key else [batch] * 3
        if negatives == "triplet":
            ends = source.src_index, target.dst_pos_index
            assert target.dst_neg_index.shape == (10, 2)
        else:
            ends = store.edge_label_index[:, :10]
        if negatives == "binary":
            assert store.edge_label.tolist() == [1] * 10 + [0] * 20
        ids = torch.stack([source.n_id[ends[0]], target.n_id[ends[1]]])
        assert torch.equal(ids, edges[:, store.input_id])
        if disjoint:
            assert source.batch[ends[0]].tolist() == target.batch[ends[1]].tolist() == [*range(10)]
