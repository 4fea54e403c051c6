import csv
import gzip
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scv_torch.hw import DRAMConfig, replay_dram_trace

NEXT_COLUMN, NEXT_GROUP, NEXT_ROW = 1 << 9, 1 << 14, 1 << 18
CLEAN = "0x0 R\n0x200 W\n0x40000 R\n"


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "a.trace"

    def replay(content, config=None):
        if isinstance(content, list):
            content = "".join(f"{address:#x} {kind}\n" for address, kind in content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return replay_dram_trace(path, config)

    return replay


def test_it_agrees_with_ramulator(reference_dir):
    with (reference_dir / "dram" / "ramulator-hbm.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 10
    for row in rows:
        found = replay_dram_trace(reference_dir / "dram" / f"{row['trace']}.trace.gz")
        accesses = sum(int(row[f"row_{kind}"]) for kind in ("hits", "misses", "conflicts"))
        assert found.requests == int(row["requests"])
        assert found.cycles == pytest.approx(int(row["dram_cycles"]), rel=0.001)
        assert found.row_hit_rate == pytest.approx(int(row["row_hits"]) / accesses, abs=0.001)
        assert found.mean_read_latency == pytest.approx(float(row["mean_read_latency"]), abs=0.1)
        assert found.active_cycles == pytest.approx(
            int(row["active_cycles_all_channels"]), rel=0.001
        )


@pytest.mark.parametrize("preset", ["hbm", "hbm2", "ddr4"])
def test_each_preset_agrees_with_ramulator_under_each_mapping(reference_dir, preset):
    """docs/simulator-reference.md says how Ramulator was run for these figures."""
    with (Path(__file__).parents[2] / "fixtures" / "ramulator.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["preset"] == preset]
    assert len(rows) == 30 and len({row["mapping"] for row in rows}) == 3
    for row in rows:
        config = DRAMConfig.preset(preset, mapping=row["mapping"])
        found = replay_dram_trace(reference_dir / "dram" / f"{row['trace']}.trace.gz", config)
        for name in ("cycles", "mean_read_latency", "row_hits"):
            assert getattr(found, name) == pytest.approx(float(row[name]), rel=0.005), row


def test_the_mapping_decides_which_lines_share_a_row(replay):
    eight_lines = [(64 * line, "R") for line in range(8)]
    assert replay(eight_lines).row_hits == 0  # One for each channel.
    assert replay(eight_lines, DRAMConfig(mapping="row-bank-group-channel-column")).row_hits == 7


def test_a_closed_row_a_hit_and_a_conflict(replay):
    # Activate in cycle 1, read 7 later, and the data has arrived 7 + 2 after that.
    assert replay([(0, "R")]).cycles == 17
    # The second read follows CCDL = 3 later.
    hit = replay([(0, "R"), (NEXT_COLUMN, "R")])
    assert (hit.cycles, hit.row_hits, hit.row_misses) == (20, 1, 1)
    # Precharge in 1 + RAS = 18, activate in 25, read in 32.
    conflict = replay([(0, "R"), (NEXT_ROW, "R")])
    assert (conflict.cycles, conflict.row_conflicts) == (41, 1)


def test_at_most_four_activations_in_a_window(replay):
    # In cycles 1, 5, 9 and 13, and the fifth in 1 + FAW = 21.
    assert replay([(bank * NEXT_GROUP, "R") for bank in range(5)]).cycles == 21 + 16


def test_a_ready_hit_overtakes_an_older_conflict(replay):
    assert replay([(0, "R"), (NEXT_ROW, "R"), (NEXT_COLUMN, "R")]).row_hits == 1


def test_a_queued_write_answers_a_read(replay):
    found = replay([(0, "R"), (NEXT_ROW, "W"), (NEXT_ROW, "R")])
    assert found.mean_read_latency == (17 + 1) / 2


def test_refresh_closes_rows_and_takes_time(replay):
    trace = [(line % 32 * NEXT_COLUMN, "R") for line in range(1000)]
    without, with_one = (replay(trace, DRAMConfig(refi=refi)) for refi in (10**6, 1950))
    assert (without.row_misses, with_one.row_misses) == (1, 2)
    assert 130 < with_one.cycles - without.cycles < 160


@given(
    trace=st.lists(
        st.tuples(st.integers(0, 2**22), st.sampled_from("RW")), min_size=1, max_size=200
    ),
    timings=st.dictionaries(
        st.sampled_from(["bl", "ccds", "ccdl", "cl", "cwl", "rtp", "wtrl", "wr", "rrds", "faw"]),
        st.integers(1, 500),
    ),
)
def test_every_request_is_served_under_any_timings(replay, trace, timings):
    config = DRAMConfig(
        channels=1, bank_groups=2, queue_depth=8, row_hit_cap=1, refi=400, **timings
    )
    found = replay(trace, config)
    assert found.cycles >= found.requests == len(trace)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CLEAN.encode()),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode("utf-16")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").rstrip(),
        "# caf\xe9\n\n 0X0\tr \n0x200 w # note\n0x100040000 R".encode("cp1252"),
    ],
)
def test_a_trace_reads_the_same_however_it_was_saved(replay, content):
    assert replay(content) == replay(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no requests"),
        (CLEAN + "64 R", "line 4"),
        (CLEAN + "0x40", "line 4"),
        ("0x40 R 0x80 W", "line 1"),
        ("0x" + "f" * 17 + " R", "line 1"),
        ("#" * 10_000, "characters"),
        (gzip.compress(CLEAN.encode())[:-6], "damaged gzip"),
    ],
)
def test_a_bad_trace_is_refused(replay, content, message):
    with pytest.raises(ValueError, match=message):
        replay(content)
