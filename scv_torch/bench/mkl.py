"""MKL's fast kernels on a CPU that is not Intel's, which a process settles as it starts.

MKL asks who made the CPU, and gives other makers' slower dense products. Ours do not depend on
that, so a fair race preloads a library that answers the question in MKL's place. MKL still
chooses the instruction set by what the CPU has.
"""

import atexit
import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from scv_torch._native import core

_ANSWERS = {"mkl_serv_intel_cpu_true": 1, "mkl_serv_intel_cpu": 1, "mkl_serv_cpuiszen": 0}
_COMPILERS = ("cc", "gcc", "clang")


class _Shim(NamedTuple):
    path: str = ""
    obstacle: str = ""


def obstacle() -> str:
    """Why MKL is left as it is found; empty if it can be given Intel's kernels."""
    return _why_inapplicable() or _shim().obstacle


def variables(others: Mapping[str, str]) -> Mapping[str, str]:
    """That environment, with the shim after whatever it already preloads."""
    if obstacle():
        return others
    return {**others, "LD_PRELOAD": f"{others.get('LD_PRELOAD', '')} {_shim().path}".lstrip()}


def describe() -> str:
    """The note of a tuned report."""
    if reason := obstacle():
        return f"MKL: as found, because {reason}."
    return (
        'MKL: as found for "vs default PyG"; for the others, both sides have the kernels that it '
        "gives an Intel CPU, through a preloaded shim."
    )


def _why_inapplicable() -> str:
    if not torch.backends.mkl.is_available():
        return "this build of torch does not use it"
    if core.is_intel():
        return "it already gives this Intel CPU its fast kernels"
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return "the shim for Intel's kernels needs Linux on x86-64"
    # A preloaded function can only replace one that torch's libraries look up by name.
    library = Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"
    if not library.exists() or not hasattr(ctypes.CDLL(str(library)), next(iter(_ANSWERS))):
        return "this build of torch hides the test of the CPU's maker"
    return ""


@functools.cache
def _shim() -> _Shim:
    compiler = shlex.split(os.environ.get("CC", "")) or list(filter(shutil.which, _COMPILERS))[:1]
    if not compiler:
        return _Shim(obstacle="no C compiler was found to build the shim for Intel's kernels")
    try:
        return _Shim(_build(compiler))
    except (OSError, subprocess.SubprocessError) as error:
        reason = f"{compiler[0]} failed" if isinstance(error, subprocess.SubprocessError) else error
        return _Shim(obstacle=f"the shim for Intel's kernels could not be built ({reason})")


def _build(compiler: list[str]) -> str:
    folder = Path(tempfile.mkdtemp(prefix="scv-torch-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    source, library = folder / "shim.c", str(folder / "shim.so")
    if " " in library or ":" in library:
        raise OSError("LD_PRELOAD cannot name a temporary folder with a space or a colon")
    lines = (f"int {name}(void) {{ return {answer}; }}\n" for name, answer in _ANSWERS.items())
    source.write_text("".join(lines))
    command = [*compiler, "-fPIC", "-shared", "-o", library, str(source)]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    # The loader would skip a library that it cannot map, and the report would claim too much.
    # Loaded privately, it changes nothing in this process.
    ctypes.CDLL(library, os.RTLD_LOCAL)
    return library
