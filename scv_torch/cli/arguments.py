"""Argument types and options that several commands share."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from scv_torch.cli.failures import explain

_FILE_OPTIONS = ("columns", "first_id", "num_nodes", "bipartite")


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


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """The options of `read_graph`, for a command that takes a graph file."""
    group = parser.add_argument_group("reading a graph file")
    group.add_argument(
        "--columns",
        nargs="+",
        metavar="COLUMN",
        help="the source, the target and any weight or relation, by name or position from 0",
    )
    group.add_argument("--first-id", type=int, metavar="N", help="the id of the first node")
    group.add_argument("--num-nodes", type=positive_int, metavar="N", help="the number of nodes")
    group.add_argument(
        "--bipartite",
        action="store_true",
        default=None,
        help="sources and targets are separate nodes, even where their ids are equal",
    )


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, as arguments of `read_graph`."""
    given = {name: value for name in _FILE_OPTIONS if (value := getattr(args, name)) is not None}
    if words := given.get("columns"):
        words = words[0].split(",") if len(words) == 1 else words
        if len(words) not in (2, 3):
            raise ValueError("--columns takes the source, the target and, if wanted, the weight")
        given["columns"] = list(map(_column, words))
    return given


def _column(word: str) -> int | str:
    """A position, or a name. Double quotes make a name of a number."""
    return int(word) if re.fullmatch(r"-?\d+", word) else re.sub(r'^"(.*)"$', r"\1", word)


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
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        print(f"{parser.prog}: error: {message}", file=sys.stderr)
        return 1
    return 0
