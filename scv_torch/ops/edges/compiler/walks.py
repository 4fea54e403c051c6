"""Emits the loops over edges, around the code of one edge. csrc/edges/ has their callers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scv_torch.ops.edges.compiler.ir import Integer, Module, Variable
from scv_torch.ops.edges.compiler.loops import emit_stages
from scv_torch.ops.edges.compiler.lowering import Memory
from scv_torch.ops.edges.compiler.machine import Target
from scv_torch.ops.edges.compiler.rows import EdgeRows, Entry, Layout, Registers, memories_of
from scv_torch.ops.edges.compiler.schedule import Segment

_SHARED_MASKS = (3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15)  # As in csrc/format/grouped_layout.h.
_CACHE_LINE = 64
# The CPU itself fetches every second line, and the rest of a long row.
_PREFETCH_STEP, _MOST_PREFETCHED = 2 * _CACHE_LINE, 16 * _CACHE_LINE


class Schedule(NamedTuple):
    start: Segment
    edge: list[Segment]
    finish: Segment


class Walks:
    def __init__(self, module: Module, target: Target, layout: Layout, schedule: Schedule) -> None:
        self._module, self._layout, self._schedule = module, layout, schedule
        self._lanes = target.vector_bytes // module.itemsize
        # A quarter of the registers is left for the values in between.
        self._room = target.registers * 3 // 4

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
        vector, nonzero = function.variable("i64", 0), function.variable("i64", 0)
        with function.loop(0, "%count", words) as at:
            strip = function.past("%own", at, "i32")
            later = function.add(at, function.times(words, 2))
            with function.when(function.value(f"icmp slt i64 {later}, %count")):
                for _, row in self._rows_of(function, function.past("%own", later, "i32"), height):
                    self._prefetch(function, self._schedule.edge[0], "own", row)
            for _, row in self._rows_of(function, strip, height):
                self._emit(function, self._schedule.start, {"own": row})
            counts = function.past(strip, height, "i32")
            if is_tall:
                shared = function.value(f"sub i64 {function.add(masks, -1)}, %height")
                with function.loop(0, shared) as index:
                    mask = function.word(self._module.table(_SHARED_MASKS), index)
                    self._shared(
                        function, strip, mask, function.word(counts, mask), vector, nonzero
                    )
            for i, row in self._rows_of(function, strip, height):
                count = function.word(counts, function.value(f"shl i64 1, {i}"))
                self._lone(function, row, count, vector, nonzero)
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

    def _shared(
        self,
        function: Entry,
        strip: str,
        mask: str,
        count: str,
        vector: Variable,
        nonzero: Variable,
    ) -> None:
        """Vectors that touch several rows, for all of which the source is loaded once."""
        (segment,), first = self._schedule.edge, vector.get()
        vector.set(end := function.add(first, count))
        with function.loop(first, end) as v:
            self._prefetch_ahead(function, segment, "other", v)
            source, rest = function.word("%other", v), function.variable("i64", mask)
            registers = Registers(function, source, self._room_for("other"))
            with function.until_zero(rest):
                bits, k = rest.get(), nonzero.get()
                i = function.intrinsic("i64", "cttz.i64", ("i64", bits), ("i1", "true"))
                self._prefetch_ahead(function, segment, "edge", k)
                indices = {"own": function.word(strip, function.add(i, 1)), "other": source}
                indices["edge"] = function.word("%edge", k)
                self._emit(function, segment, {**indices}, registers)
                nonzero.set(function.add(k, 1))
                rest.set(function.value(f"and i64 {bits}, {function.add(bits, -1)}"))
            registers.write_back()

    def _lone(
        self, function: Entry, row: str, count: str, vector: Variable, nonzero: Variable
    ) -> None:
        """The vectors that touch this row alone, during which it stays in registers."""
        (segment,), first_vector, first = self._schedule.edge, vector.get(), nonzero.get()
        vector.set(function.add(first_vector, count))
        nonzero.set(function.add(first, count))
        registers = Registers(function, row, self._room_for("own"))
        with function.loop(0, count) as at:
            v, k = function.add(first_vector, at), function.add(first, at)
            self._prefetch_ahead(function, segment, "other", v)
            self._prefetch_ahead(function, segment, "edge", k)
            indices = {"other": function.word("%other", v), "edge": function.word("%edge", k)}
            self._emit(function, segment, {**indices, "own": row}, registers)
        registers.write_back()

    def _room_for(self, side: str) -> dict[Memory, int]:
        """Results come first, since each saves a store too. One that several stages use stays in
        memory, because they may cut it into different vectors."""
        uses, room, left = memories_of(self._schedule.edge[0]), {}, self._room
        for memory in sorted(uses, key=lambda each: (not each.is_output, each.width)):
            if memory.side == side and (uses[memory] == 1 or not memory.is_output):
                room[memory] = min(math.ceil(memory.width / self._lanes), left)
                left -= room[memory]
        return room

    def _emit(
        self,
        function: Entry,
        segment: Segment,
        indices: dict[str, Integer],
        registers: Registers | None = None,
    ) -> None:
        emit_stages(segment.stages, EdgeRows(function, indices, registers), self._lanes)

    def _prefetch_ahead(self, function: Entry, segment: Segment, side: str, at: Integer) -> None:
        """The arrays of indices are padded, so this need not look for their end."""
        widths = [each.width for each in memories_of(segment) if each.side == side]
        if widths:
            ahead = 8 if sum(widths) * self._module.itemsize > 256 else 16
            self._prefetch(
                function, segment, side, function.word(f"%{side}", function.add(at, ahead))
            )

    def _prefetch(self, function: Entry, segment: Segment, side: str, index: Integer) -> None:
        for memory in memories_of(segment):
            if memory.side == side:
                row, size = function.row(memory, index), memory.width * self._module.itemsize
                for byte in range(0, min(size, _MOST_PREFETCHED), _PREFETCH_STEP):
                    function.prefetch(function.past(row, byte))
