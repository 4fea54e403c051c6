"""Converting every model as it is used, for `install()`.

The script never asked for this, so its models must look untouched. Their methods are reached
through an `Entry` in their class. Their state is kept beside them, and a layer has its converted
class only while its forward runs.
"""

import functools
import gc
import os
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling, is_dynamo_compiling
from torch.nn import Module, Sequential
from torch_geometric.nn import Linear, MessagePassing
from torch_geometric.nn.aggr import Aggregation, SoftmaxAggregation

from scv_torch import _switches as switches
from scv_torch._compat import (
    children_of,
    is_compiler_on,
    is_ignored_by_script,
    saved_tensor_hooks,
    skip_in_compiler,
)
from scv_torch.nn import layer, mode, watch
from scv_torch.nn.aggregation import LENT, hooks_at_loan
from scv_torch.nn.call import current
from scv_torch.nn.classes import GENERATED, converted_class, is_converted, own_methods
from scv_torch.nn.convert import is_convertible, parts_of
from scv_torch.nn.methods import twin
from scv_torch.nn.record import Route, Way
from scv_torch.nn.state import keep_states_beside
from scv_torch.nn.verify.source import asks_for_its_class, is_installed

Args = tuple[Any, ...]
Kwargs = dict[str, Any]
# Takes a module, its method's name, the arguments, and a function that makes the call.
Wrapper = Callable[[Module, str, Args, Kwargs, Callable[[], Any]], Any]

wrappers: list[Wrapper] = []  # Each runs around every call that comes in through an Entry.

_covered: weakref.WeakSet[type] = weakref.WeakSet()
# Each entry adds frames, which must not take a recursive model past Python's limit.
_depth, _DEEPEST = ContextVar("scv_torch.depth", default=0), 12
_OFF_CPU = (Route(Way.PYG), Route(Way.ASIDE, reason="its inputs are not on the CPU"))
_OWN_CLASS = Route(Way.ASIDE, reason="it depends on its exact class")


def begin() -> None:
    """From now on, for the modules that exist and for those that are made, copied or loaded."""
    keep_states_beside()
    for name in ("__init__", "__setstate__"):
        setattr(Module, name, _covering(getattr(Module, name)))
    for cls in GENERATED:
        type.__setattr__(cls, "__call__", Entry(_call_of(cls), "forward"))
    type.__setattr__(Sequential, "forward", Entry(Sequential.forward, "forward"))
    for cls in set(map(type, gc.get_objects())):
        if issubclass(cls, Module):
            _cover(cls)


