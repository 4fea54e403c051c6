"""A graph is converted once, and is never stale."""

import contextlib
import copy
import gc
import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import psutil
import pytest
import torch
from helpers import MODELS, assert_close, assert_same, assert_same_inference, random_edges, twins
from torch_geometric.nn import APPNP, GCN, GCNConv, GraphConv, RGCNConv, SAGEConv

import scv_torch
from scv_torch import SCVTensor
from scv_torch.storage import cache, fingerprint
from scv_torch.storage.pattern import Pattern

pytestmark = pytest.mark.any_size

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)

WRITES = {
    "in place": lambda tensor, new: tensor.copy_(new),
    "numpy": lambda tensor, new: tensor.numpy().__setitem__(..., new.numpy()),
    "data": lambda tensor, new: tensor.data.copy_(new),
}


@contextlib.contextmanager
def count_conversions():
    """Only this thread's: a layer's first use converts samples in a thread of its own."""
    convert, counter, thread = Pattern.from_indices, mock.Mock(), threading.get_ident()

    def counted(*args):
        if threading.get_ident() == thread:
            counter()
        return convert(*args)

    with mock.patch.object(Pattern, "from_indices", counted):
        yield counter


def live_patterns():
    return sum(type(each) is Pattern for each in gc.get_objects())


@every_model
def test_converted_once_for_all_layers_and_calls(model):
    converted, x, edge_index = model(8, 8, 3).to_scv(), torch.randn(31, 8), random_edges(31, 97)
    gc.collect()
    with count_conversions() as conversions:
        for _ in range(3):
            converted(x, edge_index.clone())
    assert conversions.call_count == 1


def test_a_fresh_but_equal_edge_index_is_recognised():
    converted, x, edge_index = APPNP(4, 0.1).to_scv(), torch.randn(32, 8), random_edges(32, 97)
    with count_conversions() as conversions:
        converted(x, edge_index), converted(x, edge_index)
    assert conversions.call_count == 1


@pytest.mark.parametrize("layer", [GCNConv, GraphConv])
@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_changes_in_place_are_seen(layer, write):
    plain, converted = twins(layer(8, 4))
    x, edge_index, weight = torch.randn(30, 8), random_edges(30, 200), torch.rand(200)
    assert_same_inference(plain, converted, x, edge_index, weight)
    write(edge_index[0, 117:118], (edge_index[0, 117:118] + 1) % 30)
    assert_same_inference(plain, converted, x, edge_index, weight)
    write(weight[3:4], torch.tensor([9.0]))
    assert_same_inference(plain, converted, x, edge_index, weight)


def test_same_edges_with_more_nodes():
    plain, converted = twins(GCNConv(8, 4))
    edge_index = random_edges(10, 40)
    for nodes in (10, 15):
        assert_same_inference(plain, converted, torch.randn(nodes, 8), edge_index)


@every_model
def test_inference_mode_and_then_training(model):
    plain, converted = twins(model(8, 8, 2))
    x, edge_index = torch.randn(30, 8), random_edges(30, 200)
    with torch.inference_mode():
        assert_same_inference(plain, converted, x.clone(), edge_index.clone())
        adj = SCVTensor.from_edge_index(edge_index, size=(30, 30))
        assert_close(converted(x, adj), plain(x, edge_index))
    assert_same(plain, converted, x, edge_index)
    converted(x, adj).sum().backward()


def test_thousands_of_batches_at_one_address():
    plain, converted = twins(SAGEConv(8, 4))
    x, edge_index = torch.randn(500, 8), random_edges(500, 3000)
    before = live_patterns()
    for batch in range(2000):
        edge_index.random_(500)
        assert_same_inference(plain, converted, x, edge_index)
        if batch == 100:
            memory = psutil.Process().memory_info().rss
    assert live_patterns() - before <= 8
    # Keeping every batch would take 60 MB.
    assert psutil.Process().memory_info().rss - memory < 15 << 20


def test_a_layer_keeps_the_graphs_of_all_its_relations():
    layer, x = RGCNConv(4, 4, 90, aggr="max").to_scv(), torch.randn(3000, 4)
    edge_index, kind = random_edges(3000, 9000), torch.randint(90, (9000,))
    with count_conversions() as conversions:
        layer(x, edge_index, kind), layer(x, edge_index, kind)
    assert conversions.call_count == 90


@pytest.mark.parametrize(("bound", "kept"), [(256 << 20, True), (1 << 20, False)])
def test_graphs_that_come_back_are_kept_within_the_bound(monkeypatch, bound, kept):
    monkeypatch.setattr(cache, "_RETURNING_BYTES", bound)
    layer, x = SAGEConv(4, 4).to_scv(), torch.randn(500, 4)
    graphs = [random_edges(500, 9000) for _ in range(12)]
    for _ in range(3):
        with count_conversions() as conversions:
            for edge_index in graphs:
                layer(x, edge_index)
    assert (conversions.call_count == 0) == kept


