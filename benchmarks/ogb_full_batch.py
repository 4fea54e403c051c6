"""Full-batch training and inference on an OGB node dataset, plain PyG against to_scv().

Each model trains from the same weights, once plain and once converted, in a process of its own.
The table has the median time of an epoch and of an inference, the peak memory of each, and the
score from OGB's evaluator. The models are small and not tuned: compare the two scores with each
other, not with the leaderboard.

examples:
  python benchmarks/ogb_full_batch.py ogbn-arxiv --root data --download
  python benchmarks/ogb_full_batch.py ogbn-products --root data --model gcn sage --epochs 5 --json
"""

import argparse
import json
import multiprocessing
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch_geometric.nn import GAT, GCN, GIN, GraphSAGE
from torch_geometric.utils import to_undirected
from tqdm import trange

import scv_torch
from scv_torch.bench import environment, networks, tables
from scv_torch.bench.memory_probe import peak_bytes
from scv_torch.bench.options import MODELS, progress
from scv_torch.cli import arguments
from scv_torch.datasets import catalog, ogb_sources

DATASETS = [name for name in ogb_sources.RAW_FILES if name.startswith("ogbn")]
DIRECTED = ("ogbn-arxiv", "ogbn-mag", "ogbn-papers100M")
INFERENCES = 3


def prepare(dataset: str, root: Path, download: bool) -> dict[str, torch.Tensor]:
    data = catalog.fetch(dataset, ogb_sources.OGBNodes(dataset), root, download)
    if "train_mask" not in data:
        raise FileNotFoundError(f"{dataset} in {root} has no split/ folder")
    if dataset in DIRECTED:
        data.edge_index = to_undirected(data.edge_index, num_nodes=data.num_nodes)
    data.x = data.x.float()
    return {key: data[key] for key in ("x", "y", "edge_index", "train_mask", "test_mask")}


def build(name: str, features: int, outputs: int) -> torch.nn.Module:
    torch.manual_seed(0)
    kind = {"gcn": GCN, "sage": GraphSAGE, "gin": GIN, "gat": GAT}[name]
    return kind(features, networks.HIDDEN, 2, outputs, **({"heads": 8} if name == "gat" else {}))


def measure(path: Path, dataset: str, name: str, converted: bool, epochs: int) -> dict[str, float]:
    """Infer, train, and score. Inference goes first because a process has only one peak."""
    ogb_sources.import_ogb_offline()
    from ogb.nodeproppred import Evaluator

    data = torch.load(path)
    x, y, edge_index, train = data["x"], data["y"], data["edge_index"], data["train_mask"]
    multilabel = y.size(1) > 1
    model = build(name, x.size(1), y.size(1) if multilabel else int(y.nan_to_num().max()) + 1)
    if converted:
        scv_torch.to_scv(model)

    def timed(step: Any, count: int, label: str) -> dict[str, float]:
        seconds = []
        for _ in trange(count, desc=label, leave=False, disable=None):
            start = time.perf_counter()
            step()
            seconds.append(time.perf_counter() - start)
        return {f"{label} s": statistics.median(seconds), f"{label} peak GB": peak_bytes() / 1e9}

    def epoch() -> None:
        optimiser.zero_grad()
        out = model(x, edge_index)[train]
        if multilabel:
            F.binary_cross_entropy_with_logits(out, y[train].float()).backward()
        else:
            F.cross_entropy(out, y[train, 0].long()).backward()
        optimiser.step()

    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    model.eval()
    figures = timed(lambda: networks.infer(model, x, edge_index), INFERENCES, "inference")
    model.train()
    figures |= timed(epoch, epochs, "epoch")
    out = networks.infer(model.eval(), x, edge_index)[0][data["test_mask"]]
    predicted = out if multilabel else out.argmax(1, keepdim=True)
    scores = Evaluator(dataset).eval({"y_true": y[data["test_mask"]], "y_pred": predicted})
    return figures | {f"test {metric}": float(score) for metric, score in scores.items()}


def in_new_process(*job: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(measure, *job).result()
        except BrokenProcessPool:
            return {"note": "its process was killed, probably for lack of memory"}


def run(args: argparse.Namespace) -> None:
    rows: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.pt"
        data = prepare(args.dataset, args.root, args.download)
        (nodes, features), edges = data["x"].shape, data["edge_index"].size(1)
        torch.save(data, path)
        del data
        try:
            for name in args.model:
                needed = networks.message_bytes(name, edges, features, training=True)
                for label, converted in (("PyG", False), ("to_scv()", True)):
                    progress(f"{networks.TITLES[name]}, {label}")
                    if not converted and (shortfall := environment.memory_shortfall(needed)):
                        figures = {"note": f"not run: {shortfall}"}
                    else:
                        figures = in_new_process(path, args.dataset, name, converted, args.epochs)
                    rows.append({"model": networks.TITLES[name], "run": label, **figures})
        finally:  # an interrupted run keeps what it has
            facts = {"dataset": args.dataset, "nodes": nodes, "edges": edges, "epochs": args.epochs}
            report(facts, rows, args.json)


def report(facts: dict[str, Any], rows: list[dict[str, Any]], as_json: bool) -> None:
    machine = environment.describe()
    if as_json:
        print(json.dumps({"version": 1, **facts, "environment": machine, "runs": rows}, indent=1))
        return
    print("{dataset}: {nodes:,} nodes, {edges:,} edges, {epochs} epochs\n".format(**facts))
    print(tables.markdown([{key: tables.figure(row[key]) for key in row} for row in rows]))
    print(f"\n{tables.describe_machine(machine)}.")


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dataset", choices=DATASETS)
    parser.add_argument("--root", required=True, type=arguments.path, help="the datasets' folder")
    parser.add_argument("--download", action="store_true", help="fetch it if it is missing")
    parser.add_argument("--model", nargs="+", choices=MODELS, default=MODELS, help="default: all")
    parser.add_argument("--epochs", type=arguments.positive_int, default=50, help="default: 50")
    arguments.add_json(parser)
    return arguments.run_script(parser, run, argv)


if __name__ == "__main__":
    sys.exit(main())
