"""Turn saved benchmark reports into Markdown tables and a plot of their speed-ups.

examples:
  python benchmarks/render.py results/kernels.json results/models.json --plot speedups.png
  python benchmarks/render.py results/scripts.json --brief --plot speed.png
"""

import argparse
import sys
from pathlib import Path

from scv_torch.bench.plot import plot_speedups
from scv_torch.bench.results import Report
from scv_torch.bench.tables import render, render_brief


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("reports", nargs="+", type=Path, help="files from scv-torch bench --save")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a .png, .svg or .pdf to draw")
    parser.add_argument(
        "--brief",
        action="store_true",
        help="only each case's main speed-up; for scripts, one panel, default and tuned",
    )
    args = parser.parse_args()
    try:
        reports = [Report.read(path) for path in args.reports]
        print("\n\n".join(map(render_brief if args.brief else render, reports)))
        if args.plot:
            plot_speedups(reports, args.plot, args.brief)
    except (OSError, ValueError, ImportError) as error:
        sys.exit(f"render.py: error: {error}")


if __name__ == "__main__":
    main()
