"""What a replay cost: per op and in total, as a table, JSON or CSV."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from scv_torch.hw.area import area_breakdown
from scv_torch.hw.config import HardwareConfig, updated
from scv_torch.hw.costs import VPE_STATES, Costs
from scv_torch.hw.memory import OPERANDS
from scv_torch.storage.atomic import FilePath, write_text
from scv_torch.tables import figure, markdown

_VERSION = 3
# What the simulator that wrote version 1 did, where there is now a choice.
_SETTINGS_OF_VERSION_1 = {"queue_whole_runs": True, "merge_all_shared_rows": True}
_NOTES_ON_VERSIONS = {
    1: "This report is from an earlier simulator. It has no energy, and its cycles come from a "
    "lower bound on the DRAM's time: replay the stream for today's figures.",
    2: "This report has version 2, in which no miss waits for the DRAM's latency and a sample has "
    "no error bar: replay the stream for today's figures.",
}
_SINCE_VERSION_3 = ("cycles_error", "traffic_bytes_error")


@dataclass(frozen=True, kw_only=True)
class OpCosts(Costs):
    layer: str
    kind: str  # "aggregation", which includes edge passes, or "combination".
    description: str
    simulated_share: float  # Below 1, the figures are scaled up from a sample.
    backward: bool = False


@dataclass(frozen=True)
class Report:
    """Simulated costs. `print` it for a table.

    Attributes:
        ops: One entry per recorded op, with the fields of `aggregation`, and `layer` and `kind`.
        unmodelled: How often each (layer, operation) ran that none of the figures includes.
        notes: What else a reader should know of this replay.
    """

    format: str
    config: HardwareConfig
    ops: tuple[OpCosts, ...]
    unmodelled: Mapping[tuple[str, str], int]
    notes: tuple[str, ...] = ()

    @property
    def aggregation(self) -> Costs:
        return sum((op for op in self.ops if op.kind == "aggregation"), Costs())

    @property
    def combination(self) -> Costs:
        return sum((op for op in self.ops if op.kind == "combination"), Costs())

    @property
    def total(self) -> Costs:
        return sum(self.ops, Costs())

    @property
    def area_breakdown(self) -> dict[str, float]:
        """The estimated square millimetres of each part of the machine."""
        return area_breakdown(self.config)

    @property
    def area_mm2(self) -> float:
        """An estimate, from the machine's sizes and `HardwareConfig.area`."""
        return sum(self.area_breakdown.values())

    def as_dict(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "format": self.format,
            "config": asdict(self.config),
            "area_mm2": self.area_mm2,
            **{name: costs.as_dict() for name, costs in _totals(self).items()},
            "ops": [op.as_dict() for op in self.ops],
            "unmodelled": [
                {"layer": layer, "operation": operation, "calls": calls}
                for (layer, operation), calls in self.unmodelled.items()
            ],
            "notes": list(self.notes),
        }

    @classmethod
    def load(cls, path: FilePath) -> "Report":
        """Reads what `to_json` wrote, in this release or an earlier one."""
        try:
            return _decode(json.loads(Path(path).expanduser().read_bytes()))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"{path} is not a report of the simulator: {error}") from error

    def to_json(self, path: FilePath | None = None) -> str:
        """Returns the whole report, and also writes it if given a path."""
        return written(json.dumps(self.as_dict(), indent=1) + "\n", path)

    def to_csv(self, path: FilePath | None = None) -> str:
        """Returns a line per op with every counter, and also writes it if given a path."""
        return written(ops_csv([self]), path)

    def __str__(self) -> str:
        rows = [
            {"layer": op.layer, "op": f"{op.kind}: {op.description}"} | _summary(op)
            for op in self.ops
        ]
        rows += [{"layer": name} | _summary(costs) for name, costs in _totals(self).items()]
        return "\n\n".join([f"Simulated with {self.format}:", markdown(rows), notes_on([self])])


def side_by_side(reports: Sequence[Report]) -> str:
    """Reports of one stream: cycles per op, and then the aggregations' counters."""
    first = reports[0]
    ops = [
        {"layer": op.layer, "op": f"{op.kind}: {op.description}"}
        | {report.format: figure(report.ops[index].cycles) for report in reports}
        for index, op in enumerate(first.ops)
    ]
    ops.append({"layer": "total"} | {each.format: figure(each.total.cycles) for each in reports})
    columns = {report.format: _details(report.aggregation) for report in reports}
    columns["(combinations)"] = _details(first.combination)
    details = [
        {"": name} | {heading: column[name] for heading, column in columns.items()}
        for name in columns[first.format]
    ]
    parts = ["Simulated cycles:", markdown(ops), "All aggregations:", markdown(details)]
    return "\n\n".join([*parts, notes_on(reports)])


def ops_csv(reports: Iterable[Report]) -> str:
    front = dict.fromkeys(("layer", "kind", "description"))
    return as_csv([{"format": r.format} | front | op.as_dict() for r in reports for op in r.ops])


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    headings = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, headings, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def vpe_shares(costs: Costs) -> dict[str, float]:
    """How the VPEs' time divides among their states."""
    whole = max(1, sum(getattr(costs, name) for name in VPE_STATES))
    return {label: getattr(costs, name) / whole for name, label in VPE_STATES.items()}


