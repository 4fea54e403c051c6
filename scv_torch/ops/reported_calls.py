"""Turning the call that torch reports to a `__torch_function__` back into the one that was made.

The functions that torch has in Python report themselves by hand. Some leave out an argument, and
all go by their global name, which after a patch names a wrapper that is already running.
"""

import functools
import inspect
from pathlib import Path
from types import (
    BuiltinFunctionType,
    FrameType,
    FunctionType,
    MethodDescriptorType,
    MethodWrapperType,
)
from typing import Any

import torch
from torch.overrides import handle_torch_function

NATIVE = frozenset({BuiltinFunctionType, MethodDescriptorType, MethodWrapperType})
_TORCH_FOLDER = str(Path(torch.__file__).parent / "_")[:-1]


def as_made(
    function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], reporter: FrameType | None
) -> tuple[Any, dict[str, Any]]:
    """The function and its keywords. `reporter` is the frame that called `__torch_function__`."""
    if reporter is None or reporter.f_code is not handle_torch_function.__code__:
        return function, kwargs
    frame: Any = reporter.f_back
    code = frame.f_code
    if getattr(function, "__code__", None) is not code:
        if not code.co_filename.startswith(_TORCH_FOLDER) or code.co_freevars:
            return function, kwargs
        if type(function) is FunctionType and not _is_torchs(function):
            function = _rebuilt(frame, function)
        if getattr(function, "__code__", None) is not code:
            return function, kwargs
    if left_out := _left_out(function, len(args), tuple(kwargs)):
        given = frame.f_locals
        kwargs = kwargs | {
            name: given[name] for name, usual in left_out if given.get(name, usual) is not usual
        }
    return function, kwargs


def _is_torchs(function: FunctionType) -> bool:
    return function.__code__.co_filename.startswith(_TORCH_FOLDER)


def _rebuilt(frame: FrameType, wrapper: Any) -> FunctionType:
    """The function that is running in the frame, with its defaults if the wrapper leads to them."""
    inner = inspect.unwrap(wrapper)
    if getattr(inner, "__code__", None) is frame.f_code:
        return inner
    return FunctionType(frame.f_code, frame.f_globals)


@functools.lru_cache(maxsize=4096)
def _left_out(
    function: FunctionType, positional: int, keywords: tuple[str, ...]
) -> tuple[tuple[str, Any], ...]:
    """The parameters that such a call does not fill and that have a name, with their defaults."""
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    return tuple(
        (each.name, each.default)
        for at, each in enumerate(parameters)
        if each.name not in keywords
        and (
            each.kind is each.KEYWORD_ONLY
            or (each.kind is each.POSITIONAL_OR_KEYWORD and at >= positional)
        )
    )
