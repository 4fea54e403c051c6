from itertools import product

import numpy as np
import pytest
import torch
from helpers import assert_close, random_edges
from hw_helpers import costs_of, machines, stream_of
from hypothesis import given, settings
from hypothesis import strategies as st

from scv_torch import SCVTensor, datasets
from scv_torch.hw import Dataflow, HardwareConfig, OpStream, VPESimulator, replay_dram_trace
from scv_torch.hw.dataflows import FORMATS
from scv_torch.hw.memory import pads
from scv_torch.hw.recorder import combination_of
from scv_torch.hw.report import VPE_STATES

SPARSE_FORMATS = [name for name in FORMATS if name != "bcsr"]


def weighted(sources, edges, targets):
    edge_index = random_edges(sources, edges, targets)
    return SCVTensor.from_edge_index(edge_index, torch.randn(edges), size=(targets, sources))


@settings(max_examples=60)
@given(
    config=machines,
    sizes=st.tuples(st.integers(1, 40), st.integers(0, 200), st.integers(1, 40)),
    width=st.integers(1, 20),
    reduce=st.sampled_from(["sum", "mean", "max", "min"]),
)
def test_functional_mode_matches_the_cpu_on_any_machine(config, sizes, width, reduce):
    adj, x = weighted(*sizes), torch.randn(sizes[0], width)
    for format in FORMATS if reduce in ("sum", "mean") else SPARSE_FORMATS:
        assert_close(VPESimulator(config).aggregate(adj, x, reduce, format), adj.matmul(x, reduce))


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(("name", "width"), [("cora", 40), ("citeseer", 150)])
def test_functional_mode_matches_the_cpu_on_real_graphs(data_root, format, name, width):
    data = datasets.load(name, data_root, download=False)
    adj = SCVTensor.from_edge_index(data.edge_index, torch.rand(data.num_edges))
    x = torch.randn(adj.shape[1], width)
    simulator = VPESimulator(HardwareConfig(block_size=4))
    assert_close(simulator.aggregate(adj, x, format=format), adj @ x)


@pytest.mark.parametrize(
    ("format", "width"),
    [
        ("csr", 4),  # Each row has one VPE, so only distance one is at fault.
        ("csr", 8),  # Distance two.
        ("scv", 12),  # Three beats are far enough apart in a queue; only other queues interfere.
    ],
)
def test_the_result_is_wrong_without_hazard_handling(format, width):
    adj, x = weighted(20, 200, 20), torch.randn(20, width)
    safe, unsafe = (
        VPESimulator(HardwareConfig(pes=4, hazard_handling=on)).aggregate(adj, x, format=format)
        for on in (True, False)
    )
    assert_close(safe, adj @ x)
    assert (unsafe - adj @ x).abs().max() > 0.5


@pytest.mark.parametrize("kind", ["READ_ADJACENCY", "READ_FEATURES", "READ_SUMS", "WRITE_SUMS"])
def test_the_result_is_wrong_if_the_pads_skip_a_kind_of_transfer(monkeypatch, kind):
    adj, x = weighted(40, 300, 40), torch.randn(40, 4)
    simulator = VPESimulator(HardwareConfig(height=4, partial_sum_pad_bytes=64))
    assert_close(simulator.aggregate(adj, x), adj @ x)
    access = pads.Pads.access

    def forgetful(*arguments, **keywords):
        found = access(*arguments, **keywords)
        lost = found.requests & 7 == getattr(pads, kind)
        found.requests[lost] = pads.WRITE_ADJACENCY
        return found

    monkeypatch.setattr(pads.Pads, "access", forgetful)
    assert not torch.allclose(simulator.aggregate(adj, x), adj @ x, atol=0.1)


@settings(max_examples=40)
@given(config=machines, sizes=st.tuples(*[st.integers(1, 20)] * 3), density=st.floats(0, 1))
def test_functional_combination_matches_the_cpu(config, sizes, density):
    rows, inputs, outputs = sizes
    x = torch.randn(rows, inputs) * (torch.rand(rows, inputs) < density)
    weight = torch.randn(outputs, inputs)
    assert_close(VPESimulator(config).combine(x, weight), x @ weight.T)


