"""The `propagate` of a small call, where it only adds up or averages each node's neighbours.

That takes one native pass over the `edge_index`, with no conversion and with PyG's bits. No layer
is known by name: a trial shows whether a class's propagate is such a sum.
"""

import inspect
from typing import Any

import torch
from torch import Tensor, float32, float64, int64, is_grad_enabled
from torch_geometric.nn import MessagePassing

from scv_torch._compat import children_of, saved_tensor_hooks, watched_steps
from scv_torch.nn import mode, route
from scv_torch.nn.aggregation import OWN_TYPES
from scv_torch.nn.call import note
from scv_torch.nn.record import Route, Way
from scv_torch.nn.verify.proof import Claim, difference, noise, sample_of
from scv_torch.nn.verify.source import is_stock
from scv_torch.ops.direct_sum import direct_sum
from scv_torch.ops.dispatch import obstacle

_SUMMED = Route(Way.DIRECT_SUM)
_WEIGHT_NAMES = ("edge_weight", "norm")
_KEYWORDS = frozenset(("x", "size", *_WEIGHT_NAMES))


def claim(converted: Any) -> Claim | None:
    """None unless its message is PyG's, and takes only the sources' features and a weight."""
    # A finaliser would run on the trial's bare layer.
    if not is_stock(converted.message) or hasattr(converted, "__del__"):
        return None
    parameters = list(inspect.signature(converted.message).parameters)[1:]
    if parameters[:1] != ["x_j"] or not set(parameters[1:]) <= set(_WEIGHT_NAMES):
        return None
    return Claim(converted, _try_against_pyg, ("propagate",))


def propagate(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if len(args) == 1 and kwargs.get("size") is None and kwargs.keys() <= _KEYWORDS:
        out = mode.off(_summed, layer, args[0], kwargs)
        if out is not None:
            note(_SUMMED)
            return out
    return layer._scv_original.propagate(layer, *args, **kwargs)


def _summed(layer: Any, edge_index: Tensor, kwargs: dict[str, Any]) -> Tensor | None:
    aggregation: Any = children_of(layer).get("aggr_module")
    if not _only_sums(layer, aggregation) or ("edge_weight" in kwargs and "norm" in kwargs):
        return None
    x: Any = kwargs.get("x")
    weight = kwargs.get("edge_weight", kwargs.get("norm"))
    paired = type(x) is tuple and len(x) == 2
    source, target = x if paired else (x, None)
    if source is None or obstacle(edge_index, source, target, weight):
        return None
    target = source if target is None else target
    if not _fit(edge_index, source, target, weight):
        return None
    call = aggregation.reduction, paired, weight is not None, *kwargs
    if layer._scv_direct.doubt(layer, call):
        return None
    try:
        return direct_sum(edge_index, source, weight, call[0] == "mean", target.size(0))
    except IndexError:
        return None  # PyG words the error.


def _fit(edge_index: Tensor, source: Tensor, target: Tensor, weight: Tensor | None) -> bool:
    """Whether the kernel takes these. They need not be the inputs that made the call small."""
    shape, edges, dtype = source.shape, edge_index.shape, source.dtype
    if len(shape) != 2 or target.dim() != 2 or (dtype is not float32 and dtype is not float64):
        return False
    if len(edges) != 2 or edges[0] != 2 or edge_index.dtype is not int64:
        return False
    if not route.sums_directly(edges[1], max(shape[0], target.size(0)), shape[1]):
        return False
    if weight is None:
        return True
    learned = weight.requires_grad and is_grad_enabled()
    return weight.shape == edges[1:] and weight.dtype is dtype and not learned


def _only_sums(layer: Any, aggregation: Any) -> bool:
    if type(aggregation) not in OWN_TYPES or aggregation.reduction not in ("sum", "mean"):
        return False
    if type(layer) is not layer._scv_converted:  # The claim knows nothing of a later subclass.
        return False
    if layer.flow != "source_to_target" or layer.node_dim not in (0, -2):
        return False
    # A checkpoint inside the forward is rerun after the call has ended, as PyG's code.
    if watched_steps(layer) or saved_tensor_hooks():
        return False
    return aggregation.only_forwards() and not aggregation.doubt()


def _try_against_pyg(converted: Any, settings: dict[str, Any], call: Any) -> str | None:
    """On a layer with no parameters or settings of its own, so a message that reads one fails."""
    reduce, paired, weighted, *keywords = call

    def bare() -> MessagePassing:
        layer = object.__new__(converted._scv_original)
        MessagePassing.__init__(layer, aggr=reduce)
        return layer

    # With a repeated edge, a self-loop and a node that has no edges.
    edge_index = torch.tensor([[0, 3, 3, 1, 2, 4, 1], [1, 0, 0, 1, 3, 3, 3]], device="cpu")
    source, weight = noise(5, 3), noise(7).detach() if weighted else None
    target = noise(4, 2) if paired else source
    given = {"x": (source, target) if paired else source, **dict.fromkeys(_WEIGHT_NAMES, weight)}
    arguments = {name: given.get(name) for name in keywords}
    theirs = sample_of(bare, settings).propagate(edge_index, **arguments)
    ours = direct_sum(edge_index, source, weight, reduce == "mean", len(target))
    return difference(ours, theirs, [source, target], converted.__name__)
