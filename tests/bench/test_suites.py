import os
from dataclasses import replace

import pytest
import torch
from scipy.sparse.csgraph import connected_components
from torch_geometric.data import Data
from torch_geometric.utils import scatter, to_scipy_sparse_matrix

from scv_torch.bench import allocator, environment, mkl, process, suites, tables
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.peers import Rows, kernel_peers
from scv_torch.bench.results import Report
from scv_torch.bench.scripts.catalog import GENERATED, SCRIPTS
from scv_torch.bench.suites import fresh, memory, scripts
from scv_torch.datasets.catalog import GraphSpec

pytestmark = pytest.mark.any_size


def untidy_graph():
    """Directed, with self-loops, repeated edges and isolated nodes."""
    return Data(edge_index=torch.randint(50, (2, 400)), num_nodes=60)


TINY = Graph("tiny", True, untidy_graph, features=8)


@pytest.fixture(autouse=True)
def children(monkeypatch):
    """Runs here what a child would, which takes seconds to start. Gives each one's variables."""
    started = []

    def run_here(measure, graph, options, variables):
        started.append(dict(variables.items() - os.environ.items()))
        return process._run_here(measure, graph, options)

    monkeypatch.setattr(process, "_run_in_child", run_here)
    monkeypatch.setattr(allocator, "obstacle", lambda: "")
    monkeypatch.setattr(mkl, "obstacle", lambda: "this is a test")
    for name in allocator._THRESHOLDS:
        monkeypatch.delenv(name, raising=False)
    return started


def run(name, graph=TINY, **options):
    report = Report("test", environment.describe())
    cases = list(suites.run(suites.SUITES[name], [graph], Options(budget=0, **options), report))
    assert graph.label in tables.render(report)
    return cases


@pytest.mark.parametrize("reduce", ["sum", "mean", "max", "min"])
def test_every_peer_computes_pygs_aggregation(reduce):
    edge_index, weights, x = untidy_graph().edge_index, torch.rand(400), torch.randn(60, 5)
    messages = x[edge_index[0]] * (weights[:, None] if reduce == "sum" else 1)
    expected = scatter(messages, edge_index[1], dim_size=60, reduce=reduce)
    peers = kernel_peers(Rows.from_edge_index(edge_index, weights, 60), x, reduce)
    assert len(peers) >= 2
    for peer in peers:
        torch.testing.assert_close(peer.call(), expected, msg=peer.name)


def test_kernels_run_every_combination_against_every_peer():
    cases = run("kernels", width=[3, 16], reduce=["sum", "max"], height=[8, 16])
    assert len({case.table for case in cases}) == 4
    for case in cases:
        assert all(timing.samples for timing in case.timings.values())
        assert {"vector order 8", "vector order 16"} < set(case.timings)
        assert len(case.speedups) == 3
        assert case.facts["plan"]


def test_half_types_are_compared_with_float32():
    (case,) = run("kernels", dtype=["bfloat16"])
    assert "vs own float32" in case.speedups


@pytest.mark.parametrize("name", ["kernels", "conversion", "threads"])
def test_a_width_beyond_the_memory_is_not_run(name):
    (case,) = run(name, width=[10**12])
    assert not case.speedups
    assert all("memory" in timing.note for timing in case.timings.values())


@pytest.mark.parametrize("name", ["kernels", "conversion", "threads"])
def test_products_are_raced_with_recycled_memory(name, children):
    run(name)
    assert children == [allocator._RECYCLING]


def test_a_graph_beyond_the_memory_is_left_out():
    assert run("kernels", replace(TINY, edges=10**15)) == []


@pytest.mark.parametrize("name", ["models", "training"])
def test_models_agree_with_default_and_csr_pyg(name, children):
    simple = replace(TINY, load=lambda: untidy_graph().coalesce())
    cases = run(name, simple, tuned=True, peer=["csr"])
    assert [case.model for case in cases] == ["GCN", "SAGE", "GIN", "GAT"]
    for case in cases:
        assert all(timing.samples for timing in case.timings.values())
        seconds = {contender: timing.seconds for contender, timing in case.timings.items()}
        plain, ours = seconds["default PyG, recycled"], seconds["scv-torch, recycled"]
        assert case.speedups == {
            "vs default PyG": seconds["default PyG"] / seconds["scv-torch"],
            "vs default PyG, recycled": plain / ours,
            "vs tuned PyG": min(plain, seconds["PyG CSR"]) / ours,
        }
    assert children == [allocator._RECYCLING]


def test_without_glibc_nothing_is_called_recycled(children, monkeypatch):
    monkeypatch.setattr(allocator, "obstacle", lambda: "this system has no glibc")
    (case,) = run("models", model=["sage"], tuned=True, peer=["csr"])
    assert list(case.speedups) == ["vs default PyG", "vs tuned PyG"]
    assert children == []


