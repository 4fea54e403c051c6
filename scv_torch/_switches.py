"""The features that the environment variable SCV_TORCH_DISABLE turns off, to find a culprit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

VARIABLE = "SCV_TORCH_DISABLE"
FEATURES = {
    "paths": "the layers' own kernels",
    "lazy": "fused messages",
    "direct": "the native passes for small graphs",
    "segment": "the segment kernel",
    "sparse": "the kernels for torch's sparse products",
    "gathers": "the faster gathers",
    "scatters": "the faster scatters",
    "dense": "the faster dense steps",
    "pool": "the reuse of large results' memory",
    "outside": "the faster operations outside models",
    "steps": "the faster sampling, batching and sorting of edges",
    "recycling": "the recycling of all freed memory",
}

off: tuple[str, ...] = ()


def read() -> None:
    """Runs on import, and whenever a model is converted."""
    global off
    names = os.environ.get(VARIABLE, "").lower().replace(",", " ").split()
    for name in names:
        if name not in FEATURES and name != "all":
            raise ValueError(
                f"{VARIABLE} names the unknown feature {name!r}; the features are "
                f"{', '.join(FEATURES)}, or all"
            )
    off = tuple(name for name in FEATURES if name in names or "all" in names)


def reason(name: str) -> str | None:
    return f"{VARIABLE} names {name}" if name in off else None


_paused = ContextVar("scv_torch.paused", default=False)
are_paused = _paused.get


@contextmanager
def paused() -> Iterator[None]:
    """Turns off what install() does unasked, for code that needs plain torch as its oracle."""
    token = _paused.set(True)
    try:
        yield
    finally:
        _paused.reset(token)


read()
