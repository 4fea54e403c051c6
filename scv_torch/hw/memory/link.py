"""The DRAM that the ports share, in time. It takes their blocks in order, and answers each line
when the timing table lets it. Times here are in DRAM cycles, unless they are a wake's."""

from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import inlined, record_type
from scv_torch.hw.config import DRAMConfig
from scv_torch.hw.memory import dram, port
from scv_torch.hw.memory.port import NEVER, Ports
from scv_torch.hw.rings import item

# The next tick of a channel that has work, the lines taken of the first outgoing block, and
# whether its next line waits for room.
_LINK = record_type("tick taken is_blocked")


class Link(NamedTuple):
    link: np.ndarray
    spec: Any
    dram: dram.Channels


def idle_link(config: DRAMConfig) -> Link:
    return Link(np.array([(NEVER, 0, 0)], _LINK), dram.spec_of(config), dram.idle_channels(config))


@inlined
def run_until(state: Link, ports: Ports, wakes: Any, wake: int) -> int:
    """Runs until a processor or a port next wakes, which is at `wake` or sooner. Returns when."""
    link, ends = state.link[0], ports.outgoing_ends
    while True:
        now = link.tick
        if ends[0] < ends[1] and not link.is_blocked:
            now = min(now, item(ports.outgoing, 0, ends[0]).time)
        if now == NEVER or (wake < NEVER and now * ports.limits.dram_cycle > wake):
            return wake
        link.tick = NEVER
        for c in range(0, state.spec.channels, ports.limits.twins):
            channel = state.dram.channels[c]
            if channel.size and channel.tick <= now:
                dram.tick(state.spec, state.dram, c)
                if channel.read_tag != dram.NO_TAG:
                    woken = _answer(ports, wakes, channel.read_tag, channel.read_end)
                    wake = min(wake, woken)
            if channel.size:
                link.tick = min(link.tick, channel.tick)
        wake = min(wake, _take(state, ports, wakes, now))


@inlined
def _take(state: Link, ports: Ports, wakes: Any, now: int) -> int:
    """Queues the lines that have come, until one finds no room."""
    link, ends, wake = state.link[0], ports.outgoing_ends, NEVER
    link.is_blocked = 0
    while ends[0] < ends[1]:
        block = item(ports.outgoing, 0, ends[0])
        if block.time > now:
            break
        line, write = (
            (block.request >> 3) * ports.limits.block_lines + link.taken,
            block.request & 1,
        )
        c = dram.channel_of(state.spec, line)
        while state.dram.channels[c].tick <= now:  # It was idle, and has only been refreshing.
            dram.tick(state.spec, state.dram, c)
        if not dram.has_room(state.spec, state.dram, c, write):
            link.is_blocked = 1
            break
        if dram.enqueue(state.spec, state.dram, c, line, write, now, block.tag):
            link.tick = min(link.tick, now + 1)
        else:
            wake = min(wake, _answer(ports, wakes, block.tag, now + 1))
        if write:  # Nobody waits for it any longer.
            p = block.tag % len(wakes)
            wake = min(wake, port.give_credit(ports, p, _cycle(ports, now)))
        link.taken += ports.limits.twins
        if link.taken == ports.limits.block_lines:
            link.taken = 0
            ends[0] += 1
    return wake


@inlined
def _answer(ports: Ports, wakes: Any, tag: int, end: int) -> int:
    number, p = (tag, 0) if len(wakes) == 1 else divmod(tag, len(wakes))
    time = _cycle(ports, end)
    return min(port.arrive(ports, wakes, p, number, time), port.give_credit(ports, p, time))


@inlined
def _cycle(ports: Ports, dram_cycle: int) -> Any:
    return np.int64(np.ceil(dram_cycle * ports.limits.dram_cycle))
