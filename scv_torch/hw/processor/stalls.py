"""When a command has its two rows. Each function gives the cycle from which it has its feature row,
and that from which it has both."""

from typing import Any

from scv_torch.hw.compiled import inlined
from scv_torch.hw.memory import port
from scv_torch.hw.memory.pads import FEATURES, STORES, SUMS
from scv_torch.hw.memory.port import Ports
from scv_torch.hw.processor.state import Machine, Rules
from scv_torch.hw.rings import item

_NO_TRANSFER = -1


@inlined
def ask(machine: Machine, ports: Ports, p: int, vpe: Any, i: int, t: int) -> None:
    """Hands the port all that command i needs and writes, unless it has been asked for."""
    command = item(machine.commands, p, i)
    vpe.asked = vpe.has_features = t
    vpe.fetch = vpe.reload = _NO_TRANSFER
    if i - command.fetched_back >= machine.control[p].oldest:
        source = item(machine.commands, p, i - command.fetched_back)
        vpe.fetch = port.transfer_of(source, FEATURES)
        port.demand(ports, p, vpe.fetch, t)
    if command.reloads:
        vpe.reload = port.transfer_of(command, SUMS)
    for part in (SUMS, STORES):
        if command.parts >> part & 1:
            port.demand(ports, p, port.transfer_of(command, part), t)


@inlined
def timed(ports: Ports, p: int, vpe: Any) -> tuple[int, int]:
    """By the cache and the DRAM; NEVER while they cannot tell."""
    features = vpe.has_features
    if vpe.fetch != _NO_TRANSFER:
        features = max(features, port.arrival_of(ports, p, vpe.fetch))
        if features != port.NEVER:  # Its place in the ring may be taken before the reload comes.
            vpe.fetch, vpe.has_features = _NO_TRANSFER, features
    if vpe.reload == _NO_TRANSFER:
        return features, features
    return features, max(features, port.arrival_of(ports, p, vpe.reload))


@inlined
def by_the_mean(rules: Rules, machine: Machine, p: int, i: int, t: int) -> tuple[int, int]:
    """As in the paper: every miss takes the mean access time, less what prefetching hides."""
    command, features = item(machine.commands, p, i), t
    if i - command.fetched_back >= machine.control[p].oldest:
        source = item(machine.commands, p, i - command.fetched_back)
        if source.arrival == 0:
            source.arrival = _request(rules, machine, p, t, rules.rows_per_fetch, source.foreseen)
        features = max(t, source.arrival)
    if not command.reloads:
        return features, features
    foreseen = command.foreseen * rules.prefetch_partial_sums
    return features, max(features, _request(rules, machine, p, t, 1, foreseen))


@inlined
def _request(rules: Rules, machine: Machine, p: int, t: int, rows: int, foreseen: int) -> int:
    control, buffers = machine.control[p], machine.buffers
    for _ in range(rows):
        # The prefetcher asked for the row as soon as a buffer had handed its last one to the pad.
        # If none has yet, the VPE asks for the row itself.
        if foreseen and buffers[p, control.next_buffer] <= t:
            t = max(t, buffers[p, control.next_buffer] + _miss_cycles(rules, control))
            buffers[p, control.next_buffer] = t
            control.next_buffer += 1
            if control.next_buffer == rules.prefetch_rows:
                control.next_buffer = 0
        else:
            t += _miss_cycles(rules, control)
    return t


@inlined
def _miss_cycles(rules: Rules, control: Any) -> int:
    """Whole cycles for the next miss. They keep the mean, which rounding would move in steps."""
    before = int(control.misses * rules.miss_cycles + 0.5)
    control.misses += 1
    return int(control.misses * rules.miss_cycles + 0.5) - before
