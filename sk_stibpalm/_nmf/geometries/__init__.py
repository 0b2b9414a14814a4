"""The geometries that make NMF fast: HALS sweeps, and multiplicative steps."""

from .gram import ColumnGram, Gram, Stepped, Terms
from .multiplicative import SMALLEST, Multiplicative, Zeros
from .orders import Orders, sweep_order
