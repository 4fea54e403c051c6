"""Recognises a graph by its content, so that it is converted once and is never stale.

Addresses are reused and version counters miss writes through `.numpy()` and `.data`, so the key
is a 128-bit hash of every index and weight.
"""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from scv_torch._compat import version_of
from scv_torch.storage.checks import checked_lengths, checked_size
from scv_torch.storage.fingerprint import fingerprint
from scv_torch.storage.foreign import Stored
from scv_torch.storage.matrix import Matrix
from scv_torch.storage.pattern import Pattern
from scv_torch.storage.plan import Vectors
from scv_torch.storage.weights import FixedWeights

# The bounds on one cache's graphs that have come once, and on those that keep coming back.
_NEW_BYTES, _RETURNING_BYTES = 1 << 20, 256 << 20
# How many dropped graphs it recognises. A longer cycle is taken for a stream of mini-batches.
_REMEMBERED = 256

# Every matrix that some cache holds, so that layers and models share their conversions.
_alive: weakref.WeakValueDictionary[Hashable, Matrix] = weakref.WeakValueDictionary()


class SpelledOut(NamedTuple):
    """An edge_index that was made from a matrix, and that nothing outside torch can write to."""

    edge_index: Tensor
    matrix: Matrix

    def find(self, row: Tensor, col: Tensor, shape: tuple[int, int]) -> Matrix | None:
        """The unweighted matrix or its transpose, if `row` and `col` are the edge_index's rows."""
        pattern, (sources, targets) = self.matrix.pattern, self.edge_index
        if version_of(self.edge_index) or not pattern.nnz:
            return None
        if row.is_set_to(targets) and col.is_set_to(sources):
            return self.matrix.unweighted() if shape == (pattern.rows, pattern.cols) else None
        if row.is_set_to(sources) and col.is_set_to(targets):
            matches = shape == (pattern.cols, pattern.rows)
            return self.matrix.unweighted().transposed() if matches else None
        return None


class _Entry(NamedTuple):
    matrix: Matrix
    nbytes: int
    call: object  # The last that used it.


class _Shelf:
    """Matrices from the least to the most recently used. Each step is atomic, so threads need no
    lock, which a fork could leave held."""

    def __init__(self) -> None:
        self.entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self.nbytes = 0

    def take(self, key: Hashable) -> bool:
        entry = self.entries.pop(key, None)
        if entry is not None:
            self.nbytes -= entry.nbytes
        return entry is not None

    def put(self, key: Hashable, entry: _Entry) -> None:
        if self.entries.setdefault(key, entry) is entry:
            self.nbytes += entry.nbytes

    def trim(self, limit: int, call: object = None) -> list[Hashable]:
        """Drops and returns the oldest, but never the newest. Those that `call` has used may fill
        the larger bound."""
        dropped = []
        while self.nbytes > limit and len(self.entries) > 1:
            try:
                key, oldest = next(iter(self.entries.items()))
            except (RuntimeError, StopIteration):  # Another thread is at it.
                break
            if call is not None and oldest.call is call and self.nbytes <= _RETURNING_BYTES:
                break
            self.take(key)
            dropped.append(key)
        return dropped


class _Recent:
    """Keeps matrices alive: few of those that may never come back, such as mini-batches, and many
    of those that did come back after they had been dropped."""

    def __init__(self) -> None:
        self._new, self._returning = _Shelf(), _Shelf()
        self._dropped: OrderedDict[int, bool] = OrderedDict()  # By the hashes of their keys.

    def __iter__(self) -> Iterator[Matrix]:
        shelves = self._new, self._returning
        return iter([entry.matrix for shelf in shelves for entry in shelf.entries.values()])

    def find(self, key: Hashable, convert: Callable[[], Matrix], call: object = None) -> Matrix:
        matrix = _alive.get(key)
        if matrix is None:
            matrix = _alive[key] = convert()
        entry = _Entry(matrix, _expected_bytes(matrix.pattern), call)
        if self._new.take(key):
            self._new.put(key, entry)
        elif self._returning.take(key) or self._dropped.pop(hash(key), False):
            self._returning.put(key, entry)
            self._returning.trim(_RETURNING_BYTES)
        else:
            self._new.put(key, entry)
            for dropped in self._new.trim(_NEW_BYTES, call):
                self._dropped[hash(dropped)] = True
                if len(self._dropped) > _REMEMBERED:
                    self._dropped.popitem(last=False)
            return matrix
        matrix.pattern.expect_reuse()  # This user has had it before.
        return matrix


def _expected_bytes(pattern: Pattern) -> int:
    """With the layouts and weights of a training step, which are built only after the lookup."""
    return 8192 + 40 * pattern.nnz + 16 * (pattern.rows + pattern.cols)


class GraphCache:
    """Keeps one user's recent graphs alive. A copy or a pickle of it starts empty."""

    def __init__(self) -> None:
        # Apart, so that weights which are new on every call push out no patterns.
        self._patterns, self._weighted = _Recent(), _Recent()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return GraphCache, ()

    def matrix(
        self,
        row: Tensor,
        col: Tensor | None,
        shape: tuple[int, int],
        weight: Tensor | None = None,
        vectors: Vectors | None = None,
        known: SpelledOut | None = None,
        call: object = None,
    ) -> Matrix:
        """The matrix with non-zeros at (row[e], col[e]). Without `col`, edge e is in column e.

        `vectors` is the format for the paper's order, if it is not to be the default. A matrix
        that is `known` needs no hash. `call` is any object that tells one call from the next, and a
        call keeps all its graphs, such as one for each relation.
        """

        def convert() -> Matrix:
            columns = (
                torch.arange(shape[1], dtype=torch.int32, device="cpu") if col is None else col
            )
            return Matrix(Pattern.from_indices(row, columns, shape, *(vectors or ())))

        checked_size(shape)
        plain = None if known is None or col is None else known.find(row, col, shape)
        if plain is None:
            key = (shape, vectors, fingerprint(row), None if col is None else fingerprint(col))
            plain = self._patterns.find(key, convert, call)
        if weight is None:
            return plain
        pattern = plain.pattern
        return self._weighted.find(
            (pattern, fingerprint(weight)),
            lambda: Matrix(pattern, FixedWeights(weight.detach().flatten().clone())),
        )

    def segments(self, pointers: Tensor, cols: int) -> Matrix:
        """The matrix whose row i has non-zeros in the columns from pointers[i] to the next."""
        shape = checked_size((len(pointers) - 1, cols))

        def convert() -> Matrix:
            row = torch.repeat_interleave(checked_lengths(pointers, cols, "indptr").int())
            col = torch.arange(int(pointers[0]), int(pointers[-1]), dtype=row.dtype, device="cpu")
            return Matrix(Pattern.from_indices(row, col, shape))

        return self._patterns.find((shape, fingerprint(pointers)), convert)

    def stored(self, stored: Stored, call: object = None) -> Matrix:
        """The matrix with these arrays. Values that are all one are left out."""
        shape, values = checked_size(stored.shape), stored.values
        key = (shape, stored.layout, fingerprint(stored.major), fingerprint(stored.minor))
        plain = self._patterns.find(key, lambda: Matrix(stored.pattern()), call)
        if values is None:
            return plain
        return self._weighted.find(
            (plain.pattern, stored.layout, fingerprint(values)),
            lambda: Matrix(plain.pattern, stored.weights()),
        )
