"""What each VPE did over a window of cycles, as Trace Event JSON, which Perfetto opens."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.costs import VPE_STATES
from scv_torch.hw.processor.state import BANDWIDTH_STALL, IDLE, LOG_ENTRY, Log
from scv_torch.storage.atomic import FilePath, write_text

_VERSION = 1
DEFAULT_CYCLES = 2000
MOST_VPE_CYCLES = 1 << 22
_STATES = list(VPE_STATES.values())


def checked_window(window: Sequence[int], config: HardwareConfig) -> tuple[int, int]:
    whole = isinstance(window, Sequence) and all(isinstance(n, int | np.integer) for n in window)
    if not whole or len(window) != 2 or not 0 <= window[0] < window[1]:
        raise ValueError(f"a window is a first cycle and a later one to stop at (got {window!r})")
    most = MOST_VPE_CYCLES // (config.processors * config.vpes)
    if window[1] - window[0] > most:
        raise ValueError(f"on this machine, a window is at most {most:,} cycles long")
    return int(window[0]), int(window[1])


def default_window(start: int, config: HardwareConfig) -> tuple[int, int]:
    return start, start + min(DEFAULT_CYCLES, MOST_VPE_CYCLES // (config.processors * config.vpes))


class Timeline:
    """`now` is the cycle, counted from the stream's start, at which the next slice begins."""

    def __init__(self, config: HardwareConfig, start: int, stop: int) -> None:
        self._config, self._start, self._stop = config, start, stop
        self.now = 0
        self._entries = np.zeros((config.processors, config.vpes, stop - start), LOG_ENTRY)
        self._entries["state"] = IDLE
        self._ops: list[dict[str, Any]] = []

    def shows(self, cycles: int) -> bool:
        """Whether the window holds any of the next `cycles`."""
        return max(self.now, self._start) < min(self.now + cycles, self._stop)

    def log(self) -> Log:
        return Log(self._entries, self._start - self.now)

    def end_slice(self, finish: int, cycles: int) -> None:
        """From `finish` on, the VPEs wait for the last write-backs."""
        first, last = (max(0, self.now + n - self._start) for n in (finish, cycles))
        self._entries["state"][:, :, first:last] = BANDWIDTH_STALL
        self.now += cycles

    def begin_op(self, name: str, cycles: int) -> None:
        first, last = max(self.now, self._start), min(self.now + cycles, self._stop)
        self._ops.append(self._event(name, self._config.processors, 0, first, last))

    def save(self, path: FilePath) -> None:
        about = {"version": _VERSION, "window": [self._start, self._stop]}
        trace = {"displayTimeUnit": "ns", "otherData": about, "traceEvents": list(self._events())}
        write_text(path, json.dumps(trace, separators=(",", ":")) + "\n")

    def _events(self) -> Iterator[dict[str, Any]]:
        yield self._naming("process", "ops", self._config.processors, 0)
        yield from self._ops
        for p, vpes in enumerate(self._entries):
            yield self._naming("process", f"processor {p}", p, 0)
            for v, entries in enumerate(vpes):
                yield self._naming("thread", f"VPE {v}", p, v)
                starts = np.flatnonzero(np.append(True, entries[1:] != entries[:-1])).tolist()
                for first, last in zip(starts, [*starts[1:], len(entries)], strict=True):
                    state, row, col = entries[first].item()
                    span = self._start + first, self._start + last
                    event = self._event(_STATES[state], p, v, *span)
                    if state not in (IDLE, BANDWIDTH_STALL):
                        event["args"] |= {"row": row, "col": col}
                    yield event

    def _event(self, name: str, process: int, vpe: int, first: int, last: int) -> dict[str, Any]:
        per_microsecond = 1e3 * self._config.clock_ghz
        return {
            "name": name,
            "ph": "X",
            "pid": process + 1,
            "tid": process * self._config.vpes + vpe + 1,
            "ts": first / per_microsecond,
            "dur": (last - first) / per_microsecond,
            "args": {"cycle": first, "cycles": last - first},
        }

    def _naming(self, kind: str, name: str, process: int, vpe: int) -> dict[str, Any]:
        track = {key: self._event("", process, vpe, 0, 0)[key] for key in ("pid", "tid")}
        return {"name": f"{kind}_name", "ph": "M", **track, "args": {"name": name}}
