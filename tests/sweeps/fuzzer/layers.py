"""Writes a model of one layer, mostly with a message of its own, and a script that uses it."""

import contextlib
import random

import torch

from fuzzer.program import Program, Statement
from fuzzer.statements import AWKWARD, FUSABLE, OVER_EDGES, Block, choose
from fuzzer.toolbox import Record

_FRAME = """
def with_weights(module, width):
    module.weight = nn.Parameter(noise(80, 160) / 6)
    module.vector = nn.Parameter(noise(160))
    module.nodes = nn.Parameter(noise({nodes}, 1))
    module.lin = nn.Linear(width, {width})
    return module


class Layer(gnn.MessagePassing):
    def forward(self, x, edge_index, attr, w):
        return self.propagate(edge_index, x=x, attr=attr, w=w)

    def message(self, x_i, x_j, attr, w, index, size_i):
        #: message
        return {message}
{aggregate}

class Model(nn.Module):
    def forward(self, x, edge_index, attr, w):
        h = {call}
        #: after
        return {after}


def run(convert):
    model = with_weights(Model(), {width})
    model.layer = {layer}
    model = convert(model)
    x, edge_index = noise({batch}{nodes}, {width}, shared={shared}), edges({nodes}, {edges})
    attr, w = noise({edges}, {width}, shared={shared}), noise({edges}, 1)
    model.layer.inputs = [x, attr, w]
    #: prepare
    with {mode}:
        out = model(x, edge_index, attr, w)
    #: meanwhile
    describe("out", out)
    see("out", out)
    leaves = [each for each in (x, attr, w, *model.parameters()) if each.requires_grad]
    tracked = [each for each in kept if each.requires_grad]
    for each in kept:
        describe("a kept value", each)
        see("a kept value", each)
    if out.requires_grad:
        loss = weighed(out)
        #: finish
    for at, each in enumerate([*leaves, *(each for each in tracked if each.retains_grad)]):
        see(f"grad {{at}}", each.grad)
"""
_OWN_AGGREGATES = [
    "scatter(inputs, index, {dim}, dim_size, '<sum|mean|max|min>')",
    "scv_torch.scatter(inputs, index, {dim}, None, dim_size, '<sum|mean|max|min>')",
    "scv_torch.scatter_<max|min>(inputs, index, dim={dim}, dim_size=dim_size)[0]",
    "scv_torch.scatter_logsumexp(inputs, index, dim={dim}, dim_size=dim_size)",
]
_AGGREGATIONS = (
    "<'sum'|'sum'|'mean'|'mean'|'max'|'min'|'var'|['sum', 'max', 'mean']"
    "|gnn.aggr.SoftmaxAggregation(t=0.5, learn=True)>"
)
# PyG's layers, and what they are called with besides the graph.
_STOCK = [
    ("GCNConv({width}, {outputs})", "x, edge_index<|, w[:, 0].abs() + 0.1>"),
    ("SAGEConv({width}, {outputs}, '<mean|sum|max>'<|, root_weight=False>)", "x, edge_index"),
    ("SAGEConv({width}, {outputs})", "(x, x[:, :].tanh()), edge_index"),
    ("GINConv(nn.Linear({width}, {outputs})<|, train_eps=True>)", "<x|(x, x.sin())>, edge_index"),
    ("GATConv({width}, {outputs}, <1|3|8>, dropout=<0.0|0.5>)", "x, edge_index"),
    (
        "GATv2Conv({width}, {outputs}, 2, edge_dim={width}, dropout=<0.0|0.5>)",
        "x, edge_index, attr",
    ),
    ("TransformerConv({width}, {outputs}, <1|2>, edge_dim={width})", "x, edge_index, attr"),
    ("GINEConv(nn.Linear({width}, {outputs}))", "x, edge_index, attr"),
    ("EdgeConv(nn.Linear(2 * {width}, {outputs}), 'mean')", "x, edge_index"),
    ("RGCNConv({width}, {outputs}, <3|9>)", "x, edge_index, edge_index[0] % 3"),
]
_PREPARE = [
    "x.requires_grad_()",
    "x.requires_grad_()",
    "attr.requires_grad_()",
    "w.requires_grad_()",
    "<model|model.layer>.requires_grad_(False)",
    "attr = attr.t().contiguous().t()",
    "edge_index = edge_index[:, edge_index[1].argsort(stable=True)]",
    "for each in model.layer.children():\n"
    "    if isinstance(each, nn.Linear):\n"
    "        each.register_forward_hook(lambda module, inputs, out: keep(out))",
]
_MEANWHILE = [
    "refill(<x|x|attr|w>, '<numpy|data|copy>')",
    "for at, each in enumerate(kept):\n    hook(f'kept value {{at}}', each)",
    "for each in kept:\n    if each.requires_grad:\n        each.retain_grad()",
]
_GRADIENTS = "torch.autograd.grad(loss, [*leaves, *tracked], allow_unused=True{})"
_FINISH = [
    "loss.backward()",
    "loss.backward()",
    "(loss + sum(map(weighed, tracked))).backward()",
    "loss.backward(retain_graph=True)\nloss.backward()",
    "kept.clear()\ntracked.clear()\neach = None\nloss.backward()",
    f"for each in {_GRADIENTS.format('')}:\n    see('a gradient', each)",
    f"slopes = {_GRADIENTS.format(', create_graph=True')}\n"
    "(loss + sum(weighed(each) for each in slopes if each is not None)).backward()",
]
_MODES = ["torch.enable_grad()"] * 6 + ["torch.no_grad()", "torch.inference_mode()"]
_CALLS = ["self.layer({})"] * 6 + ["checkpoint(self.layer, {}, use_reentrant=<True|False>)"]


