"""The ratios between variants that make each figure."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from scv_torch.hw.config import LINE_BYTES
from scv_torch.hw.costs import Costs
from scv_torch.reproduce.variants import (
    BLOCK_SIZES,
    HEIGHTS,
    MEMORIES,
    ORDERS,
    PROCESSORS,
    REORDERED,
    REORDERINGS,
    TILE_WIDTHS,
)

# Each has a caption, and the figure that it takes from a run. Smaller is better in all.
METRICS: dict[str, tuple[str, Callable[[Costs], float]]] = {
    "compute": ("without memory stalls", lambda costs: costs.compute_cycles),
    "idle": ("idle VPE-cycles, without memory stalls", lambda costs: costs.idle_cycles),
    "traffic": ("bytes between the pads and the cache", lambda costs: costs.traffic_bytes),
    "access time": (
        "DRAM active cycles per request from the pads",
        lambda costs: costs.dram_active_cycles / (costs.traffic_bytes / LINE_BYTES),
    ),
    "stalls": (
        "with stalls on misses only (the paper's memory model)",
        lambda costs: costs.latency_cycles,
    ),
    "bandwidth": ("with each miss timed by the cache and DRAM", lambda costs: costs.cycles),
    "no merge": (
        "the same, if merging were free",
        lambda costs: costs.cycles - costs.merge_cycles,
    ),
    "energy": ("estimated energy", lambda costs: costs.energy_joules),
}
TIMES = ("stalls", "bandwidth")


class Experiment(NamedTuple):
    """`series` maps a label to two variants: the baseline, and the one whose gain is shown."""

    title: str
    axis: str
    metrics: tuple[str, ...]
    series: Mapping[str, tuple[str, str]]

    @property
    def variants(self) -> set[str]:
        return {variant for pair in self.series.values() for variant in pair}


def _over(ours: str, *baselines: str) -> dict[str, tuple[str, str]]:
    return {f"{ours} over {baseline}": (baseline, ours) for baseline in baselines}


EXPERIMENTS = {
    "best-csr": Experiment(
        "Each format at its best, against the best CSR",
        "gain",
        ("compute", "traffic", *TIMES),
        _over("best scv-z", "best untiled csr", "best csr") | _over("best scv", "best csr"),
    ),
    "fair-csr": Experiment(
        "From the paper's CSR to the best",
        "speed-up",
        ("compute", *TIMES),
        _over("scv-z", "csr", "csr-lanes unprefetched", "csr-lanes", "best csr"),
    ),
    "best-baselines": Experiment(
        "Each format at its best; mp, awb-gcn and gcnax are estimates from the order of work",
        "speed-up",
        TIMES,
        _over("best scv-z", *(f"best {f}" for f in ("csc", "mp", "awb-gcn", "gcnax"))),
    ),
    "memories": Experiment(
        "Against the best CSR on other DRAMs",
        "speed-up",
        ("bandwidth",),
        {
            f"best {f}, {memory}": (f"best csr, {memory}", f"best {f}, {memory}")
            for memory in MEMORIES
            for f in ORDERS[:2]
        },
    ),
    "best-order": Experiment(
        "Orders at their best, on the paper's machine and so at equal area",
        "speed-up over the paper's scv-z",
        ("bandwidth",),
        {f"{f}{n}": ("scv-z", f"best {f}{n}") for n in ("", ", community") for f in ORDERS},
    ),
    "compute-cycles": Experiment(
        "Compute cycles", "speed-up", ("compute",), _over("scv", "csr", "csc", "mp")
    ),
    "idle-cycles": Experiment(
        "Idle cycles",
        "times fewer",
        ("idle",),
        _over("scv", "csr") | _over("scv-z", "csr") | _over("csc", "csr"),
    ),
    "traffic": Experiment(
        "Traffic to the cache",
        "times less",
        ("traffic",),
        _over("scv-z", "csr", "csc", "mp") | _over("scv", "csr", "csc", "mp"),
    ),
    "access-time": Experiment(
        "Mean access time",
        "times shorter",
        ("access time",),
        _over("scv-z", "csr", "csc") | _over("scv", "csr", "csc"),
    ),
    "overall": Experiment(
        "Overall aggregation time",
        "speed-up",
        TIMES,
        _over("scv-z", "csc", "csr", "mp", "mp binned"),
    ),
    "height": Experiment(
        "Vector height of SCV-Z",
        "speed-up over height 128",
        TIMES,
        {
            f"height {n}": ("height 128", "scv-z" if n == 512 else f"height {n}")
            for n in HEIGHTS[1:]
        },
    ),
    "tile-width": Experiment(
        "Tile width, at height 64",
        "speed-up over width 1",
        TIMES,
        {f"width {n}": ("width 1", f"width {n}") for n in TILE_WIDTHS[1:]},
    ),
    "processors": Experiment(
        "Several processors on one DRAM",
        "speed-up over one",
        ("stalls", "bandwidth", "no merge"),
        {f"{n} processors": ("processors 1", f"processors {n}") for n in PROCESSORS},
    ),
    "bcsr": Experiment(
        "SCV-Z against BCSR",
        "speed-up",
        TIMES,
        _over("scv-z", *(f"block {size}" for size in BLOCK_SIZES)),
    ),
    "accelerators": Experiment(
        "SCV-Z against estimates of other designs, from their processing order alone",
        "estimated speed-up",
        TIMES,
        {
            "over a GPU (BCSR 16)": ("block 16", "scv-z"),
            "over AWB-GCN": ("awb-gcn", "scv-z"),
            "over GCNAX": ("gcnax", "scv-z"),
        },
    ),
    "tile-order": Experiment(
        "Orders of tiles against plain SCV",
        "speed-up over scv",
        TIMES,
        {name: ("scv", name) for name in ("scv-z", "z tile 4096", "scv-strips")},
    ),
    "energy": Experiment(
        "Estimated energy",
        "times less",
        ("energy",),
        _over("scv-z", "csr", "csc") | _over("scv", "csr", "csc"),
    ),
    "reordering": Experiment(
        "Renumbering the nodes",
        "gain over the given numbers",
        ("traffic", *TIMES),
        {f"{f}, {order}": (f, f"{f}, {order}") for f in REORDERED for order in REORDERINGS},
    ),
    "reordered": Experiment(
        "With the nodes in community order",
        "gain",
        ("traffic", *TIMES),
        {
            f"scv-z over {other}": (f"{other}, community", "scv-z, community")
            for other in REORDERED[1:]
        },
    ),
}
