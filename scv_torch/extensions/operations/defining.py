"""Defining a package's operations from a table of their schemas."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from scv_torch.extensions import profile
from scv_torch.nn.record import Route, Way

Table = Mapping[str, Callable[..., Any]]

_DEVICES = ("CPU", "CUDA", "MPS", "XPU")
_libraries: list[torch.library.Library] = []  # An operation lasts as long as its library.


def define(namespace: str, native: Table, composite: Table) -> None:
    """torch differentiates and traces what the `composite` ones do. The `native` ones need real
    tensors, so torch.compile leaves them out of its graphs."""
    _libraries.append(library := torch.library.Library(namespace, "FRAGMENT"))
    for schema, kernel in {**native, **composite}.items():
        name = schema.partition("(")[0]
        if hasattr(getattr(torch.ops, namespace), name):  # By a package that then failed to load.
            continue
        library.define(schema)
        if schema in composite:
            library.impl(name, kernel, "CompositeImplicitAutograd")
            continue
        # torch finds no device in a dictionary of tensors.
        for key in ("CompositeExplicitAutograd",) if "Dict(" in schema else _DEVICES:
            library.impl(name, torch.compiler.disable(_noting(name, kernel)), key)


def _noting(name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
    def run(*args: Any, **kwargs: Any) -> Any:
        profile.note(name, Route(Way.SUPPLIED))
        return kernel(*args, **kwargs)

    return run
