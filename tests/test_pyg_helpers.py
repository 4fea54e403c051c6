"""PyG's helpers give their own result for an SCVTensor, or an error whose advice leads to it."""

import contextlib
import copy

import pytest
import torch
import torch_geometric.transforms as T
from helpers import MODELS, assert_close, random_edges, twins
from torch_geometric import EdgeIndex, nn, utils
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from scv_torch import SCVTensor
from scv_torch.loader import NeighborLoader
from scv_torch.transforms import ToSCV

pytestmark = pytest.mark.any_size

N = 40
weighted_or_not = pytest.mark.parametrize("weighted", [False, True])


@pytest.fixture(params=[contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def every_mode(request):
    with request.param():
        yield


def graph(weighted=False, loops=True):
    edge_index = random_edges(N, 300)
    edge_index = edge_index if loops else utils.remove_self_loops(edge_index)[0]
    weight = torch.rand(edge_index.size(1)) if weighted else None
    return Data(torch.randn(N, 8), edge_index, edge_weight=weight)


@weighted_or_not
@pytest.mark.parametrize(
    "options", [{}, {"improved": True}, {"add_self_loops": False}, {"num_nodes": N}]
)
@pytest.mark.usefixtures("every_mode")
def test_gcn_norm(weighted, options):
    data = graph(weighted, loops=not (weighted and options.get("add_self_loops", True)))
    plain, converted = twins(nn.GCNConv(8, 4, normalize=False))
    expected = plain(data.x, *gcn_norm(data.edge_index, data.edge_weight, **options))
    assert_close(converted(data.x, *gcn_norm(ToSCV()(data).adj_t, **options)), expected)


def test_gcn_norm_counts_isolated_nodes_and_takes_weights_beside_the_graph():
    data = graph(weighted=True)
    adj = SCVTensor.from_edge_index(data.edge_index, size=(N + 2, N + 2))
    expected = gcn_norm(data.edge_index, data.edge_weight, N + 2)
    torch.testing.assert_close(gcn_norm(adj, data.edge_weight), expected)


@pytest.mark.parametrize("loops", [False, True])
def test_gcn_norm_passes_gradients_to_learned_weights(loops):
    data, (plain, converted) = graph(True, False), twins(nn.GCNConv(8, 4, normalize=False))
    weight = data.edge_weight.requires_grad_()
    found = converted(data.x, *gcn_norm(ToSCV()(data).adj_t, add_self_loops=loops))
    expected = plain(data.x, *gcn_norm(data.edge_index, weight, add_self_loops=loops))
    assert_close(*(torch.autograd.grad(out.square().sum(), weight)[0] for out in (found, expected)))


def test_gcn_norm_does_not_add_to_weighted_self_loops():
    data, (plain, _) = graph(weighted=True), twins(nn.GCNConv(8, 4))
    adj, expected = ToSCV()(data).adj_t, plain(data.x, data.edge_index, data.edge_weight)
    with pytest.raises(ValueError, match=r"gcn_norm\(\*adj.to_edge_index\(\), adj.size\(0\)\)"):
        gcn_norm(adj)
    plain.normalize = False
    assert_close(plain(data.x, *gcn_norm(*adj.to_edge_index(), adj.size(0))), expected)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("options", [{}, {"cache": True}, {"device": "cpu"}])
@pytest.mark.usefixtures("every_mode")
def test_layer_wise_inference(model, options):
    data, (plain, converted) = graph(), twins(model(8, 8, 2).eval())
    expected = plain.inference(NeighborLoader(data, [-1], batch_size=16))
    loader = NeighborLoader(data, [-1], batch_size=16, transform=ToSCV())
    assert_close(converted.inference(loader, **options), expected)


@pytest.mark.parametrize(("name", "weighted"), [*((name, False) for name in MODELS), ("gcn", True)])
@pytest.mark.usefixtures("every_mode")
def test_trimming_to_each_layer(name, weighted):
    plain, converted = twins(MODELS[name](8, 8, 3))
    batch = next(iter(NeighborLoader(graph(weighted), [2, 2, 2], batch_size=2)))
    hops = {
        "num_sampled_nodes_per_hop": batch.num_sampled_nodes,
        "num_sampled_edges_per_hop": batch.num_sampled_edges,
    }
    adj = ToSCV()(batch).adj_t
    expected = plain(batch.x, batch.edge_index, batch.edge_weight, **hops)
    assert len(expected) < len(batch.x)
    assert_close(converted(batch.x, adj, **hops), expected)
    assert (adj.nnz, adj.size(0)) == (batch.num_edges, batch.num_nodes)


@weighted_or_not
def test_helpers_in_a_compiled_function(weighted):
    torch.compiler.reset()
    data, (plain, converted) = graph(weighted, False), twins(nn.GCNConv(8, 4, normalize=False))
    adj = ToSCV()(data).adj_t
    product = torch.compile(lambda adj, x: utils.spmm(adj, x + 1), backend="eager")
    assert_close(product(adj, data.x), adj @ (data.x + 1))

    @torch.compile(backend="eager")
    def layer(adj, x):
        # The compiler fails in gcn_norm's code for a CSR tensor, even on a real one.
        return converted(x, *(gcn_norm(*adj.to_edge_index(), N) if weighted else gcn_norm(adj)))

    assert_close(layer(adj, data.x), plain(data.x, *gcn_norm(data.edge_index, data.edge_weight)))
    assert_close(torch.compile(lambda: adj.t().to_dense(), backend="eager")(), adj.to_dense().t())
    with pytest.raises(TypeError, match=r"adj.to_edge_index\(\)"):
        torch.compile(lambda adj: utils.add_self_loops(adj), backend="eager")(adj)


def shop():
    data = HeteroData()
    data["user"].x, data["item"].x = torch.randn(20, 8), torch.randn(35, 8)
    data["item", "suits", "user"].edge_index = random_edges(35, 90, 20)
    data["user", "buys", "item"].edge_index = random_edges(20, 90, 35)
    return data


def test_trimming_a_heterogeneous_batch():
    batch = next(iter(NeighborLoader(shop(), [2, 2, 2], "user", batch_size=2)))
    hops = batch.num_sampled_nodes_dict, batch.num_sampled_edges_dict
    x, expected, _ = utils.trim_to_layer(1, *hops, batch.x_dict, batch.edge_index_dict)
    _, found, _ = utils.trim_to_layer(1, *hops, batch.x_dict, ToSCV()(batch).adj_t_dict)
    for kind, adj in found.items():
        assert torch.equal(adj.to_edge_index()[0], expected[kind])
        assert adj.shape == (len(x[kind[2]]), len(x[kind[0]]))


@pytest.mark.parametrize("query", ["is_undirected", "has_self_loops", "has_isolated_nodes"])
def test_questions_about_the_data(query):
    directed = Data(edge_index=torch.tensor([[0, 1], [1, 1]]), num_nodes=3)
    undirected = Data(edge_index=torch.tensor([[0, 1], [1, 0]]), num_nodes=2)
    found = [getattr(ToSCV()(each), query)() for each in (directed, undirected)]
    assert found == [query != "is_undirected", query == "is_undirected"]


EDGE_FUNCTIONS = [
    *(utils.add_self_loops, utils.add_remaining_self_loops, utils.remove_self_loops),
    *(utils.contains_self_loops, utils.contains_isolated_nodes, utils.remove_isolated_nodes),
    *(utils.is_undirected, utils.to_undirected, utils.coalesce, utils.sort_edge_index),
    *(utils.get_laplacian, utils.to_dense_adj, utils.to_scipy_sparse_matrix, utils.assortativity),
    *(utils.dropout_edge, utils.dropout_node, utils.negative_sampling, utils.to_torch_csr_tensor),
    *(EdgeIndex, len, list, torch.as_tensor),
    lambda edges: utils.add_self_loops(edges, num_nodes=N),
    lambda edges: utils.homophily(edges, torch.arange(N) % 3),
    lambda edges: utils.k_hop_subgraph(0, 2, edges),
    lambda edges: utils.subgraph(torch.arange(5), edges),
    lambda edges: utils.degree(edges[1]),
]


@weighted_or_not
@pytest.mark.parametrize("function", EDGE_FUNCTIONS)
def test_other_functions_name_the_way_out(function, weighted):
    data = graph(weighted)
    adj = ToSCV()(data).adj_t
    with pytest.raises((TypeError, AttributeError), match=r"adj.to_edge_index\(\)"):
        function(adj)
    assert torch.equal(adj.to_edge_index()[0], data.edge_index)
    function(adj.to_edge_index()[0])


@pytest.mark.parametrize(
    "change",
    [
        T.GCNNorm(),
        T.FeaturePropagation(torch.arange(N * 8).view(N, 8) % 3 == 0),
        lambda data: data.subgraph(torch.arange(N).flip(0)),
        lambda data: data.edge_subgraph(torch.arange(100)),
    ],
)
@weighted_or_not
def test_changes_to_the_data_come_before_to_scv(change, weighted):
    data, (plain, converted) = graph(weighted), twins(nn.GCNConv(8, 4, normalize=False))
    with pytest.raises(TypeError, match="apply ToSCV after"):
        change(ToSCV()(data))
    theirs = change(copy.copy(data))
    ours = ToSCV()(theirs)
    assert_close(
        converted(ours.x, ours.adj_t), plain(theirs.x, theirs.edge_index, theirs.edge_weight)
    )


def test_joining_and_choosing_edges_come_before_to_scv():
    with pytest.raises(TypeError, match="apply ToSCV after"):
        ToSCV()(graph()).concat(ToSCV()(graph()))
    with pytest.raises(TypeError, match="apply ToSCV after"):
        ToSCV()(shop()).edge_subgraph({("user", "buys", "item"): torch.arange(5)})


@pytest.mark.parametrize("layer", [nn.GCNConv, nn.SAGEConv, nn.GATConv, nn.GraphConv])
def test_a_layer_that_is_not_converted_says_so(layer):
    data, layer = graph(), layer(8, 4)
    adj, expected = ToSCV()(data).adj_t, layer(data.x, data.edge_index)
    with pytest.raises(TypeError, match=r"model.to_scv\(\)"):
        layer(data.x, adj)
    assert_close(layer.to_scv()(data.x, adj), expected)
