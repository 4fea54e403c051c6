"""The sweeps are commands, and their tests run them as such."""

import subprocess
import sys
from pathlib import Path


def run(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
