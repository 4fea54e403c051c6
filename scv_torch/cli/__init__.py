"""The `scv-torch` command.

A command is a module with `add_arguments(parser)` and `run(args)`, listed in `_COMMANDS`. Its
docstring is its help, and it imports what is heavy inside `run`.
"""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch

import scv_torch
from scv_launcher import run
from scv_torch.cli import bench, demo, info, reproduce, simulate
from scv_torch.cli.failures import explain

__all__ = ["main"]

_COMMANDS = {
    "demo": demo,
    "bench": bench,
    "simulate": simulate,
    "reproduce": reproduce,
    "info": info,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    if argv[:1] == ["run"]:  # It leaves the script's errors and its random state alone.
        return run.main(argv[1:])
    parser = _build_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        return 0
    args.command_line = shlex.join([parser.prog, *argv])
    try:
        with torch.random.fork_rng(devices=[]):  # the suites seed torch, and a caller has its own
            _COMMANDS[args.command].run(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("scv-torch: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        print(f"scv-torch {args.command}: error: {message}", file=sys.stderr)
        return 1
    return 0


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="scv-torch",
        description="A fast CPU sparse back end for PyTorch Geometric.",
        epilog="Start with: scv-torch demo",
    )
    parser.add_argument("--version", action="version", version=f"scv-torch {scv_torch.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    commands.add_parser("run", help=(run.__doc__ or "").partition("\n")[0])
    for name, module in _COMMANDS.items():
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
    return parser
