"""One stream on many machines: every combination of some settings, numberings and formats."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple

from tqdm import tqdm

from scv_torch.hw import dataflows, plot, reorder
from scv_torch.hw.config import HardwareConfig, differences, updated
from scv_torch.hw.dataflows import Dataflow
from scv_torch.hw.ops import plain
from scv_torch.hw.report import Report, as_csv, notes_on, written
from scv_torch.hw.simulator import VPESimulator
from scv_torch.hw.stream import OpStream
from scv_torch.storage.atomic import FilePath
from scv_torch.tables import figure, markdown

MOST_MACHINES = 4096
# What time is traded against, with the label of its axis.
PRICES = {"area": "estimated area (mm²)", "energy": "estimated energy (mJ)"}
_WORDS = {"true": True, "false": False, "none": None}
_TEXTS = ("dram.preset", "dram.mapping")


class Design(NamedTuple):
    choices: Mapping[str, Any]  # The settings that were swept, "reorder" and "format".
    report: Report


@dataclass(frozen=True)
class Sweep:
    """What `sweep` found. `print` it for a table."""

    designs: tuple[Design, ...]

    def front(self, against: str = "area") -> list[Design]:
        """The Pareto front, from the fastest design: those that no other betters in time, or in
        "area" or "energy", without being worse in the other."""
        places = self._places(against, "total")
        return [self.designs[number] for number in _unbeaten(places)]

    def plot(self, path: FilePath, against: str = "area", title: str = "") -> None:
        """Draws time against "area" or "energy", and names the designs on the Pareto front."""
        first, report = self.designs[0]
        varied = [n for n in first if any(each.choices[n] != first[n] for each in self.designs)]
        names = [[f"{n} = {_word(each.choices[n])}" for n in varied] for each in self.designs]
        parts = {"aggregation": "the aggregations", "total": "the whole model"}
        if not (report.aggregation.cycles and report.combination.cycles):
            parts = {"total": ""}
        panels = {heading: self._places(against, part) for part, heading in parts.items()}
        fronts = {heading: (places, _unbeaten(places)) for heading, places in panels.items()}
        plot.plot_fronts(fronts, names, PRICES[against], title, path)

    def to_csv(self, path: FilePath | None = None) -> str:
        """Returns every counter of each design's total, and also writes it if given a path."""
        rows = [
            {name: _word(each) if is_dataclass(each) else each for name, each in choices.items()}
            | report.total.as_dict()
            | {
                "aggregation_cycles": report.aggregation.cycles,
                "aggregation_energy_joules": report.aggregation.energy_joules,
                "simulated_share": min(op.simulated_share for op in report.ops),
                "area_mm2": report.area_mm2,
            }
            for choices, report in self.designs
        ]
        return written(as_csv(rows), path)

    def table(self, against: str = "area") -> str:
        best = set(_unbeaten(self._places(against, "total")))
        rows = [
            {name: _word(value) for name, value in choices.items()}
            | _summary(report)
            | {"unbeaten": "yes" * (number in best)}
            for number, (choices, report) in enumerate(self.designs)
        ]
        legend = (
            f"A row is unbeaten if no other is better in total time or {against} and as good in "
            "both. Slices are the aggregations' passes over the graph: narrow ones use the cache "
            "better, and the setting slice_width limits their width."
        )
        notes = notes_on([report for _, report in self.designs])
        return "\n\n".join(["Simulated:", markdown(rows), legend, notes])

    def __str__(self) -> str:
        return self.table()

    def _places(self, against: str, part: str) -> list[tuple[float, float]]:
        """Each design's time in microseconds, since clocks may differ, and its price."""
        if against not in PRICES:
            raise ValueError(f"against must be one of {', '.join(PRICES)} (got {against!r})")
        places = []
        for _, report in self.designs:
            costs = getattr(report, part)
            price = report.area_mm2 if against == "area" else 1e3 * costs.energy_joules
            places.append((costs.cycles / report.config.clock_ghz / 1e3, price))
        return places


