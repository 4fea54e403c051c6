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

# What follows the return only keeps the original's free variables in the closure.
_TEMPLATE = """
def enclose(_scv_run, {free}):
    def {name}(self, /, *args, **kwargs):
        return _scv_run(self, args, kwargs{extra})
        [{free}]
    return {name}
"""
_TWIN = """
def enclose(_scv_run, _scv_defaults, {free}):
    def _scv_twin{parameters}:
        return _scv_run(({args}), {{{kwargs}}})
        [{free}]
    return _scv_twin
"""


def replacement(
    cls: type, name: str, run: Callable[..., Any], is_told_name: bool, may_be_traced: bool
) -> Any:
    """The method that calls `run(module, args, kwargs)`, with its name last if `is_told_name`. It
    has code of its own, because torch.compile counts compilations by code object."""
    original = getattr(cls, name)
    closure = _closure_of(original)
    text = _TEMPLATE.format(name=name, free=", ".join(closure), extra=f", {name!r}" * is_told_name)
    made: dict[str, Any] = {}
    code = compile(text, f"<converted {cls.__module__}.{cls.__qualname__}>", "exec")
    exec(code, getattr(original, "__globals__", {}), made)
    method = functools.wraps(original)(made["enclose"](own_copy(run, cls), *closure.values()))
    return _OnInstancesOnly(method) if may_be_traced and _is_variadic(original) else method


def twin(original: Any, run: Callable[..., Any]) -> Any:
    """A function that calls `run(args, kwargs)`, and has the original's very parameters. It passes
    on an optional argument by name, and only if that is not the default."""
    signature, closure = inspect.signature(original, follow_wrapped=False), _closure_of(original)
    parameters = list(signature.parameters.values())
    has_more = any(each.kind is each.VAR_POSITIONAL for each in parameters)
    args, kwargs, defaults = list[str](), list[str](), {}
    for each in parameters:
        is_optional = each.default is not each.empty and each is not parameters[0]
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            (args if each.kind is each.VAR_POSITIONAL else kwargs).append(str(_bare(each)))
        elif each.kind is each.KEYWORD_ONLY or (
            is_optional and each.kind is each.POSITIONAL_OR_KEYWORD and not has_more
        ):
            name, defaults[each.name] = each.name, each.default
            kwargs.append(
                f"**({{}} if {name} is _scv_defaults[{name!r}] else {{{name!r}: {name}}})"
            )
        else:
            args.append(each.name)
    text = _TWIN.format(
        free=", ".join(closure),
        parameters=inspect.Signature(list(map(_bare, parameters))),
        args="".join(f"{each}, " for each in args),
        kwargs=", ".join(kwargs),
    )
    made: dict[str, Any] = {}
    exec(compile(text, f"<converted {original.__qualname__}>", "exec"), original.__globals__, made)
    function = made["enclose"](run, defaults, *closure.values())
    function.__defaults__, function.__kwdefaults__ = original.__defaults__, original.__kwdefaults__
    function.__code__ = function.__code__.replace(co_name=original.__code__.co_name)
    return functools.update_wrapper(function, original)


def _bare(parameter: inspect.Parameter) -> inspect.Parameter:
    return parameter.replace(default=parameter.empty, annotation=parameter.empty)


def _is_variadic(function: Any) -> bool:
    code = getattr(inspect.unwrap(function), "__code__", None)
    flags = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS
    return code is not None and bool(code.co_kwonlyargcount or code.co_flags & flags)


class _OnInstancesOnly:
    """torch.fx takes a forward from the class, and rewrites its code if it has `*` or `**` among
    its parameters. A replacement would not survive that, so the class gives out the original."""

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