def write(seed):
    rng = random.Random(seed)
    dtype = rng.choice(["float64", "float64", "float32"])
    is_stock, is_batched = rng.random() < 0.12, rng.random() < 0.08
    sizes = {
        "nodes": rng.randint(5, 40),
        "edges": rng.choice([41, 64, 170, 300]),
        "width": rng.choice([1, 3, 8, 12, 16, 17, 32]),
        "outputs": rng.choice([1, 5, 8, 24]),
        "dim": int(is_batched and not is_stock),
        "shared": rng.random() < 0.2,
        "mode": rng.choice(_MODES),
    }

    def filled(template):
        return choose(rng, template).format(**sizes)

    def some(templates, share):
        return tuple(Statement(filled(each)) for each in templates if rng.random() < share)

    parts = {"batch": "2, " * sizes["dim"], "aggregate": "", "message": "x_j"}
    blocks = {
        "prepare": some(_PREPARE[:2], 0.6) + some(_PREPARE[2:4], 0.5) + some(_PREPARE[4:], 0.15),
        "meanwhile": some(_MEANWHILE, 0.2),
        "finish": some([rng.choice(_FINISH)], 1),
        "message": (),
    }
    with _drafting(sizes, dtype, seed) as names:
        if is_stock:
            layer, arguments = rng.choice(_STOCK)
            layer = f"gnn.{layer}"
        else:
            flow = "<'source_to_target'|'target_to_source'>"
            layer = (
                f"with_weights(Layer({_AGGREGATIONS}, flow={flow}, node_dim={{dim}}), {{width}})"
            )
            arguments = "x, edge_index, attr, w"
            blocks["message"], parts["message"] = _message(rng, names, sizes)
            if rng.random() < 0.15:
                header = "\n    def aggregate(self, inputs, index, dim_size):\n        return "
                parts["aggregate"] = header + filled(rng.choice(_OWN_AGGREGATES)) + "\n"
        parts["layer"], parts["call"] = filled(layer), filled(rng.choice(_CALLS).format(arguments))
    blocks["after"], parts["after"] = _after(rng, sizes | parts, blocks, dtype, seed)
    return Program(_FRAME.format(**sizes, **parts), blocks, dtype)


@contextlib.contextmanager
def _drafting(sizes, dtype, seed):
    """Names for trying statements out, in the grad mode that the program will have."""
    record = Record(getattr(torch, dtype), seed)
    names = record.names()
    exec(_FRAME.partition("class Layer")[0].format(**sizes), names)
    owner = names["with_weights"](torch.nn.Module(), sizes["width"]).to(getattr(torch, dtype))
    with eval(sizes["mode"], names), torch.random.fork_rng():
        yield names | {"self": owner}


def _message(rng, names, sizes):
    nodes, edges, width, dim = (sizes[name] for name in ("nodes", "edges", "width", "dim"))
    noise, (source, index) = names["noise"], names["edges"](nodes, edges)
    x = noise(*[2] * dim, nodes, width).requires_grad_()
    names |= {"x_j": x.index_select(dim, source), "x_i": x.index_select(dim, index)}
    names |= {"attr": noise(edges, width), "w": noise(edges, 1), "index": index, "size_i": nodes}
    block = Block(rng, names, ["w", "attr", "x_i", "x_j"], edges, dim)
    awkwardness = rng.choice([0, 0, 0.15, 0.4])
    for _ in range(rng.randint(1, 8)):
        usual = OVER_EDGES if rng.random() < 0.08 else FUSABLE
        block.add(AWKWARD if rng.random() < awkwardness else usual)
        if rng.random() < awkwardness / 8:  # The features that x_j was gathered from.
            block.statements.append(Statement(choose(rng, "refill(self.inputs[<0|1|2>], 'numpy')")))
    leading = (*[2] * dim, edges)
    name = block.latest(lambda each: each.shape[: dim + 1] == leading)
    flat = f"{name}.reshape({', '.join(map(str, leading))}, -1)"
    gathered = choose(rng, "<| + x_j[..., :1]| * x_j[..., :1]>")
    return tuple(block.statements), flat + gathered


def _after(rng, settings, blocks, dtype, seed):
    """Dense steps on the layer's result, whose shape is found by running the program so far."""
    sample = Program(_FRAME.format(**settings, after="h"), blocks | {"after": ()}, dtype)
    record = Record(getattr(torch, dtype), seed)
    names = record.names()
    with contextlib.suppress(Exception), torch.random.fork_rng():
        exec(sample.source(), names)
        names["run"](lambda model: model.to(getattr(torch, dtype)))
    if "out" not in record.seen or rng.random() < 0.5:
        return (), "h"
    with _drafting(settings, dtype, seed) as names:
        names["h"] = record.seen["out"][0].clone().requires_grad_() * 1
        block = Block(rng, names, ["h"], settings["nodes"], prefix="u")
        for _ in range(rng.randint(1, 4)):
            block.add(rng.choice([FUSABLE, AWKWARD]))
        return tuple(block.statements), block.latest(lambda each: True)
