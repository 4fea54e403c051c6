"""Print the versions, instruction set, caches and threads in use.

example:
  scv-torch info --json
"""

import argparse
import json

from scv_torch.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_json(parser)


def run(args: argparse.Namespace) -> None:
    from scv_torch.bench import environment

    facts = environment.describe()
    if args.json:
        print(json.dumps(facts, indent=1))
        return
    available = ", ".join(facts["available_instruction_sets"])
    lines = {
        "scv-torch": facts["scv_torch"],
        "torch": facts["torch"],
        "torch-geometric": facts["torch_geometric"],
        "Python": f"{facts['python']} on {facts['system']}",
        "CPU": facts["cpu"],
        "instruction set": f"{facts['instruction_set']} (available: {available})",
        "caches": ", ".join(f"L{n} {facts[f'l{n}_bytes'] // 1024:,} KiB" for n in (1, 2, 3)),
        "threads": facts["threads"],
    }
    for name, value in lines.items():
        print(f"{name:<17}{value}")
