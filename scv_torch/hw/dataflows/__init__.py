"""The orders in which the one machine can run an aggregation."""

from dataclasses import replace

from scv_torch.hw.config import HardwareConfig
from scv_torch.hw.dataflows.base import Dataflow
from scv_torch.hw.dataflows.bcsr import BCSR
from scv_torch.hw.dataflows.compressed import CSC, CSR, BalancedCSR, CSRLanes, TiledCSR
from scv_torch.hw.dataflows.multipass import Multipass
from scv_torch.hw.dataflows.scv import SCV, SCVZ, SCVStrips
from scv_torch.hw.ops import Stored

FORMATS: dict[str, type[Dataflow]] = {
    kind.name: kind
    for kind in (SCVZ, SCV, CSR, CSC, BCSR, Multipass, BalancedCSR, CSRLanes, TiledCSR, SCVStrips)
}


class Recorded(SCVZ):
    """Each SCVTensor's own height and order, and SCV-Z for a graph that was given otherwise."""

    name = "recorded"


def find(format: str | Dataflow) -> Dataflow:
    if isinstance(format, Dataflow):
        return format
    known = FORMATS | {Recorded.name: Recorded}
    if isinstance(format, str) and format.lower() in known:
        return known[format.lower()]()
    raise ValueError(
        f"format must be one of {', '.join(known)}, or a Dataflow instance (got {format!r})"
    )


def resolve(
    dataflow: Dataflow, config: HardwareConfig, stored: Stored | None
) -> tuple[Dataflow, HardwareConfig]:
    """The dataflow and the machine for an op on a graph that was stored in this way."""
    if stored is None or not isinstance(dataflow, Recorded):
        return dataflow, config
    return SCVZ() if stored.order == "z" else SCV(), replace(config, height=stored.height)
