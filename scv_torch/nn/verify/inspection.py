"""Whether a module does anything beyond what its class says, which a fast path would skip."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Identity, Module, ReLU, Sequential
from torch_geometric.nn import MLP, Linear

from scv_torch._compat import INDEX_SELECT, has_hooks, watched_steps
from scv_torch.nn.verify.proof import Claim, difference, noise, sample_of
from scv_torch.ops.dispatch import obstacle

LINEAR_TYPES = (Linear, torch.nn.Linear)


def is_plain(module: Any, *types: type) -> bool:
    """Whether it is exactly one of these types of module, without hooks, and as we know it."""
    if type(module) not in types or has_hooks(module):
        return False
    claim = CLAIMS.get(type(module))
    return claim is None or not claim.doubt(module)


def is_plain_linear(module: object, dtype: torch.dtype, inputs: int) -> bool:
    """Whether `ops.linear` can stand in for calling it on such features."""
    if not is_plain(module, *LINEAR_TYPES):
        return False
    weight, bias = module.weight, module.bias  # type: ignore[attr-defined]
    return (
        obstacle(weight, bias) is None
        and weight.dtype == dtype
        and weight.size(1) == inputs
        and (bias is None or bias.dtype == dtype)
    )


def maps_to(module: Any, x: Tensor, outputs: int) -> bool:
    """The same, where it has to give so many features."""
    return is_plain_linear(module, x.dtype, x.size(1)) and module.weight.size(0) == outputs > 0


def watched_messages(layer: Module) -> str | None:
    """Why a message-passing layer's messages have to exist as PyG makes them, if they do."""
    if reason := watched_steps(layer):
        return reason
    gather = getattr(type(layer), "_scv_gather", None)
    return None if gather is None else gather.patch()


def gather_claim(cls: type) -> Claim | None:
    """That a layer makes its x_j as PyG does, so that a lazy one may stand in for it."""
    return Claim(cls, lambda *_: None, (INDEX_SELECT,)) if hasattr(cls, INDEX_SELECT) else None


def _try_linear(cls: Any, settings: dict[str, Any], call: None) -> str | None:
    x, module = noise(5, 4), sample_of(lambda: cls(4, 3), settings)
    ours = x @ module.weight.T + module.bias
    return difference(ours, module(x), [x, *module.parameters()], cls.__name__)


def _try_elementwise(cls: Any, settings: dict[str, Any], call: None) -> str | None:
    x = noise(5, 4)
    ours = x.relu() if cls is ReLU else x
    return difference(ours, sample_of(cls, settings)(x.clone()), [x], cls.__name__)


def _try_sequential(cls: Any, settings: dict[str, Any], call: None) -> str | None:
    x, module = noise(5, 4), cls(torch.nn.Tanh(), torch.nn.Softplus())
    return difference(module[1](module[0](x)), module(x), [x], cls.__name__)


def _try_mlp(cls: Any, settings: dict[str, Any], call: None) -> str | None:
    """Without dropout, and with norms that take no batch: other MLPs are never unrolled."""
    options = {"norm": torch.nn.Softplus(), "act": "tanh", "plain_last": settings["plain_last"]}
    mlp = sample_of(lambda: cls([4, 3, 5, 2], **options), settings)
    ours = x = noise(5, 4)
    for lin, norm in zip(mlp.lins, mlp.norms, strict=False):
        ours = norm(mlp.act(lin(ours))) if mlp.act_first else mlp.act(norm(lin(ours)))
    ours = mlp.lins[-1](ours) if mlp.plain_last else ours
    return difference(ours, mlp(x), [x, *mlp.parameters()], cls.__name__)


def _claim(cls: type, trial: Any, *ignore: str, also: tuple[str, ...] = ()) -> tuple[type, Claim]:
    return cls, Claim(cls, trial, ("forward", "__call__"), also, ignore)


# The modules whose work a fast path does without calling them.
CLAIMS = dict(
    [
        *(_claim(cls, _try_linear) for cls in LINEAR_TYPES),
        *(_claim(cls, _try_elementwise) for cls in (ReLU, Identity)),
        _claim(Sequential, _try_sequential),
        _claim(MLP, _try_mlp, "act", "dropout", "supports_norm_batch", also=("plain_last",)),
    ]
)
