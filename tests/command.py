"""The scv-torch command as pip installs it, and scripts for it to run."""

import subprocess
import sys
import textwrap
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("scv-torch"))


def written(folder, text, name="train.py"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))
    return str(path)


def finished(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=900, **options)


def run(*arguments, **options):
    return finished(COMMAND, "run", *arguments, **options)


def output_of(*command, **options):
    result = finished(*command, **options)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-6000:]
    return result.stdout
