"""The machines and the formats that are simulated, by name."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from scv_torch.hw import Dataflow, DRAMConfig, HardwareConfig
from scv_torch.hw.dataflows import SCV, find
from scv_torch.reproduce.orders import (
    AWBOrder,
    GCNAXOrder,
    PinnedLanes,
    PinnedSCV,
    PinnedTiles,
)
from scv_torch.reproduce.readings import READINGS

HEIGHTS = (128, 256, 512, 1024, 2048)
TILE_WIDTHS = (1, 2, 4, 8, 16, 32, 64)
PROCESSORS = (2, 4, 8, 16, 32, 64)
BLOCK_SIZES = (4, 8, 16, 32, 64)
SLICE_WIDTHS = (128, 64, 32, 16)
REORDERINGS = ("rcm", "community")
# Those among which the best order is looked for. They all run on the paper's machine.
ORDERS = ("scv-z", "scv", "scv-strips", "scv-pinned", "csr", "csr-pinned")
REORDERED = ("scv-z", "scv", "csr", "csr-lanes")


@dataclass(frozen=True)
class Variant:
    format: str | Dataflow
    config: HardwareConfig = field(default_factory=HardwareConfig)
    on_large_graphs: bool = False
    exact: bool = False  # Never sampled.
    reordering: str = "none"
    is_reading: bool = False
    is_candidate: bool = False  # For a format's best.


def _main(format: str | Dataflow, **changes: int) -> Variant:
    return Variant(format, HardwareConfig(**changes), on_large_graphs=True)  # type: ignore[arg-type]


VARIANTS = {
    **{name: _main(name) for name in ("scv-z", "scv", "csr", "csc", "mp", "csr-balanced")},
    "csr-lanes": _main("csr-lanes"),
    "csr-lanes unprefetched": _main("csr-lanes", prefetch_rows=0),
    "mp binned": _main("mp", multipass_rescans=False),
    "scv-strips": _main("scv-strips"),
    "z tile 4096": Variant("scv-z", HardwareConfig(z_tile_width=4096)),
    "awb-gcn": _main(AWBOrder()),
    "gcnax": _main(GCNAXOrder(), tile_width=16),
    **{
        f"block {size}": Variant("bcsr", HardwareConfig(block_size=size), size == 16)
        for size in BLOCK_SIZES
    },
    **{f"height {n}": Variant("scv-z", HardwareConfig(height=n)) for n in HEIGHTS if n != 512},
    **{
        f"width {n}": Variant("scv-z", HardwareConfig(height=64, tile_width=n)) for n in TILE_WIDTHS
    },
    **{
        f"processors {n}": Variant("scv-z", HardwareConfig(processors=n), exact=True)
        for n in (1, *PROCESSORS)
    },
    **{f"{f}, {order}": Variant(f, reordering=order) for order in REORDERINGS for f in REORDERED},
}
# Those that the claims rest on, besides the processors.
_RANGED = ("scv-z", "scv", "csr", "csc", "mp", "awb-gcn", "gcnax", "block 16")
_RANGED_SWEEPS = ("height 128", "height 1024", "width 1", "width 64")


def under(variant: str, reading: str) -> str:
    return f"{variant}, {reading}"


def _readings() -> Iterator[tuple[str, Variant]]:
    for reading, (changes, formats, for_processors, dataflow) in READINGS.items():
        names = [
            name
            for name in (*_RANGED, *_RANGED_SWEEPS)
            if formats is None or find(VARIANTS[name].format).name in formats
        ]
        names += [f"processors {n}" for n in (1, *PROCESSORS) if for_processors]
        for name in names:
            base = VARIANTS[name]
            format, config = dataflow or base.format, replace(base.config, **changes)
            yield under(name, reading), Variant(format, config, exact=base.exact, is_reading=True)


VARIANTS |= dict(_readings())

# Each stands for whichever of its candidates does best on a graph, by the metric at hand.
BEST: dict[str, list[str]] = {}
MEMORIES = {
    "hbm2": DRAMConfig.preset("hbm2"),
    "whole pages": DRAMConfig(mapping="row-bank-group-channel-column"),
}


def _candidates(name: str, format: str | Dataflow, **changes: Any) -> dict[str, Variant]:
    """With a prefetcher for both pads, at each slice width. Bands may grow to fill their pad."""
    paper, found = HardwareConfig(), {}
    config = replace(paper, prefetch_features=True, prefetch_partial_sums=True, **changes)
    for width in SLICE_WIDTHS:
        tallest = paper.height * SLICE_WIDTHS[0] // width
        for height in dict.fromkeys([paper.height, tallest][: 1 + isinstance(find(format), SCV)]):
            label = f"{name}, slices of {width}" + f", height {height}" * (height != paper.height)
            own = replace(config, slice_width=width, height=height)
            found[label] = Variant(format, own, is_candidate=True)
    return found


def _add_best(name: str, candidates: dict[str, Variant]) -> None:
    VARIANTS.update(candidates)
    BEST[f"best {name}"] = list(candidates)


def _add_formats_at_their_best() -> None:
    lanes = _candidates("csr-lanes", "csr-lanes")
    lanes |= _candidates("csr-lanes in ranges", "csr-lanes", lane_ranges=True)
    untiled = lanes | _candidates("csr-balanced", "csr-balanced")
    pinned = _candidates("csr-lanes pinned", PinnedLanes())
    formats = {name: _candidates(name, name) for name in ("scv-z", "scv", "scv-strips", "csc")} | {
        "untiled csr": untiled,
        "csr": untiled | _candidates("csr-tiled", "csr-tiled"),
        "mp": _candidates("mp", "mp") | _candidates("mp binned", "mp", multipass_rescans=False),
        "awb-gcn": _candidates("awb-gcn", AWBOrder()),
        "gcnax": _candidates("gcnax", GCNAXOrder(), tile_width=16),
        "scv-pinned": _candidates("scv-pinned", PinnedSCV()),
        "csr-pinned": pinned | _candidates("csr-tiled pinned", PinnedTiles()),
    }
    for name, candidates in formats.items():
        _add_best(name, candidates)
    for name in ORDERS:
        renumbered = {
            under(label, "community"): replace(each, reordering="community")
            for label, each in formats[name].items()
        }
        _add_best(under(name, "community"), renumbered)
    for (memory, dram), name in product(MEMORIES.items(), ("csr", *ORDERS[:2])):
        moved = {
            under(label, memory): replace(v, config=replace(v.config, dram=dram), is_reading=True)
            for label, v in formats[name].items()
        }
        _add_best(under(name, memory), moved)


_add_formats_at_their_best()
