"""The autograd graph that torch would have built for the lazy values.

The kernels build a graph of their own, which skips every value that they do not compute. So each
lazy operation also adds a node to a mirror of torch's graph. A fused result has both graphs behind
it, and its gradient takes the kernels' unless someone may look at the gradient of a skipped value.
The mirror's nodes run torch's own operations, and only when a gradient reaches them.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from scv_torch._compat import gradient_hooks_of, is_whole_backward_pass, keeps_graph
from scv_torch.nn.lazy.hollow import hollow, unseen
from scv_torch.ops.loans import Loan


class _Replay:
    """A call as torch has run it, with a graph of its own that begins at `inputs`."""

    def __init__(self, inputs: list[Tensor], out: Tensor, earlier: list["_Replay"]) -> None:
        self.inputs, self.out = inputs, out
        self.earlier = earlier  # Held so that no replay is made twice.


class Past:
    """How a lazy value came about. `tensor` is the value as autograd knows it."""

    __slots__ = ("call", "tensor")

    def __init__(self, call: "Call", tensor: Tensor) -> None:
        self.call, self.tensor = call, tensor

    def freeze(self) -> None:
        """Lets go of a tensor that is about to get memory, and with it a future of its own."""
        tensor, self.tensor = self.tensor, unseen(hollow, self.tensor.shape, self.tensor.dtype)
        if tensor.requires_grad:
            self.tensor = unseen(_Tie.apply, tensor, self.tensor)


Operand = Past | Loan


class Call:
    """A call of torch's that has not been run. `function` takes the operands' values."""

    def __init__(self, function: Callable[..., Tensor], operands: Sequence[Operand]) -> None:
        self.function, self.operands = function, operands
        self.learned = [False] * len(operands)  # Which of them its node has a gradient for.
        self.saves_result = False  # Whether torch's gradient of it works from the result.
        self._latest: Callable[[], _Replay | None] = type(None)
        self._awaited: _Replay | None = None  # Until its own node has run.

    def inputs(self) -> list[Tensor]:
        """The operands as autograd knows them, for the node that is about to be made."""
        tensors = [each.tensor for each in self.operands]
        self.learned = [each.requires_grad for each in tensors]
        return tensors

    def gradients(self, gradient: Tensor, *saved: Tensor) -> list[Tensor | None]:
        """Within a backward pass: each operand's gradient, from that of the result. `saved` is
        the result as autograd knows it, if the call saves that."""
        create_graph, replay = torch.is_grad_enabled(), self._replayed()
        self._awaited, inputs, out = None, replay.inputs, replay.out
        if create_graph:  # The gradients then depend on the result or the operands themselves.
            if saved and out.grad_fn is not None:
                slope = _SLOPES[out.grad_fn.name()]
                return [gradient * slope(_Tie.apply(*saved, out.detach()), replay)]
            inputs = [
                _Tie.apply(operand.tensor, value.detach()) if learned else value
                for operand, value, learned in zip(self.operands, inputs, self.learned, strict=True)
            ]
            out = self._run(inputs)
        wanted = [each for each, learned in zip(inputs, self.learned, strict=True) if learned]
        found = iter(torch.autograd.grad(out, wanted, gradient, True, create_graph, True, True))
        return [next(found) if learned else None for learned in self.learned]

    def _replayed(self) -> _Replay:
        replay = self._latest()
        if replay is None:
            if not self.operands:
                raise RuntimeError(
                    "a gradient reached a fused message by a way that could not be foreseen; "
                    "compute that message first, with `message = message.to(message.device)`"
                )
            inputs, earlier = [], []
            for operand, learned in zip(self.operands, self.learned, strict=True):
                if isinstance(operand, Past):
                    earlier.append(operand.call._replayed())
                value = earlier[-1].out if isinstance(operand, Past) else operand.tensor
                inputs.append(value.detach().requires_grad_(learned))
            replay = _Replay(inputs, self._run(inputs), earlier)
            self._latest = weakref.ref(replay)
            self._awaited = replay if any(self.learned) else None
        return replay

    def _run(self, inputs: list[Tensor]) -> Tensor:
        with torch.enable_grad(), torch.autocast("cpu", enabled=False):
            return self.function(*inputs)


def _slope_of_elu(result: Tensor, replay: _Replay) -> Tensor:
    (slope,) = torch.autograd.grad(replay.out.sum(), replay.inputs, retain_graph=True)
    return slope + (result - result.detach()) * (replay.inputs[0] <= 0)


# The nodes that work from their result, so that a second derivative passes through that.
_SLOPES: dict[str, Callable[[Tensor, _Replay], Tensor]] = {
    "SigmoidBackward0": lambda y, _: y * (1 - y),
    "TanhBackward0": lambda y, _: 1 - y * y,
    "ExpBackward0": lambda y, _: y,
    "Expm1Backward0": lambda y, _: y + 1,
    "SqrtBackward0": lambda y, _: 0.5 / y,
    "RsqrtBackward0": lambda y, _: -0.5 * y**3,
    "ReciprocalBackward0": lambda y, _: -y * y,
    "EluBackward1": _slope_of_elu,
}


class History:
    """The calls of one scope, and the skipped values whose gradient someone could look at."""

    def __init__(self) -> None:
        self._calls: list[Call] = []
        self._exposed: list[tuple[weakref.ref[Tensor], dict[Any, Any]]] = []
        self._edges: list[weakref.ref[Any]] = []
        self.is_needed = False  # Whether a gradient may reach the mirror.
        self.has_node_hooks = False

    def add(self, function: Callable[..., Tensor], operands: Sequence[Operand]) -> Call:
        self._calls.append(Call(function, operands))
        return self._calls[-1]

    def expose(self, tensor: Tensor) -> None:
        """For a value that fused operations have read, now that it is an ordinary tensor."""
        # Asking for the node renews a view's, without which torch crashes in register_hook.
        if tensor.grad_fn is not None:
            tensor.register_hook(id).remove()  # Its hooks may outlive it, so we take their dict.
            self._exposed.append((weakref.ref(tensor), gradient_hooks_of(tensor)))

    def track_edges_to(self, node: Any) -> weakref.ref[Any]:
        """A custom autograd.Function can take a lazy value, and give it a gradient, without one
        look at it. That shows only in that the value's node outlives the value."""
        mark = node.metadata["scv_torch.mark"] = _Mark()
        self._edges.append(weakref.ref(mark))
        return self._edges[-1]

    def is_watched(self) -> bool:
        """Within a backward pass: whether it has to pass through the exposed values."""
        if torch.is_grad_enabled() and self._has_edges():
            # The graph that it builds must hold the values that may yet be exposed.
            self.is_needed = True
            return True
        if not self._exposed:
            return False
        may_ask = torch.is_grad_enabled() or not is_whole_backward_pass()
        return self.has_node_hooks or any(
            hooks or ((tensor := reference()) is not None and (may_ask or tensor.retains_grad))
            for reference, hooks in self._exposed
        )

    def close(self) -> None:
        """Copies what the mirror reads, or lets go of it if no gradient can get there."""
        calls, self._calls = self._calls, []
        is_needed = self.is_needed or self._has_edges()
        for call in calls:
            if not is_needed:
                call.operands = ()
            for operand in call.operands:
                if isinstance(operand, Loan) and operand.is_intact():
                    operand.kept()

    def _has_edges(self) -> bool:
        """Whether the user still holds a lazy value, or a custom Function has taken one."""
        return any(edge() is not None for edge in self._edges)


