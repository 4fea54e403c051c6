"""A cycle of the VPEs. Each tries to issue one beat: `pes` features of the command at the head of
its queue."""

from typing import Any

import numpy as np

from scv_torch.hw.compiled import inlined
from scv_torch.hw.memory import port
from scv_torch.hw.memory.port import NEVER, Ports
from scv_torch.hw.processor import stalls
from scv_torch.hw.processor.arithmetic import Numbers, multiply_add
from scv_torch.hw.processor.state import (
    BANDWIDTH_STALL,
    BANK_STALL,
    BUSY,
    FEATURE_STALL,
    HAZARD_STALL,
    RECENT,
    SUM_STALL,
    Log,
    Machine,
    Rules,
)
from scv_torch.hw.rings import item

_FORWARDING_DISTANCE = 2
# How far the command at the head has come: unseen, seen, its rows asked for, and their time known.
_NEW, _SEEN, _ASKED, _DUE = range(4)


@inlined
def step(
    rules: Rules,
    machine: Machine,
    ports: Ports | None,
    numbers: Numbers | None,
    log: Log | None,
    p: int,
    t: int,
) -> int:
    """Returns the next cycle in which a VPE can do anything, as far as that is known."""
    control, wake, idle, has_issued = machine.control[p], NEVER, 0, False
    has_news = False
    if ports is not None:
        has_news, ports.ports[p].has_news = ports.ports[p].has_news == 1, 0
    for turn in range(control.priority, control.priority + rules.vpes):
        v = np.uint32(turn if turn < rules.vpes else turn - rules.vpes)
        vpe = machine.vpes[p, v]
        if vpe.waiting == 0:
            idle += 1
            continue
        if vpe.stage < _ASKED + has_news:
            _prepare(rules, machine, ports, log, p, v, t)
        if vpe.ready > t:
            wake = min(wake, vpe.ready)
            continue
        if not has_issued:
            for bank in range(len(machine.bank_ports)):
                machine.bank_ports[bank] = 0
        wake, has_issued = t + 1, True
        note(log, p, v, vpe, _issue(rules, machine, ports, numbers, p, v, t), t, t + 1)
    control.idle = idle
    return wake


@inlined
def _prepare(
    rules: Rules, machine: Machine, ports: Ports | None, log: Log | None, p: int, v: int, t: int
) -> None:
    """Finds when the command at the head can start, or leaves that at NEVER for now."""
    vpe, counts = machine.vpes[p, v], machine.counts[p]
    i = machine.queues[p, v, vpe.head].start
    if vpe.stage == _NEW:
        command = item(machine.commands, p, i)
        vpe.stage, vpe.row, vpe.col = _SEEN, command.row, command.col
        vpe.since, vpe.asked, vpe.ready = t, t, NEVER
    has_features = has_rows = t
    if ports is not None:
        if vpe.stage == _SEEN:
            if not port.takes_demands(ports, p):
                return
            stalls.ask(machine, ports, p, vpe, i, t)
            vpe.stage = _ASKED
        has_features, has_rows = stalls.timed(ports, p, vpe)
        if has_rows == NEVER:
            return
    elif rules.miss_cycles:
        has_features, has_rows = stalls.by_the_mean(rules, machine, p, i, t)
    vpe.stage, vpe.ready = _DUE, has_rows + rules.preparing_beats
    counts.bandwidth_stall += vpe.asked - vpe.since
    counts.feature_stall += has_features - vpe.asked
    counts.partial_sum_stall += has_rows - has_features
    counts.busy += rules.preparing_beats
    note(log, p, v, vpe, BANDWIDTH_STALL, vpe.since, vpe.asked)
    note(log, p, v, vpe, FEATURE_STALL, vpe.asked, has_features)
    note(log, p, v, vpe, SUM_STALL, has_features, has_rows)
    note(log, p, v, vpe, BUSY, has_rows, vpe.ready)


