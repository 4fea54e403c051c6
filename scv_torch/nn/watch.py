"""Running a user's or PyG's code with the rules on, and with lazy values that end with it."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.compiler import is_compiling

from scv_torch._pool import shared_pool
from scv_torch.nn import mode, route, rules  # noqa: F401  # Importing the rules registers them.
from scv_torch.nn.call import current, under
from scv_torch.nn.lazy.lifetime import ending
from scv_torch.nn.lazy.scope import Scope
from scv_torch.nn.products import Products
from scv_torch.nn.record import Way
from scv_torch.nn.rules.indices import is_narrow
from scv_torch.nn.state import Converted
from scv_torch.ops import observe


def method(
    module: Converted, args: tuple[Any, ...], kwargs: dict[str, Any], name: str = "forward"
) -> Any:
    """Any method of a converted module, but for those that a layer has from MessagePassing."""
    function = getattr(module._scv_original, name)
    if is_compiling():
        return function(module, *args, **kwargs)
    if observe.observers and name == "forward" and observe.is_news(module):
        return observe.within(module, (args, kwargs), method, module, args, kwargs)
    return own_code(module, name, function, (module, *args), kwargs)


def own_code(
    module: Converted,
    name: str | None,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """Calls the function as the module's method of this name, with the rules on if they may pay."""
    # A module's own way of copying itself may have left the state behind.
    state = None if is_compiling() or mode.is_on() else getattr(module, "_scv", None)
    if state is None:
        return function(*args, **kwargs)
    outer, inputs = current(), (*args, *kwargs.values())
    is_needed = outer.has_lenders or bool(outer.scopes) or is_narrow(inputs)
    if not (is_needed or route.watches_method(module, inputs)):
        state.last_runs.pop(name, None)
        return function(*args, **kwargs)
    if outer.module is module and outer.way is not Way.RULES:  # A helper of a running layer.
        return watched(function, *args, **kwargs)
    call = outer.inner(module, Way.RULES)
    out = under(call, watched, function, *args, **kwargs)
    if name is not None:
        state.last_runs[name] = call.routes
    if call.routes and state.pool is None:
        state.pool = shared_pool()
    return out


def watched(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Calls the function with the rules on, as a part of the current call."""
    if mode.is_on():
        return function(*args, **kwargs)
    call, is_alone = current(), mode.would_be_alone()
    scopes: list[Scope] = []
    may_be_lazy = is_alone and call.way in (Way.RULES, Way.LAZY)
    call = call._replace(scopes=scopes if may_be_lazy else None)
    return under(call, ending, scopes, mode.Rules(is_alone).run, function, *args, **kwargs)


def with_lazy_messages(
    layer: Converted, target: Tensor | None, watches: bool, run: Callable[[], Any]
) -> Any:
    """`target` is each edge's node to aggregate into, if that is known. With `watches`, calls on
    ordinary tensors can start lazy values too, which costs a little on every call of torch's."""
    scope = Scope(Products.of(layer), target, watches)
    call = current()._replace(scope=scope)
    return (
        under(call, ending, [scope], watched, run) if watches else under(call, ending, [scope], run)
    )