def _decode(saved: Any) -> Report:
    version, settings = saved["version"], saved["config"]
    if version not in range(1, _VERSION + 1):
        raise ValueError(f"it has version {version}, and this release reads 1 to {_VERSION}")
    if version == 1:
        settings, saved["notes"] = settings | _SETTINGS_OF_VERSION_1, []
    if version < _VERSION:
        saved["notes"].append(_NOTES_ON_VERSIONS[version])
    ops = []
    for op in saved["ops"]:
        if version == 1:
            op["dram_access_cycles"] = op["dram_active_cycles"]
        if version == 2:
            op |= dict.fromkeys(_SINCE_VERSION_3, 0)
        given = {spec: op[spec.name] for spec in fields(OpCosts) if version > 1 or spec.name in op}
        if wrong := [spec.name for spec, value in given.items() if type(value) is not spec.type]:
            raise ValueError(f"an op's {wrong[0]} is {op[wrong[0]]!r}")
        ops.append(OpCosts(**{spec.name: value for spec, value in given.items()}))
    if not ops:
        raise ValueError("it has no ops")
    unmodelled = {
        (str(e["layer"]), str(e["operation"])): int(e["calls"]) for e in saved["unmodelled"]
    }
    config, notes = updated(HardwareConfig(), settings), tuple(map(str, saved["notes"]))
    return Report(str(saved["format"]), config, tuple(ops), unmodelled, notes)


def _totals(report: Report) -> dict[str, Costs]:
    return {name: getattr(report, name) for name in ("aggregation", "combination", "total")}


def written(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_text(path, text)
    return text


def _summary(costs: Costs) -> dict[str, str]:
    return {
        "cycles": figure(costs.cycles),
        "compute": figure(costs.compute_cycles),
        "stall": figure(costs.stall_cycles),
        "idle VPE-cycles": figure(costs.idle_cycles),
        "utilisation": f"{costs.utilisation:.1%}",
        "MACs": figure(costs.macs),
        "traffic MB": figure(costs.traffic_bytes / 1e6),
        "access time": figure(costs.mean_access_time),
        "energy mJ (estimate)": figure(1e3 * costs.energy_joules),
    }


def _details(costs: Costs) -> dict[str, str]:
    lines = _summary(costs)
    lines |= {f"VPE time: {label}": f"{share:.1%}" for label, share in vpe_shares(costs).items()}
    lines["register accesses"] = figure(costs.register_reads + costs.register_writes)
    lines["SRAM accesses"] = figure(costs.sram_accesses)
    for level in ("cache", "DRAM"):
        for operand in OPERANDS:
            moved = getattr(costs, f"{operand}_{level.lower()}_bytes")
            lines[f"{level} MB: {operand.replace('_', ' ')}"] = figure(moved / 1e6)
    for part, joules in costs.energy_breakdown.items():
        lines[f"energy mJ: {part}"] = figure(1e3 * joules)
    return lines


def notes_on(reports: Sequence[Report]) -> str:
    """What the figures of these reports of one stream leave out, and how to read them."""
    by_layer: dict[str, list[str]] = {}
    for (layer, operation), calls in reports[0].unmodelled.items():
        by_layer.setdefault(layer, []).append(
            operation + (f" ({calls} calls)" if calls > 1 else "")
        )
    lines = ["Not modelled, and in none of these figures:"]
    lines += ["- preparing the graph, and work outside the model's modules, such as the loss"]
    lines += ["- biases, root terms, ReLUs and attention's dropout that are fused into an op"]
    if not any(op.backward for op in reports[0].ops):
        lines += ["- any backward pass: run it inside record(model, backward=True) to include it"]
    lines += [f"- {layer}: {', '.join(operations)}" for layer, operations in by_layer.items()]
    if all(op.kind != "aggregation" for op in reports[0].ops):
        lines.append("No aggregation was recorded; scv_torch.summary(model) tells why.")
    for report in reports:
        if (least := min(op.simulated_share for op in report.ops)) < 1:
            lines.append(_note_on_sample(report, least))
        lines += report.notes
    if len({report.area_mm2 for report in reports}) == 1:
        lines.append(f"The machine takes {figure(reports[0].area_mm2)} mm2.")
    lines.append("Energy and area are estimates, from the figures in the config.")
    return "\n".join(dict.fromkeys(lines))


def _note_on_sample(report: Report, least_share: float) -> str:
    note = f"{report.format} is sampled: as little as {least_share:.2%} of an op was timed."
    if not (total := report.total).cycles_error:
        return note
    cycles, traffic = total.cycles_error / total.cycles, total.traffic_bytes_error
    moved = f"within {traffic / total.traffic_bytes:.1%}" if traffic else "exact"
    return f"{note} The total's cycles should be within {cycles:.1%}, and its traffic {moved}."
