"""The methods that a converted class puts in place of its original's.

Each looks to TorchScript and torch.fx like the method that it replaces: they find that one's source
through `__wrapped__`, and the names in it through the globals and the closure. So scripting
compiles PyG's code straight from the converted module, and has no need to swap it for another.
"""

import functools
import inspect
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import torch

from scv_torch.nn import direct, indices, small

# What follows the last return only keeps the original's free variables in the closure.
_TEMPLATE = """
def enclose({helpers}, {free}):
    def {name}(self, *args, **kwargs):
        if {guarded} and _scv_is_narrow(args, kwargs):
            return _scv_widened(_scv_run, self, args, kwargs)
        if {skips}:
            return {in_small_call}(self, *args, **kwargs)
        return _scv_run(self, {arguments})
        [{free}]
    return {name}
"""
# The steps of a small call skip the lazy messages. Their test is written out, because a further
# call of a Python function would show in the time of such a layer.
_IN_SMALL_CALL = "not _scv_is_compiling() and _scv_small_layer() is self"
_ON_PLAIN_EDGES = " and args and type(args[0]) is _scv_tensor"
_HELPERS = {
    "_scv_is_compiling": torch.compiler.is_dynamo_compiling,
    "_scv_small_layer": small.running_layer.get,
    "_scv_tensor": torch.Tensor,
    "_scv_is_narrow": indices.is_narrow,
    "_scv_direct": direct.propagate,
}
_WIDENED = {
    "forward": indices.widened_forward,
    "propagate": indices.widened_graph_method,
    "edge_updater": indices.widened_graph_method,
}


def stand_in(
    cls: type, name: str, run: Callable[..., Any], may_be_traced: bool, may_sum: bool
) -> Any:
    """The method that calls `run(module, *args, **kwargs)`; for forward, `run(module, args,
    kwargs)`. It has code of its own, because torch.compile counts compilations by code object.
    `may_sum` marks a propagate that may be a direct sum."""
    original = getattr(cls, name)
    closure = _closure_of(original)
    widened = own_copy(_WIDENED[name], cls) if name in _WIDENED else None
    helpers = {**_HELPERS, "_scv_run": run, "_scv_widened": widened}
    text = _TEMPLATE.format(
        name=name,
        helpers=", ".join(helpers),
        free=", ".join(closure),
        skips=name != "forward" and _IN_SMALL_CALL + (_ON_PLAIN_EDGES if widened else ""),
        in_small_call="_scv_direct" if may_sum else f"self._scv_original.{name}",
        guarded=name in _WIDENED,
        arguments="args, kwargs" if name == "forward" else "*args, **kwargs",
    )
    made: dict[str, Any] = {}
    code = compile(text, f"<converted {cls.__module__}.{cls.__qualname__}>", "exec")
    exec(code, getattr(original, "__globals__", {}), made)
    method = made["enclose"](*helpers.values(), *closure.values())
    method = functools.wraps(original)(method)
    return _OnInstancesOnly(method) if may_be_traced and _is_variadic(original) else method


def _is_variadic(function: Any) -> bool:
    code = getattr(inspect.unwrap(function), "__code__", None)
    flags = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
    return code is not None and bool(code.co_kwonlyargcount or code.co_flags & flags)


class _OnInstancesOnly:
    """torch.fx takes a forward from the class, and rewrites its code if it has `*` or `**` among
    its parameters. A stand-in would not survive that, so the class gives out the original."""

    def __init__(self, method: Any) -> None:
        self._method, self.__wrapped__ = method, method.__wrapped__

    def __get__(self, module: Any, cls: type | None = None) -> Any:
        if module is None:
            return self.__wrapped__
        if torch.compiler.is_compiling():  # It cannot trace the making of a method.
            return functools.partial(self._method, module)
        return MethodType(self._method, module)


def own_copy(function: Any, cls: type) -> Any:
    """The same function on new code. After a graph break, torch.compile compiles each function on
    the way to it separately, and no two classes should draw on one allowance for that."""
    if not isinstance(function, FunctionType) or hasattr(function, "__wrapped__"):
        return function
    code = function.__code__.replace(co_name=f"{function.__name__}_of_{cls.__name__}")
    copy = FunctionType(
        code, function.__globals__, None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _closure_of(function: Any) -> dict[str, Any]:
    closure = {}
    for place, cell in enumerate(getattr(function, "__closure__", None) or ()):
        name = function.__code__.co_freevars[place]
        if name not in ("self", "args", "kwargs", function.__name__) and name[:5] != "_scv_":
            try:
                closure[name] = cell.cell_contents
            except ValueError:  # Not assigned yet.
                continue
    return closure
