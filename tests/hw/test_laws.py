"""What must hold on any machine, for its results to be believed."""

import json
from collections import Counter
from dataclasses import fields, replace
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import random_edges
from hw_helpers import costs_of, drams, machines, stream_of
from hypothesis import given, settings
from hypothesis import strategies as st
from torch_geometric.nn import GATConv, SimpleConv

from scv_torch.hw import DRAMConfig, HardwareConfig, OpStream, VPESimulator, record, sweep
from scv_torch.hw import slice as slices
from scv_torch.hw.area import area_breakdown
from scv_torch.hw.config import updated
from scv_torch.hw.costs import VPE_STATES
from scv_torch.hw.dataflows import FORMATS

formats = st.sampled_from(list(FORMATS))


def least_miss(config):
    return (config.dram.cl + config.dram.bl) * config.dram.cycle_ns * config.clock_ghz


@settings(max_examples=30)
@given(drams, st.sampled_from([7, 700]), st.sampled_from([0.3, 1, 3]), st.integers(1, 200))
def test_a_miss_takes_at_least_the_latencies_of_the_cache_and_the_dram(dram, cl, clock, width):
    config = HardwareConfig(dram=replace(dram, cl=cl), clock_ghz=clock)
    source = torch.randperm(5000)[:60]
    stream = stream_of(torch.stack([source, 0 * source]), 5000, width)
    cycles = VPESimulator(config).replay(stream, "csr").total.cycles
    assert cycles >= 60 * (least_miss(config) + config.cache_latency)


@settings(max_examples=40)
@given(machines, formats, st.integers(1, 16))
def test_no_more_requests_are_in_flight_than_the_machine_allows(config, format, width):
    # Rows are one line long, and all that is read of features and of the matrix comes from DRAM.
    costs = VPESimulator(config).replay(stream_of(random_edges(200, 400), 200, width), format).total
    reads = (costs.feature_dram_bytes + costs.adjacency_dram_bytes) / 64
    assert (
        costs.cycles >= reads * least_miss(config) / config.requests_in_flight / config.processors
    )


def test_no_cycle_runs_twice_when_a_write_waits_for_the_read_before_it():
    small = {"height": 1, "partial_sum_pad_bytes": 512, "cache_bytes": 2048}
    costs = costs_of(stream_of(random_edges(30, 200), 30, 16), requests_in_flight=1, **small)
    assert sum(getattr(costs, state) for state in VPE_STATES) == 8 * costs.cycles


def test_more_requests_in_flight_hide_a_long_latency():
    stream, slow = stream_of(random_edges(5000, 5000), 5000, 16), DRAMConfig(cl=700)
    few, more = (costs_of(stream, "scv", dram=slow, requests_in_flight=n).cycles for n in (4, 32))
    assert few > 6 * more


@settings(max_examples=30)
@given(machines, formats, st.integers(1, 40))
def test_where_the_pieces_are_cut_changes_no_count(config, format, width):
    stream = stream_of(random_edges(80, 500), 80, width)
    simulator = VPESimulator(replace(config, processors=1))
    with mock.patch.object(slices, "_REQUESTS_AT_A_TIME", 1):
        in_pieces = simulator.replay(stream, format)
    assert in_pieces == simulator.replay(stream, format)


@settings(max_examples=25)
@given(st.integers(1, 8), st.integers(1, 200), st.booleans(), st.integers(1, 16))
def test_lanes_with_equal_shares_keep_every_vpe_busy(vpes, degree, in_ranges, depth):
    row = torch.arange(8 * vpes).repeat_interleave(degree)
    stream = stream_of(torch.stack([torch.randint(64, row.shape), row]), 8 * vpes * 64, 64)
    stream.ops[0] = replace(stream.ops[0], graph=replace(stream.ops[0].graph, rows=8 * vpes))
    machine = {"vpes": vpes, "queue_depth": depth, "lane_ranges": in_ranges, "bank_ports": 16}
    assert costs_of(stream, "csr-lanes", **machine).compute_cycles == 8 * degree + 2


