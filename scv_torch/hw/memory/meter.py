"""The DRAM's time for the traffic alone, and the paper's mean access time (section V-E)."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from scv_torch.hw.config import LINE_BYTES, HardwareConfig
from scv_torch.hw.costs import Costs
from scv_torch.hw.memory import OPERANDS
from scv_torch.hw.memory.dram import DRAM, twins_of
from scv_torch.hw.memory.trace import TraceWriter

# The paper's access time adds up the active cycles of its HBM's eight channels. Taking it as eight
# times their mean keeps that figure, and stops a DRAM with fewer channels from seeming faster.
_LINES_OF_AN_ACCESS = 8


class Meter:
    """Sends the caches' misses through the DRAM as a trace: once at Ramulator's pace, and once as
    fast as they are taken."""

    def __init__(
        self, config: HardwareConfig, block_lines: int, trace: TraceWriter | None = None
    ) -> None:
        self._lines, self._trace = block_lines, trace
        self._twins = twins_of(config.dram, block_lines)
        self._paced, self._saturated = (DRAM(config.dram, self._twins, on) for on in (False, True))

    def send(self, missed: Sequence[np.ndarray]) -> None:
        """What the processors have missed, side by side."""
        requests = _interleaved(missed)
        lines = _as_lines(requests, self._lines, self._twins)
        self._paced.send(lines)
        self._saturated.send(lines)
        if self._trace:
            self._trace(_as_lines(requests, self._lines, 1))

    def reading(self, is_last: bool = False) -> Counter[str]:
        """So far, in DRAM cycles."""
        if is_last:
            self._paced.finish()
        return Counter(
            saturated=self._saturated.finish().cycles if is_last else self._saturated.now,
            active=self._paced.total("active"),
            row_hits=self._paced.total("row_hits"),
        )


def memory_costs(
    config: HardwareConfig,
    traffic: Mapping[str, float],
    reading: Mapping[str, float],
    row_lines: int,
    processors: int,
) -> Costs:
    clock = config.dram.cycle_ns * config.clock_ghz
    moved = {name: round(count) for name, count in traffic.items()}
    requests = sum(moved.get(f"{each}_cache_bytes", 0) for each in OPERANDS) // LINE_BYTES
    # A miss waits for as long as the mean channel is busy with a row for every processor.
    busy = max(reading["active"] / config.dram.channels, reading["saturated"]) * clock
    return Costs(
        **moved,
        dram_cycles=math.ceil(reading["saturated"] * clock),
        dram_row_hits=round(reading["row_hits"]),
        dram_active_cycles=round(reading["active"] * clock),
        dram_access_cycles=round(busy * max(_LINES_OF_AN_ACCESS, row_lines) * processors),
        cache_active_cycles=requests * config.cache_latency,
    )


def _interleaved(streams: Sequence[np.ndarray]) -> np.ndarray:
    """The processors' requests as DRAM sees them, each stream spread evenly over the whole."""
    if len(streams) == 1:
        return streams[0]
    times = np.concatenate([np.arange(len(each)) / max(1, len(each)) for each in streams])
    return np.concatenate(streams)[np.argsort(times, kind="stable")]


def _as_lines(requests: np.ndarray, lines: int, step: int) -> np.ndarray:
    first = (requests >> 3) * lines << 1 | requests & 1
    return (first[:, None] + 2 * np.arange(0, lines, step)).ravel()
