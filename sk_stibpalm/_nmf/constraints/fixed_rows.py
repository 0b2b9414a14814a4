"""Components that are known beforehand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .base import Constraint, Fused


@dataclass(frozen=True)
class FixedRows(Constraint):
    """The first rows are `rows`, whatever is asked of the others. Sweeps pass them over."""

    rows: np.ndarray

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return self._restored(self.inner.prox(x, length))

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return self._restored(self.inner.project(x, weights))

    def _restored(self, x: np.ndarray) -> np.ndarray:
        x[: len(self.rows)] = self.rows
        return x

    @cached_property
    def fused(self) -> Fused:
        return self.inner.fused._replace(n_fixed=len(self.rows))

    @property
    def of_free_rows(self) -> Constraint:
        return self.inner