def test_lanes_in_tiles_fetch_what_scv_does_and_keep_the_vpes_busy():
    stream = stream_of(random_edges(1024, 200_000), 1024)
    tiled, scv = costs_of(stream, "csr-tiled"), costs_of(stream, "scv")
    assert tiled.feature_fetches == pytest.approx(scv.feature_fetches, rel=0.1)
    assert tiled.compute_cycles < 1.1 * scv.compute_cycles
    # A value and a column for each non-zero, and a pointer for each row of each of 8 tiles.
    assert tiled.adjacency_cache_bytes == pytest.approx(8 * 200_000 + 4 * 8 * 1024, abs=512)


def test_lanes_in_ranges_lose_to_imbalance_and_store_what_csr_does():
    row = torch.arange(100).repeat_interleave(50)  # All in the first eighth.
    stream = stream_of(torch.stack([torch.randint(800, row.shape), row]), 800, 64)
    in_turn, in_ranges = (costs_of(stream, "csr-lanes", lane_ranges=on) for on in (False, True))
    assert in_turn.compute_cycles < 700 and in_ranges.compute_cycles == 5000 + 2
    assert in_turn.adjacency_cache_bytes == costs_of(stream, "csr").adjacency_cache_bytes


@settings(max_examples=40)
@given(formats, st.sampled_from([1, 2, 3, 7, 64]), st.sampled_from([16, 100]), st.booleans())
def test_a_prefetcher_is_never_slower_than_none(format, rows, width, sums):
    stream = stream_of(random_edges(1500, 4000), 1500, width)
    machine = {"prefetch_features": True, "prefetch_partial_sums": sums, "block_size": 2}
    none, some = (costs_of(stream, format, prefetch_rows=n, **machine) for n in (0, rows))
    # The DRAM gets the requests in another order, which moves its time a little.
    assert some.cycles <= 1.01 * none.cycles and some.latency_cycles <= none.latency_cycles


@pytest.mark.parametrize("format", ["csr", "mp"])
def test_any_format_can_be_given_a_prefetcher_and_a_slice_width(format):
    stream = stream_of(random_edges(100, 3000), 100)
    plain, tuned = costs_of(stream, format), costs_of(stream, format, prefetch_features=True)
    assert tuned.cycles < 0.8 * plain.cycles and tuned.traffic_bytes == plain.traffic_bytes
    assert costs_of(stream, format, slice_width=32).slices == 4


@settings(max_examples=10)
@given(st.integers(1, 9), st.integers(1, 12), st.booleans())
def test_attentions_scores_count_no_weight_that_is_always_zero(heads, width, backward):
    conv, x = GATConv(5, width, heads).to_scv(), torch.randn(30, 5)
    with record(conv, backward) as stream:
        out = conv(x, torch.arange(30).repeat(2, 3).view(2, -1).sort(1)[0].roll(1, 1))
        if backward:
            out.square().sum().backward()
    dense = [op for op in stream.ops if hasattr(op, "mask")]
    mapping, scores = 30 * 5 * heads * width, 2 * 30 * heads * width
    expected = 2 * mapping + 3 * scores if backward else mapping + scores
    assert sum(op.rows * op.inputs * op.outputs for op in dense) == expected


@pytest.mark.parametrize("dtype", [torch.int8, torch.uint8, torch.int32, torch.int64])
@pytest.mark.parametrize("aggr", ["sum", "max"])
def test_an_aggregation_of_integers_is_named_as_left_out(dtype, aggr):
    conv = SimpleConv(aggr).to_scv()
    with record(conv) as stream:
        conv(torch.ones(9, 4, dtype=dtype), random_edges(9, 20))
    assert f"aggregation of {str(dtype)[6:]}" in {name for _, name in stream.unmodelled}


