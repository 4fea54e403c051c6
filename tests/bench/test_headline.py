import json
import re

import pytest

from scv_torch.bench import environment, headline, tables
from scv_torch.bench.plot import plot_speedups
from scv_torch.bench.results import Case, Report

DEFAULT, TUNED = "vs default PyG", "vs tuned PyG"


@pytest.fixture
def report():
    cases = [
        Case("Training step: heavy", "Photo", False, "middle", {}, {DEFAULT: 2, TUNED: 1}),
        Case("Training step: small", "molecules", True, "worst", {}, {DEFAULT: 0.5, TUNED: 0.5}),
        Case("Training step: links", "Cora", False, "best", {}, {DEFAULT: 27, TUNED: 16}),
    ]
    return Report("scv-torch bench scripts", environment.describe(), cases)


def rows(text):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]


@pytest.mark.parametrize("render", [tables.render, tables.render_brief])
def test_the_summary_covers_every_group_and_generated_graphs(report, render):
    found = rows(render(report))
    assert ["all", DEFAULT, "3", "3.00x", "2.00x", "0.50x to 27.00x"] in found
    assert ["all", TUNED, "3", "2.00x", "1.00x", "0.50x to 16.00x"] in found
    assert ["on real graphs", TUNED, "2", "4.00x", "8.50x", "1.00x to 16.00x"] in found


def test_the_summary_says_when_cases_are_missing_from_it(report):
    del report.cases[0].speedups[TUNED]
    found = rows(tables.render_brief(report))
    assert ["heavy", "Photo", "middle", "", "2.00x", "not run"] in found
    assert ["all", TUNED, "2 of 3"] in [row[:3] for row in found]


def test_the_json_has_the_summary_and_reads_back(report, tmp_path):
    expected = {"cases": 3, "geometric_mean": 2, "median": 1, "lowest": 0.5, "highest": 16}
    assert json.loads(report.to_json())["summary"][TUNED] == pytest.approx(expected)
    (tmp_path / "report.json").write_text(report.to_json())
    assert Report.read(tmp_path / "report.json") == report


def test_recycled_memory_alone_in_an_older_report_is_not_called_tuned(report, tmp_path):
    stored = json.loads(report.to_json().replace(TUNED, "vs default PyG, recycled"))
    del stored["summary"]
    (tmp_path / "report.json").write_text(json.dumps(stored))
    older = Report.read(tmp_path / "report.json")
    assert list(headline.spreads(older.cases)) == [DEFAULT]
    assert "recycled" in tables.render(older) and TUNED not in tables.render_brief(older)


def test_other_suites_have_no_summary(report):
    for case in report.cases:
        case.table = "Training step (forward and backward)"
    assert "median" not in tables.render(report) + tables.render_brief(report) + report.to_json()


def test_the_brief_plot_is_one_panel_sorted_by_gain(report, tmp_path):
    pytest.importorskip("matplotlib")
    plot_speedups([report], tmp_path / "plot.svg", brief=True)
    text = (tmp_path / "plot.svg").read_text()
    assert text.count('id="axes_') == 1
    assert re.findall(r", (best|middle|worst)", text) == ["best", "middle", "worst"]
    assert f"{TUNED}: geometric mean 2.0x, median 1.0x" in text
