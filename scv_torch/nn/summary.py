"""Reporting what each part of a model ran."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from torch.nn import Module
from torch_geometric.nn import MessagePassing

from scv_torch import _switches as switches
from scv_torch._compat import OFF
from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.classes import is_converted
from scv_torch.nn.record import Route, described
from scv_torch.nn.state import state_of


class Run(NamedTuple):
    name: str  # The module's, followed by the method's unless that is forward.
    module: Module
    routes: Collection[Route] | None  # None for a layer that is not converted.


def summary(model: Module) -> str:
    """A table of what the last calls ran, or why they fell back.

    It has a row for each message-passing layer, and one for each other method in which a kernel
    took over from torch. Below it is a line for each feature that is switched off.
    """
    rows = [("layer", "type", "last run")]
    for name, module, routes in runs_of(model):
        ran = "not converted" if routes is None else described(routes)
        rows.append((name, type(module).__name__, ran))
    name_width, type_width = (max(len(row[column]) for row in rows) for column in (0, 1))
    lines = [f"{name:{name_width}}  {kind:{type_width}}  {run}" for name, kind, run in rows]
    if len(rows) == 1:
        lines = [f"{type(model).__name__} has no message-passing layers, and has run no kernel"]
    off = OFF | {switches.FEATURES[name]: switches.reason(name) for name in switches.off}
    lines += [f"Switched off: {feature}, because {reason}." for feature, reason in off.items()]
    return "\n".join(lines)


def runs_of(model: Module) -> list[Run]:
    """The layers, and then the other methods."""
    if not isinstance(model, Module):
        raise TypeError(f"expected a torch.nn.Module (got {type(model).__name__})")
    return [*_of_layers(model), *_of_methods(model)]


def _of_layers(model: Module) -> Iterator[Run]:
    inside_converted: set[Module] = set()
    for name, module in model.named_modules():
        if isinstance(module, MessagePassing) and not is_converted(module):
            state = state_of(module)  # After install(), it has one.
            yield Run(name or "(model)", module, (state and state.last_run) or None)
        elif isinstance(module, (MessagePassing, SCVAggregation)):
            if module not in inside_converted:
                yield Run(name or "(model)", module, module._scv.last_run)
            if (aggregation := getattr(module, "aggr_module", None)) is not None:
                parts = aggregation.modules()
                inside_converted.update(each for each in parts if isinstance(each, SCVAggregation))


def _of_methods(model: Module) -> Iterator[Run]:
    for name, module in model.named_modules():
        state = state_of(module)
        for method, routes in state.last_runs.items() if state else ():
            suffix = "" if method == "forward" else f".{method}()"
            if routes:
                yield Run((name or "(model)") + suffix, module, routes)
