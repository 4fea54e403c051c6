"""The one record of the converted call that is running.

The outermost converted method opens it, and each layer inside opens its own. A record never
changes: code that knows more runs `under` a copy, which shares the routes and the scopes.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

from scv_torch.nn.record import Route, Way
from scv_torch.storage.cache import SpelledOut
from scv_torch.storage.plan import Vectors

if TYPE_CHECKING:
    from scv_torch.nn.adjacency.stand_in import Given
    from scv_torch.nn.lazy.scope import Scope
    from scv_torch.nn.state import Converted


class Call(NamedTuple):
    module: "Converted | None"
    way: Way
    routes: dict[Route, None]  # What has run so far, each once and in order.
    # The SCVTensors that a forward has as stand-ins, and the format of the first.
    graphs: "tuple[Given, ...]" = ()
    vectors: Vectors | None = None
    # Whether a call around this one has lazy values, so that every write has to be watched.
    has_lenders: bool = False
    hooks: Any = None  # The saved-tensor hooks at a layer's start.
    # That of a layer's own messages.
    scope: "Scope | None" = None
    # One for each other set of edges. It is None where plain torch's gathers cannot be lazy.
    scopes: "list[Scope] | None" = None
    # What the running propagate works on: a sparse adj_t, or the edges of an SCVTensor.
    multiplies: bool = False
    spelled_out: SpelledOut | None = None

    def inner(self, module: "Converted", way: Way, hooks: Any = None) -> "Call":
        has_lenders = self.has_lenders or self.scope is not None or bool(self.scopes)
        return Call(module, way, {}, self.graphs, self.vectors, has_lenders, hooks)


_current = ContextVar("scv_torch.call", default=Call(None, Way.PYG, {}))  # noqa: B039
current = _current.get


def under(call: Call, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    token = _current.set(call)
    try:
        return function(*args, **kwargs)
    finally:
        _current.reset(token)


def note(route: Route) -> None:
    call = current()
    if call.module is not None:
        call.routes[route] = None
