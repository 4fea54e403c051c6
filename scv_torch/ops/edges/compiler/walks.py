"""Emits the loops over edges, around the code of one edge. csrc/edges/ has their callers."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from scv_torch.ops.edges.compiler.ir import Integer, Module, Variable
from scv_torch.ops.edges.compiler.loops import emit_stages
from scv_torch.ops.edges.compiler.lowering import Memory
from scv_torch.ops.edges.compiler.machine import Target
from scv_torch.ops.edges.compiler.rows import EdgeRows, Entry, Layout, Registers, memories_of
from scv_torch.ops.edges.compiler.schedule import Segment

_SHARED_MASKS = (3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15)  # As in csrc/format/grouped_layout.h.
_MOST_HEIGHT = 4
# So many edges of a strip go through one segment before they go through the next.
EDGES_IN_A_ROUND = 16
_CACHE_LINE = 64
# The CPU itself fetches every second line, and the rest of a long row.
_PREFETCH_STEP, _MOST_PREFETCHED = 2 * _CACHE_LINE, 16 * _CACHE_LINE


class Schedule(NamedTuple):
    start: Segment
    edge: list[Segment]
    finish: Segment


class _Position(NamedTuple):
    vector: Integer
    nonzero: Integer


class _Cursor(NamedTuple):
    vector: Variable
    nonzero: Variable


class Walks:
    def __init__(self, module: Module, target: Target, layout: Layout, schedule: Schedule) -> None:
        self._module, self._layout, self._schedule = module, layout, schedule
        self._lanes = target.vector_bytes // module.itemsize
        # A quarter of the registers is left for the values in between.
        self._room = target.registers * 3 // 4
        self._first_uses = {x: each for each in schedule.edge[::-1] for x in memories_of(each)}

    def over_list(self, is_sorted: bool) -> None:
        """A row's start, its finish, and each segment for a block of an EdgeWalk's edges."""
        for name, segment in (("start", self._schedule.start), ("finish", self._schedule.finish)):
            function = Entry(self._module, name, self._layout)
            self._emit(function, segment, {"own": function.word("%own")})
        scattered = ("other", "edge") if is_sorted else ("own", "other")
        for number, segment in enumerate(self._schedule.edge):
            function = Entry(self._module, f"segment{number}", self._layout)
            with function.loop(0, "%count") as k:
                for side in scattered:
                    self._prefetch_ahead(function, segment, side, k)
                indices = {side: function.word(f"%{side}", k) for side in ("own", "other", "edge")}
                self._emit(function, segment, {**indices, "scratch": k})

    def over_strips(self, is_tall: bool) -> None:
        """One band of a GroupedLayout. `own` holds its strips, which are `count` words."""
        function = Entry(self._module, "band", self._layout)
        height: Integer = "%height" if is_tall else 1
        masks = function.value("shl i64 1, %height") if is_tall else 2
        words = function.add(height, masks)
        cursor = _Cursor(function.variable("i64", 0), function.variable("i64", 0))
        own = [each for each in self._first_uses if each.side == "own"]
        with function.loop(0, "%count", words) as at:
            strip = function.past("%own", at, "i32")
            later = function.add(at, function.times(words, 2))
            with function.when(function.value(f"icmp slt i64 {later}, %count")):
                for _, row in self._rows_of(function, function.past("%own", later, "i32"), height):
                    self._prefetch(function, own, row)
            for _, row in self._rows_of(function, strip, height):
                self._emit(function, self._schedule.start, {"own": row})
            counts = function.past(strip, height, "i32")
            if is_tall:
                shared = function.value(f"sub i64 {function.add(masks, -1)}, %height")
                with function.loop(0, shared) as index:
                    mask = function.word(self._module.table(_SHARED_MASKS), index)
                    self._shared(function, strip, mask, function.word(counts, mask), cursor)
            for i, row in self._rows_of(function, strip, height):
                count = function.word(counts, function.value(f"shl i64 1, {i}"))
                self._lone(function, row, count, cursor)
                self._emit(function, self._schedule.finish, {"own": row})

    def _rows_of(
        self, function: Entry, strip: str, height: Integer
    ) -> Iterator[tuple[Integer, str]]:
        if height == 1:
            yield 0, function.word(strip, 1)
            return
        with function.loop(0, height) as i:
            row = function.word(strip, function.add(i, 1))
            with function.when(function.value(f"icmp sge i64 {row}, 0")):
                yield i, row

    def _shared(self, function: Entry, strip: str, mask: str, count: str, at: _Cursor) -> None:
        """Vectors that touch several rows, for all of which the source is loaded once."""
        rows = function.intrinsic("i64", "ctpop.i64", ("i64", mask))
        for segment, first, vectors in self._in_rounds(function, at, count, rows, _MOST_HEIGHT):
            place = function.variable("i64", 0)
            with function.loop(0, vectors) as done:
                v = function.add(first.vector, done)
                self._prefetch_ahead(function, segment, "other", v)
                source, rest = function.word("%other", v), function.variable("i64", mask)
                registers = Registers(function, source, self._room_for(segment, "other"))
                with function.until_zero(rest):
                    bits, own_place = rest.get(), place.get()
                    i = function.intrinsic("i64", "cttz.i64", ("i64", bits), ("i1", "true"))
                    indices = {"own": function.word(strip, function.add(i, 1)), "other": source}
                    self._emit_edge(function, segment, indices, first, own_place, registers)
                    place.set(function.add(own_place, 1))
                    rest.set(function.value(f"and i64 {bits}, {function.add(bits, -1)}"))
                registers.write_back()

    def _lone(self, function: Entry, row: str, count: str, at: _Cursor) -> None:
        """The vectors that touch this row alone, during which it stays in registers."""
        for segment, first, vectors in self._in_rounds(function, at, count, 1, 1):
            registers = Registers(function, row, self._room_for(segment, "own"))
            with function.loop(0, vectors) as place:
                v = function.add(first.vector, place)
                self._prefetch_ahead(function, segment, "other", v)
                indices = {"own": row, "other": function.word("%other", v)}
                self._emit_edge(function, segment, indices, first, place, registers)
            registers.write_back()

    def _in_rounds(
        self, function: Entry, at: _Cursor, count: str, rows: Integer, most_rows: int
    ) -> Iterator[tuple[Segment, _Position, Integer]]:
        """Moves past so many vectors, of `rows` edges each. Yields each segment with the vectors
        that it has to take, which are a round's if there are several segments."""
        segments, first = self._schedule.edge, _Position(at.vector.get(), at.nonzero.get())
        at.vector.set(function.add(first.vector, count))
        at.nonzero.set(function.add(first.nonzero, function.times(count, rows)))
        if len(segments) == 1:
            yield segments[0], first, count
            return
        most = EDGES_IN_A_ROUND // most_rows
        with function.loop(0, count, most) as done:
            left = function.value(f"sub i64 {count}, {done}")
            vectors = function.intrinsic("i64", "smin.i64", ("i64", left), ("i64", most))
            nonzero = function.add(first.nonzero, function.times(done, rows))
            start = _Position(function.add(first.vector, done), nonzero)
            yield from ((segment, start, vectors) for segment in segments)

    def _emit_edge(
        self,
        function: Entry,
        segment: Segment,
        ends: dict[str, str],
        first: _Position,
        place: str,
        registers: Registers,
    ) -> None:
        k = function.add(first.nonzero, place)
        self._prefetch_ahead(function, segment, "edge", k)
        indices = {**ends, "edge": function.word("%edge", k), "scratch": place}
        self._emit(function, segment, indices, registers)

    def _room_for(self, segment: Segment, side: str) -> dict[Memory, int]:
        """Results come first, since each saves a store too. One that several stages use stays in
        memory, because they may cut it into different vectors."""
        uses, room, left = memories_of(segment), {}, self._room
        for memory in sorted(uses, key=lambda each: (not each.is_output, each.width)):
            if memory.side == side and (uses[memory] == 1 or not memory.is_output):
                room[memory] = min(math.ceil(memory.width / self._lanes), left)
                left -= room[memory]
        return room

    def _emit(
        self,
        function: Entry,
        segment: Segment,
        indices: Mapping[str, Integer],
        registers: Registers | None = None,
    ) -> None:
        emit_stages(segment.stages, EdgeRows(function, indices, registers), self._lanes)

    def _prefetch_ahead(self, function: Entry, segment: Segment, side: str, at: Integer) -> None:
        """The arrays of indices are padded, so this need not look for their end."""
        memories = [
            x for x, first in self._first_uses.items() if first is segment and x.side == side
        ]
        if memories:
            ahead = 8 if sum(x.width for x in memories) * self._module.itemsize > 256 else 16
            self._prefetch(function, memories, function.word(f"%{side}", function.add(at, ahead)))

    def _prefetch(self, function: Entry, memories: list[Memory], index: Integer) -> None:
        for memory in memories:
            row, size = function.row(memory, index), memory.width * self._module.itemsize
            for byte in range(0, min(size, _MOST_PREFETCHED), _PREFETCH_STEP):
                function.prefetch(function.past(row, byte))
