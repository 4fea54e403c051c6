"""Estimates from a sample, against whole runs."""

import pytest
import torch
from helpers import random_edges
from hw_helpers import stream_of
from hypothesis import given, settings
from hypothesis import strategies as st

from scv_torch import datasets
from scv_torch.hw import HardwareConfig, OpStream, Report, VPESimulator, sampling
from scv_torch.hw.costs import VPE_STATES
from scv_torch.hw.recorder import combination_of


def compared(stream, format, sample, **machine):
    config = HardwareConfig(**machine)
    whole = VPESimulator(config).replay(stream, format).total
    report = VPESimulator(config, sample=sample).replay(stream, format)
    found = report.total
    assert abs(found.cycles - whole.cycles) <= found.cycles_error <= 0.1 * found.cycles
    assert abs(found.traffic_bytes - whole.traffic_bytes) <= found.traffic_bytes_error
    assert found.latency_cycles == pytest.approx(whole.latency_cycles, rel=0.1)
    assert (found.macs, found.vpe_busy) == (whole.macs, whole.vpe_busy)
    assert sum(getattr(found, state) for state in VPE_STATES) == found.cycles * config.vpes
    assert min(found.as_dict().values()) >= 0
    return report, whole


def with_hubs(nodes, hubs):
    """Neighbours lie close together, except those of a few long rows."""
    near = torch.arange(nodes).repeat_interleave(12)
    local = torch.stack([(near + torch.randint(32, near.shape)) % nodes, near])
    long = torch.tensor(hubs).repeat_interleave(nodes // 4)
    return torch.cat([local, torch.stack([torch.randint(nodes, long.shape), long])], 1)


@settings(max_examples=10)
@given(
    st.lists(st.integers(0, 24_999), min_size=1, max_size=3),
    st.sampled_from(["csr", "csr-lanes", "scv", "scv-z", "csc", "mp"]),
    st.sampled_from([1 << 18, 1 << 21, 1 << 25]),
)
def test_a_sample_finds_the_hubs_wherever_they_are(hubs, format, cache):
    stream = stream_of(with_hubs(25_000, hubs), 25_000)
    report, whole = compared(stream, format, 40_000, cache_bytes=cache)
    assert report.total.dram_bytes == whole.dram_bytes  # Every command was surveyed.


@pytest.mark.parametrize(("format", "cache"), [("csr", 1 << 18), ("scv-z", 1 << 25)])
def test_a_web_crawl_needs_a_small_sample(data_root, format, cache):
    stream = OpStream.from_graph(datasets.load("cnr-2000", data_root, download=False))
    report, _ = compared(stream, format, 1 << 18, cache_bytes=cache)
    assert report.ops[0].simulated_share < 1 / 3


def test_dense_blocks_and_products_are_surveyed_in_stretches():
    blocks = stream_of(random_edges(4000, 16_000), 4000, 16)
    dense = OpStream([combination_of("linear", torch.ones(30_000, 128), 32)])
    for stream in (blocks, dense):
        report, _ = compared(stream, "bcsr", 40_000, cache_bytes=1 << 15)
        assert report.total.traffic_bytes_error and report.ops[0].simulated_share < 0.1


def test_the_report_has_the_error_bar(tmp_path):
    report, _ = compared(stream_of(random_edges(8000, 200_000), 8000), "csr", 50_000)
    total = report.total
    assert f"within {total.cycles_error / total.cycles:.1%}, and its traffic exact" in str(report)
    assert report.ops[0].simulated_share <= 0.25 and not report.notes
    report.to_json(tmp_path / "a")
    assert Report.load(tmp_path / "a") == report
    assert "sampled" not in str(VPESimulator().replay(stream_of(random_edges(9, 9), 9)))


def test_a_sample_that_is_not_accurate_is_enlarged_and_the_report_says_so(monkeypatch):
    stream = stream_of(with_hubs(25_000, [9]), 25_000)
    tiny, _ = compared(stream, "csr", 1)
    assert tiny.ops[0].simulated_share < 1 and "a larger one was taken" in str(tiny)

    monkeypatch.setattr(sampling, "_DEVIATIONS", 1000)  # No sample is then good enough.
    report = VPESimulator(sample=40_000).replay(stream, "csr")
    assert report.ops == VPESimulator().replay(stream, "csr").ops
    assert "a larger one was taken" in str(report)
