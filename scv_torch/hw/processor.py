"""One graph processor, stepped cycle by cycle.

In each cycle the arbiter hands runs of commands to the queues, and then every VPE tries to issue
one beat: `pes` features of the command at the head of its queue. A run is a stretch of commands
for one output row. Cycles in which every unit waits are skipped.
"""

from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import compiled, inlined, record_type
from scv_torch.hw.dataflows.base import Work
from scv_torch.hw.memory.pads import NO_MISSES, Misses

REDUCTIONS = {"sum": 1, "max": 2, "min": 3}
_SUM, _MAX = REDUCTIONS["sum"], REDUCTIONS["max"]
_NEVER = 1 << 62
_RECENT = 32  # Issues that a VPE remembers: a power of two above the longest write latency.
_FORWARDING_DISTANCE = 2

_CONTROL = record_type("cycle cursor run_end slot outstanding dropped next_buffer finish")
_VPE = record_type("head tail waiting prepared ready row col beat kept issued written")
_RUN = record_type("start end")
_ISSUE = record_type("cycle row beat writes")
_ROW = np.dtype([("readable", np.int64), ("runs", np.int32), ("vpe", np.int32)], align=True)
_COUNTS = record_type(
    "busy idle bank_stall hazard_stall feature_stall partial_sum_stall macs accumulates forwards "
    "broadcasts adjacency_reads feature_reads partial_sum_reads partial_sum_writes"
)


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
    miss_cycles: int = 0
    reduction: int = 0  # Zero unless numbers are carried.


class Processor:
    """Takes its commands a piece at a time. Where the pieces are cut changes nothing."""

    def __init__(
        self,
        rules: Rules,
        rows: int,
        features: np.ndarray | None = None,
        output: np.ndarray | None = None,
    ) -> None:
        self._rules = rules
        self._control, self._counts = np.zeros(1, _CONTROL), np.zeros(1, _COUNTS)
        self._vpes = np.zeros(rules.vpes, _VPE)
        self._queues = np.zeros((rules.vpes, 1 << rules.queue_depth.bit_length()), _RUN)
        self._machine = (
            np.zeros((rules.vpes, _RECENT), _ISSUE),
            np.zeros(rows, _ROW),
            np.zeros(4 * rules.banks, np.int32),  # Ports in use: A, Z, PS reads, PS writes.
            np.zeros((rules.banks, rules.bank_ports), np.int64),  # The addresses on Z's ports.
            np.zeros(rules.prefetch_rows, np.int64),  # When each prefetch buffer fell free.
        )
        nothing = np.zeros((0, 0))
        self._numbers = (
            nothing if features is None else features,
            nothing if output is None else output,
            np.zeros((rules.vpes, _RECENT, rules.pes if rules.reduction else 0)),
        )
        no_index = np.empty(0, np.int32)
        # The commands not yet retired, their misses, and when each one's feature row arrives.
        self._pending: tuple[np.ndarray, ...] = (
            *Work(no_index, no_index),
            *NO_MISSES,
            np.empty(0, np.int64),
        )

    def feed(self, work: Work, misses: Misses = NO_MISSES) -> None:
        control = self._control[0]
        active = np.flatnonzero(self._vpes["waiting"])
        heads = self._queues["start"][active, self._vpes["head"][active]]
        done = int(heads.min(initial=control["cursor"]))
        self._queues["start"] -= done
        self._queues["end"] -= done
        control["cursor"] -= done
        control["run_end"] -= done
        control["dropped"] += done
        fresh = (*work, *misses, np.zeros(len(misses.fetched_back), np.int64))
        pairs = zip(self._pending, fresh, strict=True)
        self._pending = tuple(np.concatenate([old[done:], new]) for old, new in pairs)
        self._run(last=False)

    def finish(self) -> tuple[int, dict[str, int]]:
        """The cycle at which the last result can be read, and what was counted until then."""
        self._run(last=True)
        counts = dict(zip(_COUNTS.names or (), self._counts[0].item(), strict=True))
        return int(self._control["finish"][0]), counts

    def _run(self, last: bool) -> None:
        state = (self._control, self._counts, self._vpes, self._queues)
        _step(self._rules, state, self._machine, self._pending, self._numbers, last)


