"""The function mode that hands torch's calls to the rules, and reports writes to the loans.

A mode belongs to one thread and ends with the call that began it, so nothing else is changed. It is
off while a rule runs, and this package's other code runs with it `off` too.
"""

import os
from collections.abc import Callable
from typing import Any

from torch.compiler import is_dynamo_compiling

from scv_torch._compat import function_modes, in_function_mode
from scv_torch.nn.table import call_by, table
from scv_torch.ops import loans, observe
from scv_torch.ops.modes import Mode, current_mode


class Rules(Mode):
    is_muted = False  # In place of being off, while someone else's mode lies on top.

    def __init__(self, is_alone: bool, may_be_lazy: bool = True) -> None:
        super().__init__()
        self._table = table(is_alone, may_be_lazy)

    def handle(self, function: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if loans.guarded:
            loans.before_call(function, args, kwargs)
        if function in self._table and not self.is_muted:
            return call_by(self._table, function, args, kwargs)
        return function(*args, **kwargs)


def is_on() -> bool:
    return not is_dynamo_compiling() and in_function_mode() and _active() is not None


def would_be_alone() -> bool:
    """Someone else's mode has to see every call."""
    mode = current_mode()
    return mode is None or (isinstance(mode, observe.Observer) and mode.hides_no_mode)


def off(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls the function without the rules."""
    mode = _active() if in_function_mode() else None
    if mode is None:
        return function(*args, **kwargs)
    if mode is current_mode():
        return mode.paused(function, *args, **kwargs)
    try:
        mode.is_muted = True
        return function(*args, **kwargs)
    finally:
        mode.is_muted = False


def _active() -> Rules | None:
    for mode in function_modes():
        if type(mode) is Rules and not (mode.is_muted or mode.has_ended):
            return mode
    return None


def _end_in_child() -> None:
    """A loader's worker that is forked inside a call never returns from it."""
    if mode := _active():
        mode.has_ended = True


os.register_at_fork(after_in_child=_end_in_child)