def sweep(
    stream: OpStream,
    settings: Mapping[str, Iterable[Any]],
    *,
    formats: Iterable[str | Dataflow] = ("scv-z",),
    reorderings: Iterable[str] = ("none",),
    config: HardwareConfig | None = None,
    sample: int | None = None,
    progress: bool = False,
) -> Sweep:
    """Replays the stream on every combination of the settings, formats and reorderings.

    Args:
        settings: Each setting's values, as in `{"vpes": [4, 8], "dram.channels": [8, 16]}`.
        config: The machine whose settings are changed; by default, the paper's.
        sample, progress: As for `VPESimulator`.
    """
    if not isinstance(stream, OpStream):
        raise TypeError(f"expected an OpStream (got {type(stream).__name__})")
    swept = machines(VPESimulator(config).config, settings, sample, progress)
    orders = _by_name([dataflows.find(each) for each in _values("formats", formats)])
    methods = [reorder.checked_method(each) for each in _values("reorderings", reorderings)]
    streams = {method: stream.reordered(method) for method in methods}
    cases = list(itertools.product(swept, methods, orders))
    shown = tqdm(cases, "sweep", delay=2, leave=False, disable=not progress)
    return Sweep(
        tuple(
            Design(
                {**chosen, "reorder": method, "format": name},
                simulator.replay(streams[method], orders[name]),
            )
            for (chosen, simulator), method, name in shown
        )
    )


def machines(
    base: HardwareConfig,
    settings: Mapping[str, Iterable[Any]],
    sample: int | None,
    progress: bool,
) -> list[tuple[dict[str, Any], VPESimulator]]:
    """Each with the settings that it was given. All are made, and so checked, before any runs."""
    if not isinstance(settings, Mapping) or not all(isinstance(name, str) for name in settings):
        raise TypeError("settings must map names to lists of values, as in {'vpes': [4, 8]}")
    listed = {name: _values(name, values) for name, values in settings.items()}
    if (count := math.prod(map(len, listed.values()))) > MOST_MACHINES:
        raise ValueError(f"a sweep has at most {MOST_MACHINES:,} machines (got {count:,})")
    made = []
    for values in itertools.product(*listed.values()):
        chosen, table = dict(zip(listed, values, strict=True)), dict[str, Any]()
        for name, value in chosen.items():
            part, dot, field = name.partition(".")
            if part in chosen and dot:
                raise ValueError(f"{name} cannot be swept together with {part}")
            if dot:
                table.setdefault(part, {})[field] = value
            else:
                table[name] = value
        made.append((chosen, VPESimulator(updated(base, table), sample=sample, progress=progress)))
    return made


def parse_settings(texts: Sequence[str]) -> dict[str, list[Any]]:
    """From texts such as "height=128,512" and "dram.rc=24"."""
    settings: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if not name or not values:
            raise ValueError(f"expected NAME=VALUE or NAME=VALUE,VALUE (got {text!r})")
        if name in settings:
            raise ValueError(f"{name} is set twice; list its values with commas")
        words = values.lower().split(",")
        settings[name] = list(dict.fromkeys(_value(name, word.strip()) for word in words))
    return settings


def _by_name(orders: Sequence[Dataflow]) -> dict[str, Dataflow]:
    """Those that share a name get their place in the list after it."""
    names = [order.name for order in orders]
    return {
        order.name + f" #{place}" * (names.count(order.name) > 1): order
        for place, order in enumerate(orders, 1)
    }


def _unbeaten(places: Sequence[tuple[float, float]]) -> list[int]:
    """The numbers of the pairs that no other betters in one part and matches in the other."""
    front: list[int] = []
    for number in sorted(range(len(places)), key=places.__getitem__):
        last = places[front[-1]] if front else (math.inf, math.inf)
        if places[number][1] < last[1] or places[number] == last:
            front.append(number)
    return front


def _summary(report: Report) -> dict[str, str]:
    total = report.total
    return {
        "aggregation cycles": figure(report.aggregation.cycles),
        "slices": figure(report.aggregation.slices),
        "total cycles": figure(total.cycles),
        "traffic MB": figure(total.traffic_bytes / 1e6),
        "DRAM MB": figure(total.dram_bytes / 1e6),
        "energy mJ (estimate)": figure(1e3 * total.energy_joules),
        "area mm2 (estimate)": figure(report.area_mm2),
    }


def _values(name: str, values: Any) -> list[Any]:
    """One value stands for a list of it."""
    many = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    listed = list(itertools.islice(values, MOST_MACHINES + 1)) if many else [values]
    if not listed:
        raise ValueError(f"{name} has no values")
    return [plain(each) for each in listed]


def _word(value: Any) -> str:
    if not is_dataclass(value):
        return str(value).lower()
    name, changes = differences(value)
    return " ".join([name, *(f"{key}={each}" for key, each in changes.items())])


def _value(name: str, word: str) -> Any:
    if name in _TEXTS or f"dram.{name}" in _TEXTS or name == "dram":
        return word
    for read in (_WORDS.__getitem__, int, float):
        try:
            return read(word)
        except (KeyError, ValueError):
            continue
    raise ValueError(f"a value of {name} must be a number, true, false or none (got {word!r})")
