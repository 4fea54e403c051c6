"""PyG's GCN, GraphSAGE, GIN and GAT models: the ReLU between two layers is fused into the first."""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.nn import Dropout, Identity, Module, ReLU
from torch_geometric.nn.models.basic_gnn import BasicGNN

from scv_torch import _switches as switches
from scv_torch._compat import has_hooks
from scv_torch.nn.verify.inspection import is_plain
from scv_torch.nn.verify.proof import Claim, difference, noise, sample_of
from scv_torch.nn.watch import own_code
from scv_torch.ops import observe
from scv_torch.ops.autocast import narrow_type
from scv_torch.ops.dispatch import active_transform

# The first parameters of the forward. Any other has to be absent.
_KNOWN = ("x", "edge_index", "edge_weight", "edge_attr", "batch", "batch_size")


def forward(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if observe.observers and observe.is_news(model):
        return observe.within(model, (args, kwargs), forward, model, args, kwargs)
    fuses = "paths" not in switches.off and _is_plain_stack(model, args, kwargs)
    if fuses and _drops_nothing(model.dropout):  # Then it has no dense step of its own.
        return _fused(model, *args, **kwargs)
    run = _fused if fuses else model._scv_original.forward
    return own_code(model, "forward", run, (model, *args), kwargs)


def claim(converted: type) -> Claim:
    return Claim(converted, _try_against_pyg)


def _is_plain_stack(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if not isinstance(args[0] if args else kwargs.get("x"), (Tensor, tuple)) or active_transform():
        return False
    given = tuple([(name, each is not None) for name, each in kwargs.items()])
    call = tuple([each is not None for each in args]), given
    edges = model.supports_edge_weight, model.supports_edge_attr
    return (
        type(model) is model._scv_converted
        and not model._scv_claim.doubt(model, (*call, *edges))
        and model.jk_mode is None
        and not hasattr(model, "lin")
        and not hasattr(model, "jk")
        and model.num_layers == len(model.convs) == len(model.norms)
        and is_plain(model.act, ReLU)
        and all(is_plain(norm, Identity) for norm in model.norms)
        and all(_is_plain_converted(conv) for conv in model.convs)
        and (not narrow_type() or all(type(conv) is type(model.convs[0]) for conv in model.convs))
    )


def _drops_nothing(dropout: Module) -> bool:
    return type(dropout) is Dropout and not (dropout.training and dropout.p)


def _is_plain_converted(conv: Any) -> bool:
    cls = type(conv)
    return (
        hasattr(cls, "_scv_path_base")
        and cls is cls._scv_converted
        and cls.forward is cls._scv_methods["forward"]
        and cls.__call__ is Module.__call__
        and not has_hooks(conv)
    )


def _fused(
    model: Any,
    x: Any,
    edge_index: Any,
    edge_weight: Tensor | None = None,
    edge_attr: Tensor | None = None,
    batch: Tensor | None = None,
    batch_size: int | None = None,
) -> Tensor:
    edges = {"edge_weight": edge_weight} if model.supports_edge_weight else {}
    if model.supports_edge_attr:
        edges["edge_attr"] = edge_attr
    for depth, conv in enumerate(model.convs):
        hidden = depth < model.num_layers - 1
        x = conv._scv_forward((x, edge_index), edges, relu=hidden)
        x = model.dropout(x) if hidden else x
    return x


def _try_against_pyg(cls: Any, settings: dict[str, Any], call: Any) -> str | None:
    positional, keywords, weighted, attributed = call
    forward = cls._scv_original.forward
    names = list(inspect.signature(forward).parameters)[1 : 1 + len(positional)]
    given = dict(zip(names, positional, strict=True)) | dict(keywords)
    if tuple(names) != _KNOWN[: len(names)] or not given.keys() <= set(_KNOWN):
        return "it does not know these arguments"
    if len(given) < len(positional) + len(keywords):
        return "an argument is given twice"

    class Sample(BasicGNN):
        supports_edge_weight, supports_edge_attr = weighted, attributed

        def init_conv(self, *sizes: Any) -> Module:
            return _SampleLayer()

    model = sample_of(lambda: Sample(3, 3, settings.get("num_layers") or 3), settings)
    model.dropout = torch.nn.Softplus()  # It shows on which side of the ReLU it runs.
    arguments: Any = {name: noise(4, 3) if is_given else None for name, is_given in given.items()}
    leaves = [*(each for each in arguments.values() if each is not None), *model.parameters()]
    ours = _fused(model, **arguments)
    return difference(ours, forward(model, **arguments), leaves, "BasicGNN")


class _SampleLayer(Module):
    """Its result depends on every argument, and on the name that it was given by."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.empty(3))

    def forward(self, x: Tensor, edge_index: Tensor, **edges: Tensor | None) -> Tensor:
        extra = sum(len(name) * each for name, each in edges.items() if each is not None)
        return (x * self.weight + edge_index + extra).sin()

    def _scv_forward(self, args: Any, kwargs: Any, relu: bool) -> Tensor:
        return self(*args, **kwargs).relu() if relu else self(*args, **kwargs)
