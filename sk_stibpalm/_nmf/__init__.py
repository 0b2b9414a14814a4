"""Sparse non-negative matrix factorisation."""

from .consensus import ConsensusNMF
from .estimator import SparseNMF
from .function import non_negative_factorization
