"""Lets an SCVTensor through those of PyG's functions that admit only a fixed list of types.

`isinstance` also asks an object for its `__class__`. To each such function, and to nobody else, an
SCVTensor answers with an admitted type, and its guise has the members of that type which it lacks.
Where PyG would fail without saying what to do, it raises first. Nothing in PyG is changed.
"""

import sys
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch_geometric import EdgeIndex
from torch_geometric.typing import SparseTensor

from scv_torch.entries import taken

NOT_EDGES = (
    "an SCVTensor is a matrix, and only converted layers take it for an edge_index; give other "
    "code, such as PyG's helpers or an explainer, the edges and weights from adj.to_edge_index(), "
    "and apply ToSCV after all other changes to the data"
)
NO_OPERATOR = (
    "unsupported operand: an SCVTensor has only adj @ x, and * with a [rows, 1] or [1, columns] "
    "tensor; compute on the weights from adj.to_edge_index(), or on adj.to_sparse_csr()"
)
_NOT_CONVERTED = (
    "only a converted layer takes an SCVTensor; call model.to_scv(), or pass the edges and "
    "weights from adj.to_edge_index()"
)
_PYG = "torch_geometric."


class Guise:
    """An SCVTensor as one part of PyG sees it. Its members take the place of the tensor's own."""

    kind: type = SparseTensor

    def __init__(self, graph: Any) -> None:
        self._graph = graph


class _Multiplied(Guise):
    kind = EdgeIndex  # The one type of which spmm wants nothing but matmul.


class _Stored(Guise):
    """The edges keep their order, in which they line up with their attributes."""

    def coo(self) -> tuple[Tensor, Tensor, Tensor | None]:
        (col, row), values = self._graph.to_edge_index()
        return row, col, values


class _Grouped(_Stored):
    dtype = None

    def device(self) -> torch.device:
        return torch.device("cpu")

    def coo(self) -> tuple[Tensor, Tensor, Tensor | None]:
        if self._graph._has_values:
            raise ValueError(
                "to_hetero_with_bases takes no values in an adjacency; use ToSCV(attr=None), and "
                "pass them as an argument of their own"
            )
        return super().coo()


class _Edges(Guise):
    """The edge_index, without the values."""

    kind: type = object  # What is none of the sparse types passes for an edge_index.

    @property
    def shape(self) -> torch.Size:
        return torch.Size((2, self._graph.nnz))

    def __getitem__(self, index: Any) -> Tensor:
        return self._graph._edge_index()[index]


class _Trimmed(_Edges):
    """trim_to_layer narrows an EdgeIndex, and then resizes what it got in place."""

    kind = EdgeIndex

    def narrow(self, dim: int, start: int, length: int) -> Any:
        which = torch.arange(self._graph.nnz, device="cpu")[start : start + length]
        return self._graph._with_entries(taken(self._graph._entries(), which))

    def sparse_size(self) -> tuple[int, int]:
        return self._graph.sparse_sizes()[::-1]

    def sparse_resize_(self, sources: int, targets: int) -> None:
        entries = self._graph._entries()._replace(shape=(targets, sources))
        vars(self._graph).update(vars(self._graph._with_entries(entries)))


class _Compressed(Guise):
    """Only in one of torch's sparse tensors does gcn_norm look for weights."""

    kind, layout = Tensor, torch.sparse_csr

    def crow_indices(self) -> Tensor:
        return self._matrix().crow_indices()

    def col_indices(self) -> Tensor:
        return self._matrix().col_indices()

    def values(self) -> Tensor:
        return self._matrix().values()

    def _matrix(self) -> Tensor:
        return self._graph.to_sparse_csr()


class _CompressedWithoutLoops(_Compressed):
    def _matrix(self) -> Tensor:
        row, col, *_ = self._graph._entries()
        if (row == col).any():
            raise ValueError(
                "gcn_norm would add to the weights of this SCVTensor's self-loops, which GCNConv "
                "keeps; call gcn_norm(*adj.to_edge_index(), adj.size(0)) instead"
            )
        return super()._matrix()


# By the module or function of PyG's that is running. A layer's stand-in takes the first two too.
MATRIX_GUISES: dict[str, type[Guise]] = {
    f"{_PYG}utils._spmm": _Multiplied,
    f"{_PYG}nn.to_hetero_with_bases_transformer": _Grouped,
}
_GUISES: dict[str, type[Guise]] = MATRIX_GUISES | {
    f"{_PYG}data.storage.has_self_loops": _Stored,
    f"{_PYG}data.storage.has_isolated_nodes": _Stored,
    f"{_PYG}utils._trim_to_layer": _Trimmed,
    f"{_PYG}utils.num_nodes": Guise,
    f"{_PYG}nn.conv.gcn_conv.gcn_norm": _Edges,
}
# These would fail without a word of advice, or give a result that is no graph or the wrong one.
_REFUSALS = {f"{_PYG}nn.conv.message_passing": _NOT_CONVERTED} | {
    _PYG + name: NOT_EDGES
    for name in (
        "data.data.subgraph",
        "data.data.edge_subgraph",
        "data.hetero_data.edge_subgraph",
        "data.storage.concat",
        "edge_index",
        "transforms.feature_propagation",
        "transforms.gcn_norm",
        "utils._assortativity",
    )
}


def asker() -> str:
    """The name of the module whose code called the caller."""
    return _module_of(sys._getframe(1).f_back)


def of(graph: Any) -> Any:
    """The graph's guise for the code that called the caller, or None."""
    # The compiler gives up on PyG's helpers and lets them run. It would then compile this function,
    # or its caller, by itself and without a guise if that named the module `torch`.
    if is_compiling():
        return None
    frame, places = sys._getframe(1).f_back, []
    while frame is not None and (module := _module_of(frame)).startswith(_PYG):
        places += [module, f"{module}.{frame.f_code.co_name}"]
        frame = frame.f_back
    guise = None
    for place in reversed(places):  # The innermost has the last word.
        if place in _REFUSALS:
            raise TypeError(_REFUSALS[place])
        guise = _GUISES.get(place, guise)
    if guise is _Edges and graph._has_values:
        guise = _CompressedWithoutLoops if f"{_PYG}utils.loop" in places else _Compressed
    return guise and guise(graph)


def _module_of(frame: FrameType | None) -> str:
    return "" if frame is None else frame.f_globals.get("__name__") or ""


class Count(int):
    """A number that can also be called, because torch-sparse spells `nnz` as a method."""

    def __call__(self) -> int:
        return int(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)
