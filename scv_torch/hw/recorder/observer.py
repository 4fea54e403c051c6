"""Filling a stream with what one thread runs, under the name of the layer that runs it.

Work is either an op of the stream or is listed as not modelled. To tell whose work a backward pass
is doing, each node of the autograd graph is claimed for the layer that made it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from scv_torch._compat import base_of
from scv_torch.hw.ops import Stored
from scv_torch.hw.recorder import calls
from scv_torch.hw.recorder.translation import Formats, Translator
from scv_torch.hw.stream import OpStream
from scv_torch.nn.lazy import LazyMessage
from scv_torch.nn.mode import would_be_alone
from scv_torch.nn.nested import leaves
from scv_torch.ops import observe
from scv_torch.ops.dispatch import PLAIN_TYPES, active_transform
from scv_torch.tensor import SCVTensor

_OUTSIDE = "outside the calls of the model's modules"
_BACKWARD_PASSES = (Tensor.backward, torch.autograd.backward, torch.autograd.grad)

# What a node does, from its result's gradient.
_NodeWork = Callable[[Tensor], list[observe.Work]]


class _Place(NamedTuple):
    layer: str | None  # None is outside the model.
    formats: Formats
    backward: bool


class Recorder(observe.Observer):
    def __init__(
        self,
        model: Module,
        names: dict[int, str],
        stream: OpStream,
        translator: Translator,
        backward: bool,
    ) -> None:
        super().__init__(hides_no_mode=would_be_alone())
        self._names, self._stream, self._translator = names, stream, translator
        self._root, self._backward = names[id(model)], backward
        self._parameters = set(map(id, model.parameters()))
        self._place = _Place(None, {}, False)
        self._reports = 0
        self._is_suspended = False  # torch takes a mode off its stack while the mode has a call.
        self._delegated: object = None
        self._mark, self._hooks = object(), list[Any]()

    @contextmanager
    def running(self, module: object, inputs: Any) -> Iterator[list[Any]]:
        self._claim(inputs)
        layer, formats, backward = self._place
        formats = dict(formats)
        for each in leaves(inputs):
            if isinstance(each, SCVTensor):
                formats[tuple(each.shape)] = Stored(each.height, each.order)
        place, results = _Place(self._names.get(id(module), layer), formats, backward), list[Any]()
        # A checkpoint calls its modules again from within the backward pass.
        mode = self if self._is_suspended else nullcontext()
        with mode, self._with(module=module, _place=place, _is_suspended=False):
            yield results
            self._claim(results)

    @contextmanager
    def doing(self, work: observe.Work, inputs: Any) -> Iterator[list[Any]]:
        self._claim(inputs)
        self._add(work)
        results: list[Any] = []
        with self._with(muted=True):
            yield results
        self._claim(results, _listed(work) if isinstance(work, str) else None, by_name=False)

    def remove_hooks(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def handle(self, function: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if self.muted:
            return function(*args, **kwargs)
        if LazyMessage in types:
            return self._delegate(function, types, args, kwargs)
        is_backward = function in _BACKWARD_PASSES
        if is_backward and not self._backward:
            self._stream.unmodelled[self._place.layer or self._root, "backward pass"] += 1
        self._claim((args, kwargs))
        reports, muted = self._reports, is_backward and not self._backward
        with self._with(_is_suspended=True, muted=muted, _place=self._place):
            result = function(*args, **kwargs)
        if is_backward or self._reports != reports:  # Then the call has told of its own work.
            self._claim(result, by_name=False)
        else:
            self._on_call(getattr(function, "__name__", str(function)), args, kwargs, result)
        return result

    def _delegate(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Lets a lazy message answer with this mode on, which then sees what that computes."""
        if function == self._delegated:  # The message has passed a query back to torch.
            return function(*args, **kwargs)
        with self, self._with(_delegated=function):
            return LazyMessage.__torch_function__(function, types, args, kwargs)

    def _on_call(self, name: str, args: Any, kwargs: Any, result: Any) -> None:
        if isinstance(result, LazyMessage):
            return
        place = self._place
        if place.layer is None:
            # Another method of the model than its forward is known by its use of a weight.
            if self._parameters.isdisjoint(map(id, args)):
                return self._claim(result)
            place = place._replace(layer=self._root)
        with self._with(_place=place):
            if call := calls.understand(name, args, kwargs, result, self._backward):
                self._add(call.work)
                self._claim(result, call.backward, by_name=False)
            elif calls.computes(name, args, kwargs, result):
                self._add(name.strip("_"))
                self._claim(result, _listed(name.strip("_")), by_name=False)
            else:
                self._claim(result, by_name=False)

    def _add(self, work: observe.Work) -> None:
        if work is None:
            return
        self._reports += 1
        layer, formats, backward = self._place
        if isinstance(work, str):
            self._stream.unmodelled[layer or _OUTSIDE, work + " (backward)" * backward] += 1
        elif layer is None:
            kind = "dense product" if isinstance(work, observe.Combination) else "work on a graph"
            self._stream.unmodelled[_OUTSIDE, kind] += 1
        else:
            with self._with(muted=True):
                ops = self._translator.ops(work, layer, formats)
            self._stream.ops += [replace(op, backward=backward) for op in ops]

    def _claim(self, values: Any, work: _NodeWork | None = None, by_name: bool = True) -> None:
        """Takes the nodes behind these tensors that nobody has. `work` is that of the newest.

        Others, such as those of an autograd.Function, are listed `by_name` if they report nothing.
        """
        if not self._backward or active_transform():
            return
        with self._with(muted=True):
            tensors = [each for each in leaves(values) if type(each) in PLAIN_TYPES]
            waiting = [each.grad_fn for each in tensors]
            # A view's own node is dropped if the view is written to.
            bases = [each if (base := base_of(each)) is None else base for each in tensors]
            newest = next(filter(None, (each.grad_fn for each in bases)), None)
        for node in waiting:
            if node is None or not node.next_functions or self._mark in node.metadata:
                continue
            node.metadata[self._mark] = True
            waiting += [earlier for earlier, _ in node.next_functions]
            if self._place.layer is not None:
                name = node.name().removesuffix("Backward")
                self._watch(node, _listed(name) if by_name else work if node is newest else None)

    def _watch(self, node: Any, work: _NodeWork | None) -> None:
        place, started = self._place._replace(backward=True), []

        def before(_: Any) -> None:
            if self in observe.listeners():
                started.append((self._place, self._reports))
                self._place = place

        def after(made: Any, given: Any) -> None:
            if not started:
                return
            outer, reports = started.pop()
            gradient = next((each for each in given if each is not None), None)
            if work and gradient is not None and self._reports == reports:
                for each in work(gradient):
                    self._add(each)
            self._claim(made)  # With create_graph, the gradients have nodes of their own.
            self._place = outer

        self._hooks += [node.register_prehook(before), node.register_hook(after)]

    @contextmanager
    def _with(self, **state: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in state}
        vars(self).update(state)
        try:
            yield
        finally:
            vars(self).update(before)


def _listed(name: str) -> _NodeWork:
    return lambda _: [name]
