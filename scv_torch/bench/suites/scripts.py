"""A training step of everyday scripts, with and without `to_scv()` as their only difference."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.data import Data

import scv_torch
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options, progress
from scv_torch.bench.race import Contender, largest_difference, race, speedups
from scv_torch.bench.results import Case
from scv_torch.bench.scripts.catalog import GENERATED, HEAVY, SCRIPTS, Inputs, Script
from scv_torch.bench.suites import tuned
from scv_torch.datasets import catalog

_BY_LABEL = {
    GENERATED[name].label if name in GENERATED else catalog.find(name).title: scripts
    for name, scripts in SCRIPTS.items()
}


def run(graph: Graph, options: Options) -> Iterator[Case]:
    return tuned.both_races(_races, graph, options)


def _races(graph: Graph, options: Options, recycled: bool) -> Iterator[Case]:
    data, (default, ours) = graph.load(), tuned.names(recycled)
    for script in _BY_LABEL[graph.label]:
        case = Case(f"Training step: {script.group}", graph.label, graph.generated, script.title)
        progress(case.label)
        torch.manual_seed(0)
        plain = script.model(data)
        models = {default: plain, ours: scv_torch.to_scv(copy.deepcopy(plain))}
        # The other groups have dropout, which it draws in its own way, or new shapes at each step.
        if options.tuned and script.group == HEAVY:
            torch.compiler.reset()
            models[tuned.COMPILED] = copy.deepcopy(plain)
            models[tuned.COMPILED].compile(dynamic=False)
        contenders = [
            Contender(
                name,
                _trainer(model),
                ours=name == ours,
                stateful=True,
                prepare=_steps(script, data).__next__,
                read=_outcome,
            )
            for name, model in models.items()
        ]
        case.timings = race(contenders, options.budget, 1e-2, _difference)
        rivals = {f"vs {name}": [name] for name in models if name != ours}
        case.speedups = speedups(case.timings, ours, rivals)
        yield case


def _steps(script: Script, data: Data) -> Iterator[Inputs]:
    """Each step's inputs. They and its dropout follow from its number, so that results match."""
    for number in itertools.count():
        torch.manual_seed(number)
        if script.fresh or number == 0:
            inputs = script.inputs(data)
        yield inputs


def _trainer(model: torch.nn.Module) -> Callable[..., tuple[Tensor, torch.nn.Module]]:
    # A rate of zero does all the optimiser's work, and keeps the contenders' weights equal.
    optimiser = torch.optim.Adam(model.parameters(), lr=0.0)

    def step(x: Tensor, *graph: Any) -> tuple[Tensor, torch.nn.Module]:
        optimiser.zero_grad()
        x.grad = None
        out = model(x, *graph)
        F.cross_entropy(out, torch.arange(len(out)) % out.size(1)).backward()
        optimiser.step()
        return out.detach(), model

    return step


def _outcome(result: tuple[Tensor, torch.nn.Module]) -> list[Tensor]:
    """The gradients go as one vector, because one that is zero in theory is all rounding error."""
    out, model = result
    return [out, torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])]


def _difference(result: Tensor, expected: Tensor) -> tuple[float, float]:
    """Gradients are compared by their norm. A ReLU input within rounding of zero switches a term on
    or off, which moves a few of them by some percent, as it does between PyG's float32 and float64.
    """
    largest, relative = largest_difference(result, expected)
    if expected.dim() == 1 and result.shape == expected.shape:
        relative = float((result - expected).norm() / expected.norm())
    return largest, relative
