"""Reports of one stream as figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from scv_torch.hw.memory import OPERANDS
from scv_torch.hw.report import Report, vpe_shares
from scv_torch.storage.atomic import FilePath

_PANEL_INCHES = 4.5
_LABEL_INCHES = 0.2  # The height of a line.


def obstacle() -> str:
    """Why nothing can be plotted here; empty if it can."""
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        return "plots need matplotlib: pip install 'scv-torch[plot]'"
    return ""


def new_figure(
    width: float, height: float, layout: Literal["constrained"] | None = "constrained"
) -> Any:
    if reason := obstacle():
        raise ImportError(reason)
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout=layout)


def plot_reports(reports: Sequence[Report], title: str, path: Path) -> None:
    """Where each format's aggregation time goes, and what it moves."""
    figure = new_figure(11, 2.2 + 0.4 * len(reports))
    time, traffic = figure.subplots(1, 2, sharey=True)
    totals = {report.format: report.aggregation for report in reports}
    cycles = {
        name: {state: share * costs.cycles / 1e3 for state, share in vpe_shares(costs).items()}
        for name, costs in totals.items()
    }
    moved = {
        name: {
            each.replace("_", " "): getattr(costs, f"{each}_cache_bytes") / 1e6 for each in OPERANDS
        }
        for name, costs in totals.items()
    }
    _stack(time, cycles, "simulated aggregation time (thousand cycles), by the VPEs' state")
    _stack(traffic, moved, "traffic between the pads and the cache (MB)")
    time.invert_yaxis()
    time.set_ylabel("format")
    figure.suptitle(title)
    figure.savefig(path, dpi=120)


def plot_fronts(
    panels: Mapping[str, tuple[Sequence[tuple[float, float]], Sequence[int]]],
    names: Sequence[Sequence[str]],
    price: str,
    title: str,
    path: FilePath,
) -> None:
    """Each panel has every design's time and price, and the numbers of those on the Pareto front.
    `names` has each design's settings, of which the last sets its colour."""
    lines = max(len({places[n] for n in front}) for places, front in panels.values())
    height = max(_PANEL_INCHES, _LABEL_INCHES * lines)
    figure = new_figure(_PANEL_INCHES * 1.5, (height + 1) * len(panels), layout=None)
    figure.subplots_adjust(0, 0, 1, 1, hspace=1 / height)
    colours = ["".join(each[-1:]) or "design" for each in names]
    for axes, (heading, (places, front)) in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], panels.items(), strict=True
    ):
        for colour in dict.fromkeys(colours):
            own = [place for place, each in zip(places, colours, strict=True) if each == colour]
            axes.scatter(*zip(*own, strict=True), s=16, label=colour, zorder=2)
        labels = {places[number]: ", ".join(names[number]) for number in front}
        style = {"color": "black", "marker": "o", "markersize": 8, "fillstyle": "none"}
        axes.step(*zip(*labels, strict=True), where="post", label="Pareto front", **style)
        _label_beside(axes, labels)
        axes.set(xlabel="simulated time (µs)", ylabel=price)
        axes.set_title(": ".join(filter(None, (title, heading))), loc="left")
        _scale(axes, places)
    axes.legend(loc="upper left", bbox_to_anchor=(0, -0.6 / height), ncols=4, frameon=False)
    # The picture grows to hold the labels, however long they are.
    figure.savefig(Path(path).expanduser(), dpi=110, bbox_inches="tight", pad_inches=0.2)


def _label_beside(axes: Any, labels: Mapping[tuple[float, float], str]) -> None:
    """In a column to the right, in the front's order, so that none can cover another."""
    pointer = {"arrowstyle": "-", "color": "0.75", "linewidth": 0.6, "relpos": (0, 0.5)}
    for line, (place, label) in enumerate(labels.items()):
        spot = 1.04, 1 - (line + 0.5) / len(labels)
        style = {"va": "center", "fontsize": 9, "zorder": 1, "arrowprops": pointer}
        axes.annotate(label, place, spot, textcoords="axes fraction", **style)


def _scale(axes: Any, places: Sequence[tuple[float, float]]) -> None:
    """An axis whose values lie far apart is logarithmic."""
    from matplotlib import ticker

    for name, values in zip("xy", zip(*places, strict=True), strict=True):
        if max(values) > 5 * min(values) > 0:
            axes.set(**{f"{name}scale": "log"})
            axis, steps = getattr(axes, f"{name}axis"), (1, 2, 5)
            axis.set_major_locator(
                ticker.LogLocator(subs=steps[: 1 if max(values) > 500 * min(values) else 3])
            )
            axis.set_major_formatter(lambda value, _: f"{value:,.10g}")
            axis.set_minor_locator(ticker.NullLocator())


def _stack(axes: Any, bars: Mapping[str, Mapping[str, float]], label: str) -> None:
    ends = [0.0] * len(bars)
    for part in next(iter(bars.values())):
        lengths = [bar[part] for bar in bars.values()]
        if any(lengths):
            axes.barh(list(bars), lengths, left=ends, label=part)
            ends = [end + length for end, length in zip(ends, lengths, strict=True)]
    for place, end in enumerate(ends):
        axes.annotate(f" {end:,.1f}", (end, place), va="center", fontsize=8)
    axes.set_xlim(0, 1.15 * max(ends) or 1)
    axes.set_xlabel(label)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)
