"""The table of rules: what runs in place of torch's functions on ordinary tensors.

A rule takes torch's function and then its arguments. Its signature names the forms that it takes,
and it returns None to leave a call to the next rule, and in the end to torch.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from scv_torch import _switches as switches

Rule = Callable[..., Any]
Table = Mapping[Any, tuple[Rule, ...]]
Decorated = TypeVar("Decorated", bound=Rule)


class _Entry(NamedTuple):
    function: Any
    rule: Rule
    switch: str | None
    is_needed: bool
    is_lazy: bool


_entries: list[_Entry] = []


def rule(
    *functions: Any, switch: str | None = None, is_needed: bool = False, is_lazy: bool = False
) -> Callable[[Decorated], Decorated]:
    """Registers the decorated rule for these functions.

    Args:
        switch: The name by which SCV_TORCH_DISABLE turns it off.
        is_needed: It applies even beside someone else's function mode, which then misses the call.
        is_lazy: It may start a lazy value, so it comes first, and only while writes are watched.
    """
    if switch is not None and switch not in switches.FEATURES:
        raise ValueError(f"there is no switch {switch!r}")

    def register(run: Decorated) -> Decorated:
        _entries.extend(_Entry(each, run, switch, is_needed, is_lazy) for each in functions)
        _table.cache_clear()
        return run

    return register


def spellings(*names: str) -> list[Any]:
    """The functions and methods of torch's that have these names."""
    owners = torch, Tensor, torch.nn.functional
    found = [getattr(owner, name, None) for owner in owners for name in names]
    return list(dict.fromkeys(each for each in found if callable(each)))


def table(is_alone: bool, is_watched: bool) -> Table:
    return _table(is_alone, is_watched, switches.off)


@functools.cache
def _table(is_alone: bool, is_watched: bool, off: tuple[str, ...]) -> Table:
    rules: dict[Any, tuple[Rule, ...]] = {}
    for each in sorted(_entries, key=lambda each: (not each.is_lazy, each.is_needed)):
        if each.switch not in off and (is_alone or each.is_needed) and is_watched >= each.is_lazy:
            rules[each.function] = (*rules.get(each.function, ()), each.rule)
    return rules


def call_by(rules: Table, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Calls one of torch's functions, or the first rule that takes the call."""
    for each in rules.get(function, ()):
        if _names(each, len(args), tuple(kwargs)):
            out = each(function, *args, **kwargs)
            if out is not None:
                return out
    return function(*args, **kwargs)


@functools.lru_cache(maxsize=1024)
def _names(rule: Rule, positional: int, keywords: tuple[str, ...]) -> bool:
    """Whether it names these arguments. torch has more spellings, such as NumPy's."""
    try:
        inspect.signature(rule).bind(*[None] * (1 + positional), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True
