"""Compares converted layers with PyG's, at users' thresholds, on graphs whose results overflow the
L3 cache. It exits with 1 if a case differs, is not fused, crashes or hangs."""

import argparse
import faulthandler
import multiprocessing
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

_CASES_PER_SEED = 1_000_000
_SECONDS_TO_HANG = 600
# PyG needs about a hundred times a result's memory, which the largest caches would make too much.
_MOST_RESULT_BYTES = 64 << 20


def run_case(seed: int) -> None:
    # Here, so that only the worker spends time and memory on torch.
    import layer_cases

    from scv_torch._native import machine

    case = layer_cases.draw(seed, min(machine()["l3_bytes"], _MOST_RESULT_BYTES))
    print(f"case {seed}: {case}", flush=True)
    faulthandler.dump_traceback_later(_SECONDS_TO_HANG, exit=True)
    layer_cases.check(case)


def sweep(run: Callable[[int], object], seeds: Iterable[int]) -> list[int]:
    """Returns the seeds that failed. They run in another process, which is replaced if it dies."""

    def start() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), faulthandler.enable)

    failed, worker = [], start()
    for seed in seeds:
        error = worker.submit(run, seed).exception()
        if error is None:
            continue
        failed.append(seed)
        problem = f"{type(error).__name__}: {error}"
        if isinstance(error, BrokenProcessPool):
            problem, worker = "the process crashed or hung", start()
        print(f"FAILED: {problem}. Repeat it with --case {seed}", flush=True)
    worker.shutdown()
    return failed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300, help="how many to run")
    parser.add_argument("--seed", type=int, default=0, help="each seed has cases of its own")
    parser.add_argument("--case", type=int, nargs="+", help="run only the cases with these numbers")
    options = parser.parse_args()
    first = options.seed * _CASES_PER_SEED
    seeds = options.case or range(first, first + options.cases)
    failed = sweep(run_case, seeds)
    print(f"{len(seeds) - len(failed)} of {len(seeds)} cases passed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