def test_a_graph_above_the_bounds_is_kept_and_its_new_weights_are_not(monkeypatch):
    monkeypatch.setattr(cache, "_RETURNING_BYTES", 1 << 20)
    layer, x, edge_index = GraphConv(4, 4).to_scv(), torch.randn(500, 4), random_edges(500, 40_000)
    with count_conversions() as conversions:
        for _ in range(20):
            layer(x, edge_index, torch.rand(40_000))
    assert conversions.call_count == 1
    assert len(list(layer.aggr_module._scv.graphs._weighted)) == 1


@pytest.mark.parametrize("drop", ["del", "from_scv"])
def test_graphs_die_with_their_model(drop):
    gc.collect()
    before, model = live_patterns(), GCN(8, 8, 2).to_scv()
    model(torch.randn(30, 8), random_edges(30, 201)).sum().backward()
    assert live_patterns() > before
    model = scv_torch.from_scv(model) if drop == "from_scv" else None
    assert live_patterns() == before


def test_a_graph_lives_until_its_backward_pass():
    x, edge_index = torch.randn(30, 8, requires_grad=True), random_edges(30, 200)
    out = SCVTensor.from_edge_index(edge_index, size=(30, 30)) @ x
    gc.collect()
    out.sum().backward()
    assert x.grad[:, 0].tolist() == torch.bincount(edge_index[0], minlength=30).tolist()


def test_cached_gcn_keeps_its_first_graph():
    plain, converted = twins(GCNConv(8, 4, cached=True))
    x, first, second = torch.randn(30, 8), random_edges(30, 200), random_edges(30, 90)
    assert_close(converted(x, first), plain(x, first))
    assert_close(converted(x, second), plain(x, first))
    assert_close(scv_torch.from_scv(copy.deepcopy(converted))(x, second), plain(x, first))
    for layer in (plain, converted):
        torch.manual_seed(3)
        layer.reset_parameters()
    assert_same(plain, converted, x, second)


@pytest.mark.parametrize(
    "make", [*MODELS.values(), lambda *_: APPNP(2, 0.1)], ids=[*MODELS, "appnp"]
)
def test_one_model_in_several_threads(make):
    plain, converted = twins(make(16, 16, 2))
    x, graphs = torch.randn(400, 16), [random_edges(400, 5000) for _ in range(12)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda edges: converted(x, edges), graphs * 4))
    for out, edge_index in zip(results, graphs * 4, strict=True):
        assert_close(out, plain(x, edge_index))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_loader_workers():
    plain, converted = twins(GCN(16, 16, 2).requires_grad_(False))
    x, graphs = torch.randn(400, 16), [random_edges(400, 9000) for _ in range(4)]
    converted(x, graphs[0])  # Starts the thread pool before the fork.
    loader = torch.utils.data.DataLoader(
        graphs,
        batch_size=None,
        num_workers=2,
        collate_fn=lambda edges: converted(x, edges),
        multiprocessing_context="fork",
        timeout=60,
    )
    for out, edge_index in zip(loader, graphs, strict=True):
        assert_close(out, plain(x, edge_index))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_that_keeps_its_thread_count_does_not_hang():
    adj, x = SCVTensor.from_edge_index(random_edges(400, 90000)), torch.randn(400, 16)
    expected = (adj @ x).tolist()

    def check():
        assert (adj @ x).tolist() == expected

    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("flow", ["source_to_target", "target_to_source"])
def test_a_cached_graph_serves_pygs_code_too(flow):
    plain, converted = twins(GCNConv(8, 4, cached=True, flow=flow))
    edge_index, weight = random_edges(30, 200), torch.rand(200)
    for shape in ((30, 8), (2, 30, 8), (35, 8)):
        assert_same(plain, converted, torch.randn(shape), edge_index, weight)
    kept = scv_torch.from_scv(converted)._cached_edge_index
    assert type(kept) is tuple
    torch.testing.assert_close(kept, plain._cached_edge_index)


@pytest.mark.parametrize("is_native", [True, False])
def test_a_large_index_is_hashed_whole_and_alike_on_any_threads(
    is_native, set_threads, monkeypatch
):
    if not is_native:
        monkeypatch.setattr(fingerprint, "_native_hash", lambda: None)
    index, found = torch.arange(100_003), set()
    for threads in (1, 2, 3):
        set_threads(threads)
        found.add(fingerprint.fingerprint(index))
    assert len(found) == 1
    places = [*range(0, len(index), 16_383), len(index) - 1]
    found |= {fingerprint.fingerprint(index.index_fill(0, torch.tensor(at), -1)) for at in places}
    assert len(found) == 1 + len(places)
