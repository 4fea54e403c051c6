"""Where generated code finds the rows of an edge: in memory, or held in registers."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from scv_torch.ops.edges.compiler.ir import Function, Integer, Lines, Module, Variable, Vector
from scv_torch.ops.edges.compiler.loops import Offset
from scv_torch.ops.edges.compiler.lowering import Memory, Place
from scv_torch.ops.edges.compiler.schedule import Segment

# As EdgeCode in csrc/edges/kernel.h.
_PARAMETERS = "ptr %arrays, ptr %scratch, ptr %own, ptr %other, ptr %edge, i64 %count, i64 %height"
_ALIGNMENT = 16  # Each row of scratch is whole vectors on any CPU.


class Layout:
    """The numbers of a kernel's arrays, and the places in its scratch. That begins with the rows
    which serve one edge after another. Each edge of a block then has a *record* of those that
    pass from one segment to another."""

    def __init__(self, arrays: list[Memory], edge: list[Segment], others: list[Segment]) -> None:
        self.numbers = {memory: number for number, memory in enumerate(arrays)}
        self.offsets: dict[Memory, int] = {}
        self.in_record = {x.memory for each in edge for y in each.products for x in y.places()}
        uses = Counter(memory for each in edge for memory in memories_of(each))
        self.in_record |= {x for x, count in uses.items() if count > 1 and x.side == "scratch"}
        sizes = [0, 0]
        products = [x.memory for each in edge for y in each.products for x in y.places()]
        for memory in [*uses, *products, *(x for each in others for x in memories_of(each))]:
            if memory.side == "scratch" and memory not in self.offsets:
                self.offsets[memory] = sizes[memory in self.in_record]
                sizes[memory in self.in_record] += -(-memory.width // _ALIGNMENT) * _ALIGNMENT
        self.shared, self.record = sizes
        # Records a large power of two apart would evict each other.
        self.record += _ALIGNMENT * (self.record > 0 and self.record % 128 == 0)


def memories_of(segment: Segment) -> dict[Memory, int]:
    """Each with the number of stages that use it."""
    return Counter(x for each in segment.stages for x in dict.fromkeys(y for y, _ in each.places()))


class Entry(Function):
    """A function that the core calls."""

    def __init__(self, module: Module, name: str, layout: Layout) -> None:
        super().__init__(module, name, _PARAMETERS)
        self.layout = layout
        self._arrays: dict[Memory, tuple[str, str]] = {}

    def row(self, memory: Memory, index: Integer) -> str:
        """For scratch, the index is the edge's place in its block."""
        layout = self.layout
        if memory.side == "scratch":
            at: Integer = layout.offsets[memory]
            if memory in layout.in_record:
                at = self.add(self.times(index, layout.record), layout.shared + int(at))
            return self.past("%scratch", at, self.module.real)
        if memory not in self._arrays:
            with self.at(self.entry):
                pair = self.past("%arrays", 2 * layout.numbers[memory], "i64")
                stride = self.value(f"load i64, ptr {self.past(pair, 1, 'i64')}")
                self._arrays[memory] = self.value(f"load ptr, ptr {pair}"), stride
        data, stride = self._arrays[memory]
        return data if memory.side == "fixed" else self.past(data, self.times(index, stride))


class Held(NamedTuple):
    address: str
    variable: Variable
    vector: Vector


class Registers:
    """Keeps vectors of some rows in registers while a loop runs that does not change their index.
    It loads each at the mark `before`, up to the `room` that its row has been given."""

    def __init__(self, function: Entry, index: Integer, room: dict[Memory, int]) -> None:
        self._function, self._index, self._room = function, index, dict(room)
        self._before = function.mark()
        self._held: dict[tuple[Memory, int, int], Held] = {}

    def held(self, memory: Memory, first: int, lanes: int) -> Held | None:
        key, function = (memory, first, lanes), self._function
        if key not in self._held and self._room.get(memory, 0) > 0:
            self._room[memory] -= 1
            with function.at(self._before):
                row = function.row(memory, self._index)
                address = function.past(row, first, function.module.real)
                vector = function.load(address, lanes)
                self._held[key] = Held(address, function.variable(vector.type, vector.name), vector)
        return self._held.get(key)

    def write_back(self) -> None:
        for (memory, _, _), (address, variable, vector) in self._held.items():
            if memory.is_output:
                self._function.store(address, vector.named(variable.get()))


class EdgeRows:
    """Those of the edge that has these indices on each side."""

    def __init__(
        self, function: Entry, indices: Mapping[str, Integer], registers: Registers | None = None
    ) -> None:
        self.function, self._indices, self._registers = function, indices, registers
        self._start: Lines = function.mark()  # Which comes before any of the edge's loops.
        self._rows: dict[Memory, str] = {}

    def load(self, place: Place, at: Offset, lanes: int) -> Vector:
        if held := self._held(place, at, lanes):
            return held.vector.named(held.variable.get())
        return self.function.load(self._address(place, at), lanes)

    def store(self, place: Place, at: Offset, vector: Vector) -> None:
        if held := self._held(place, at, vector.lanes):
            held.variable.set(vector.name)
        else:
            self.function.store(self._address(place, at), vector)

    def _held(self, place: Place, at: Offset, lanes: int) -> Held | None:
        if self._registers is None or at.counted != 0:
            return None
        return self._registers.held(place.memory, place.offset + at.fixed, lanes)

    def _address(self, place: Place, at: Offset) -> str:
        function, memory, real = self.function, place.memory, self.function.module.real
        if memory not in self._rows:
            with function.at(self._start):
                self._rows[memory] = function.row(memory, self._indices.get(memory.side, 0))
        row = function.past(self._rows[memory], at.counted, real)
        return function.past(row, place.offset + at.fixed, real)
