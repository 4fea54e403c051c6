import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest

from scv_torch.cli import main
from scv_torch.datasets import catalog
from scv_torch.hw import OpStream, VPESimulator, replay_dram_trace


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
    assert report["config"]["vpes"] == 2 and report["aggregation"]["macs"] == 8 * 2 * 128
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
        ("--stream edges.csv", "not a saved op stream"),
    ],
)
def test_a_mistake_gets_one_line(capsys, line, message):
    assert simulate(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
