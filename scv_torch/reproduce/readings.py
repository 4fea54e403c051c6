"""Other readings of the paper than the defaults. Most change one choice."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from scv_torch.hw import Dataflow
from scv_torch.hw.dataflows import CSRLanes
from scv_torch.reproduce.orders import CSRWithBarriers


class Reading(NamedTuple):
    changes: Mapping[str, Any]
    formats: tuple[str, ...] | None = None  # Those that it can affect; None means all.
    for_processors: bool = False  # Whether the sweep of processors is run under it too.
    dataflow: Dataflow | None = None  # In place of those formats.


_PREFETCHED = ("scv-z", "csc", "bcsr", "awb-gcn", "gcnax")

READINGS = {
    "queues take whole runs": Reading({"queue_whole_runs": True}),
    "no prefetching": Reading({"prefetch_rows": 0}, _PREFETCHED),
    "sums reloaded on demand": Reading({"prefetch_partial_sums": False}, ("scv-z",), True),
    "all sums prefetched": Reading({"prefetch_partial_sums": True}, ("csc", "awb-gcn")),
    "cache latency 1": Reading({"cache_latency": 1}),
    "cache latency 40": Reading({"cache_latency": 40}),
    "cache port 64": Reading({"cache_bytes_per_cycle": 64}, None, True),
    "cache port 16": Reading({"cache_bytes_per_cycle": 16}, None, True),
    "tiles of stored vectors": Reading({"z_tiles_of_stored_vectors": True}, ("scv-z",)),
    "Z order in slices of 32": Reading({"z_slice_width": 32}, ("scv-z",)),
    "CSR in tiles with barriers": Reading({}, ("csr",), dataflow=CSRWithBarriers()),
    "CSR prefetched": Reading({"prefetch_features": True}, ("csr",)),
    "CSR in lanes": Reading({}, ("csr",), dataflow=CSRLanes()),
    "multipass without rescans": Reading({"multipass_rescans": False}, ("mp",)),
    "all shared rows merged": Reading({"merge_all_shared_rows": True}, (), True),
    "whole runs, sums on demand": Reading(
        {"queue_whole_runs": True, "prefetch_partial_sums": False}
    ),
    "whole runs, no prefetching": Reading({"queue_whole_runs": True, "prefetch_rows": 0}),
}
