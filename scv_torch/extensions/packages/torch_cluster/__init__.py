"""scv-torch's stand-in for torch-cluster, which `scv_torch.install()` supplies."""

import sys

if "torch_geometric" in sys.modules and not hasattr(sys.modules["torch_geometric"], "__version__"):
    raise ImportError("this package needs PyG, and tells it of itself once that has loaded")

from scv_torch.extensions import supply
from scv_torch.extensions.operations import cluster
from torch_cluster import graphs, points
from torch_cluster.graphs import graclus_cluster, neighbor_sampler, random_walk
from torch_cluster.points import fps, grid_cluster, knn, knn_graph, nearest, radius, radius_graph

__version__ = "1.6.3"
__all__ = [name for name, each in list(globals().items()) if callable(each)]

# Scripts also import from the modules of the real package.
supply.add_submodules(__name__, dict.fromkeys(("fps", "grid", "knn", "nearest", "radius"), points))
supply.add_submodules(__name__, dict.fromkeys(("graclus", "rw", "sampler"), graphs))
cluster.define()
supply.tell_pyg(__name__)
