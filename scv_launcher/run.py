"""Run a script on the kernels, with no edit.

Every model is converted when it is first used, and PyG's compiled extensions are supplied
where they are missing. What follows the script or the module is passed on to it.
"""

import argparse
import atexit
import sys
from collections.abc import Sequence
from typing import NoReturn

from scv_launcher import script
from scv_launcher.deferred import install, with_torch
from scv_launcher.workers import install_in_workers


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str]) -> int:
    parser = _build_parser()
    # The script's own arguments are never parsed, so they may look like ours.
    own = next((at for at, each in enumerate(argv) if each == "-" or each[:1] != "-"), len(argv))
    options, rest = parser.parse_args(argv[:own]), list(argv[own:])
    if not rest:
        parser.error("give a script, or a module with -m")
    if options.check and options.no_convert:
        parser.error("with --no-convert there is nothing to check")
    install_in_workers(not options.no_convert)
    with_torch(lambda: _install(options))
    if options.profile:
        atexit.register(_report_if_unused)
    try:
        script.run(rest[0], options.m, rest[1:])
    except script.Missing as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    return 0


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="scv-torch run",
        usage="%(prog)s [--no-convert] [--check] [--profile] (SCRIPT | -m MODULE) [ARGS...]",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    flags = {
        "-m": "run a module, as python -m does",
        "--no-convert": "only supply the missing packages",
        "--check": "compare each model with plain torch on its first call, and stop if they differ",
        "--profile": "end with where the time went, what ran on the kernels, and what fell back",
    }
    for flag, text in flags.items():
        parser.add_argument(flag, action="store_true", help=text)
    return parser


def _install(options: argparse.Namespace) -> None:
    install(not options.no_convert)
    from scv_torch.extensions import installing

    if options.profile:
        installing.profile_until_exit()
    if options.check:
        installing.check_first_calls()


def _report_if_unused() -> None:
    if "torch" not in sys.modules:
        print("scv-torch profile: the script did not import torch", file=sys.stderr)
