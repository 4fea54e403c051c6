"""Supplying the packages in packages/, and telling a PyG that has been imported without them."""

import importlib.util
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import torch_geometric.typing as pyg

from scv_torch.nn.rules.sparse import add_rules_for_torch_sparse

Class = TypeVar("Class", bound=type)

FOLDER = str(Path(__file__).parent / "packages")
# For each package, PyG's flags that it sets and the names that PyG's modules take from it. Without
# it, those are stubs or None. A release of PyG has some of them.
_SPLINES = ("spline_basis", "spline_weighting")
_PACKAGES = {
    "torch_scatter": ("TORCH_SCATTER", ()),
    "torch_sparse": ("TORCH_SPARSE", ("SparseTensor", "SparseStorage")),
    "pyg_lib": (
        "PYG_LIB SPLINE GRID_CLUSTER GRACLUS FPS KNN RADIUS NEAREST METIS "
        "EDGE_TIME_NEIGHBOR_SAMPLE WEIGHTED_NEIGHBOR_SAMPLE",
        _SPLINES,
    ),
    "torch_cluster": (
        "TORCH_CLUSTER TORCH_CLUSTER_BATCH_SIZE",
        ("knn", "knn_graph", "grid_cluster", "graclus_cluster"),
    ),
    "torch_spline_conv": ("TORCH_SPLINE_CONV", _SPLINES),
}


def supply() -> None:
    """Imports each package: the real one if that is there and loads, and otherwise ours."""
    if FOLDER not in sys.path:  # Last, and so that other Pythons which get this path find them.
        sys.path.append(FOLDER)
    failures = {name: error for name in _PACKAGES if (error := _imported(name))}
    if failures:
        causes = "; ".join(f"{name}: {error}" for name, error in failures.items())
        message = f"scv_torch supplies its own {' and '.join(failures)}, as yours cannot load"
        warnings.warn(f"{message} ({causes})", stacklevel=3)


def _imported(name: str) -> Exception | None:
    """Gives the error of a real package that had to be replaced."""
    try:
        importlib.import_module(name)
    except Exception as error:
        spec = importlib.machinery.PathFinder.find_spec(name, [FOLDER])
        assert spec is not None and spec.loader is not None
        for each in [each for each in sys.modules if each.partition(".")[0] == name]:
            del sys.modules[each]
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
        return error
    if name == "torch_sparse":  # A real one may have failed only for want of torch_scatter.
        tell_pyg(name)
    return None


def tell_pyg(name: str) -> None:
    """Sets its flags, and replaces the stubs wherever they have been copied to."""
    (words, members), package = _PACKAGES[name], sys.modules[name]
    flags = [f"WITH_{each}" for each in words.split()]
    if getattr(pyg, flags[0], True):
        return
    new = {each: getattr(getattr(package, "ops", package), each) for each in members}
    new[name] = package
    stubs = {each: getattr(pyg, each, None) for each in new}
    for module_name, module in list(sys.modules.items()):
        names = vars(module) if type(module) is ModuleType else {}
        is_pygs = module_name.startswith("torch_geometric.")
        for each in new.keys() & names.keys():
            if names[each] is stubs[each] and (is_pygs or stubs[each] is not None):
                names[each] = new[each]
        names.update({each: True for each in flags if is_pygs and each in names})
    add_rules_for_torch_sparse()


def in_place_of_stub(cls: Class) -> Class:
    """Turns PyG's stub of this name into the class. Annotations in some 70 of PyG's modules hold
    that stub, and TorchScript goes by them."""
    stub: Any = getattr(pyg, cls.__name__)
    if stub.__module__ != pyg.__name__:
        return cls
    own = ("__dict__", "__weakref__")
    for name in vars(stub).keys() - vars(cls).keys():
        delattr(stub, name)
    for name, member in vars(cls).items():
        if name not in own:
            setattr(stub, name, member)
    return stub


def add_submodules(package: str, homes: Mapping[str, ModuleType]) -> None:
    """Lets `from package.name import ...` find a module that we keep under another name."""
    for name, home in homes.items():
        sys.modules[f"{package}.{name}"] = home
        vars(sys.modules[package]).setdefault(name, home)
