"""The tensor that stands for a value of every edge, and the rules by which it stays lazy."""

import functools
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from scv_torch._compat import set_gradient_hooks
from scv_torch.nn import mode
from scv_torch.nn.lazy.history import Operand, step
from scv_torch.nn.lazy.hollow import hollow, swap, unseen
from scv_torch.nn.lazy.recipe import Recipe, Unsupported, learned_inputs, require
from scv_torch.nn.lazy.value import Value
from scv_torch.nn.nested import mapped
from scv_torch.nn.table import call_by, table
from scv_torch.ops.reported_calls import NATIVE, as_made

_DEEPEST = 100  # Operations in a row. Their mirror recurses through them, and compiling is slow.

# Takes torch's function and its arguments. A recipe that it returns becomes a new lazy value.
Rule = TypeVar("Rule", bound=Callable[..., Any])
_RULES: dict[Any, Callable[..., Any]] = {}


def rule(*functions: Any) -> Callable[[Rule], Rule]:
    """Runs the decorated function in place of these, when they meet a lazy value. Its signature
    names the forms that it takes."""

    def register(run: Rule) -> Rule:
        _RULES.update(dict.fromkeys(functions, run))
        return run

    return register


class LazyMessage(Tensor):
    """Has the shape, strides and place in the autograd graph of the tensor that it stands for,
    and turns into that tensor when something needs its numbers."""

    # None in what autograd has kept of a message that has turned. That has the numbers too.
    _scv_value: Value | None = None

    def as_subclass(self, cls: Any) -> Any:  # torch reports it to nobody.
        return Tensor.as_subclass(gathered(self, "as_subclass"), cls)

    @staticmethod
    def _scv_call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """How this package's own functions, which torch does not report, reach their rules."""
        out = mode.off(by_rule, function, args, kwargs)
        return _by_torch(function, args, kwargs) if out is NotImplemented else out

    @classmethod
    @torch.compiler.disable
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if function in _QUERIES and (value := lazy_value(args[0])) is not None:
            return unseen(function, value.twin, *args[1:], **kwargs)
        if function == set_gradient_hooks:  # torch is ending a custom Function, and still holds it.
            return unseen(function, *args)
        if type(function) not in NATIVE:
            function, kwargs = as_made(function, args, kwargs, sys._getframe(2))
        out = by_rule(function, args, kwargs)
        if out is not NotImplemented:
            return out
        if function == _NODE_OF and (value := lazy_value(args[0])) is not None:
            value.recipe.scope.history.has_node_hooks |= value.memory.is_read
        return _by_torch(function, args, kwargs)

    # Reached only where __torch_function__ is not asked, as in TorchScript.
    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        def numbers(message: LazyMessage) -> Tensor:
            if message._scv_value is not None:
                _fill(message._scv_value, getattr(function, "__name__", None), is_held=True)
            return unseen(getattr, message, "data")  # Autograd has seen the call already.

        args, kwargs = mapped(cls, numbers, (args, kwargs or {}))
        return function(*args, **kwargs)


_PROPERTIES = "shape ndim dtype device layout is_cpu is_cuda is_sparse is_nested requires_grad"
_METHODS = "size dim numel stride is_contiguous is_floating_point is_complex element_size __len__"
_QUERIES = {
    *(getattr(Tensor, name).__get__ for name in _PROPERTIES.split()),
    *(getattr(Tensor, name) for name in _METHODS.split()),
}
_NODE_OF = Tensor.grad_fn.__get__  # type: ignore[union-attr]


