"""What runs the products of the hand-written layer paths, for each kind of graph they are given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.utils import is_sparse

from scv_torch._compat import has_product_hooks
from scv_torch.nn.adjacency.values import warn_of_unused_values
from scv_torch.nn.call import current
from scv_torch.ops.attention import attention
from scv_torch.ops.dispatch import obstacle
from scv_torch.ops.epilogue import Epilogue
from scv_torch.ops.foreign import stored_obstacle
from scv_torch.ops.matrix_ref import MatrixRef
from scv_torch.ops.product import product, protected
from scv_torch.storage.checks import check_edge_index, check_edge_weight
from scv_torch.storage.foreign import stored_arrays
from scv_torch.storage.matrix import Matrix
from scv_torch.tensor import SCVTensor


class GraphBackend(ABC):
    """The three ways in which GCN, SAGE, GIN and GAT use a graph."""

    # The format that the last of them ran on.
    ran = "each rank's own plan"

    @abstractmethod
    def aggregate(self, x: Tensor, reduce: str, epilogue: Epilogue) -> Tensor:
        """Reduces each node's sources, ignoring any weights."""

    @abstractmethod
    def convolve(
        self, x: Tensor, reduce: str, loop_weight: int | None, epilogue: Epilogue
    ) -> Tensor:
        """Reduces each node's weighted sources. Unless `loop_weight` is None, the weights first get
        GCN's normalisation, with self-loops of that weight, or none if it is 0."""

    @abstractmethod
    def attend(
        self,
        x: Tensor,
        scores: tuple[Tensor, Tensor],
        *,
        self_loops: bool,
        slope: float,
        dropout: float,
        average: bool,
        epilogue: Epilogue,
    ) -> Tensor:
        """GAT's attention; `scores` holds the sources' and the targets' terms."""


class LocalBackend(GraphBackend):
    """A graph that this process holds whole. PyG's product with a sparse adj_t uses whatever values
    it has, in any layer, and `always_weighted` does the same."""

    def __init__(self, graph: MatrixRef, schedule: str, always_weighted: bool = False) -> None:
        self.graph, self._schedule, self._always_weighted = graph, schedule, always_weighted

    def aggregate(self, x: Tensor, reduce: str, epilogue: Epilogue) -> Tensor:
        if self._always_weighted:
            return self._product(self.graph, x, reduce, epilogue)
        return self._product(self.graph.unweighted(), protected(x, reduce), reduce, epilogue)

    def convolve(
        self, x: Tensor, reduce: str, loop_weight: int | None, epilogue: Epilogue
    ) -> Tensor:
        graph = self.graph
        if loop_weight is not None:
            graph = graph.gcn_normalised(loop_weight, x.dtype)
        return self._product(graph, x, reduce, epilogue)

    def attend(
        self,
        x: Tensor,
        scores: tuple[Tensor, Tensor],
        *,
        self_loops: bool,
        slope: float,
        dropout: float,
        average: bool,
        epilogue: Epilogue,
    ) -> Tensor:
        graph = self.graph
        if self_loops:
            graph = graph.with_self_loops(min(graph.rows, graph.cols))
        self.ran = graph.format_for(x.size(1), x.dtype, "auto", whole_rows=True)
        return attention(graph, x, *scores, slope, dropout, average, epilogue)

    def _product(self, graph: MatrixRef, x: Tensor, reduce: str, epilogue: Epilogue) -> Tensor:
        self.ran = graph.format_for(x.size(1), x.dtype, self._schedule)
        return product(graph, x, reduce, None, self._schedule, epilogue)


def graph_obstacle(
    layer: Any, edge_index: object, x: Tensor, shape: tuple[int, int], gathers: bool = False
) -> str | None:
    """Why `backend_for` cannot take this input, or None if it can.

    `gathers` says that PyG's layer gathers from a sparse adj_t, where others multiply by it.
    """
    if isinstance(edge_index, GraphBackend):
        return None if layer.flow == "source_to_target" else "the flow is reversed"
    if isinstance(edge_index, SCVTensor):
        return None if edge_index._wide_values is None else "the SCVTensor holds edge features"
    if is_sparse(edge_index) and not torch.compiler.is_compiling():
        reason = _sparse_obstacle(layer, edge_index, x, shape)
        return reason or (
            _gather_obstacle(edge_index) if gathers else _spmm_obstacle(layer, edge_index, x)
        )
    if isinstance(edge_index, EdgeIndex):
        # PyG prefers the sizes that it carries to those of the features.
        expected = shape[::-1] if layer.flow == "source_to_target" else shape
        if any(n not in (None, m) for n, m in zip(edge_index.sparse_size(), expected, strict=True)):
            return "the EdgeIndex's size is not that of the features"
        edge_index = edge_index.as_tensor()
    return obstacle(edge_index) if edge_index is not None else "there is no edge_index"  # type: ignore[arg-type]


