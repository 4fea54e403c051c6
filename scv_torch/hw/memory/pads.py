"""The three scratchpads: which commands miss in them, and the requests that follow."""

from typing import Any, NamedTuple

import numpy as np

from scv_torch.hw.compiled import compiled, fingerprint, inlined, record_type
from scv_torch.hw.dataflows.base import Work
from scv_torch.hw.memory import eviction
from scv_torch.hw.sharing import NO_CLAIMS, Claims

SKIPPED_ENTRY_BYTES = 4  # Only its column is read.
READ_ADJACENCY, WRITE_ADJACENCY, READ_FEATURES, READ_SUMS, WRITE_SUMS = 0, 1, 2, 4, 5
# A command's requests come in these parts, in this order. SUMS has all that its row's entering the
# partial-sum pad takes: a write-back, a reload, and the destination's features.
MATRIX, STORES, FEATURES, SUMS = range(4)
_LONG_AGO = (1 << 31) - 1
_SOURCES = fingerprint(eviction)

_STREAMS = record_type("commands stored_blocks skipped scanned_blocks written_blocks")
_COUNTS = record_type("feature_fetches partial_sum_fetches partial_sum_reloads")
# Where a command's rows are, and whether its sum has just entered.
_PLACE = record_type("feature_slot sum_slot enters")


class Accesses(NamedTuple):
    fetched_back: np.ndarray  # How many commands ago its feature row was fetched; 0 is a miss.
    reloads: np.ndarray  # Whether it waits for its row of the partial-sum pad.
    requests: np.ndarray  # To the cache.
    ends: np.ndarray  # [commands, 4]: where each part of a command's requests ends among them.
    places: np.ndarray


class Layout(NamedTuple):
    """Sizes, and addresses in blocks. Features start at block 0."""

    rows: int
    cols: int
    feature_slots: int
    partial_sum_slots: int
    rows_per_fetch: int
    block_bytes: int
    feature_blocks: int  # Of one row, as are the next two.
    sum_blocks: int
    destination_blocks: int
    command_bytes: float  # Of the stored matrix.
    store_bytes: int  # That each command writes out.
    partial_sum_base: int
    buffer_offset: int  # From there to this processor's own buffer.
    destination_base: int
    adjacency_base: int
    scan_base: int
    scan_blocks: int
    store_base: int


