"""A training step of everyday scripts, with and without `to_scv()` as their only difference."""

import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

import scv_torch
from scv_torch.bench import headline
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options, progress
from scv_torch.bench.race import Contender, largest_difference, race, speedups
from scv_torch.bench.results import Case
from scv_torch.bench.scripts.catalog import GENERATED, HEAVY, SCRIPTS
from scv_torch.bench.scripts.script import Inputs, Outcome, Script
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
        case = Case(
            headline.TABLE_PREFIX + script.group, graph.label, graph.generated, script.title
        )
        progress(f"{case.label}, tuned" if options.tuned else case.label)
        models = {default: _build(script, data), ours: scv_torch.to_scv(_build(script, data))}
        # Most others have dropout, which it draws in its own way, or new shapes at each step.
        if options.tuned and script.group == HEAVY:
            torch.compiler.reset()
            models[tuned.COMPILED] = _build(script, data)
            models[tuned.COMPILED].compile(dynamic=False)
        contenders = [
            Contender(
                name,
                _trainer(model, script.loss),
                ours=name == ours,
                stateful=True,
                prepare=_steps(script, data).__next__,
                read=_outcome,
            )
            for name, model in models.items()
        ]
        case.timings = race(contenders, options.budget, 1e-2, _difference)
        peers = [name for name in models if name != ours]
        # The two main columns come first. Tuned PyG is the best of the peers.
        rivals = {} if recycled else {headline.VS_DEFAULT: [default]}
        rivals[headline.VS_TUNED] = peers if options.tuned else []
        rivals |= {f"vs {name}": [name] for name in peers}
        case.speedups = speedups(case.timings, ours, rivals)
        yield case


def _build(script: Script, data: Data) -> torch.nn.Module:
    """The same weights every time. A model that holds a CSR matrix cannot be copied."""
    torch.manual_seed(0)
    return script.model(data)


def _steps(script: Script, data: Data) -> Iterator[Inputs]:
    """Each step's inputs. They and its draws follow from its number, so that results match."""
    for number in itertools.count():
        torch.manual_seed(number)
        random.seed(number)  # PyG samples negative edges with it
        if script.fresh or number == 0:
            inputs = script.inputs(data)
        yield inputs


def _trainer(
    model: torch.nn.Module, loss_of: Callable[..., Outcome]
) -> Callable[..., tuple[Tensor, torch.nn.Module]]:
    # A rate of zero does all the optimiser's work, and keeps the contenders' weights equal.
    optimiser = torch.optim.Adam(model.parameters(), lr=0.0)

    def step(*inputs: Any) -> tuple[Tensor, torch.nn.Module]:
        optimiser.zero_grad()
        if isinstance(inputs[0], Tensor):  # features may be learned
            inputs[0].grad = None
        loss, out = loss_of(model, *inputs)
        loss.backward()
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
