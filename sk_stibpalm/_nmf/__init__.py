"""Sparse non-negative matrix factorisation."""

from .consensus import ConsensusNMF
from .cv import SparseNMFCV
from .estimator import SparseNMF
from .function import non_negative_factorization
from .inspection import top_features