def backend_for(
    layer: Any,
    edge_index: Any,
    shape: tuple[int, int],
    weight: Tensor | None = None,
    weighted: bool = False,
) -> GraphBackend:
    """The (targets, sources) graph that a layer was called with.

    `weight` needs no gradient. `weighted` says whether the layer will use the graph's weights.
    """
    if isinstance(edge_index, GraphBackend):
        return edge_index
    if is_sparse(edge_index):
        # Layers without weights strip a SparseTensor's values, but not those of torch's tensors.
        return sparse_backend(layer, edge_index, weighted or isinstance(edge_index, Tensor))
    forwards, schedule = layer.flow == "source_to_target", layer.aggr_module.schedule
    if isinstance(edge_index, SCVTensor):
        if not weighted and not torch.compiler.is_compiling() and edge_index._has_values:
            warn_of_unused_values(layer)
        graph = edge_index._ref if forwards else edge_index._ref.transposed()
        check_shape((graph.rows, graph.cols), shape)
        return LocalBackend(graph, schedule)
    if isinstance(edge_index, EdgeIndex):
        edge_index = edge_index.as_tensor()
    check_edge_index(edge_index)
    if weight is not None:
        check_edge_weight(weight, edge_index.size(1))
    first, second = torch.unbind(edge_index)
    row, col = (second, first) if forwards else (first, second)
    vectors = None if schedule == "auto" or torch.compiler.is_compiling() else current().vectors
    return LocalBackend(
        MatrixRef.find(layer._scv.graphs, row, col, shape, weight, vectors), schedule
    )


def sparse_backend(
    layer: Any,
    adj_t: Any,
    weighted: bool,
    rewrite: Callable[[], Any] | None = None,
    settings: Hashable = None,
) -> LocalBackend:
    """`rewrite` is PyG's own preparation of adj_t, such as its normalisation, which differs between
    the kinds of adj_t. It runs once for each content of adj_t and each `settings`."""

    def arrays(adj_t: Any) -> Any:
        stored = stored_arrays(adj_t)
        return stored if weighted else stored._replace(values=None)

    def rewritten() -> Matrix:
        stored = arrays(rewrite and rewrite())
        return Matrix(stored.pattern(), stored.weights())

    matrix = layer._scv.graphs.stored(arrays(adj_t))
    if rewrite is not None:
        matrix = matrix.rewritten((isinstance(adj_t, Tensor), settings), rewritten)
    return LocalBackend(MatrixRef.of(matrix), layer.aggr_module.schedule, always_weighted=True)


def _sparse_obstacle(layer: Any, adj_t: Any, x: Tensor, shape: tuple[int, int]) -> str | None:
    if layer.flow != "source_to_target":
        return "the flow is reversed"
    if isinstance(adj_t, Tensor) and adj_t.is_sparse and not adj_t.is_coalesced():
        return "the COO adjacency is not coalesced; call coalesce() on it once"
    stored = stored_arrays(adj_t)
    if stored.is_learned:
        return "the edge weights are learned"
    reason = stored_obstacle(stored, x)
    if not reason and stored.shape != shape:
        return "the adjacency's size is not that of the features"
    return reason


def _gather_obstacle(adj_t: Any) -> str | None:
    by_column = isinstance(adj_t, Tensor) and adj_t.layout == torch.sparse_csc
    return "PyG does not gather from CSC; use adj_t.to_sparse_csr()" if by_column else None


def _spmm_obstacle(layer: Any, adj_t: Any, x: Tensor) -> str | None:
    reduce = "sum" if layer.aggr == "add" else layer.aggr
    if not layer.fuse or reduce != layer.aggr_module.reduction:
        return "the layer does not multiply by a sparse adjacency"
    if has_product_hooks(layer):
        return "the layer has message-passing hooks"
    if reduce in ("max", "min"):
        return f"a {reduce} over a sparse adjacency follows torch's rule for ties"
    if isinstance(adj_t, Tensor) and adj_t.dtype != x.dtype:
        return "the adjacency differs from x in precision"
    return None


def check_shape(found: tuple[int, int], expected: tuple[int, int]) -> None:
    if found != expected:
        raise ValueError(
            f"the SCVTensor has {found[0]} targets and {found[1]} sources, but the features have "
            f"{expected[0]} and {expected[1]}; pass size= to SCVTensor.from_edge_index"
        )
