"""Installing the package just before torch is first imported."""

import copy
import importlib
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each of the others imports torch, which must not catch it half loaded.
_PACKAGES = ("torch", "torch_geometric", "scv_torch")
_SUPPLIED = ("torch_scatter", "torch_sparse", "pyg_lib", "torch_cluster", "torch_spline_conv")


def with_torch(action: Callable[[], None]) -> None:
    if "torch" in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _Hook(action))


def install(convert: bool) -> None:
    """Without PyG's warning that it cannot use a broken package, which we are about to replace."""
    warnings.filterwarnings("ignore", "An issue occurred while importing '(torch-|pyg-lib)")
    quiet = warnings.filters[0]
    try:
        import scv_torch
    finally:  # catch_warnings would also drop the filters that the imports have added.
        warnings.filters[:] = [each for each in warnings.filters if each is not quiet]  # type: ignore[index]
    scv_torch.install(convert)


class _Hook:
    """A finder and a loader. Only loading sets it off, since a script may merely look."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _PACKAGES + _SUPPLIED:
            return None
        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        found = next(filter(None, (each.find_spec(name, path) for each in others)), None)
        spec = copy.copy(found) or ModuleSpec(name, None)
        spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Python takes whatever it then finds under the module's name."""
        sys.modules.pop(module.__name__, None)
        if self in sys.meta_path:
            sys.meta_path.remove(self)
            self._action()
        importlib.import_module(module.__name__)
