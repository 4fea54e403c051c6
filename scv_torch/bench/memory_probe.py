"""The child process of the memory suite: run one step of a model and print what it used."""

import json
import resource
import sys
import time
from pathlib import Path

import torch

import scv_torch
from scv_torch.bench import networks


def peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux `ru_maxrss` starts from the parent's peak.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def main(path: str, name: str, training: bool, converted: bool, threads: int) -> None:
    torch.set_num_threads(threads)
    after_imports = peak_bytes()
    x, edge_index = torch.load(path)
    model = networks.build(name, x.size(1)).train(training)
    if converted:
        scv_torch.to_scv(model)
    start = time.perf_counter()
    out = (networks.train if training else networks.infer)(model, x, edge_index)[0]
    seconds = time.perf_counter() - start
    usage = {"peak": peak_bytes(), "after_imports": after_imports, "seconds": seconds}
    print(json.dumps({**usage, "sample": out[:: max(len(out) // 256, 1)].tolist()}))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
