"""What a GCN would cost on the SCV-GNN accelerator, layer by layer."""

import torch
from torch_geometric.nn import GCN

from scv_torch.datasets import community_graph
from scv_torch.hw import HardwareConfig, VPESimulator, record

data = community_graph(nodes=5_000, edges=100_000)
x = torch.randn(data.num_nodes, 64)
model = GCN(64, 128, num_layers=2, out_channels=16).to_scv().eval()

with torch.no_grad(), record(model) as stream:
    model(x, data.edge_index)

simulator = VPESimulator(HardwareConfig())
print(simulator.replay(stream, format="scv-z"), end="\n\n")

for format in ("scv-z", "scv", "csr", "csc"):
    costs = simulator.replay(stream, format).aggregation
    print(f"{format:>5}: {costs.cycles:>9,} cycles, {costs.traffic_bytes / 1e6:5.1f} MB of traffic")
