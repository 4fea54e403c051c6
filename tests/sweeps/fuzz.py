"""Writes random programs, and compares converted with plain. It prints each that differs, shrunk,
and exits with 1 if there is one."""

import argparse
import faulthandler
import itertools
import random
import sys
import time
import warnings
from collections import Counter

import torch
from fuzzer import WRITERS
from fuzzer.shrinking import shrunk
from fuzzer.trial import judge


def fuzz(seeds, report=print):
    """Counts the programs: in all, those that were fused, that raised, and that differ."""
    counts = Counter()
    for seed in seeds:
        program = WRITERS[seed % len(WRITERS)](seed)
        verdict = judge(program)
        counts.update(all=1, fused=verdict.is_fused, raised=verdict.has_raised)
        if verdict.difference:
            counts["differ"] += 1
            small = shrunk(program, _fails_in(verdict.difference.partition(":")[0]))
            difference = judge(small).difference or f"only once, {verdict.difference}"
            report(f"# Seed {seed}, in {small.dtype}: {difference}\n{small.source()}")
    return counts


def _fails_in(place):
    return lambda program: (judge(program).difference or "").partition(":")[0] == place


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, help="the first program's; by default a fresh one")
    parser.add_argument("--programs", type=int, help="stop after so many")
    options = parser.parse_args()
    first = random.randrange(1 << 40) if options.seed is None else options.seed
    end = time.monotonic() + 60 * options.minutes
    seeds = itertools.islice(itertools.count(first), options.programs)
    print(f"Starting at seed {first}", flush=True)
    faulthandler.enable()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    counts = fuzz(itertools.takewhile(lambda _: time.monotonic() < end, seeds))
    print(
        f"{counts['all']} programs: {counts['fused'] / counts['all']:.0%} were fused, "
        f"{counts['raised'] / counts['all']:.0%} raised in PyG too, and {counts['differ']} differ"
    )
    return int(counts["differ"] > 0)


if __name__ == "__main__":
    sys.exit(main())