@inlined
def _issue(
    rules: Rules,
    machine: Machine,
    ports: Ports | None,
    numbers: Numbers | None,
    p: int,
    v: int,
    t: int,
) -> int:
    """Returns the VPE's state in this cycle."""
    vpe, counts, used = machine.vpes[p, v], machine.counts[p], machine.bank_ports
    run, beat = machine.queues[p, v, vpe.head], vpe.beat
    i, is_last_beat = run.start, (beat + 1) * rules.pes >= rules.width
    bank_mask, half_ports = rules.banks - 1, rules.bank_ports // 2
    following = (vpe.head + 1) & (machine.queues.shape[2] - 1)

    # A sum that is not yet readable comes from the accumulator or the output buffer.
    earlier, distance = vpe.issued - 1, vpe.kept
    while rules.hazard_handling and distance == 0 and earlier >= 0:
        issue = machine.recent[p, v, earlier & (RECENT - 1)]
        if t - issue.cycle >= rules.write_latency:
            break
        if issue.row == vpe.row and issue.beat == beat:
            distance = t - issue.cycle
        else:
            earlier -= 1
    if distance > _FORWARDING_DISTANCE:
        counts.hazard_stall += 1
        return HAZARD_STALL
    # Memory mode: the sum stays in the accumulator if the next command adds to it.
    keeps = False
    may_keep = rules.width <= rules.pes and rules.hazard_handling and rules.preparing_beats == 0
    if may_keep and vpe.waiting > 1:
        next_row = item(machine.commands, p, machine.queues[p, v, following].start).row
        keeps = i + 1 < run.end or next_row == vpe.row

    a_port = i & bank_mask
    z_bank, z_address = (vpe.col + beat) & bank_mask, beat << 32 | vpe.col
    z_port = rules.banks + z_bank
    read_port = 2 * rules.banks + ((vpe.row + beat) & bank_mask)
    write_port = read_port + rules.banks
    broadcast = False
    for other in range(used[z_port]):
        broadcast |= machine.feature_addresses[z_bank, other] == z_address
    if (
        (beat == 0 and used[a_port] == rules.bank_ports)
        or (used[z_port] == rules.bank_ports and not broadcast)
        or (distance == 0 and used[read_port] == half_ports)
        or (not keeps and used[write_port] == half_ports)
    ):
        counts.bank_stall += 1
        return BANK_STALL
    if not broadcast:
        machine.feature_addresses[z_bank, used[z_port]] = z_address
        used[z_port] += 1
    used[a_port] += beat == 0
    used[read_port] += distance == 0
    used[write_port] += not keeps

    counts.busy += 1
    counts.macs += min(rules.pes, rules.width - beat * rules.pes)
    counts.accumulates += distance == 1
    counts.forwards += distance == 2
    counts.broadcasts += broadcast
    counts.adjacency_reads += beat == 0
    counts.feature_reads += not broadcast
    counts.partial_sum_reads += distance == 0
    counts.partial_sum_writes += not keeps
    if numbers is not None:
        multiply_add(rules, machine, numbers, p, v, i, earlier if distance else -1)
    if ports is not None and beat == 0:
        port.free_buffers(ports, p, item(machine.commands, p, i), t)
    issue = machine.recent[p, v, vpe.issued & (RECENT - 1)]
    issue.cycle, issue.row, issue.beat, issue.writes = t, vpe.row, beat, not keeps
    vpe.issued += 1
    vpe.kept, vpe.beat = keeps, beat + 1
    if is_last_beat:
        vpe.beat, vpe.stage = 0, _NEW
        vpe.waiting -= 1
        machine.control[p].arbiter_wake = t + 1
        run.start += 1
        if run.start == run.end:
            control, row = machine.control[p], machine.rows[p, vpe.row]
            vpe.head = following
            control.outstanding -= 1
            row.runs -= 1
            row.readable = control.finish = t + rules.write_latency
    return BUSY


@inlined
def note(log: Log | None, p: int, v: int, vpe: Any, state: int, start: int, stop: int) -> None:
    if log is not None:
        end = min(stop - log.first_cycle, log.entries.shape[2])
        for cycle in range(max(0, start - log.first_cycle), end):
            entry = log.entries[p, v, cycle]
            entry.state, entry.row, entry.col = state, vpe.row, vpe.col
