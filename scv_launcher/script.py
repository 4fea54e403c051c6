"""Running a script or a module as `python` would, in this process."""

import builtins
import importlib.util
import os
import pkgutil
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType, TracebackType
from typing import Any


class Missing(Exception):
    """There is nothing to run."""


def run(target: str, is_module: bool, args: list[str]) -> None:
    """An error passes through, and Python reports it as if this function were not there."""
    main = ModuleType("__main__")
    vars(main).update(__builtins__=builtins, __annotations__={}, __cached__=None)
    sys.argv[:] = ["-m" if is_module else target, *args]
    try:
        code = _of_module(main, target) if is_module else _of_path(main, target)
        _kept.append(sys.modules["__main__"])
        sys.modules["__main__"] = main
        exec(code, vars(main))
    except (SystemExit, Missing):
        raise
    except BaseException:
        _hide_own_frames()
        raise


_kept: list[ModuleType] = []  # The command's own, which is still running.


def _put_first(folder: str) -> None:
    """In place of the command's own folder."""
    if not getattr(sys.flags, "safe_path", sys.flags.isolated):
        sys.path[:1] = [folder]


def _of_module(main: ModuleType, name: str) -> CodeType:
    _put_first(os.getcwd())
    spec = _spec_of(name)
    if spec.submodule_search_locations is not None:
        spec = _spec_of(f"{name}.__main__")
    sys.argv[0] = spec.origin or name
    return _of_spec(main, spec)


def _spec_of(name: str) -> ModuleSpec:
    try:
        if parent := name.rpartition(".")[0]:
            importlib.import_module(parent)
        spec = importlib.util.find_spec(name) if name and name[0] != "." else None
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # The package itself lacks something.
            raise
        spec = None
    if spec is None:
        raise Missing(f"there is no module named '{name}'")
    return spec


def _of_spec(main: ModuleType, spec: Any) -> CodeType:
    code = getattr(spec.loader, "get_code", lambda _: None)(spec.name)
    if code is None:
        raise Missing(f"the module '{spec.name}' has no Python code")
    vars(main).update(__spec__=spec, __loader__=spec.loader, __package__=spec.parent)
    vars(main).update(__file__=spec.origin, __cached__=spec.cached)
    return code


def _of_path(main: ModuleType, path: str) -> CodeType:
    if path == "-":
        _put_first("")
        main.__file__ = "<stdin>"
        return compile(sys.stdin.buffer.read(), "<stdin>", "exec", dont_inherit=True)
    whole = os.path.join(os.getcwd(), path)
    if finder := pkgutil.get_importer(whole):  # A folder or a zip file.
        _put_first(whole)
        if (spec := finder.find_spec("__main__")) is None:
            raise Missing(f"there is no __main__.py in '{path}'")
        return _of_spec(main, spec)
    try:
        with open(whole, "rb") as file:
            source = file.read()
    except OSError as error:
        raise Missing(f"cannot open '{path}': {error.strerror}") from None
    _put_first(os.path.dirname(os.path.realpath(whole)))
    vars(main).update(__file__=whole, __loader__=SourceFileLoader("__main__", whole))
    return compile(source, whole, "exec", dont_inherit=True)


def _hide_own_frames() -> None:
    """Python itself then ends as it would: with status 1, or by the signal of a Ctrl-C."""
    usual = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        step = trace
        while step is not None:
            if step.tb_frame.f_globals is globals():
                trace = step.tb_next
            step = step.tb_next
        sys.excepthook = usual
        usual(kind, error.with_traceback(trace), trace)

    sys.excepthook = hook
