"""What the processors hold. Every array has an entry, or a ring, for each processor."""

from typing import NamedTuple

import numpy as np

from scv_torch.hw.compiled import record_type
from scv_torch.hw.rings import new_ring

# A VPE's states, as in costs.VPE_STATES.
BUSY, IDLE, BANK_STALL, HAZARD_STALL, FEATURE_STALL, SUM_STALL, BANDWIDTH_STALL = range(7)
RECENT = 32  # Issues that a VPE remembers: a power of two above the longest write latency.
NO_ASSIGNMENT = np.empty(0, np.int32)

# `transfer` is the number of its first, and `parts` has a bit for each that it has. Under the mean
# access time, `arrival` is that of the feature row that it fetches.
_COMMAND = record_type(
    "skipped transfer arrival", int32="row col fetched_back", int8="reloads waits foreseen parts"
)
# `cycle` is the latest that ran. Until the next, `idle` VPEs have no work, which is for want of
# the matrix if `is_starved`. `slot` is the arbiter's time, of which a cycle has `arbiter_width`.
_CONTROL = record_type(
    "cycle priority idle is_starved fed is_last is_done oldest cursor run_end slot outstanding "
    "arbiter_wake finish next_buffer misses"
)
# `since` is when its command came to the head of its queue, and `asked` when it asked for the
# transfers `fetch` and `reload`.
_VPE = record_type(
    "head tail waiting stage since asked fetch reload has_features ready row col beat kept issued "
    "written"
)
_RUN = record_type("start end")
_ISSUE = record_type("cycle row beat writes")
_ROW = record_type("readable", int32="runs vpe")
COUNTS = record_type(
    "busy idle bank_stall hazard_stall feature_stall partial_sum_stall bandwidth_stall macs "
    "accumulates forwards broadcasts adjacency_reads feature_reads partial_sum_reads "
    "partial_sum_writes"
)
LOG_ENTRY = record_type(int32="state row col")


class Rules(NamedTuple):
    """What stays fixed during a slice."""

    vpes: int
    pes: int
    width: int
    queue_depth: int
    arbiter_width: int
    write_latency: int
    banks: int
    bank_ports: int
    hazard_handling: bool
    fixed_rows: bool
    prefetch_rows: int
    prefetch_partial_sums: bool
    rows_per_fetch: int
    whole_runs: bool = False
    preparing_beats: int = 0
    miss_cycles: float = 0.0  # What a miss takes, unless a port times it.
    reduction: int = 0  # Zero unless numbers are carried.


class Machine(NamedTuple):
    control: np.ndarray
    wakes: np.ndarray  # The next cycle in which anything happens.
    counts: np.ndarray
    commands: np.ndarray
    vpes: np.ndarray
    queues: np.ndarray
    recent: np.ndarray
    rows: np.ndarray
    buffers: np.ndarray  # Under the mean access time, when each prefetch buffer fell free.
    # These are shared.
    bank_ports: np.ndarray  # How many are in use in this cycle: A, Z, PS reads and PS writes.
    feature_addresses: np.ndarray  # On the ports of Z's banks.
    assignment: np.ndarray  # Each row's VPE, if the dataflow chooses it.


class Log(NamedTuple):
    """Where to note what each VPE does. Idle cycles are left as they are."""

    entries: np.ndarray  # [processors, vpes, cycles] of LOG_ENTRY.
    first_cycle: int


def idle_machine(rules: Rules, count: int, rows: int, assignment: np.ndarray) -> Machine:
    return Machine(
        np.zeros(count, _CONTROL),
        np.zeros(count, np.int64),
        np.zeros(count, COUNTS),
        new_ring(count, _COMMAND),
        np.zeros((count, rules.vpes), _VPE),
        np.zeros((count, rules.vpes, 1 << rules.queue_depth.bit_length()), _RUN),
        np.zeros((count, rules.vpes, RECENT), _ISSUE),
        np.zeros((count, rows), _ROW),
        np.zeros((count, rules.prefetch_rows), np.int64),
        np.zeros(4 * rules.banks, np.int32),
        np.zeros((rules.banks, rules.bank_ports), np.int64),
        assignment,
    )
