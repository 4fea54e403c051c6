"""The simulator's counters."""

from dataclasses import dataclass, fields
from typing import Any

from scv_torch.hw.config import LINE_BYTES

_DERIVED = (
    "stall_cycles",
    "utilisation",
    "register_reads",
    "register_writes",
    "sram_accesses",
    "traffic_bytes",
    "dram_bytes",
    "mean_access_time",
    "energy_joules",
)
ENERGY_PARTS = ("arithmetic", "pads", "cache", "dram", "static")
# In the order of their codes in processor/state.py.
VPE_STATES = {
    "vpe_busy": "busy",
    "vpe_idle": "idle",
    "vpe_bank_stall": "bank conflicts",
    "vpe_hazard_stall": "hazards",
    "vpe_feature_stall": "feature misses",
    "vpe_partial_sum_stall": "partial-sum misses",
    "vpe_bandwidth_stall": "bandwidth",
}


@dataclass(frozen=True, kw_only=True)
class Costs:
    """What one op or several cost, in the processor's cycles. The reference defines each."""

    cycles: int = 0  # With every miss timed by the cache and the DRAM.
    compute_cycles: int = 0  # With a memory that never keeps a VPE waiting.
    latency_cycles: int = 0  # The paper's: every miss takes the mean access time.
    dram_cycles: int = 0  # What the DRAM model needs for the traffic alone.
    merge_cycles: int = 0
    idle_cycles: int = 0  # During compute_cycles, summed over the VPEs.
    macs: int = 0
    element_operations: int = 0  # The other arithmetic of edge passes.
    peak_macs: int = 0
    slices: int = 0
    # How far a sample's estimates may be off, either way.
    cycles_error: int = 0
    traffic_bytes_error: int = 0

    # How the VPEs spent `cycles`: these add up to cycles * vpes * processors.
    vpe_busy: int = 0
    vpe_idle: int = 0
    vpe_bank_stall: int = 0
    vpe_hazard_stall: int = 0
    vpe_feature_stall: int = 0
    vpe_partial_sum_stall: int = 0
    vpe_bandwidth_stall: int = 0

    # Accesses to registers and pads, of one vector each; the adjacency's are of one value.
    accumulates: int = 0
    forwards: int = 0
    broadcasts: int = 0
    adjacency_reads: int = 0
    feature_reads: int = 0
    partial_sum_reads: int = 0
    partial_sum_writes: int = 0

    # Rows that entered a pad.
    feature_fetches: int = 0
    partial_sum_fetches: int = 0
    partial_sum_reloads: int = 0

    adjacency_cache_bytes: int = 0
    feature_cache_bytes: int = 0
    partial_sum_cache_bytes: int = 0
    adjacency_dram_bytes: int = 0
    feature_dram_bytes: int = 0
    partial_sum_dram_bytes: int = 0
    dram_row_hits: int = 0
    dram_active_cycles: int = 0  # Summed over the channels.
    dram_access_cycles: int = 0  # The DRAM's part of the access time, summed over the requests.
    cache_active_cycles: int = 0  # Its latency, summed over the requests.

    # Estimated energy, in femtojoules so that sums are exact.
    arithmetic_fj: int = 0
    pads_fj: int = 0
    cache_fj: int = 0
    dram_fj: int = 0
    static_fj: int = 0

    @property
    def stall_cycles(self) -> int:
        """The time that the memory adds to `compute_cycles`."""
        return self.cycles - self.compute_cycles

    @property
    def utilisation(self) -> float:
        return (self.macs + self.element_operations) / max(1, self.peak_macs)

    @property
    def register_reads(self) -> int:
        return self.accumulates + self.forwards

    @property
    def register_writes(self) -> int:
        return self.vpe_busy  # Every result passes through the PEs' register.

    @property
    def sram_accesses(self) -> int:
        reads = self.adjacency_reads + self.feature_reads + self.partial_sum_reads
        return reads + self.partial_sum_writes

    @property
    def traffic_bytes(self) -> int:
        """Between the pads and the cache."""
        return self.adjacency_cache_bytes + self.feature_cache_bytes + self.partial_sum_cache_bytes

    @property
    def dram_bytes(self) -> int:
        return self.adjacency_dram_bytes + self.feature_dram_bytes + self.partial_sum_dram_bytes

    @property
    def mean_access_time(self) -> float:
        """Cycles spent in the cache and DRAM per 64-byte request from the pads."""
        active = self.cache_active_cycles + self.dram_access_cycles
        return active / max(1, self.traffic_bytes // LINE_BYTES)

    @property
    def energy_breakdown(self) -> dict[str, float]:
        """The estimated joules of each part of the machine."""
        return {part: getattr(self, f"{part}_fj") / 1e15 for part in ENERGY_PARTS}

    @property
    def energy_joules(self) -> float:
        """An estimate, from the counters and `HardwareConfig.energy`."""
        return sum(self.energy_breakdown.values())

    def as_dict(self) -> dict[str, Any]:
        """Every field and every figure derived from them."""
        names = (*(spec.name for spec in fields(self)), *_DERIVED)
        return {name: getattr(self, name) for name in names}

    def __add__(self, other: "Costs") -> "Costs":
        return Costs(**{name: getattr(self, name) + getattr(other, name) for name in COUNTERS})

    def __mul__(self, factor: float) -> "Costs":
        return Costs(**{name: round(getattr(self, name) * factor) for name in COUNTERS})


COUNTERS = tuple(spec.name for spec in fields(Costs))
