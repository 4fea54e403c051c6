"""Cycle counts worked out by hand. A run ends 3 cycles after its last issue: the write latency."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scv_torch.hw.dataflows.base import Work
from scv_torch.hw.memory.pads import Accesses
from scv_torch.hw.memory.traffic import Piece
from scv_torch.hw.processor import Processors
from scv_torch.hw.processor.state import Rules

ROOMY = Rules(
    vpes=1,
    pes=4,
    width=4,
    queue_depth=16,
    arbiter_width=16,
    write_latency=3,
    banks=8,
    bank_ports=16,
    hazard_handling=True,
    fixed_rows=False,
    prefetch_rows=0,
    prefetch_partial_sums=False,
    rows_per_fetch=1,
)
HIT = 1000  # Fetched so long ago that the row is there.


def run(rows, cols=None, fetched=None, reloads=None, skipped=None, piece=1000, **changes):
    count = len(rows)
    work = (
        np.array(rows, np.int32),
        np.array(range(count) if cols is None else cols, np.int32),
        np.array(skipped or [0] * count, np.int64),
    )
    misses = np.array(fetched or [HIT] * count, np.int32), np.array(reloads or [0] * count, bool)
    processor, none = Processors(ROOMY._replace(**changes), max(rows) + 1), np.empty(0, np.int64)
    for start in [*range(0, count, piece), count]:
        part = slice(start, start + piece)
        accesses = Accesses(*(a[part] for a in misses), none, np.empty((0, 4), np.int32), none)
        commands = Work(*(a[part] for a in work))
        processor.feed(0, Piece(commands, accesses, none, none, is_last=start == count))
        processor.run()
    return processor.reading()


def check(found, **expected):
    assert {name: found[name] for name in expected} == expected


def test_one_command():
    # Issued in cycle 0 and readable in cycle 3; the VPE is idle in 1 and 2.
    check(run([0]), cycles=3, busy=1, idle=2, macs=4, partial_sum_reads=1, partial_sum_writes=1)


def test_distance_one_accumulates():
    # Cycle 0 reads the pad, 1 and 2 add to the accumulator, and only 2 writes.
    found = run([0, 0, 0])
    check(found, cycles=5, accumulates=2, forwards=0, partial_sum_reads=1, partial_sum_writes=1)


def test_distance_two_forwards():
    # Row 0 in cycle 0, row 1 in 1, and row 0 again in 2, from the output buffer.
    found = run([0, 1, 0])
    check(found, cycles=5, accumulates=0, forwards=1, partial_sum_reads=2, partial_sum_writes=3)


def test_distance_three_is_free():
    # Row 0 is readable in cycle 3, just when it is needed.
    check(run([0, 1, 2, 0]), cycles=6, accumulates=0, forwards=0, partial_sum_reads=4)


def test_a_longer_latency_outruns_the_output_buffer():
    # Row 0 is readable in cycle 5. It is 3 and 4 cycles away in cycles 3 and 4, which stall.
    check(run([0, 1, 2, 0], write_latency=5), cycles=10, hazard_stall=2, busy=4)


def test_a_wide_command_takes_several_beats():
    # Halves a, b, a, b in cycles 0 to 3: each is two cycles from its last use. b has 2 features.
    check(run([0, 0], width=6), cycles=6, forwards=2, macs=12, adjacency_reads=2)


def test_different_rows_go_to_the_shortest_queue():
    # Two commands in each queue, issued in cycles 0 and 1.
    check(run([0, 2, 4, 6], vpes=2), cycles=4, busy=4, idle=4)


def test_fixed_rows_leave_a_vpe_idle():
    # All are even, so VPE 0 issues them in cycles 0 to 3.
    check(run([0, 2, 4, 6], vpes=2, fixed_rows=True), cycles=6, busy=4, idle=8)


def test_a_row_in_flight_stays_in_its_queue():
    # Row 0 goes to queue 0 twice and row 1 to queue 1. Row 0 comes again and joins the longer
    # queue, to issue in cycle 2. Without the rule it would issue on VPE 1 in cycle 1.
    check(run([0, 0, 1, 0], vpes=2), cycles=5, accumulates=2)
    check(run([0, 0, 1, 0], vpes=2, hazard_handling=False), cycles=4, accumulates=0)


def test_a_row_stays_in_its_queue_until_it_is_readable():
    # One run a cycle. Cycle 0: row 0 on VPE 0. Cycle 1: three of row 1 on VPE 0, until cycle 3.
    # Cycle 2: row 0 has left the queue but is not readable, so it waits behind them for cycle 4.
    check(run([0, 1, 1, 1, 0], vpes=2, arbiter_width=1), cycles=7)


def test_a_full_queue_holds_up_the_arbiter():
    # Queue 0 takes row 0, 2 and 4 in cycles 0, 1 and 2. Only then can row 1 go, in 2, and row 3
    # in 3. With deeper queues, both VPEs start at once and the last issue is in cycle 2.
    rows = [0, 2, 4, 1, 3]
    check(run(rows, vpes=2, fixed_rows=True, queue_depth=1), cycles=6)
    check(run(rows, vpes=2, fixed_rows=True, queue_depth=4), cycles=5)


def test_the_arbiter_has_a_width():
    # Two of the four VPEs get work in cycle 0, and the rest of the work comes in cycle 1.
    check(run([0, 1, 2, 3], vpes=4, arbiter_width=2), cycles=4)


def test_skipped_entries_take_the_arbiters_time():
    # Four entries a cycle. The second command is entry 10, which is read in cycle 2.
    check(run([0, 1], skipped=[0, 9], vpes=2, arbiter_width=4), cycles=5)


def test_partial_sum_bank_conflict():
    # Rows 0, 8 and 16 share a bank with two read ports, so one waits for cycle 1.
    check(run([0, 8, 16], vpes=3, bank_ports=4), cycles=4, bank_stall=1)
    check(run([0, 8, 17], vpes=3, bank_ports=4), cycles=3, bank_stall=0)


def test_write_port_conflict():
    # One read and one write port. Cycle 0: VPE 0 reads, and VPE 1 waits for that port. Cycle 1:
    # VPE 1 has priority and writes, so VPE 0, which needs no read, waits for the write port.
    check(run([0, 0, 8], vpes=2, bank_ports=2), cycles=5, bank_stall=2, partial_sum_writes=2)


def test_feature_bank_conflict_and_broadcast():
    # Five addresses in a bank of four ports; then five VPEs that all read one address.
    rows = [0, 1, 2, 3, 4]
    check(run(rows, [0, 8, 16, 24, 32], vpes=5, bank_ports=4), cycles=4, bank_stall=1)
    check(run(rows, [8] * 5, vpes=5, bank_ports=4), cycles=3, broadcasts=4, feature_reads=1)


def test_adjacency_bank_conflict():
    # The heads of the queues are commands 0, 4 and 8, all in bank 0 of 4, which has two ports.
    # VPE 2 waits in cycle 0, and so issues its four commands in cycles 1 to 4.
    rows = [0] * 4 + [1] * 4 + [2] * 4
    check(run(rows, rows, vpes=3, banks=4, bank_ports=2), cycles=7, bank_stall=1)


def test_a_miss_stalls_its_vpe():
    # The first row arrives in cycle 10. The second is asked for in 11 and arrives in 21.
    check(run([0, 1], fetched=[0, 0], miss_cycles=10), cycles=24, feature_stall=20)


def test_a_miss_leaves_other_vpes_running():
    # VPE 1 issues in cycle 0 while VPE 0 waits until cycle 10.
    check(run([0, 1], fetched=[0, HIT], miss_cycles=10, vpes=2), cycles=13, feature_stall=10)


def test_a_row_on_its_way_stalls_all_who_need_it():
    check(run([0, 1], [5, 5], [0, 1], miss_cycles=10, vpes=2), cycles=13, feature_stall=20)


def test_prefetching_overlaps_as_many_misses_as_it_has_buffers():
    # Two rows arrive in cycle 10 and issue in 10 and 11. The third was asked for in cycle 10.
    found = run([0, 1, 2], fetched=[0, 0, 0], miss_cycles=10, prefetch_rows=2)
    check(found, cycles=23, feature_stall=10 + 8)


def test_a_vpe_does_not_wait_for_a_prefetcher_that_is_behind():
    # One buffer, and three VPEs that miss at once. Two ask for their rows themselves.
    found = run([0, 1, 2], fetched=[0, 0, 0], miss_cycles=10, prefetch_rows=1, vpes=3)
    check(found, cycles=13, feature_stall=30)


def test_a_wide_tile_waits_for_all_its_rows():
    # Four rows through two buffers: cycles 10, 10, 20 and 20.
    check(run([0], fetched=[0], miss_cycles=10, prefetch_rows=2, rows_per_fetch=4), cycles=23)


@pytest.mark.parametrize(("prefetched", "stall"), [(False, 10), (True, 9)])
def test_reloading_a_partial_sum_stalls(prefetched, stall):
    # The reload reaches the head in cycle 1; the prefetcher would have asked for it in cycle 0.
    found = run(
        [0, 1], reloads=[0, 1], miss_cycles=10, prefetch_rows=2, prefetch_partial_sums=prefetched
    )
    check(found, cycles=1 + stall + 3, partial_sum_stall=stall)


@given(
    commands=st.lists(st.tuples(*[st.integers(0, 5)] * 3), min_size=1, max_size=80),
    piece=st.integers(1, 9),
    width=st.sampled_from([3, 8]),
)
def test_where_the_pieces_are_cut_changes_nothing(commands, piece, width):
    rows, cols, fetched = map(list, zip(*commands, strict=True))
    rules = {"vpes": 3, "queue_depth": 2, "bank_ports": 2, "miss_cycles": 4, "width": width}
    fetched = [0 if back < 3 else HIT for back in fetched]
    whole = run(rows, cols, fetched, skipped=cols, arbiter_width=4, **rules)
    assert run(rows, cols, fetched, skipped=cols, arbiter_width=4, piece=piece, **rules) == whole