@compiled
def _step(rules: Rules, state: Any, machine: Any, pending: Any, numbers: Any, last: bool) -> None:
    control, counts, vpes, queues = state[0][0], state[1][0], state[2], state[3]
    recent, rows, ports, feature_ports, buffers = machine
    row, col, skipped, value, fetched_back, reloads, arrival = pending
    beats = -(-rules.width // rules.pes)
    queue_mask, bank_mask, half_ports = queues.shape[1] - 1, rules.banks - 1, rules.bank_ports // 2
    t = control.cycle
    first = t % rules.vpes  # Priority at the banks rotates.

    while True:
        wake = _arbitrate(rules, t, control, vpes, queues, rows, row, skipped, last)
        if wake < 0 or (control.outstanding == 0 and control.cursor == len(row)):
            break
        if rules.reduction:
            _write_back(rules, t, vpes, recent, numbers)
        for port in range(len(ports)):
            ports[port] = 0
        idle = 0
        for turn in range(first, first + rules.vpes):
            v = turn if turn < rules.vpes else turn - rules.vpes
            vpe = vpes[v]
            if vpe.waiting == 0:
                idle += 1
                continue
            run = queues[v, vpe.head]
            i = run.start
            if not vpe.prepared:
                vpe.prepared, vpe.row, vpe.col = 1, row[i], col[i]
                if rules.miss_cycles:
                    source = i - fetched_back[i]
                    vpe.ready = _fetch(
                        rules, t, control, counts, buffers, arrival, source, reloads[i]
                    )
            if vpe.ready > t:
                wake = min(wake, vpe.ready)
                continue
            wake, beat = t + 1, vpe.beat

            # A sum that is not yet readable comes from the accumulator or the output buffer.
            earlier, distance = vpe.issued - 1, vpe.kept
            while rules.hazard_handling and distance == 0 and earlier >= 0:
                issue = recent[v, earlier & (_RECENT - 1)]
                if t - issue.cycle >= rules.write_latency:
                    break
                if issue.row == vpe.row and issue.beat == beat:
                    distance = t - issue.cycle
                else:
                    earlier -= 1
            if distance > _FORWARDING_DISTANCE:
                counts.hazard_stall += 1
                continue
            # Memory mode: the sum stays in the accumulator if the next command adds to it.
            keeps = False
            if beats == 1 and rules.hazard_handling and vpe.waiting > 1:
                following = queues[v, (vpe.head + 1) & queue_mask].start
                keeps = i + 1 < run.end or row[following] == vpe.row

            a_port = (i + control.dropped) & bank_mask
            z_bank, z_address = (vpe.col + beat) & bank_mask, vpe.col * beats + beat
            z_port = rules.banks + z_bank
            read_port = 2 * rules.banks + ((vpe.row + beat) & bank_mask)
            write_port = read_port + rules.banks
            broadcast = False
            for port in range(ports[z_port]):
                broadcast |= feature_ports[z_bank, port] == z_address
            if (
                (beat == 0 and ports[a_port] == rules.bank_ports)
                or (ports[z_port] == rules.bank_ports and not broadcast)
                or (distance == 0 and ports[read_port] == half_ports)
                or (not keeps and ports[write_port] == half_ports)
            ):
                counts.bank_stall += 1
                continue
            if not broadcast:
                feature_ports[z_bank, ports[z_port]] = z_address
                ports[z_port] += 1
            ports[a_port] += beat == 0
            ports[read_port] += distance == 0
            ports[write_port] += not keeps

            counts.busy += 1
            counts.macs += min(rules.pes, rules.width - beat * rules.pes)
            counts.accumulates += distance == 1
            counts.forwards += distance == 2
            counts.broadcasts += broadcast
            counts.adjacency_reads += beat == 0
            counts.feature_reads += not broadcast
            counts.partial_sum_reads += distance == 0
            counts.partial_sum_writes += not keeps
            if rules.reduction:
                _multiply_add(rules, v, vpe, value[i], earlier if distance else -1, numbers)
            issue = recent[v, vpe.issued & (_RECENT - 1)]
            issue.cycle, issue.row, issue.beat, issue.writes = t, vpe.row, beat, not keeps
            vpe.issued += 1
            vpe.kept, vpe.beat = keeps, beat + 1
            if vpe.beat == beats:
                vpe.beat, vpe.prepared = 0, 0
                vpe.waiting -= 1
                run.start += 1
                if run.start == run.end:
                    vpe.head = (vpe.head + 1) & queue_mask
                    control.outstanding -= 1
                    rows[vpe.row].runs -= 1
                    rows[vpe.row].readable = control.finish = t + rules.write_latency

        counts.idle += idle * (wake - t)
        first += wake - t
        if first >= rules.vpes:
            first %= rules.vpes
        t = wake

    control.cycle = t
    if last:
        counts.idle += (control.finish - t) * rules.vpes
        if rules.reduction:
            _write_back(rules, control.finish, vpes, recent, numbers)


@inlined
def _arbitrate(
    rules: Rules,
    t: int,
    control: Any,
    vpes: Any,
    queues: Any,
    rows: Any,
    row: Any,
    skipped: Any,
    last: bool,
) -> int:
    """Queues runs in order. Returns when to try again, or -1 if it needs more commands.

    The generator's time is kept in slots, of which a cycle has `arbiter_width`.
    """
    now = t * rules.arbiter_width
    while control.cursor < len(row):
        start = control.cursor
        if control.run_end == start:
            end = start + 1
            while end < len(row) and row[end] == row[start]:
                end += 1
            if end == len(row) and not last:
                return -1
            control.run_end, control.slot = end, max(control.slot, now)
            for i in range(start, min(end, len(skipped))):
                control.slot += skipped[i]
        if control.slot >= now + rules.arbiter_width:
            return control.slot // rules.arbiter_width

        target = rows[row[start]]
        if rules.fixed_rows:
            v = row[start] % rules.vpes
        elif rules.hazard_handling and (target.runs > 0 or target.readable > t):
            v = target.vpe
        else:
            shortest = _NEVER
            for other in range(rules.vpes):
                shortest = min(shortest, vpes[other].waiting << 8 | other)
            v = shortest & 0xFF
        vpe = vpes[v]
        if vpe.waiting >= rules.queue_depth:
            return target.readable if target.readable > t else _NEVER

        run = queues[v, vpe.tail]
        run.start, run.end = start, control.run_end
        vpe.tail = (vpe.tail + 1) & (queues.shape[1] - 1)
        vpe.waiting += run.end - start
        target.vpe = v
        target.runs += 1
        control.outstanding += 1
        control.cursor, control.slot = run.end, max(control.slot, now) + 1
    return _NEVER


@inlined
def _fetch(
    rules: Rules,
    t: int,
    control: Any,
    counts: Any,
    buffers: Any,
    arrival: Any,
    source: int,
    reloads: bool,
) -> int:
    """When a command's operands are in the pads. Command `source` fetches its feature row."""
    features = t
    if source >= 0:
        if arrival[source] == 0:
            arrival[source] = _request(rules, t, control, buffers, rules.rows_per_fetch, True)
        features = max(t, arrival[source])
    ready = features
    if reloads:
        ready = max(ready, _request(rules, t, control, buffers, 1, rules.prefetch_partial_sums))
    counts.feature_stall += features - t
    counts.partial_sum_stall += ready - features
    return ready


@inlined
def _request(rules: Rules, t: int, control: Any, buffers: Any, rows: int, known: bool) -> int:
    if not known or len(buffers) == 0:
        return t + rows * rules.miss_cycles
    # The prefetcher asked for the row as soon as a buffer had handed its last one to the pad.
    for _ in range(rows):
        t = max(t, buffers[control.next_buffer] + rules.miss_cycles)
        buffers[control.next_buffer] = t
        control.next_buffer = (
            0 if control.next_buffer + 1 == len(buffers) else control.next_buffer + 1
        )
    return t


@inlined
def _multiply_add(rules: Rules, v: int, vpe: Any, scale: float, earlier: int, numbers: Any) -> None:
    features, output, results = numbers
    offset = vpe.beat * rules.pes
    for pe in range(min(rules.pes, rules.width - offset)):
        total = output[vpe.row, offset + pe]
        if earlier >= 0:
            total = results[v, earlier & (_RECENT - 1), pe]
        product = scale * features[vpe.col, offset + pe]
        if rules.reduction == _SUM:
            total += product
        elif product != product or (
            product > total if rules.reduction == _MAX else product < total
        ):
            total = product
        results[v, vpe.issued & (_RECENT - 1), pe] = total


@inlined
def _write_back(rules: Rules, t: int, vpes: Any, recent: Any, numbers: Any) -> None:
    """Stores the results whose write latency has passed."""
    _, output, results = numbers
    for v in range(rules.vpes):
        vpe = vpes[v]
        while vpe.written < vpe.issued:
            place = vpe.written & (_RECENT - 1)
            issue = recent[v, place]
            if issue.cycle + rules.write_latency > t:
                break
            offset = issue.beat * rules.pes
            for pe in range(min(rules.pes, rules.width - offset) if issue.writes else 0):
                output[issue.row, offset + pe] = results[v, place, pe]
            vpe.written += 1
