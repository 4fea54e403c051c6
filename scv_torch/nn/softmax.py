"""PyG's SoftmaxAggregation, as DeeperGCN uses it, in one pass over lazy messages."""

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn.aggr import SoftmaxAggregation

from scv_torch.nn import mode
from scv_torch.nn.call import note
from scv_torch.nn.lazy.message import LazyMessage, open_recipe
from scv_torch.nn.lazy.recipe import Unsupported, require
from scv_torch.nn.lazy.reduction import attended, attended_by_torch
from scv_torch.nn.products import plain_index
from scv_torch.nn.verify.proof import Claim, difference, noise, sample_of
from scv_torch.ops import observe
from scv_torch.ops.dispatch import obstacle
from scv_torch.storage.checks import INDEX_TYPES


def forward(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not torch.compiler.is_compiling() and args and type(args[0]) is LazyMessage:
        # PyG words the errors, and takes the arguments that we do not know.
        with contextlib.suppress(Unsupported, IndexError, TypeError):
            return mode.off(_fused, module, *args, **kwargs)
    return SoftmaxAggregation.forward(module, *args, **kwargs)


def _fused(
    module: Any, x: Tensor, index: Any = None, ptr: Any = None, dim_size: Any = None, dim: Any = -2
) -> Tensor:
    form, index = open_recipe(x).form, plain_index(index)
    require(form.dim == 0 and len(form.shape) == 2 and dim in (0, -2) and type(dim_size) is int)
    require(index is not None and not obstacle(index) and index.dtype in INDEX_TYPES)
    require(index.shape == form.shape[:1] and module.channels in (1, form.shape[1]))
    require(not observe.observers and module._scv.schedule == "auto" and not _CLAIM.doubt(module))
    out, ran = attended(_scores_and_values(module, x), index, dim_size)
    note(ran)
    return out


def _scores_and_values(module: Any, x: Tensor) -> Tensor:
    is_one = isinstance(module.t, (int, float)) and module.t == 1
    scores = x if is_one else x * module.t
    require(scores.shape == x.shape and scores.dtype == x.dtype)
    return torch.cat([scores.detach() if module.semi_grad and not module.learn else scores, x], 1)


def _try_against_pyg(cls: Any, settings: dict[str, Any], call: None) -> str | None:
    x, index = noise(7, 3), torch.tensor([3, 0, 3, 1, 3, 0, 0], device="cpu")
    for options in ({"t": 0.5, "semi_grad": True}, {"learn": True, "channels": 3}):
        module = sample_of(functools.partial(cls, **options), {})
        ours = attended_by_torch(_scores_and_values(module, x), index, 5)
        theirs, leaves = module(x, index, dim_size=5), [x, *module.parameters()]
        if reason := difference(ours, theirs, leaves, cls.__name__):
            return reason
    return None


_CLAIM = Claim(SoftmaxAggregation, _try_against_pyg, ignore=("t", "channels", "learn", "semi_grad"))
