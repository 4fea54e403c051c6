"""A dataflow that pins rows: CSR that keeps the most used rows of features on the chip."""

import numpy as np

from scv_torch.datasets import community_graph
from scv_torch.hw import Dataflow, OpStream, VPESimulator


class RowByRow(Dataflow):
    name = "row-by-row"

    def key(self, row, col, job):
        return row


class PinnedHubs(RowByRow):
    name = "pinned-hubs"

    def rows_to_pin(self, memory, job):
        room = {"features": job.feature_pad_rows, "cache": job.cache_rows}.get(memory, 0)
        return np.argsort(-job.col_degrees, kind="stable")[: room * 3 // 4]


stream = OpStream.from_graph(community_graph(nodes=10_000, edges=100_000))
for dataflow in (RowByRow(), PinnedHubs()):
    costs = VPESimulator().replay(stream, dataflow).total
    print(
        f"{dataflow.name:>11}: {costs.traffic_bytes / 1e6:.1f} MB from the cache, "
        f"{costs.dram_bytes / 1e6:.1f} MB from DRAM, {costs.cycles:,} cycles"
    )
