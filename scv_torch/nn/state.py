"""What a converted module remembers between calls."""

import warnings
import weakref
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from torch.nn import Module
from torch.nn.parameter import is_lazy

from scv_torch._compat import children_of, parameters_of
from scv_torch._pool import Pool
from scv_torch.nn.record import Route
from scv_torch.storage.cache import GraphCache


class State:
    """Lives in the module's `_scv` attribute. A copy or a pickle keeps no graphs."""

    stays_plain = False  # Whether install() leaves the module alone.

    def __init__(self, warnings_given: set[str] | None = None, schedule: str = "auto") -> None:
        self.schedule = schedule
        self.graphs = GraphCache()
        self.pool: Pool | None = None  # Which lives as long as someone who uses it.
        self.last_run: Collection[Route] = ()  # Of a layer's forward, or of an aggregation.
        self.last_runs: dict[str, Collection[Route]] = {}  # Of any other method, by its name.
        self.initialised_in_checkpoint = False
        # Shared by all the layers of a model, so that it warns once.
        self.warnings_given = set() if warnings_given is None else warnings_given
        self._most_weights, self._parts = 0, -1

    def most_weights(self, module: Module) -> int:
        """The size of the module's largest matrix, when it last gained or lost a part."""
        parts = len(children_of(module)) + len(parameters_of(module))
        if parts != self._parts:
            tensors = [*module.parameters(), *module.buffers()]
            if any(map(is_lazy, tensors)):
                return 0
            self._most_weights = max(
                (each.numel() for each in tensors if each.dim() > 1), default=0
            )
            self._parts = parts
        return self._most_weights

    def warn_once(self, message: str) -> None:
        if message not in self.warnings_given:
            self.warnings_given.add(message)
            warnings.warn(message, stacklevel=2)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.warnings_given, self.schedule)


_beside: dict[int, State] = {}  # By the module's identity.


class _Beside:
    """Gives a state to each module that has none of its own, where no copy or pickle finds it."""

    def __get__(self, module: Module | None, cls: type | None = None) -> Any:
        if module is None:
            return self
        if (state := _beside.get(id(module))) is None:
            state = _beside.setdefault(id(module), State())
            weakref.finalize(module, _beside.pop, id(module), None).atexit = False
        return state


def keep_states_beside() -> None:
    Module._scv = _Beside()  # type: ignore[attr-defined]


def state_of(module: Module) -> State | None:
    """None if it has never been converted, by hand or automatically."""
    return vars(module).get("_scv") or _beside.get(id(module))


def keep_plain(module: Any) -> None:
    if hasattr(Module, "_scv") and "_scv" not in vars(module):
        module._scv.stays_plain = True
        _beside[id(module)].graphs = GraphCache()


if TYPE_CHECKING:

    class Converted(Module):
        """A module whose class nn/classes.py has made."""

        _scv: State
        _scv_original: Any  # The class that it had.
        _scv_converted: Any  # The one that was made, of which its own may be a later subclass.
        _scv_path_base: type | None  # The base class that has a path, if any.

        def __getattr__(self, name: str) -> Any: ...

else:
    Converted = Module
