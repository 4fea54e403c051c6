"""An estimate of energy, from the counters and the config's figures for one access."""

import math
from dataclasses import replace

from scv_torch.hw.area import port_factor
from scv_torch.hw.config import KB, HardwareConfig
from scv_torch.hw.costs import Costs
from scv_torch.hw.shape import Shape

_SRAM_BYTES, _SRAM_WORD_BYTES = 8 * KB, 8  # The memory and the access that `sram_pj` is for.
_FLOAT_BYTES = 4  # The numbers that `add_pj` and `multiply_pj` are for.
_BANK_PORTS = 4  # We take `sram_pj` to hold for the paper's banks.


def with_energy(costs: Costs, shape: Shape, config: HardwareConfig) -> Costs:
    """`costs` are those of one slice, whose commands have this shape."""
    table, size = config.energy, shape.element_bytes
    add = table.add_pj * size / _FLOAT_BYTES
    multiply = table.multiply_pj * (size / _FLOAT_BYTES) ** 2

    def sram(moved: float, capacity: float) -> float:
        return moved / _SRAM_WORD_BYTES * table.sram_pj * math.sqrt(capacity / _SRAM_BYTES)

    def bank(pad_bytes: int) -> float:
        """As large as a memory of its area. There is no figure for one under `_SRAM_BYTES`."""
        cells = max(_SRAM_BYTES, pad_bytes / config.bank_count)
        return cells * port_factor(config.bank_ports) / port_factor(_BANK_PORTS)

    commands, beats = costs.adjacency_reads, -(-max(1, shape.sums) // config.pes)
    features = costs.feature_reads / beats * shape.features + commands * shape.multiply_adds
    sums = (costs.partial_sum_reads + costs.partial_sum_writes) / beats * shape.sums
    sums += commands * shape.destination
    # What passes between a pad and the cache is also written to the pad, or read from it.
    moved_in_pads = (
        (2 * costs.adjacency_cache_bytes, config.adjacency_pad_bytes),
        (features * size + costs.feature_cache_bytes, config.feature_pad_bytes),
        (sums * size + costs.partial_sum_cache_bytes, config.partial_sum_pad_bytes),
    )
    picojoules = {
        "arithmetic": costs.macs * (add + multiply) + costs.element_operations * multiply,
        "pads": sum(sram(moved, bank(pad)) for moved, pad in moved_in_pads),
        "cache": sram(costs.traffic_bytes + costs.dram_bytes, config.cache_bytes),
        "dram": 8 * costs.dram_bytes * table.dram_pj_per_bit,
        "static": 1e3 * table.static_watts * config.processors * costs.cycles / config.clock_ghz,
    }
    return replace(costs, **{f"{part}_fj": round(1e3 * pj) for part, pj in picojoules.items()})