def _covering(original: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(original)
    def method(self: Module, /, *args: Any, **kwargs: Any) -> None:
        if not is_dynamo_compiling() and type(self) not in _covered:
            _cover(type(self))
        original(self, *args, **kwargs)

    return method


def _call_of(cls: type) -> Callable[..., Any]:
    def __call__(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return super(cls, self).__call__(*args, **kwargs)  # type: ignore[arg-type]

    return __call__


def _cover(cls: Any) -> None:
    """Not before the class has an instance, so that its decorators have seen plain functions."""
    _covered.add(cls)
    if issubclass(cls, (torch.jit.ScriptModule, Aggregation)) or hasattr(cls, "_scv_original"):
        return
    names = [*own_methods(cls), *["forward"] * (not issubclass(cls, GENERATED))]
    for name in names:
        owner = next(base for base in cls.__mro__ if name in vars(base))
        function = vars(owner)[name]
        if type(function) is not FunctionType or is_ignored_by_script(function):
            continue
        is_part = owner.__module__.partition(".")[0] in ("torch", "scv_torch")
        if is_part or owner in (Linear, MessagePassing) or not issubclass(owner, Module):
            continue
        if (
            name == "forward"
            or owner.__module__.startswith("torch_geometric.")
            or not is_installed(owner)
        ):
            type.__setattr__(owner, name, Entry(function, name))


class Entry:
    """In a class, in place of a method. The class itself still gives out the function."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.__wrapped__, self._scv_name, self._twin = function, name, None

    def __reduce__(self) -> tuple[Any, ...]:
        """cloudpickle stores the classes of a script whole."""
        return next, (iter([self.__wrapped__]),)

    def __get__(self, module: Any, cls: type | None = None) -> Any:
        function = self.__wrapped__
        if module is None:
            return function
        if is_dynamo_compiling():  # It cannot trace the making of a method.
            return functools.partial(function, module)
        if is_compiler_on() or is_compiling() or is_converted(module) or _depth.get() > _DEEPEST:
            return MethodType(function, module)
        if self._twin is None:
            self._twin = twin(function, functools.partial(_enter, function, self._scv_name))
        return MethodType(self._twin, module)


def _enter(function: Any, name: str, args: Args, kwargs: Kwargs) -> Any:
    if is_compiling() or is_compiler_on() or switches.are_paused():
        return function(*args, **kwargs)
    module, args = args[0], args[1:]
    run = functools.partial(_run, function, name, module, args, kwargs)
    for wrapper in wrappers:
        run = functools.partial(wrapper, module, name, args, kwargs, run)
    token = _depth.set(_depth.get() + 1)
    try:
        return run()
    finally:
        _depth.reset(token)


# Every model passes through these two, so they must not use up the compiler's allowance.
skip_in_compiler(Entry.__get__.__code__)
skip_in_compiler(_enter.__code__)


def _run(function: Any, name: str, module: Any, args: Args, kwargs: Kwargs) -> Any:
    is_layer = name == "forward" and isinstance(module, MessagePassing)
    if not is_layer and (
        mode.is_on() or (current().way is not Way.RULES and current().module is not None)
    ):
        return function(module, *args, **kwargs)
    state = module._scv
    if state.stays_plain or not is_built(module):
        return function(module, *args, **kwargs)
    if is_layer and type(module).forward is function:
        if not mode.off(_is_on_cpu, args, kwargs):
            state.last_run = _OFF_CPU
            return function(module, *args, **kwargs)
        if _lent_class(type(module)) is not None and is_convertible(module):
            return _while_lent(layer.forward, module, args, kwargs)
        state.last_run = Route(Way.PYG), _OWN_CLASS
    return watch.own_code(module, name, function, (module, *args), kwargs)


def is_built(module: Module) -> bool:
    """Its `__init__` may call one of its methods before that of Module."""
    return "training" in module.__dict__


def _is_on_cpu(args: Args, kwargs: Kwargs) -> bool:
    for each in args or kwargs.values():
        each = each[0] if type(each) is tuple and each else each
        if isinstance(each, Tensor):
            return each.is_cpu
    return True


# Lending a layer its converted class.


_lent_classes: dict[type, Any] = {}


def _lent_class(cls: type) -> Any:
    if cls not in _lent_classes:
        _lent_classes[cls] = None if asks_for_its_class(cls) else converted_class(cls, _members)
    return _lent_classes[cls]


def _members(cls: Any) -> dict[str, Any]:
    return {
        "__reduce_ex__": _reduce_plain,
        "_scv_guard": staticmethod(functools.partial(_guard, cls)),
    }


def _reduce_plain(module: Any, protocol: int) -> tuple[Any, ...]:
    return object.__new__, (module._scv_original,), module.__getstate__()


def _guard(cls: Any, name: str, run: Callable[..., Any]) -> Callable[..., Any]:
    """Another thread may call a layer that has the class, and a checkpoint may keep its method."""
    if name == "forward" and issubclass(cls, MessagePassing):
        return functools.partial(_while_lent, run)

    def method(module: Any, args: Args, kwargs: Kwargs, *rest: Any) -> Any:
        if is_converted(module):
            return run(module, args, kwargs, *rest)
        return getattr(cls, name)(module, *args, **kwargs)

    return method


_lock = threading.RLock()
_loans: dict[int, list[Any]] = {}  # By a module's identity: its own class, and how many calls run.


def _while_lent(run: Callable[..., Any], module: Any, args: Args, kwargs: Kwargs) -> Any:
    if "_scv" in module.__dict__:  # It has the class for good, as a trial's sample has.
        return run(module, args, kwargs)
    aggregation, lent = children_of(module).get("aggr_module"), []
    token = hooks_at_loan.set(saved_tensor_hooks())
    try:
        with _lock:
            for each in (module, *parts_of(aggregation)):
                if _lend(each, each is module):
                    lent.append(each)
        return run(module, args, kwargs)
    finally:
        with _lock:
            for each in lent:
                _take_back(each)
        hooks_at_loan.reset(token)


def _lend(module: Any, is_layer: bool) -> bool:
    if loan := _loans.get(id(module)):
        loan[1] += 1
        return True
    cls = type(module)
    if is_converted(module):
        return False
    lent = _lent_class(cls) if is_layer or cls is SoftmaxAggregation else LENT.get(cls)
    if lent is not None:
        _loans[id(module)] = [cls, 1]
        object.__setattr__(module, "__class__", lent)
    return lent is not None


def _take_back(module: Any) -> None:
    loan = _loans[id(module)]
    loan[1] -= 1
    if not loan[1]:
        object.__setattr__(module, "__class__", _loans.pop(id(module))[0])


os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)