@pytest.fixture
def one_script(monkeypatch):
    graph = GENERATED["molecules"]
    monkeypatch.setitem(scripts._BY_LABEL, graph.label, [SCRIPTS["molecules"][4]])
    monkeypatch.delenv("LD_PRELOAD", raising=False)
    return graph


@pytest.mark.parametrize("glibc", [True, False])
@pytest.mark.parametrize("shim", [True, False])
def test_tuned_scripts_get_what_can_be_arranged(glibc, shim, one_script, children, monkeypatch):
    monkeypatch.setattr(allocator, "obstacle", lambda: "" if glibc else "there is no glibc")
    monkeypatch.setattr(mkl, "obstacle", lambda: "" if shim else "there is no compiler")
    monkeypatch.setattr(mkl, "_shim", lambda: mkl._Shim("shim.so"))
    report, options = Report("test", {}), Options(budget=0, tuned=True)
    (case,) = suites.run(suites.SUITES["scripts"], [one_script], options, report)
    variables = (allocator._RECYCLING if glibc else {}) | (
        {"LD_PRELOAD": "shim.so"} if shim else {}
    )
    assert children == ([variables] if variables else [])
    assert list(case.speedups)[:2] == ["vs default PyG", "vs tuned PyG"]
    *_, plain, ours = case.timings.values()
    assert case.speedups["vs tuned PyG"] == plain.seconds / ours.seconds
    assert any("recycled" in name for name in case.timings) == glibc
    assert ("MKL: as found, because there is no compiler." in report.notes) != shim


def test_conversion_reports_the_bytes_kept():
    (case,) = run("conversion")
    assert case.facts["bytes kept per edge"] > 4


def test_threads_restores_the_thread_count():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        (case,) = run("threads")
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
    assert list(case.speedups) == ["2 threads vs 1"]


def test_fresh_graphs_have_their_stated_shape():
    block, batch = fresh.sampled_block(), fresh.molecule_batch()
    assert block.edge_index[1].bincount().tolist() == [10] * 10_000
    assert block.edge_index.unique().numel() == block.num_nodes
    assert batch.validate()
    assert batch.is_undirected()
    assert connected_components(to_scipy_sparse_matrix(batch.edge_index))[0] == 128


def test_fresh_never_shows_a_model_the_same_graph_twice(monkeypatch):
    seen, infer = [], fresh.networks.infer

    def spy(model, x, edge_index):
        seen.append((id(model), edge_index.numpy().tobytes()))
        return infer(model, x, edge_index)

    monkeypatch.setattr(fresh.networks, "infer", spy)
    (case,) = run("fresh", fresh.GRAPHS["molecules"], model=["gcn"])
    assert "vs default PyG" in case.speedups
    assert len(set(seen)) == len(seen) >= 8


def test_the_memory_probe_runs_in_its_own_process(tmp_path):
    memory._save(untidy_graph(), 8, tmp_path / "graph.pt")
    usage = memory._probe(tmp_path / "graph.pt", "gat", training=False, converted=True)
    assert usage.peak >= usage.after_imports > 10**7
    assert torch.tensor(usage.sample).shape == (60, 16)


def test_memory_compares_gat_and_scales_the_edges(monkeypatch):
    def probe(path, name, training, converted):
        edges = torch.load(path)[1].size(1)
        return memory._Usage(1000 + edges * (1 if converted else 4), 1000, 1.0, [[1.0]])

    monkeypatch.setattr(memory, "_probe", probe)
    spec = GraphSpec("tiny", nodes=600, edges=400, features=8, communities=2)
    cases = run("memory", replace(TINY, stands_in_for=spec))
    assert [case.model for case in cases] == ["GCN", "GAT", "GAT", "GCN", "GAT"]
    assert [case.facts["PyG / scv-torch, without imports"] for case in cases[1:3]] == [4, 4]
    assert [case.facts["growth, without imports"] for case in cases[3:]] == [10, 10]


@pytest.mark.any_size
def test_messages_are_raced_against_our_own_kernels():
    attention, message = run("messages")
    assert list(attention.speedups) == ["GATv2Conv vs GATConv", "TransformerConv vs GATConv"]
    assert list(message.speedups) == ["vs adj @ x", "vs PyG"]
    assert attention.facts["ms to compile GATv2Conv"] > 0 < message.facts["ms to compile"]


@pytest.mark.any_size
@pytest.mark.parametrize(
    ("name", "headings"), [("autocast", ["vs PyG", "vs float32"]), ("scaling", ["2 threads vs 1"])]
)
def test_training_under_another_setting(name, headings):
    assert [list(case.speedups) for case in run(name, model=["gcn", "sage"])] == [headings] * 2
