"""Dataflows that decide what is prefetched, pinned and evicted."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_close, random_edges
from hw_helpers import costs_of, machines, stream_of
from hypothesis import given, settings
from hypothesis import strategies as st

from scv_torch import SCVTensor
from scv_torch.hw import Dataflow, VPESimulator


def advised(**methods):
    return type("Advised", (Dataflow,), {"key": lambda self, row, col, job: row} | methods)()


def fetches(keys, ranks, room):
    """Of a pad that evicts the lowest rank, and among equals the oldest use."""
    held, count = {}, 0
    for time, (key, rank) in enumerate(zip(keys, ranks, strict=True)):
        if key not in held:
            count += 1
            if len(held) == room:
                del held[min(held, key=held.get)]
        held[key] = rank, time
    return count


@settings(max_examples=30)
@given(st.integers(1, 12), st.integers(1, 9), st.integers(0, 11))
def test_the_pads_evict_by_rank_and_keep_what_is_pinned(room, spread, pinned):
    edges, pinned = random_edges(30, 300), min(pinned, room - 1)
    order, seen = torch.randperm(300).numpy(), {}

    def eviction_ranks(self, pad, row, col, job):
        seen[pad] = (col if pad == "features" else row), np.random.randint(-spread, 1, len(row))
        return seen[pad][1]

    dataflow = advised(
        key=lambda self, row, col, job: order,
        eviction_ranks=eviction_ranks,
        rows_to_pin=lambda self, memory, job: range(pinned),
    )
    pads = {"feature_pad_bytes": 64 * room, "partial_sum_pad_bytes": 64 * room, "height": 1}
    costs = costs_of(stream_of(edges, 30, 16), dataflow, **pads)
    expected = [fetches(k, np.where(k < pinned, 1, ranks), room) for k, ranks in seen.values()]
    assert [costs.feature_fetches, costs.partial_sum_fetches] == expected


def test_evicting_the_row_needed_last_beats_the_default():
    def by_next_use(self, pad, row, col, job):
        if pad != "features":
            return None
        ranks, following = np.empty(len(col), int), {}
        for place in reversed(range(len(col))):
            ranks[place], following[col[place]] = -following.get(col[place], len(col)), place
        return ranks

    stream = stream_of(random_edges(400, 4000), 400)
    default, best = (costs_of(stream, d) for d in (advised(), advised(eviction_ranks=by_next_use)))
    assert best.feature_fetches < 0.6 * default.feature_fetches


def test_rows_pinned_in_the_cache_come_from_dram_once():
    # Each row reads all 200 columns, which is the worst for a cache of 100 rows.
    stream = stream_of(torch.cartesian_prod(torch.arange(200), torch.arange(10)).T, 200)
    pinning = advised(rows_to_pin=lambda self, memory, job: range(80 * (memory == "cache")))
    default, pinned = (costs_of(stream, d, cache_bytes=100 * 512) for d in (advised(), pinning))
    assert default.feature_dram_bytes == 10 * 200 * 512
    assert pinned.feature_dram_bytes == (80 + 10 * 120) * 512


def test_pinned_rows_leave_the_prefetcher_no_more_room_than_a_smaller_pad_has():
    stream = stream_of(random_edges(2000, 3000) + 127, 2127)  # The pinned rows are never used.
    pins = advised(rows_to_pin=lambda self, at, job: range(127 if at == "features" else 0))
    small = costs_of(stream, advised(), feature_pad_bytes=512).cycles
    assert costs_of(stream, pins).cycles == pytest.approx(small, rel=0.02)
    assert costs_of(stream, advised()).cycles < 0.9 * small


def test_only_what_the_mask_allows_is_prefetched():
    stream = stream_of(torch.stack([torch.arange(300), torch.zeros(300, dtype=int)]), 300)

    def masked(below):
        return costs_of(stream, advised(prefetch_mask=lambda self, row, col, job: col < below))

    assert masked(0) == costs_of(stream, advised(prefetch=False))
    assert masked(300) == costs_of(stream, advised())
    for time in ("cycles", "latency_cycles"):
        none, half, every = (getattr(masked(below), time) for below in (0, 150, 300))
        assert half == pytest.approx((none + every) / 2, rel=0.1) and none > 2 * every


@settings(max_examples=25)
@given(machines)
def test_any_advice_gives_the_right_sums(config):
    def rows_to_pin(self, memory, job):
        room = {"features": job.feature_pad_rows, "partial_sums": job.partial_sum_pad_rows}
        return np.random.permutation(30)[: room.get(memory, job.cache_rows - 1) - 1]

    dataflow = advised(
        key=lambda self, row, col, job: np.random.permutation(len(row)),
        prefetch_mask=lambda self, row, col, job: np.random.rand(len(row)) < 0.5,
        eviction_ranks=lambda self, pad, row, col, job: np.random.randint(4, size=len(row)),
        rows_to_pin=rows_to_pin,
    )
    adj, x = SCVTensor.from_edge_index(random_edges(30, 200), size=(30, 30)), torch.randn(30, 7)
    assert_close(VPESimulator(config).aggregate(adj, x, format=dataflow), adj @ x)


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("rows_to_pin", [-1], "from 0 to 199"),
        ("rows_to_pin", [200], "from 0 to 199"),
        ("rows_to_pin", [0.5], "numbers of rows"),
        ("rows_to_pin", np.ones(200, bool), "numbers of rows"),
        ("rows_to_pin", range(128), "room to pin 127"),
        ("prefetch_mask", [True], "per non-zero"),
        ("eviction_ranks", np.zeros(9), "one int64 per non-zero"),
    ],
)
def test_bad_advice_is_refused(method, result, message):
    with pytest.raises(ValueError, match=message):
        costs_of(stream_of(random_edges(200, 9), 200), advised(**{method: lambda *_: result}))


def test_the_example_cuts_the_traffic():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "pinned_rows.py"))
    plain, pinned = (costs_of(names["stream"], names[n]()) for n in ("RowByRow", "PinnedHubs"))
    assert pinned.traffic_bytes < 0.95 * plain.traffic_bytes
    assert pinned.dram_bytes < 0.85 * plain.dram_bytes
