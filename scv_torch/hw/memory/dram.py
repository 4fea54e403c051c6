"""DRAM timing: channels, banks, row buffers, first-ready scheduling and refresh.

Requests are offered in order, and one whose queue is full holds up the rest. Channels meet nowhere
else, so each is brought up to date only when a request comes for it, and jumps between its events.
"""

import math
from collections import namedtuple
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import compiled, inlined, record_type
from scv_torch.hw.config import DRAMConfig

_NEVER = 1 << 62
_CLOSED = -1
_DRAIN_FROM, _DRAIN_TO = 0.8, 0.2  # Of the write queue.
_BUS_TURNAROUND = 2
_PLACE_BITS = 11  # For a place in the longest queue.

_NUMBERS = [spec.name for spec in fields(DRAMConfig) if spec.type is int]
_SHIFTS = ["channel_shift", "group_shift", "bank_shift", "row_shift"]
_Spec = namedtuple("_Spec", _NUMBERS + _SHIFTS)  # type: ignore[misc]
# next_* is the first cycle at which the timing table allows that command.
_CHANNEL = record_type(
    "tick planned size reads writes writing refresh_due next_activate next_read next_write "
    "next_refresh serving counted_until finish active activates accesses "
    "row_hits row_misses row_conflicts read_requests read_latency read_tag read_end"
)
_GROUP = record_type("next_activate next_read next_write")
_BANK = record_type("row hits next_activate next_read next_write next_precharge")
_REQUEST = record_type("line arrival tag", int32="row bank", int8="group write activated started")
NO_TAG = -1


class Channels(NamedTuple):
    """The DRAM's state. Each array has an entry for every channel."""

    channels: np.ndarray
    groups: np.ndarray
    banks: np.ndarray
    queues: np.ndarray
    activations: np.ndarray  # The last four.


def spec_of(config: DRAMConfig) -> Any:
    """The config's whole numbers, and where each field of a line's number starts."""
    sizes = {"row": config.rows, "bank": config.banks_per_group, "group": config.bank_groups}
    sizes |= {"column": config.lines_per_row, "channel": config.channels}
    shifts, bits = {}, 0
    for part in reversed(config.mapping.split("-")):
        shifts[f"{part}_shift"], bits = bits, bits + sizes[part].bit_length() - 1
    return _Spec(*(getattr(config, name) for name in _NUMBERS), *map(shifts.get, _SHIFTS))


def idle_channels(config: DRAMConfig) -> Channels:
    channels = np.zeros(config.channels, _CHANNEL)
    channels["tick"] = channels["refresh_due"] = config.refi
    channels["planned"] = -1
    count = config.bank_groups * config.banks_per_group
    banks = np.zeros((config.channels, count), _BANK)
    banks["row"] = _CLOSED
    return Channels(
        channels,
        np.zeros((config.channels, config.bank_groups), _GROUP),
        banks,
        np.zeros((config.channels, 2 * (config.queue_depth + count)), _REQUEST),
        np.full((config.channels, 4), -config.faw, np.int64),
    )


def twins_of(config: DRAMConfig, block_lines: int) -> int:
    """How many neighbouring channels every block covers. They behave alike, so only the first one's
    requests are timed, and each stands for that many."""
    return 1 if spec_of(config).channel_shift else math.gcd(block_lines, config.channels)


@dataclass(frozen=True)
class DRAMResult:
    """Times are in DRAM cycles.

    Attributes:
        active_cycles: Cycles with a request in service, summed over the channels.
        least_cycles: What the busiest channel's data bus or activation window needs, however fast
            the requests are offered.
    """

    requests: int
    cycles: int
    active_cycles: int
    least_cycles: int
    row_hits: int
    row_misses: int
    row_conflicts: int
    mean_read_latency: float

    @property
    def row_hit_rate(self) -> float:
        return self.row_hits / max(1, self.row_hits + self.row_misses + self.row_conflicts)

    @property
    def mean_access_time(self) -> float:
        return self.active_cycles / max(1, self.requests)