def by_rule(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """What the function's rule makes of the call, or NotImplemented."""
    run = _RULES.get(function)
    if run is None:
        return NotImplemented
    try:
        out = run(function, *args, **kwargs)
        return lazy(out, function, args, kwargs) if type(out) is Recipe else out
    except (Unsupported, TypeError):  # The latter for arguments that the rule does not name.
        return NotImplemented


def _by_torch(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    stood_for: dict[int, LazyMessage] = {}

    def computed(message: LazyMessage) -> Tensor:
        tensor = gathered(message, getattr(function, "__name__", None))
        if tensor is not message:
            stood_for[id(tensor)] = message
        return tensor

    given = mapped(LazyMessage, computed, (args, kwargs))
    out = call_by(table(True, False), function, *given)
    return stood_for.get(id(out), out)  # As after an operation in place.


def gathered(message: Any, function: str | None = None) -> Any:
    """The ordinary tensor, which is the same object unless a custom autograd.Function has it."""
    if type(message) is not LazyMessage:
        return message
    value = message._scv_value
    if value is None:
        return unseen(Tensor.as_subclass, message, Tensor)
    is_held = value.recipe.scope.is_in_function()
    _fill(value, function, is_held)
    return value.twin if is_held else message


def _fill(value: Value, function: str | None, is_held: bool) -> None:
    if function is not None and not value.memory.is_filled:
        value.recipe.scope.met(function, value.memory.recipe.expression)
    value.fill(is_held)


def lazy_value(message: Any) -> Value | None:
    """What is behind it, if it is a message that has not been computed."""
    value = message._scv_value if type(message) is LazyMessage else None
    return None if value is None or value.memory.is_filled else value


def open_value(message: Any) -> Value:
    """The same for a message to which a further step can be added now."""
    value = lazy_value(message)
    if value is None or not value.recipe.scope.is_open():
        raise Unsupported
    return value


def open_recipe(message: Any) -> Recipe:
    return open_value(message).recipe


def lazy(
    recipe: Recipe,
    function: Any,
    args: Sequence[Any],
    kwargs: dict[str, Any],
    saves_result: bool = False,
) -> LazyMessage:
    """The lazy result of this call of torch's, which has to be contiguous and share no memory."""
    if not recipe.scope.tracked:
        return made_from(recipe, function, ())
    tensors: list[Tensor] = []
    pattern = _with_slots(args, tensors), {key: _with_slots(kwargs[key], tensors) for key in kwargs}
    operands = [lazy_value(each) or recipe.scope.borrow(gathered(each)) for each in tensors]
    return made_from(recipe, functools.partial(_called, function, pattern), operands, saves_result)


def _with_slots(value: Any, tensors: list[Tensor]) -> Any:
    """Moves its tensors to the list."""
    if isinstance(value, (list, tuple)):
        return [_with_slots(each, tensors) for each in value]
    if not isinstance(value, Tensor):
        return value
    tensors.append(value)
    return _Slot(len(tensors) - 1)


class _Slot(int):
    """Where an operand goes among a call's arguments."""


def _called(function: Any, pattern: Any, *values: Tensor) -> Tensor:
    args, kwargs = mapped(_Slot, values.__getitem__, pattern)
    return call_by(table(True, False), function, args, kwargs)


def made_from(
    recipe: Recipe,
    function: Callable[..., Tensor],
    operands: Sequence[Value | Operand],
    saves_result: bool = False,
) -> LazyMessage:
    """The same for `function`, which would make it from the operands' values. `saves_result` is
    for a function of one value whose gradient torch works out from the result."""
    scope, expression, form, needs = recipe
    require(len(needs.ends) <= 2 and needs.depth <= _DEEPEST)
    if not scope.tracked:
        return message_of(Value(recipe, unseen(hollow, form.shape, form.dtype), None, frozenset()))
    if not torch.is_grad_enabled() and learned_inputs(expression):
        recipe = recipe._replace(expression=expression.then("detach"))
    dropped = frozenset().union(*[each.dropped for each in operands if isinstance(each, Value)])
    pasts = [each.as_operand() if isinstance(each, Value) else each for each in operands]
    call = scope.history.add(function, pasts)
    call.saves_result = saves_result
    value = Value(recipe, unseen(step, call, form.shape, form.dtype), call, dropped)
    if saves_result and value.twin.requires_grad and isinstance(operands[0], Value):
        value.argument = operands[0].recipe
    return message_of(value)


def message_of(value: Value) -> LazyMessage:
    message, scope = unseen(Tensor.as_subclass, value.twin, LazyMessage), value.recipe.scope
    message._scv_value, value.holder = value, weakref.ref(message)
    scope.messages.append(value.holder)
    if value.twin.requires_grad:
        value.node = scope.history.track_edges_to(unseen(getattr, message, "grad_fn"))
    return message


def overwrite(message: LazyMessage, result: LazyMessage) -> None:
    """For an operation in place on a message that shares its memory with no other."""
    swap(message, result)
    old, new = open_value(message), open_value(result)
    message._scv_value, result._scv_value = new, old
    new.holder, old.holder = old.holder, new.holder