@settings(max_examples=8)
@given(st.sampled_from(["scv-z", "scv", "csr", "csr-lanes"]), st.integers(2000, 6000))
def test_the_default_timeline_is_about_as_busy_as_its_op(tmp_path_factory, format, nodes):
    path = tmp_path_factory.mktemp("timelines") / "a"
    stream = stream_of(random_edges(nodes, 5 * nodes), nodes)
    total = VPESimulator().replay(stream, format, timeline=path).total
    spans = Counter()
    for event in json.loads(path.read_text())["traceEvents"]:
        if event["ph"] == "X" and event["pid"] == 1:
            spans[event["name"]] += event["args"]["cycles"]
    assert spans["busy"] / spans.total() == pytest.approx(total.utilisation, abs=0.06)


RESOURCES = [
    *("processors", "vpes", "pes", "queue_depth", "arbiter_width", "banks", "bank_ports"),
    *("adjacency_pad_bytes", "feature_pad_bytes", "partial_sum_pad_bytes", "prefetch_rows"),
    *("cache_bytes", "cache_ways", "cache_bytes_per_cycle", "requests_in_flight"),
]


@given(machines)
def test_more_of_any_resource_takes_more_area(config):
    config = replace(config, banks=config.bank_count, arbiter_width=config.arbiter_width or 2)
    more = [{name: 2 * getattr(config, name) or 1} for name in RESOURCES]
    more += [{"dram": {n: 2 * getattr(config.dram, n)}} for n in ("channels", "queue_depth")]
    area = sum(area_breakdown(config).values())
    for change in more:
        assert sum(area_breakdown(updated(config, change)).values()) > area, change


def test_the_area_follows_the_figures_in_the_config():
    report = VPESimulator().replay(stream_of(random_edges(5, 9), 5))
    # Each PE has an adder, a multiplier and three registers of 32 bits.
    assert report.area_breakdown["arithmetic"] == pytest.approx(512e-6 * (4184 + 7700 + 96 * 4.522))
    # A cell of four ports is 7 by 8 tracks, and one of a single port 4 by 5.
    assert report.area_breakdown["pads"] == pytest.approx(384 * 8192 * 0.742e-6 * 56 / 20)
    assert report.as_dict()["area_mm2"] == report.area_mm2 == sum(report.area_breakdown.values())
    free = {"area": {spec.name: 0 for spec in fields(report.config.area)}}
    assert replace(report, config=updated(report.config, free)).area_mm2 == 0


@given(st.integers(3, 10), st.integers(2, 8))
@settings(max_examples=15)
def test_banks_and_ports_do_not_make_the_pads_energy_vanish(banks, ports):
    stream = stream_of(random_edges(50, 300), 50)
    usual, changed = costs_of(stream), costs_of(stream, banks=1 << banks, bank_ports=1 << ports)
    # At most, the banks of the largest pad shrink from 32 kB to 8 kB.
    assert changed.pads_fj > usual.pads_fj / 2 * (1 << ports) / 8


@settings(max_examples=4)
@given(st.lists(st.sampled_from(RESOURCES[1:4] + RESOURCES[7:10]), min_size=1, unique=True))
def test_every_label_of_a_sweep_is_whole_and_clear_of_the_others(tmp_path_factory, names):
    from matplotlib.figure import Figure
    from matplotlib.image import imread
    from matplotlib.text import Text

    values = {n: [getattr(HardwareConfig(), n) // 2, getattr(HardwareConfig(), n)] for n in names}
    found = sweep(OpStream.from_graph(random_edges(40, 400)), values)
    path = tmp_path_factory.mktemp("plots") / "a.png"
    with mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as saved:
        found.plot(path)
    ink = imread(path)[..., :3].min(-1) < 0.9
    assert ink.any() and not (ink[[0, -1]].any() or ink[:, [0, -1]].any())
    figure = saved.call_args.args[0]
    figure.draw_without_rendering()
    (axes,) = figure.axes
    boxes = [Text.get_window_extent(label) for label in axes.texts]
    assert len(boxes) == len({(r.total.cycles, r.area_mm2) for _, r in found.front()})
    assert not any(one.overlaps(other) for one, other in combinations([*boxes, axes.bbox], 2))
    assert np.min(axes.bbox.size / figure.dpi) > 4
