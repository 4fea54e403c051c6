"""A reproduction's files: a CSV and, with matplotlib, a plot per experiment, and the summary."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from scv_torch.hw.costs import Costs
from scv_torch.hw.plot import new_figure, obstacle
from scv_torch.hw.report import as_csv, vpe_shares
from scv_torch.reproduce import claims, headline
from scv_torch.reproduce.experiments import EXPERIMENTS, METRICS, Experiment
from scv_torch.reproduce.readings import READINGS
from scv_torch.reproduce.runs import Runs
from scv_torch.reproduce.variants import VARIANTS
from scv_torch.reproduce.workloads import Workload
from scv_torch.storage.atomic import write_text
from scv_torch.tables import figure, markdown

_CAUSES: dict[str, Callable[[Costs], float]] = {
    "idle, no stalls": lambda c: c.idle_cycles * c.cycles / _vpe_cycles(c) / c.compute_cycles,
    "feature fetches": lambda c: c.feature_fetches / c.adjacency_reads,
    "sum reloads": lambda c: c.partial_sum_reloads / c.adjacency_reads,
    "traffic from DRAM": lambda c: c.dram_bytes / c.traffic_bytes,
    "feature stalls": lambda c: vpe_shares(c)["feature misses"],
    "sum stalls": lambda c: vpe_shares(c)["partial-sum misses"],
    "bandwidth stalls": lambda c: vpe_shares(c)["bandwidth"],
}
_CAUSES_OF = ("scv-z", "scv", "scv-strips", "csr", "csr-lanes", "csc", "mp")


def write_all(runs: Runs, workloads: Sequence[Workload], notes: Sequence[str], out: Path) -> str:
    """Returns the headline and the table of claims, which are also the start of summary.md."""
    ordered = sorted(workloads, key=lambda each: each.edges / each.nodes**2)
    sections = []
    for name, experiment in EXPERIMENTS.items():
        if shown := [each for each in ordered if runs.has(each, *experiment.variants)]:
            write_text(out / f"{name}.csv", as_csv(list(_rows(runs, shown, experiment))))
            if not obstacle():
                _plot(runs, shown, experiment, out / f"{name}.png")
            means = markdown(list(_means(runs, shown, experiment)))
            sections += [f"## {experiment.title}: {experiment.axis}", means]
    write_text(out / "counters.csv", as_csv(list(_counters(runs, ordered))))
    table = list(claims.compare(runs, ordered))
    write_text(out / "claims.csv", as_csv(table))
    if readings := list(claims.by_reading(runs, ordered)):
        write_text(out / "readings.csv", as_csv(readings))
        sections += ["## The claims under each reading of the paper", markdown(readings)]
    against_paper = ["## The paper's claims", markdown(table), *_notes(runs, ordered), *notes]
    head = "\n\n".join([*headline.sections(runs, ordered), *against_paper])
    parts = ["# The paper's evaluation, simulated", head]
    parts += ["## Counters", markdown(list(_causes(runs, ordered)))]
    parts += ["Fetches and reloads are per command; idle time and stalls are shares of VPE time."]
    write_text(out / "summary.md", "\n\n".join(parts + sections) + "\n")
    return head


def _groups(workloads: Sequence[Workload]) -> dict[str, list[Workload]]:
    groups = {
        f"{kind}, {density}": [
            each for each in workloads if (each.stand_in, each.ultra_sparse) == (stand_in, ultra)
        ]
        for kind, stand_in in (("real", False), ("stand-ins", True))
        for density, ultra in (("ultra-sparse", True), ("highly sparse", False))
    }
    return {name: group for name, group in groups.items() if group}


def _rows(runs: Runs, workloads: Sequence[Workload], experiment: Experiment) -> Iterator[dict]:
    for each in workloads:
        for series, pair in experiment.series.items():
            for metric in experiment.metrics:
                baseline, ours = (runs.figure(each, name, metric) for name in pair)
                yield _identity(each) | {
                    "series": series,
                    "metric": metric,
                    "baseline": baseline,
                    "value": ours,
                    "ratio": baseline / ours,
                    "simulated_share": runs.simulated_share(each, *pair),
                    "baseline_variant": runs.chosen(each, pair[0], metric),
                    "variant": runs.chosen(each, pair[1], metric),
                }


def _counters(runs: Runs, workloads: Sequence[Workload]) -> Iterator[dict]:
    for each in workloads:
        for variant in (name for name in VARIANTS if runs.has(each, name)):
            share = runs.simulated_share(each, variant)
            for model, costs in runs.by_model(each, variant).items():
                run = {"variant": variant, "model": model, "simulated_share": share}
                yield _identity(each) | run | costs.as_dict()


def _identity(workload: Workload) -> dict[str, Any]:
    return {name: getattr(workload, name) for name in ("label", "stand_in", "ultra_sparse")}


def _means(runs: Runs, workloads: Sequence[Workload], experiment: Experiment) -> Iterator[dict]:
    for metric in experiment.metrics:
        for series, pair in experiment.series.items():
            gains = {
                n: runs.mean_gain(group, pair, metric) for n, group in _groups(workloads).items()
            }
            if cells := {name: f"{figure(gain)}x" for name, gain in gains.items() if gain}:
                yield {"metric": metric, "series": series} | cells


def _vpe_cycles(costs: Costs) -> float:
    return costs.vpe_busy / vpe_shares(costs)["busy"]


def _causes(runs: Runs, workloads: Sequence[Workload]) -> Iterator[dict[str, str]]:
    for name, group in _groups(workloads).items():
        for variant in _CAUSES_OF:
            costs = [runs.costs(each, variant) for each in group]
            yield {"graphs": name, "format": variant} | {
                heading: f"{statistics.fmean(map(share, costs)):.1%}"
                for heading, share in _CAUSES.items()
            }


def _notes(runs: Runs, workloads: Sequence[Workload]) -> Iterator[str]:
    def labels(chosen: Callable[[Workload], bool]) -> str:
        return ", ".join(each.label for each in workloads if chosen(each))

    yield (
        "Figures are simulated, and are geometric means over graphs. `stalls` is the paper's "
        "memory model; under `bandwidth` each miss waits for the cache and the DRAM. "
        "Multipass, AWB-GCN, GCNAX and the GPU are estimates, from their order of work alone."
    )
    if varied := labels(lambda each: each.has_readings):
        yield (
            f"{len(READINGS)} other readings of the paper are run on {varied}. A "
            "range spans them and the default, and readings.csv has each."
        )
    yield f"Ultra-sparse: {labels(lambda each: each.ultra_sparse) or 'none'}."
    if large := labels(lambda each: each.large):
        yield f"The sweeps of heights, tiles, processors, blocks and numberings leave out {large}."
    if runs.sample is not None:
        main = labels(lambda each: runs.simulated_share(each, "scv-z") < 1) or "none"
        yield (
            f"Large ops are estimated from a sample of {runs.sample:,} commands; the CSV files "
            f"give each run's `simulated_share`. Graphs on which SCV-Z itself is sampled: {main}."
        )


def _plot(runs: Runs, shown: Sequence[Workload], experiment: Experiment, path: Path) -> None:
    columns = {}
    for each in shown:
        mark = "*" if runs.simulated_share(each, *experiment.variants) < 1 else ""
        columns[each.label.replace(" ", f"{mark}\n") + mark * (not each.stand_in)] = [each]
    for kind, stand_in in (("real", False), ("stand-ins", True)):
        if group := [each for each in shown if each.stand_in == stand_in]:
            columns[f"mean of\n{kind}"] = group

    plot = new_figure(max(9, 3 + 0.78 * len(columns)), 1.3 + 2.3 * len(experiment.metrics))
    panels = plot.subplots(len(experiment.metrics), squeeze=False, sharex=True)[:, 0]
    for axes, metric in zip(panels, experiment.metrics, strict=True):
        _draw_bars(axes, runs, list(columns.values()), experiment, metric)
        axes.axvline(len(shown) - 0.5, color="black", linewidth=0.8)
        axes.axvspan(-0.5, sum(each.ultra_sparse for each in shown) - 0.5, color="0.94", zorder=0)
    panels[-1].set_xticks(range(len(columns)), list(columns), fontsize=9)
    panels[-1].set_xlabel(
        "graph, by density (shaded: ultra-sparse; hatched: generated stand-in; *: sampled)"
    )
    plot.suptitle(f"{experiment.title} (simulated)")
    plot.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    plot.savefig(path, dpi=100)


def _colour(number: int) -> Any:
    """matplotlib's ten usual colours, and then their paler twins."""
    from matplotlib import colormaps

    return colormaps["tab20"](2 * number % 20 + number // 10)


def _draw_bars(
    axes: Any, runs: Runs, columns: list[list[Workload]], experiment: Experiment, metric: str
) -> None:
    from matplotlib import ticker

    width, drawn = 0.82 / len(experiment.series), [1.0]
    for number, (series, pair) in enumerate(experiment.series.items()):
        style = {"color": _colour(number), "edgecolor": "white", "linewidth": 0}
        axes.bar(0, 0, bottom=1, label=series, **style)
        for place, group in enumerate(columns):
            if gain := runs.mean_gain(group, pair, metric):
                x, hatch = place - 0.41 + (number + 0.5) * width, "///" * group[0].stand_in
                axes.bar(x, gain - 1, width, bottom=1, hatch=hatch, zorder=2, **style)
                drawn.append(gain)
    axes.set_yscale("log")
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(min(drawn) / 1.15, max(drawn) * 1.15))
    spread = max(drawn) / min(drawn)
    steps = (1,) if spread > 300 else (1, 2, 5) if spread > 6 else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8)
    axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,g}x")
    axes.minorticks_off()
    axes.axhline(1, color="black", linewidth=0.8, zorder=3)
    axes.grid(axis="y", color="0.85", linewidth=0.5, zorder=1)
    axes.set_ylabel(experiment.axis)
    axes.set_title(METRICS[metric][0], loc="left", fontsize=10)
