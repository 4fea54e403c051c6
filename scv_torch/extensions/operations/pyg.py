"""pyg-lib's operations, in `torch.ops.pyg`."""

from scv_torch.extensions.operations import defining, sampling
from scv_torch.ops.geometry import neighbours, splines, thinning
from scv_torch.ops.sampling import partition, walks

_CLOUDS = "Tensor x, Tensor y, Tensor? ptr_x=None, Tensor? ptr_y=None"
_LISTS, _TENSORS, _COUNTS = "Tensor rowptr, Tensor col", "Dict(str, Tensor)", "Dict(str, int[])"
_EXTRAS = ("node_time", "edge_time", "seed_time", "edge_weight")
_SETTINGS = (
    "bool csc=False, bool replace=False, bool directed=True, bool disjoint=False, "
    "str temporal_strategy='uniform', bool return_edge_id=True"
)

KNN = f"knn({_CLOUDS}, int k=1, bool cosine=False, int num_workers=1"
NEAR = {
    f"radius({_CLOUDS}, float r=1.0, int max_num_neighbors=32, int num_workers=1, "
    "bool ignore_same_index=False) -> Tensor": neighbours.radius,
    f"nearest({_CLOUDS}) -> Tensor": neighbours.nearest,
}
GRID = "(Tensor pos, Tensor size, Tensor? start=None, Tensor? end=None) -> Tensor"
GRACLUS = f"({_LISTS}, Tensor? weight=None) -> Tensor"
WALK = f"({_LISTS}, Tensor seed, int walk_length, float p=1.0, float q=1.0)"
SPLINES: defining.Table = {
    "spline_basis(Tensor pseudo, Tensor kernel_size, Tensor is_open_spline, int degree=1) "
    "-> (Tensor, Tensor)": splines.spline_basis,
    "spline_weighting(Tensor x, Tensor weight, Tensor basis, Tensor weight_index) "
    "-> Tensor": splines.spline_weighting,
}
_NATIVE: defining.Table = {
    **NEAR,
    f"{KNN}) -> Tensor": neighbours.knn,
    "fps(Tensor src, Tensor ptr, float ratio=0.5, bool random_start=True) -> Tensor": thinning.fps,
    f"grid_cluster{GRID}": thinning.grid_cluster,
    f"graclus_cluster{GRACLUS}": walks.graclus,
    f"random_walk{WALK} -> Tensor": walks.random_walk,
    f"metis({_LISTS}, int num_partitions, Tensor? node_weight=None, Tensor? edge_weight=None, "
    "bool recursive=False) -> Tensor": partition.metis,
    f"subgraph({_LISTS}, Tensor nodes, bool return_edge_id=True) "
    "-> (Tensor, Tensor, Tensor?)": sampling.subgraph,
    f"neighbor_sample({_LISTS}, Tensor seed, int[] num_neighbors, "
    f"{''.join(f'Tensor? {each}=None, ' for each in _EXTRAS)}{_SETTINGS}) "
    "-> (Tensor, Tensor, Tensor, Tensor?, int[], int[])": sampling.neighbor_sample,
    "hetero_neighbor_sample(str[] node_types, (str, str, str)[] edge_types, "
    f"{_TENSORS} rowptr_dict, {_TENSORS} col_dict, {_TENSORS} seed_dict, "
    f"{_COUNTS} num_neighbors_dict, "
    f"{''.join(f'{_TENSORS}? {each}_dict=None, ' for each in _EXTRAS)}{_SETTINGS}) "
    f"-> ({_TENSORS}, {_TENSORS}, {_TENSORS}, {_TENSORS}?, {_COUNTS}, {_COUNTS})": (
        sampling.hetero_neighbor_sample
    ),
}


def define() -> None:
    defining.define("pyg", _NATIVE, SPLINES)
