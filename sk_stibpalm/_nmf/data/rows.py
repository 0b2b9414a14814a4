"""The two kinds of shard, which have the same products."""

from typing import TypeGuard

from .dense import DenseRows
from .factor import Factor
from .sparse import AllBut, SparseRows

__all__ = ["AllBut", "DenseRows", "Factor", "Rows", "SparseRows", "stored_only"]

Rows = DenseRows | SparseRows


def stored_only(rows: Rows) -> TypeGuard[SparseRows]:
    """Whether the stored entries are all that was observed."""
    return isinstance(rows.mask, SparseRows)
