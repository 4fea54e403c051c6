"""Small random datasets in the layout in which OGB's downloads are unpacked."""

from pathlib import Path

import numpy as np
import ogb
import pandas as pd
import torch

_KINDS = {"ogbn": "node", "ogbl": "link", "ogbg": "graph"}


def write(root, name, nodes=300, edges=2000, graphs=120):
    """`graphs` is the number of molecules, which have twelve atoms each."""
    kind, rng = _KINDS[name[:4]], np.random.default_rng(0)
    table = Path(ogb.__file__).parent / f"{kind}proppred" / "master.csv"
    about = pd.read_csv(table, index_col=0, keep_default_na=False)[name]
    folder = Path(root) / name.replace("-", "_")
    raw, split = folder / "raw", folder / "split" / about["split"]
    raw.mkdir(parents=True), split.mkdir(parents=True)
    (folder / f"RELEASE_v{about['version']}.txt").touch()
    graphs, nodes, edges = (graphs, 12, 13) if kind == "graph" else (1, nodes, edges)

    def features(rows, width, of_molecules):
        return (
            rng.integers(2, size=(rows, of_molecules)) if graphs > 1 else rng.random((rows, width))
        )

    pairs = rng.integers(nodes, size=(graphs * edges, 2))
    files = {"edge": pairs, "num-node-list": [nodes] * graphs, "num-edge-list": [edges] * graphs}
    if about["has_node_attr"] == "True":
        files["node-feat"] = features(graphs * nodes, 32, 9)
    if about["has_edge_attr"] == "True":
        files["edge-feat"] = features(graphs * edges, 8, 3)
    for of, rows in (("node", nodes), ("edge", edges)):
        for extra in {*about[f"additional {of} files"].split(",")} - {"None"}:
            files[extra] = rng.integers(1, 5, rows)
    if kind == "link":
        for part, some in zip(
            ("train", "valid", "test"), np.split(pairs, [-400, -200]), strict=True
        ):
            arrays = {"edge": some, "edge_neg": rng.integers(nodes, size=(200, 2))}
            torch.save(arrays, split / f"{part}.pt", _use_new_zipfile_serialization=False)
    else:
        count = graphs if kind == "graph" else nodes
        shape = count, int(about["num tasks"])
        files[f"{kind}-label"] = rng.integers(int(about["num classes"]), size=shape)
        for part, some in zip(
            ("train", "valid", "test"), np.array_split(np.arange(count), 3), strict=True
        ):
            _save(some, split / part)
    for file, array in files.items():
        _save(array, raw / file)


def _save(array, path):
    pd.DataFrame(array).to_csv(f"{path}.csv.gz", header=False, index=False)
