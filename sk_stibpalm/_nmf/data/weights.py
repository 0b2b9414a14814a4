"""The weights of rows and of entries, as they travel with the blocks of X."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Chunk
from .containers import Labels, canonical, check_same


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


# From the weights that a user passes to checked `Weights`.


class GivenWeights(NamedTuple):
    of_rows: Any = None  # sample_weight
    of_entries: Any = None  # entry_weight


NO_WEIGHTS = GivenWeights()


def check_weights(given: GivenWeights, shape: tuple, labels: Labels, lazy: bool) -> Weights:
    """The weights of the entries stay in their file if `lazy`.

    A full matrix of them is checked in the survey of X.
    """
    if shape[0] != shape[0]:
        raise ValueError(
            "Weights need a Dask array X of known length. Call X.compute_chunk_sizes() first."
        )
    entries = None if given.of_entries is None else _entries(given.of_entries, shape, labels, lazy)
    if given.of_rows is None:
        return Weights(entries)
    check_same(Labels.of(given.of_rows).rows, labels.rows, "rows of sample_weight", "rows of X")
    sample_weight = _numbers(given.of_rows, "sample_weight")
    if sample_weight.shape not in ((), shape[:1]):
        raise ValueError(
            f"sample_weight has the shape {sample_weight.shape}, and needs one number for each of the "
            f"{shape[0]} rows of X. For weights of columns or of entries, use entry_weight."
        )
    _check_values(sample_weight, "sample_weight")
    if not (most := float(sample_weight.max())):
        raise ValueError("Every sample_weight is zero. At least one weight must be above zero.")
    if sample_weight.min() == most:
        return Weights(entries, None, most)
    mean = float((sample_weight := sample_weight.astype(np.float64) / most).mean())
    return Weights(entries, sample_weight / mean, mean * most)


def _entries(table: Any, shape: tuple, labels: Labels, lazy: bool) -> Any:
    own = Labels.of(table)
    own = Labels(None, own.rows) if own.columns is None else own  # A Series is one row.
    for axis, mine, theirs in zip(Labels._fields, own, labels, strict=True):
        check_same(mine, theirs, f"{axis} of entry_weight", f"{axis} of X")
    if lazy and tuple(table.shape) == tuple(shape) and min(shape) > 1:
        if table.dtype.kind not in "biuf":
            raise ValueError(f"entry_weight must hold real numbers. Got dtype {table.dtype}.")
        return table
    if sp.issparse(table) and table.shape == tuple(shape) and min(shape) > 1:
        table = canonical(table)
        _check_values(np.asarray(table.data), "entry_weight")
        return table
    V = _numbers(table.toarray() if sp.issparse(table) else table, "entry_weight")
    if V.ndim > 2 or any(a not in (1, b) for a, b in zip(V.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"entry_weight has the shape {V.shape}, which does not broadcast to that of X, "
            f"{tuple(shape)}. For one weight a row, use sample_weight or the shape ({shape[0]}, 1)."
        )
    if (V := np.atleast_2d(V)).shape != tuple(shape):
        _check_values(V, "entry_weight")
    return V


def _numbers(table: Any, name: str) -> np.ndarray:
    """What is masked weighs nothing."""
    try:
        array = (
            np.ma.filled(table, 0) if isinstance(table, np.ma.MaskedArray) else np.asarray(table)
        )
        if array.dtype.kind not in "biufO":
            raise TypeError(f"Got dtype {array.dtype}")
        return array.astype(np.float64) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers. {error}.") from error


def _check_values(weights: np.ndarray, name: str) -> None:
    bad = weights[~((weights >= 0) & (weights < np.inf))]
    if bad.size:
        raise ValueError(
            f"{name} holds {bad[0]}. Weights must be finite and >= 0; 0 leaves a value out."
        )
