"""Finding the functions that a class's methods reach, and whose they are."""

import dis
import functools
import inspect
import os
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import torch
import torch_geometric

from scv_torch._compat import is_generated

_PYG = os.path.dirname(torch_geometric.__file__) + os.sep
_TORCH = os.path.dirname(torch.__file__) + os.sep
_PYTHON = os.path.dirname(os.__file__) + os.sep
_LIBRARIES = {"site-packages", "dist-packages"}
# It runs only while a layer is explained, when nothing is skipped anyway.
_NEVER_SKIPPED = "explain_message"


class Source:
    """The code behind some methods of a class, as it was when this was made.

    `found[i]` was then `getattr(owners[i], names[i])`, for every method and helper reached.
    """

    def __init__(self, cls: Any, roots: tuple[str, ...]) -> None:
        self._cls = cls
        self._places: dict[tuple[Any, str], Any] = {}
        self._generated: set[str] = set()
        self._attributes: dict[str, None] = {}
        # Why some of it is neither PyG's nor torch's, if so.
        self.foreign: str | None = None
        for name in roots:
            self._visit_method(name)
        self.owners, self.names = zip(*self._places, strict=True)
        self.found = tuple(self._places.values())
        self.methods = tuple(name for owner, name in self._places if owner is cls)
        # The public attributes of an instance that the methods read.
        self.settings = tuple(name for name in self._attributes if not name.startswith("_"))

    def is_current(self) -> bool:
        try:
            return tuple(map(getattr, self.owners, self.names)) == self.found
        except AttributeError:
            return False

    def _visit_method(self, name: str) -> None:
        cls = self._cls
        if (cls, name) in self._places or name == _NEVER_SKIPPED:
            return
        method: Any = getattr(cls, name, None)
        if not _is_code(method) and not isinstance(method, property):
            self._attributes[name] = None
            return
        self._places[cls, name] = method
        if method is getattr(cls, "_scv_methods", {}).get(name):
            cls = cls._scv_original
            method = self._places[cls, name] = getattr(cls, name, None)
        if is_generated(cls, name, method):
            self._generated.add(method.__code__.co_filename)
        self._visit(method.fget if isinstance(method, property) else method, name, is_method=True)

    def _visit(self, function: Any, name: str, is_method: bool) -> None:
        if isinstance(function, BuiltinFunctionType):
            return
        if getattr(function, "_scv_is_own", None) is function:  # install() has proved it equal.
            function = vars(function)["__wrapped__"]
        file = function.__code__.co_filename if isinstance(function, FunctionType) else ""
        is_pygs = file.startswith(_PYG) or file in self._generated
        home = sys.modules.get(function.__globals__.get("__name__")) if file else None
        if not (is_pygs or is_stock(function)) or not _is_home(home, function):
            self.foreign = self.foreign or f"{name} is overridden"
            return
        for wrapped in _enclosed(function):
            self._visit(wrapped, name, is_method)
        # Of torch's code, only what a module's forward calls directly is followed.
        if not is_pygs and name != "forward":
            return
        for is_global, first, *rest in _loads(function.__code__):
            if is_global:
                self._visit_global(home, [first, *rest])
            elif is_method and rest and first == function.__code__.co_varnames[0]:
                self._visit_method(rest[0])

    def _visit_global(self, owner: Any, path: list[str]) -> None:
        for name in path:
            value = vars(owner).get(name)
            if not isinstance(value, ModuleType):
                if _is_code(value) and (owner, name) not in self._places:
                    self._places[owner, name] = value
                    self._visit(value, name, is_method=False)
                return
            if value is not torch.nn.functional and not _is_pygs_module(value):
                return
            owner = value


def is_stock(function: Any) -> bool:
    """Whether it was written in PyG or in torch, whatever it claims to wrap."""
    return isinstance(function, FunctionType) and function.__code__.co_filename.startswith(
        (_PYG, _TORCH)
    )


def is_installed(cls: type) -> bool:
    """Whether it comes from a library, and not from the user's own files."""
    return is_library_file(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")


def is_library_file(file: str) -> bool:
    return file.startswith((_PYG, _TORCH, _PYTHON)) or not _LIBRARIES.isdisjoint(file.split(os.sep))


def asks_for_its_class(cls: type) -> bool:
    """Whether a user's method reads `type(self)` or `self.__class__`, other than for its name."""
    for base in cls.__mro__:
        for name, member in vars(base).items():
            function = inspect.getattr_static(member, "__wrapped__", member)
            if not isinstance(function, FunctionType) or is_stock(function) or name[:2] == "__":
                continue
            own, loads = function.__code__.co_varnames[:1], _loads(function.__code__)
            for before, load in zip([[], *loads], loads, strict=False):
                is_typed = before == [True, "type"] and len(load) == 2
                if (
                    load[1] in own
                    and (is_typed or load[2:3] == ["__class__"])
                    and "__name__" not in load
                ):
                    return True
    return False


def _is_code(value: Any) -> bool:
    return callable(value) and not isinstance(value, type)


def _is_pygs_module(module: ModuleType) -> bool:
    return (vars(module).get("__file__") or "").startswith(_PYG)


def _is_home(module: ModuleType | None, function: FunctionType) -> bool:
    return module is not None and vars(module) is function.__globals__


def _enclosed(function: FunctionType) -> Iterator[FunctionType]:
    """The functions that a decorator's wrapper calls."""
    for cell in function.__closure__ or ():
        try:
            content = cell.cell_contents
        except ValueError:
            continue
        if isinstance(content, FunctionType) and content is not function:
            yield content


@functools.cache
def _loads(code: CodeType) -> list[list[Any]]:
    """Each `a.b.c` in the code, as [whether a is global, "a", "b", "c"]."""
    loads: list[list[Any]] = []
    chain: list[Any] = []
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(step.argval)
        elif step.opname == "LOAD_GLOBAL" or "LOAD_FAST" in step.opname or "DEREF" in step.opname:
            name = step.argval[-1] if isinstance(step.argval, tuple) else step.argval
            loads.append(chain := [step.opname == "LOAD_GLOBAL", name])
        elif step.opname != "EXTENDED_ARG":
            chain = []
    nested = [each for each in code.co_consts if isinstance(each, CodeType)]
    return loads + [load for each in nested for load in _loads(each)]
