"""Simulate a model on the SCV-GNN accelerator, with the formats side by side.

The model has two layers, of 128 and 16 features, and random weights. A graph without features
gets dense random ones. Several values in --set or --reorder make a sweep over all their
combinations, of scv-z unless --format names others.

formats:
  scv-z scv csr csc mp        the paper's, and the default
  csr-lanes csr-tiled         the fair CSRs: each VPE walks its own rows, also within tiles
  bcsr                        dense blocks; slow to simulate without --sample
  csr-balanced scv-strips     CSR with SCV's arbiter and prefetcher; SCV in cache-sized strips
  recorded                    the height and order of each SCVTensor in a saved --stream

examples:
  scv-torch simulate --model gcn --dataset cora     # downloads Cora into ./data
  scv-torch simulate --model gat --graph edges.csv --format scv-z csr --plot gat.png
  scv-torch simulate --dataset arxiv --stand-in --sample 500000 --config machine.toml
  scv-torch simulate --dataset cora --set height=128,512 --set vpes=4,8 --reorder none,rcm,community
  scv-torch simulate --dataset cora --set vpes=2,4,8,16 --against area --plot designs.png
  scv-torch simulate --dataset cora --backward --format csr --timeline csr.json
"""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scv_torch.bench.options import MODELS, progress
from scv_torch.cli import arguments

if TYPE_CHECKING:
    from scv_torch.bench.graphs import Graph
    from scv_torch.hw import OpStream

DEFAULT_FORMATS = ("scv-z", "scv", "csr", "csc", "mp")
DEFAULT_ROOT = Path("data")
_PLOT_TYPES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add_file(name: str, help: str) -> None:
        parser.add_argument(name, type=arguments.path, metavar="FILE", help=help)

    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--dataset",
        metavar="NAME",
        help=f"such as cora or arxiv; downloaded if it is not in --root (default: {DEFAULT_ROOT})",
    )
    source.add_argument(
        "--graph", metavar="FILE", help="an edge list, a matrix, GraphML, GML or another graph file"
    )
    source.add_argument("--stream", type=arguments.path, metavar="FILE", help="a saved op stream")
    arguments.add_root(parser)
    parser.add_argument("--stand-in", action="store_true", help="generate one for --dataset")
    parser.add_argument("--model", type=str.lower, choices=MODELS, help="(default: gcn)")
    parser.add_argument("--format", nargs="+", action="extend", metavar="NAME", help="see above")
    add_file("--config", "the machine, as TOML (default: the paper's)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="change a setting, such as vpes=4 or dram.channels=8,16",
    )
    parser.add_argument(
        "--reorder",
        action="append",
        metavar="METHODS",
        help="renumber the nodes: none, rcm or community, or several with commas",
    )
    parser.add_argument(
        "--against",
        type=str.lower,
        choices=("energy", "area"),
        help="what a sweep's table and plot trade against time (default: energy)",
    )
    parser.add_argument("--backward", action="store_true", help="simulate a training step")
    parser.add_argument(
        "--sample",
        type=arguments.positive_int,
        metavar="N",
        help="estimate each large op by timing N commands, or more if accuracy needs them",
    )
    add_file("--csv", "also write every counter of every op, or of every point of a sweep")
    add_file("--plot", f"also draw a figure ({', '.join(_PLOT_TYPES)})")
    add_file("--trace", "also write one format's DRAM requests, for Ramulator")
    add_file("--timeline", "also write what each VPE did under one format, for Perfetto")
    parser.add_argument(
        "--window",
        nargs=2,
        type=int,
        metavar=("FIRST", "END"),
        help="the timeline's cycles (default: 2,000 from the start of the first aggregation)",
    )
    add_file("--save-stream", "also write the op stream")
    arguments.add_json(parser)
    arguments.add_file_options(parser)


