"""Runs torch's own samples of its functions and modules inside a converted model and inside the
plain one. It prints each that differs, and exits with 1 if there is one."""

import argparse
import contextlib
import copy
import faulthandler
import functools
import itertools
import sys
import warnings

import torch
from fuzzer.trial import at_any_size
from torch.testing._internal.common_methods_invocations import op_db
from torch.testing._internal.common_modules import module_db
from torch.utils._pytree import tree_leaves, tree_map_only
from torch_geometric.nn import MessagePassing

import scv_torch
from scv_torch import _switches as switches
from scv_torch.extensions import outside

# Where a call is made. Each place has another of our modes on, and in a message the sample's first
# tensor is lazy too.
PLACES = ("forward", "message", "int32 graph", "sparse product", "recording")
INSTALLED_PLACES = ("no model", "forward", "message", "sparse product")
_DTYPES = (torch.float32, torch.float64, torch.int64)
# Their results hold whatever was in the memory.
_UNINITIALISED = ("empty", "resize")


class Layer(MessagePassing):
    def forward(self, x, graph, call):
        return self.propagate(graph, x=x, call=call)

    def message(self, x_j, index, call):
        call(x_j)
        return torch.ones(len(index), 1)

    def message_and_aggregate(self, adj_t, x, call):
        call(None)
        return x


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = Layer(node_dim=0)

    def forward(self, x, graph, call, in_layer):
        return self.layer(x, graph, call) if in_layer else call(None)


def called_in(model, place, function, first):
    """What `function(first)` gives, or raises, at that place in the model."""
    results = []
    if place == "no model":
        try:
            return function(first)
        except Exception as error:
            return error.with_traceback(None)
    x = first if place == "message" else torch.ones(2, 2)
    graph = torch.arange(len(x)).repeat(2, 1)
    if place == "int32 graph":
        graph = graph.int()
    elif place == "sparse product":
        graph = torch.eye(2).to_sparse_csr()

    def call(x_j):
        try:
            results.append(function(first if x_j is None else x_j))
        except Exception as error:
            results.append(error.with_traceback(None))

    arguments = x, graph, call, place in ("message", "sparse product")
    if place == "recording" and hasattr(model, "_scv"):
        with scv_torch.hw.record(model):
            model(*arguments)
    else:
        model(*arguments)
    return results[0]


def outcome(model, place, function, arguments, parameters=()):
    """All that can be seen of one call: its results, what became of its arguments, the gradients
    and the generator."""
    args, kwargs = tree_map_only(torch.Tensor, _own_copy, arguments)
    given = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    torch.manual_seed(0)
    out = called_in(model, place, lambda first: function(first, *args[1:], **kwargs), args[0])
    if isinstance(out, Exception):
        return [type(out)]
    results = [each for each in tree_leaves(out) if _is_dense(each) and each.requires_grad]
    learned = [each for each in (*given, *parameters) if each.requires_grad]
    gradients = []
    if results and learned:
        try:
            loss = sum((each * _weights(each)).sum().abs() for each in results)
            gradients = torch.autograd.grad(loss, learned, allow_unused=True)
        except RuntimeError as error:
            # Our operations may save less than torch's, and so still have what they need.
            gradients = [] if "modified by an inplace" in str(error) else [type(error)]
    forms = [_form(each) for each in tree_leaves(out) if _is_dense(each)]
    return [torch.get_rng_state(), forms, *tree_leaves(out), *given, *gradients]


def _own_copy(tensor):
    """With the same strides, and with a node of its own, so that it may be changed in place."""
    if not _is_dense(tensor) or tensor.is_conj() or tensor.is_neg():
        return tensor.detach().clone().requires_grad_(tensor.requires_grad)
    memory = torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage().clone())
    memory = memory.requires_grad_(tensor.requires_grad).clone()
    return memory.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def _is_dense(value):
    if not isinstance(value, torch.Tensor):
        return False
    return value.layout is torch.strided and not value.is_nested and value.is_cpu


def _weights(like):
    return torch.linspace(-1, 2, like.numel()).view(like.shape)


def _form(tensor):
    """A dimension of one element has no stride that matters."""
    steps = [step for step in zip(tensor.shape, tensor.stride(), strict=True) if step[0] > 1]
    return steps if tensor.numel() else None, tensor.requires_grad, type(tensor)


def difference(found, expected, has_values):
    # Where torch gave no gradient for a reason of its own, ours is not compared.
    if len(found) < len(expected) or (len(expected) == 1) != (len(found) == 1):
        return f"{_brief(found)} instead of {_brief(expected)}"
    for at, (one, other) in enumerate(zip(found, expected, strict=False)):
        if not isinstance(other, torch.Tensor) or not isinstance(one, torch.Tensor):
            if type(one) is not type(other) or repr(one) != repr(other):
                return f"{one!r} instead of {other!r}"
        elif has_values and not other.is_meta:
            one, other = (_comparable(each) for each in (one, other))
            size = float(other.nan_to_num(0, 0, 0).abs().max()) if _has_size(other) else 0
            margin = {"rtol": 1e-4, "atol": 1e-5 * max(size, 1)} if _has_size(other) else {}
            try:
                torch.testing.assert_close(one, other, equal_nan=True, **margin)
            except AssertionError as error:
                return f"item {at}: {' '.join(str(error).split())}"
    return None


