"""The sparse matrix that users hold."""

import copyreg
import operator
import os
import pickle
from collections.abc import Callable, Hashable, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar

import torch
from torch import Tensor

from scv_torch import guise
from scv_torch._native import core
from scv_torch.entries import Entries, in_order, transposed
from scv_torch.ops.dispatch import FLOAT_TYPES, PLAIN_TYPES, is_watched
from scv_torch.ops.first_winner import as_in_torch_sparse
from scv_torch.ops.kernels import repeatable_product
from scv_torch.ops.matrix_ref import MatrixRef, handle_of
from scv_torch.ops.observe import observers, within
from scv_torch.ops.product import checked_reduction, product_along
from scv_torch.sparse_methods import SparseMethods
from scv_torch.storage import checks, file, foreign, partition, plan
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern
from scv_torch.storage.plan import Order
from scv_torch.storage.weights import FixedWeights

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _untraced(function: _Function) -> _Function:
    """For code that calls the compiled core, to which the compiler passes wrong arguments."""
    return torch.compiler.disable(function)


class SCVTensor(SparseMethods):
    """A sparse matrix in the Sparse Compressed Vector format.

    It is PyG's ``adj_t``: rows are targets and columns are sources, so ``adj @ x`` sums the
    features of each node's sources. Build one with :meth:`from_edge_index` or :meth:`from_sparse`.
    It never changes, except that weights which require a gradient are read anew on every call.
    It also has the methods of torch-sparse's SparseTensor that prepare a graph for training.
    """

    # Keeps NumPy from treating `array @ adj` as an operation on an array of objects.
    __array_ufunc__ = None
    # The values' shape after the edges: () for weights, and (1,) or wider for edge features.
    _value_shape: tuple[int, ...] = ()
    # Values of more than one number an edge. Layers can take them, and products cannot.
    _wide_values: Tensor | None = None

    def __init__(self, matrix: Matrix, learned_weight: Tensor | None = None) -> None:
        if not isinstance(matrix, Matrix):
            raise TypeError("use SCVTensor.from_edge_index or SCVTensor.from_sparse")
        matrix.pattern.expect_reuse()
        self._ref = MatrixRef.of(matrix, handle_of(matrix))
        self._learned_weight = learned_weight
        # The calls of matmul that have passed its checks, ready to run again.
        self._repeats: dict[Hashable, Callable[[Tensor], Tensor]] = {}

    @classmethod
    def from_edge_index(
        cls,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        size: Sequence[int] | None = None,
        height: int | None = None,
        order: Order = "z",
    ) -> "SCVTensor":
        """Converts PyG's list of edges. A repeated edge stays a separate non-zero.

        Args:
            edge_index: ``[2, edges]``; sources, then targets, in any order.
            edge_weight: ``[edges]``, in the same order. By default every edge weighs one.
            size: ``(targets, sources)``. By default the smallest square that holds every index.
            height: Rows per column vector, up to 65,536. By default it suits the graph and CPU.
            order: ``"z"`` stores the tiles in Z-Morton order (SCV-Z), ``"row"`` row by row (SCV).
        """
        if hasattr(edge_index, "sparse_size") and isinstance(edge_index, Tensor):  # An EdgeIndex.
            known = edge_index.sparse_size()
            size = known[::-1] if size is None and None not in known else size
            edge_index = edge_index.as_tensor()  # type: ignore[attr-defined]
        checks.check_edge_index(edge_index)
        if edge_weight is not None:
            checks.check_edge_weight(edge_weight, edge_index.size(1))
        if size is None:
            nodes = max(int(edge_index.max()) + 1, 0) if edge_index.numel() else 0
            size = (nodes, nodes)
        pattern = Pattern.from_indices(
            edge_index[1], edge_index[0], checks.checked_size(size), *_checked_format(height, order)
        )
        return cls._on_pattern(pattern, edge_weight)

    @classmethod
    def _from_values(cls, edge_index: Tensor, values: Any, *settings: Any) -> "SCVTensor":
        """As from_edge_index, but the values may also be edge features of any shape."""
        return cls.from_edge_index(edge_index, None, *settings)._with_values(values)

    @classmethod
    def _on_pattern(cls, pattern: Pattern, values: Tensor | None) -> "SCVTensor":
        if values is None:
            return cls(Matrix(pattern))
        if isinstance(values, Tensor) and values.shape[1:] not in ((), (1,)):
            checks.check_edge_features(values, pattern.nnz)
            graph = cls(Matrix(pattern))
            graph._wide_values = values if values.requires_grad else values.clone()
        else:
            checks.check_edge_weight(values, pattern.nnz)
            if values.requires_grad:
                graph = cls(Matrix(pattern), values)
            else:
                graph = cls(Matrix(pattern, FixedWeights(values.flatten().clone())))
        graph._value_shape = tuple(values.shape[1:])
        return graph

    @classmethod
    def from_sparse(cls, matrix: Any, height: int | None = None, order: Order = "z") -> "SCVTensor":
        """Converts a torch COO, CSR or CSC tensor, or a SciPy sparse matrix, as it stands."""
        row, col, values = foreign.entries(matrix)
        return cls.from_edge_index(torch.stack([col, row]), values, matrix.shape, height, order)

    @property
    def shape(self) -> torch.Size:
        return torch.Size((self._ref.rows, self._ref.cols))

    def size(self, dim: int | None = None) -> Any:
        shape = getattr(guise.of(self), "shape", self.shape)
        return shape if dim is None else shape[dim]

    def sparse_sizes(self) -> tuple[int, int]:
        return self._ref.rows, self._ref.cols

    @property
    def device(self) -> torch.device:
        return getattr(guise.of(self), "device", torch.device("cpu"))

    @property
    def nnz(self) -> int:
        return self._ref.nnz if torch.compiler.is_compiling() else guise.Count(self._ref.nnz)

    @property
    def height(self) -> int:
        return self._pattern.height

    @property
    def order(self) -> Order:
        return self._pattern.order

    @property
    def nbytes(self) -> int:
        """The memory held now. It grows as products and the format's arrays build their layouts."""
        wide = 0 if self._wide_values is None else self._wide_values.nbytes
        return self._ref.matrix.nbytes + wide

    @property
    def values(self) -> Tensor:
        """The non-zeros, vector by vector."""
        if hasattr(worn := guise.of(self), "values"):
            return worn.values
        return self._format_values()

    @property
    def blk_id(self) -> Tensor:
        """Each non-zero's row within its vector."""
        return self._format_array("blk_id")

    @property
    def blk_ptr(self) -> Tensor:
        """Where each non-empty vector starts in :attr:`values`, and where the last one ends."""
        return self._format_array("blk_ptr")

    @property
    def blk_row(self) -> Tensor:
        """The first row of each non-empty vector."""
        vectors_per_tile = self._format_array("tile_ptr").diff()
        return (self._format_array("tile_row") * self.height).repeat_interleave(vectors_per_tile)

    @property
    def blk_col(self) -> Tensor:
        """The column of each non-empty vector."""
        return self._format_array("blk_col")[: self._pattern.vectors().vectors]

    def matmul(
        self, x: Any = None, reduce: str = "sum", schedule: str = "auto", *, other: Any = None
    ) -> Tensor:
        """Reduces each row's weighted sources. A row without any gives zero.

        Args:
            x: ``[sources]``, ``[sources, features]`` or ``[..., sources, features]``. The result
                has its dtype.
            reduce: ``"sum"``, ``"mean"``, ``"max"`` or ``"min"``. As in torch-sparse, an
                extreme's whole gradient goes to the winner in the lowest column.
            schedule: ``"auto"`` plans the order of work for this graph and CPU; ``"vector"``
                follows the paper's column vectors.
            other: The name that torch and PyG have for ``x``.
        """
        x, call = other if x is None else x, None
        if type(x) in PLAIN_TYPES and not is_watched(x, self._learned_weight) and not observers:
            call = _signature(x, reduce, schedule)
            if repeat := self._repeats.get(call):
                return repeat(x)

        self._check_narrow()
        if isinstance(x, SCVTensor):
            self._unsupported()
        checks.check_dense(x, "x")
        if x.dtype not in FLOAT_TYPES:
            raise TypeError(f"x must be float32, float64, bfloat16 or float16 (got {x.dtype})")
        reduce = as_in_torch_sparse(checked_reduction(reduce))
        schedule = plan.checked_schedule(schedule)
        graph, dim = self._ref, -2 if x.dim() > 1 else 0
        if x.dim() == 0 or x.size(dim) != graph.cols:
            raise ValueError(
                f"x must have {graph.cols} rows, one per column of the {graph.rows} x {graph.cols} "
                f"matrix (got shape {list(x.shape)})"
            )
        weight = None if self._learned_weight is None else self._learned_weight.flatten()
        if call is not None and x.dim() == 2 and weight is None:
            repeat = self._repeats[call] = repeatable_product(graph.matrix, x, reduce, schedule)
            return repeat(x)
        if observers:
            return within(None, self, product_along, graph, x, dim, reduce, weight, schedule)
        return product_along(graph, x, dim, reduce, weight, schedule)

    __matmul__ = matmul

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if function in PRODUCTS and args and isinstance(args[0], SCVTensor):
            return args[0].matmul(*args[1:], **(kwargs or {}))
        if all(each is cls or each is Tensor for each in types):
            raise TypeError(guise.NOT_EDGES)
        return NotImplemented

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return getattr(guise.of(self), "kind", type(self))

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(worn := guise.of(self), name):
            return getattr(worn, name)
        hint = guise.NOT_EDGES
        if name.endswith("_") and hasattr(type(self), name[:-1]):
            hint = f"it never changes, so write adj = adj.{name[:-1]}(...)"
        raise AttributeError(f"'SCVTensor' object has no attribute '{name}': {hint}")

    def __getitem__(self, index: Any) -> Tensor:
        if hasattr(worn := guise.of(self), "__getitem__"):
            return worn[index]
        raise TypeError(guise.NOT_EDGES)

    def __len__(self) -> int:
        raise TypeError(guise.NOT_EDGES)

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask for the length.

    def describe_plan(self, width: int, dtype: torch.dtype = torch.float32) -> str:
        """The format that ``adj @ x`` runs on for such features, as in "SCV-Z, height 3, ..."."""
        return self._pattern.planned(width, dtype).details

    @_untraced
    def t(self) -> "SCVTensor":
        graph = SCVTensor(self._ref.matrix.transposed(), self._learned_weight)
        graph._value_shape, graph._wide_values = self._value_shape, self._wide_values
        return graph

    def partition(self, parts: int) -> list["SCVTensor"]:
        """Cuts the Z order, between vectors, into runs with about equal numbers of non-zeros.

        Each part has the whole matrix's shape, and their products add up to the whole's.
        """
        edge_index, values = self._edge_index(), self._values()
        settings = self.shape, self.height, self.order
        return [
            self._from_values(
                edge_index[:, own], None if values is None else values[own], *settings
            )
            for own in partition.split_edges(self._pattern, parts)
        ]

    def to_edge_index(self) -> tuple[Tensor, Tensor | None]:
        """``edge_index`` and ``edge_weight``, in the order in which they were given."""
        return self._edge_index(), self._weight() if self._wide_values is None else self._values()

    def to_dense(self) -> Tensor:
        """Repeated edges are added up."""
        return self._to_coo().to_dense()

    def to_sparse_csr(self) -> Tensor:
        """Repeated edges are added up."""
        return self._to_coo().coalesce().to_sparse_csr()

    def to(self, *args: Any, **kwargs: Any) -> "SCVTensor":
        """As a tensor's ``to``. Only the CPU will do, and a dtype is that of the values, if any."""
        dtype = None
        for each in (*args, *kwargs.values()):
            device = each.device if isinstance(each, Tensor) else each
            if type(device) in (str, int, torch.device) and not str(device).startswith("cpu"):
                raise ValueError(
                    f"an SCVTensor lives on the CPU (got device '{device}'); move the edges and "
                    "weights from adj.to_edge_index() instead"
                )
            if isinstance(each, (Tensor, torch.dtype)):
                dtype = getattr(each, "dtype", each)
        values = None if dtype is None else self._values()
        if values is None or values.dtype == dtype:
            return self
        return self._with_values(values.to(dtype))

    def detach(self) -> "SCVTensor":
        """With a copy of the values as they are now, which gets no gradient."""
        values = self._values() if self._learns else None
        return self if values is None else self._with_values(values.detach())

    def cpu(self) -> "SCVTensor":
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a versioned, checksummed file, atomically. Learned weights are saved as values."""
        file.save(path, self._pattern, self._weight())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SCVTensor":
        """Reads what :meth:`save` wrote. It runs no code, and refuses a damaged file."""
        return cls(file.load(path))

    def __reduce__(self) -> tuple[Any, ...]:
        # It names only this class and tensors, which is all that torch.load allows by default.
        state = self._edge_index(), self._values(), tuple(self.shape), self.height, self.order
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.__dict__.update(self._from_values(*state).__dict__)

    def __repr__(self) -> str:
        return (
            f"SCVTensor(shape={tuple(self.shape)}, nnz={self.nnz}, weighted={self._has_values}, "
            f"height={self.height}, order='{self.order}')"
        )

    @property
    def _pattern(self) -> Pattern:
        return self._ref.matrix.pattern

    @property
    def _has_values(self) -> bool:
        held = self._learned_weight, self._wide_values, self._ref.matrix.weights
        return any(each is not None for each in held)

    @property
    def _learns(self) -> bool:
        wide = self._wide_values
        return self._learned_weight is not None or (wide is not None and wide.requires_grad)

    @_untraced
    def _entries(self) -> Entries:
        return Entries(*self._pattern.indices(), self._values(), self.sparse_sizes())

    @_untraced
    def _with_entries(self, entries: Entries) -> "SCVTensor":
        return self._on_pattern(self._pattern_of(entries), entries.values)

    def _with_values(self, values: Tensor | None) -> "SCVTensor":
        return self._on_pattern(self._pattern, values)

    @_untraced
    def _sorted_pattern(self, by_column: bool) -> "SCVTensor":
        def build() -> Matrix:
            given = Entries(*self._pattern.indices(), None, self.sparse_sizes())
            entries = transposed(in_order(transposed(given))) if by_column else in_order(given)
            return Matrix(self._pattern if entries.row is given.row else self._pattern_of(entries))

        # Kept, because learned values are set anew at every step.
        return SCVTensor(self._ref.matrix.rewritten(("sorted", by_column), build))

    def _pattern_of(self, entries: Entries) -> Pattern:
        row, col, _, shape = entries
        return Pattern.from_indices(row, col, shape, self.height, self.order)

    @_untraced
    def _edge_index(self) -> Tensor:
        row, col = self._pattern.indices()
        edge_index = torch.empty(2, self.nnz, dtype=torch.int64, device="cpu")
        edge_index[0], edge_index[1] = col, row
        return edge_index

    def _values(self) -> Tensor | None:
        """The weights or edge features, in the shape and order in which they were given."""
        if self._wide_values is not None:
            return self._wide_values if self._learns else self._wide_values.clone()
        if self._learned_weight is not None:
            return self._learned_weight
        weight = self._weight()
        return None if weight is None else weight.view(self.nnz, *self._value_shape)

    def _check_narrow(self) -> None:
        if self._wide_values is not None:
            raise ValueError(
                f"this SCVTensor holds edge features of shape {list(self._wide_values.shape)}, "
                "where one weight per edge is needed; use ToSCV(attr=None) to keep them beside it"
            )

    def _weight(self) -> Tensor | None:
        self._check_narrow()
        if self._learned_weight is not None:
            return self._learned_weight.flatten()
        weights = self._ref.matrix.weights
        return None if weights is None else _copy_of(weights)

    def _format_values(self) -> Tensor:
        weight = self._weight()
        if weight is None:
            return torch.ones(self.nnz, device="cpu")
        return weight[self._format_array("edge")]

    def _format_array(self, name: str) -> Tensor:
        # A copy: the kernels trust the original.
        return torch.from_numpy(getattr(self._pattern.vectors(), name).astype("int64"))

    def _to_coo(self) -> Tensor:
        edge_index, weight = self._edge_index(), self._weight()
        values = torch.ones(self.nnz, device="cpu") if weight is None else weight
        return torch.sparse_coo_tensor(
            edge_index.flip(0), values, self.shape, check_invariants=False
        )


PRODUCTS = (torch.matmul, torch.mm, torch.spmm, torch.sparse.mm)


@_untraced
def _copy_of(weights: FixedWeights) -> Tensor:
    return weights.in_edge_order().to(weights.dtype, copy=True)


def _reduce_for_a_process(graph: SCVTensor) -> tuple[Any, ...]:
    """torch sends each tensor as an open file, and a batch of graphs would run out of them."""
    if graph._learns:
        return graph.__reduce__()
    return pickle.loads, (pickle.dumps(graph),)


ForkingPickler.register(SCVTensor, _reduce_for_a_process)
torch.serialization.add_safe_globals([SCVTensor])


def _signature(x: Tensor, reduce: str, schedule: str) -> Hashable:
    """All that the checks and the plan of a product depend on, or None if it is plainly wrong."""
    if x.is_cpu and x.layout is torch.strided and type(reduce) is type(schedule) is str:
        return x.shape, x.stride(), x.dtype, reduce, schedule, torch.get_num_threads()
    return None


def _checked_format(height: int | None, order: Order) -> tuple[int | None, Order]:
    if order not in ("z", "row"):
        raise ValueError(f"order must be 'z' or 'row' (got {order!r})")
    if height is None:
        return None, order
    if not hasattr(height, "__index__"):
        raise TypeError(f"height must be an integer (got {height!r})")
    if not 1 <= height <= core.MAX_HEIGHT:
        raise ValueError(f"height must be between 1 and {core.MAX_HEIGHT} (got {height})")
    return operator.index(height), order
