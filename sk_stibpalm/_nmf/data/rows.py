"""The two kinds of shard, which have the same products."""

from typing import TypeGuard

import numpy as np

from .dense import DenseRows, counted_sum
from .factor import Factor
from .sparse import AllBut, SparseRows

__all__ = ["AllBut", "DenseRows", "Factor", "Rows", "SparseRows"]

Rows = DenseRows | SparseRows


def stored_only(rows: Rows) -> TypeGuard[SparseRows]:
    """Whether the stored entries are all that was observed."""
    return isinstance(rows.weight_matrix, SparseRows)


def row_weights(rows: Rows) -> np.ndarray:
    """The summed weights of each row's entries."""
    if rows.weight_matrix is None:
        return np.full(rows.shape[0], rows.shape[1], rows.dtype)
    return rows.weight_matrix.dot_Xt(Factor(np.ones((1, rows.shape[1]), rows.dtype)))[0]


def total_weight(rows: Rows) -> float:
    """That of all entries, with each row's own."""
    return counted_sum(row_weights(rows), rows.sample_weight)
