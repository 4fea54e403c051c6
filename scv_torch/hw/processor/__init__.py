"""The graph processors, stepped cycle by cycle. `clock` has the loop over their `state`."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw import rings
from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.memory import link, port
from scv_torch.hw.memory.traffic import Piece
from scv_torch.hw.processor import clock
from scv_torch.hw.processor.arithmetic import Operands, blank_numbers
from scv_torch.hw.processor.state import COUNTS, NO_ASSIGNMENT, Log, Rules, idle_machine


class Memory(NamedTuple):
    """What lies behind the pads, for processors whose misses are timed."""

    config: HardwareConfig
    block_lines: int


class Processors:
    """They take their commands a piece at a time, and where the pieces are cut changes nothing.

    With a `memory`, they wait for their caches and the DRAM that they share. Without one, a miss
    takes `rules.miss_cycles`.
    """

    def __init__(
        self,
        rules: Rules,
        rows: int,
        assignment: np.ndarray = NO_ASSIGNMENT,
        memory: Memory | None = None,
        count: int = 1,
        log: Log | None = None,
    ) -> None:
        self._rules, self._log = rules._replace(miss_cycles=float(rules.miss_cycles)), log
        self._machine = idle_machine(rules, count, rows, assignment)
        self._ports: Any = memory and port.idle_ports(*memory, count)
        self._link: Any = memory and link.idle_link(memory.config.dram)
        self.numbers: Any = blank_numbers(rules, count, rows) if rules.reduction else None

    def feed(self, p: int, piece: Piece, operands: Operands | None = None) -> None:
        machine, control = self._machine, self._machine.control[p]
        active = np.flatnonzero(machine.vpes["waiting"][p])
        heads = machine.queues["start"][p, active, machine.vpes["head"][p, active]]
        control["oldest"] = heads.min(initial=control["cursor"])
        held = int(control["fed"] - control["oldest"]) + len(piece.work.row)
        self._machine = machine._replace(commands=rings.with_room(machine.commands, held))
        if operands is not None:
            grown = Operands(*(rings.with_room(ring, held) for ring in self.numbers.operands))
            self.numbers = self.numbers._replace(operands=grown)
            for ring, items in zip(grown, operands, strict=True):
                rings.put(ring, p, int(control["fed"]), items)
        if self._ports:
            self._make_room_in_port(p, piece)
        clock.take_in(self._rules, self._machine, self._ports, p, piece, clock.SOURCES)

    def run(self, until: int = port.NEVER) -> int | None:
        """Runs until a processor needs more commands, and returns its number. It returns None at
        the end, or once the first processor has queued `until` commands."""
        state = self._machine, self._ports, self._link, self.numbers, self._log
        p = clock.run(self._rules, *state, until, clock.SOURCES)
        if p != clock.STOPPED:
            return p
        control = self._machine.control
        if control["cursor"][0] < until and not control["is_done"].all():
            raise RuntimeError("the simulated machine is deadlocked, which is a fault of scv_torch")
        return None

    @property
    def finish(self) -> int:
        """The cycle at which the last result can be read."""
        return int(self._machine.control["finish"].max())

    def reading(self) -> Counter[str]:
        """The `cycles` so far, and what the processors have counted. At the end, that is until the
        results are in DRAM: a processor waits for the others, and then all wait for the writes."""
        control, counts = self._machine.control, self._machine.counts
        found = Counter({name: int(counts[name].sum()) for name in COUNTS.names or ()})
        found["cycles"] = latest = int(control["cycle"].max())
        found["idle"] += self._rules.vpes * int((latest - control["cycle"]).sum())
        if self._ports and control["is_done"].all():
            limits = self._ports.limits
            written = math.ceil(self._link.dram.channels["finish"].max() * limits.dram_cycle)
            moved = -(-int(self._ports.ports["moved_bytes"].max()) // limits.bytes_per_cycle)
            found["cycles"] = max(latest, written, moved)
            waited = self._rules.vpes * len(control) * (found["cycles"] - latest)
            found["bandwidth_stall"] += waited
        return found

    def _make_room_in_port(self, p: int, piece: Piece) -> None:
        ports, control = self._ports, self._machine.control[p]
        fed, misses = (int(ports.ports[p][name]) for name in ("fed", "misses"))
        oldest = port.oldest_transfer(ports, p)
        if control["oldest"] < control["fed"]:
            commands = self._machine.commands[p]
            oldest = min(oldest, int(commands[control["oldest"] % len(commands)]["transfer"]))
        transfers = ports.transfers[p]
        first_miss = transfers[oldest % len(transfers)]["first_miss"] if oldest < fed else misses
        most_new = min(piece.accesses.ends.size, len(piece.accesses.requests)) + 1
        self._ports = ports._replace(
            transfers=rings.with_room(ports.transfers, fed - oldest + most_new),
            missed=rings.with_room(ports.missed, misses - int(first_miss) + len(piece.missed)),
        )
        rings.put(self._ports.missed, p, misses, piece.missed)
