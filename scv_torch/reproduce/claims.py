"""The paper's claims, each beside the simulator's figure."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from scv_torch.bench.tables import figure
from scv_torch.reproduce.experiments import PROCESSORS, TILE_WIDTHS, TIMES
from scv_torch.reproduce.runs import Runs
from scv_torch.reproduce.workloads import Workload

TOLERANCE = 0.25
REPRODUCED, SAME_DIRECTION, NOT_REPRODUCED = "reproduced", "same direction", "not reproduced"

# From the runs, some graphs and a metric to our figure and its verdict.
Check = Callable[[Runs, Sequence[Workload], str], tuple[str, str]]


class Claim(NamedTuple):
    text: str
    paper: str
    ultra_sparse: bool | None  # The graphs that it is about; None means all.
    metrics: tuple[str, ...]
    variant: str  # Graphs on which this did not run are left out.
    check: Check


def verdict(ours: float, paper: float, of_gain: bool = False) -> str:
    """For a ratio that the paper puts above 1. With `of_gain`, its excess over 1 has to match."""
    if ours <= 1:
        return NOT_REPRODUCED
    error = (ours - 1) / (paper - 1) if of_gain else ours / paper
    return REPRODUCED if abs(error - 1) <= TOLERANCE else SAME_DIRECTION


def _ratio(
    text: str,
    paper: float,
    pair: tuple[str, str],
    metrics: tuple[str, ...],
    ultra_sparse: bool | None = None,
    of_gain: bool = False,
) -> Claim:
    def check(runs: Runs, workloads: Sequence[Workload], metric: str) -> tuple[str, str]:
        ours = _mean(runs, workloads, pair, metric)
        return f"{figure(ours)}x", verdict(ours, paper, of_gain)

    return Claim(text, f"{paper:g}x", ultra_sparse, metrics, pair[0], check)


def _mean(runs: Runs, workloads: Sequence[Workload], pair: tuple[str, str], metric: str) -> float:
    return runs.mean_gain(workloads, pair, metric) or 0.0


def _wider_is_slower(runs: Runs, workloads: Sequence[Workload], metric: str) -> tuple[str, str]:
    times = [_mean(runs, workloads, (f"width {n}", "width 1"), metric) for n in TILE_WIDTHS]
    steady = all(narrow <= wide for narrow, wide in pairwise(times))
    outcome = NOT_REPRODUCED if times[-1] <= 1 else REPRODUCED if steady else SAME_DIRECTION
    return f"{figure(times[-1])}x at 64", outcome


def _sparse_suffers_most(runs: Runs, workloads: Sequence[Workload], metric: str) -> tuple[str, str]:
    groups = ([w for w in workloads if w.ultra_sparse == ultra] for ultra in (True, False))
    ultra, highly = (_mean(runs, group, ("width 64", "width 1"), metric) for group in groups)
    if not (ultra and highly):
        return "", ""
    outcome = REPRODUCED if ultra > highly else NOT_REPRODUCED
    return f"{figure(ultra)}x against {figure(highly)}x", outcome


def _peak(runs: Runs, workloads: Sequence[Workload], metric: str) -> tuple[str, str]:
    gains = {
        n: _mean(runs, workloads, ("processors 1", f"processors {n}"), metric)
        for n in (1, *PROCESSORS)
    }
    best = max(gains, key=gains.__getitem__)
    inner = SAME_DIRECTION if 1 < best < PROCESSORS[-1] else NOT_REPRODUCED
    return f"{best}, at {figure(gains[best])}x", REPRODUCED if best in (8, 16) else inner


def _merging(runs: Runs, workloads: Sequence[Workload], metric: str) -> tuple[str, str]:
    costs = [runs.costs(each, f"processors {n}") for each in workloads for n in PROCESSORS]
    added = statistics.geometric_mean(c.cycles / (c.cycles - c.merge_cycles) for c in costs) - 1
    return f"+{added:.0%}", REPRODUCED if added <= TOLERANCE else NOT_REPRODUCED


def _by_sparsity(
    text: str, metric: str, pair: tuple[str, str], ultra: float, highly: float
) -> tuple[Claim, Claim]:
    return _ratio(text, ultra, pair, (metric,), True), _ratio(text, highly, pair, (metric,), False)


_height = partial(_ratio, metrics=TIMES, of_gain=True)

CLAIMS = (
    *_by_sparsity("Compute cycles over CSR", "compute", ("csr", "scv"), 5.03, 1.26),
    _ratio("Compute cycles over CSC", 1.36, ("csc", "scv"), ("compute",)),
    *_by_sparsity("Idle cycles over CSR", "idle", ("csr", "scv"), 327, 1.65),
    *_by_sparsity("Traffic over CSR", "traffic", ("csr", "scv-z"), 1.13, 4.37),
    *_by_sparsity("Traffic over CSC", "traffic", ("csc", "scv-z"), 1.34, 3.29),
    *_by_sparsity("Access time over CSR", "access time", ("csr", "scv-z"), 1.04, 2.48),
    *_by_sparsity("Access time over CSC", "access time", ("csc", "scv-z"), 1.24, 2.88),
    _ratio("Overall over CSC", 7.96, ("csc", "scv-z"), TIMES),
    _ratio("Overall over CSR", 7.04, ("csr", "scv-z"), TIMES),
    _ratio("Overall over multipass", 6.51, ("mp", "scv-z"), TIMES),
    _height("Height 512 over 128", 1.071, ("height 128", "scv-z")),
    _height("Height 1,024 over 128", 1.055, ("height 128", "height 1024")),
    Claim("Wider tiles are slower", "yes", None, TIMES, "width 1", _wider_is_slower),
    Claim("... most on ultra-sparse graphs", "yes", None, TIMES, "width 1", _sparse_suffers_most),
    Claim("Best number of processors", "8 or 16", True, TIMES, "processors 1", _peak),
    Claim("Time added by merging", "little", None, ("bandwidth",), "processors 1", _merging),
    _ratio("Over a GPU as BCSR 16 (estimate)", 68.5, ("block 16", "scv-z"), TIMES),
    _ratio("Over AWB-GCN (estimate)", 8.2, ("awb-gcn", "scv-z"), TIMES),
    _ratio("Over GCNAX (estimate)", 8.1, ("gcnax", "scv-z"), TIMES),
)


def compare(runs: Runs, workloads: Sequence[Workload]) -> Iterator[dict[str, str]]:
    """A row for each claim and memory model, with real graphs and stand-ins apart."""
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
            for heading, stand_in in (("real", False), ("stand-ins", True)):
                group = [each for each in relevant if each.stand_in == stand_in]
                found = claim.check(runs, group, metric) if group else ("", "")
                row[heading], row[f"verdict, {heading}"] = found
            yield row
