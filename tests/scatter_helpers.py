"""Calls of each of torch-scatter's functions, and their results worked out one group at a time."""

import itertools
import math

import torch

import scv_torch

NAMES = [name for name in scv_torch.__all__ if name.startswith(("scatter", "segment", "gather"))]
GENERAL = ("scatter", "segment_coo", "segment_csr")
SOFTMAXES = ("scatter_softmax", "scatter_log_softmax")


def operation_of(name, options):
    if name in GENERAL:
        return options["reduce"]
    if name.startswith("gather"):
        return "gather"
    return name.split("_", 1)[1].removesuffix("_coo").removesuffix("_csr").replace("add", "sum")


def random_call(name, rng, dtype, shape=None):
    """`src`, the index or pointers, and the other arguments. Values are small, with many ties."""
    shape = shape or [rng.choice([1, 2, 3, 5]) for _ in range(rng.randint(1, 3))]
    dim, groups, options = rng.randrange(len(shape)), rng.randint(1, 4), {}
    length = shape[dim] = rng.choice([1, 4, 9, 9])
    leading = [rng.choice([1, size]) for size in shape[:dim]]
    if name.endswith("csr"):
        index = torch.randint(length + 1, [*leading, groups + 1]).sort()[0]
        if name == "gather_csr" or rng.random() < 0.7:
            index[..., 0], index[..., -1] = 0, length
    elif name.endswith("coo"):
        leading = shape[:dim] if name == "gather_coo" else leading
        index = torch.randint(groups, [*leading, length]).sort()[0]
    else:
        sizes = rng.choice([[length], [length], shape[: dim + 1], shape])
        index = torch.randint(groups, sizes)
        if len(sizes) == 1 and rng.random() < 0.3:
            index = index.view(-1, *[1] * (len(shape) - dim - 1)).expand(shape)
        options["dim"] = dim - rng.choice([0, len(shape)])
    reduced = [*shape[:dim], groups, *shape[dim + 1 :]]
    if name.startswith("gather"):
        shape, reduced = reduced, shape
    elif not name.endswith("csr") and rng.random() < 0.5:
        options["dim_size"] = groups
    if name not in SOFTMAXES and rng.random() < 0.3:
        options["out"] = _values(reduced, dtype)
    if name in GENERAL:
        options["reduce"] = rng.choice(
            ["sum", "mean", "min", "max"] + ["mul"] * (name == "scatter")
        )
    if name == "scatter_std":
        options["unbiased"] = rng.random() < 0.5
        options |= {"out": options["out"].abs()} if "out" in options else {}
    if name in ("scatter_logsumexp", "scatter_log_softmax") and rng.random() < 0.5:
        options["eps"] = 0.25
    return _values(shape, dtype), index, options


def _values(shape, dtype):
    return torch.randint(0 if dtype == torch.uint8 else -3, 4, shape).to(dtype)


def results(function, src, index, options, differentiate=True):
    """The function's results, what `out` then holds, and the gradient for `src`."""
    leaf = src.clone().requires_grad_(differentiate and src.is_floating_point())
    options = {key: each.clone() if key == "out" else each for key, each in options.items()}
    found = function(leaf, index, **options)
    found = list(found) if isinstance(found, tuple) else [found]
    found += [options["out"]] if "out" in options else []
    if leaf.requires_grad:
        weight = (torch.arange(found[0].numel()) % 5 - 1).to(src.dtype).view(found[0].shape)
        found += torch.autograd.grad(found[0], leaf, weight)
    return [each.detach() for each in found]


def reference(name):
    """The function, by a loop over every line along the dimension and every group on it."""

    def function(src, index, dim=None, out=None, dim_size=None, **options):
        operation, by_pointers = operation_of(name, options), name.endswith("csr")
        dim = index.dim() - 1 if dim is None else dim % src.dim()
        index = index[(None,) * dim] if index.dim() == 1 else index
        index = index[(..., *[None] * (src.dim() - index.dim()))].movedim(dim, -1)
        lines = (src.double() if src.is_floating_point() else src.long()).movedim(dim, -1)
        starts = None if out is None else out.to(lines.dtype, copy=True).movedim(dim, -1)
        size = out.size(dim) if out is not None else dim_size or int(index.max()) + 1
        found = []
        for at in itertools.product(*map(range, lines.shape[:-1])):
            line, own = lines[at], index.expand(*lines.shape[:-1], -1)[at].tolist()
            if by_pointers:
                members = [list(range(*ends)) for ends in itertools.pairwise(own)]
            else:
                members = [[e for e, g in enumerate(own) if g == group] for group in range(size)]
            start = None if starts is None or by_pointers else starts[at]
            found.append(_line(name, operation, line, own, members, start, options))
        value, *others = (
            torch.stack(parts).view(*lines.shape[:-1], -1).movedim(-1, dim)
            for parts in zip(*found, strict=True)
        )
        value = value.to(src.dtype)
        if out is not None:
            out.copy_((others[0] if operation == "std" else value).detach())
        placed = operation in ("min", "max") and name not in GENERAL
        return (value, others[0]) if placed else value

    return function


def _line(name, operation, line, own, members, start, options):
    if operation == "gather":
        by_pointers = [group for group, each in enumerate(members) for _ in each]
        return (line[by_pointers if name == "gather_csr" else own],)
    if name in SOFTMAXES:
        shares = []
        for e, group in enumerate(own):
            shifted = line - _first_extreme(line, members[group], "max")[0]
            total = shifted[members[group]].exp().sum()
            logarithm = shifted[e] - (total + options.get("eps", 0)).log()
            shares.append(logarithm.exp() if operation == "softmax" else logarithm)
        return (torch.stack(shares),)
    rounding = "floor" if name.startswith("scatter") else "trunc"
    found = [
        _group(operation, line, each, None if start is None else start[group], rounding, options)
        for group, each in enumerate(members)
    ]
    return [torch.stack(parts) for parts in zip(*found, strict=True)]


def _group(operation, line, members, start, rounding, options):
    values, count = line[members], max(len(members), 1)
    zero = line[:0].sum()  # It has a gradient, even if nothing else has.
    first = 0 if start is None else start
    if operation == "sum":
        return (values.sum() + first,)
    if operation == "mean":
        rounding = None if line.is_floating_point() else rounding
        return (torch.div(values.sum() + first, count, rounding_mode=rounding),)
    if operation == "mul":
        return (values.prod() * (1 if start is None else start),)
    if operation == "std":
        squares = (values - values.sum() / count).square().sum() + first
        return (squares / (max(count - options["unbiased"], 1) + 1e-6)).sqrt(), squares
    best, place = _first_extreme(line, members, "min" if operation == "min" else "max")
    if operation == "logsumexp":
        if not members:
            return (zero + first,)
        terms = values if start is None else torch.cat([values, start[None]])
        return (((terms - best).exp().sum() + options.get("eps", 0)).log() + best,)
    sign = 1 if operation == "max" else -1
    if not members or (start is not None and not sign * best > sign * start):
        return zero + first, torch.tensor(len(line))
    return best, torch.tensor(place)


def _first_extreme(line, members, operation):
    numbers = line.tolist()
    place = (max if operation == "max" else min)(members, key=numbers.__getitem__, default=None)
    return (math.nan, None) if place is None else (line[place], place)
