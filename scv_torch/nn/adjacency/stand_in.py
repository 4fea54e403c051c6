"""What a forward gets in place of an SCVTensor.

Nobody knows beforehand whether a forward treats its graph as an edge_index or as a matrix. The
stand-in is the edge_index to whatever reads it, the matrix in a product, and itself to `propagate`.
Its shape can be only one of the two, so it notes who asks.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from scv_torch import guise
from scv_torch._compat import make_wrapper, version_of, without_subclasses
from scv_torch.nn.nested import mapped
from scv_torch.tensor import PRODUCTS, SCVTensor

WITHOUT_STAND_INS = "give this layer the edge_index from adj.to_edge_index()"
_LIBRARIES = ("torch", "torch_geometric", "scv_torch")
_PRODUCTS = (*PRODUCTS, Tensor.mm, Tensor.matmul, Tensor.__matmul__)
_SCALINGS = (Tensor.mul, Tensor.__mul__, Tensor.__rmul__)
_BOTH_WAYS = (
    "the forward takes one SCVTensor both for a matrix and for an edge_index, whose shapes and "
    "values differ; read shapes from the features, or call to_edge_index() before the layer"
)
_NO_INDICES = torch.empty(0, dtype=torch.int64, device="cpu")
_KIND_QUERIES = {
    Tensor.dim,
    *(
        getattr(Tensor, name).__get__
        for name in ("ndim", "dtype", "device", "layout", "is_cpu", "is_cuda", "requires_grad")
    ),
}


class Given:
    """An SCVTensor during one call of a forward, and what that call has done with it."""

    def __init__(self, graph: SCVTensor, as_matrix: bool = False) -> None:
        self.graph = graph
        self.as_matrix = as_matrix  # Whether the user's code is told the matrix's shape.
        self.values_passed = False  # As an argument of the forward.
        self.values_used = False  # By a product, by propagate or by an inner layer.
        self.bypassed = False  # Whether propagate got other edges, which carry no values.
        self.asked = False  # Whether the user's code was told what the matrix would not say.
        self.indexed = False  # Whether the user's code read rows of the edge_index.
        self.multiplied = False  # Whether anything used it as a matrix.
        self._own_edges: Tensor | None = None

    def own_edges(self) -> Tensor:
        """The edge_index for propagate, which the forward never sees."""
        if self._own_edges is None or version_of(self._own_edges):
            with torch.inference_mode(False):  # So that it counts its changes, from zero.
                self._own_edges = self.graph._edge_index().data
        return self._own_edges

    @functools.cached_property
    def edges(self) -> Tensor:
        """The edge_index for the forward, which may write to it."""
        with torch.inference_mode(False):
            return self.own_edges().clone()

    def is_intact(self) -> bool:
        return "edges" not in vars(self) or torch.equal(self.edges, self.own_edges())


def _ambiguous(method: Callable[..., Any]) -> Any:
    """A method to which an edge_index and a matrix give different answers."""

    def ask(self: "StandIn", *args: Any, **kwargs: Any) -> Any:
        if _is_user(guise.asker()):
            if self.given.as_matrix:
                return getattr(self.graph(), method.__name__)(*args, **kwargs)
            self.given.asked = True
            if self.given.multiplied and not self.given.indexed:
                raise TypeError(_BOTH_WAYS)
        return method(self, *args, **kwargs)

    return ask


def _indexing(method: Callable[..., Any]) -> Any:
    def index(self: "StandIn", *args: Any) -> Any:
        self.given.indexed |= _is_user(guise.asker())
        return method(self.edges(), *args)

    return index


def _of_matrix(name: str) -> Any:
    return property(lambda self: getattr(self.matrix(), name))


class StandIn(Tensor):
    """Spells out its edge_index only when something reads it."""

    given: Given
    transposed: bool

    @staticmethod
    def of(given: Given, transposed: bool = False) -> "StandIn":
        shape = (given.graph.nnz, 2) if transposed else (2, given.graph.nnz)
        stand_in = make_wrapper(StandIn, shape, dtype=torch.int64, device=torch.device("cpu"))
        stand_in.given, stand_in.transposed = given, transposed
        return stand_in

    def edges(self) -> Tensor:
        return self.given.edges.t() if self.transposed else self.given.edges

    def matrix(self) -> SCVTensor:
        given = self.given
        if (given.asked and not given.indexed) or given.values_passed or not given.is_intact():
            given.asked = True
            raise TypeError(_BOTH_WAYS)
        given.values_used = given.multiplied = True
        return self.graph()

    def graph(self) -> SCVTensor:
        return self.given.graph.t() if self.transposed else self.given.graph

    size = _ambiguous(Tensor.size)
    shape = property(_ambiguous(Tensor.size))
    numel = _ambiguous(Tensor.numel)
    sum = _ambiguous(Tensor.sum)
    mean = _ambiguous(Tensor.mean)
    __len__ = _ambiguous(Tensor.__len__)
    __getitem__ = _indexing(Tensor.__getitem__)
    __iter__ = _indexing(Tensor.__iter__)

    def to(self, *args: Any, **kwargs: Any) -> Any:
        # Floats are more likely meant for the matrix's values than for the indices.
        if _is_user(guise.asker()) and _NO_INDICES.to(*args, **kwargs).is_floating_point():
            if self.given.as_matrix:
                return self.matrix().to(*args, **kwargs)
            self.given.asked = True
        return Tensor.to(self, *args, **kwargs)

    def t(self) -> "StandIn":
        return StandIn.of(self.given, not self.transposed)

    # A dense tensor has these too, but they make sense only for the matrix.
    matmul, values, to_dense, to_sparse_csr = (
        _of_matrix(name) for name in ("matmul", "values", "to_dense", "to_sparse_csr")
    )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(SCVTensor, name):
            raise AttributeError(f"an SCVTensor in a layer has no attribute '{name}'")
        return getattr(self.matrix(), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        asker = guise.asker()
        if _is_user(asker):
            return SCVTensor
        return getattr(guise.MATRIX_GUISES.get(asker), "kind", StandIn)

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        first = args[0] if args and type(args[0]) is StandIn else None
        if first is not None and function in _PRODUCTS:
            return first.matrix().matmul(*args[1:], **(kwargs or {}))
        if function in _SCALINGS and len(args) == 2:
            stand_in, scale = args if first is not None else args[::-1]
            if _is_scale(scale):
                return stand_in.matrix() * scale
        if function in _KIND_QUERIES or function in (Tensor.size, Tensor.numel):
            with without_subclasses():
                return function(*args, **(kwargs or {}))
        result = cls.__torch_dispatch__(function, types, args, kwargs)
        # As after `.to(device)` or `.contiguous()`.
        return first if first is not None and result is first.given.edges else result

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        args, kwargs = spelled_out((args, kwargs or {}))
        return function(*args, **kwargs)


def spelled_out(value: Any) -> Any:
    """With a plain edge_index for every stand-in in it."""
    return mapped(StandIn, StandIn.edges, value)


def _is_scale(value: Any) -> bool:
    """Whether it is a factor for rows or columns, which nobody multiplies indices by."""
    if type(value) is StandIn or not isinstance(value, Tensor):
        return False
    return value.is_floating_point() and value.dim() == 2 and 1 in value.shape


def _is_user(module: str) -> bool:
    return module.partition(".")[0] not in _LIBRARIES
