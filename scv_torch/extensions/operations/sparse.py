"""torch-sparse's operations, in `torch.ops.torch_sparse`."""

import functools
from typing import Any

import torch
from torch import Tensor

from scv_torch import _switches as switches
from scv_torch.extensions import profile
from scv_torch.extensions.operations import defining, sampling
from scv_torch.nn.record import Route, Way
from scv_torch.ops import autocast, limits
from scv_torch.ops.foreign import stored_product
from scv_torch.ops.sampling import partition, walks
from scv_torch.ops.sampling.subgraphs import pointers_of
from scv_torch.ops.scatter import indexed
from scv_torch.ops.scatter.recording import is_blind
from scv_torch.storage.cache import GraphCache
from scv_torch.storage.foreign import Stored

_graphs = GraphCache()


def _indices(ptr: Tensor, E: int) -> Tensor:
    """By a search, which cannot write out of bounds whatever the pointers are."""
    return torch.searchsorted(ptr[1:].contiguous(), torch.arange(E, device=ptr.device), right=True)


def _product(reduce: str, pointers: Tensor, col: Tensor, values: Tensor | None, x: Tensor) -> Any:
    if x.dim() < 2 or (values is not None and values.dim() != 1):
        raise RuntimeError("a product needs one value for each entry, and a dense matrix")
    rows, is_extreme = len(pointers) - 1, reduce in ("min", "max")
    is_large = (
        not is_blind(pointers, col, values, x)
        and len(col) * max(x.size(-1), 16) >= limits.SPARSE_WORK
    )
    if is_large and "sparse" not in switches.off:
        stored = Stored(torch.sparse_csr, (rows, x.size(-2)), pointers, col, values)
        with autocast.suspended():
            product = stored_product(
                _graphs, stored, autocast.widened(x), reduce, "auto", is_extreme
            )
        if not isinstance(product, str):
            profile.note("SparseTensor's products", Route(Way.SPARSE, reduce, product.ran))
            out = product.out.to(x.dtype)
            return (out, product.winners) if is_extreme else out
    terms = x.index_select(-2, col)
    terms = terms if values is None else terms * values.unsqueeze(-1)
    return getattr(indexed, f"scatter_{reduce}")(
        terms, _indices(pointers, len(col)), -2, None, rows
    )


def _summed(reduce: str, row: Any, pointers: Tensor, col: Tensor, values: Any, *rest: Any) -> Any:
    """The real ones also take arrays for their gradients."""
    return _product(reduce, pointers, col, values, rest[-1])


_MATRIX, _REST = "Tensor rowptr, Tensor col, Tensor? value", "Tensor? colptr, Tensor? csr2csc"
_SUM, _MEAN = (functools.partial(_summed, reduce) for reduce in ("sum", "mean"))
_COMPOSITE: defining.Table = {
    "ind2ptr(Tensor ind, int M) -> Tensor": pointers_of,
    "ptr2ind(Tensor ptr, int E) -> Tensor": _indices,
    f"spmm_sum(Tensor? row, {_MATRIX}, {_REST}, Tensor mat) -> Tensor": _SUM,
    f"spmm_mean(Tensor? row, {_MATRIX}, Tensor? rowcount, {_REST}, Tensor mat) -> Tensor": _MEAN,
    f"spmm_min({_MATRIX}, Tensor mat) -> (Tensor, Tensor)": functools.partial(_product, "min"),
    f"spmm_max({_MATRIX}, Tensor mat) -> (Tensor, Tensor)": functools.partial(_product, "max"),
}


def _partition(rowptr: Tensor, col: Tensor, values: Any, *rest: Any) -> Tensor:
    *of_nodes, parts, recursive = rest
    return partition.metis(rowptr, col, parts, of_nodes[0] if of_nodes else None, values, recursive)


_LISTS, _TENSORS, _COUNTS = "Tensor rowptr, Tensor col", "Dict(str, Tensor)", "Dict(str, int[])"
_BY_TYPE = f"{_TENSORS} colptr_dict, {_TENSORS} row_dict, {_TENSORS} input_node_dict"
_FOUR, _FOUR_BY_TYPE = (f"({', '.join([each] * 4)})" for each in ("Tensor", _TENSORS))
_NATIVE: defining.Table = {
    "neighbor_sample(Tensor colptr, Tensor row, Tensor input_node, int[] num_neighbors, "
    f"bool replace, bool directed) -> {_FOUR}": sampling.sparse_neighbor_sample,
    f"hetero_neighbor_sample(str[] node_types, (str, str, str)[] edge_types, {_BY_TYPE}, "
    f"{_COUNTS} num_neighbors_dict, int num_hops, bool replace, bool directed) "
    f"-> {_FOUR_BY_TYPE}": sampling.sparse_hetero_neighbor_sample,
    f"hgt_sample({_BY_TYPE}, {_COUNTS} num_samples_dict, int num_hops) "
    f"-> {_FOUR_BY_TYPE}": sampling.hgt_sample,
    f"ego_k_hop_sample_adj({_LISTS}, Tensor idx, int depth, int num_neighbors, bool replace) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)": sampling.ego_k_hop_sample_adj,
    f"sample_adj({_LISTS}, Tensor idx, int num_neighbors, bool replace) "
    f"-> {_FOUR}": sampling.sample_adj,
    "saint_subgraph(Tensor idx, Tensor rowptr, Tensor row, Tensor col) "
    "-> (Tensor, Tensor, Tensor)": sampling.saint_subgraph,
    f"random_walk({_LISTS}, Tensor start, int walk_length) -> Tensor": walks.random_walk,
    f"partition({_MATRIX}, int num_parts, bool recursive) -> Tensor": _partition,
    f"partition2({_MATRIX}, Tensor? node_weight, int num_parts, bool recursive) "
    "-> Tensor": _partition,
}


def define() -> None:
    defining.define("torch_sparse", _NATIVE, _COMPOSITE)
