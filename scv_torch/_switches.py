"""The features that the environment variable SCV_TORCH_DISABLE turns off, to find a culprit."""

import os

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


read()
