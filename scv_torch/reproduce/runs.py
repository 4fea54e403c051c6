"""Simulating every variant on every workload. Each result is kept at once, so a run can resume."""

import json
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from tqdm import tqdm

import scv_torch
from scv_torch.hw import HardwareConfig, OpStream, VPESimulator
from scv_torch.hw.costs import Costs
from scv_torch.reproduce.experiments import METRICS
from scv_torch.reproduce.variants import BEST, VARIANTS, Variant
from scv_torch.reproduce.workloads import Workload
from scv_torch.storage.atomic import write_text

_VERSION = 3


class Runs:
    """The counters of each graph, variant and model, in a JSON file."""

    def __init__(self, path: Path, sample: int | None) -> None:
        self.path, self.sample = path, sample
        self._settings = {
            "version": _VERSION,
            "release": scv_torch.__version__,
            "sample": sample,
            "config": asdict(HardwareConfig()),
        }
        self._runs: dict[str, dict[str, Any]] = self._load() if path.exists() else {}

    def complete(self, workloads: Sequence[Workload]) -> None:
        """Simulates whatever is missing."""
        wanted = {
            workload: [
                name
                for name, variant in VARIANTS.items()
                if (variant.on_large_graphs or not workload.large)
                and (workload.has_readings or not variant.is_reading)
                and (workload.has_candidates or not variant.is_candidate)
            ]
            for workload in workloads
        }
        missing = {
            w: [name for name in names if not self.has(w, name)] for w, names in wanted.items()
        }
        total, left = (sum(map(len, each.values())) for each in (wanted, missing))
        layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} runs, {elapsed}"
        with tqdm(total=total, initial=total - left, bar_format=layout, disable=not left) as bar:
            for workload, names in missing.items():
                if not names:
                    continue
                bar.set_description(f"{workload.label}, recording")
                stream = cache(workload.record().reordered)
                for name in names:
                    bar.set_description(f"{workload.label}, {name}")
                    run = self._simulate(stream(VARIANTS[name].reordering), VARIANTS[name])
                    self._runs.setdefault(workload.label, {})[name] = run
                    saved = {"settings": self._settings, "runs": self._runs}
                    write_text(self.path, json.dumps(saved))
                    bar.update()
                del stream

    def has(self, workload: Workload, *variants: str) -> bool:
        return all(name in self._runs.get(workload.label, {}) for name in _candidates(variants))

    def chosen(self, workload: Workload, variant: str, metric: str) -> str:
        """The variant itself or, if it is a format's best, the candidate that is."""
        measure = METRICS[metric][1]
        return min(_candidates([variant]), key=lambda name: measure(self.costs(workload, name)))

    def figure(self, workload: Workload, variant: str, metric: str) -> float:
        return METRICS[metric][1](self.costs(workload, self.chosen(workload, variant, metric)))

    def by_model(self, workload: Workload, variant: str) -> dict[str, Costs]:
        models = self._runs[workload.label][variant]["models"]
        return {model: Costs(**counters) for model, counters in models.items()}

    def costs(self, workload: Workload, variant: str) -> Costs:
        """Of all the models together."""
        return sum(self.by_model(workload, variant).values(), Costs())

    def simulated_share(self, workload: Workload, *variants: str) -> float:
        runs = self._runs[workload.label]
        return min(runs[name]["simulated_share"] for name in _candidates(variants))

    def gain(self, workload: Workload, pair: tuple[str, str], metric: str) -> float | None:
        """The baseline's figure over the other's, or None if the graph was left out."""
        if not self.has(workload, *pair):
            return None
        baseline, ours = (self.figure(workload, name, metric) for name in pair)
        return baseline / ours

    def mean_gain(
        self, workloads: Iterable[Workload], pair: tuple[str, str], metric: str
    ) -> float | None:
        gains = list(filter(None, (self.gain(each, pair, metric) for each in workloads)))
        return statistics.geometric_mean(gains) if gains else None

    def _simulate(self, stream: OpStream, variant: Variant) -> dict[str, Any]:
        simulator = VPESimulator(variant.config, sample=None if variant.exact else self.sample)
        ops = simulator.replay(stream, variant.format).ops
        models = dict.fromkeys(op.layer for op in ops)
        return {
            "simulated_share": min(op.simulated_share for op in ops),
            "models": {m: vars(sum((op for op in ops if op.layer == m), Costs())) for m in models},
        }

    def _load(self) -> dict[str, dict[str, Any]]:
        advice = "choose another --out, or delete the file to start again"
        try:
            saved = json.loads(self.path.read_bytes())
            changed = [
                key for key, value in self._settings.items() if saved["settings"][key] != value
            ]
            for graph in () if changed else saved["runs"].values():
                for run in graph.values():
                    total = sum((Costs(**each) for each in run["models"].values()), Costs())
                    if not (total.cycles > 0 and 0 < run["simulated_share"] <= 1):
                        raise ValueError("a run is empty")
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"{self.path} is damaged ({error!r}); {advice}") from error
        if changed:
            raise ValueError(f"{self.path} was made with another {changed[0]}; {advice}")
        return saved["runs"]


def _candidates(variants: Iterable[str]) -> list[str]:
    return [name for variant in variants for name in BEST.get(variant, [variant])]
