"""The compiled entry points: taking in commands, and the loop over cycles.

In a cycle, each processor's arbiter runs, then its VPEs, and then its port. The DRAM runs between
those cycles. Each unit says when it next has anything to do, and the cycles until then are skipped.

`ports`, `numbers` and `log` are None where a run has no use for them. numba then compiles a version
without their code.
"""

from typing import Any

import numpy as np

from scv_torch.hw import rings
from scv_torch.hw.compiled import compiled, fingerprint, inlined
from scv_torch.hw.memory import dram, link, pads, port
from scv_torch.hw.memory.pads import FEATURES, SUMS
from scv_torch.hw.memory.port import NEEDS_COMMANDS, NEVER, Ports
from scv_torch.hw.memory.traffic import Piece
from scv_torch.hw.processor import arbiter, arithmetic, stalls, state, vpes
from scv_torch.hw.processor.arithmetic import Numbers
from scv_torch.hw.processor.state import BANDWIDTH_STALL, RECENT, Log, Machine, Rules
from scv_torch.hw.rings import item

STOPPED = -1
SOURCES = fingerprint(rings, dram, link, pads, port, arbiter, arithmetic, stalls, state, vpes)


@compiled
def take_in(
    rules: Rules, machine: Machine, ports: Ports | None, p: int, piece: Piece, _: Any
) -> None:
    """The rings have room for it."""
    control, work, accesses, start = machine.control[p], piece.work, piece.accesses, 0
    for i in range(len(work.row)):
        new = item(machine.commands, p, control.fed)
        new.row, new.col, new.arrival, new.parts = work.row[i], work.col[i], 0, 0
        new.fetched_back, new.reloads = accesses.fetched_back[i], accesses.reloads[i]
        new.skipped = work.skipped[i] if len(work.skipped) else 0
        new.waits = len(work.waits) > 0 and work.waits[i]
        new.foreseen = rules.prefetch_rows > 0 and (len(work.foreseen) == 0 or work.foreseen[i])
        if ports is not None:
            new.transfer = ports.ports[p].fed
            for part in range(4 if accesses.ends[i, SUMS] > start else 0):
                end = accesses.ends[i, part]
                if end > start:
                    misses = piece.missed_before[end] - piece.missed_before[start]
                    rows = rules.rows_per_fetch * (part == FEATURES)
                    rows += part == SUMS and new.reloads and rules.prefetch_partial_sums
                    port.add(ports, p, control.fed, part, end - start, misses, rows * new.foreseen)
                    new.parts |= 1 << part
                start = end
        control.fed += 1
    control.is_last = piece.is_last
    if ports is not None and piece.is_last:
        port.add(ports, p, control.fed, SUMS, len(accesses.requests), len(piece.missed), 0)
        ports.ports[p].is_last = 1


@compiled
def run(
    rules: Rules,
    machine: Machine,
    ports: Ports | None,
    shared: Any,
    numbers: Numbers | None,
    log: Log | None,
    until: int,
    _: Any,
) -> int:
    """Returns the processor that needs more commands, after which the cycle is taken up again. It
    returns STOPPED at the end, or when the first arbiter has handed out `until` commands."""
    wakes = machine.wakes
    t: Any = np.int64(0)  # A literal would have all its callees compiled twice.
    while machine.control[0].cursor < until:
        soonest = NEVER
        for p in range(len(wakes)):
            if wakes[p] <= t:
                wake = _cycle(rules, machine, ports, numbers, log, p, t)
                if wake == NEEDS_COMMANDS:
                    return p
                wakes[p] = wake
            if ports is not None:
                if ports.ports[p].wake <= t:
                    wake = port.serve(ports, wakes, p, rules.prefetch_rows, t)
                    if wake == NEEDS_COMMANDS:
                        return p
                    ports.ports[p].wake = wake
                soonest = min(soonest, ports.ports[p].wake)
            soonest = min(soonest, wakes[p])
        t = soonest
        if ports is not None:
            t = link.run_until(shared, ports, wakes, soonest)
        if t == NEVER:
            break
    return STOPPED


@inlined
def _cycle(
    rules: Rules,
    machine: Machine,
    ports: Ports | None,
    numbers: Numbers | None,
    log: Log | None,
    p: int,
    t: int,
) -> int:
    control = machine.control[p]
    _catch_up(rules, machine, log, p, t)
    if numbers is not None:
        arithmetic.write_back(rules, machine, numbers, p, t)
    if control.arbiter_wake <= t or control.is_starved:
        control.arbiter_wake = arbiter.arbitrate(rules, machine, ports, p, t)
    wake = control.arbiter_wake
    if wake == NEEDS_COMMANDS:
        return wake
    if control.outstanding or control.cursor < control.fed:
        return min(wake, vpes.step(rules, machine, ports, numbers, log, p, t))
    control.idle = rules.vpes
    if t < control.finish:
        return control.finish
    control.is_done = 1
    if ports is not None:
        port.demand(ports, p, ports.ports[p].fed - 1, t)  # The final write-backs.
    return NEVER


@inlined
def _catch_up(rules: Rules, machine: Machine, log: Log | None, p: int, t: int) -> None:
    """Counts the idle VPEs' time since the last cycle that ran. Priority at the banks rotates."""
    control, counts = machine.control[p], machine.counts[p]
    elapsed = t - control.cycle
    if control.is_starved:
        counts.bandwidth_stall += control.idle * elapsed
        for v in range(rules.vpes):
            vpe = machine.vpes[p, v]
            last_issue = machine.recent[p, v, (vpe.issued - 1) & (RECENT - 1)].cycle
            if vpe.waiting == 0 and (vpe.issued == 0 or last_issue < control.cycle):
                vpes.note(log, p, v, vpe, BANDWIDTH_STALL, control.cycle, t)
    else:
        counts.idle += control.idle * elapsed
    control.cycle = t
    control.priority += elapsed
    if control.priority >= rules.vpes:
        control.priority %= rules.vpes
