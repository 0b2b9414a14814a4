"""Sparse non-negative matrix factorisation."""

from .estimator import SparseNMF
from .function import non_negative_factorization

__all__ = ["SparseNMF", "non_negative_factorization"]
