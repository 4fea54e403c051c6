"""The first step of sampling: taking commands through the pads and the cache without timing them.

That is cheap. It counts the traffic, and it shows how the work is spread over the windows into
which the commands are cut.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import compiled
from scv_torch.hw.memory.pads import SUMS
from scv_torch.hw.memory.traffic import Piece
from scv_torch.hw.slice import Slice

_STRETCHES = 32
# What is counted in each window, as the causes of its time.
LOADS = ("commands", "requests", "misses", "scattered misses", "idle steps")
_NEARBY_BLOCKS = 4


class Stretch(NamedTuple):
    """Commands that were surveyed, after those from `warm_from` had filled the cache."""

    warm_from: int
    start: int
    stop: int


class Survey(NamedTuple):
    stretches: list[Stretch]
    traffic: list[Counter[str]]  # Of each stretch.
    window: int  # In commands. A stretch's last may be shorter.
    loads: np.ndarray  # [windows, LOADS]

    @property
    def is_complete(self) -> bool:
        return len(self.stretches) == 1

    @property
    def windows(self) -> list[range]:
        return [
            range(start, min(start + self.window, each.stop))
            for each in self.stretches
            for start in range(each.start, each.stop, self.window)
        ]

    @property
    def misses_per_window(self) -> float:
        return float(self.loads[:, LOADS.index("misses")].mean())

    def merged(self, count: int) -> "Survey":
        """With windows that are so many times as long."""
        loads = self.loads.reshape(len(self.stretches), -1, len(LOADS))
        loads = np.add.reduceat(loads, np.arange(0, loads.shape[1], count), axis=1)
        return self._replace(window=self.window * count, loads=loads.reshape(-1, len(LOADS)))


def survey(whole: Slice, window: int, budget: int) -> Survey:
    """Of all commands or, if they are far more than `budget`, of evenly spaced stretches."""
    commands = whole.schedule.commands
    period, length = commands // _STRETCHES, window * max(1, budget // _STRETCHES // window)
    if 4 * length <= period:
        # Each lies further into its period, so as not to fall in step with the tiles.
        starts = [n * period + n * period // (4 * _STRETCHES) for n in range(_STRETCHES)]
        if found := _survey(whole, window, starts, length, period // 2):
            return found
    found = _survey(whole, window, [0], commands, 0)
    assert found is not None
    return found


def _survey(
    whole: Slice, window: int, starts: list[int], length: int, longest_warm_up: int
) -> Survey | None:
    """None if the cache takes longer to fill."""
    traffic, stretches, counts, loads = whole.traffic(), [], [], []
    queues = _Queues(whole)
    step = window * max(1, whole.piece_length // window)
    for warm_from in starts:
        start, missed = warm_from, 0
        if warm_from:
            traffic.pads.begun |= whole.schedule.begun_before(warm_from)
        while longest_warm_up and missed < traffic.cache.blocks:
            if start + window - warm_from > longest_warm_up:
                return None
            stop = min(start + step, warm_from + longest_warm_up)
            start, missed = stop, missed + len(traffic.of(whole.work(start, stop)).missed)
        before = traffic.counts()
        for first in range(start, start + length, step):
            piece = traffic.of(whole.work(first, min(first + step, start + length)))
            traffic.count(piece)
            loads.append(_loads(piece, window, queues))
        if not longest_warm_up:
            traffic.count(traffic.last())
        stretches.append(Stretch(warm_from, start, start + length))
        counts.append(traffic.counts() - before)
    return Survey(stretches, counts, window, np.concatenate(loads))


class _Queues:
    """A rough model of the arbiter, which takes no time, and of VPEs that take a step a command."""

    def __init__(self, whole: Slice) -> None:
        config, policy, rows = whole.config, whole.policy, whole.schedule.rows
        queue_of = policy.assignment if len(policy.assignment) else np.arange(rows) % config.vpes
        # Each row's queue, the step at which it may take another, and when each queue is empty.
        self._state = (
            queue_of.astype(np.int64),
            np.zeros(rows, np.int64),
            np.zeros(config.vpes, np.int64),
        )
        self._rules = config.queue_depth, not (policy.fixed_rows or len(policy.assignment))
        self._now = 0

    def idle(self, row: np.ndarray, window: int) -> np.ndarray:
        """The steps that the VPEs idle behind a full queue, in each window of these commands."""
        idle = np.zeros(-(-len(row) // window), np.int64)
        self._now = _add_idle(row, window, *self._rules, self._state, self._now, idle)
        return idle


@compiled
def _add_idle(
    row: Any, window: int, depth: int, balances: bool, state: Any, now: int, idle: Any
) -> int:
    queue_of, free_at, empty_at = state
    for number in range(len(idle)):
        for each in row[number * window : (number + 1) * window]:
            if balances and free_at[each] <= now:
                shortest = empty_at[0] << 8
                for other in range(1, len(empty_at)):
                    shortest = min(shortest, empty_at[other] << 8 | other)
                queue_of[each] = shortest & 0xFF
            queue = queue_of[each]
            if empty_at[queue] - now >= depth:
                now += 1
                for other in range(len(empty_at)):
                    idle[number] += empty_at[other] < now
                    empty_at[other] = max(empty_at[other], now)
            free_at[each] = empty_at[queue] = empty_at[queue] + 1
    return now


def _loads(piece: Piece, window: int, queues: _Queues) -> np.ndarray:
    row = piece.work.row
    commands = np.append(np.arange(0, len(row), window), len(row))
    requests = np.append(0, piece.accesses.ends[commands[1:] - 1, SUMS])
    misses = piece.missed_before[requests]
    scattered = np.flatnonzero(np.abs(np.diff(piece.missed >> 3)) > _NEARBY_BLOCKS) + 1
    counts = np.diff([commands, requests, misses, np.searchsorted(scattered, misses)])
    return np.vstack([counts, queues.idle(row, window)]).T
