"""Algorithm 3.1 of Guo, Zhao and Dong, for any problem in two blocks.

A run is a choice of four independent parts: a `Problem`, a gradient estimator, an inertia
and a `Geometry`. Nothing here knows about matrices, images or scikit-learn.
"""

from .estimators import SKETCH
from .geometry import Euclidean, Geometry, Prox, Quartic, plain_geometry
from .history import History
from .inertia import Adaptive, Inertia, Weights, symmetric
from .loop import Ending, Result, Solver, Status, solve
from .problem import Problem
from .settings import SOLVERS, EstimatorName, InertiaChoice, Options, Settings
from .step import Iterate, Move
from .stopping import WINDOW, Plateau
