"""The start of the `scv-torch` command, apart from scv_torch because it must not import torch.

A script may set variables such as OMP_NUM_THREADS before it imports torch, and they work only
then. So `scv-torch run` installs the package when the script itself imports torch.
"""

import sys


def main() -> int:
    if sys.argv[1:2] == ["run"]:
        from scv_launcher import run

        return run.main(sys.argv[2:])
    from scv_torch import cli

    return cli.main()
