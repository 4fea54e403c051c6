"""Installing the package in the workers that multiprocessing starts afresh. Forked ones have it."""

import functools
import sys
from multiprocessing import spawn
from typing import Any

from scv_launcher.deferred import install, with_torch


def install_in_workers(convert: bool) -> None:
    """A worker unpickles this data before it runs the script's module, or anything else."""
    usual = spawn.get_preparation_data
    if hasattr(usual, "_scv_installs"):
        return

    @functools.wraps(usual)
    def preparation_data(name: str) -> dict[str, Any]:
        return usual(name) | {"scv_torch": _Installation(convert)}

    vars(preparation_data)["_scv_installs"] = True
    spawn.get_preparation_data = preparation_data


class _Installation:
    def __init__(self, convert: bool) -> None:
        self._convert = convert

    def __reduce__(self) -> tuple[Any, ...]:
        # The worker does not have our path yet, and may need it to find this module.
        text = (
            f"import sys; sys.path[:] = {list(map(str, sys.path))!r}; import {__name__} as workers"
        )
        return exec, (f"{text}; workers.install_with_torch({self._convert})", {})


def install_with_torch(convert: bool) -> None:
    install_in_workers(convert)
    with_torch(functools.partial(install, convert))
