"""Whether a layer's hand-written path may stand in for its forward."""

import inspect
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from scv_torch._compat import children_of, is_exporting, parameters_of, saved_tensor_hooks
from scv_torch.nn.aggregation import OWN_TYPES
from scv_torch.nn.nested import leaves
from scv_torch.nn.paths.common import Outcome, run_path, step_aside
from scv_torch.nn.paths.table import PATHS
from scv_torch.nn.paths.trial import SIZES, kind_of, try_against_pyg
from scv_torch.nn.verify.inspection import CLAIMS, watched_messages
from scv_torch.nn.verify.proof import Claim
from scv_torch.ops.autocast import narrow_type


def path_base(cls: type) -> type | None:
    """The class with a hand-written path that `cls` derives from."""
    return next((base for base in cls.__mro__ if base in PATHS), None)


def path_claim(converted: Any) -> Claim | None:
    base = converted._scv_path_base
    if base is None:
        return None
    options = inspect.signature(base).parameters
    return Claim(converted, try_against_pyg, also=options, ignore=SIZES, parts=CLAIMS.values())


def try_path(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any], relu: bool) -> Outcome:
    if type(layer) is not layer._scv_converted:
        return step_aside("the layer was given a new class after conversion")
    if is_exporting():  # Before the claims, which torch 2.6's export cannot trace.
        return step_aside("tracing or export")
    if reason := _doubt(layer, args, kwargs):
        # PyG swaps propagate for these, which is not the user's doing.
        return step_aside(watched_messages(layer) or reason)
    if not torch.compiler.is_compiling() and saved_tensor_hooks():
        # Lazy parameters send the first call down PyG's forward, and its rerun has to follow.
        layer._scv.initialised_in_checkpoint |= any(map(is_lazy, layer.parameters()))
        if layer._scv.initialised_in_checkpoint:
            return step_aside("its lazy parameters were initialised inside a checkpoint")
    return run_path(PATHS[layer._scv_path_base], layer, *args, **kwargs, relu=relu)


def _doubt(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    aggregation: Any = children_of(layer).get("aggr_module")
    if type(aggregation) not in OWN_TYPES:
        return "the aggregation is not a plain sum, mean, max or min"
    call = (
        tuple([kind_of(each) for each in args]),
        tuple([(name, kind_of(each)) for name, each in kwargs.items()]),
        _types_under_autocast(args, kwargs),
        aggregation.reduction,
        isinstance(layer.__dict__.get("in_channels"), (tuple, list)),
        parameters_of(layer).get("bias", True) is not None,
    )
    return aggregation.doubt() or layer._scv_claim.doubt(layer, call)


def _types_under_autocast(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """Its own and that of the features, which together decide the type of PyG's result."""
    narrow = None if torch.compiler.is_compiling() else narrow_type()
    if narrow is None:
        return ()
    features = leaves(args[:1] or kwargs.get("x"))
    types = [getattr(each, "dtype", None) for each in features]
    return narrow, *(narrow if each is narrow else torch.float32 for each in types)
