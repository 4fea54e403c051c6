"""Seeing torch's calls without changing what they give. Each of our function modes is a `Mode`."""

import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, overrides
from torch.compiler import is_compiling
from torch.nn import MultiheadAttention, TransformerEncoder, TransformerEncoderLayer

from scv_torch._compat import current_function_mode, function_modes
from scv_torch.ops.reported_calls import NATIVE, as_made

_dim = Tensor.dim


class Mode(overrides.TorchFunctionMode):
    """A mode whose `handle` gets each call as it was made.

    Ctrl-C can come while torch has a mode off its stack, and torch may then put it back late or
    never. So a mode does not count on being on top when it ends, and does nothing afterwards.
    """

    has_ended = False
    _is_hidden = False

    def handle(
        self, function: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        raise NotImplementedError

    def __torch_function__(
        self, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if is_compiling() or self.has_ended:
            return function(*args, **kwargs)
        if type(function) not in NATIVE:
            function, kwargs = as_made(function, args, kwargs, sys._getframe(1))
        elif function is _dim and sys._getframe(1).f_code in _ATTENTION and not self._is_hidden:
            self._is_hidden = True
            _attention_check.add(self)
        return self.handle(function, types, args, kwargs)

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls the function with this mode on, and ends the mode."""
        try:
            self.__enter__()
            return function(*args, **kwargs)
        finally:
            self.has_ended = True
            self.end()

    def end(self) -> None:
        self.has_ended = True
        current_mode()
        if self._is_hidden:
            _attention_check.remove(self)

    def paused(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls the function without this mode, which is the current one."""
        try:
            self.__exit__(None, None, None)
            return function(*args, **kwargs)
        finally:
            self.__enter__()


def current_mode() -> Any:
    """The innermost function mode, once those of ours that have ended are off the stack."""
    while isinstance(mode := current_function_mode(), Mode) and mode.has_ended:
        mode.__exit__(None, None, None)
    return mode


class _AttentionCheck:
    """torch's attention modules give up their path for inference if any mode is on, and their
    other path gives other numbers. They ask for a tensor's rank first. From then until our mode
    ends, the function with which they look for modes overlooks ours."""

    def __init__(self) -> None:
        self._lock, self._modes = threading.Lock(), set[Mode]()
        self._original = overrides.has_torch_function

    def add(self, mode: Mode) -> None:
        with self._lock:
            if not self._modes:
                self._original = overrides.has_torch_function
                overrides.has_torch_function = self._check
            self._modes.add(mode)

    def remove(self, mode: Mode) -> None:
        with self._lock:
            self._modes.discard(mode)
            if not self._modes and overrides.has_torch_function == self._check:
                overrides.has_torch_function = self._original

    def _check(self, args: Iterable[Any]) -> bool:
        if is_compiling() or sys._getframe(1).f_code not in _ATTENTION:
            return self._original(args)
        modes = function_modes()
        if not modes or not all(isinstance(each, Mode) for each in modes):
            return self._original(args)
        return any(_overrides(type(each)) for each in args)


def _overrides(cls: type) -> bool:
    usual = torch.nn.Parameter.__torch_function__  # Which switches the protocol off.
    return cls is not Tensor and getattr(cls, "__torch_function__", usual) is not usual


_ATTENTION = frozenset(
    getattr(each.forward, "__code__", None)
    for each in (MultiheadAttention, TransformerEncoder, TransformerEncoderLayer)
)
_attention_check = _AttentionCheck()
