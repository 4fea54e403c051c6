"""`install()`: everything that makes an unchanged script run, and run on the kernels."""

import atexit
from typing import Any

from scv_torch import _switches as switches


def install(convert: bool = True) -> None:
    """Speeds up the rest of this process, and supplies PyG's missing extensions.

    Every model is converted when it is first used. Large scatters and sparse products outside
    models, and PyG's steps around them, get faster, and freed memory is recycled. A second call
    does nothing.

    Args:
        convert: If false, it only supplies the packages and lets torch load OGB's files.
    """
    if not isinstance(convert, bool):
        raise TypeError(f"convert must be True or False (got {type(convert).__name__})")
    switches.read()
    if not _calls:
        _calls.append(convert)
        _install(convert)


_calls: list[bool] = []


def _install(convert: bool) -> None:
    from scv_launcher import workers
    from scv_torch.extensions import memory, outside, safe_classes, steps, supply
    from scv_torch.nn import automatic

    supply.supply()
    safe_classes.allow()
    workers.install_in_workers(convert)
    if convert:
        automatic.begin()
        outside.begin()
        steps.begin()
        memory.begin()


def load_ipython_extension(shell: Any) -> None:
    """For `%load_ext scv_torch`."""
    install()


def check_first_calls() -> None:
    from scv_torch.extensions import checking

    checking.begin()


def profile_until_exit() -> None:
    from scv_torch.extensions import memory, outside, profile
    from scv_torch.nn import automatic

    parts = {"recycling": memory.obstacle(), "outside": outside.obstacle()}
    off = {name: switches.reason(name) for name in switches.off} | parts
    lines = [
        f"Switched off: {switches.FEATURES[x]}, because {why}." for x, why in off.items() if why
    ]
    automatic.wrappers.append(profile.noted)
    atexit.register(profile.Profile().report, lines)
