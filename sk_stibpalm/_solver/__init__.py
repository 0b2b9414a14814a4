"""Algorithm 3.1 of Guo, Zhao and Dong, for any problem in two blocks.

A run is a choice of four independent parts: a `Problem`, a gradient estimator, an inertia
and a `Geometry`. Nothing here knows about matrices, images or scikit-learn.
"""

from .geometry import Euclidean, Geometry, Prox, Quartic, plain_geometry
from .history import History
from .inertia import Adaptive, Inertia, Weights, symmetric
from .loop import Result, Status, solve
from .problem import Problem
from .settings import SOLVERS, EstimatorName, InertiaChoice, Options, Settings
from .step import Iterate, Move
from .stopping import WINDOW, Plateau

__all__ = [
    "SOLVERS",
    "WINDOW",
    "Adaptive",
    "EstimatorName",
    "Euclidean",
    "Geometry",
    "History",
    "Inertia",
    "InertiaChoice",
    "Iterate",
    "Move",
    "Options",
    "Plateau",
    "Problem",
    "Prox",
    "Quartic",
    "Result",
    "Settings",
    "Status",
    "Weights",
    "plain_geometry",
    "solve",
    "symmetric",
]
