"""What every program has: a message, dense steps after it, and a script that uses the model."""

import contextlib
import random

import torch

from fuzzer.program import Program, Statement
from fuzzer.statements import AWKWARD, FUSABLE, OVER_EDGES, Block, choose
from fuzzer.toolbox import Record

_WEIGHTS = """
def with_weights(module, width):
    module.weight = nn.Parameter(noise(80, 160) / 6)
    module.vector = nn.Parameter(noise(160))
    module.nodes = nn.Parameter(noise({nodes}, 1))
    module.lin = nn.Linear(width, {width})
    return module
"""
_SCRIPT = """

def run(convert):
    model = with_weights(Model(), {width})
    model.layer = {layer}
    model = convert(model)
    x, edge_index = noise({batch}{nodes}, {width}, shared={shared}), edges({nodes}, {edges})
    attr, w = noise({edges}, {width}, shared={shared}), noise({edges}, 1)
    model.inputs = model.layer.inputs = [x, attr, w]
    #: prepare
    with {mode}:
        out = {entry}(x, edge_index, attr, w)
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
_PREPARE = [
    "x.requires_grad_()",
    "x.requires_grad_()",
    "attr.requires_grad_()",
    "w.requires_grad_()",
    "<model|model.layer>.requires_grad_(False)",
    "with torch.<inference_mode|no_grad|enable_grad>():\n"
    "    {entry}(x, edge_index, attr, w)\nkept.clear()",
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


class Draft:
    """A program in the making. A writer fills in `parts`, which its classes' text refers to."""

    def __init__(self, seed, batched_share):
        self.seed, self.rng = seed, random.Random(seed)
        rng = self.rng
        self.dtype = rng.choice(["float64", "float64", "float32"])
        self.parts = {
            "nodes": rng.randint(5, 40),
            "edges": rng.choice([41, 64, 170, 300]),
            "width": rng.choice([1, 3, 8, 12, 16, 17, 32]),
            "outputs": rng.choice([1, 5, 8, 24]),
            "dim": int(rng.random() < batched_share),
            "shared": rng.random() < 0.2,
            "mode": rng.choice(_MODES),
            "entry": "model",
            "message": "x_j",
        }
        self.parts["batch"] = "2, " * self.parts["dim"]
        self.blocks = {"message": ()}

    def filled(self, template):
        return choose(self.rng, template).format(**self.parts)

    def some(self, templates, share):
        return tuple(
            Statement(self.filled(each)) for each in templates if self.rng.random() < share
        )

    def add_message(self):
        """Statements on `x_i`, `x_j`, `attr` and `w`, and a result with a row for each edge."""
        with self._trying() as names:
            self.blocks["message"], self.parts["message"] = _message(self.rng, names, self.parts)

    def finished(self, classes):
        """`classes` define `Model`, in which the block `after` works on `h`."""
        some, frame = self.some, _WEIGHTS + classes + _SCRIPT
        self.blocks |= {
            "prepare": some(_PREPARE[:2], 0.6)
            + some(_PREPARE[2:4], 0.5)
            + some(_PREPARE[4:], 0.15),
            "meanwhile": some(_MEANWHILE, 0.2),
            "finish": some([self.rng.choice(_FINISH)], 1),
        }
        self.blocks["after"], after = self._after(frame)
        return Program(frame.format(**self.parts, after=after), self.blocks, self.dtype)

    @contextlib.contextmanager
    def _trying(self):
        """Names for trying statements out, in the grad mode that the program will have."""
        dtype = getattr(torch, self.dtype)
        names = Record(dtype, self.seed).names()
        exec(_WEIGHTS.format(**self.parts), names)
        owner = names["with_weights"](torch.nn.Module(), self.parts["width"]).to(dtype)
        with eval(self.parts["mode"], names), torch.random.fork_rng():
            yield names | {"self": owner}

    def _after(self, frame):
        """Dense steps on `h`, whose shape is found by running the program so far."""
        rng, dtype, blocks = self.rng, getattr(torch, self.dtype), self.blocks | {"after": ()}
        sample = Program(frame.format(**self.parts, after="h"), blocks, self.dtype)
        record = Record(dtype, self.seed)
        names = record.names()
        with contextlib.suppress(Exception), torch.random.fork_rng():
            exec(sample.source(), names)
            names["run"](lambda model: model.to(dtype))
        if "out" not in record.seen or not record.seen["out"][0].dim() or rng.random() < 0.5:
            return (), "h"
        with self._trying() as names:
            names["h"] = record.seen["out"][0].clone().requires_grad_() * 1
            block = Block(rng, names, ["h"], len(names["h"]), prefix="u")
            for _ in range(rng.randint(1, 4)):
                block.add(rng.choice([FUSABLE, AWKWARD]))
            return tuple(block.statements), block.latest(lambda each: True)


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
