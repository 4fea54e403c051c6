"""Converting a model in place, and back: which modules change, and how they are copied."""

import copy
import functools
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, Generic, TypeVar

from torch.fx import GraphModule
from torch.jit import ScriptModule
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized
from torch.package import PackageExporter
from torch_geometric.nn import GCNConv, Linear, MessagePassing
from torch_geometric.nn.aggr import (
    Aggregation,
    DegreeScalerAggregation,
    MultiAggregation,
    SoftmaxAggregation,
)

from scv_torch import _switches as switches
from scv_torch._compat import CACHED_EDGES, children_of
from scv_torch.nn.aggregation import REDUCTIONS, SCVAggregation
from scv_torch.nn.classes import (
    CONTAINERS,
    GENERATED,
    as_original,
    converted_class,
    has_forward,
    is_converted,
)
from scv_torch.nn.state import State, keep_plain
from scv_torch.nn.verify.source import is_installed
from scv_torch.storage.plan import checked_schedule

Model = TypeVar("Model", bound=Module)

# A class with one of these manages its subclasses, its pickles or its own class.
_CLASS_HOOKS = ("__init_subclass__", "__reduce__", "__reduce_ex__", "cls_to_become")
_PLAIN_BASES = (object, Generic, GraphModule)


def to_scv(model: Model, schedule: str = "auto") -> Model:
    """Makes the model's layers, and the large operations in its own methods, run on the kernels.

    Works in place and returns the model, like ``Module.to``. Calls, results and the
    ``state_dict`` stay as they were.

    Args:
        schedule: ``"auto"`` plans the order of work for each graph and this CPU. ``"vector"`` runs
            every product in the paper's order, with an SCVTensor's own height and order.
    """
    checked_schedule(schedule)
    switches.read()
    warnings_given: set[str] = set()
    for module in _to_convert(model):
        _adopt(module, State(warnings_given))
        aggregation = getattr(module, "aggr_module", None)
        if isinstance(module, MessagePassing) and aggregation is not None:
            for part in parts_of(aggregation):
                if type(part) in REDUCTIONS:
                    _convert_aggregation(part)
                elif type(part) is SoftmaxAggregation:
                    _adopt(part, State())
    _set_schedule(model, schedule)
    return model


def from_scv(model: Model) -> Model:
    """Undoes :func:`to_scv` in place, frees the converted graphs, and returns the model. After
    :func:`install`, it also keeps the model from being converted automatically."""
    _set_schedule(model, "auto")
    for module in _modules(model):
        if isinstance(module, SCVAggregation) and "_scv_replaces" in module.__dict__:
            module.__class__ = module._scv_replaces
            del module._scv_replaces, module._scv, module.reduction
        elif is_converted(module) and type(module) is module._scv_converted:
            module.__class__ = module._scv_original
            vars(module).pop("_scv", None)
            if isinstance(module, GCNConv) and (cached := getattr(module, CACHED_EDGES, None)):
                setattr(module, CACHED_EDGES, tuple(cached))
        keep_plain(module)
    return model


def _modules(model: Module) -> list[Any]:
    if not isinstance(model, Module):
        raise TypeError(f"expected a torch.nn.Module (got {type(model).__name__})")
    return list(model.modules())


def _set_schedule(model: Module, schedule: str) -> None:
    for module in _modules(model):
        if isinstance(module, SCVAggregation) or is_converted(module):
            vars(module).setdefault("_scv", State()).schedule = schedule


def parts_of(aggregation: Any) -> list[Module]:
    """The aggregations that PyG's combinations of several call one by one."""
    if type(aggregation) is DegreeScalerAggregation:
        return parts_of(aggregation.aggr)
    if type(aggregation) is MultiAggregation:
        return [part for each in aggregation.aggrs for part in parts_of(each)]
    return [aggregation]


def _convert_aggregation(aggregation: Any) -> None:
    aggregation._scv_replaces = type(aggregation)
    aggregation.reduction = REDUCTIONS[type(aggregation)]
    aggregation._scv = State()
    aggregation.__class__ = SCVAggregation


