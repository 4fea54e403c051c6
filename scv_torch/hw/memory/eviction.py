"""Which row leaves a pad when another has to enter.

A pad's slots are numbered from 1. By default they form a ring, from the least recently used. Where
the dataflow ranks the rows, they form a heap instead, with the lowest rank and then the oldest use
on top.
"""

from typing import NamedTuple

import numpy as np

from scv_torch.hw.compiled import inlined, record_type

# Slot 0 closes the ring: its `older` is the newest, and its `newer` the oldest.
_SLOT = record_type("key newer older fetched_at rank used_at place")


class Pad(NamedTuple):
    slots: np.ndarray
    slot_of: np.ndarray  # By key; 0 if it is not in the pad.
    heap: np.ndarray  # Of slots, from place 1.


def empty_pad(capacity: int, keys: int) -> Pad:
    slots = np.zeros(max(1, min(capacity, keys)) + 1, _SLOT)
    ring = np.arange(len(slots))
    slots["key"], slots["newer"], slots["older"] = -1, np.roll(ring, -1), np.roll(ring, 1)
    slots["rank"], slots["place"] = np.iinfo(np.int64).min, ring
    return Pad(slots, np.zeros(keys, np.int32), ring)


@inlined
def victim(pad: Pad, ranks: np.ndarray) -> int:
    return pad.heap[1] if len(ranks) else pad.slots[0].newer


@inlined
def replace(pad: Pad, slot: int, key: int) -> None:
    if pad.slots[slot].key >= 0:
        pad.slot_of[pad.slots[slot].key] = 0
    pad.slots[slot].key, pad.slot_of[key] = key, slot


@inlined
def use(pad: Pad, slot: int, ranks: np.ndarray, command: int, now: int) -> None:
    slots = pad.slots
    newest, moved = slots[0].older, slots[slot]
    if len(ranks):
        moved.rank, moved.used_at = ranks[command], now
        _settle(pad, slot)
    elif newest != slot:
        slots[moved.older].newer, slots[moved.newer].older = moved.newer, moved.older
        moved.older, moved.newer = newest, 0
        slots[newest].newer = slots[0].older = slot


@inlined
def _settle(pad: Pad, slot: int) -> None:
    slots, heap = pad.slots, pad.heap
    place = slots[slot].place
    while True:
        other = 2 * place
        if other + 1 < len(heap) and _leaves_first(slots, heap[other + 1], heap[other]):
            other += 1
        if place > 1 and _leaves_first(slots, slot, heap[place // 2]):
            other = place // 2
        elif other >= len(heap) or not _leaves_first(slots, heap[other], slot):
            break
        heap[place], slots[heap[other]].place = heap[other], place
        heap[other], place = slot, other
    slots[slot].place = place


@inlined
def _leaves_first(slots: np.ndarray, one: int, other: int) -> bool:
    a, b = slots[one], slots[other]
    return a.rank < b.rank or (a.rank == b.rank and a.used_at < b.used_at)
