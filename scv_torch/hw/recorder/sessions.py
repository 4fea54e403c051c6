"""The span of a recording: a `with` block, or every call of a model."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch.nn import Module
from torch.nn.utils.parametrize import is_parametrized
from torch_geometric.nn import MessagePassing

from scv_torch._compat import CALL_SLOT, RECORDING, require, usual_call_of
from scv_torch.hw.recorder.observer import Recorder
from scv_torch.hw.recorder.translation import Translator
from scv_torch.hw.stream import OpStream
from scv_torch.nn.convert import is_converted
from scv_torch.ops import observe


@contextmanager
def record(model: Module, backward: bool = False) -> Iterator[OpStream]:
    """Captures what a converted model runs in this thread, without changing its output.

    Args:
        backward: Whether to record the backward passes that run inside the block too.

    Example::

        with record(model, backward=True) as stream:
            model(x, edge_index).sum().backward()
    """
    if not isinstance(backward, bool):
        raise TypeError(f"backward must be True or False (got {backward!r})")
    stream = OpStream()
    with _listening(model, stream, Translator(), backward):
        yield stream


class Attachment:
    """Records every call of a model, in any thread, until `remove()` or the end of a `with`."""

    def __init__(self, model: Module, stream: OpStream) -> None:
        _layer_names(model)  # A model that cannot be recorded is refused now.
        translator, calls = Translator(), threading.local()

        def enter(module: Module, args: Any, kwargs: Any) -> None:
            if module is model:  # A deep copy of the model shares its hooks.
                stacks = vars(calls).setdefault("stacks", [])
                stacks.append(stack := ExitStack())
                if len(stacks) == 1:
                    recorder = stack.enter_context(_listening(model, stream, translator, False))
                    stack.enter_context(recorder.running(model, (args, kwargs)))

        def leave(module: Module, *_: Any) -> None:
            if module is model and vars(calls).get("stacks"):
                calls.stacks.pop().close()

        self._hooks = [
            model.register_forward_pre_hook(enter, with_kwargs=True),
            model.register_forward_hook(leave, always_call=True),
        ]
        self._calls = calls

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        while vars(self._calls).get("stacks"):  # torch runs no hook after a KeyboardInterrupt.
            self._calls.stacks.pop().close()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


@contextmanager
def _listening(
    model: Module, stream: OpStream, translator: Translator, backward: bool
) -> Iterator[Recorder]:
    recorder = Recorder(model, _layer_names(model), stream, translator, backward)
    with ExitStack() as stack:
        # Compiled code reports nothing, so it runs eagerly while any thread records.
        stack.enter_context(_shared("eager", partial(torch.compiler.set_stance, "force_eager")))
        for module in model.modules():
            stack.enter_context(_shared(id(module), partial(_announcing, module)))
        stack.callback(recorder.end)
        recorder.__enter__()
        stack.callback(recorder.remove_hooks)
        observe.observers.append(recorder)
        stack.callback(observe.observers.remove, recorder)
        yield recorder


_lock = threading.RLock()
_in_force: dict[Hashable, tuple[ExitStack, int]] = {}


@contextmanager
def _shared(key: Hashable, change: Callable[[], AbstractContextManager[Any]]) -> Iterator[None]:
    """Keeps a change in force from the start of its first user to the end of its last."""
    with _lock:
        stack, users = _in_force.get(key, (ExitStack(), 0))
        if not users:
            stack.enter_context(change())
        _in_force[key] = stack, users + 1
    try:
        yield
    finally:
        with _lock:
            users = _in_force.pop(key)[1] - 1
            if users:
                _in_force[key] = stack, users
            else:
                stack.close()


@contextmanager
def _announcing(module: Module) -> Iterator[None]:
    """Has the module tell the observers of its calls, through the slot that `Module.compile` fills.

    A hook would make the fast paths step aside, and would stay in copies and pickles.
    """
    state, ours = vars(module), partial(_announced_call, module)
    before, state[CALL_SLOT] = state.get(CALL_SLOT), ours
    try:
        yield
    finally:
        if state.get(CALL_SLOT) is ours:
            del state[CALL_SLOT]
            if before is not None:
                state[CALL_SLOT] = before


def _announced_call(module: Module, /, *args: Any, **kwargs: Any) -> Any:
    return observe.within(module, (args, kwargs), partial(usual_call_of(module), *args, **kwargs))


def _layer_names(model: Module) -> dict[int, str]:
    if not isinstance(model, Module):
        raise TypeError(f"expected a torch.nn.Module (got {type(model).__name__})")
    require(RECORDING, "simulate a saved stream")
    names = {}
    for path, module in model.named_modules():
        name = path.removesuffix("aggr_module").rstrip(".") or type(model).__name__
        if isinstance(module, torch.jit.ScriptModule):
            raise ValueError(f"{name} is TorchScript, which cannot be recorded")
        convertible = isinstance(module, MessagePassing) and not is_parametrized(module)
        if convertible and not is_converted(module):
            raise ValueError(f"{name} is not converted: call model.to_scv() before recording")
        names[id(module)] = name
    return names
