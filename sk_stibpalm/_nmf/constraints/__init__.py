"""The paper's f and g: what is asked of one factor. Each kind is one class in one file."""

from .base import Constraint, Fused, NonNegative
from .elastic_net import ElasticNet
from .fixed_rows import FixedRows
from .signed import Signed
from .simplex import Simplex
from .sparsity import SparseCodes, SparseComponents
from .unit_norm import UnitNorm, unit_rows
