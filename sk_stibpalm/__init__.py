"""Scikit-learn estimators on STiBPALM, a stochastic inertial Bregman solver."""

from ._deconvolution import BlindDeconvolution
from ._minimize import minimize
from ._nmf import SparseNMF, non_negative_factorization
from ._solver import Inertia

__version__ = "0.1.0"
__all__ = ["BlindDeconvolution", "Inertia", "SparseNMF", "minimize", "non_negative_factorization"]
