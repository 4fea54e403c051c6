"""The one point at which layers and operations report their work, for recording an op stream.

Every caller first tests `observers`, so that is all a call costs while nobody records.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scv_torch.ops.modes import Mode
from scv_torch.storage.matrix import Matrix


class Aggregation(NamedTuple):
    matrix: Matrix
    dtype: torch.dtype
    width: int  # Over all heads.
    heads: int
    reduce: str  # "sum", "mean", "max", "min", "attention" or "gather".


class Gradient(NamedTuple):
    of: Aggregation
    to_features: bool = True
    to_weights: bool = False


class Combination(NamedTuple):
    x: Tensor
    outputs: int


class EdgePass(NamedTuple):
    """Counts of numbers, for one edge."""

    matrix: Matrix
    dtype: torch.dtype
    source_width: int  # Read from the edge's source, from its destination, and from itself.
    destination_width: int
    edge_width: int
    operations: int  # Element-wise.
    multiply_adds: int  # In linear maps.
    to_destinations: int  # Reduced into its destination, summed into its source, and stored.
    to_sources: int
    to_edges: int
    reduce: str


# A string names work that the accelerator has no op for, and None is the preparing of a graph.
Work = Aggregation | Gradient | Combination | EdgePass | str | None


class Observer(Mode, ABC):
    """Hears one thread's reports. As a mode it also sees torch's calls, and changes none."""

    def __init__(self, hides_no_mode: bool) -> None:
        super().__init__()
        self.hides_no_mode = hides_no_mode  # If so, the fast paths run as if it were not there.
        self.thread, self.muted = threading.get_ident(), False
        self.module: object = None  # The innermost that is running.

    @abstractmethod
    def running(self, module: object, inputs: Any) -> AbstractContextManager[list[Any]]:
        """The time that a call lasts. The call's result is added to the list."""

    @abstractmethod
    def doing(self, work: Work, inputs: Any) -> AbstractContextManager[list[Any]]:
        """The same for an operation, during which the observer is muted."""


observers: list[Observer] = []


def listeners() -> list[Observer]:
    if torch.compiler.is_compiling():
        return []
    thread = threading.get_ident()
    return [each for each in tuple(observers) if each.thread == thread and not each.muted]


def is_news(module: object) -> bool:
    """Whether a listener has yet to be told that this module is running."""
    return any(each.module is not module for each in listeners())


def within(module: object, inputs: Any, function: Callable[..., Any], /, *args: Any) -> Any:
    """Calls the function as the module's call on these inputs."""
    return _call([each.running(module, inputs) for each in listeners()], function, args)


def reported(work: Work, function: Callable[..., Any], /, *args: Any) -> Any:
    """Calls the function as the one that does this work. Nobody listens inside it, so an operation
    can pass itself."""
    return _call([each.doing(work, args) for each in listeners()], function, args)


def notify(work: Work) -> None:
    """For a backward pass, in which observers do not see torch's calls."""
    reported(work, lambda: None)


def _call(spans: list[Any], function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    with ExitStack() as stack:
        results = [stack.enter_context(span) for span in spans]
        out = function(*args)
        for each in results:
            each.append(out)
        return out
