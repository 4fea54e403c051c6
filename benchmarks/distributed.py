"""Peak memory per rank and bytes exchanged, for full-graph inference on a stand-in graph.

A two-layer GCN runs in one process without shards, and then on each number of ranks, as processes
on this machine that talk over loopback. Every result is checked against the first. Traffic for
more ranks is projected from the rows that each part of the real partition touches.

examples:
  python benchmarks/distributed.py
  python benchmarks/distributed.py --graph arxiv --ranks 1 2 --project 4 8 --json
"""

import argparse
import json
import multiprocessing
import os
import socket
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from scv_torch import datasets
from scv_torch.bench import environment, networks, tables
from scv_torch.bench.memory_probe import peak_bytes
from scv_torch.bench.options import progress
from scv_torch.bench.race import WrongResult, largest_difference
from scv_torch.cli import arguments
from scv_torch.datasets import catalog
from scv_torch.distributed import load_shard, write_shards
from scv_torch.distributed.route import owned_range
from scv_torch.storage.partition import split_edges
from scv_torch.storage.pattern import Pattern

HEIGHT = 512
SAMPLE_EVERY = 997
FEATURE_BLOCK = 4096
ROW_BYTES = 4 * (networks.HIDDEN + networks.CLASSES)  # GCN aggregates the output of each layer


def features(nodes: slice, width: int) -> torch.Tensor:
    """Random rows that do not depend on which process makes them."""
    x = torch.empty(nodes.stop - nodes.start, width)
    for first in range(nodes.start // FEATURE_BLOCK * FEATURE_BLOCK, nodes.stop, FEATURE_BLOCK):
        block = torch.randn(FEATURE_BLOCK, width, generator=torch.Generator().manual_seed(first))
        block = block[max(nodes.start - first, 0) : nodes.stop - first]
        x[max(first - nodes.start, 0) :][: len(block)] = block
    return x


def infer(graph: Any, nodes: slice, width: int) -> dict[str, Any]:
    model, x = networks.build("gcn", width).to_scv().eval(), features(nodes, width)
    networks.infer(model, x, graph)  # the first call also exchanges degrees
    before = getattr(graph, "bytes_sent", 0)
    (out,) = networks.infer(model, x, graph)
    return {
        "peak": peak_bytes(),
        "sent": getattr(graph, "bytes_sent", 0) - before,
        "sample": out[-nodes.start % SAMPLE_EVERY :: SAMPLE_EVERY].numpy().copy(),
    }


def run_whole(folder: Path, spec: catalog.GraphSpec) -> dict[str, Any]:
    return infer(torch.load(folder / "edges.pt"), slice(0, spec.nodes), spec.features)


def run_rank(folder: Path, spec: catalog.GraphSpec, rank: int, ranks: int) -> dict[str, Any]:
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ["GLOO_SOCKET_IFNAME"] = loopback
    torch.set_num_threads(max(torch.get_num_threads() // ranks, 1))
    store = (folder / f"store-{ranks}").as_uri()
    dist.init_process_group("gloo", store, rank=rank, world_size=ranks)
    shard = load_shard(folder / str(ranks), timeout=1800)
    usage = infer(shard, shard.nodes, spec.features)
    dist.destroy_process_group()
    return usage


def count_traffic(pattern: Pattern, ranks: int) -> dict[str, Any]:
    """A rank fetches each foreign source that it touches, and sends each foreign target."""
    parts, sent = split_edges(pattern, ranks), np.zeros(ranks, np.int64)
    owned = [owned_range(pattern.rows, rank, ranks) for rank in range(ranks)]
    targets, sources = pattern.indices()
    for rank, part in enumerate(parts):
        for ends in (sources, targets):
            touched = np.zeros(pattern.rows, bool)
            touched[ends[part].numpy()] = True
            by_owner = np.array([touched[nodes.start : nodes.stop].sum() for nodes in owned])
            by_owner[rank] = 0
            if ends is sources:
                sent += by_owner
            else:
                sent[rank] += by_owner.sum()
    sizes = [len(part) for part in parts]
    return {
        "ranks": ranks,
        "largest / smallest part": f"{max(sizes) / max(min(sizes), 1):.6f}",
        **traffic((ROW_BYTES * sent).tolist()),
    }


def traffic(sent: list[int]) -> dict[str, float]:
    return {"GB sent, all ranks": sum(sent) / 1e9, "GB sent, busiest rank": max(sent) / 1e9}


def prepare(folder: Path, name: str, measured: list[int], projected: list[int]) -> list[Any]:
    progress(f"generating the {name} stand-in")
    data = datasets.stand_in(name)
    torch.save(data.edge_index, folder / "edges.pt")
    for ranks in measured:
        progress(f"writing {ranks} shard(s)")
        write_shards(data.edge_index, folder / str(ranks), ranks, data.num_nodes, HEIGHT)
    progress("counting the rows that each part touches")
    sources, targets = data.edge_index
    pattern = Pattern.from_indices(targets, sources, (data.num_nodes, data.num_nodes), HEIGHT)
    return [count_traffic(pattern, ranks) for ranks in projected]


def in_new_processes(function: Callable[..., Any], jobs: list[tuple[Any, ...]]) -> list[Any]:
    """One process a job, all at once, so that each has a peak of its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(jobs), context) as pool:
        return [future.result() for future in [pool.submit(function, *job) for job in jobs]]


def run(args: argparse.Namespace) -> None:
    spec, counts = catalog.find(args.graph), sorted(set(args.ranks))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (projection,) = in_new_processes(prepare, [(folder, args.graph, counts, args.project)])
        progress("one process without shards")
        (whole,) = in_new_processes(run_whole, [(folder, spec)])
        measured = [{"ranks": "no shards", "peak GB, largest rank": whole["peak"] / 1e9}]
        for ranks in counts:
            progress(f"{ranks} rank(s)")
            usages = in_new_processes(run_rank, [(folder, spec, r, ranks) for r in range(ranks)])
            sample = torch.from_numpy(np.concatenate([usage["sample"] for usage in usages]))
            error, relative = largest_difference(sample, torch.from_numpy(whole["sample"]))
            if not relative <= 1e-3:
                raise WrongResult(f"{ranks} ranks differ from one process by {error:.3g}")
            peaks = [usage["peak"] / 1e9 for usage in usages]
            row = {"peak GB, largest rank": max(peaks), "peak GB, smallest rank": min(peaks)}
            measured.append({"ranks": ranks, **row, **traffic([each["sent"] for each in usages])})

    label, machine = f"{spec.title} stand-in", environment.describe()
    if args.json:
        results = {"measured": measured, "projected": projection, "environment": machine}
        print(json.dumps({"version": 1, "graph": label, **results}, indent=1))
        return
    for title, rows in (("Measured", measured), ("Projected, not run", projection)):
        print(f"### {title}: one GCN inference on the {label}\n")
        print(
            tables.markdown([{key: tables.figure(row[key]) for key in row} for row in rows]), "\n"
        )
    print(f"{tables.describe_machine(machine)}.")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [name for name, spec in catalog.GRAPHS.items() if spec.communities]
    counts: dict[str, Any] = {"nargs": "+", "type": arguments.positive_int, "metavar": "N"}
    parser.add_argument("--graph", choices=names, default="products", help="default: products")
    parser.add_argument("--ranks", default=[1, 2, 4], help="to run (default: 1 2 4)", **counts)
    parser.add_argument(
        "--project", default=[2, 4, 8, 16, 32, 64], help="to count (default: 2 to 64)", **counts
    )
    arguments.add_json(parser)
    return arguments.run_script(parser, run)


if __name__ == "__main__":
    sys.exit(main())
