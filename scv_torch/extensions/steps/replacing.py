"""Putting a function in place of one of PyG's, once a trial has shown that the two agree."""

import copy
import random
import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch_geometric.data import Data

from scv_torch import _switches as switches
from scv_torch._compat import in_dispatch_mode
from scv_torch.extensions import profile
from scv_torch.nn import mode
from scv_torch.nn.methods import twin
from scv_torch.nn.record import Route, Way
from scv_torch.nn.verify.source import is_stock
from scv_torch.ops.dispatch import active_transform

Samples = Callable[[], Iterable[tuple[Any, ...]]]


class Step:
    """`ours` takes the original's arguments. It gives its result, or without having had any effect,
    the reason why it leaves a call to the original, which is empty for a small one."""

    def __init__(
        self, title: str, original: Any, ours: Callable[..., Any], samples: Samples
    ) -> None:
        self._title, self._original, self._ours, self._samples = title, original, ours, samples
        self._doubt: str | None = None  # Empty once it is proved.
        self._lock = threading.Lock()

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if not (is_compiling() or switches.are_paused() or "steps" in switches.off):
            if mode.is_on():
                return mode.off(self, *args, **kwargs)
            is_seen = in_dispatch_mode() or active_transform() or not mode.would_be_alone()
            out = "" if is_seen else self._tried(args, kwargs)
            if not isinstance(out, str):
                profile.note(self._title, Route(Way.STEP))
                return out
            if out:
                profile.note(self._title, Route(Way.PYG), Route(Way.ASIDE, reason=out))
        return self._original(*args, **kwargs)

    def _tried(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._doubt is None:
            with self._lock:
                self._doubt = self._trial()
        try:
            return self._doubt or self._ours(*args, **kwargs)
        except (TypeError, ValueError, LookupError, RuntimeError):  # The original words the error.
            return ""

    def _trial(self) -> str:
        state = random.getstate()
        try:
            for args in self._samples():
                results = []
                for function in (self._original, self._ours):
                    random.seed(0)
                    results.append((function(*copy.deepcopy(args)), random.getstate()))
                if not is_same(*results):
                    return "the installed PyG gives other results than the one we know"
        except Exception as error:
            return f"its check against the installed PyG raised {error!r}"
        finally:
            random.setstate(state)
        return ""


def is_same(one: Any, other: Any) -> bool:
    """To the last bit, and in every type, order and private attribute."""
    if type(one) is not type(other):
        return False
    if isinstance(one, Tensor):
        return (one.dtype, one.stride()) == (other.dtype, other.stride()) and one.equal(other)
    if isinstance(one, np.ndarray):
        return one.dtype == other.dtype and np.array_equal(one, other)
    if isinstance(one, Data):
        return is_same(*([each.to_dict(), *_lists_of(each)] for each in (one, other)))
    if isinstance(one, Mapping):
        return is_same(list(one.items()), list(other.items()))
    if isinstance(one, (tuple, list)):
        return len(one) == len(other) and all(map(is_same, one, other))
    return bool(one == other)


def _lists_of(graph: Any) -> list[Any]:
    return [each for each in vars(graph.stores[0]).items() if isinstance(each[1], list)]


def replace(home: str, name: str, title: str, ours: Callable[..., Any], samples: Samples) -> None:
    """In every module that has imported it. One that is missing or patched is left alone."""
    original = getattr(sys.modules.get(home), name, None)
    if not is_stock(original):
        return
    step = Step(title, original, ours, samples)
    new = twin(original, lambda args, kwargs: step(*args, **kwargs))
    new._scv_is_own = new
    for module in list(sys.modules.values()):
        if type(module) is ModuleType and vars(module).get(name) is original:
            setattr(module, name, new)


def indices(bound: int, *shape: int) -> Tensor:
    """For samples."""
    return torch.randint(bound, shape, generator=torch.Generator().manual_seed(bound), device="cpu")
