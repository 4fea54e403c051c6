"""The orders in which the one machine can run an aggregation."""

from scv_torch.hw.dataflows.base import Dataflow
from scv_torch.hw.dataflows.bcsr import BCSR
from scv_torch.hw.dataflows.compressed import CSC, CSR, BalancedCSR
from scv_torch.hw.dataflows.multipass import Multipass
from scv_torch.hw.dataflows.scv import SCV, SCVZ, SCVStrips

FORMATS: dict[str, type[Dataflow]] = {
    kind.name: kind for kind in (SCVZ, SCV, CSR, CSC, BCSR, Multipass, BalancedCSR, SCVStrips)
}


def find(format: str | Dataflow) -> Dataflow:
    if isinstance(format, Dataflow):
        return format
    if isinstance(format, str) and format.lower() in FORMATS:
        return FORMATS[format.lower()]()
    raise ValueError(
        f"format must be one of {', '.join(FORMATS)}, or a Dataflow instance (got {format!r})"
    )