class DRAM:
    """Serves a trace, whose requests are `line << 1 | is_write` and each stand for `twins`.

    They come one a cycle, as from a trace in Ramulator, which is a quarter of what HBM's pins can
    carry. If `saturated`, they come as fast as the queues take them.
    """

    def __init__(self, config: DRAMConfig, twins: int = 1, saturated: bool = False) -> None:
        self._spec, self._twins, self._requests = spec_of(config), twins, 0
        self._state, self._spacing = idle_channels(config), 0 if saturated else twins
        self.now = 0  # When it took the latest request.

    def send(self, requests: np.ndarray, last: bool = False) -> None:
        self._requests += len(requests)
        self.now = _serve(self._spec, self._state, requests, self.now, self._spacing, last)

    def total(self, counter: str) -> int:
        return int(self._state.channels[counter].sum()) * self._twins

    def finish(self) -> DRAMResult:
        self.send(np.empty(0, np.int64), last=True)
        spec, channels = self._spec, self._state.channels
        bus = channels["accesses"].max() * spec.bl
        window = channels["activates"].max() * max(spec.faw / 4, spec.rrds)
        return DRAMResult(
            requests=self._requests * self._twins,
            cycles=max(self.now, int(channels["finish"].max())),
            active_cycles=self.total("active"),
            least_cycles=int(max(bus, window)),
            row_hits=self.total("row_hits"),
            row_misses=self.total("row_misses"),
            row_conflicts=self.total("row_conflicts"),
            mean_read_latency=self.total("read_latency") / max(1, self.total("read_requests")),
        )


@compiled
def _serve(spec: Any, state: Channels, requests: Any, now: int, spacing: int, last: bool) -> int:
    for request in requests:
        line, write = request >> 1, request & 1
        c = channel_of(spec, line)
        while state.channels[c].tick <= now or not has_room(spec, state, c, write):
            now = max(now, state.channels[c].tick)
            tick(spec, state, c)
        enqueue(spec, state, c, line, write, now, NO_TAG)
        now += spacing
    for c in range(spec.channels if last else 0):
        while state.channels[c].size:
            tick(spec, state, c)
    return now


@inlined
def channel_of(spec: Any, line: int) -> int:
    return line >> spec.channel_shift & (spec.channels - 1)


@inlined
def has_room(spec: Any, state: Channels, c: int, write: int) -> bool:
    channel = state.channels[c]
    waiting = channel.writes if write else channel.reads
    return waiting < spec.queue_depth and channel.size < state.queues.shape[1]


@inlined
def enqueue(spec: Any, state: Channels, c: int, line: int, write: int, now: int, tag: int) -> bool:
    """False if a queued write has answered the request. The channel has room, and is up to date."""
    channel, queues = state.channels[c], state.queues
    if not write:
        channel.read_requests += 1
        for k in range(channel.size if channel.writes else 0):
            queued = queues[c, k]
            if queued.line == line and queued.write == 1 and not queued.activated:
                channel.read_latency += 1
                return False
    new = queues[c, channel.size]
    new.line, new.arrival, new.tag = line, now, tag
    new.write, new.activated, new.started = write, 0, 0
    new.row = line >> spec.row_shift & (spec.rows - 1)
    new.group = line >> spec.group_shift & (spec.bank_groups - 1)
    new.bank = (line >> spec.bank_shift & (spec.banks_per_group - 1)) * spec.bank_groups + new.group
    channel.size += 1
    channel.writes += write
    channel.reads += 1 - write
    channel.tick, channel.planned = now + 1, -1
    return True


@inlined
def tick(spec: Any, state: Channels, c: int) -> None:
    """Issues the channel's best command, if one is ready, and sets the time of its next tick.

    If that is a read, `read_tag` is its request's, and its data has arrived at `read_end`.
    """
    channel = state.channels[c]
    t, channel.read_tag = channel.tick, NO_TAG
    if channel.writing:
        channel.writing = channel.writes >= int(_DRAIN_TO * spec.queue_depth) or channel.reads == 0
    else:
        channel.writing = channel.writes > int(_DRAIN_FROM * spec.queue_depth) or channel.reads == 0
    refreshing = t >= channel.refresh_due
    ready, chosen = t, channel.planned
    if chosen < 0:
        ready, chosen = _choose(spec, state, c, t, refreshing)
    channel.planned = -1
    if ready == t:
        _issue(spec, state, c, chosen, t)
        channel.tick = t + 1
    elif refreshing:
        channel.tick = min(ready, _refresh(spec, channel, state.banks, c, t))
    elif ready < channel.refresh_due:
        channel.tick, channel.planned = ready, chosen  # Unless another request comes first.
    else:
        channel.tick = channel.refresh_due


