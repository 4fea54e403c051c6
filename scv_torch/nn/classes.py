"""The class that a converted module gets: a subclass of its own, with the same name.

Its parameters, hooks and children stay the same objects, and no class of torch or PyG is changed.
"""

import functools
import inspect
import keyword
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from torch.fx import GraphModule
from torch.nn import Module
from torch_geometric.nn import DirGNNConv, GraphUNet, MessagePassing, Sequential, WLConv
from torch_geometric.nn.aggr import SoftmaxAggregation
from torch_geometric.nn.models.basic_gnn import BasicGNN

from scv_torch._compat import SET_TEMPLATES, is_ignored_by_script
from scv_torch.nn import direct, layer, softmax, watch
from scv_torch.nn.adjacency.arguments import forward_on_edge_index
from scv_torch.nn.methods import own_copy, replacement
from scv_torch.nn.paths import stack
from scv_torch.nn.paths.attempt import path_base, path_claim
from scv_torch.nn.verify.inspection import gather_claim
from scv_torch.nn.verify.source import is_installed

Args = tuple[Any, ...]
Kwargs = dict[str, Any]

# PyG's modules that work on edge_index before their layers see it.
_ON_EDGE_INDEX = (DirGNNConv, GraphUNet, WLConv)
# Those that pass no messages themselves, but need a forward of their own.
CONTAINERS = (BasicGNN, *_ON_EDGE_INDEX)
# Those that write their own forward, at any time.
GENERATED = (GraphModule, Sequential)


def is_converted(module: Module) -> bool:
    return hasattr(type(module), "_scv_original")


def converted_class(cls: Any, members: Callable[[Any], dict[str, Any]]) -> Any:
    """`members` gives those of its methods that copy or convert a module. It may also give
    `_scv_guard`, which takes a method's name and what would run, and gives what runs instead."""
    # A GraphModule has a class of its own, which should go with it.
    return (_made if issubclass(cls, GraphModule) else _made_once)(cls, members)


def _made(cls: Any, further: Callable[[Any], dict[str, Any]]) -> Any:
    # What Python and TorchScript look for in a class itself, and not in its bases.
    own = ("__module__", "__doc__", "__firstlineno__")
    ignored = getattr(cls, "__jit_ignored_attributes__", ())
    members: dict[str, Any] = {
        name: vars(cls)[name] for name in (*own, *ignored) if name in vars(cls)
    }
    members |= further(cls) | {
        "__qualname__": cls.__qualname__,
        "__prepare_scriptable__": _prepare_scriptable,
        "_scv_original": cls,
        "_scv_methods": {},
    }
    if issubclass(cls, MessagePassing):
        members[SET_TEMPLATES] = _unconverted(SET_TEMPLATES)
        members |= {"_scv_path_base": path_base(cls), "_scv_forward": own_copy(layer.forward, cls)}
    elif issubclass(cls, GraphModule):
        members |= {"__call__": _call_generated, "recompile": _unconverted("recompile")}
    elif issubclass(cls, Sequential):
        members |= {"__call__": _call_generated, "__setstate__": _unconverted("__setstate__")}
    converted = type(cls)(cls.__name__, (cls,), members)
    converted._scv_converted = converted
    if issubclass(cls, MessagePassing):
        converted._scv_claim, converted._scv_gather = path_claim(converted), gather_claim(cls)
        converted._scv_direct = direct.claim(converted)
    elif issubclass(cls, BasicGNN):
        converted._scv_claim = stack.claim(converted)
    _install_methods(converted)
    return converted


_made_once = functools.cache(_made)


def _install_methods(converted: Any) -> None:
    """Gives the class its methods, anew for any that the original has had replaced."""
    cls, installed = converted._scv_original, converted._scv_methods
    for name, run in _runs_of(cls).items():
        ours = installed.get(name)
        if vars(converted).get(name) is not ours:
            continue  # The user has patched the converted class.
        if ours is None or ours.__wrapped__ is not getattr(cls, name):
            is_any = run is watch.method
            if guard := vars(converted).get("_scv_guard"):
                run = guard.__func__(name, run)
            installed[name] = replacement(cls, name, run, is_any, is_any and name == "forward")
            setattr(converted, name, installed[name])