def _comparable(tensor):
    tensor = tensor.detach()
    return tensor.to_padded_tensor(0) if tensor.is_nested else tensor.to_dense()


def _has_size(tensor):
    return tensor.dtype in (torch.float32, torch.float64) and tensor.numel() > 0


def _brief(seen):
    return seen[0].__name__ if len(seen) == 1 else f"{len(seen)} values"


def function_calls(info):
    """Each sample as a function, as a method, in place and with `out=`, and each known mistake."""
    for dtype in filter(info.supported_dtypes("cpu").__contains__, _DTYPES):
        learns = info.supports_autograd and dtype.is_floating_point
        for sample in info.sample_inputs("cpu", dtype, requires_grad=learns):
            arguments = (sample.input, *sample.args), sample.kwargs
            variants = [info.op, info.method_variant, info.inplace_variant, info.operator_variant]
            variants += [_with_out(info.op)] * info.supports_out + [
                each.op for each in info.aliases
            ]
            for function in filter(None, variants if dtype is torch.float32 else variants[:1]):
                yield (lambda function=function: (function, ())), arguments, torch.enable_grad
    for mistake in info.error_inputs("cpu") if info.error_inputs_func else ():
        sample = mistake.sample_input
        arguments = (sample.input, *sample.args), sample.kwargs
        yield lambda: (info.op, ()), arguments, torch.enable_grad


def _with_out(function):
    @torch.no_grad()
    def into(*args, **kwargs):
        out = tree_map_only(torch.Tensor, torch.zeros_like, function(*args, **kwargs))
        function(*args, **kwargs, out=out)
        return out

    return into


def module_calls(info):
    """Each sample in training and in evaluation, and the latter in each grad mode."""
    modes = [(True, torch.enable_grad)]
    modes += [(False, each) for each in (torch.enable_grad, torch.no_grad, torch.inference_mode)]
    for training, mode in modes:
        learns = mode is torch.enable_grad
        for sample in info.module_inputs_func(info, "cpu", torch.float32, learns, training):
            making, calling = sample.constructor_input, sample.forward_input
            if calling is not None and calling.args:
                module = info.module_cls(*making.args, **making.kwargs).train(training)
                yield functools.partial(_fresh, module), (calling.args, calling.kwargs), mode


def _fresh(module):
    module = copy.deepcopy(module)
    return module, [each for each in module.parameters() if not torch.nn.parameter.is_lazy(each)]


@contextlib.contextmanager
def uninstalled():
    """With torch's own kernels back in place, and no model converted."""
    outside._libraries.pop()._destroy()
    with switches.paused():
        yield
    outside.begin()


def sweep(names=None, most=None, report=print, install=False):
    """The numbers of calls that were compared, and of functions and modules that differ."""
    if install:
        scv_torch.install()
    ours, plain, calls, failures = Model() if install else Model().to_scv(), Model(), 0, 0
    tables = [(info, info.full_name, function_calls) for info in op_db]
    tables += [(info, info.name, module_calls) for info in module_db]

    def seen(model, make, arguments, mode, place):
        with at_any_size(), mode():
            function, own = make()
            return outcome(model, place, function, arguments, own)

    for info, name, samples in tables:
        if names and name not in names:
            continue
        torch.manual_seed(0)
        has_values = not any(each in name for each in _UNINITIALISED)
        cases = [
            (make, arguments, mode, place)
            for make, arguments, mode in itertools.islice(samples(info), most)
            for place in (INSTALLED_PLACES if install else PLACES)
            if place != "message" or _has_rows(arguments[0][0])
        ]
        with uninstalled() if install else contextlib.nullcontext():
            expected = [seen(plain, *case) for case in cases]
        for (make, arguments, mode, place), wanted in zip(cases, expected, strict=True):
            calls += 1
            if problem := difference(seen(ours, make, arguments, mode, place), wanted, has_values):
                failures += 1
                shapes = tree_map_only(torch.Tensor, lambda each: each.shape, arguments)
                report(f"{name} in {place}, as {make()[0]}, on {shapes}: {problem}")
                break
    return calls, failures


def _has_rows(value):
    return _is_dense(value) and value.dim() > 0 and len(value) > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as add or nn.Linear; by default all")
    parser.add_argument("--most", type=int, help="calls of each function or module")
    parser.add_argument("--install", action="store_true", help="convert by install()")
    options = parser.parse_args()
    faulthandler.enable()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    calls, failures = sweep(
        options.names, options.most, functools.partial(print, flush=True), options.install
    )
    print(f"{calls} calls: {failures} functions and modules differ")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
