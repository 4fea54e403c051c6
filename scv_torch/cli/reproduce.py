"""Rerun the evaluation of the SCV-GNN paper on the simulator.

It records GCN, SAGE, GIN and GAT on the paper's ten graphs, and writes a CSV file and a plot for
each experiment, and summary.md with the lead over the best CSR and the paper's claims beside the
simulated figures. On the real graphs, each format is tried at its best settings, and each claim
gets its range over other readings of the paper. A graph that is not in --root is replaced by a
labelled stand-in, or left out if it has none. Without matplotlib it writes the tables alone.

Seven of the graphs take about half an hour of one core. Mag, products and Reddit add to that, and
need several GB of memory. After an interruption, the same command carries on where it stopped.

examples:
  scv-torch reproduce --quick --out quick
  scv-torch reproduce --root data --out results
"""

import argparse
import json

from scv_torch.bench.options import progress
from scv_torch.cli import arguments

SAMPLE = 1 << 18
QUICK_SAMPLE = 1 << 14


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=arguments.path, required=True, metavar="DIR", help="the folder for results"
    )
    parser.add_argument(
        "--quick", action="store_true", help="use two small generated graphs; needs no data"
    )
    parser.add_argument(
        "--dataset", nargs="+", action="extend", metavar="NAME", help="only these graphs"
    )
    arguments.add_root(parser)
    parser.add_argument("--download", action="store_true", help="fetch missing graphs into --root")
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument(
        "--sample",
        type=arguments.positive_int,
        metavar="N",
        help=f"estimate each large op by timing N commands (default: {SAMPLE:,})",
    )
    effort.add_argument(
        "--exact", action="store_true", help="never sample; BCSR on a large graph then takes days"
    )
    arguments.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from scv_torch.hw import plot
    from scv_torch.reproduce import claims, designs, outputs, workloads
    from scv_torch.reproduce.runs import Runs

    if args.quick and (args.dataset or args.root or args.download):
        raise ValueError("--quick makes its own graphs, so it takes no --dataset or --root")
    if args.download and args.root is None:
        raise ValueError("--download needs --root, the folder to download into")
    if args.root and not args.download and not args.root.is_dir():
        raise FileNotFoundError(f"--root {args.root} is not a folder; --download would create it")
    if args.quick:
        chosen, notes = workloads.quick(), ["This is a quick run, on none of the paper's graphs."]
    else:
        chosen, notes = workloads.of_paper(args.dataset, args.root, args.download)
    for note in notes:
        progress(note)

    sample = None if args.exact else args.sample or (QUICK_SAMPLE if args.quick else SAMPLE)
    args.out.mkdir(parents=True, exist_ok=True)
    runs = Runs(args.out / "runs.json", sample)
    runs.complete(chosen)
    designs.write(chosen, sample, args.out)
    summary = outputs.write_all(runs, chosen, notes, args.out)
    print(json.dumps(list(claims.compare(runs, chosen)), indent=1) if args.json else summary)
    obstacle = plot.obstacle()
    progress(
        f"The tables{'' if obstacle else ' and plots'} are in {args.out}; start with summary.md."
    )
    if obstacle:
        progress(f"The {obstacle}. The same command then draws them from the saved runs.")
