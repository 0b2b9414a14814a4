"""Scikit-learn estimators on STiBPALM, a stochastic inertial Bregman solver."""

from ._minimize import minimize
from ._solver import Inertia

__version__ = "0.1.0"
__all__ = ["Inertia", "minimize"]
