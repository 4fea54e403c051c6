"""Building a weighted matrix from an unsorted `edge_index`, against PyG's conversion to CSR.

An SCVTensor builds its plan during its first product. So its conversion time is that of building
it and multiplying once, less that of a later product, all three timed in the same rounds.
"""

import statistics
from collections.abc import Iterator

import torch
from torch import Tensor
from torch_geometric.utils import to_torch_csr_tensor

from scv_torch import SCVTensor
from scv_torch.bench.environment import product_shortfall
from scv_torch.bench.graphs import Graph
from scv_torch.bench.options import Options
from scv_torch.bench.race import Contender, race, speedups
from scv_torch.bench.results import Case, Timing

PEER = "to_torch_csr_tensor"
COLD = "build and first product"
STEADY = "later product"
OURS = "scv-torch conversion"


def run(graph: Graph, options: Options) -> Iterator[Case]:
    data = graph.load()
    nodes, edge_index = data.num_nodes, data.edge_index[:, torch.randperm(data.num_edges)]
    del data
    for width in options.width:
        case = Case(f"Conversion, planned for {width} features", graph.label, graph.generated)
        if shortfall := product_shortfall(nodes, edge_index.size(1), width):
            case.timings[OURS] = Timing(note=f"not run: {shortfall}")
        else:
            _measure(case, edge_index, torch.randn(nodes, width), options.budget)
        yield case


def _measure(case: Case, edge_index: Tensor, x: Tensor, budget: float) -> None:
    size, edges = (len(x), len(x)), edge_index.size(1)
    weights, transposed = torch.rand(edges), edge_index.flip(0)
    adj = SCVTensor.from_edge_index(edge_index, weights, size)
    peer_bytes: list[int] = []

    def multiply(csr: Tensor) -> list[Tensor]:
        peer_bytes.extend(a.nbytes for a in (csr.crow_indices(), csr.col_indices(), csr.values()))
        return [torch.sparse.mm(csr, x)]

    contenders = [
        Contender(PEER, lambda: to_torch_csr_tensor(transposed, weights, size), read=multiply),
        Contender(
            COLD, lambda: SCVTensor.from_edge_index(edge_index, weights, size) @ x, ours=True
        ),
        Contender(STEADY, lambda: adj @ x, ours=True, stateful=True),
    ]
    timings = case.timings = race(contenders, budget)
    pairs = zip(timings[COLD].samples, timings[STEADY].samples, strict=True)
    differences = [cold - steady for cold, steady in pairs]
    if statistics.median(differences) > 0:
        timings[OURS] = Timing(differences)
        case.speedups = speedups(timings, OURS, {f"vs {PEER}": [PEER]})
    else:
        timings[OURS] = Timing(note="too short to tell from the noise of the product")
    case.facts["bytes kept per edge"] = adj.nbytes / max(edges, 1)
    if peer_bytes:
        case.facts["CSR bytes per edge"] = sum(peer_bytes) / max(edges, 1)
