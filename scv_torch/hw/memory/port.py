"""Each processor's port to its cache, with the prefetcher, in time.

A transfer is one part of a command's requests (see `pads`). The port takes first what a VPE asks
for, then what the prefetcher foresees, and then more of the matrix. A hit arrives after the cache's
latency. A miss goes on to the `link` and takes up credits, of which there is one for each request
that may be in flight. While a miss lacks credits, the port takes nothing else.
"""

from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import inlined, record_type
from scv_torch.hw.config import KB, LINE_BYTES, HardwareConfig
from scv_torch.hw.memory.dram import twins_of
from scv_torch.hw.memory.pads import FEATURES, MATRIX, SUMS
from scv_torch.hw.rings import item, new_ring

NEVER = 1 << 62
NEEDS_COMMANDS = -1  # In place of a time.
_NONE = -1
_MOST_READ_AHEAD = 256 * KB  # More hides no further latency, and would take the host's memory.
_DEMANDS_PER_VPE = 4  # With so many waiting for the port, a VPE cannot hand over more writes.

_PORT = record_type(
    "wake moved_bytes sending sent fed misses is_last is_held has_news first_demand last_demand "
    "foreseen buffers read_ahead matrix_used matrix_blocks first_credit last_credit"
)
# `waiting` counts the lines that DRAM has yet to time, and one more until all have been sent.
_TRANSFER = record_type(
    "command first_miss arrival",
    int32="blocks misses waiting buffers",
    int8="part is_asked is_awaited is_prefetched",
)
_BLOCK = record_type("request time tag")


class Limits(NamedTuple):
    block_bytes: int
    block_lines: int
    twins: int
    bytes_per_cycle: int
    latency: int
    matrix_blocks: int
    most_demands: int
    dram_cycle: float  # In the processor's cycles.


class Ports(NamedTuple):
    """All arrays but the last two have an entry, or a ring, for each processor."""

    limits: Limits
    ports: np.ndarray
    transfers: np.ndarray
    missed: np.ndarray
    demands: np.ndarray  # The transfers that VPEs have asked for.
    credits: np.ndarray  # When each credit that is not in use came free, or will.
    outgoing: np.ndarray  # One ring of the blocks that are on their way to DRAM,
    outgoing_ends: np.ndarray  # and the numbers of its first and its next block.


def _limits_of(config: HardwareConfig, block_lines: int) -> Limits:
    block_bytes = block_lines * LINE_BYTES
    return Limits(
        block_bytes,
        block_lines,
        twins_of(config.dram, block_lines),
        config.cache_bytes_per_cycle,
        config.cache_latency,
        min(config.adjacency_pad_bytes, _MOST_READ_AHEAD) // block_bytes,
        _DEMANDS_PER_VPE * config.vpes,
        config.dram.cycle_ns * config.clock_ghz,
    )


