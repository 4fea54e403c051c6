"""Converting a model in place, and back.

A module is converted by giving it a subclass of its own class, with the same name. Its parameters,
hooks and children stay the same objects, and no class of torch or PyG is changed.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, Generic, TypeVar

from torch.fx import GraphModule
from torch.jit import ScriptModule
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized
from torch_geometric.nn import DirGNNConv, GCNConv, GraphUNet, MessagePassing, Sequential, WLConv
from torch_geometric.nn.aggr import DegreeScalerAggregation, MultiAggregation
from torch_geometric.nn.models.basic_gnn import BasicGNN

from scv_torch._compat import CACHED_EDGES, SET_TEMPLATES, is_ignored_by_script
from scv_torch.nn import dense, direct, layer
from scv_torch.nn.adjacency import arguments
from scv_torch.nn.aggregation import REDUCTIONS, SCVAggregation
from scv_torch.nn.methods import own_copy, stand_in
from scv_torch.nn.paths import stack
from scv_torch.nn.paths.choice import path_base, path_claim
from scv_torch.nn.state import State
from scv_torch.nn.verify.inspection import gather_claim
from scv_torch.storage.plan import checked_schedule

Model = TypeVar("Model", bound=Module)

# Modules that pass no messages themselves, but need a forward of their own.
_CONTAINERS = {
    BasicGNN: stack.forward,
    DirGNNConv: arguments.forward_on_edge_index,
    GraphUNet: arguments.forward_on_edge_index,
    WLConv: arguments.forward_on_edge_index,
}
# A class with one of these manages its subclasses, its pickles or its own class.
_CLASS_HOOKS = ("__init_subclass__", "__reduce__", "__reduce_ex__", "cls_to_become")
_PLAIN_BASES = (object, Generic)


def to_scv(model: Model, schedule: str = "auto") -> Model:
    """Makes every message-passing layer in the model run on the SCV kernels.

    Works in place and returns the model, like ``Module.to``. Calls, results and the
    ``state_dict`` stay as they were.

    Args:
        schedule: ``"auto"`` plans the order of work for each graph and this CPU. ``"vector"`` runs
            every product in the paper's order, with an SCVTensor's own height and order.
    """
    checked_schedule(schedule)
    warnings_given: set[str] = set()
    for module in _modules(model):
        # torch.nn.utils.parametrize relies on being the last to have changed a module's class.
        if is_converted(module) or not _is_convertible(module) or is_parametrized(module):
            continue
        module.__class__ = _converted_class(module.__class__)
        module._scv = State(warnings_given)
        aggregation = getattr(module, "aggr_module", None)
        if isinstance(module, MessagePassing) and aggregation is not None:
            for part in _parts_of(aggregation):
                if type(part) in REDUCTIONS:
                    _convert_aggregation(part)
    _set_schedule(model, schedule)
    return model


def from_scv(model: Model) -> Model:
    """Undoes :func:`to_scv` in place, frees the converted graphs, and returns the model."""
    _set_schedule(model, "auto")
    for module in _modules(model):
        if isinstance(module, SCVAggregation) and "_scv_replaces" in module.__dict__:
            module.__class__ = module._scv_replaces
            del module._scv_replaces, module._scv, module.reduction
        elif is_converted(module) and type(module) is module._scv_converted:
            module.__class__ = module._scv_original
            del module._scv
            if isinstance(module, GCNConv) and (cached := getattr(module, CACHED_EDGES, None)):
                setattr(module, CACHED_EDGES, tuple(cached))
    return model


def is_converted(module: Module) -> bool:
    return hasattr(type(module), "_scv_original")


def _modules(model: Module) -> list[Any]:
    if not isinstance(model, Module):
        raise TypeError(f"expected a torch.nn.Module (got {type(model).__name__})")
    return list(model.modules())


def _set_schedule(model: Module, schedule: str) -> None:
    for module in _modules(model):
        if isinstance(module, SCVAggregation) or is_converted(module):
            module._scv.schedule = schedule


def _parts_of(aggregation: Any) -> list[Module]:
    """The aggregations that PyG's combinations of several call one by one."""
    if type(aggregation) is DegreeScalerAggregation:
        return _parts_of(aggregation.aggr)
    if type(aggregation) is MultiAggregation:
        return [part for each in aggregation.aggrs for part in _parts_of(each)]
    return [aggregation]


def _convert_aggregation(aggregation: Any) -> None:
    aggregation._scv_replaces = type(aggregation)
    aggregation.reduction = REDUCTIONS[type(aggregation)]
    aggregation._scv = State()
    aggregation.__class__ = SCVAggregation


