"""Writes LLVM's intermediate language as text, which is far quicker than building it as objects."""

import contextlib
import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

Lines = list[Any]  # Text, and lists that are filled in later.
Integer = int | str  # A constant, or the name of a 64-bit value.

_SUFFIXES = {"float": "f32", "double": "f64"}


class Module:
    """Functions that compute in one floating-point type, "float" or "double"."""

    def __init__(self, real: str) -> None:
        self.real, self.itemsize = real, 4 if real == "float" else 8
        self.functions: list[Function] = []
        self.globals: dict[str, str] = {}

    def table(self, numbers: Sequence[int]) -> str:
        """The address of these 32-bit integers."""
        name, listed = f"@table{len(self.globals)}", ", ".join([f"i32 {n}" for n in numbers])
        self.globals[name] = f"{name} = private constant [{len(numbers)} x i32] [{listed}]"
        return name

    def text(self, attributes: str) -> str:
        functions = (line for each in self.functions for line in _flattened(each.lines))
        return "\n".join([*self.globals.values(), *functions, f"attributes #0 = {{{attributes}}}"])


def _flattened(lines: Lines) -> Iterator[str]:
    for line in lines:
        yield from _flattened(line) if type(line) is list else (line,)


class Function:
    def __init__(self, module: Module, name: str, parameters: str) -> None:
        self.module, self.name, self._numbers = module, name, itertools.count()
        self.entry: Lines = []  # What runs once, before all else.
        self._cursor: Lines = []
        self.lines = [f"define void @{name}({parameters}) #0 {{", self.entry, self._cursor]
        self.lines += ["ret void", "}"]
        module.functions.append(self)

    def do(self, instruction: str) -> None:
        self._cursor.append(instruction)

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._cursor.append(f"{name} = {instruction}")
        return name

    def intrinsic(self, result: str, name: str, *arguments: tuple[str, Any]) -> str:
        """Calls one of LLVM's own functions. Each argument is a type and a value."""
        types = ", ".join([kind for kind, _ in arguments])
        self.module.globals[name] = f"declare {result} @llvm.{name}({types})"
        listed = ", ".join([f"{kind} {value}" for kind, value in arguments])
        call = f"call {result} @llvm.{name}({listed})"
        if result != "void":
            return self.value(call)
        self.do(call)
        return ""

    def mark(self) -> Lines:
        """A place for code that is not known yet."""
        self._cursor.append([])
        return self._cursor[-1]

    @contextlib.contextmanager
    def at(self, mark: Lines) -> Iterator[None]:
        cursor, self._cursor = self._cursor, mark
        yield
        self._cursor = cursor

    # Integers and addresses.

    def add(self, a: Integer, b: Integer) -> Integer:
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        return a if b == 0 else b if a == 0 else self.value(f"add i64 {a}, {b}")

    def times(self, a: Integer, b: Integer) -> Integer:
        if isinstance(a, int) and isinstance(b, int):
            return a * b
        return a if b == 1 else self.value(f"mul i64 {a}, {b}")

    def past(self, address: str, count: Integer, kind: str = "i8") -> str:
        if count == 0:
            return address
        return self.value(f"getelementptr {kind}, ptr {address}, i64 {count}")

    def word(self, address: str, at: Integer = 0) -> str:
        """An element of an array of 32-bit integers."""
        narrow = self.value(f"load i32, ptr {self.past(address, at, 'i32')}")
        return self.value(f"sext i32 {narrow} to i64")

    def prefetch(self, address: str) -> None:
        settings = ("i32", 0), ("i32", 3), ("i32", 1)  # To read, into every cache, as data.
        self.intrinsic("void", "prefetch.p0", ("ptr", address), *settings)

    # Control.

    def variable(self, kind: str, first: Any) -> "Variable":
        with self.at(self.entry):
            variable = Variable(self, kind, self.value(f"alloca {kind}"))
        variable.set(first)
        return variable

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        inside, after = self._label(), self._label()
        self.do(f"br i1 {condition}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextlib.contextmanager
    def until_zero(self, variable: "Variable") -> Iterator[None]:
        """Runs at least once."""
        inside, after = self._label(), self._label()
        self.do(f"br label %{inside}\n{inside}:")
        yield
        goes_on = self.value(f"icmp ne i64 {variable.get()}, 0")
        self.do(f"br i1 {goes_on}, label %{inside}, label %{after}\n{after}:")

    @contextlib.contextmanager
    def loop(self, first: Integer, end: Integer, step: Integer = 1) -> Iterator[str]:
        counter, inside, after = self.variable("i64", first), self._label(), self._label()

        def branch(at: Integer) -> str:
            goes_on = self.value(f"icmp slt i64 {at}, {end}")
            return f"br i1 {goes_on}, label %{inside}, label %{after}"

        self.do(f"{branch(first)}\n{inside}:")
        at = counter.get()
        yield at
        counter.set(following := self.add(at, step))
        self.do(f"{branch(following)}\n{after}:")

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    # Vectors.

    def constant(self, number: float, lanes: int) -> "Vector":
        real = self.module.real
        with np.errstate(over="ignore"):
            exact = float(np.float32(number)) if real == "float" else number
        return Vector(self, f"splat ({real} 0x{struct.pack('>d', exact).hex()})", lanes, real)

    def load(self, address: str, lanes: int) -> "Vector":
        """It reads exactly so many numbers, which need not fill a register."""
        real, align = self.module.real, self.module.itemsize
        name = self.value(f"load <{lanes} x {real}>, ptr {address}, align {align}")
        return Vector(self, name, lanes, real)

    def store(self, address: str, vector: "Vector") -> None:
        self.do(f"store {vector.type} {vector.name}, ptr {address}, align {self.module.itemsize}")


class Variable(NamedTuple):
    """It lives in a register once LLVM has worked on it."""

    function: Function
    kind: str
    address: str

    def get(self) -> str:
        return self.function.value(f"load {self.kind}, ptr {self.address}")

    def set(self, value: Any) -> None:
        self.function.do(f"store {self.kind} {value}, ptr {self.address}")


class Vector:
    """Its operators round as written. LLVM is never left to fuse a product with a sum, because a
    gradient finds the winners of a maximum by computing the same bits again."""

    __slots__ = ("element", "function", "lanes", "name")

    def __init__(self, function: Function, name: str, lanes: int, element: str) -> None:
        self.function, self.name, self.lanes, self.element = function, name, lanes, element

    @property
    def type(self) -> str:
        return f"<{self.lanes} x {self.element}>"

    def named(self, name: str, element: str | None = None) -> "Vector":
        return Vector(self.function, name, self.lanes, element or self.element)

    def like(self, other: "Vector | float") -> "Vector":
        if isinstance(other, Vector):
            return other
        if self.element == "i32":
            return self.named(f"splat (i32 {other})")
        return self.function.constant(other, self.lanes)

    def by(self, instruction: str, other: "Vector | float", element: str | None = None) -> "Vector":
        text = f"{instruction} {self.type} {self.name}, {self.like(other).name}"
        return self.named(self.function.value(text), element)

    def __add__(self, other: "Vector | float") -> "Vector":
        return self.by("add" if self.element == "i32" else "fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self.by("sub" if self.element == "i32" else "fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.by("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.by("fdiv", other)

    def __neg__(self) -> "Vector":
        return self.named(self.function.value(f"fneg {self.type} {self.name}"))

    def test(self, predicate: str, other: "Vector | float") -> "Vector":
        """LLVM's predicates that begin with "o" are false for a NaN, and those with "u" true."""
        return self.by(f"fcmp {predicate}", other, "i1")

    def where(self, condition: "Vector", otherwise: "Vector | float") -> "Vector":
        both = f"{self.type} {self.name}, {self.type} {self.like(otherwise).name}"
        return self.named(self.function.value(f"select {condition.type} {condition.name}, {both}"))

    def intrinsic(self, name: str, *others: "Vector | float") -> "Vector":
        arguments = [(self.type, self.like(each).name) for each in (self, *others)]
        name = f"{name}.v{self.lanes}{_SUFFIXES[self.element]}"
        return self.named(self.function.intrinsic(self.type, name, *arguments))

    def times_plus(self, factor: "Vector | float", term: "Vector | float") -> "Vector":
        """With one rounding, on every CPU that can."""
        return self.intrinsic("fmuladd", factor, term)

    def bits_as(self, element: str) -> "Vector":
        text = f"bitcast {self.type} {self.name} to <{self.lanes} x {element}>"
        return self.named(self.function.value(text), element)

    def shuffled(self, lanes: Sequence[int], then: "Vector | None" = None) -> "Vector":
        """These lanes of it and the vector that follows it, which is zero by default."""
        if list(lanes) == list(range(self.lanes)):
            return self
        second = "zeroinitializer" if then is None else then.name
        mask = f"<{len(lanes)} x i32> <{', '.join([f'i32 {lane}' for lane in lanes])}>"
        text = f"shufflevector {self.type} {self.name}, {self.type} {second}, {mask}"
        return Vector(self.function, self.function.value(text), len(lanes), self.element)

    def resized(self, lanes: int) -> "Vector":
        """Cut short, or filled up with zeros."""
        return self.shuffled([min(lane, self.lanes) for lane in range(lanes)])
