"""Where scopes begin and end. A lazy value never outlives the call that made it."""

from collections.abc import Callable
from typing import Any

import torch

from scv_torch.nn import mode
from scv_torch.nn.call import Call, current, note
from scv_torch.nn.lazy.hollow import NO_MEMORY
from scv_torch.nn.lazy.message import LazyMessage, gathered, lazy_value
from scv_torch.nn.lazy.scope import Scope
from scv_torch.nn.nested import mapped
from scv_torch.nn.products import Products
from scv_torch.nn.record import Route, Way

_NO_MEMORY_YET = (
    "code in {} asked for the memory of a message that is not computed yet, in a way that torch "
    "does not report; compute it first, with `message = message.to(message.device)`, or set "
    "SCV_TORCH_DISABLE=lazy"
)
# A scope takes no further gathers after so many values or ends, because a method may hold a whole
# training loop.
_MOST_VALUES, _MOST_ENDS = 512, 8


def ending(scopes: list[Scope], function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls the function, and then ends the scopes that are in the list by then."""
    try:
        out = function(*args, **kwargs)
    except RuntimeError as error:
        if str(error).startswith(NO_MEMORY) and any(scope.messages for scope in scopes):
            raise RuntimeError(_NO_MEMORY_YET.format(type(current().module).__name__)) from error
        raise
    finally:
        for scope in scopes:
            scope.is_closed = True
    for scope in scopes:
        mode.off(_end, scope)
    return out


def scope_for(call: Call, edges: int) -> Scope:
    """The call's scope for a gather of so many rows, outside any layer's messages."""
    assert call.scopes is not None and call.module is not None
    for scope in [each for each in call.scopes if not _has_values(each)]:
        call.scopes.remove(scope)
        _end(scope)
    for scope in reversed(call.scopes):
        has_room = len(scope.messages) < _MOST_VALUES and scope.count_ends() < _MOST_ENDS
        fits = scope.edges == edges and scope.tracked == torch.is_grad_enabled()
        if has_room and fits and scope.is_open():
            return scope
    call.scopes.append(Scope(Products.of(call.module), None, True, is_in_layer=False))
    return call.scopes[-1]


def computed(call: Call, values: Any) -> Any:
    """With ordinary tensors for the lazy values among them, before they go to a layer."""
    has_scopes = call.scopes or (call.scope and call.scope.edges)
    return mapped(LazyMessage, gathered, values) if has_scopes else values


def _has_values(scope: Scope) -> bool:
    return any(lazy_value(reference()) for reference in reversed(scope.messages))


def _end(scope: Scope) -> None:
    scope.is_closed = True
    # A value that was kept or returned must not see later changes to its features.
    for reference in scope.messages:
        if (message := reference()) is not None:
            gathered(message)
    scope.history.close()
    if scope.obstacle is not None:
        note(Route(Way.IN_FULL, scope.obstacle))
