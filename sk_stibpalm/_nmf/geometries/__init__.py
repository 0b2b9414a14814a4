"""The geometries that make NMF fast: HALS sweeps, and multiplicative steps."""

from .gram import ColumnGram, GradientTerms, Gram, Stepped
from .multiplicative import SMALLEST, Multiplicative, Zeros
from .orders import SweepOrders, sweep_order
