"""The questions that an architect asks: what a resource buys, and where time and energy go."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import random_edges
from hw_helpers import costs_of, stream_of

from scv_torch import datasets
from scv_torch.hw import (
    DRAMConfig,
    EnergyConfig,
    HardwareConfig,
    OpStream,
    Report,
    VPESimulator,
    replay_dram_trace,
)
from scv_torch.hw.config import updated
from scv_torch.hw.costs import VPE_STATES
from scv_torch.hw.recorder import combination_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
SLOWER_DRAM = {
    **{"channels": 2, "bank_groups": 1, "banks_per_group": 1, "lines_per_row": 8},
    **{"queue_depth": 8, "cycle_ns": 4, "bl": 4, "ccds": 6, "ccdl": 9, "cl": 30, "rcdr": 16},
    **{"rcdw": 16, "rp": 30, "cwl": 20, "ras": 60, "rc": 200, "rtp": 30, "wtrs": 20, "wtrl": 20},
    **{"wr": 40, "rrds": 12, "rrdl": 15, "faw": 80, "rfc": 600, "refi": 500},
}
LESS = {
    **{"vpes": 4, "pes": 32, "queue_depth": 2, "arbiter_width": 2, "write_latency": 8, "banks": 1},
    **{"bank_ports": 2, "prefetch_rows": 4, "adjacency_pad_bytes": 512, "cache_latency": 40},
    **{"feature_pad_bytes": 8192, "partial_sum_pad_bytes": 32768, "cache_bytes": 1 << 16},
    **{"cache_bytes_per_cycle": 32, "requests_in_flight": 16},
}


@pytest.mark.parametrize("format", ["scv-z", "scv", "csr", "csc"])
def test_less_of_a_resource_is_never_much_faster(format):
    stream = stream_of(datasets.community_graph(700, 2000, 4).edge_index, 700)
    # At this height the slices stay as they are. Narrower ones would be another schedule.
    machine = HardwareConfig(height=64, partial_sum_pad_bytes=1 << 16, cache_bytes=1 << 18)
    usual = VPESimulator(machine).replay(stream, format).total
    changes = [{name: value} for name, value in LESS.items()]
    for change in changes + [{"dram": {name: value}} for name, value in SLOWER_DRAM.items()]:
        costs = VPESimulator(updated(machine, change)).replay(stream, format).total
        assert costs.cycles > 0.95 * usual.cycles, change
        assert costs.latency_cycles > 0.95 * usual.latency_cycles, change


@pytest.mark.parametrize("processors", [1, 4])
def test_a_run_takes_as_long_as_the_dram_model_needs_for_its_trace(tmp_path, processors):
    stream, cycles = stream_of(random_edges(6000, 5000), 6000), []
    for dram in (DRAMConfig(), DRAMConfig(rc=200)):
        simulator = VPESimulator(HardwareConfig(processors=processors, dram=dram))
        cycles.append(simulator.replay(stream, trace=tmp_path / "a").total.cycles)
        needed = 2 * replay_dram_trace(tmp_path / "a", dram, saturated=True).cycles
        assert cycles[-1] == pytest.approx(needed, rel=0.05)
    assert cycles[1] > 1.5 * cycles[0]


def test_a_queue_holds_no_more_than_its_depth():
    col, row = torch.arange(1000).repeat(8), torch.arange(8).repeat_interleave(1000)
    stream = stream_of(torch.stack([col, row]), 1000, 64)

    def cycles(**config):
        return costs_of(stream, "csr", banks=64, arbiter_width=4096, **config).compute_cycles

    # The next row can start once all but 16 commands of this one have been issued.
    assert cycles() == 7 * (1000 - 16) + 1000 + 2
    assert cycles(queue_depth=1000) < 1010 and cycles(queue_whole_runs=True) < 1010


def test_the_element_type_sets_the_bytes_and_the_slices():
    edges = random_edges(100, 300)
    half, single, double = (
        costs_of(stream_of(edges, 100, 256, dtype=dtype), "scv")
        for dtype in ("bfloat16", "float32", "float64")
    )
    assert (half.slices, single.slices, double.slices) == (1, 2, 4)
    columns = len(edges[0].unique())
    for costs, size in ((half, 2), (single, 4), (double, 8)):
        assert (costs.feature_dram_bytes, costs.macs) == (columns * 256 * size, 300 * 256)
    assert half.cycles < single.cycles < double.cycles


@pytest.mark.parametrize("format", ["csr", "csc", "mp", "bcsr"])
def test_the_baselines_do_not_depend_on_scvs_height(format):
    stream = stream_of(random_edges(60, 200), 60, 300)
    assert costs_of(stream, format, height=64) == costs_of(stream, format, height=4096)


def test_the_energy_of_one_command():
    stream = stream_of(torch.zeros(2, 1, dtype=torch.long), 1, 64)
    # It moves 256 bytes each of the matrix, of features and of sums: 32 words of 64 bits.
    picojoules = {
        "arithmetic": 64 * (0.9 + 3.7),
        # Written and read for the first two, in banks of 8 kB. The sums are read, written and
        # read out, in banks of 32 kB, where a word costs twice as much.
        "pads": 4 * 32 * 10 + 3 * 32 * 20,
        "cache": 2 * 3 * 32 * 160,
        "dram": 3 * 256 * 8 * 3.9,
        "static": 0,
    }
    costs = costs_of(stream)
    assert {n: 1e12 * j for n, j in costs.energy_breakdown.items()} == pytest.approx(picojoules)
    assert 1e12 * costs.energy_joules == pytest.approx(sum(picojoules.values()))
    leaky = costs_of(stream, energy=EnergyConfig(static_watts=2))
    assert leaky.energy_breakdown["static"] == pytest.approx(2e-9 * costs.cycles)


@pytest.mark.parametrize("processors", [1, 2])
def test_a_timeline_of_the_whole_run_adds_up_to_the_counters(tmp_path, processors):
    stream = stream_of(random_edges(30, 60), 30, 300)
    stream.ops.insert(0, combination_of("linear", torch.ones(9, 3), 70))
    simulator = VPESimulator(HardwareConfig(processors=processors, vpes=2))
    total = simulator.replay(stream, timeline=tmp_path / "a", window=(0, 10**5)).total
    spans = [e for e in json.loads((tmp_path / "a").read_text())["traceEvents"] if e["ph"] == "X"]
    nanoseconds = Counter()
    for span in spans:
        nanoseconds[span["name"]] += round(1e3 * span["dur"])
    assert [nanoseconds[label] for label in VPE_STATES.values()] == [
        getattr(total, state) for state in VPE_STATES
    ]
    assert len({(span["pid"], span["tid"]) for span in spans}) == 1 + 2 * processors


def test_a_timeline_starts_at_the_first_aggregation_and_names_each_command(tmp_path):
    stream = stream_of(torch.tensor([[3], [1]]), 4)
    stream.ops.insert(0, combination_of("linear", torch.ones(9, 3), 70))
    first, _ = VPESimulator().replay(stream, timeline=tmp_path / "a").ops
    trace = json.loads((tmp_path / "a").read_text())
    assert trace["otherData"]["window"][0] == first.cycles
    (busy,) = (event["args"] for event in trace["traceEvents"] if event["name"] == "busy")
    assert (busy["row"], busy["col"], busy["cycles"]) == (1, 3, 2)
    with pytest.raises(ValueError, match="before the window starts"):
        VPESimulator().replay(stream, timeline=tmp_path / "a", window=(10**6, 10**6 + 1))


@pytest.mark.parametrize("method", ["rcm", "community"])
def test_renumbering_finds_shuffled_cliques(method):
    members = torch.randperm(4096).view(-1, 1, 16).expand(-1, 16, -1)
    stream = stream_of(torch.stack([members.flatten(), members.mT.flatten()]), 4096)
    before, after = (costs_of(each, "scv") for each in (stream, stream.reordered(method)))
    assert after.macs == before.macs
    assert after.feature_fetches < 1.25 * 4096 < before.feature_fetches / 5


@pytest.mark.parametrize("method", ["none", "rcm", "community"])
@pytest.mark.parametrize("cols", [1, 30, 70])
def test_renumbering_keeps_the_graph(method, cols):
    (op,) = stream_of(random_edges(30, 50), 30).ops
    graph = op.graph.from_edges(op.graph.row, op.graph.col % cols, 30, cols)
    (after,) = OpStream([type(op)("", graph, 4)]).reordered(method).ops
    dense = np.zeros((2, 30, cols))
    for matrix, each in zip(dense, (graph, after.graph), strict=True):
        np.add.at(matrix, (each.row, each.col), 1)
    assert np.allclose(*np.linalg.svd(dense, compute_uv=False))


def test_a_saved_report_opens_as_it_was(tmp_path):
    config = HardwareConfig(vpes=3, energy=EnergyConfig(add_pj=2))
    report = VPESimulator(config).replay(OpStream.load(FIXTURES / "stream-v1.scvops"))
    report.to_json(tmp_path / "a")
    assert Report.load(tmp_path / "a") == report


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_report_of_each_version_opens_whole(version):
    path = FIXTURES / f"simulation-v{version}.json"
    saved, report = json.loads(path.read_text()), Report.load(path)
    now = report.as_dict()
    for name in ("aggregation", "combination", "total"):
        assert saved[name].items() <= now[name].items()
    for old, new in zip(saved["ops"], now["ops"], strict=True):
        assert old.items() <= new.items()
    assert saved["unmodelled"] == now["unmodelled"] and report.config.vpes == 4
    assert ("earlier simulator" in str(report)) == (version == 1)
    assert ("replay the stream" in str(report)) == (version < 3)


@pytest.mark.parametrize("text", ["", "[]", '{"version": 4, "config": {}}', '{"version": 2}'])
def test_another_file_is_not_taken_for_a_report(tmp_path, text):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match="not a report"):
        Report.load(tmp_path / "a")
