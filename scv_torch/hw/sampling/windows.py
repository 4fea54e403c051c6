"""The second step of sampling: timing some windows, under each model of the memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from scv_torch.hw.memory.meter import Meter
from scv_torch.hw.memory.pads import READ_ADJACENCY
from scv_torch.hw.memory.traffic import Piece, Traffic
from scv_torch.hw.processor import Processors
from scv_torch.hw.sampling.survey import Survey
from scv_torch.hw.slice import Slice

# Pieces that follow each other in the whole run, each with the number of the window that it is
# part of. Those that only lead into a window have None.
_Passage = list[tuple[int | None, Piece]]


class Windows:
    """The chosen windows, joined into one short run. Each follows the commands that lead into it,
    which fill the queues, and finds the pads and the cache as the survey did.

    A reading lists what each window added, and then what the end of the run did.
    """

    def __init__(
        self, whole: Slice, surveyed: Survey, chosen: Sequence[range], lead_in: int
    ) -> None:
        self._whole, self._count, traffic = whole, len(chosen), whole.traffic()
        # A window's time includes some prefetching for those that follow, so they should be alike.
        passages = sorted(_passages(whole, traffic, surveyed, chosen, lead_in), key=_miss_rate)
        self._pieces = [each for passage in passages for each in _cut_loose(passage)]
        _join_matrix([piece for _, piece in self._pieces], whole.layout(0).adjacency_base)
        # Stretches see write-backs at their steady rate, so they must not add the last ones.
        self._pieces.append((len(chosen), traffic.last(flushes=surveyed.is_complete)))
        self._ends = np.cumsum([len(piece.work.row) for _, piece in self._pieces]).tolist()

    @property
    def commands(self) -> int:
        return self._ends[-1]

    def metered(self) -> list[Counter[str]]:
        meter = Meter(self._whole.config, self._whole.shape.block_lines)
        readings = []
        for _, piece in self._pieces:
            meter.send([piece.missed])
            readings.append(meter.reading(piece.is_last))
        return self._by_window(readings)

    def timed(self, processors: Processors) -> list[Counter[str]]:
        pieces, readings = (piece for _, piece in self._pieces), []
        for until in [*self._ends[:-1], self.commands + 1]:
            while processors.run(until) is not None:
                processors.feed(0, next(pieces))
            readings.append(processors.reading())
        return self._by_window(readings)

    def _by_window(self, after_each_piece: Sequence[Counter[str]]) -> list[Counter[str]]:
        added = [Counter[str]() for _ in range(self._count + 1)]
        steps = pairwise([Counter[str](), *after_each_piece])
        for (window, _), (before, after) in zip(self._pieces, steps, strict=True):
            if window is not None:
                added[window].update({name: after[name] - before[name] for name in after})
        return added


def _passages(
    whole: Slice, traffic: Traffic, surveyed: Survey, chosen: Sequence[range], lead_in: int
) -> Iterator[_Passage]:
    """Goes over the surveyed commands again, and keeps those that are to be timed."""

    def skip(commands: range) -> None:
        for _ in whole.pieces(traffic, commands):
            pass

    waiting = list(enumerate(chosen))[::-1]
    for done, _, stop in surveyed.stretches:
        if done:
            traffic.pads.begun |= whole.schedule.begun_before(done)
        passage: _Passage = []
        while waiting and waiting[-1][1].start < stop:
            number, window = waiting.pop()
            if done < window.start - lead_in:
                yield from filter(None, [passage])
                skip(range(done, window.start - lead_in))
                done, passage = window.start - lead_in, []
            passage += [(None, each) for each in whole.pieces(traffic, range(done, window.start))]
            passage += [(number, each) for each in whole.pieces(traffic, window)]
            done = window.stop
        yield from filter(None, [passage])
        skip(range(done, stop))


def _miss_rate(passage: _Passage) -> float:
    misses = sum(len(piece.missed) for _, piece in passage)
    return misses / sum(len(piece.work.row) for _, piece in passage)


def _join_matrix(pieces: Sequence[Piece], block: int) -> None:
    """The matrix is read far ahead, where the whole run finds it in neighbouring blocks."""
    for piece in pieces:
        reads = np.flatnonzero(piece.missed & 7 == READ_ADJACENCY)
        piece.missed[reads] = (block + np.arange(len(reads))) << 3 | READ_ADJACENCY
        block += len(reads)


def _cut_loose(passage: _Passage) -> _Passage:
    """A row that was fetched before the passage has long arrived."""
    done = 0
    for _, piece in passage:
        back = piece.accesses.fetched_back
        back[back > done + np.arange(len(back))] = np.iinfo(back.dtype).max
        done += len(back)
    return passage