def idle_ports(config: HardwareConfig, block_lines: int, processors: int) -> Ports:
    """One block can always be in flight, however many requests it takes."""
    limits = _limits_of(config, block_lines)
    credits = max(config.requests_in_flight, limits.block_lines) // limits.twins
    ports = np.zeros(processors, _PORT)
    ports["sending"], ports["last_credit"] = _NONE, credits
    return Ports(
        limits,
        ports,
        new_ring(processors, _TRANSFER),
        new_ring(processors, np.int64),
        new_ring(processors, np.int64, limits.most_demands + 4),
        new_ring(processors, np.int64, credits),
        new_ring(1, _BLOCK, processors * (credits * limits.twins // limits.block_lines + 1)),
        np.zeros(2, np.int64),
    )


@inlined
def add(ports: Ports, p: int, command: int, part: int, blocks: int, misses: int, rows: int) -> None:
    """The next transfer. `rows` is the prefetch buffers that it takes, or 0 if it is unforeseen."""
    port = ports.ports[p]
    new = item(ports.transfers, p, port.fed)
    new.command, new.part, new.blocks, new.buffers = command, part, blocks, rows
    new.first_miss, new.misses, new.waiting, new.arrival = port.misses, misses, 1, 0
    new.is_asked = new.is_awaited = new.is_prefetched = 0
    port.fed += 1
    port.misses += misses


@inlined
def transfer_of(command: Any, part: int) -> int:
    """Its number, for a command that has this part."""
    earlier = command.parts & ((1 << part) - 1)
    return command.transfer + (earlier & 1) + (earlier >> 1 & 1) + (earlier >> 2)


# What a processor asks of its port, in cycle t.


@inlined
def takes_demands(ports: Ports, p: int) -> bool:
    """If not, the port wakes the processor when it does."""
    port = ports.ports[p]
    is_full = port.last_demand - port.first_demand >= ports.limits.most_demands
    port.is_held |= is_full
    return not is_full


@inlined
def demand(ports: Ports, p: int, number: int, t: int) -> None:
    port, transfer = ports.ports[p], item(ports.transfers, p, number)
    if not transfer.is_asked:
        transfer.is_asked = 1
        ports.demands[p, port.last_demand & (ports.demands.shape[1] - 1)] = number
        port.last_demand += 1
        _rouse(port, t)


@inlined
def arrival_of(ports: Ports, p: int, number: int) -> int:
    """NEVER while that is not known. The processor is then woken for it."""
    transfer = item(ports.transfers, p, number)
    transfer.is_awaited = 1
    return NEVER if transfer.waiting else transfer.arrival


@inlined
def use_matrix(ports: Ports, p: int, commands: int, t: int) -> int:
    """When the matrix is there for so many commands, or t if it is. What is there is used up."""
    port = ports.ports[p]
    while port.matrix_used < port.fed:
        transfer = item(ports.transfers, p, port.matrix_used)
        if transfer.command >= commands:
            break
        if transfer.part == MATRIX:
            arrival = arrival_of(ports, p, port.matrix_used)
            if arrival > t:
                return arrival
            port.matrix_blocks -= transfer.blocks
            _rouse(port, t)
        port.matrix_used += 1
    return t


@inlined
def free_buffers(ports: Ports, p: int, command: Any, t: int) -> None:
    for part in (FEATURES, SUMS):
        if command.parts >> part & 1:
            transfer = item(ports.transfers, p, transfer_of(command, part))
            if transfer.is_prefetched:
                ports.ports[p].buffers -= transfer.buffers
                _rouse(ports.ports[p], t)


@inlined
def _rouse(port: Any, t: int) -> None:
    if port.sending == _NONE:  # Otherwise it waits for credits.
        port.wake = min(port.wake, t)


@inlined
def serve(ports: Ports, wakes: Any, p: int, buffers: int, t: int) -> int:
    """The port's work in cycle t. Returns when it has more, unless something wakes it sooner."""
    port = ports.ports[p]
    while True:
        if port.sending == _NONE:
            if port.moved_bytes >= (t + 1) * ports.limits.bytes_per_cycle:
                return port.moved_bytes // ports.limits.bytes_per_cycle
            number, wake = _next_transfer(ports, wakes, p, buffers, t)
            if number == _NONE:
                return wake
            transfer = item(ports.transfers, p, number)
            port.moved_bytes = max(port.moved_bytes, t * ports.limits.bytes_per_cycle)
            port.moved_bytes += transfer.blocks * ports.limits.block_bytes
            transfer.arrival = (
                port.moved_bytes - 1
            ) // ports.limits.bytes_per_cycle + ports.limits.latency
            port.sending, port.sent = number, 0
        wake = _send(ports, p, t)
        if wake > t:
            return wake
        arrive(ports, wakes, p, port.sending, t + 1)  # The VPEs have had their turn in cycle t.
        port.sending = _NONE


@inlined
def _next_transfer(ports: Ports, wakes: Any, p: int, buffers: int, t: int) -> tuple[int, int]:
    """Its number, or none and when to look again."""
    port, wake = ports.ports[p], NEVER
    if port.first_demand < port.last_demand:
        if port.is_held:
            port.is_held, wakes[p] = 0, min(wakes[p], t + 1)
        port.first_demand += 1
        return item(ports.demands, p, port.first_demand - 1), t

    while port.foreseen < port.fed:
        transfer = item(ports.transfers, p, port.foreseen)
        if transfer.part == MATRIX and (transfer.waiting or transfer.arrival > t):
            # The prefetcher learns from the matrix what to fetch.
            wake = NEVER if transfer.waiting else transfer.arrival
            break
        if transfer.buffers and not transfer.is_asked:
            if port.buffers and port.buffers + transfer.buffers > buffers:
                break
            transfer.is_asked = transfer.is_prefetched = 1
            port.buffers += transfer.buffers
            return port.foreseen, t
        port.foreseen += 1

    while port.read_ahead < port.fed:
        transfer = item(ports.transfers, p, port.read_ahead)
        if transfer.part == MATRIX:
            if (
                port.matrix_blocks
                and port.matrix_blocks + transfer.blocks > ports.limits.matrix_blocks
            ):
                return _NONE, wake
            port.matrix_blocks += transfer.blocks
            port.read_ahead += 1
            return port.read_ahead - 1, t
        port.read_ahead += 1
    return _NONE, wake if port.is_last else NEEDS_COMMANDS


@inlined
def _send(ports: Ports, p: int, t: int) -> int:
    """Sends on the misses of the transfer at hand. Returns when it can go on, or t if all went."""
    port, lines = ports.ports[p], ports.limits.block_lines // ports.limits.twins
    transfer = item(ports.transfers, p, port.sending)
    while port.sent < transfer.misses:
        if port.last_credit - port.first_credit < lines:
            return NEVER
        free_at = t
        for credit in range(port.first_credit, port.first_credit + lines):
            free_at = max(free_at, item(ports.credits, p, credit))
        if free_at > t:
            return free_at
        port.first_credit += lines
        block = item(ports.outgoing, 0, ports.outgoing_ends[1])
        block.request = item(ports.missed, p, transfer.first_miss + port.sent)
        block.time = np.int64(np.ceil((t + ports.limits.latency) / ports.limits.dram_cycle))
        block.tag = port.sending * len(ports.ports) + p
        ports.outgoing_ends[1] += 1
        transfer.waiting += 0 if block.request & 1 else lines
        port.sent += 1
    return t


# What the link tells a port. Each returns the soonest cycle at which that wakes anything.


@inlined
def arrive(ports: Ports, wakes: Any, p: int, number: int, time: int) -> int:
    """One of the things that the transfer waits for is there at `time`."""
    port, transfer = ports.ports[p], item(ports.transfers, p, number)
    transfer.arrival = max(transfer.arrival, time)
    transfer.waiting -= 1
    if transfer.waiting == 0:
        if transfer.is_awaited:
            port.has_news, wakes[p] = 1, min(wakes[p], transfer.arrival)
        if number == port.foreseen and transfer.part == MATRIX:
            _rouse(port, transfer.arrival)
    return min(wakes[p], port.wake)


@inlined
def give_credit(ports: Ports, p: int, time: int) -> int:
    port = ports.ports[p]
    ports.credits[p, port.last_credit & (ports.credits.shape[1] - 1)] = time
    port.last_credit += 1
    suffice = port.last_credit - port.first_credit >= ports.limits.block_lines // ports.limits.twins
    if port.sending != _NONE and suffice:
        port.wake = min(port.wake, time)
    return port.wake


def oldest_transfer(ports: Ports, p: int) -> int:
    """The first that the port may still look at, besides those of commands that have not run."""
    port = ports.ports[p]
    places = np.arange(port["first_demand"], port["last_demand"]) % ports.demands.shape[1]
    held = [port["foreseen"], port["read_ahead"], port["matrix_used"], *ports.demands[p, places]]
    return int(min(held + [port["sending"]] * int(port["sending"] != _NONE)))
