"""What a replay cost: per op and in total, as a table, JSON or CSV."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from scv_torch.bench.tables import figure, markdown
from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.costs import Costs
from scv_torch.hw.files import FilePath, write_text
from scv_torch.hw.memory import OPERANDS

_VERSION = 1
VPE_STATES = {
    "vpe_busy": "busy",
    "vpe_idle": "idle",
    "vpe_bank_stall": "bank conflicts",
    "vpe_hazard_stall": "hazards",
    "vpe_feature_stall": "feature misses",
    "vpe_partial_sum_stall": "partial-sum misses",
    "vpe_bandwidth_stall": "bandwidth",
}


@dataclass(frozen=True, kw_only=True)
class OpCosts(Costs):
    layer: str
    kind: str  # "aggregation" or "combination".
    description: str
    simulated_share: float  # Below 1, the figures are scaled up from a sample.


@dataclass(frozen=True)
class Report:
    """Simulated costs. `print` it for a table.

    Attributes:
        ops: One entry per recorded op, with the fields of `aggregation`, and `layer` and `kind`.
        unmodelled: How often each (layer, operation) ran that none of the figures includes.
    """

    format: str
    config: HardwareConfig
    ops: tuple[OpCosts, ...]
    unmodelled: Mapping[tuple[str, str], int]

    @property
    def aggregation(self) -> Costs:
        return sum((op for op in self.ops if op.kind == "aggregation"), Costs())

    @property
    def combination(self) -> Costs:
        return sum((op for op in self.ops if op.kind == "combination"), Costs())

    @property
    def total(self) -> Costs:
        return sum(self.ops, Costs())

    def as_dict(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "format": self.format,
            "config": asdict(self.config),
            **{name: costs.as_dict() for name, costs in _totals(self).items()},
            "ops": [op.as_dict() for op in self.ops],
            "unmodelled": [
                {"layer": layer, "operation": operation, "calls": calls}
                for (layer, operation), calls in self.unmodelled.items()
            ],
        }

    def to_json(self, path: FilePath | None = None) -> str:
        """Returns the whole report, and also writes it if given a path."""
        return _written(json.dumps(self.as_dict(), indent=1) + "\n", path)

    def to_csv(self, path: FilePath | None = None) -> str:
        """Returns a line per op with every counter, and also writes it if given a path."""
        return _written(ops_csv([self]), path)

    def __str__(self) -> str:
        rows = [
            {"layer": op.layer, "op": f"{op.kind}: {op.description}"} | _summary(op)
            for op in self.ops
        ]
        rows += [{"layer": name} | _summary(costs) for name, costs in _totals(self).items()]
        return "\n\n".join([f"Simulated with {self.format}:", markdown(rows), _notes([self])])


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
    return "\n\n".join([*parts, _notes(reports)])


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


def _totals(report: Report) -> dict[str, Costs]:
    return {name: getattr(report, name) for name in ("aggregation", "combination", "total")}


def _written(text: str, path: FilePath | None) -> str:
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
    return lines


def _notes(reports: Sequence[Report]) -> str:
    by_layer: dict[str, list[str]] = {}
    for (layer, operation), calls in reports[0].unmodelled.items():
        by_layer.setdefault(layer, []).append(
            operation + (f" ({calls} calls)" if calls > 1 else "")
        )
    lines = ["Not modelled, and in none of these figures:"]
    lines += ["- preparing the graph, and biases, root terms and ReLUs that are fused into an op"]
    lines += [f"- {layer}: {', '.join(operations)}" for layer, operations in by_layer.items()]
    if all(op.kind != "aggregation" for op in reports[0].ops):
        lines.append("No aggregation ran on the SCV kernels; scv_torch.summary(model) tells why.")
    for report in reports:
        if (least := min(op.simulated_share for op in report.ops)) < 1:
            lines.append(f"{report.format} is sampled: as little as {least:.2%} of an op was run.")
    return "\n".join(lines)
