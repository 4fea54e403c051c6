"""Starts the `scv-torch` command.

It lies outside the package because importing that loads torch, which takes seconds, and Ctrl-C or
a broken installation during those seconds should not end in a traceback either.
"""

import signal
import sys


def main() -> int:
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        from scv_torch import cli
    except ImportError as error:
        sys.exit(f"scv-torch: error: {error}")
    signal.signal(signal.SIGINT, handler)
    return cli.main()
