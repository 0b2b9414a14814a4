"""Components that may be negative: semi-NMF (Ding, Li and Jordan, 2010)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base import Constraint, Fused


@dataclass(frozen=True)
class Signed(Constraint):
    """What is asked `inner` holds for the sizes of the entries, and their signs are free."""

    def value(self, x: np.ndarray) -> float:
        return self.inner.value(np.abs(x)) if self.fused.l1 else self.inner.value(x)

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return np.copysign(self.inner.prox(np.abs(x), length), x)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return np.copysign(self.inner.project(np.abs(x), weights), x)

    @cached_property
    def fused(self) -> Fused:
        inner = self.inner.fused
        plain = inner.complete and not inner.l1 and inner.limit is None
        return inner._replace(signed=True, complete=plain)
