"""OGB's loaders, on tiny datasets in its raw layout."""

import gzip
import importlib.util
import io
import json
import os
import sys
import urllib.request
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.serialization import get_safe_globals, safe_globals
from torch_geometric.data import Data

from scv_torch.datasets import catalog, load, ogb_sources

pytestmark = [
    pytest.mark.any_size,
    pytest.mark.skipif(not importlib.util.find_spec("ogb"), reason="needs ogb"),
]

EDGES = [[0, 1], [1, 2], [3, 2], [4, 5]]
FEATURES = [[node + 0.5, -1.0] for node in range(6)]
LABELS = [[node % 2] for node in range(6)]
SPLIT = {"train": [[0], [1], [2]], "valid": [[3]], "test": [[4], [5]]}


def write(folder, tables):
    for name, rows in tables.items():
        path = folder / f"{name}.csv.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress("\n".join(",".join(map(str, r)) for r in rows).encode()))


def write_dataset(root, name):
    folder = root / f"ogbn_{name}"
    raw = {"edge": EDGES, "num-node-list": [[6]], "num-edge-list": [[4]], "node-label": LABELS}
    if name == "proteins":
        raw["edge-feat"] = [[0.5, 1.0], [1.5, 2.0], [2.5, 4.0], [3.5, 8.0]]
        raw |= {"node_species": [[9]] * 6, "node-label": [row * 112 for row in LABELS]}
    else:
        raw |= {"node-feat": FEATURES, "node_year": [[2000]] * 6}
    write(folder / "raw", raw)
    split = {"arxiv": "time", "products": "sales_ranking", "proteins": "species"}[name]
    write(folder / "split" / split, SPLIT)
    (folder / "RELEASE_v1.txt").touch()
    return folder


@pytest.mark.parametrize(("name", "both_ways"), [("arxiv", False), ("ogbn-products", True)])
def test_a_node_dataset_loads_from_raw_and_from_processed_files(name, both_ways, tmp_path, capsys):
    write_dataset(tmp_path, name.removeprefix("ogbn-"))
    expected = EDGES + [edge[::-1] for edge in EDGES if both_ways]
    for _ in range(2):
        data = load(name, tmp_path)
        assert sorted(data.edge_index.t().tolist()) == sorted(expected)
        assert (data.x.tolist(), data.y.tolist()) == (FEATURES, LABELS)
        assert data.test_mask.nonzero().tolist() == SPLIT["test"]
    assert capsys.readouterr().out == ""
    with pytest.raises(Exception, match="Weights only"):  # the allow-list is not left open
        torch.load(next(tmp_path.rglob("geometric_data_processed.pt")))


@pytest.mark.parametrize("dtype", [np.int64, np.int32, np.uint32])
def test_a_dataset_in_the_binary_layout_loads(dtype, tmp_path):
    folder = tmp_path / "ogbn_papers100M"
    write(folder / "split/time", SPLIT)
    (folder / "raw").mkdir()
    np.savez(
        folder / "raw/data.npz",
        edge_index=np.array(EDGES).T,
        num_nodes_list=np.array([7], dtype),
        num_edges_list=[4],
        node_feat=[*FEATURES, [0, 0]],
        node_year=[[2000]] * 7,
    )
    np.savez(folder / "raw/node-label.npz", node_label=[*LABELS, [np.nan]])
    allowed = set(get_safe_globals())
    for _ in range(2):
        data = catalog.fetch("papers", ogb_sources.OGBNodes("ogbn-papers100M"), tmp_path, False)
        assert (type(data.num_nodes), data.num_nodes) == (int, 7)
        assert data.edge_index.t().tolist() == EDGES
        assert data.train_mask.tolist() == [True] * 3 + [False] * 4
    assert set(get_safe_globals()) == allowed


def test_loading_leaves_the_callers_state_as_it_was(tmp_path, monkeypatch):
    def state():
        return set(get_safe_globals()), os.getenv("OUTDATED_IGNORE"), input, sys.stdout

    write_dataset(tmp_path, "arxiv")
    monkeypatch.setenv("OUTDATED_IGNORE", "mine")
    with safe_globals([Data]):
        before = state()
        load("arxiv", tmp_path)
        assert state() == before


def test_proteins_gets_the_mean_of_its_edges_features(tmp_path):
    write_dataset(tmp_path, "proteins")
    assert load("proteins", tmp_path).x[:3].tolist() == [[0.5, 1.0], [1.0, 1.5], [2.0, 3.0]]


