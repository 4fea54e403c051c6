"""`scv-torch run --profile`: where a script's time went, and which route each call took."""

import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from types import FrameType
from typing import Any

from torch.nn import Module
from torch_geometric.nn import MessagePassing

from scv_torch import _switches as switches
from scv_torch.nn.record import Route, Way, described
from scv_torch.nn.state import state_of
from scv_torch.nn.verify.source import is_library_file

_INTERVAL = 0.005  # Seconds between looks at the script.
_MOST_ROWS = 8
_LEFT_TO_OTHERS = (Way.PYG, Way.IN_FULL, Way.TORCH_SCATTER, Way.TORCH_SPARSE, Way.ASIDE)
_OWN_SUMS = (Way.DIRECT_SUM, Way.DIRECT_SCATTER)
# These only pass a call on.
_GLUE = ("scv_launcher.", "torch.nn.modules.module.", "torch.utils._contextlib.")
_GLUE_FILES = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<converted",
    "<frozen",
    "<string>",
)
_GENERATED = ("_propagate", "_edge_updater")  # The modules that PyG writes for a layer.

_calls: Counter[tuple[bool, str, str]] = Counter()  # By whether it fell back, place and route.
_is_on = False


def note(place: str, *routes: Route) -> None:
    if _is_on and routes and not switches.are_paused():
        _calls[_fell_back(routes), place, described(routes)] += 1


def _fell_back(routes: Collection[Route]) -> bool:
    ways = {each.way for each in routes}
    if Way.SMALL in ways:
        return ways.isdisjoint(_OWN_SUMS)
    return not ways.isdisjoint(_LEFT_TO_OTHERS)


def noted(module: Module, name: str, args: Any, kwargs: Any, run: Callable[[], Any]) -> Any:
    """Wraps each call of a model."""
    if state := state_of(module):
        state.last_runs.pop(name, None)
    out = run()
    if state := state_of(module):
        is_layer = name == "forward" and isinstance(module, MessagePassing)
        routes = [*state.last_run] * is_layer + [*state.last_runs.get(name, ())]
        note(f"{type(module).__name__}.{name}", *routes)
    return out


class Profile:
    """Looks at the calling thread from another one, from its making until its `report`."""

    def __init__(self) -> None:
        global _is_on
        _is_on = True
        self._seconds: dict[str, float] = {}
        self._process, self._ended = os.getpid(), threading.Event()
        self._thread = threading.Thread(target=self._look, args=(threading.get_ident(),))
        self._thread.daemon = True
        self._thread.start()

    def _look(self, thread: int) -> None:
        last = time.perf_counter()
        while not self._ended.wait(_INTERVAL):
            place, now = _place_of(sys._current_frames().get(thread)), time.perf_counter()
            self._seconds[place], last = self._seconds.get(place, 0) + now - last, now

    def report(self, switched_off: list[str]) -> None:
        if os.getpid() != self._process:  # A child that was forked.
            return
        self._ended.set()
        self._thread.join()
        lines = [*self._times(), *_routes("Ran on the kernels", False), *_routes("Fell back", True)]
        sys.stdout.flush()
        print("", *lines, *switched_off, sep="\n", file=sys.stderr)

    def _times(self) -> Iterator[str]:
        total, ranked = (
            sum(self._seconds.values()),
            sorted(self._seconds.items(), key=lambda x: -x[1]),
        )
        rest = [("everything else", sum(seconds for _, seconds in ranked[_MOST_ROWS:]))]
        yield f"scv-torch profile: where {total:.1f} s went"
        for place, seconds in ranked[:_MOST_ROWS] + rest * (len(ranked) > _MOST_ROWS):
            yield f"  {seconds:8.2f} s {seconds / total:5.0%}  {place}"


def _routes(title: str, fell_back: bool) -> Iterator[str]:
    rows = [(calls, *key[1:]) for key, calls in _calls.most_common() if key[0] == fell_back]
    yield f"{title}:" if rows else f"{title}: nothing"
    width = max((len(place) for _, place, _ in rows[: 2 * _MOST_ROWS]), default=0)
    for calls, place, text in rows[: 2 * _MOST_ROWS]:
        yield f"  {calls:8,} {'call ' if calls == 1 else 'calls'}  {place:{width}}  {text}"
    if len(rows) > 2 * _MOST_ROWS:
        yield f"  and {len(rows) - 2 * _MOST_ROWS} more"


def _place_of(frame: FrameType | None) -> str:
    """What the script's own code has called last, or else that code itself."""
    own = called = None
    while frame is not None:
        code, home = frame.f_code, frame.f_globals.get("__name__") or ""
        name = getattr(code, "co_qualname", code.co_name)
        if home.startswith("importlib._bootstrap"):
            return "imports"
        if own is not None:
            pass
        elif code.co_name == "_while_lent":
            called = f"{type(frame.f_locals['module']).__name__}.forward"
        elif f"{home}.".startswith(_GLUE) or code.co_filename.startswith(_GLUE_FILES):
            pass
        elif not is_library_file(code.co_filename) and not home.endswith(_GENERATED):
            own = f"{name} in {os.path.basename(code.co_filename)}"
        elif "<" not in name:  # A decorator's wrapper has no useful name.
            called = name
        frame = frame.f_back
    return called or own or "everything else"
