"""A report as Markdown tables."""

import statistics
from collections.abc import Sequence
from typing import Any

from scv_torch.bench import headline
from scv_torch.bench.results import Case, Report, Timing
from scv_torch.tables import figure, markdown

_MAX_INLINE_FACTS = 2


def render(report: Report) -> str:
    parts = []
    for title, cases in report.tables().items():
        parts += [f"### {title}", *_case_tables(cases), _footnotes(cases)]
    if summary := _summary(report.cases):
        parts += ["### All scripts", summary]
    parts += [*report.notes, f"`{report.command}` on {describe_machine(report.environment)}."]
    return "\n\n".join(filter(None, parts))


def render_brief(report: Report) -> str:
    """Only each case's main speed-up, with a column for each table; scripts get a row each."""
    if summary := _summary(report.cases):
        return f"{_script_table(report)}\n\n{summary}\n\n`{report.command}`"
    rows: dict[str, dict[str, str]] = {}
    for title, cases in report.tables().items():
        heading = next((heading for case in cases for heading in case.speedups), "")
        for case in cases:
            cell = f"{case.speedups[heading]:.2f}x" if heading in case.speedups else "not run"
            rows.setdefault(case.label, {"graph": case.label})[title] = cell
        for mean in _means(cases):
            rows.setdefault(mean["graph"], {"graph": mean["graph"]})[title] = mean.get(heading, "")
    return f"{markdown(list(rows.values()))}\n\n`{report.command}`"


def describe_machine(environment: dict[str, Any]) -> str:
    template = (
        "{cpu} ({instruction_set}), {threads} thread(s), torch {torch}, PyG {torch_geometric}"
    )
    return template.format(**environment)


def _script_table(report: Report) -> str:
    headings = headline.spreads(report.cases)
    rows = [
        {
            "group": title.removeprefix(headline.TABLE_PREFIX),
            "graph": case.graph,
            "model": case.model,
            "PyG ms": _time(case.timings.get("default PyG")),
        }
        | {h: f"{case.speedups[h]:.2f}x" if h in case.speedups else "not run" for h in headings}
        for title, cases in report.tables().items()
        for case in cases
    ]
    return markdown(rows)


def _summary(cases: Sequence[Case]) -> str:
    """Over all the scripts, and again without those on generated graphs. Empty for other suites."""
    scripts = list(filter(headline.is_script, cases))
    groups = {"all": scripts}
    if any(case.generated for case in scripts):
        groups["on real graphs"] = [case for case in scripts if not case.generated]
    rows = [
        {
            "scripts": name,
            "speed-up": heading,
            "cases": f"{spread.cases}" + (f" of {len(group)}" if spread.cases < len(group) else ""),
            "geometric mean": f"{spread.geometric_mean:.2f}x",
            "median": f"{spread.median:.2f}x",
            "range": f"{spread.lowest:.2f}x to {spread.highest:.2f}x",
        }
        for name, group in groups.items()
        for heading, spread in headline.spreads(group).items()
    ]
    return markdown(rows) if rows else ""


def _case_tables(cases: Sequence[Case]) -> list[str]:
    timed = dict.fromkeys(name for case in cases for name in case.timings)
    compared = dict.fromkeys(heading for case in cases for heading in case.speedups)
    rows, details = [], []
    for case in cases:
        key = {"graph": case.graph} | ({"model": case.model} if case.model else {})
        times = {f"{name} ms": _time(case.timings.get(name)) for name in timed}
        ratios = {h: f"{case.speedups[h]:.2f}x" if h in case.speedups else "" for h in compared}
        rows.append(key | times | ratios)
        details.append(key | {heading: figure(value) for heading, value in case.facts.items()})
    if timed and any(len(case.facts) > _MAX_INLINE_FACTS for case in cases):
        return [markdown(rows + _means(cases)), markdown(details)]
    joined = [row | facts for row, facts in zip(rows, details, strict=True)]
    return [markdown(joined + _means(cases))]


def _time(timing: Timing | None) -> str:
    if timing is None:
        return ""
    if not timing.samples:
        return "not run" if timing.note.startswith("not run") else "-"
    return figure(1e3 * timing.seconds) + ("*" if timing.note else "")


def _means(cases: Sequence[Case]) -> list[dict[str, str]]:
    """Generated graphs never enter the real graphs' geometric mean."""
    rows = []
    for kind, generated in (("real", False), ("generated", True)):
        group = [case for case in cases if case.generated == generated]
        row = {}
        for heading in dict.fromkeys(heading for case in group for heading in case.speedups):
            ratios = [case.speedups[heading] for case in group if heading in case.speedups]
            partial = f" ({len(ratios)} of {len(group)})" if len(ratios) < len(group) else ""
            row[heading] = f"{statistics.geometric_mean(ratios):.2f}x{partial}"
        if row and len(cases) > 1:
            rows.append({"graph": f"geometric mean, {kind} graphs"} | row)
    return rows


def _footnotes(cases: Sequence[Case]) -> str:
    """One line for each contender and remark, naming the cases that it applies to."""
    where: dict[str, list[str]] = {}
    for case in cases:
        for name, timing in case.timings.items():
            if timing.note:
                mark = "\\* " if timing.samples else ""
                where.setdefault(f"{mark}{name}, {timing.note}", []).append(case.label)
    return "\n".join(f"- {remark} ({'; '.join(labels)})" for remark, labels in where.items())
