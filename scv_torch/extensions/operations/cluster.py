"""torch-cluster's and torch-spline-conv's operations. They have namespaces of their own, because a
real pyg-lib may be installed beside them."""

from scv_torch.extensions.operations import defining, pyg
from scv_torch.ops.geometry import neighbours, thinning
from scv_torch.ops.sampling import walks

_NATIVE: defining.Table = {
    **pyg.NEAR,
    f"{pyg.KNN}, bool ignore_same_index=False) -> Tensor": neighbours.knn,
    "fps(Tensor src, Tensor ptr, Tensor ratio, bool random_start) -> Tensor": thinning.fps,
    f"grid{pyg.GRID}": thinning.grid_cluster,
    f"graclus{pyg.GRACLUS}": walks.graclus,
    f"random_walk{pyg.WALK} -> (Tensor, Tensor)": walks.random_walk_with_edges,
    f"random_walk_of_nodes{pyg.WALK} -> Tensor": walks.random_walk,
}


def define() -> None:
    defining.define("torch_cluster", _NATIVE, {})


def define_splines() -> None:
    defining.define("torch_spline_conv", {}, pyg.SPLINES)
