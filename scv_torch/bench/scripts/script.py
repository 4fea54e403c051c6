"""What a script consists of: a model, its inputs and its loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Module
from torch_geometric.data import Data

Inputs = tuple[Any, ...]
Outcome = tuple[Tensor, Tensor]  # the loss, and the output that is checked beside the gradients


def classified(out: Tensor) -> Outcome:
    """The labels are made up, because their values do not change the work."""
    return F.cross_entropy(out, torch.arange(len(out)) % out.size(1)), out


def classify(model: Module, *inputs: Any) -> Outcome:
    return classified(model(*inputs))


@dataclass(frozen=True)
class Script:
    group: str
    title: str
    model: Callable[[Data], Module]
    inputs: Callable[[Data], Inputs]
    fresh: bool = False  # whether every step has new inputs
    loss: Callable[..., Outcome] = classify  # from the model and the inputs; all of it is timed
