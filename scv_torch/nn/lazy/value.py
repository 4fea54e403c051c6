"""A value of every edge, from its making to the moment at which it becomes an ordinary tensor.

Until then it has a `twin`: a tensor without memory, with the strides and the place in the autograd
graph that torch's tensor would have. A view's twin is torch's own view of its base's twin. Users
hold an alias of the twin, and that very object later becomes the ordinary tensor.
"""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from scv_torch._compat import count_users, saved_tensor_hooks
from scv_torch.nn import mode
from scv_torch.nn.lazy.history import Call, Past, routed
from scv_torch.nn.lazy.hollow import give_memory, swap, unseen
from scv_torch.nn.lazy.recipe import Recipe
from scv_torch.ops import observe
from scv_torch.ops.loans import Loan

# Makes one or several views of a tensor.
Viewer = Callable[[Tensor], Sequence[Tensor]]


class Memory:
    """What a value and its views share."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe  # That of the contiguous value which fills it.
        self.values: list[weakref.ref[Value]] = []
        self.pasts: list[Past] = []
        self.is_read = False  # Whether the mirror has an edge to one of the values.
        self.is_filled = False


class Value:
    def __init__(
        self,
        recipe: Recipe,
        twin: Tensor,
        call: Call | None,
        dropped: frozenset[Loan],
        viewed: "tuple[Value, Viewer, int] | None" = None,
    ) -> None:
        self.recipe, self.twin, self.viewed = recipe, twin, viewed
        self.past = None if call is None else Past(call, twin)
        # The inputs that torch gives a gradient of zero, and the kernels may give none.
        self.dropped = dropped if twin.requires_grad else frozenset()
        self.memory: Memory = Memory(recipe) if viewed is None else viewed[0].memory
        self.memory.values.append(weakref.ref(self))
        self.memory.pasts += [] if self.past is None else [self.past]
        # That of its call's one operand, if the call saves its result for the gradient.
        self.argument: Recipe | None = None
        self.holder: Callable[[], Any] = type(None)  # The object that the user has, if any.
        self.node: Callable[[], Any] = type(None)  # Something, while that object's node lives.

    def as_operand(self) -> Past:
        assert self.past is not None
        self.memory.is_read |= self.twin.requires_grad and torch.is_grad_enabled()
        return self.past

    def has_views(self) -> bool:
        alive = (value for each in self.memory.values if (value := each()) is not None)
        return self.viewed is not None or any(value is not self for value in alive)

    def fused(self, result: Tensor, call: Call | None) -> Tensor:
        """What the kernels made of this value, with the mirror behind it as well."""
        if not (self.twin.requires_grad and torch.is_grad_enabled()):
            return result
        if call is not None:
            call.inputs()
        history, dropped = self.recipe.scope.history, [each.tensor for each in self.dropped]
        if observe.observers:  # The new nodes do no work of their own.
            return observe.reported(None, lambda: routed(history, result, call, self.twin, dropped))
        return routed(history, result, call, self.twin, dropped)

    def fill(self, is_held: bool) -> None:
        """Computes it and all that share its memory. `is_held` says that torch is in the middle
        of a call on the user's object, which therefore cannot become another tensor yet."""
        values = [value for each in self.memory.values if (value := each()) is not None]
        if not self.memory.is_filled:
            with _as_at_creation(values[0]):
                if not (is_held or self.memory.is_read):
                    self.memory.is_read = any(each._has_unseen_reader() for each in values)
                mode.off(_compute, values, is_held or self.memory.is_read)
        if not is_held:
            for value in values:
                value._hand_over()

    def _has_unseen_reader(self) -> bool:
        """Whether a custom autograd.Function has taken it without a look. That has either saved
        the user's tensor, or keeps its node alive once another alias has taken its place."""
        holder = self.holder()
        if holder is None or self.node() is None:
            return False
        if unseen(count_users, holder) > 1:
            return True
        swap(holder, unseen(Tensor.as_subclass, self.twin, type(holder)))
        return self.node() is not None

    def _hand_over(self) -> None:
        """The user's object becomes the twin, and the twin's object what the user's was."""
        holder, self.holder = self.holder(), type(None)
        if holder is None:
            return
        swap(holder, self.twin)
        self.twin.__class__, holder.__class__ = type(holder), Tensor
        del holder.__dict__["_scv_value"]
        if self.memory.is_read and holder.requires_grad:
            unseen(self.recipe.scope.history.expose, holder)


def _compute(values: list[Value], keeps_twins: bool) -> None:
    """The first value is the base. Twins that nothing has read yet make way for the kernels' own
    result, so that later gradients take the kernels too."""
    base, memory = values[0], values[0].memory
    scope, expression, form, _ = memory.recipe
    if keeps_twins:
        with torch.no_grad():
            filled = form.shaped(scope.value(expression, form.dtype))
        scope.history.is_needed |= base.twin.requires_grad
        for past in memory.pasts:
            past.freeze()
    elif base.argument is not None and not observe.observers:
        filled = _last_call_by_torch(base, base.argument)
        _replace_twins(values, filled)
    else:
        filled = form.shaped(scope.value(expression, form.dtype))
        filled = base.fused(filled, None) if base.twin.requires_grad else filled.detach()
        _replace_twins(values, filled)
    contents = unseen(Tensor.detach, filled)
    for value in values:
        if keeps_twins:
            unseen(give_memory, value.twin, contents)
        if (holder := value.holder()) is not None:  # Autograd may have saved it as it is.
            unseen(give_memory, holder, contents)
    memory.is_filled, memory.pasts = True, []


def _last_call_by_torch(value: Value, argument: Recipe) -> Tensor:
    """The kernels' gradient never reads their result, so a second derivative would pass it by."""
    assert value.past is not None
    call, (scope, expression, form, _) = value.past.call, argument
    operand = form.shaped(scope.value(expression, form.dtype))
    dropped = [each.tensor for each in value.dropped]
    return call.function(routed(scope.history, operand, None, call.operands[0].tensor, dropped))


def _replace_twins(values: list[Value], filled: Tensor) -> None:
    made: dict[Viewer, Sequence[Tensor]] = {}
    for value in values:  # A view comes after its base.
        if value.viewed is None:
            value.twin = filled
            continue
        base, viewer, at = value.viewed
        if viewer not in made:
            made[viewer] = unseen(viewer, base.twin)
        value.twin = made[viewer][at]


def _as_at_creation(base: Value) -> contextlib.ExitStack:
    """The first use may come under no_grad or autocast, or inside a checkpoint."""
    stack, scope = contextlib.ExitStack(), base.recipe.scope
    # Leaving inference mode also brings autograd back inside __torch_dispatch__.
    stack.enter_context(torch.inference_mode(scope.infers))
    stack.enter_context(torch.set_grad_enabled(scope.tracked))
    if torch.is_autocast_enabled("cpu"):
        stack.enter_context(torch.autocast("cpu", enabled=False))
    if scope.hooks != saved_tensor_hooks():
        stack.enter_context(saved_tensors_hooks(*(scope.hooks or (Tensor.detach, Tensor.detach))))
    return stack
