"""A cycle-level simulator of the SCV-GNN accelerator (Unnikrishnan, Gould and Parhi).

`record` captures a model's op stream, and `VPESimulator` replays it. See docs/simulator.md.
"""

from scv_torch.hw.config import AreaConfig, DRAMConfig, EnergyConfig, HardwareConfig
from scv_torch.hw.dataflows import Dataflow
from scv_torch.hw.memory.trace import replay_dram_trace
from scv_torch.hw.recorder import record
from scv_torch.hw.report import Report
from scv_torch.hw.simulator import VPESimulator
from scv_torch.hw.stream import OpStream
from scv_torch.hw.sweeps import sweep

__all__ = [
    "AreaConfig",
    "DRAMConfig",
    "Dataflow",
    "EnergyConfig",
    "HardwareConfig",
    "OpStream",
    "Report",
    "VPESimulator",
    "record",
    "replay_dram_trace",
    "sweep",
]
