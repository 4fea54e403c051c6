"""The dataflows that only the reproduction runs."""

import pytest
import torch
from helpers import assert_close, random_edges
from hw_helpers import costs_of, stream_of

from scv_torch import SCVTensor
from scv_torch.hw import HardwareConfig, VPESimulator
from scv_torch.reproduce import orders

PINNED = [
    (orders.PinnedSCV(), "scv"),
    (orders.PinnedLanes(), "csr-lanes"),
    (orders.PinnedTiles(), "csr-tiled"),
]


@pytest.mark.parametrize("order", [orders.CSRWithBarriers(), *dict(PINNED)])
def test_each_gives_the_right_sums(order):
    small = {"feature_pad_bytes": 256, "partial_sum_pad_bytes": 512, "cache_bytes": 2048}
    adj, x = SCVTensor.from_edge_index(random_edges(90, 700), size=(90, 90)), torch.randn(90, 7)
    simulator = VPESimulator(HardwareConfig(vpes=3, height=8, **small))
    assert_close(simulator.aggregate(adj, x, format=order), adj @ x)


@pytest.mark.parametrize(("pinned", "plain"), PINNED)
def test_pinning_cuts_the_traffic_of_a_graph_that_overflows_the_cache(pinned, plain):
    edge_index = random_edges(4096, 60_000)
    edge_index[0, ::2] %= 300
    stream = stream_of(edge_index, 4096)
    with_pins, without = (costs_of(stream, each, cache_bytes=1 << 18) for each in (pinned, plain))
    assert with_pins.feature_dram_bytes < 0.95 * without.feature_dram_bytes
