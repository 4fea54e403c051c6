"""Run the benchmarks behind the published figures, and save a JSON report for each.

Each runs in a process of its own.

examples:
  python benchmarks/run_all.py --root data --out results
  python benchmarks/run_all.py --root data --out results kernels models
"""

import argparse
import importlib.util
import subprocess
import sys
from pathlib import Path

# The wider sweeps leave out the paper's order, and the peers that trail on every graph at 128 wide.
SWEEP = "kernels --height --peer embedding_bag"
DGL = "dgl" if importlib.util.find_spec("dgl") else ""  # it is at its best without weights
REAL = (
    "--graph citeseer pubmed coauthor-cs facebook-pages photo twitch-de computers blogcatalog "
    "ogbl-ddi cnr-2000 cnr-2000-shuffled"
)
WITH_FEATURES = "--graph citeseer pubmed computers"
RUNS = {
    "kernels": "kernels --budget 10",  # its slow peers leave few rounds in less
    "widths": f"{SWEEP} --width 16 47 64 256 --budget 0.7 {REAL}",
    "avx2": f"{SWEEP} --instruction-set avx2 --budget 1 {REAL}",
    "scripts": "scripts --tuned --budget 5",
    "heavy": "scripts --tuned --graph photo points relations",
    "conversion": "conversion --budget 3",
    "fresh": "fresh",
    "models": f"models --tuned --budget 1 {WITH_FEATURES}",
    "training": f"training --tuned --budget 1 {WITH_FEATURES}",
    "large-models": "models --graph arxiv",
    "reductions": f"{SWEEP} reduce {DGL} --reduce mean max --budget 0.5 {REAL}",
    "scatter": "scatter --budget 0.5",
    "sampling": "sampling --graph pubmed computers cnr-2000",
    "geometry": "geometry",
    "threads": "threads --graph photo computers ogbl-ddi arxiv star",
    "messages": "messages --budget 4",
    "autocast": "autocast --budget 3",
    "scaling": "scaling --budget 5",
    "memory": "memory --graph arxiv",
    "edge-memory": "memory --graph computers --model gatv2 transformer gen",
}
ON_REQUEST = ("heavy",)  # a part of "scripts"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"of {', '.join(RUNS)}")
    parser.add_argument("--root", required=True, help="the folder of real datasets")
    parser.add_argument("--download", action="store_true", help="fetch the missing ones")
    parser.add_argument("--out", required=True, type=Path, help="the folder for the reports")
    args = parser.parse_args()
    if unknown := set(args.runs) - set(RUNS):
        parser.error(f"unknown run {min(unknown)!r}; choose from {', '.join(RUNS)}")
    args.out.mkdir(parents=True, exist_ok=True)
    data = ["--root", args.root, *(["--download"] if args.download else [])]
    failed = False
    for name in args.runs or [name for name in RUNS if name not in ON_REQUEST]:
        command = ["bench", *RUNS[name].split(), *data, "--save", str(args.out / f"{name}.json")]
        try:
            failed |= subprocess.call([sys.executable, "-m", "scv_torch", *command]) != 0
        except KeyboardInterrupt:
            return 130
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