def _to_convert(model: Module) -> list[Any]:
    """Layers, and every module through which a script may enter the model. Scripts ask for the
    exact type of a library's building blocks, such as `nn.Linear`, so these change only where
    nothing around them does."""
    layers = [each for each in _modules(model) if isinstance(each, MessagePassing)]
    inside_layers = {part for each in layers for part in each.modules()}
    outermost, chosen = set(_outermost(model, set())), []
    for module in _modules(model):
        cls = type(module)
        if is_converted(module) or not is_convertible(module):
            continue
        if issubclass(cls, (MessagePassing, *CONTAINERS)) or module is model:
            is_chosen = True
        elif _is_building_block(cls):
            is_chosen = module in outermost and bool(children_of(module))
            is_chosen |= not cls.__module__.startswith("torch.") and _holds_layer(module)
        else:
            is_chosen = module not in inside_layers or _holds_layer(module)
        chosen += [module] * is_chosen
    return chosen


def _outermost(module: Module, seen: set[Module]) -> Iterator[Module]:
    if is_converted(module) or is_convertible(module):
        yield module
    elif module not in seen:
        seen.add(module)
        for child in module.children():
            yield from _outermost(child, seen)


def _holds_layer(module: Module) -> bool:
    return any(isinstance(each, MessagePassing) for each in module.modules())


def _is_building_block(cls: type) -> bool:
    if issubclass(cls, GENERATED):
        return False
    return cls is Linear or (
        is_installed(cls) and not cls.__module__.startswith("torch_geometric.")
    )


def is_convertible(module: Module) -> bool:
    cls = type(module)
    # torch.nn.utils.parametrize relies on being the last to have changed a module's class.
    if is_parametrized(module) or isinstance(module, (ScriptModule, Aggregation)):
        return False
    if issubclass(cls, (MessagePassing, *CONTAINERS)):
        return True
    if cls.__module__.startswith("torch.") and not issubclass(cls, GraphModule):
        # Its containers only hold their children, and its wrappers depend on their class.
        if not cls.__module__.startswith("torch.nn.modules.") or not has_forward(cls):
            return False
    elif issubclass(cls, GraphModule) and cls.__bases__ != (GraphModule,):
        return False
    bases = (base for base in cls.__mro__ if base not in _PLAIN_BASES)
    return not any(name in vars(base) for base in bases for name in _CLASS_HOOKS)


def _adopt(module: Any, state: State) -> Any:
    module.__class__ = converted_class(type(module), _members)
    vars(module)["_scv"] = state
    return module


def _members(cls: Any) -> dict[str, Any]:
    """The ways in which one module leads to another, which is then converted too."""
    if issubclass(cls, GraphModule):
        return {"__reduce_ex__": _reduce_graph_module, "__deepcopy__": _copy_graph_module}

    @functools.wraps(cls.__init__)
    def initialise(self: Any, *args: Any, **kwargs: Any) -> None:  # For `type(layer)(...)`.
        self.__class__ = cls
        cls.__init__(self, *args, **kwargs)
        to_scv(self)

    return {"__init__": initialise, "__reduce_ex__": _reduce}


def _reduce(module: Any, protocol: int) -> tuple[Any, ...]:
    _declare_to_exporter(sys._getframe(1))
    return restore, (module._scv_original,), module.__getstate__()


def _declare_to_exporter(caller: FrameType) -> None:
    """torch.package refuses a pickle that names a package of which the script has not told it.
    The script's own patterns come first, and so still decide."""
    if caller.f_globals.get("__name__") != "pickle":  # Its pickler is the one written in Python.
        return
    exporter = getattr(caller.f_locals["self"].persistent_id, "__self__", None)
    if isinstance(exporter, PackageExporter):
        exporter.extern("scv_torch.**")


def _reduce_graph_module(module: Any, protocol: int) -> tuple[Any, ...]:
    with as_original(module):
        return restore_graph_module, (*module.__reduce__(), module._scv)


def _copy_graph_module(module: Any, memo: dict[int, Any]) -> Any:
    with as_original(module):
        return _adopt(module.__deepcopy__(memo), copy.deepcopy(module._scv, memo))


# Pickles of converted modules call these two, so they keep their names and their place.


def restore(cls: type) -> Module:
    return object.__new__(converted_class(cls, _members))


def restore_graph_module(
    make: Callable[..., Module], args: tuple[Any, ...], state: State
) -> Module:
    return _adopt(make(*args), state)
