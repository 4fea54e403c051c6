"""The paper's claims, each beside the simulator's figure and its range over the readings."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from scv_torch.hw.costs import Costs
from scv_torch.reproduce.experiments import TIMES
from scv_torch.reproduce.readings import READINGS
from scv_torch.reproduce.runs import Runs
from scv_torch.reproduce.variants import PROCESSORS, TILE_WIDTHS, VARIANTS, under
from scv_torch.reproduce.workloads import Workload
from scv_torch.tables import figure

TOLERANCE = 0.25
CLOSE, SAME_DIRECTION, NOT_REPRODUCED = "within 25%", "same direction", "not reproduced"
DEFAULT = "default"


@dataclass(frozen=True)
class View:
    """The runs on some graphs, by one metric and under one reading."""

    runs: Runs
    workloads: Sequence[Workload]
    metric: str
    reading: str = DEFAULT

    def gain(self, baseline: str, ours: str) -> float:
        pair = self._name(baseline), self._name(ours)
        return self.runs.mean_gain(self.workloads, pair, self.metric) or 0.0

    def costs(self, variant: str) -> list[Costs]:
        return [self.runs.costs(each, self._name(variant)) for each in self.workloads]

    def _name(self, variant: str) -> str:
        """A variant that the reading cannot affect is not run again."""
        changed = under(variant, self.reading)
        return changed if changed in VARIANTS else variant


class Claim(NamedTuple):
    text: str
    paper: str
    ultra_sparse: bool | None  # The graphs that it is about; None means all.
    metrics: tuple[str, ...]
    variant: str  # Graphs on which this did not run are left out.
    measure: Callable[[View], float | None]
    judge: Callable[[float, View], str]
    show: Callable[[float], str] = lambda ratio: f"{figure(ratio)}x"


def verdict(ours: float, paper: float) -> str:
    """For a ratio that the paper puts above 1. It is the excess over 1 that has to be close."""
    if ours <= 1:
        return NOT_REPRODUCED
    return CLOSE if abs((ours - 1) / (paper - 1) - 1) <= TOLERANCE else SAME_DIRECTION


def _ratio(
    text: str,
    paper: float,
    pair: tuple[str, str],
    metrics: tuple[str, ...] = TIMES,
    ultra_sparse: bool | None = None,
) -> Claim:
    return Claim(
        text,
        f"{paper:g}x",
        ultra_sparse,
        metrics,
        pair[0],
        lambda view: view.gain(*pair),
        lambda ours, _: verdict(ours, paper),
    )


def _by_sparsity(
    text: str, metric: str, pair: tuple[str, str], ultra: float, highly: float
) -> tuple[Claim, Claim]:
    return _ratio(text, ultra, pair, (metric,), True), _ratio(text, highly, pair, (metric,), False)


def _holds(condition: bool) -> str:
    return "holds" if condition else NOT_REPRODUCED


def _widest_tiles(view: View) -> float:
    return view.gain("width 64", "width 1")


def _steadily_slower(widest: float, view: View) -> str:
    times = [view.gain(f"width {n}", "width 1") for n in TILE_WIDTHS]
    steady = all(narrow <= wide for narrow, wide in pairwise(times))
    return _holds(widest > 1) if steady or widest <= 1 else SAME_DIRECTION


def _sparse_against_dense(view: View) -> float | None:
    groups = ([w for w in view.workloads if w.ultra_sparse == ultra] for ultra in (True, False))
    ultra, highly = (_widest_tiles(replace(view, workloads=group)) for group in groups)
    return ultra / highly if ultra and highly else None


def _best_processors(view: View) -> float:
    return max((1, *PROCESSORS), key=lambda n: view.gain("processors 1", f"processors {n}"))


def _peaks(best: float, _: View) -> str:
    inner = 1 < best < PROCESSORS[-1]
    return SAME_DIRECTION if inner and best not in (8, 16) else _holds(inner)


def _merging(view: View) -> float:
    costs = [each for n in PROCESSORS for each in view.costs(f"processors {n}")]
    return statistics.geometric_mean(c.cycles / (c.cycles - c.merge_cycles) for c in costs) - 1


CLAIMS = (
    *_by_sparsity("Compute cycles over CSR", "compute", ("csr", "scv"), 5.03, 1.26),
    _ratio("Compute cycles over CSC", 1.36, ("csc", "scv"), ("compute",)),
    *_by_sparsity("Idle cycles over CSR", "idle", ("csr", "scv"), 327, 1.65),
    *_by_sparsity("Traffic over CSR", "traffic", ("csr", "scv-z"), 1.13, 4.37),
    *_by_sparsity("Traffic over CSC", "traffic", ("csc", "scv-z"), 1.34, 3.29),
    *_by_sparsity("Access time over CSR", "access time", ("csr", "scv-z"), 1.04, 2.48),
    *_by_sparsity("Access time over CSC", "access time", ("csc", "scv-z"), 1.24, 2.88),
    _ratio("Overall over CSC", 7.96, ("csc", "scv-z")),
    _ratio("Overall over CSR", 7.04, ("csr", "scv-z")),
    _ratio("Overall over multipass", 6.51, ("mp", "scv-z")),
    _ratio("Height 512 over 128", 1.071, ("height 128", "scv-z")),
    _ratio("Height 1,024 over 128", 1.055, ("height 128", "height 1024")),
    Claim(
        "Time at tile width 64", "above 1x", None, TIMES, "width 1", _widest_tiles, _steadily_slower
    ),
    Claim(
        "... on ultra-sparse over other graphs",
        "above 1x",
        None,
        TIMES,
        "width 1",
        _sparse_against_dense,
        lambda ratio, _: _holds(ratio > 1),
    ),
    Claim(
        "Best number of processors",
        "8 or 16",
        True,
        TIMES,
        "processors 1",
        _best_processors,
        _peaks,
        str,
    ),
    Claim(
        "Time added by merging",
        "little",
        None,
        ("bandwidth",),
        "processors 1",
        _merging,
        lambda added, _: _holds(added <= TOLERANCE),
        "+{:.0%}".format,
    ),
    _ratio("Over a GPU as BCSR 16 (estimate)", 68.5, ("block 16", "scv-z")),
    _ratio("Over AWB-GCN (estimate)", 8.2, ("awb-gcn", "scv-z")),
    _ratio("Over GCNAX (estimate)", 8.1, ("gcnax", "scv-z")),
)


def compare(runs: Runs, workloads: Sequence[Workload]) -> Iterator[dict[str, str]]:
    """A row for each claim and memory model, with real graphs and stand-ins apart."""
    for row, claim, view in _cases(runs, workloads):
        for heading, stand_in in (("real", False), ("stand-ins", True)):
            group = [each for each in view.workloads if each.stand_in == stand_in]
            own = replace(view, workloads=group)
            found = claim.measure(own) if group else None
            row[heading] = "" if found is None else claim.show(found)
            if not stand_in:
                ends = sorted(_by_reading(claim, own).values())
                shown = dict.fromkeys(map(claim.show, ends[:1] + ends[-1:]))
                row["range, real"] = " to ".join(shown)
            row[f"verdict, {heading}"] = "" if found is None else claim.judge(found, own)
        yield row


def by_reading(runs: Runs, workloads: Sequence[Workload]) -> Iterator[dict[str, str]]:
    """Each claim's figure under each reading, on the graphs that the readings are run on."""
    for row, claim, view in _cases(runs, [each for each in workloads if each.has_readings]):
        if found := _by_reading(claim, view):
            yield row | {reading: claim.show(value) for reading, value in found.items()}


def _cases(runs: Runs, workloads: Sequence[Workload]) -> Iterator[tuple[dict, Claim, View]]:
    for claim in CLAIMS:
        scope = {None: "", True: ", ultra-sparse", False: ", highly sparse"}[claim.ultra_sparse]
        relevant = [
            each
            for each in workloads
            if claim.ultra_sparse in (None, each.ultra_sparse) and runs.has(each, claim.variant)
        ]
        for metric in claim.metrics:
            memory = metric if metric in TIMES else ""
            row = {"claim": claim.text + scope, "memory": memory, "paper": claim.paper}
            yield row, claim, View(runs, relevant, metric)


def _by_reading(claim: Claim, view: View) -> dict[str, float]:
    view = replace(view, workloads=[each for each in view.workloads if each.has_readings])
    of_processors = claim.variant.startswith("processors")
    names = [name for name, each in READINGS.items() if each.for_processors or not of_processors]
    found = {
        name: claim.measure(replace(view, reading=name))
        for name in ([DEFAULT, *names] if view.workloads else [])
    }
    return {name: value for name, value in found.items() if value is not None}