def _is_convertible(module: Module) -> bool:
    """Layers are, and so are the modules around them, for the dense steps in between."""
    cls = type(module)
    if issubclass(cls, (MessagePassing, *_CONTAINERS)):
        return True
    # torch's containers only call their children. Its wrappers, and modules that generate their
    # own forward, depend on their class.
    generated = issubclass(cls, (GraphModule, ScriptModule, Sequential))
    if generated or not isinstance(cls.forward, FunctionType) or "forward" in vars(module):
        return False
    if cls.forward.__module__.startswith("torch.") or cls.__module__.startswith("torch."):
        return False
    if any(
        name in vars(base)
        for base in cls.__mro__
        if base not in _PLAIN_BASES
        for name in _CLASS_HOOKS
    ):
        return False
    return any(isinstance(each, MessagePassing) for each in module.modules())


def _forward_for(cls: type) -> Callable[..., Any]:
    """What runs in place of a class's forward."""
    if issubclass(cls, MessagePassing):
        return layer.forward
    return next((run for base, run in _CONTAINERS.items() if issubclass(cls, base)), dense.forward)


@functools.cache
def _converted_class(cls: Any) -> Any:
    @functools.wraps(cls.__init__)
    def initialise(self: Any, *args: Any, **kwargs: Any) -> None:  # For `type(layer)(...)`.
        self.__class__ = cls
        cls.__init__(self, *args, **kwargs)
        to_scv(self)

    # What Python and TorchScript look for in a class itself, and not in its bases.
    own = ("__module__", "__doc__", "__firstlineno__")
    ignored = getattr(cls, "__jit_ignored_attributes__", ())
    members: dict[str, Any] = {
        name: vars(cls)[name] for name in (*own, *ignored) if name in vars(cls)
    }
    members |= {
        "__qualname__": cls.__qualname__,
        "__init__": initialise,
        "__reduce_ex__": _reduce,
        "__prepare_scriptable__": _prepare_scriptable,
        "_scv_original": cls,
        "_scv_forward": own_copy(_forward_for(cls), cls),
        "_scv_methods": {},
    }
    if issubclass(cls, MessagePassing):
        members |= {SET_TEMPLATES: _set_templates, "_scv_path_base": path_base(cls)}
    converted = type(cls)(cls.__name__, (cls,), members)
    converted._scv_converted = converted
    if issubclass(cls, MessagePassing):
        converted._scv_claim, converted._scv_gather = path_claim(converted), gather_claim(cls)
        converted._scv_direct = direct.claim(converted)
    elif issubclass(cls, BasicGNN):
        converted._scv_claim = stack.claim(converted)
    _install_methods(converted)
    return converted


def _install_methods(converted: Any) -> None:
    """Gives the class its stand-ins, anew for any method that the original has had replaced."""
    cls, installed = converted._scv_original, converted._scv_methods
    runs = {"forward": converted._scv_forward}
    if is_ignored_by_script(cls.forward):  # TorchScript calls it on the scripted module.
        runs["forward"] = functools.partial(_forward_if_converted, cls)
    if issubclass(cls, MessagePassing):
        runs |= {name: _inherited(name) for name in ("propagate", "edge_updater")}
        runs |= layer.OVERRIDES
    for name, run in runs.items():
        ours = installed.get(name)
        if vars(converted).get(name) is not ours:
            continue  # The user has patched the converted class.
        if ours is None or ours.__wrapped__ is not getattr(cls, name):
            may_be_traced = _forward_for(cls) is dense.forward
            may_sum = name == "propagate" and converted._scv_direct is not None
            installed[name] = stand_in(cls, name, own_copy(run, cls), may_be_traced, may_sum)
            setattr(converted, name, installed[name])


def _inherited(name: str) -> Callable[..., Any]:
    def inherited(layer: Any, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(layer._scv_original, name)(layer, *args, **kwargs)

    return inherited


def _forward_if_converted(cls: Any, module: Any, args: Any, kwargs: Any) -> Any:
    if is_converted(module):
        return module._scv_forward(args, kwargs)
    return cls.forward(module, *args, **kwargs)


def _set_templates(module: Any, *args: Any, **kwargs: Any) -> None:
    """On every copy, PyG generates `propagate` unless the module's own class defines one. It has
    to look at the original class, or it would paper over a user's override."""
    converted, module.__class__ = module.__class__, module._scv_original
    try:
        getattr(module, SET_TEMPLATES)(*args, **kwargs)
    finally:
        module.__class__ = converted
    _install_methods(converted._scv_converted)


def _reduce(module: Any, protocol: int) -> tuple[Any, ...]:
    return restore, (module._scv_original,), module.__getstate__()


def restore(cls: type) -> Module:
    """Called by pickles of converted modules, so it keeps its name and its place."""
    return object.__new__(_converted_class(cls))


def _prepare_scriptable(module: Any) -> Module:
    """Never hands over a copy, because torch writes what this returns into the module's parent."""
    _install_methods(module._scv_converted)
    prepare = getattr(module._scv_original, "__prepare_scriptable__", None)
    return module if prepare is None else prepare(module)
