"""Time what `scv-torch run` adds to `to_scv()`: the steps around a model, on generated data.

This file runs itself under `python` and under `scv-torch run`, in turns, because the command
changes the whole process. Each side prints a checksum of each step's first result.
"""

import json
import math
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

TURNS, SECONDS = 3, 0.6
NODES, EDGES, WIDTH = 20_000, 500_000, 64


def steps() -> dict[str, Callable[[], Any]]:
    import torch
    from torch import nn
    from torch_geometric.data import Data
    from torch_geometric.loader import DataLoader
    from torch_geometric.utils import negative_sampling, scatter, to_undirected

    torch.manual_seed(0)
    edges, x = torch.randint(NODES, (2, EDGES)), torch.randn(NODES, WIDTH, requires_grad=True)
    adj = torch.sparse_coo_tensor(edges, torch.rand(EDGES), check_invariants=True).coalesce()
    molecules = [
        Data(torch.rand(25, 9), torch.randint(25, (2, 54)), torch.rand(54, 3), torch.rand(1))
        for _ in range(128)
    ]
    blocks = [[nn.Conv2d(*sizes, 3), nn.ReLU(), nn.MaxPool2d(2)] for sizes in ((1, 16), (16, 32))]
    cnn = nn.Sequential(*blocks[0], *blocks[1], nn.Flatten(), nn.Dropout(), nn.Linear(800, 10))
    images = torch.randn(64, 1, 28, 28)

    def gradient(out: Any, of: Any = x) -> Any:
        return torch.autograd.grad(out.square().sum(), of)[0]

    return {
        "negative_sampling": lambda: negative_sampling(edges, NODES),
        "to_undirected": lambda: to_undirected(edges),
        "a batch of 128 molecules": lambda: next(iter(DataLoader(molecules, 128))).edge_index,
        "a gather and a scatter": lambda: gradient(scatter(x[edges[0]], edges[1])),
        "a COO product": lambda: gradient(torch.sparse.mm(adj, x)),
        "a small CNN": lambda: gradient(cnn(images), list(cnn.parameters())),
    }


def take_turn() -> None:
    found = {}
    for name, step in steps().items():
        random.seed(0)
        checksum, times = float(step().double().norm()), list[float]()
        while len(times) < 3 or sum(times) < SECONDS:
            start = time.perf_counter()
            step()
            times.append(time.perf_counter() - start)
        found[name] = statistics.median(times), checksum
        sys.modules["torch"].manual_seed(0)
    print(json.dumps(found))


def main() -> None:
    starts = [sys.executable], [sys.executable, "-m", "scv_torch", "run"]
    turns = [
        [json.loads(subprocess.check_output([*start, __file__, "--turn"])) for start in starts]
        for _ in range(TURNS)
    ]
    for name in turns[0][0]:
        if not math.isclose(*(side[name][1] for side in turns[0]), rel_tol=1e-5):
            sys.exit(f"{name} gives another result")
        plain, ours = (statistics.median(turn[at][name][0] for turn in turns) for at in (0, 1))
        print(f"{name:26} {plain * 1e3:8.1f} ms {ours * 1e3:8.1f} ms {plain / ours:6.2f}x")


if __name__ == "__main__":
    take_turn() if "--turn" in sys.argv else main()
