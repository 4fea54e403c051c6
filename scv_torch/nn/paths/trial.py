"""Trying a hand-written path against the installed layer, on a tiny and awkward graph."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import NNConv

from scv_torch.nn.aggregation import SCVAggregation
from scv_torch.nn.nested import mapped
from scv_torch.nn.paths.common import run_path
from scv_torch.nn.paths.table import PATHS
from scv_torch.nn.state import State
from scv_torch.nn.verify.proof import difference, noise, sample_of

_WIDTH, _SOURCES, _TARGETS = 4, 7, 6
# Directed and unsorted, with a repeated edge and a repeated self-loop. Node 4 only sends, node 3
# only receives, and the last ones are isolated.
_EDGES = [[4, 0, 1, 2, 0, 1, 2, 0, 1, 4, 2], [0, 1, 1, 0, 1, 3, 2, 3, 1, 2, 1]]
# Node 1 has several edges of two types, and the last of the four relations has none.
_TYPES, _RELATIONS = [0, 2, 0, 1, 2, 1, 0, 2, 0, 1, 2], 4
# What a trial chooses for itself.
SIZES = ("in_channels", "in_channels_l", "out_channels", "num_relations", "aggr", "nn", "bias")


def kind_of(value: Any) -> Any:
    """As much of an argument as a trial repeats."""
    if isinstance(value, Tensor):
        return value.layout
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, (tuple, list)):
        return tuple([None if each is None else "given" for each in value])
    return "other"


def try_against_pyg(cls: Any, settings: dict[str, Any], call: Any) -> str | None:
    positional, keywords, types, *layout = call
    path, base = PATHS[cls._scv_path_base], cls._scv_path_base
    kinds = _named(path, cls._scv_original.forward, positional, dict(keywords))
    if isinstance(kinds, str):
        return kinds
    cases = [kinds]
    if kinds["edge_index"] == "other" and "edge_weight" in inspect.signature(path).parameters:
        # A converted graph brings its own weights, or none.
        cases.append(kinds | {"edge_weight": torch.strided})
    if "edge_type" in inspect.signature(path).parameters:
        # The path takes no sparse adj_t, and an SCVTensor may bring the types.
        kinds = kinds | {"edge_index": torch.strided, "edge_type": torch.strided}
        settings = settings | {"num_blocks": settings.get("num_blocks") and 2}
        paired = isinstance(kinds["x"], tuple)
        cases = [kinds | {"x": ("given", "given") if paired else torch.strided}]
        cases += [] if settings["num_blocks"] else [kinds | {"x": "ids"}]
    for case in cases:
        theirs = _sample(base, settings, *layout)
        ours = _recast(theirs, cls)
        ours._scv, theirs = State(), _recast(theirs, cls._scv_original)
        # A layer that caches its graph has to ignore the second one.
        for edges in [_EDGES, _EDGES[::-1]][: 1 + bool(settings.get("cached"))]:
            arguments, features = _arguments(case, edges)
            out, ran, _ = path(ours, **arguments)
            if out is None:
                return ran.reason
            leaves = [*features, *theirs.parameters()]
            if reason := difference(out, theirs.forward(**arguments), leaves, base.__name__):
                return reason
        if types and (reason := _other_type(cls, _sample(base, settings, *layout), case, types)):
            return reason
    return None


def _other_type(cls: Any, sample: Any, kinds: dict[str, Any], types: tuple[Any, ...]) -> str | None:
    """Under autocast. `types` has its own, and then those of the features."""
    (narrow, *of_features), sample = types, sample.float()
    ours, theirs = _recast(sample, cls), _recast(sample, cls._scv_original)
    ours._scv = State()
    arguments = mapped(Tensor, lambda x: _cast(x, torch.float32), _arguments(kinds, _EDGES)[0])
    wanted = iter(of_features)
    arguments["x"] = mapped(Tensor, lambda x: _cast(x, next(wanted)), arguments["x"])
    with torch.autocast("cpu", narrow):
        out, ran, _ = run_path(PATHS[cls._scv_path_base], ours, **arguments)
        expected = theirs.forward(**arguments).dtype
    if out is None:
        return ran.reason
    return None if out.dtype is expected else f"under autocast its result is {expected}"


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


def _named(
    path: Callable[..., Any], forward: Callable[..., Any], args: Any, kwargs: dict[str, Any]
) -> dict[str, Any] | str:
    """The arguments by name, if the path takes them as the forward does."""
    try:
        theirs = inspect.signature(forward).bind(None, *args, **kwargs).arguments
        ours = inspect.signature(path).bind(None, *args, **kwargs).arguments
    except TypeError as error:
        return f"the fast path does not know these arguments ({error})"
    named = dict(list(ours.items())[1:])
    if named != dict(list(theirs.items())[1:]):
        return "the installed forward takes other arguments than the one we know"
    return named


def _sample(
    base: type, settings: dict[str, Any], reduction: str, paired: bool, biased: bool
) -> torch.nn.Module:
    def make() -> Any:
        chosen = {
            "in_channels": (_WIDTH, _WIDTH) if paired else _WIDTH,
            "out_channels": 6 if settings.get("num_blocks") else 3,
            "num_relations": _RELATIONS,
            "nn": _network(base),
            "bias": biased,
        }
        # GCNConv refuses some values of add_self_loops that it ignores when they are set later.
        given = {name: each for name, each in settings.items() if name != "add_self_loops"}
        taken = inspect.signature(base).parameters
        options = {
            name: each
            for name, each in (given | chosen).items()
            if name in taken and each is not ... and each is not None
        }
        layer = base(aggr=reduction, **options)
        layer.aggr_module = SCVAggregation(reduction)
        return layer

    return sample_of(make, settings)


def _network(base: type) -> torch.nn.Module:
    last = [torch.nn.Linear(3, _WIDTH * 3)] if base is NNConv else []
    return torch.nn.Sequential(torch.nn.Linear(_WIDTH, 3), torch.nn.Tanh(), *last)


def _recast(module: torch.nn.Module, cls: Any) -> Any:
    other = object.__new__(cls)
    vars(other).update(vars(module))
    return other


def _arguments(kinds: dict[str, Any], edges: Any) -> tuple[dict[str, Any], list[Tensor]]:
    """Arguments of these kinds, and the features among them."""
    features = [noise(_SOURCES, _WIDTH)]
    x: Any = features[0]
    sized, targets = isinstance(kinds.get("size"), tuple), _SOURCES
    if isinstance(kinds["x"], tuple):
        has_target = kinds["x"][-1:] == ("given",)
        targets = _TARGETS if has_target or sized else _SOURCES
        features += [noise(targets, _WIDTH)] * has_target
        x = (x, features[1] if has_target else None)
    elif kinds["x"] == "ids":
        # FastRGCNConv needs an embedding for each source.
        x, features = torch.tensor([2, 0, 3, 2], device="cpu"), []
        edges = [[node % _WIDTH for node in side] for side in edges]

    graph = torch.tensor(edges, device="cpu")
    weight = noise(graph.size(1)).detach().abs() + 0.5
    values = {"x": x, "edge_index": graph, "size": (_SOURCES, targets)}
    values["edge_attr"] = noise(graph.size(1), _WIDTH).detach()
    values["edge_type"] = torch.tensor(_TYPES, device="cpu")
    if kinds["edge_index"] in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc):
        matrix = weight.new_zeros(targets, _SOURCES).index_put_((graph[1], graph[0]), weight)
        values["edge_index"] = matrix.to_sparse(layout=kinds["edge_index"])
    arguments = {
        name: kind if kind is None or isinstance(kind, bool) else values.get(name, weight)
        for name, kind in kinds.items()
    }
    return arguments, features
