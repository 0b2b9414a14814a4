"""The weights of rows and of entries, as they travel with the blocks of X."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk
from .indices import canonical


class Weights(NamedTuple):
    """Those of all of X."""

    # In two dimensions, of which either may be 1 unless the matrix is sparse or in a file.
    entries: Any = None
    sample_weight: np.ndarray | None = None  # How often each row counts, over the mean of that.
    mean_count: float = 1.0

    def attach(self, block: Chunk, rows: slice) -> RawRows:
        if self.entries is None and self.sample_weight is None:
            return RawRows(block)
        entries = self.entries
        if entries is not None and entries.shape[0] > 1:
            entries = entries[rows]
        return RawRows(
            block,
            None if entries is None else canonical(entries),
            None if self.sample_weight is None else self.sample_weight[rows],
        )


class Meaning(NamedTuple):
    """What the values of X stand for."""

    missing: float | None  # It marks the unobserved, beside NaN. None allows neither.
    signed: bool = False  # Negative values are allowed.
    reweighted: bool = False  # The loss gives outliers less weight.
    weights: Weights = Weights()


class Entries(NamedTuple):
    """A block with a weight for each entry that it stores, unless they all have 1."""

    X: Chunk
    stored: np.ndarray | None
    # The weights of the zeros that a sparse X omits are the products of these two, for its rows
    # and for its columns. With None they are unobserved.
    omitted: tuple[np.ndarray, np.ndarray] | None


@dataclass(frozen=True)
class RawRows:
    """Some rows of X as they are stored, and their weights."""

    X: Chunk
    entries: Chunk | None = None
    sample_weight: np.ndarray | None = None

    def rows(self, rows: slice) -> RawRows:
        return Weights(self.entries, self.sample_weight).attach(self.X[rows], rows)

    def columns(self, columns: np.ndarray) -> RawRows:
        entries = self.entries
        if entries is not None and entries.shape[1] > 1:
            entries = canonical(entries[:, columns])
        return replace(self, X=self.X[:, columns], entries=entries)

    def __sizeof__(self) -> int:  # Dask sends a task to where its largest input lies.
        parts = (part for part in (self.X, self.entries) if part is not None)
        return sum(part.nbytes if isinstance(part, np.ndarray) else 12 * part.nnz for part in parts)

    def spelled_out(self, missing: float | None) -> Entries:
        """A sparse X becomes dense only if it has a dense matrix of weights."""
        X, V = self.X, self.entries
        if isinstance(X, np.ndarray) or V is None:
            dense = V.toarray() if isinstance(V, sp.csr_array) else V
            stored = None if dense is None else np.broadcast_to(dense, X.shape)
            everywhere = not isinstance(X, np.ndarray) and missing != 0
            return Entries(X, stored, _sides(np.ones((1, 1)), X) if everywhere else None)
        if isinstance(V, sp.csr_array):
            values = X[_places(V)] if V.nnz else np.empty(0, X.dtype)
            return Entries(_holding(V, np.ravel(np.asarray(values))), V.data, None)
        if missing != 0 and min(V.shape) > 1:
            return Entries(X.toarray(), V, None)
        stored = np.broadcast_to(V, X.shape)[_places(X)]
        return Entries(X, stored, None if missing == 0 else _sides(V, X))


def _sides(V: np.ndarray, X: Chunk) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (V[:, 0], 1.0) if V.shape[1] == 1 else (1.0, V[0])
    return np.broadcast_to(rows, X.shape[:1]), np.broadcast_to(columns, X.shape[1:])


def _places(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices


def _holding(matrix: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