def test_mag_becomes_one_graph_with_the_papers_first(tmp_path):
    relations = {
        ("author", "writes", "paper"): [[0, 5], [1, 0]],
        ("author", "affiliated_with", "institution"): [[1, 0]],
        ("paper", "cites", "paper"): [[2, 3]],
    }
    types = ["author", "institution", "paper"]
    raw = {
        "num-node-dict": [types, [2, 1, 6]],
        "triplet-type-list": relations,
        "nodetype-has-label": [types, [False, False, True]],
        "node-feat/paper/node-feat": FEATURES,
        "node-label/paper/node-label": LABELS,
    }
    for relation, edges in relations.items():
        folder = f"relations/{'___'.join(relation)}"
        raw |= {f"{folder}/edge": edges, f"{folder}/num-edge-list": [[len(edges)]]}
    write(tmp_path / "ogbn_mag/raw", raw)
    write(tmp_path / "ogbn_mag/split/time", {"nodetype-has-split": raw["nodetype-has-label"]})
    write(tmp_path / "ogbn_mag/split/time/paper", SPLIT)
    (tmp_path / "ogbn_mag/RELEASE_v2.txt").touch()
    data = load("mag", tmp_path)
    assert sorted(data.edge_index.t().tolist()) == [[2, 3], [6, 5], [7, 0], [7, 8]]
    assert data.x.tolist() == FEATURES + [[0, 0]] * 3
    assert data.y.tolist() == LABELS + [[-1]] * 3
    assert data.node_type.tolist() == [0] * 6 + [1, 1, 2]
    assert data.train_mask.tolist() == [True] * 3 + [False] * 6


def test_an_older_release_is_read_without_a_question(tmp_path):
    (write_dataset(tmp_path, "arxiv") / "RELEASE_v1.txt").unlink()
    assert load("arxiv", tmp_path).num_edges == 4


def test_an_incomplete_folder_is_never_erased(tmp_path, monkeypatch):
    folder = write_dataset(tmp_path, "arxiv")
    (folder / "raw/node-feat.csv.gz").unlink()
    monkeypatch.setattr(catalog, "_is_reachable", lambda url: True)
    with pytest.raises(FileNotFoundError, match=r"node-feat.*would erase"):
        load("arxiv", tmp_path)
    assert (folder / "raw/edge.csv.gz").exists()


def test_a_large_download_asks_no_question(tmp_path, monkeypatch):
    folder, archive = write_dataset(tmp_path / "server", "arxiv"), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for file in folder.rglob("*.*"):
            packed.write(file, "arxiv" / file.relative_to(folder))

    class Response(io.BytesIO):
        def info(self):
            return {"Content-Length": 2**31}

    monkeypatch.setattr(urllib.request, "urlopen", lambda *a, **k: Response(archive.getvalue()))
    assert load("arxiv", tmp_path / "data").num_edges == 4


def test_ogbs_version_check_is_switched_off(tmp_path):
    write_dataset(tmp_path, "arxiv")
    load("arxiv", tmp_path)
    assert sys.modules["ogb.version"].check_outdated is None


@pytest.fixture(scope="module")
def benchmark():
    path = Path(__file__).parents[2] / "benchmarks" / "ogb_full_batch.py"
    spec = importlib.util.spec_from_file_location("ogb_full_batch", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize(("name", "score"), [("arxiv", "test acc"), ("proteins", "test rocauc")])
def test_the_benchmark_scores_both_runs(name, score, benchmark, tmp_path, monkeypatch, capsys):
    write_dataset(tmp_path, name)
    monkeypatch.setattr(benchmark, "in_new_process", benchmark.measure)
    assert benchmark.main([f"ogbn-{name}", "--root", str(tmp_path), "--epochs", "2", "--json"]) == 0
    runs = json.loads(capsys.readouterr().out)["runs"]
    assert [run["run"] for run in runs] == ["PyG", "to_scv()"] * 4
    assert all(0 <= run[score] <= 1 and run["epoch peak GB"] > 0 for run in runs)
    assert runs[0][score] == runs[1][score]


def test_the_benchmark_names_missing_data(benchmark, tmp_path, capsys):
    assert benchmark.main(["ogbn-mag", "--root", str(tmp_path)]) == 1
    assert "ogbn-mag is not in" in capsys.readouterr().err
