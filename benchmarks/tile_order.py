"""Time the default plan against other orders of tiles, on graphs that overflow the caches.

Each contender is the plan's own height and groups of rows, for a weighted sum of 128 features.

example:
  python benchmarks/tile_order.py --root data cnr-2000 arxiv proteins
"""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch

from scv_torch import SCVTensor
from scv_torch.bench import environment, graphs, tables
from scv_torch.bench.race import Contender, race, speedups
from scv_torch.bench.results import Case, Report
from scv_torch.cli import arguments
from scv_torch.storage import plan

WIDTH = 128
Z, ROWS, WHOLE = "Z order", "row by row", "one tile"


def contenders(edge_index: torch.Tensor, x: torch.Tensor, size: int) -> Iterator[Contender]:
    weights, choose = torch.rand(edge_index.size(1)), plan.plan_groups
    bands = 2 * torch.get_num_threads()  # few enough for each to hold several rows of tiles
    changes: dict[str, dict[str, Any]] = {
        Z: {"tile_size": size, "order": "z", "bands": bands},
        ROWS: {"tile_size": size, "order": "row", "bands": bands},
        WHOLE: {"tile_size": 0, "bands": 24 * bands},
    }
    for name, change in changes.items():

        def changed(*problem: Any, change: dict[str, Any] = change) -> Any:
            tiling, sweep = choose(*problem)
            return tiling._replace(**change), sweep

        adj = SCVTensor.from_edge_index(edge_index, weights, (len(x), len(x)))
        with mock.patch.object(plan, "plan_groups", changed):
            adj @ x
        yield Contender(name, partial(adj.matmul, x), ours=True)


def run(args: argparse.Namespace) -> None:
    chosen, notes = graphs.select(args.graphs, args.root, download=False, required=True)
    report = Report(" ".join(["python", *sys.argv]), environment.describe(), notes=notes)
    for graph in chosen:
        data = graph.load()
        x = torch.randn(data.num_nodes, WIDTH)
        case = Case(f"Tiles of {args.tile}", graph.label, graph.generated)
        case.timings = race(list(contenders(data.edge_index, x, args.tile)), budget=10.0)
        case.speedups = speedups(
            case.timings, Z, {f"Z vs {name}": [name] for name in (ROWS, WHOLE)}
        )
        report.cases.append(case)
    print(tables.render(report))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("graphs", nargs="+", metavar="GRAPH", help="as for scv-torch bench")
    parser.add_argument("--tile", type=arguments.positive_int, default=16384, help="a power of two")
    arguments.add_root(parser)
    sys.exit(arguments.run_script(parser, run))
