"""The three scratchpads: which commands miss in them, and the requests that follow."""

from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import compiled, inlined, record_type
from scv_torch.hw.dataflows.base import Work

SKIPPED_ENTRY_BYTES = 4  # Only its column is read.
_READ_ADJACENCY, _READ_FEATURES, _READ_SUMS, _WRITE_SUMS = 0b000, 0b010, 0b100, 0b101
_LONG_AGO = (1 << 31) - 1

# Slot 0 closes each pad's ring of slots: its `older` is the newest, and its `newer` the oldest.
_SLOT = record_type("key newer older fetched_at")
_STREAMS = record_type("commands fed stored_blocks skipped scanned_blocks")
_COUNTS = record_type("feature_fetches partial_sum_fetches partial_sum_reloads")


class Misses(NamedTuple):
    fetched_back: np.ndarray  # How many commands ago its feature row was fetched; 0 is a miss.
    reloads: np.ndarray  # Whether its partial sum has to come back from the cache.


NO_MISSES = Misses(np.empty(0, np.int32), np.empty(0, bool))


class Layout(NamedTuple):
    """Sizes and addresses, in rows or blocks. Features start at block 0."""

    rows: int
    cols: int
    feature_slots: int
    partial_sum_slots: int
    rows_per_fetch: int
    block_bytes: int
    command_bytes: float  # Of the stored matrix.
    partial_sum_base: int
    adjacency_base: int
    scan_base: int
    scan_blocks: int


class Pads:
    """Least-recently-used pads for features and partial sums; the matrix only streams through."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        groups = -(-layout.cols // layout.rows_per_fetch)
        self._features = _empty_pad(layout.feature_slots, groups)
        self._sums = _empty_pad(layout.partial_sum_slots, layout.rows)
        self._streams, self._counts = np.zeros(1, _STREAMS), np.zeros(1, _COUNTS)
        self.begun = np.zeros(layout.rows, bool)  # A row's first use starts from zero, unread.

    def access(self, work: Work, counted: bool, emit: bool) -> tuple[Misses, np.ndarray]:
        """The commands' misses and, if `emit`, their requests to the cache."""
        layout, commands = self._layout, len(work.row)
        streamed = commands * layout.command_bytes + int(work.skipped.sum()) * SKIPPED_ENTRY_BYTES
        most = commands * (layout.rows_per_fetch + 2) + int(streamed / layout.block_bytes) + 4
        requests = np.empty(most if emit else 0, np.int64)
        misses = Misses(np.empty(commands, np.int32), np.empty(commands, bool))
        counts = self._counts if counted else self._counts.copy()
        state = (*self._features, *self._sums, self.begun, self._streams, counts)
        size = _access(layout, state, work.row, work.col, work.skipped, counted, *misses, requests)
        return misses, requests[:size]

    def flush(self) -> np.ndarray:
        """The write-backs of the partial sums that are left."""
        rows = np.sort(self._sums[0]["key"])
        return (self._layout.partial_sum_base + rows[rows >= 0]) << 3 | _WRITE_SUMS

    def counts(self) -> dict[str, int]:
        return dict(zip(_COUNTS.names or (), self._counts[0].item(), strict=True))


def _empty_pad(capacity: int, keys: int) -> tuple[np.ndarray, np.ndarray]:
    slots = np.zeros(max(1, min(capacity, keys)) + 1, _SLOT)
    ring = np.arange(len(slots))
    slots["key"], slots["newer"], slots["older"] = -1, np.roll(ring, -1), np.roll(ring, 1)
    return slots, np.zeros(keys, np.int32)


@compiled
def _access(
    layout: Layout,
    state: Any,
    row: Any,
    col: Any,
    skipped: Any,
    counted: bool,
    fetched_back: Any,
    reloads: Any,
    requests: Any,
) -> int:
    features, feature_slot, sums, sum_slot, begun = state[:5]
    streams, counts = state[5][0], state[6][0]
    emit, size, span = len(requests) > 0, 0, layout.rows_per_fetch
    for i in range(len(row)):
        streams.commands += 1
        if emit and len(skipped):
            streams.skipped += skipped[i]
            while (
                streams.scanned_blocks * layout.block_bytes < streams.skipped * SKIPPED_ENTRY_BYTES
            ):
                block = layout.scan_base + streams.scanned_blocks % layout.scan_blocks
                requests[size] = block << 3 | _READ_ADJACENCY
                size += 1
                streams.scanned_blocks += 1
        stored = streams.commands * layout.command_bytes
        while emit and streams.stored_blocks * layout.block_bytes < stored:
            requests[size] = (layout.adjacency_base + streams.stored_blocks) << 3 | _READ_ADJACENCY
            size += 1
            streams.stored_blocks += 1

        group = col[i] if span == 1 else col[i] // span
        slot = feature_slot[group]
        if slot == 0:
            slot = _replace_oldest(features, feature_slot, group)
            features[slot].fetched_at = streams.fed if counted else -_LONG_AGO
            for block in range(group * span, min(group * span + span, layout.cols)):
                counts.feature_fetches += 1
                if emit:
                    requests[size] = block << 3 | _READ_FEATURES
                    size += 1
        _make_newest(features, slot)
        fetched_back[i] = min(streams.fed - features[slot].fetched_at, _LONG_AGO)
        streams.fed += counted

        slot, reloads[i] = sum_slot[row[i]], False
        if slot == 0:
            evicted = sums[sums[0].newer].key
            slot = _replace_oldest(sums, sum_slot, row[i])
            reloads[i], begun[row[i]] = begun[row[i]], True
            counts.partial_sum_fetches += 1
            counts.partial_sum_reloads += reloads[i]
            if emit and evicted >= 0:
                requests[size] = (layout.partial_sum_base + evicted) << 3 | _WRITE_SUMS
                size += 1
            if emit and reloads[i]:
                requests[size] = (layout.partial_sum_base + row[i]) << 3 | _READ_SUMS
                size += 1
        _make_newest(sums, slot)
    return size


@inlined
def _replace_oldest(slots: Any, slot_of: Any, key: int) -> int:
    slot = slots[0].newer
    if slots[slot].key >= 0:
        slot_of[slots[slot].key] = 0
    slots[slot].key, slot_of[key] = key, slot
    return slot


@inlined
def _make_newest(slots: Any, slot: int) -> None:
    newest, moved = slots[0].older, slots[slot]
    if newest != slot:
        slots[moved.older].newer, slots[moved.newer].older = moved.newer, moved.older
        moved.older, moved.newer = newest, 0
        slots[newest].newer = slots[0].older = slot
