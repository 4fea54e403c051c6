"""Statements, as templates. `{a}` and `{b}` are tensors, `{out}` is a new name, and `<x|y>` is one
of x and y. The other fields are in `Block.fields`."""

import random
import re

import torch

from fuzzer.program import Statement

# What treats each row alone, in forms that are mostly fused.
FUSABLE = [
    "{a} <+|-|*> <{b}|{b}|{number}|{vector}|self.vector[0]>",
    "<{b}|{number}|{vector}> <+|-|*> {a}",
    "{b} / ({a}<.square()|.abs()| ** 2> + 1)",
    "torch.<add|sub>({a}, {b}, alpha={number})",
    "torch.<maximum|minimum>({a}, {vector})",
    "F.<relu|elu|gelu|silu|softplus|mish|leaky_relu>({a})",
    "F.<leaky_relu|elu>({a}, {number}, <False|inplace=False>)",
    "F.<relu|elu|silu|leaky_relu>({a} + 0.25, inplace=True)",
    "({a} * 2).<relu_|sigmoid_|tanh_|neg_|abs_>()",
    "{a}.<abs|neg|sigmoid|tanh|erf|clone|contiguous|detach>()",
    "({a} * {a} + 0.5).<sqrt|rsqrt|log|reciprocal>()",
    "({a}.abs() + 0.5) ** <-3|-2|-1|-0.5|0.5|1|2|4>",
    "{a}.clamp(<-2, 1|min=-1|max=0.5>)<.exp()|.expm1()|>",
    "torch.cat([{a}, {b}], <-1|dim=-1|1>)",
    "torch.stack([{a}, {b}], <1|-1>)<.flatten(1)|[:, 0]|[..., 1]|.sum(1)|>",
    "{a}[<:, {at}:|..., ::2|:, None|..., None|:, {at}|:|..., :{width}|:, -1:>]",
    "{a}.<chunk(2, -1)|chunk(3, dim=1)|split({part}, -1)|unbind(1)>[<0|-1>]",
    "{a}.<reshape({rows}, {heads}, -1)|unflatten(-1, ({heads}, -1))>",
    "{a}.<flatten(1)|reshape({rows}, -1)|flatten(start_dim=-2)>",
    "{a}.<view({rows}, {heads}, -1)|view({rows}, -1)|view_as({a})|squeeze(-1)|narrow(-1, {at}, 1)>",
    "{a}.reshape({rows}, {heads}, -1).<transpose(1, 2)|permute(0, 2, 1)>.<flatten(1)|contiguous()>",
    "{a}[..., :1].expand_as({b})",
    "{a}.repeat({ones}2)",
    "{a}.<sum|mean>(<-1|1|(-1,)>, <True|keepdim=True|False>)",
    "{a} * ({a} * {b}).sum(-1, keepdim=True).sigmoid()",
    "F.linear({a}, {weight}<|, self.vector[:{outputs}]|, bias=None>)",
    "F.linear({a} <-|+> {b}, {weight})",
    "{a} @ {weight}.t()",
    "self.lin({a})",
    "F.layer_norm({a}, [{width}], <{vector}|None>, eps=0.1)",
    "F.dropout({a}, 0.5, training=False)",
    "with torch.no_grad():\n    {out} = {b}.sigmoid()\n{out} = {a} * {out}",
    "describe('{out}', {a})",
    "keep({a})",
]
# The same over each node's edges.
OVER_EDGES = [
    "{a} * softmax({b}, index, None, size_i, dim={dim})",
    "{a} - scatter({a}, index, {dim}, size_i, '<sum|mean|max>').index_select({dim}, index)",
    "scv_torch.scatter_<softmax|log_softmax>({a}, index, {dim}<|, dim_size=size_i>)",
    "{a} * scv_torch.scatter_<max|min>({b}, index, {dim})[0].index_select({dim}, index)",
    "{a} + scv_torch.scatter_<logsumexp|mean|sum|std>({b}, index, {dim})"
    ".index_select({dim}, index)",
    "{a} * self.nodes[index]",
]
# What a fast path could mistake for one of the above, or has to make way for.
AWKWARD = [
    "{a}[<:, {picks}|..., {picks}|:, tuple({picks})|:, torch.tensor({picks})|:, [0] * {width}>]",
    "{a}[<..., self.vector[:{width}] > 0|:, True|:, range({width})|torch.arange({rows})|True>]",
    "{a}[<list(range({rows}))[::-1]|None|{at}|1:|torch.randperm({rows})|..., torch.tensor(0)>]",
    "{a}.<transpose(0, -1)|transpose(-1, -2)|mT|T|movedim(0, -1)|view(-1)|view(-1, {rows})>",
    "{a}.reshape({rows}, {heads}, -1).transpose(1, 2)<.relu()|.clone()| * 2| + 1|.flatten(1)|>",
    "{a}.reshape({rows}, {heads}, 1, -1).<permute(0, 3, 1, 2)|permute(0, 3, 2, 1)>.<neg|clone>()",
    "({a}.transpose(0, -1) <* 2|+ {b}.transpose(0, -1)>).transpose(0, -1)",
    "{a}.<clone|contiguous>(memory_format=torch.<contiguous_format|preserve_format|channels_last>)",
    "torch.<relu|tanh|neg|clone|abs>(<x|input|a>={a})",
    "torch.<add|mul|sub>(<x1|input|x>={a}, <x2|other>={b})",
    "{a}.<sum|mean>(<axis=-1, keepdims=True|-1, dtype={a}.dtype|0, True|dim=None|[]>)",
    "F.linear(<x|input>={a}, weight={weight})",
    "torch.<cat|concat|concatenate|stack>(({a}, {b}), <axis=-1|dim=0|0|7>)",
    "torch.<cat|concat|concatenate|stack>(tensors=({a}, {b}), <axis=-1|dim=0|dim=7>)",
    "torch.div({a}, 0.37, rounding_mode=<None|'floor'>)",
    "torch.add({a}.detach(), 1, out=torch.empty_like({b}))",
    "{a} <*|+|-> (<{vector}|{b}> > 0.1)<|.long()>",
    "{a}.<sin()|flip(0)|cumsum(-1).tanh()|softmax(-1)|roll(1, -1)|to({a}.device)|data|real>",
    "{a}.<as_subclass(Tagged).as_subclass(torch.Tensor)|type_as({b})|unfold(-1, 1, 1)>",
    "{a}.as_strided(({rows}, 1), (1, 1))",
    "torch.where({a} > 0.1, {a}, {b})",
    "F.dropout({a}<, 0.3|, p=0.6| * 1, 0.5, True, True>)",
    "{a} + torch.randn({a}.shape, dtype=torch.float32)",
    "F.batch_norm({a}, None, None, {vector}, {vector}, True, eps=0.1)",
    "F.batch_norm({a}, {vector}.detach(), {vector}.detach().abs(), {vector}, eps=0.1)",
    "F.l1_loss({a}, {a}.detach() + 1, reduction='none', weight={b}.expand_as({a}))",
    "torch.from_<dlpack({a}.detach())|numpy({a}.detach().numpy())> * {b}",
    "nn.Parameter({a}) * {b}",
    "{a}.detach().requires_grad_()",
    "{out} = torch.zeros(1)\n{out}.data = {a}.detach()",
    # Edits in place.
    "{a}.<mul_({b})|add_({b})|add_(1)|relu_()|tanh_()|clamp_(min=-0.3)|zero_()|copy_({b})>",
    "{a} <+=|*=> {number}",
    "{a}[<..., 0|:, :1|0|..., {picks}>] = {number}",
    "{a}<[..., :1]|.detach()|.data|.view({rows}, -1)>.<mul_(2)|relu_()>",
    "F.<relu|elu>({a}, inplace=True)",
    "with torch.no_grad():\n    {a}.<mul_(0.5)|sigmoid_()>",
    "{out} = {vector}.detach().clone()\n{out}, factor = {a} + {out}, {out}\nfactor.zero_()",
    "refill({a}, '<numpy|data|copy>')",
    # Autograd.
    "hook('{out}', {a}<|, 0.5>)",
    "{out} = {a} * {b}\nhook('{out}', {a}<|, 2>)",
    "if {a}.requires_grad:\n    {a}.retain_grad()\n    keep({a})",
    "<Square|HalveInPlace>.apply({a})",
    "Reverse.apply({a}, <True|False>)",
    "StraightThrough.apply({a}, {b}.detach().expand_as({a}).sin())",
    "checkpoint(<torch.tanh|lambda t: t * t|F.dropout>, {a}, use_reentrant=<True|False>)",
    "scripted.<wave|shifted>({a})",
    "slope({a}.tanh() * {b}, <{a}|{b}>)",
    "slope({a}, {b})",
    "torch.autograd.functional.vjp(torch.tanh, {a}, {a}, create_graph=<True|False>)[1]",
    "with torch.<no_grad|enable_grad|inference_mode>():\n    {out} = {a}<[..., :1]| * 2|.detach()>",
    "with torch.device('cpu'):\n    {out} = {a} * {b}",
    "see('{out}', {a})",
]
_LARGEST_VALUE, _MOST_FEATURES = 1e3, 160


