"""What a dataflow has decided about prefetching, pinning and eviction, checked and ready to use."""

from typing import NamedTuple

import numpy as np

from scv_torch.hw.dataflows.base import Dataflow, Job, Schedule, Work, checked_integers

PADS = ("features", "partial_sums")
_NONE = np.empty(0, np.int64)
_HIGHEST_RANK = np.iinfo(np.int64).max


class Advice(NamedTuple):
    """Arrays are empty where the dataflow has no say. Each pair is for the two `PADS`."""

    foreseen: np.ndarray = np.empty(0, bool)  # By command.
    ranks: tuple[np.ndarray, ...] = (_NONE, _NONE)  # By command.
    pinned: tuple[np.ndarray, ...] = (_NONE, _NONE)  # A mask of the rows.
    cached: np.ndarray = _NONE  # The rows of features that are pinned in the cache.

    @classmethod
    def of(cls, dataflow: Dataflow, job: Job, schedule: Schedule) -> "Advice":
        kind, commands = type(dataflow), schedule.commands
        foreseen, ranks = cls().foreseen, [_NONE, _NONE]
        if (kind.prefetch_mask, kind.eviction_ranks) != _UNCHANGED:
            row, col = (each.astype(np.int64) for each in schedule.take(0, commands)[:2])
            if (mask := dataflow.prefetch_mask(row.copy(), col.copy(), job)) is not None:
                foreseen = checked_integers(mask, commands, kind.prefetch_mask, "non-zero") != 0
            for number, pad in enumerate(PADS):
                if (found := dataflow.eviction_ranks(pad, row.copy(), col.copy(), job)) is not None:
                    found = checked_integers(found, commands, kind.eviction_ranks, "non-zero")
                    # The two extremes are those of an empty slot and of a pinned row.
                    ranks[number] = found.astype(np.int64).clip(-_HIGHEST_RANK, _HIGHEST_RANK - 1)
        span = dataflow._rows_per_fetch(job.config)
        features = _rows_to_pin(dataflow, job, PADS[0], job.feature_pad_rows // span, span)
        sums = _rows_to_pin(dataflow, job, PADS[1], job.partial_sum_pad_rows)
        cached = _rows_to_pin(dataflow, job, "cache", job.cache_rows - 1)
        pinned = _mask(features, -(-schedule.cols // span), span), _mask(sums, schedule.rows)
        return cls(foreseen, tuple(ranks), pinned, cached)

    def added_to(self, work: Work, start: int) -> Work:
        """For the commands from `start` on."""
        own, ranks = slice(start, start + len(work.row)), []
        for given, pinned, rows in zip(self.ranks, self.pinned, (work.col, work.row), strict=True):
            rank = given[own]
            if len(pinned):
                rank = np.where(pinned[rows], _HIGHEST_RANK, rank if len(given) else np.int64(0))
            ranks.append(rank)
        return work._replace(
            foreseen=self.foreseen[own], feature_ranks=ranks[0], sum_ranks=ranks[1]
        )


_UNCHANGED = Dataflow.prefetch_mask, Dataflow.eviction_ranks


def _rows_to_pin(dataflow: Dataflow, job: Job, memory: str, room: int, span: int = 1) -> np.ndarray:
    """As groups of the `span` rows that are fetched together."""
    found, name = dataflow.rows_to_pin(memory, job), f"{type(dataflow).__name__}.rows_to_pin"
    rows = np.asarray([] if found is None else found)
    if not rows.size:
        return _NONE
    count = job.rows if memory == PADS[1] else job.cols
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not 0 <= rows.min() <= rows.max() < count:
        raise ValueError(f"{name} must return numbers of rows, from 0 to {count - 1:,}, or None")
    groups = np.unique(rows // span).astype(np.int64)
    if len(groups) >= max(1, room):
        raise ValueError(
            f"{name} pins {len(groups) * span:,} rows in {memory!r}, which has room to pin "
            f"{max(0, room - 1) * span:,} of {job.width:,} features"
        )
    return groups


def _mask(groups: np.ndarray, count: int, span: int = 1) -> np.ndarray:
    return np.isin(np.arange(count), groups).repeat(span) if len(groups) else _NONE
