"""The sweep of designs that the simulator's guide shows, with its Pareto front."""

from collections.abc import Sequence
from pathlib import Path

from scv_torch.hw import OpStream, plot, sweep
from scv_torch.hw.config import KB
from scv_torch.reproduce.workloads import Workload

SETTINGS: dict[str, list[int]] = {
    "vpes": [2, 4, 8],
    "cache_bytes": [256 * KB, 1024 * KB, 4096 * KB],
    "partial_sum_pad_bytes": [64 * KB, 256 * KB, 1024 * KB],
    "height": [512, 2048],
}
FORMATS = ("scv", "csr-lanes")


def write(workloads: Sequence[Workload], sample: int | None, out: Path) -> None:
    """On the densest graph that is small enough, and a real one if there is any."""
    small = [each for each in workloads if not each.large]
    if not small:
        return
    chosen = max(small, key=lambda each: (not each.stand_in, each.edges / each.nodes**2))
    stream = OpStream.from_graph(chosen.load())
    found = sweep(stream, SETTINGS, formats=FORMATS, sample=sample, progress=True)
    found.to_csv(out / "designs.csv")
    if not plot.obstacle():
        found.plot(out / "designs.png", title=f"{len(found.designs)} designs on {chosen.label}")
