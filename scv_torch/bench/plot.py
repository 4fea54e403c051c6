"""The speed-ups of one or more reports as one figure."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from scv_torch.bench import headline
from scv_torch.bench.results import Case, Report
from scv_torch.bench.tables import describe_machine

_MARKERS = "osD^"
_TICKS = (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500)


def plot_speedups(reports: Sequence[Report], path: Path, brief: bool = False) -> None:
    """Draw a panel for each table, a line for each case and a mark for each comparison.

    With `brief`, each panel has only its main comparison, and a report of scripts is one compact
    panel: every case, sorted by its gain, default and tuned.
    """
    from matplotlib.figure import Figure

    panels: list[tuple[float, Callable[[Any], None]]] = []  # the height of each, and what draws it
    for report in reports:
        if brief and headline.spreads(report.cases):
            panels.append((0.135 * len(report.cases) + 0.7, partial(_draw_scripts, report.cases)))
            continue
        panels += [
            (0.26 * len(cases) + 1.1, partial(_draw_panel, title, cases, brief))
            for title, cases in report.tables().items()
            if any(case.speedups for case in cases)
        ]
    if not panels:
        raise ValueError("these reports hold no speed-ups to plot")
    heights = [height for height, _ in panels]
    figure = Figure(figsize=(9, sum(heights) + 0.4), layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for (axes,), (_, draw) in zip(grid, panels, strict=True):
        draw(axes)
    machines = dict.fromkeys(describe_machine(report.environment) for report in reports)
    figure.supxlabel("\n".join(machines), fontsize=8, color="dimgray")
    figure.savefig(path, dpi=130)


def _draw_scripts(cases: Sequence[Case], axes: Any) -> None:
    cases = sorted(cases, key=lambda case: -case.speedups.get(headline.VS_DEFAULT, 0))
    legends = {
        heading: f"{heading}: geometric mean {spread.geometric_mean:.1f}x, "
        f"median {spread.median:.1f}x"
        for heading, spread in headline.spreads(cases).items()
    }
    _draw_marks(axes, cases, legends, size=4.5)
    axes.tick_params(labelsize=7.5)
    axes.xaxis.label.set_size(8.5)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=8.5)


def _draw_panel(title: str, cases: Sequence[Case], brief: bool, axes: Any) -> None:
    headings = dict.fromkeys(heading for case in cases for heading in case.speedups)
    _draw_marks(
        axes, cases, {heading: heading for heading in list(headings)[: 1 if brief else None]}
    )
    axes.set_title(title, loc="left", fontsize=11)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _draw_marks(axes: Any, cases: Sequence[Case], legends: dict[str, str], size: float = 6) -> None:
    """A row for each case, with a mark for each heading in `legends`."""
    everything = [1.0]
    for number, (heading, legend) in enumerate(legends.items()):
        rows = [row for row, case in enumerate(cases) if heading in case.speedups]
        ratios = [cases[row].speedups[heading] for row in rows]
        everything += ratios
        marker = _MARKERS[number % len(_MARKERS)]
        # Only the main comparison is filled, and it is drawn on top.
        style = {"markerfacecolor": "none"} if number else {"zorder": 3}
        axes.plot(ratios, rows, marker, label=legend, markersize=size, **style)
    low, high = min(everything) / 1.3, max(everything) * 1.3
    axes.axvspan(low, 1, color="0.93", zorder=0)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log")
    axes.set_xticks(_TICKS, [f"{tick:g}x" for tick in _TICKS])
    axes.minorticks_off()
    axes.set_xlim(low, high)
    axes.set_xlabel("speed-up of scv-torch (shaded: slower)")
    axes.set_yticks(range(len(cases)), [case.label for case in cases])
    axes.set_ylim(len(cases) - 0.4, -0.6)
    axes.grid(color="0.85", linewidth=0.5)
