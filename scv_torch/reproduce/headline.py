"""What comes first: the lead over the best CSR, and the best order that was found."""

import statistics
from collections.abc import Iterator, Sequence

from scv_torch.hw import HardwareConfig
from scv_torch.hw.area import area_breakdown
from scv_torch.reproduce.experiments import EXPERIMENTS, TIMES
from scv_torch.reproduce.runs import Runs
from scv_torch.reproduce.workloads import Workload
from scv_torch.tables import figure, markdown


def sections(runs: Runs, workloads: Sequence[Workload]) -> Iterator[str]:
    """On the graphs on which the formats were tried at their best."""
    tried = [each for each in workloads if runs.has(each, "best csr")]
    if not tried:
        return
    series = {**EXPERIMENTS["fair-csr"].series, **EXPERIMENTS["best-csr"].series}
    yield "## Against the best CSR"
    yield markdown(
        [
            {"speed-up": label} | {m: _range(runs, tried, pair, m) for m in ("compute", *TIMES)}
            for label, pair in series.items()
        ]
    )
    yield (
        f"Each cell is the range over {', '.join(each.label for each in tried)}, and then the "
        "geometric mean. A format's best has a prefetcher, and the best slices for the graph. The "
        "best CSR may also run in tiles, so the last two lines are the format's own lead."
    )

    (baseline, *_), names = zip(*EXPERIMENTS["best-order"].series.values(), strict=True)
    ranked = sorted(names, key=lambda n: -(runs.mean_gain(tried, (baseline, n), "bandwidth") or 0))
    winner, csr = ranked[0], next(name for name in ranked if name.startswith("best csr"))
    area = sum(area_breakdown(HardwareConfig()).values())
    yield "## The best order found"
    yield (
        f"It is {winner.removeprefix('best ')}. All orders run on the paper's machine, so at an "
        f"equal estimated area of {figure(area)} mm2. Its speed-up is "
        f"{_range(runs, tried, (baseline, winner), 'bandwidth')} over the paper's {baseline}, "
        f"{_range(runs, tried, ('best scv-z', winner), 'bandwidth')} over best scv-z, and "
        f"{_range(runs, tried, (csr, winner), 'bandwidth')} over {csr}."
    )
    shown = dict.fromkeys(("best csr", "best scv-z", "best scv", winner))
    yield markdown(
        [
            {"graph": each.label} | {name: runs.chosen(each, name, "bandwidth") for name in shown}
            for each in tried
        ]
    )


def _range(runs: Runs, workloads: Sequence[Workload], pair: tuple[str, str], metric: str) -> str:
    gains = [runs.gain(each, pair, metric) or 0.0 for each in workloads]
    ends = dict.fromkeys(f"{figure(gain)}x" for gain in (min(gains), max(gains)))
    return f"{' to '.join(ends)} ({figure(statistics.geometric_mean(gains))}x)"