@inlined
def _choose(spec: Any, state: Channels, c: int, t: int, refreshing: bool) -> tuple[int, int]:
    """The first cycle from t in which any request can go, and the one that goes then.

    Requests that opened their row come first, then the rest; within each, the oldest ready one.
    Past the cap on row hits, only the oldest of its class may go, and only if no other can.
    """
    channel, best, seen = state.channels[c], _NEVER, 0
    served = -1 if refreshing else channel.writing
    activated_left = channel.size - channel.reads - channel.writes
    for k in range(channel.size):
        request = state.queues[c, k]
        if not request.activated | (request.write == served):
            continue
        bank, group = state.banks[c, request.bank], state.groups[c, request.group]
        # All are worked out, because which of them counts cannot be predicted by the host.
        to_read = max(bank.next_read, group.next_read, channel.next_read)
        to_write = max(bank.next_write, group.next_write, channel.next_write)
        to_activate = max(bank.next_activate, group.next_activate, channel.next_activate)
        to_close, hits = bank.next_precharge, bank.row == request.row
        ready = to_activate if bank.row == _CLOSED else to_close
        ready = (to_write if request.write else to_read) if hits else ready
        rank, is_capped = 2 - 2 * request.activated, hits & (bank.hits > spec.row_hit_cap)
        order = (max(0, ready - t) << 2 | rank + is_capped) << _PLACE_BITS | k
        best = min(best, _NEVER if is_capped & (seen >> rank & 1) else order)
        seen, activated_left = seen | 1 << rank, activated_left - request.activated
        if best >> _PLACE_BITS <= (0 if activated_left else 2):  # No later one can come first.
            break
    if best == _NEVER:
        return _NEVER, -1
    return t + (best >> _PLACE_BITS + 2), best & ((1 << _PLACE_BITS) - 1)


@inlined
def _issue(spec: Any, state: Channels, c: int, k: int, t: int) -> None:
    """The request's next command: precharge, activate, or the read or write that ends it."""
    channel, queues, activations = state.channels[c], state.queues, state.activations
    request = queues[c, k]
    group, bank = state.groups[c, request.group], state.banks[c, request.bank]
    if not request.started:
        request.started = 1
        channel.row_hits += bank.row == request.row
        channel.row_misses += bank.row == _CLOSED
        channel.row_conflicts += bank.row != request.row and bank.row != _CLOSED
        if channel.serving == 0:
            channel.counted_until = max(channel.counted_until, t)
        channel.serving += 1
    if bank.row != request.row and bank.row != _CLOSED:
        _precharge(spec, channel, bank, t)
        return
    if not request.activated:
        channel.writes -= request.write
        channel.reads -= 1 - request.write
    if bank.row == _CLOSED:
        request.activated, bank.row, bank.hits = 1, request.row, 0
        bank.next_read, bank.next_write = t + spec.rcdr, t + spec.rcdw
        bank.next_activate, bank.next_precharge = t + spec.rc, t + spec.ras
        group.next_activate = t + spec.rrdl
        activations[c, channel.activates & 3] = t
        channel.activates += 1
        fourth_last = activations[c, channel.activates & 3]
        channel.next_activate = max(t + spec.rrds, fourth_last + spec.faw)
        return

    gap, end = max(spec.bl, spec.ccds), t
    if request.write:
        written = t + spec.cwl + spec.bl
        channel.next_write, group.next_write = t + gap, t + spec.ccdl
        channel.next_read = max(channel.next_read, written + spec.wtrs)
        group.next_read = max(group.next_read, written + spec.wtrl)
        bank.next_precharge = max(bank.next_precharge, written + spec.wr)
    else:
        end = t + spec.cl + spec.bl
        channel.next_read, group.next_read = t + gap, t + spec.ccdl
        turned = t + spec.cl + gap + _BUS_TURNAROUND - spec.cwl
        channel.next_write = max(channel.next_write, turned)
        bank.next_precharge = max(bank.next_precharge, t + spec.rtp)
        channel.read_latency += end - request.arrival
        channel.read_tag, channel.read_end = request.tag, end
    bank.hits += 1
    channel.accesses += 1
    channel.serving -= 1
    channel.active += max(0, end - channel.counted_until)
    channel.counted_until = channel.finish = max(channel.counted_until, end)
    channel.size -= 1
    for later in range(k, channel.size):
        queues[c, later] = queues[c, later + 1]


@inlined
def _precharge(spec: Any, channel: Any, bank: Any, t: int) -> None:
    bank.row = _CLOSED
    bank.next_activate = max(bank.next_activate, t + spec.rp)
    channel.next_refresh = max(channel.next_refresh, t + spec.rp)


@inlined
def _refresh(spec: Any, channel: Any, banks: Any, c: int, t: int) -> int:
    """Closes all rows at once, then refreshes. Returns when it can take its next step."""
    closable = -1
    for b in range(banks.shape[1]):
        if banks[c, b].row != _CLOSED:
            closable = max(closable, banks[c, b].next_precharge)
    ready = closable if closable >= 0 else channel.next_refresh
    if ready > t:
        return ready
    if closable >= 0:
        for b in range(banks.shape[1]):
            _precharge(spec, channel, banks[c, b], t)
    else:
        channel.next_refresh = t + spec.rfc
        channel.next_activate = max(channel.next_activate, t + spec.rfc)
        channel.refresh_due += spec.refi
    return t + 1
