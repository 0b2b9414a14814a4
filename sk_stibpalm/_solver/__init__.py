"""Algorithm 3.1 of Guo, Zhao and Dong, for any problem in two blocks.

A run is a choice of four independent parts: a `Problem`, a gradient estimator, an inertia
and a `Geometry`. Nothing here knows about matrices, images or scikit-learn's estimators.
"""

from .bregman import Euclidean, Geometry, Prox, Quartic, lipschitz_geometry
from .inertia import (
    AdaptiveInertia,
    Inertia,
    InertialWeights,
    Iterate,
    Momentum,
    StepParameters,
    symmetric_inertia,
)
from .options import SOLVERS, EstimatorName, InertiaChoice, Options, Settings
from .problem import WINDOW, PlateauCriterion, Problem
from .solver import History, Solver, SolverResult, Status, solve
