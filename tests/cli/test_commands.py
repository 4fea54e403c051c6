import json
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

import scv_torch
from scv_torch.bench import suites
from scv_torch.bench.results import Case, Report
from scv_torch.cli import bench, demo, main
from scv_torch.datasets import catalog

pytestmark = pytest.mark.any_size


@pytest.fixture(autouse=True)
def tiny_and_offline(monkeypatch):
    monkeypatch.setattr(catalog, "_is_reachable", lambda url: False)
    for name, spec in catalog.GRAPHS.items():
        if spec.communities:
            monkeypatch.setitem(catalog.GRAPHS, name, replace(spec, nodes=600, edges=1000))
    monkeypatch.setattr(demo, "NODES", 600)
    monkeypatch.setattr(demo, "EDGES", 1000)
    monkeypatch.setattr(demo, "SECONDS_PER_MODEL", 0)


def status_of(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


def test_info_runs_as_a_module():
    command = [sys.executable, "-m", "scv_torch", "info", "--json"]
    facts = json.loads(subprocess.check_output(command))
    assert facts["torch"] == torch.__version__
    assert facts["instruction_set"] in facts["available_instruction_sets"]


def test_info_prints_the_threads(capsys):
    assert main(["info"]) == 0
    assert ["threads", str(torch.get_num_threads())] in map(
        str.split, capsys.readouterr().out.splitlines()
    )


@pytest.mark.parametrize("command", ["demo", "bench", "info"])
def test_help_has_an_example(command, capsys):
    assert status_of([command, "--help"]) == 0
    assert f"\n  scv-torch {command}" in capsys.readouterr().out


def test_demo_prints_a_row_for_each_model(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    rows = [line.split("|") for line in out.splitlines() if line.startswith("|")][2:]
    assert [row[1].strip() for row in rows] == ["GCN", "SAGE", "GIN", "GAT"]
    assert all(float(row[5]) > 0 and float(row[6]) < 1e-3 for row in rows)
    assert "generated graph" in out


def test_demo_checks_the_vector_order_too(capsys, monkeypatch):
    def convert(model, schedule="auto"):
        if schedule == "vector":
            model.register_forward_hook(lambda module, inputs, out: out + 1)
        return model

    monkeypatch.setattr(scv_torch, "to_scv", convert)
    assert main(["demo"]) == 1
    assert "the result of vector order differs from default PyG" in capsys.readouterr().err


def test_demo_on_real_data(data_root, capsys):
    assert main(["demo", "--dataset", "cora", "--root", str(data_root), "--json"]) == 0
    cases = json.loads(capsys.readouterr().out)["cases"]
    assert [(case["graph"], case["generated"]) for case in cases] == [("Cora", False)] * 4


def test_bench_without_data_runs_the_stand_ins_and_says_what_is_missing(capsys, tmp_path):
    assert main(["bench", "--budget", "0", "--save", str(tmp_path / "out.json")]) == 0
    out = capsys.readouterr().out
    left_out = out.partition("Left out ")[2].partition(":")[0].split(", ")
    assert (len(left_out), left_out[0], left_out[-1]) == (11, "CiteSeer", "cnr-2000-shuffled")
    assert "--root" in out
    assert "\nAllocator: " in out
    labels = [case.graph for case in Report.read(tmp_path / "out.json").cases]
    assert labels == ["arxiv stand-in", "proteins stand-in", "products stand-in"]


def test_an_interrupted_bench_keeps_its_finished_cases(monkeypatch, capsys):
    def one_case(graph, options):
        yield Case("Sum", graph.label, True)
        raise KeyboardInterrupt

    monkeypatch.setitem(suites.SUITES, "kernels", suites.Suite(one_case, ["arxiv"], ()))
    assert main(["bench", "--json"]) == 130
    report = json.loads(capsys.readouterr().out)
    assert len(report["cases"]) == 1
    assert "stopped early" in report["notes"][-1]


@pytest.mark.parametrize(
    ("command", "peers"),
    [
        ("bench --peer embedding_bag embeding", "embedding_bag, sparse.mm int32"),
        ("bench --reduce min --peer embedding_bag", "sparse.mm reduce"),
        ("bench --dtype bfloat16 --peer scatter", "embedding_bag"),
        ("bench models --peer csr", "default PyG"),
        ("bench training --tuned --peer dgl", "default PyG, PyG CSR, torch.compile"),
    ],
)
def test_a_peer_that_matches_nothing_is_an_error(command, peers, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{command.split()[-1]!r} matches no peer of this run; it has {peers}" in line


def test_bench_offers_and_explains_every_suite():
    assert tuple(suites.SUITES) == bench.SUITES
    assert all(f"\n  {name} " in bench.__doc__ for name in bench.SUITES)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("dmeo", "invalid choice"),
        ("demo --dataset cora", "go together"),
        ("demo --dataset kora --root .", "unknown graph 'kora'"),
        ("demo --dataset cora --root .", "cannot be reached"),
        ("bench --graph cora", "--root DIR"),
        ("bench --graph cora --root .", "not found in"),
        ("bench --root nowhere", "not a folder"),
        ("bench --download", "needs --root"),
        ("bench --width 0", "at least 1"),
        ("bench --budget nan", "seconds"),
        ("bench --tuned", "does not apply"),
        ("bench models --instruction-set avx2", "--instruction-set does not apply"),
        ("bench --save nowhere/out.json", "existing folder"),
        ("bench fresh --graph arxiv", "blocks and molecules"),
    ],
)
def test_a_mistake_gets_one_line(command, cause, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert status_of(command.split()) in (1, 2)
    out, err = capsys.readouterr()
    (line,) = [line for line in err.splitlines() if not line.startswith("...")]
    assert cause in line
    assert out == ""