class Block:
    """Writes statements one by one, and runs each in `names` to learn what it gives."""

    def __init__(self, rng: random.Random, names, tensors, rows, dim=0, prefix="v"):
        self.statements, self.has_failed = [], False
        self._rng, self._names, self._tensors = rng, names, list(tensors)
        self._rows, self._dim, self._prefix = rows, dim, prefix

    def add(self, templates):
        for _ in range(30):
            if self.has_failed or self._try(self._rng.choice(templates)):
                return

    def latest(self, fits):
        return next(name for name in reversed(self._tensors) if fits(self._names[name]))

    def fields(self):
        rng = self._rng
        a = rng.choice(self._tensors[-2:] if rng.random() < 0.7 else self._tensors)
        shape = self._names[a].shape
        width, outputs = shape[-1], rng.choice([1, 3, 8, 16, 21, 80])
        like = [name for name in self._tensors if _broadcasts(self._names[name].shape, shape)]
        return {
            "a": a,
            "b": rng.choice(like if rng.random() < 0.9 else self._tensors),
            "out": f"{self._prefix}{len(self.statements)}",
            "number": rng.choice([0.75, -2, 1, 0.1, 3]),
            "vector": f"self.vector[:{width}]",
            "weight": f"self.weight[:{outputs}, :{width}]",
            "outputs": outputs,
            "width": width,
            "rows": self._rows,
            "dim": self._dim,
            "at": rng.randrange(max(width, 1)),
            "part": rng.randint(1, max(width, 1)),
            "heads": rng.choice([each for each in (1, 2, 3, 4, 8) if width % each == 0]),
            "picks": rng.sample(range(width), width) if width < 40 else [1, 0],
            "ones": "1, " * (len(shape) - 1),
        }

    def _try(self, template):
        fields = self.fields()
        out, a = fields["out"], fields["a"]
        text = choose(self._rng, template).format(**fields)
        if _is_expression(text) and not text.startswith(("describe", "keep", "hook", "see", "ref")):
            text = f"{out} = {text}"
        self._names.pop(out, None)
        try:
            exec(text, self._names)
        except Exception:  # Now and then, a program is to fail in the same way on both sides.
            self.has_failed = self._rng.random() < 0.01
            self.statements += [Statement(text)] * self.has_failed
            return self.has_failed
        if out in self._names and self._is_tame(self._names[out]):
            self._tensors.append(out)
        self.statements.append(Statement(text, f"{out} = {a}" * (out in self._names)))
        return True

    def _is_tame(self, value):
        if not value.is_floating_point() or not value.dim() or value.is_inference() != self._infers:
            return False
        small = 0 < value.numel() <= self._rows * _MOST_FEATURES
        return small and bool(value.detach().abs().max() < _LARGEST_VALUE)

    @property
    def _infers(self):
        return torch.is_inference_mode_enabled()


def choose(rng, template):
    """With one of the alternatives for each `<x|y>`. A `>` between spaces is Python's."""
    pattern = r"<((?:[^<>]|(?<= )>(?= ))*\|(?:[^<>]|(?<= )>(?= ))*)>"
    return re.sub(pattern, lambda found: rng.choice(found[1].split("|")), template)


def _is_expression(text):
    try:
        compile(text, "", "eval")
    except SyntaxError:
        return False
    return True


def _broadcasts(first, second):
    pairs = zip(first[::-1], second[::-1], strict=False)
    return len(first) == len(second) and all(1 in pair or pair[0] == pair[1] for pair in pairs)
