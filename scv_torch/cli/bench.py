"""Time scv-torch beside its peers, and print Markdown tables.

suites:
  kernels     one aggregation against embedding_bag, torch.sparse.mm and scatter (the default);
              also against torch-scatter and DGL, where they are installed
  models      inference of GCN, SAGE, GIN and GAT against plain PyG
  training    a forward and backward step of the same models
  scripts     a training step of 29 everyday scripts, each on its own graph, and their mean,
              median and range
  conversion  building the matrix against to_torch_csr_tensor, and the bytes kept
  fresh       a new graph at every call (graphs: blocks, molecules)
  sampling    the neighbours of a mini-batch, and random walks, against pyg-lib and torch-cluster
              if they are installed
  geometry    knn_graph against SciPy and cdist; radius_graph and fps against torch-cluster
  scatter     scatter_softmax, segment_csr and scatter_max, against torch-scatter if it is installed
  threads     two threads against one
  memory      peak memory of GCN and GAT, up to the size of Reddit
  messages    compiled messages against our own GATConv and product, and the time to compile
  autocast    a training step under bfloat16 autocast, against PyG's and our own in float32
  scaling     a training step on two threads against one

graphs:
  real, from --root:    cora citeseer pubmed photo computers ogbl-ddi
  real, in ROOT/edges:  coauthor-cs facebook-pages twitch-de blogcatalog cnr-2000
                        cnr-2000-shuffled (the same with its ids permuted)
  real or a stand-in:   corafull arxiv mag proteins products reddit
                        (a labelled stand-in, unless it is in --root or --download is given)
  generated:            star
  your own file:        an edge list or a matrix (CSV, TSV or spaces), Matrix Market, GraphML,
                        GEXF, GML, DIMACS, SIF, .npy or .npz

Every result is checked before it is timed. A whole suite takes a few minutes, and several times as
long with --tuned. In models, training, scripts, fresh and memory, default PyG has glibc's default;
elsewhere glibc recycles memory for all.

examples:
  scv-torch bench --graph arxiv
  scv-torch bench models --graph edges.csv.gz
  scv-torch bench --graph ratings.csv --columns user item --bipartite
  scv-torch bench kernels --root data --download --width 16 128 --reduce sum max
  scv-torch bench models --root data --tuned --model gcn gat --save models.json
  scv-torch bench scripts --root data --tuned
"""

import argparse
from dataclasses import fields

from scv_torch.bench.options import EDGE_MODELS, MODELS, Options, progress
from scv_torch.cli import arguments

SUITES = (
    "kernels",
    "models",
    "training",
    "scripts",
    "conversion",
    "fresh",
    "sampling",
    "geometry",
    "scatter",
    "threads",
    "memory",
    "messages",
    "autocast",
    "scaling",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add_list(name: str, help: str, **details: object) -> None:
        details.setdefault("type", str.lower)
        details.setdefault("nargs", "+")
        parser.add_argument(name, action="extend", help=help, **details)  # type: ignore[arg-type]

    count = {"type": arguments.positive_int, "metavar": "N"}
    parser.add_argument(
        "suite", nargs="?", default="kernels", choices=SUITES, metavar="SUITE", help="see above"
    )
    add_list("--graph", "names or files (default: the suite's own)", type=str, metavar="GRAPH")
    arguments.add_root(parser)
    parser.add_argument("--download", action="store_true", help="fetch missing graphs into --root")
    add_list(
        "--model",
        "models to run (default: the first four; for memory, gcn and gat)",
        choices=(*MODELS, *EDGE_MODELS),
    )
    parser.add_argument(
        "--tuned",
        action="store_true",
        default=None,
        help="also race with recycled memory and, on another maker's x86 CPU, MKL's kernels for "
        "Intel's, which needs a C compiler. There PyG runs plain, with a CSR adj_t, and with "
        "torch.compile, which is slow to start (for scripts: plain, and torch.compile on the "
        "heavy group)",
    )
    add_list("--width", "numbers of features (default: 128)", **count)
    add_list("--reduce", "reductions (default: sum)", choices=("sum", "mean", "max", "min"))
    add_list(
        "--dtype", "feature types (default: float32)", choices=("float32", "bfloat16", "float16")
    )
    add_list(
        "--height",
        "heights to try for the vector order (default: automatic; with no value, skip it)",
        nargs="*",
        **count,
    )
    add_list("--peer", "run only the peers whose name contains one of these", metavar="TEXT")
    parser.add_argument(
        "--instruction-set",
        type=str.lower,
        choices=("avx2",),
        help="hold our kernels and the peers to this (default: the best that each has)",
    )
    parser.add_argument(
        "--budget",
        type=arguments.seconds,
        metavar="SECONDS",
        help=f"time for each case, which gets three rounds at least (default: {Options.budget})",
    )
    parser.add_argument(
        "--save", type=arguments.path, metavar="FILE", help="also write JSON, after every case"
    )
    arguments.add_json(parser)
    arguments.add_file_options(parser)


def run(args: argparse.Namespace) -> None:
    from scv_torch.bench import environment, graphs, suites, tables
    from scv_torch.bench.results import Report

    suite = suites.SUITES[args.suite]
    given = {f.name: v for f in fields(Options) if (v := getattr(args, f.name, None)) is not None}
    if unused := [name.replace("_", "-") for name in given if name not in suite.options]:
        raise ValueError(f"--{unused[0]} does not apply to the {args.suite} suite")
    options = Options(**given)
    suite.check_peers(options)
    if args.download and args.root is None:
        raise ValueError("--download needs --root, the folder to download into")
    if args.root and not args.download and not args.root.is_dir():
        raise FileNotFoundError(f"--root {args.root} is not a folder; --download would create it")
    if args.save and (args.save.is_dir() or not args.save.parent.is_dir()):
        raise FileNotFoundError(f"--save {args.save} must name a file in an existing folder")

    names, file_options = args.graph or suite.graphs, arguments.file_options(args)
    if suite.own_graphs is None:
        chosen, notes = graphs.select(
            names, args.root, args.download, bool(args.graph), file_options, min(options.width)
        )
    elif not file_options and set(map(str.lower, names)) <= set(suite.graphs):
        keys = list(dict.fromkeys(map(str.lower, names)))
        real = [key for key in keys if key not in suite.own_graphs]
        chosen, notes = graphs.select(real, args.root, args.download, bool(args.graph))
        chosen += [suite.own_graphs[key] for key in keys if key not in real]
    else:
        *others, last = suite.graphs
        raise ValueError(f"the {args.suite} suite runs on {', '.join(others)} and {last} only")
    if args.peer:
        notes.append(f"Only peers matching {', '.join(args.peer)} were run.")
    for note in notes:
        progress(note)

    report = Report(args.command_line, environment.describe(), notes=notes)
    try:
        for _ in suites.run(suite, chosen, options, report):
            if args.save:
                args.save.write_text(report.to_json())
    except BaseException:
        report.notes.append("The run stopped early; these are the cases that it finished.")
        raise
    finally:
        if report.cases:
            print(report.to_json() if args.json else tables.render(report))
            if args.save:
                args.save.write_text(report.to_json())
    if not report.cases:
        raise ValueError(f"nothing was run. {' '.join(report.notes)}")
