import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest

from scv_torch.cli import main
from scv_torch.datasets import catalog
from scv_torch.hw import DRAMConfig, HardwareConfig, OpStream, VPESimulator, replay_dram_trace


@pytest.fixture(autouse=True)
def offline_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(catalog, "_is_reachable", lambda url: False)
    monkeypatch.setitem(
        catalog.GRAPHS, "arxiv", replace(catalog.GRAPHS["arxiv"], nodes=600, edges=900)
    )
    monkeypatch.chdir(tmp_path)
    Path("edges.csv").write_text("source,target\n0,1\n1,2\n2,0\n3,1\n")


def simulate(line):
    return main(["simulate", *line.split()])


def test_cora_with_the_formats_side_by_side(data_root, capsys):
    assert simulate(f"--model gcn --dataset cora --root {data_root}") == 0
    out = capsys.readouterr().out
    assert "GCN on Cora: 2,708 nodes" in out and "sum of 13,264 non-zeros x 128" in out
    assert "(1.3% non-zero)" in out and "Not modelled" in out
    assert all(f" {format} |" in out for format in ("scv-z", "scv", "csr", "csc", "mp"))


def test_a_users_graph_and_every_export(capsys):
    Path("machine.toml").write_text("vpes = 2")
    files = "--csv a.csv --plot a.png --trace a.gz --save-stream a.scvops --config machine.toml"
    assert simulate(f"--graph edges.csv --model gat --format csr --json {files}") == 0
    out, err = capsys.readouterr()
    assert "Read 4 nodes and 4 edges" in err
    (report,) = json.loads(out)["reports"]
    assert report["config"]["vpes"] == 2
    assert [op["macs"] for op in report["ops"] if "attention" in op["description"]] == [8 * 128] * 2
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert sum(int(row["cycles"]) for row in rows) == report["total"]["cycles"]
    assert replay_dram_trace("a.gz").requests * 64 == report["total"]["dram_bytes"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")

    assert simulate("--stream a.scvops --format scv-z --json --csv b.csv") == 0
    replayed = VPESimulator().replay(OpStream.load("a.scvops"))
    assert json.loads(capsys.readouterr().out)["reports"] == [
        json.loads(replayed.to_json("c.json"))
    ]
    assert Path("b.csv").read_text() == replayed.to_csv()
    assert Path("c.json").read_text() == replayed.to_json()


def test_a_sweep(capsys):
    line = "--dataset arxiv --stand-in --set height=128,1024 --set dram.rc=24,200 --set vpes=4"
    assert simulate(f"{line} --reorder none,rcm --csv a.csv --plot a.png --save-stream a") == 0
    out, rows = capsys.readouterr().out, list(csv.DictReader(Path("a.csv").read_text().split()))
    assert len(rows) == out.count("| scv-z ") == 8 and "(estimate)" in out and "| yes" in out
    last = [rows[-1][name] for name in ("height", "dram.rc", "reorder")]
    config = HardwareConfig(height=1024, vpes=4, dram=DRAMConfig(rc=200))
    expected = VPESimulator(config).replay(OpStream.load("a").reordered("rcm")).total
    assert last == ["1024", "200", "rcm"] and int(rows[-1]["cycles"]) == expected.cycles
    assert float(rows[-1]["energy_joules"]) == expected.energy_joules
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_of_drams_against_area(capsys):
    drams = "--set dram.preset=hbm2,DDR4 --set dram.mapping=row-bank-group-channel-column"
    assert simulate(f"--graph edges.csv {drams} --against area --plot a.svg --json") == 0
    reports = json.loads(capsys.readouterr().out)["reports"]
    assert [each["config"]["dram"]["channels"] for each in reports] == [8, 1]
    assert reports[0]["area_mm2"] > reports[1]["area_mm2"] and "area" in Path("a.svg").read_text()


def test_a_training_step_and_its_timeline(capsys):
    assert simulate("--graph edges.csv --backward --timeline a.json --window 5 50 --json") == 0
    (report,) = json.loads(capsys.readouterr().out)["reports"]
    assert [op["backward"] for op in report["ops"]] == [False] * 4 + [True] * 5
    assert json.loads(Path("a.json").read_text())["otherData"]["window"] == [5, 50]


def test_a_stand_in_is_labelled(capsys):
    assert simulate("--dataset arxiv --stand-in --format scv") == 0
    assert "arxiv stand-in: 600 nodes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--dataset arxiv", "--stand-in generates"),
        ("--dataset cora --stand-in", "no stand-in"),
        ("--dataset nope", "unknown graph"),
        ("--graph cora", "--dataset takes a name"),
        ("--graph edges.csv --format coo", "one of scv-z"),
        ("--graph edges.csv --trace a", "exactly one --format"),
        ("--graph edges.csv --csv edges.csv", "overwritten"),
        ("--graph edges.csv --csv missing/a.csv", "existing folder"),
        ("--graph edges.csv --plot a.txt", ".png"),
        ("--graph edges.csv --config edges.csv", "line 1"),
        ("--graph edges.csv --set vpe=4", "did you mean 'vpes'"),
        ("--graph edges.csv --set rc=30", "did you mean 'dram.rc'"),
        ("--graph edges.csv --set vpes", "NAME=VALUE"),
        ("--graph edges.csv --set vpes=4,0", "from 1 to 256"),
        ("--graph edges.csv --set vpes=4k", "must be a number"),
        ("--graph edges.csv --set vpes.x=4", "whole number"),
        ("--graph edges.csv --set vpes=4 --set vpes=8", "set twice"),
        ("--graph edges.csv --set dram=hbm2", "dram.preset takes"),
        ("--graph edges.csv --set mapping=row", "did you mean 'dram.mapping'"),
        ("--graph edges.csv --against area", "goes with a sweep"),
        ("--graph edges.csv --reorder metis", "none, rcm, community"),
        ("--graph edges.csv --set vpes=4,8 --timeline a", "no sweep"),
        ("--graph edges.csv --timeline a --window 9 3", "later one"),
        ("--graph edges.csv --window 0 3", "goes with --timeline"),
        ("--stream edges.csv", "not a saved op stream"),
    ],
)
def test_a_mistake_gets_one_line(capsys, line, message):
    assert simulate(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
