import csv
import json
from collections import Counter
from functools import partial

import pytest

from scv_torch import datasets
from scv_torch.cli import main
from scv_torch.hw import HardwareConfig, VPESimulator
from scv_torch.hw.area import area_breakdown
from scv_torch.reproduce import claims, workloads
from scv_torch.reproduce.experiments import EXPERIMENTS
from scv_torch.reproduce.readings import READINGS
from scv_torch.reproduce.runs import Runs
from scv_torch.reproduce.variants import BEST, VARIANTS
from scv_torch.tables import figure


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_quick_run_is_interrupted_resumes_and_writes_everything(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(workloads, "QUICK_SIZES", {"sparse": (2400, 3000), "dense": (600, 3000)})
    replay, calls = VPESimulator.replay, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return replay(*arguments)

    monkeypatch.setattr(VPESimulator, "replay", interrupted_once)
    command = ["reproduce", "--quick", "--out", str(tmp_path), "--json"]
    assert main(command) == 130
    assert main(command) == 0
    designs = len(rows_of(tmp_path / "designs.csv"))
    assert designs >= 100 and (tmp_path / "designs.png").exists()
    assert len(calls) == 2 * sum(not each.is_reading for each in VARIANTS.values()) + 1 + designs

    table = json.loads(capsys.readouterr().out)
    assert table == rows_of(tmp_path / "claims.csv")
    assert all(row["verdict, stand-ins"] and not row["real"] for row in table)
    for name, experiment in EXPERIMENTS.items():
        if name == "memories":  # Only real graphs have them.
            continue
        rows = rows_of(tmp_path / f"{name}.csv")
        assert len(rows) == 2 * len(experiment.series) * len(experiment.metrics)
        assert all("stand-in" in row["label"] for row in rows)
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    # The first claim, traced back to the counters of the four models.
    counters = [row for row in rows_of(tmp_path / "counters.csv") if row["ultra_sparse"] == "True"]
    assert {row["model"] for row in counters} == {"gcn", "sage", "gin", "gat"}
    csr, scv = (
        sum(int(row["compute_cycles"]) for row in counters if row["variant"] == variant)
        for variant in ("csr", "scv")
    )
    assert table[0]["stand-ins"] == f"{csr / scv:.2f}x"

    # The headline, likewise.
    def fewest_cycles(best):
        totals = Counter()
        for row in counters:
            totals[row["variant"]] += int(row["cycles"])
        return min(totals[name] for name in BEST[best])

    lead = figure(fewest_cycles("best csr") / fewest_cycles("best scv-z"))
    summary = (tmp_path / "summary.md").read_text()
    line = next(line for line in summary.splitlines() if "best scv-z over best csr" in line)
    assert f"{lead}x" in line.split("|")[-2]
    assert summary.index("best CSR") < summary.index("best order") < summary.index("claims")

    assert main([*command, "--sample", "99"]) == 1
    assert "another sample" in capsys.readouterr().err


@pytest.mark.parametrize("content", ["", "[]", '{"settings": 1}'])
def test_a_damaged_record_is_named_and_kept(tmp_path, capsys, content):
    (tmp_path / "runs.json").write_text(content)
    assert main(["reproduce", "--quick", "--out", str(tmp_path)]) == 1
    assert "runs.json is damaged" in capsys.readouterr().err
    assert (tmp_path / "runs.json").read_text() == content


@pytest.mark.parametrize(
    ("ours", "paper", "expected"),
    [
        (5.9, 7.0, "within 25%"),
        (5.0, 7.0, "same direction"),
        (9.0, 7.0, "same direction"),
        (0.95, 1.04, "not reproduced"),  # Close, but a loss.
        (1.04, 1.36, "same direction"),  # Hardly a gain.
    ],
)
def test_verdicts(ours, paper, expected):
    assert claims.verdict(ours, paper) == expected


def test_a_claims_range_spans_the_readings(tmp_path, monkeypatch):
    for name in [
        name
        for name in VARIANTS
        if name.partition(",")[0] not in ("csr", "scv-z") or VARIANTS[name].is_candidate
    ]:
        monkeypatch.delitem(VARIANTS, name)
    overall = [claim for claim in claims.CLAIMS if claim.text == "Overall over CSR"]
    monkeypatch.setattr(claims, "CLAIMS", overall)
    graph = partial(datasets.community_graph, 700, 1500, 4)
    chosen = [workloads.Workload("small", False, 700, 1500, 16, graph)]
    runs = Runs(tmp_path / "runs.json", 1 << 10)
    runs.complete(chosen)
    table, by_reading = (next(rows(runs, chosen)) for rows in (claims.compare, claims.by_reading))
    gains = sorted(
        (by_reading[name] for name in ("default", *READINGS)), key=lambda x: float(x[:-1])
    )
    assert table["range, real"] == f"{gains[0]} to {gains[-1]}" and gains[0] != gains[-1]

    stream, config = chosen[0].record(), HardwareConfig(prefetch_rows=0)
    csr, scv = (
        VPESimulator(config).replay(stream, f).total.latency_cycles for f in ("csr", "scv-z")
    )
    assert by_reading["no prefetching"] == f"{csr / scv:.2f}x"


def test_real_graphs_are_used_where_present_and_the_rest_are_labelled(data_root):
    found, _ = workloads.of_paper(None, data_root, download=False)
    assert [each.label for each in found if not each.stand_in] == [
        "CiteSeer",
        "Pubmed",
        "Photo",
        "Computers",
    ]
    assert [each.label.endswith("stand-in") for each in found if each.stand_in] == [True] * 6
    assert sum(each.ultra_sparse for each in found) == 6 and sum(each.large for each in found) == 4


def test_the_orders_that_are_compared_have_one_area():
    compared = EXPERIMENTS["best-order"].variants | EXPERIMENTS["best-csr"].variants
    configs = [VARIANTS[name].config for each in compared for name in BEST.get(each, [each])]
    assert all(area_breakdown(each) == area_breakdown(HardwareConfig()) for each in configs)


def test_without_data_the_missing_graphs_are_named():
    found, notes = workloads.of_paper(None, None, download=False)
    assert len(found) == 6 and "Left out CiteSeer" in notes[0]
