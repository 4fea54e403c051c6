"""The names that a program can use. Each run gets a `Record` of its own."""

import contextlib
import copy
import pickle

import numpy as np
import torch
import torch.nn.functional as F
import torch_geometric
from torch.utils.checkpoint import checkpoint
from torch_geometric.utils import scatter, softmax

import scv_torch


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient * ctx.saved_tensors[0]


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, as_view):
        return x.view_as(x) if as_view else x

    @staticmethod
    def backward(ctx, gradient):
        return -gradient, None


class HalveInPlace(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mark_dirty(x)
        return x.mul_(0.5)

    @staticmethod
    def backward(ctx, gradient):
        return gradient * 0.5


class StraightThrough(torch.autograd.Function):
    """It never looks at the input that gets its gradient."""

    @staticmethod
    def forward(ctx, soft, hard):
        return hard.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient, None


class Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, dim, index):
        ctx.settings = x.shape, dim, index.clone()
        return x.index_select(dim, index)

    @staticmethod
    def backward(ctx, gradient):
        shape, dim, index = ctx.settings
        return gradient.new_zeros(shape).index_add(dim, index, gradient), None, None


class Tagged(torch.Tensor):
    pass


scripted = torch.jit.CompilationUnit("""
def wave(x):
    return torch.sin(x) * 2
def shifted(x):
    return x.add_(1)
""")


class Record:
    """What one run has shown."""

    def __init__(self, dtype, seed):
        self.seen, self.kept = {}, []
        self._dtype = dtype
        self._random = np.random.default_rng(seed)

    def names(self):
        own = ("see", "describe", "hook", "keep", "noise", "edges", "weighed", "slope")
        shared = (Square, Reverse, HalveInPlace, StraightThrough, Gather, Tagged)
        return {
            **{name: getattr(self, name) for name in (*own, "refill", "kept")},
            **{each.__name__: each for each in (*shared, checkpoint, scatter, softmax)},
            **{each.__name__: each for each in (torch, scv_torch, contextlib, copy, pickle)},
            **{"F": F, "nn": torch.nn, "gnn": torch_geometric.nn, "scripted": scripted},
        }

    def see(self, name, value):
        if isinstance(value, torch.Tensor):
            value = value.detach().clone()
        self.seen.setdefault(name, []).append(value)

    def describe(self, name, tensor):
        """All that can be asked without the numbers. A size of one has no stride that matters."""
        steps = [step for step in zip(tensor.shape, tensor.stride(), strict=True) if step[0] > 1]
        form = tuple(tensor.shape), steps, tensor.dtype, tensor.requires_grad
        # How often a checkpoint runs its code again depends on what the operations have saved.
        if form not in self.seen.get(f"{name}'s form", ()):
            self.see(f"{name}'s form", form)

    def hook(self, name, tensor, factor=1):
        def on_gradient(gradient):
            if gradient is not None:
                self.see(f"gradient of {name}", gradient)
                return gradient * factor

        # torch crashes on a view of a tensor that was changed, unless its node is looked up first.
        if tensor.requires_grad and not tensor.is_leaf:
            tensor.register_hook(on_gradient)

    def keep(self, tensor):
        self.kept.append(tensor)

    def noise(self, *shape, shared=False):
        """The same numbers in either precision. With `shared`, NumPy has their memory too."""
        numbers = self._random.standard_normal(shape, np.float32)
        tensor = torch.from_numpy(numbers.astype(str(self._dtype).removeprefix("torch.")))
        return tensor if shared else tensor.clone()

    def edges(self, nodes, count):
        """With repeats and self-loops, and with none at the last node."""
        return torch.from_numpy(self._random.integers(nodes - 1, size=(2, count))).clone()

    def refill(self, tensor, route):
        numbers = self.noise(*tensor.shape)
        if route == "numpy":
            tensor.detach().numpy()[...] = numbers.numpy()
        else:
            (tensor.data if route == "data" else tensor.detach()).copy_(numbers)

    @staticmethod
    def weighed(tensor):
        weights = torch.linspace(-1, 2, tensor.numel(), dtype=tensor.dtype).view(tensor.shape)
        return (tensor * weights).sin().sum()

    @staticmethod
    def slope(result, at):
        """As a force is made from a potential."""
        if not (result.requires_grad and at.requires_grad and torch.is_grad_enabled()):
            return at
        (found,) = torch.autograd.grad(result.sum(), at, create_graph=True, allow_unused=True)
        return at if found is None else found