def run(args: argparse.Namespace) -> None:
    from scv_torch.hw import HardwareConfig, dataflows, plot, reorder, report, sweeps
    from scv_torch.hw.timeline import checked_window
    from scv_torch.storage.atomic import write_text

    # Everything is checked before the work, and not after it.
    config = HardwareConfig.from_toml(args.config) if args.config else HardwareConfig()
    settings = sweeps.parse_settings(args.set)
    machines = sweeps.machines(config, settings, args.sample, progress=True)
    methods = _listed(args.reorder or ["none"], reorder.checked_method)
    is_sweep = len(machines) * len(methods) > 1
    by_default = DEFAULT_FORMATS[:1] if is_sweep or args.timeline else DEFAULT_FORMATS
    formats = _listed(args.format or by_default, lambda name: dataflows.find(name).name)
    _check(args, len(machines) * len(methods) * len(formats))
    if args.against and not is_sweep:
        raise ValueError("--against goes with a sweep: give --set or --reorder several values")
    (_, simulator), against = machines[0], args.against or "energy"
    if args.window:
        checked_window(args.window, simulator.config)
    if args.plot and (obstacle := plot.obstacle()):
        raise ImportError(obstacle)

    title, stream = _stream(args)
    if args.save_stream:
        stream.save(args.save_stream)
    result: dict[str, Any]
    if is_sweep:
        orders: dict[str, Any] = {"formats": formats, "reorderings": methods}
        swept = sweeps.sweep(
            stream, settings, **orders, config=config, sample=args.sample, progress=True
        )
        result = {"reports": [{"sweep": chosen} | each.as_dict() for chosen, each in swept.designs]}
        table, csv = swept.table(against), swept.to_csv()
        draw = partial(swept.plot, args.plot, against, title)
    else:
        stream = stream.reordered(methods[0])
        title += f", renumbered by {methods[0]}" * (methods[0] != "none")
        reports = [
            simulator.replay(stream, format, args.trace, timeline=args.timeline, window=args.window)
            for format in formats
        ]
        result = {"reports": [each.as_dict() for each in reports]}
        table, csv = report.side_by_side(reports), report.ops_csv(reports)
        draw = partial(plot.plot_reports, reports, title, args.plot)

    print(json.dumps({"title": title} | result, indent=1) if args.json else f"{title}\n\n{table}")
    if args.csv:
        write_text(args.csv, csv)
    if args.plot:
        draw()


def _listed(words: Sequence[str], checked: Callable[[str], str]) -> list[str]:
    return list(dict.fromkeys(checked(name.strip()) for each in words for name in each.split(",")))


def _check(args: argparse.Namespace, replays: int) -> None:
    if args.dataset is None and (args.stand_in or args.root):
        raise ValueError("--stand-in and --root go with --dataset")
    if args.graph is None and arguments.file_options(args):
        raise ValueError("--columns, --first-id, --num-nodes and --bipartite go with --graph")
    if args.stream and (args.model or args.backward):
        raise ValueError("--model and --backward do not apply to a saved stream")
    for name in ("trace", "timeline"):
        if getattr(args, name) and (replays > 1 or args.sample):
            raise ValueError(f"--{name} needs exactly one --format, no sweep and no --sample")
    if args.window and not args.timeline:
        raise ValueError("--window goes with --timeline")
    if args.plot and args.plot.suffix.lower() not in _PLOT_TYPES:
        raise ValueError(f"--plot {args.plot} must end in one of {', '.join(_PLOT_TYPES)}")
    taken = {Path(p).expanduser().resolve() for p in (args.graph, args.stream, args.config) if p}
    for path in filter(None, (args.csv, args.plot, args.trace, args.timeline, args.save_stream)):
        if path.is_dir() or not path.parent.is_dir():
            raise FileNotFoundError(f"{path} must name a file in an existing folder")
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten")
        taken.add(path.resolve())


def _stream(args: argparse.Namespace) -> tuple[str, "OpStream"]:
    import torch

    from scv_torch import to_scv
    from scv_torch.bench import networks
    from scv_torch.hw import OpStream, record

    if args.stream:
        return str(args.stream), OpStream.load(args.stream)
    graph, name = _graph(args), args.model or "gcn"
    try:
        data = graph.load()
    except FileNotFoundError as error:
        # The library's advice is for Python.
        cause, offers_stand_in, _ = str(error).partition("; scv_torch.datasets.stand_in")
        advice = "; --stand-in generates a graph of its size" if offers_stand_in else ""
        raise FileNotFoundError(cause + advice) from error
    x, kind = data.x, ""
    if x is None:
        seeded = torch.Generator().manual_seed(0)
        x, kind = torch.randn(data.num_nodes, graph.features, generator=seeded), " random"
    title = (
        f"{networks.TITLES[name]} on {graph.label}: {data.num_nodes:,} nodes, "
        f"{data.num_edges:,} edges, {x.size(1):,}{kind} features"
    )
    model = to_scv(networks.build(name, x.size(1))).train(args.backward)
    with record(model, args.backward) as stream:
        (networks.train if args.backward else networks.infer)(model, x.float(), data.edge_index)
    return title + ", forward and backward" * args.backward, stream


def _graph(args: argparse.Namespace) -> "Graph":
    from scv_torch.bench import graphs
    from scv_torch.datasets import catalog

    if args.graph is not None:
        if not Path(args.graph).expanduser().exists():
            raise FileNotFoundError(f"there is no file {args.graph}; --dataset takes a name")
        graph, note = graphs.from_file(args.graph, arguments.file_options(args))
        progress(note)
        return graph
    spec = catalog.find(args.dataset)
    if not args.stand_in:
        return graphs.real(args.dataset, args.root or DEFAULT_ROOT, download=True)
    if spec.communities is None:
        raise ValueError(f"{spec.title} has no stand-in")
    progress(f"generating a stand-in for {spec.title}")
    return graphs.select([args.dataset], None, download=False, required=True)[0][0]
