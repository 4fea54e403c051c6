"""How fast the simulator is, how much memory it needs, and how far off a sample is.

Each case is one 128-wide sum aggregation, with the memory system.

examples:
  python benchmarks/simulator.py speed --root data
  python benchmarks/simulator.py scale --graph reddit
  python benchmarks/simulator.py sampling --root data --format csr scv scv-z
"""

import argparse
import itertools
import resource
import statistics
import sys
import time
from functools import partial

import torch
from torch_geometric.nn import SimpleConv

from scv_torch import to_scv
from scv_torch.bench import environment, graphs, tables
from scv_torch.cli import arguments
from scv_torch.cli.reproduce import SAMPLE
from scv_torch.hw import HardwareConfig, VPESimulator, record

WIDTH = 128
ROUNDS = 3
DEFAULT_GRAPHS = {
    "speed": ["citeseer", "pubmed", "photo", "computers", "arxiv"],
    "scale": ["reddit"],
    "sampling": [
        *("pubmed", "coauthor-cs", "photo", "twitch-de", "facebook-pages", "computers"),
        *("blogcatalog", "ogbl-ddi", "cnr-2000"),
    ],
}
CACHES_KB = (256, 2048, 32768)
SAMPLES = (SAMPLE // 4, SAMPLE)


def recorded(graph):
    data, conv = graph.load(), to_scv(SimpleConv())
    inputs = torch.randn(data.num_nodes, WIDTH), data.edge_index
    with record(conv) as stream:
        conv(*inputs)
    return stream, inputs


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def warm_seconds(call, at_least=0.5):
    """The median of calls in a row. One after other work waits for threads and caches."""
    call()
    times = []
    while len(times) < ROUNDS or sum(times) < at_least:
        times.append(seconds(call))
    return statistics.median(times)


def speed(graph, formats):
    """Beside PyG's gather and scatter."""
    stream, inputs = recorded(graph)
    calls = [partial(SimpleConv(), *inputs)]
    calls += [partial(VPESimulator().replay, stream, format) for format in formats]
    scatter, *simulated = map(warm_seconds, calls)
    for format, taken in zip(formats, simulated, strict=True):
        yield {
            "graph": graph.label,
            "format": format,
            "scatter ms": tables.figure(1e3 * scatter),
            "simulator ms": tables.figure(1e3 * taken),
            "simulator / scatter": f"{taken / scatter:.2f}x",
        }


def scale(graph, formats):
    """A whole run beside a sampled one. The peak memory includes making and recording the graph."""
    stream = recorded(graph)[0]
    for format in formats:
        exact, sampled = (
            VPESimulator(sample=sample, progress=True).replay(stream, format).aggregation
            for sample in (None, SAMPLE)
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        row = {"graph": graph.label, "format": format, "cycles": tables.figure(exact.cycles)}
        row["peak GB so far"] = tables.figure(
            peak * (1 if sys.platform == "darwin" else 1024) / 1e9
        )
        for name in ("cycles", "latency_cycles", "compute_cycles", "idle_cycles", "traffic_bytes"):
            row[f"sample's {name}"] = f"{getattr(sampled, name) / getattr(exact, name) - 1:+.1%}"
        yield row


def sampling(graph, formats):
    """The worst over the formats and the caches, for each size of sample that was not run whole."""
    stream, found = recorded(graph)[0], {sample: [] for sample in SAMPLES}
    for format, cache in itertools.product(formats, CACHES_KB):
        config = HardwareConfig(cache_bytes=1024 * cache)
        whole, taken = timed_op(VPESimulator(config), stream, format)
        for sample, cases in found.items():
            op, own = timed_op(VPESimulator(config, sample=sample), stream, format)
            if op.simulated_share < 1:
                errors = {
                    f"error in {name}": abs(getattr(op, name) / getattr(whole, name) - 1)
                    for name in ("cycles", "latency_cycles", "traffic_bytes")
                }
                shares = {"bar": op.cycles_error / op.cycles, "timed": op.simulated_share}
                is_covered = abs(op.cycles - whole.cycles) <= op.cycles_error
                cases.append((errors | shares | {"host time": own / taken}, is_covered))
    for sample, cases in found.items():
        row = {"graph": graph.label, "sample": f"{sample:,}", "sampled": str(len(cases))}
        row["within the bar"] = str(sum(is_covered for _, is_covered in cases))
        names = cases[0][0] if cases else ()
        yield row | {name: f"{max(case[name] for case, _ in cases):.1%}" for name in names}


def timed_op(simulator, stream, format):
    """The time is that of all threads."""
    start = time.process_time()
    (op,) = simulator.replay(stream, format).ops
    return op, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measure", choices=DEFAULT_GRAPHS)
    parser.add_argument("--graph", nargs="+", help="names or files")
    parser.add_argument("--format", nargs="+", default=["scv-z"], help="(default: scv-z)")
    arguments.add_root(parser)
    arguments.add_file_options(parser)
    args = parser.parse_args()
    measure = {"speed": speed, "scale": scale, "sampling": sampling}[args.measure]
    try:
        names = args.graph or DEFAULT_GRAPHS[args.measure]
        chosen, notes = graphs.select(
            names, args.root, False, bool(args.graph), arguments.file_options(args)
        )
        rows = [row for graph in chosen for row in measure(graph, args.format)]
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
    print(
        tables.markdown(rows), *notes, tables.describe_machine(environment.describe()), sep="\n\n"
    )


if __name__ == "__main__":
    main()