class _Mark:
    pass


def step(call: Call, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The call's result, without memory. Call this `unseen`."""
    if not torch.is_grad_enabled():
        return hollow(shape, dtype)
    inputs = call.inputs()
    if not any(call.learned):
        return hollow(shape, dtype)
    if not call.saves_result:
        return _Step.apply(call, shape, dtype, *inputs)
    # Only its place in the graph is saved, and a user's hooks must not get a hollow tensor.
    with saved_tensors_hooks(lambda _: None, lambda _: unseen(hollow, shape, dtype)):
        return _Step.apply(call, shape, dtype, *inputs)


def routed(
    history: History, fused: Tensor, call: Call | None, twin: Tensor, dropped: Sequence[Tensor]
) -> Tensor:
    """`fused`, which the kernels made, as the result of the call on `twin`; without a call, as
    `twin` itself. `dropped` are inputs that the kernels left out, and whose gradient is zero."""
    return unseen(_Route.apply, history, call, fused, twin, *dropped)


def _last_use(ctx: Any, gradient: Tensor | None) -> Call:
    """The node's call, which it lets go of when torch's nodes would free what they saved."""
    call = ctx.call
    if call is _SPENT and gradient is not None:
        raise RuntimeError(
            "Trying to backward through the graph a second time. Specify retain_graph=True the "
            "first time."
        )
    if not keeps_graph():
        ctx.call = _SPENT
    return call


_SPENT: Any = object()


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Call, shape: Any, dtype: torch.dtype, *inputs: Tensor) -> Tensor:
        ctx.call = call
        ctx.set_materialize_grads(False)
        result = hollow(shape, dtype)
        if call.saves_result:
            ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        call = _last_use(ctx, gradient)
        if gradient is None:
            return (None,) * len(ctx.needs_input_grad)
        return None, None, None, *call.gradients(gradient, *ctx.saved_tensors)


class _Route(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, history: History, call: Call | None, fused: Tensor, twin: Tensor, *dropped: Tensor
    ) -> Tensor:
        ctx.history, ctx.call = history, call
        ctx.dropped = [(each.shape, each.dtype) for each in dropped]
        ctx.set_materialize_grads(False)
        return fused.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return (None,) * len(ctx.needs_input_grad)
        if ctx.history.is_watched():
            if ctx.call is not None:
                gradient = _last_use(ctx, gradient).gradients(gradient)[0]
            return None, None, None, gradient, *[None] * len(ctx.dropped)
        if ctx.call is not None:
            _last_use(ctx, None)
        zeros = [torch.zeros((), dtype=kind).expand(shape) for shape, kind in ctx.dropped]
        return None, None, gradient if ctx.needs_input_grad[2] else None, None, *zeros


class _Tie(torch.autograd.Function):
    """The numbers of `value`, in the place that `tensor` has in the graph."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, value: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None]:
        return gradient, None
