"""Argument types and options that several commands share."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def seconds(text: str) -> float:
    value = float(text)
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"expected zero or more seconds, got {text!r}")
    return value


def path(text: str) -> Path:
    return Path(text).expanduser()


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")


def add_root(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--root", type=path, metavar="DIR", help="the folder of real datasets, as given to PyG"
    )


def run_script(
    parser: argparse.ArgumentParser,
    run: Callable[[argparse.Namespace], None],
    argv: Sequence[str] | None = None,
) -> int:
    """Run a stand-alone script and return its exit status. A mistake gets one line."""
    try:
        run(parser.parse_args(argv))
    except KeyboardInterrupt:
        return 130
    except (
        OSError,
        ValueError,
        ImportError,
        MemoryError,
        ArithmeticError,
        BrokenExecutor,
    ) as error:
        print(f"{parser.prog}: error: {error}", file=sys.stderr)
        return 1
    return 0
