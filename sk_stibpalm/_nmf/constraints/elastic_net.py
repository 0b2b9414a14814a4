"""The penalty of scikit-learn's NMF (Zou and Hastie, 2005)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..loops.products import inner
from .base import Constraint, Fused


@dataclass(frozen=True)
class ElasticNet(Constraint):
    """``l1 sum(x) + l2 |x|² / 2``."""

    l1: float
    l2: float

    def value(self, x: np.ndarray) -> float:
        sums = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        return self.inner.value(x) + sums + (self.l2 * inner(x, x) / 2 if self.l2 else 0.0)

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        shrink = 1 / (1 + length * self.l2)
        return self.inner.prox((x - min(length * self.l1, 1e30)) * shrink, length * shrink)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return self.inner.project(x, weights)

    @cached_property
    def fused(self) -> Fused:
        return Fused(float(self.l1), float(self.l2), *self.inner.fused[2:])