@settings(max_examples=40)
@given(
    config=machines, nodes=st.integers(1, 60), edges=st.integers(1, 300), width=st.integers(1, 40)
)
def test_invariants(config, nodes, edges, width):
    edge_index, size = random_edges(nodes, edges), config.block_size
    stream, blocks = stream_of(edge_index, nodes, width), (edge_index // size).T.unique(dim=0)
    vpes = config.vpes * config.processors
    for format in FORMATS:
        costs = VPESimulator(config).replay(stream, format).aggregation
        assert costs.macs == (len(blocks) * size**2 if format == "bcsr" else edges) * width
        assert costs.cycles / config.clock_ghz >= costs.dram_bytes / config.dram.peak_gb_per_second
        assert costs.compute_cycles >= costs.macs / (vpes * config.pes)
        assert sum(getattr(costs, state) for state in VPE_STATES) == costs.cycles * vpes
        assert costs.vpe_busy + costs.idle_cycles <= costs.compute_cycles * vpes
        assert costs.register_reads + costs.partial_sum_reads == costs.vpe_busy
        assert costs.broadcasts + costs.feature_reads == costs.vpe_busy
        assert 0 < costs.dram_bytes <= costs.traffic_bytes
        assert min(costs.as_dict().values()) >= 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("citeseer", [(8243, 3279), (3279, 6839), (6692, 3279), (6654, 5090)]),
        ("pubmed", [(86006, 19717), (19717, 80370), (74041, 19717), (65465, 48010)]),
        ("photo", [(228475, 7535), (7535, 199669), (78051, 7535), (78051, 46626)]),
        ("computers", [(476678, 13471), (13471, 432174), (200483, 13471), (200483, 122596)]),
    ],
)
def test_row_fetches_equal_the_reference_counts(data_root, name, expected):
    data = datasets.load(name, data_root, download=False)
    stream = stream_of(data.edge_index, data.num_nodes)
    costs = [costs_of(stream, format) for format in ("csr", "csc", "scv", "scv-z")]
    assert [(each.feature_fetches, each.partial_sum_fetches) for each in costs] == expected


def test_traffic_of_a_small_graph():
    # Two feature rows in, two sums out, and one block of the matrix, all of 512 bytes.
    costs = costs_of(stream_of(torch.tensor([[0, 1, 1], [2, 2, 3]]), 4))
    moved = costs.adjacency_cache_bytes, costs.feature_cache_bytes, costs.partial_sum_cache_bytes
    assert moved == (512, 1024, 1024)
    assert costs.dram_bytes == costs.traffic_bytes
    # Each channel gets five requests for one DRAM row. It opens the row in its cycle 1 and reads in
    # 8, 11 and 14; the bus turns around for writes in 21 and 24. A DRAM cycle is two of ours.
    assert costs.dram_cycles == 48
    # In time, each waits for the one before, and takes 10 cycles to pass the cache. The matrix has
    # come in DRAM cycle 5 + 17, and the features in 27 + 10 and 40. The last sum is readable in our
    # cycle 80 + 4, and the sums are written in DRAM cycles 47 + 1 and 51.
    assert costs.cycles == 2 * 51


def test_the_caches_port_bounds_the_time():
    costs = costs_of(stream_of(torch.arange(10).expand(2, -1), 10), cache_bytes_per_cycle=1)
    # Ten rows in, ten out and a block of the matrix, of 512 bytes each, at one byte a cycle.
    assert 21 * 512 <= costs.cycles < 21 * 512 + 50


def test_wide_features_run_in_slices_that_shrink_with_height():
    edges = random_edges(300, 1000)
    narrow, rest, wide = (costs_of(stream_of(edges, 300, width)) for width in (128, 44, 300))
    assert wide == narrow * 2 + rest
    assert costs_of(stream_of(edges, 300), height=2048).adjacency_reads == 4 * 1000


def test_combination_skips_only_columns_that_are_zero_for_all_vpes():
    x = torch.zeros(11, 5)
    x[0, 1] = x[7, 1] = x[3, 4] = x[10, 2] = 1  # Two columns of 8 rows, and one of the last 3.
    costs = VPESimulator().replay(OpStream([combination_of("linear", x, 100)])).combination
    assert costs.macs == (2 * 8 + 3) * 100
    assert costs.partial_sum_fetches == 2 * 11  # Once for each slice of 64 outputs.


def test_processors_split_the_work_and_merge_shared_rows():
    edges = torch.tensor(list(product(range(64), repeat=2))).T
    stream = stream_of(edges, 64)
    one, halves, quarters = (costs_of(stream, processors=n, height=32) for n in (1, 2, 4))
    # The top and bottom halves share no row; the four tiles share each between two.
    assert one.merge_cycles == halves.merge_cycles == 0 < quarters.merge_cycles
    assert quarters.adjacency_reads == 64 * 64 + 2 * 64
    assert halves.compute_cycles < 0.55 * one.compute_cycles
    assert halves.feature_dram_bytes == 2 * one.feature_dram_bytes  # A cache each.