class Pads:
    """The pads for features and for partial sums; the matrix only streams through its own."""

    def __init__(self, layout: Layout, claims: Claims = NO_CLAIMS) -> None:
        self._layout = layout
        groups = -(-layout.cols // layout.rows_per_fetch)
        self._features = eviction.empty_pad(layout.feature_slots, groups)
        self._sums = eviction.empty_pad(layout.partial_sum_slots, layout.rows)
        self._streams, self._counts = np.zeros(1, _STREAMS), np.zeros(1, _COUNTS)
        # A row that is not begun starts from zero, unread.
        self.begun, self._buffered = np.zeros((2, layout.rows), bool)
        self.begun[claims.inherited] = self._buffered[claims.buffered] = True

    def access(self, work: Work, locate: bool = False) -> Accesses:
        """The commands' misses and requests, and their places if `locate`."""
        layout, commands = self._layout, len(work.row)
        streamed = commands * (layout.command_bytes + layout.store_bytes)
        streamed += int(work.skipped.sum()) * SKIPPED_ENTRY_BYTES
        each = layout.rows_per_fetch * layout.feature_blocks + 2 * layout.sum_blocks
        most = commands * (each + layout.destination_blocks) + int(streamed / layout.block_bytes)
        found = Accesses(
            np.empty(commands, np.int32),
            np.empty(commands, bool),
            np.empty(most + 8, np.int64),
            np.empty((commands, 4), np.int32),
            np.empty(commands if locate else 0, _PLACE),
        )
        state = self._features, self._sums, self.begun, self._buffered, self._streams, self._counts
        size = _access(layout, state, work, found, _SOURCES)
        return found._replace(requests=found.requests[:size])

    def flush(self) -> np.ndarray:
        """The write-backs of the partial sums that are left."""
        layout, rows = self._layout, np.sort(self._sums.slots["key"])
        rows = rows[rows >= 0]
        first = rows * layout.sum_blocks + self._buffered[rows] * layout.buffer_offset
        blocks = layout.partial_sum_base + first[:, None] + np.arange(layout.sum_blocks)
        return blocks.ravel() << 3 | WRITE_SUMS

    def counts(self) -> dict[str, int]:
        return dict(zip(_COUNTS.names or (), self._counts[0].item(), strict=True))


@compiled
def _access(layout: Layout, state: Any, work: Work, found: Accesses, _: Any) -> Any:
    features, sums, begun, buffered = state[:4]
    streams, counts = state[4][0], state[5][0]
    requests, ends, span, size = found.requests, found.ends, layout.rows_per_fetch, np.int64(0)
    for i in range(len(work.row)):
        row, col = work.row[i], work.col[i]
        streams.commands = now = streams.commands + 1
        streams.skipped += work.skipped[i] if len(work.skipped) else 0
        ends[i, MATRIX] = size = _read_matrix(layout, streams, requests, size)
        while streams.written_blocks * layout.block_bytes < now * layout.store_bytes:
            block = layout.store_base + streams.written_blocks
            size = _request(WRITE_ADJACENCY, block, 1, requests, size)
            streams.written_blocks += 1
        ends[i, STORES] = size

        group = col if span == 1 else col // span
        slot = features.slot_of[group]
        if slot == 0:
            slot = eviction.victim(features, work.feature_ranks)
            eviction.replace(features, slot, group)
            fetched = min(span, layout.cols - group * span) if layout.feature_blocks else 0
            features.slots[slot].fetched_at = now if fetched else -_LONG_AGO
            counts.feature_fetches += fetched
            first, blocks = group * span * layout.feature_blocks, layout.feature_blocks
            size = _request(READ_FEATURES, first, fetched * blocks, requests, size)
        eviction.use(features, slot, work.feature_ranks, i, now)
        found.fetched_back[i] = min(now - features.slots[slot].fetched_at, _LONG_AGO)
        ends[i, FEATURES] = size

        slot, found.reloads[i] = sums.slot_of[row], False
        enters = slot == 0
        if enters:
            slot = eviction.victim(sums, work.sum_ranks)
            evicted = sums.slots[slot].key
            eviction.replace(sums, slot, row)
            returns, begun[row] = begun[row] and layout.sum_blocks > 0, True
            found.reloads[i] = returns or layout.destination_blocks > 0
            counts.partial_sum_fetches += layout.sum_blocks + layout.destination_blocks > 0
            counts.partial_sum_reloads += returns
            if evicted >= 0:
                size = _move_sums(WRITE_SUMS, layout, buffered, evicted, requests, size)
            if returns:
                size = _move_sums(READ_SUMS, layout, buffered, row, requests, size)
            first = layout.destination_base + row * layout.destination_blocks
            size = _request(READ_FEATURES, first, layout.destination_blocks, requests, size)
        eviction.use(sums, slot, work.sum_ranks, i, now)
        ends[i, SUMS] = size
        if len(found.places):
            place = found.places[i]
            place.feature_slot, place.sum_slot, place.enters = features.slot_of[group], slot, enters
    return size


@inlined
def _read_matrix(layout: Layout, streams: Any, requests: Any, size: int) -> int:
    """As far as the latest command."""
    while streams.scanned_blocks * layout.block_bytes < streams.skipped * SKIPPED_ENTRY_BYTES:
        block = layout.scan_base + streams.scanned_blocks % layout.scan_blocks
        size = _request(READ_ADJACENCY, block, 1, requests, size)
        streams.scanned_blocks += 1
    while streams.stored_blocks * layout.block_bytes < streams.commands * layout.command_bytes:
        block = layout.adjacency_base + streams.stored_blocks
        size = _request(READ_ADJACENCY, block, 1, requests, size)
        streams.stored_blocks += 1
    return size


@inlined
def _move_sums(kind: int, layout: Layout, buffered: Any, row: int, requests: Any, size: int) -> int:
    first = layout.partial_sum_base + row * layout.sum_blocks + buffered[row] * layout.buffer_offset
    return _request(kind, first, layout.sum_blocks, requests, size)


@inlined
def _request(kind: int, first: int, blocks: int, requests: Any, size: int) -> int:
    for block in range(blocks):
        requests[size + block] = (first + block) << 3 | kind
    return size + blocks