def _runs_of(cls: Any) -> dict[str, Callable[..., Any]]:
    """What runs in place of each method."""
    if cls is SoftmaxAggregation:
        return {"forward": softmax.forward}
    runs: dict[str, Callable[..., Any]] = dict.fromkeys(own_methods(cls), watch.method)
    if issubclass(cls, MessagePassing):
        runs |= {"forward": layer.forward, **layer.OVERRIDES}
    elif issubclass(cls, CONTAINERS):
        runs["forward"] = stack.forward if issubclass(cls, BasicGNN) else _forward_on_edge_index
    elif not issubclass(cls, GENERATED) and has_forward(cls):
        runs["forward"] = watch.method
    if "forward" in runs and is_ignored_by_script(cls.forward):
        runs["forward"] = functools.partial(_forward_if_converted, cls, runs["forward"])
    return runs


def has_forward(cls: Any) -> bool:
    return isinstance(cls.forward, FunctionType) and cls.forward is not Module.forward


def own_methods(cls: Any) -> Iterator[str]:
    """The public ones that do a model's work, such as `encode`. A framework's are left alone,
    because it may ask which of them a class overrides."""
    is_layer = issubclass(cls, MessagePassing)
    usual = MessagePassing if is_layer else GraphModule if issubclass(cls, GraphModule) else Module
    for name in dir(cls):
        method: Any = inspect.getattr_static(cls, name, None)
        method = method.__wrapped__ if "_scv_name" in getattr(method, "__dict__", ()) else method
        if name[0] == "_" or hasattr(usual, name) or type(method) is not FunctionType:
            continue
        if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("reset_"):
            continue
        owner = next(base for base in cls.__mro__ if name in vars(base))
        package = owner.__module__.partition(".")[0]
        if package == "torch" or (is_layer and package == "torch_geometric"):
            continue
        is_own = package in ("torch_geometric", cls.__module__.partition(".")[0])
        is_plain = not (inspect.isgeneratorfunction(method) or inspect.iscoroutinefunction(method))
        if (is_own or not is_installed(owner)) and is_plain and not is_ignored_by_script(method):
            yield name


def _forward_on_edge_index(module: Any, args: Args, kwargs: Kwargs) -> Any:
    return watch.own_code(module, "forward", forward_on_edge_index, (module, *args), kwargs)


def _forward_if_converted(cls: Any, run: Any, module: Any, args: Args, kwargs: Kwargs) -> Any:
    """TorchScript calls a forward that it ignores on the scripted module."""
    return (
        run(module, args, kwargs) if is_converted(module) else cls.forward(module, *args, **kwargs)
    )


def _call_generated(module: Any, /, *args: Any, **kwargs: Any) -> Any:
    call = module._scv_original.__call__
    return watch.own_code(module, "forward", call, (module, *args), kwargs)


@contextmanager
def as_original(module: Any) -> Iterator[None]:
    """For code that writes methods into `type(module)`, or looks for overrides there."""
    converted, module.__class__ = module.__class__, module._scv_original
    try:
        yield
    finally:
        module.__class__ = converted
    _install_methods(converted._scv_converted)


def _unconverted(name: str) -> Callable[..., Any]:
    def method(module: Any, /, *args: Any, **kwargs: Any) -> Any:
        with as_original(module):
            return getattr(module, name)(*args, **kwargs)

    return method


def _prepare_scriptable(module: Any) -> Module:
    """Never hands over a copy, because torch writes what this returns into the module's parent."""
    _install_methods(module._scv_converted)
    prepare = getattr(module._scv_original, "__prepare_scriptable__", None)
    return module if prepare is None else prepare(module)