def test_processors_share_the_dram():
    stream = stream_of(random_edges(20_000, 20_000), 20_000)
    one, many = (costs_of(stream, "csr", processors=n) for n in (1, 16))
    assert many.compute_cycles < one.compute_cycles / 8
    # Nearly every access goes to DRAM, so neither memory model lets them gain much.
    assert many.latency_cycles > one.latency_cycles / 2 and many.cycles > one.cycles / 2


def test_only_rows_that_two_processors_hold_at_once_are_merged():
    # Both processors walk rows 0 to 63 of one column, with room for four sums.
    row = torch.arange(64).repeat(2)
    col = torch.arange(2).repeat_interleave(64)
    stream = stream_of(torch.stack([col, row]), 64)
    machine = {"processors": 2, "height": 4, "partial_sum_pad_bytes": 2048}

    class InStep(Dataflow):
        def key(self, row, col, job):
            return col

    class Opposite(Dataflow):  # They meet only in the middle.
        def key(self, row, col, job):
            return np.where(col, 127 - row, row)

    def copies(format, **changes):
        return costs_of(stream, format, **machine, **changes).adjacency_reads - 128

    assert copies(InStep()) == copies(Opposite(), merge_all_shared_rows=True) == 2 * 64
    assert copies(Opposite()) == 2 * 4


@pytest.mark.parametrize(("width", "name"), [(128, "a.trace"), (100, "a.gz"), (64, "a.trace")])
def test_an_exported_trace_replays_as_the_report_says(tmp_path, width, name):
    stream = stream_of(random_edges(6000, 6000), 6000, width)
    costs = VPESimulator().replay(stream, trace=tmp_path / name).aggregation
    assert costs == costs_of(stream)
    dram = replay_dram_trace(tmp_path / name)
    assert dram.requests * 64 == costs.dram_bytes
    # The report times one of each group of channels that get the same requests.
    assert dram.active_cycles * 2 == pytest.approx(costs.dram_active_cycles, rel=0.01)
    assert dram.row_hits == pytest.approx(costs.dram_row_hits, rel=0.02)


def test_a_trace_lists_repeated_ops_and_slices(tmp_path):
    stream = stream_of(random_edges(100, 300), 100, 256)
    stream.ops *= 2
    report = VPESimulator().replay(stream, trace=tmp_path / "a")
    assert replay_dram_trace(tmp_path / "a").requests * 64 == report.total.dram_bytes


def test_empty_ops_cost_nothing():
    nothing = torch.empty(2, 0, dtype=torch.long)
    ops = stream_of(nothing, 5).ops + stream_of(random_edges(5, 5), 5, 0).ops
    shapes = [(0, 3, 2), (4, 0, 2), (4, 3, 0)]
    ops += [
        combination_of("", torch.ones(rows, inputs), outputs) for rows, inputs, outputs in shapes
    ]
    report = VPESimulator().replay(OpStream(ops))
    assert len(report.ops) == 5 and report.total.cycles == 0 and "total" in str(report)


def test_extremes_pass_on_nan():
    adj, x = weighted(6, 30, 6), torch.randn(6, 2)
    x[2, 0] = np.nan
    assert_close(VPESimulator().aggregate(adj, x, "max"), adj.matmul(x, "max"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, adj: s.replay(OpStream()), "did the model run"),
        (lambda s, adj: s.report(), "did the model run"),
        (lambda s, adj: s.replay(OpStream(), "coo"), "one of scv-z"),
        (lambda s, adj: s.aggregate(adj, torch.ones(3, 2)), "4 rows"),
        (lambda s, adj: s.aggregate(adj, torch.ones(4)), "matrix"),
        (lambda s, adj: s.aggregate(adj, torch.ones(4, 2), "max", "bcsr"), "zeros"),
        (lambda s, adj: s.combine(torch.ones(4, 2), torch.ones(2, 3)), "takes 3"),
        (lambda s, adj: VPESimulator(sample=0), "at least 1"),
        (lambda s, adj: VPESimulator(HardwareConfig(processors=2), sample=9), "merge"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(VPESimulator(), weighted(4, 9, 4))
