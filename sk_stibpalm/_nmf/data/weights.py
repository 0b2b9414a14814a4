"""`sample_weight` and `entry_weight`: their validation, and how they travel with blocks of X."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._types import Array, Chunk
from .containers import Labels, canonical, check_same_labels, with_mask

# Two vectors, for the rows and for the columns, whose outer product is a matrix of weights.
OuterProduct = tuple[Array, Array]


class Weights(NamedTuple):
    """The checked weights of all of X."""

    # It has two axes. Either may have the length 1, unless it is sparse or in a file.
    entry_weight: Any = None
    sample_weight: Array | None = None  # Divided by its mean, and None if that leaves only ones.
    mean_sample_weight: float = 1.0

    @classmethod
    def normalized(cls, entry_weight: Any, sample_weight: Array | None, unit: float) -> Weights:
        """Make the weights from ``unit * sample_weight``, which need not have the mean 1."""
        if sample_weight is None:
            return cls(entry_weight, None, unit)
        largest = float(sample_weight.max())
        if sample_weight.min() == largest:
            return cls(entry_weight, None, unit * largest)
        relative = sample_weight.astype(np.float64) / largest
        mean = float(relative.mean())
        return cls(entry_weight, relative / mean, unit * mean * largest)

    def attach(self, block: Chunk, rows: slice) -> RawRows:
        """Pair `block`, which holds the given `rows` of X, with their weights."""
        entry_weight, sample_weight = self.entry_weight, self.sample_weight
        if entry_weight is not None:
            broadcasts = entry_weight.shape[0] <= 1
            entry_weight = canonical(entry_weight if broadcasts else entry_weight[rows], masked=0)
        return RawRows(block, entry_weight, None if sample_weight is None else sample_weight[rows])


@dataclass(frozen=True)
class RawRows:
    """Some rows of X as the user stores them, and their weights."""

    X: Chunk
    entry_weight: Chunk | None = None
    sample_weight: Array | None = None

    def take_rows(self, rows: slice) -> RawRows:
        return Weights(self.entry_weight, self.sample_weight).attach(self.X[rows], rows)

    def take_columns(self, columns: Array) -> RawRows:
        entry_weight = self.entry_weight
        if entry_weight is not None and entry_weight.shape[1] > 1:
            entry_weight = canonical(entry_weight[:, columns])
        return replace(self, X=self.X[:, columns], entry_weight=entry_weight)

    def __sizeof__(self) -> int:  # Dask sends a task to where its largest input lies.
        parts = (part for part in (self.X, self.entry_weight) if part is not None)
        return sum(part.nbytes if isinstance(part, np.ndarray) else 12 * part.nnz for part in parts)

    def align(self, missing: float | None) -> tuple[Chunk, Array | None, OuterProduct | None]:
        """Return X, the weight of each entry that it stores, and those of the entries it omits.

        The second is None if all are 1, and the third if the omitted entries are unobserved. A
        sparse X takes the pattern of sparse weights, and becomes dense beside a dense matrix.
        """
        X, V = self.X, self.entry_weight
        if isinstance(X, np.ndarray):
            V = V.toarray() if isinstance(V, sp.csr_array) else V
            return X, None if V is None else np.broadcast_to(V, X.shape), None
        if V is None:
            return X, None, None if missing == 0 else _as_outer_product(np.ones((1, 1)), X.shape)
        if isinstance(V, sp.csr_array):
            values = np.ravel(np.asarray(X[_stored_indices(V)] if V.nnz else np.empty(0, X.dtype)))
            return sp.csr_array((values, V.indices, V.indptr), V.shape), V.data, None
        if missing != 0 and min(V.shape) > 1:
            return X.toarray(), V, None
        stored = np.broadcast_to(V, X.shape)[_stored_indices(X)]
        return X, stored, None if missing == 0 else _as_outer_product(V, X.shape)


def _as_outer_product(V: Array, shape: tuple[int, ...]) -> OuterProduct:
    of_rows, of_columns = (V[:, 0], 1.0) if V.shape[1] == 1 else (1.0, V[0])
    return np.broadcast_to(of_rows, shape[:1]), np.broadcast_to(of_columns, shape[1:])


def _stored_indices(matrix: sp.csr_array) -> tuple[Array, Array]:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices


def check_weights(
    sample_weight: Any, entry_weight: Any, shape: tuple[int, ...], labels: Labels, lazy: bool
) -> Weights:
    """Check the user's weights against the `shape` and `labels` of X.

    If `lazy`, the entry weights stay in their file. The values of a full matrix of them are checked
    later, in the same pass as those of X.
    """
    if shape[0] != shape[0]:
        raise ValueError(
            "Weights need a Dask array X of known length. Call X.compute_chunk_sizes() first."
        )
    if entry_weight is not None:
        entry_weight = _check_entry_weight(entry_weight, tuple(shape), labels, lazy)
    if sample_weight is None:
        return Weights(entry_weight)
    row_labels = Labels.of(sample_weight).rows
    check_same_labels(row_labels, labels.rows, "rows of sample_weight", "rows of X")
    weights = _as_numbers(sample_weight, "sample_weight")
    if weights.shape not in ((), shape[:1]):
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, and needs one number for each of the "
            f"{shape[0]} rows of X. For weights of columns or of entries, use entry_weight."
        )
    _check_values(weights, "sample_weight")
    return Weights.normalized(entry_weight, weights, 1.0)


def _check_entry_weight(table: Any, shape: tuple[int, ...], labels: Labels, lazy: bool) -> Any:
    """Return the weights with two axes: as a file, a CSR matrix or an array that broadcasts."""
    rows, columns = Labels.of(table)
    if columns is None:  # A Series is one row.
        rows, columns = None, rows
    check_same_labels(rows, labels.rows, "rows of entry_weight", "rows of X")
    check_same_labels(columns, labels.columns, "columns of entry_weight", "columns of X")
    if lazy and tuple(table.shape) == shape and min(shape) > 1:
        if table.dtype.kind not in "biuf":
            raise ValueError(f"entry_weight must hold real numbers. Got dtype {table.dtype}.")
        return table
    if sp.issparse(table) and table.shape == shape and min(shape) > 1:
        table = canonical(table)
        _check_values(np.asarray(table.data), "entry_weight")
        return table
    V = _as_numbers(table.toarray() if sp.issparse(table) else table, "entry_weight")
    if V.ndim > 2 or any(a not in (1, b) for a, b in zip(V.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"entry_weight has the shape {V.shape}, which does not broadcast to that of X, "
            f"{shape}. For one weight a row, use sample_weight or the shape ({shape[0]}, 1)."
        )
    V = np.atleast_2d(V)
    if V.shape != shape:
        _check_values(V, "entry_weight")
    return V


def _as_numbers(table: Any, name: str) -> Array:
    """Convert weights to a numeric array, in which masked entries are 0 and pandas' NA is NaN."""
    try:
        if hasattr(table, "iloc") and table.isna().to_numpy().any():
            table = table.astype(object).where(table.notna(), np.nan)
        array = np.asarray(np.ma.filled(with_mask(table), 0))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"Got dtype {array.dtype}")
        return array.astype(np.float64) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers. {error}.") from error


def _check_values(weights: Array, name: str) -> None:
    invalid = weights[~((weights >= 0) & (weights < np.inf))]
    if invalid.size:
        raise ValueError(
            f"{name} holds {invalid[0]}. Weights must be finite and >= 0; 0 leaves a value out."
        )
