"""Codes that are shares of a whole."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..loops.simplex import solve_shares
from .base import Constraint, NonNegative
from .sparsity import SparseComponents
from .unit_norm import UnitNorm

if TYPE_CHECKING:
    from ..geometries import Gram


@dataclass(frozen=True)
class Simplex(Constraint):
    """Each column adds up to `total`."""

    total: float

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        limit = self.fused.limit
        on_rows = UnitNorm(SparseComponents(NonNegative(), limit) if limit else NonNegative(), 1)
        return np.multiply(on_rows.prox(x.T / self.total, length).T, self.total, order="C")

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        sums = x.sum(axis=0)
        return self.prox(x / np.where(sums > 0, sums, 1) * self.total, 0.0)

    def gram_step(self, gram: Gram, *step: np.ndarray, size: float) -> np.ndarray:
        """No coordinate can move alone, so each code is solved."""
        x, center, gradient = step
        grams, b, codes = gram.systems(gram.product(center) - size * gradient, x, size)
        self.solve(grams, b, codes, gram.ridge(x.dtype))
        return codes.T.astype(x.dtype, order="C")

    def solve(self, grams: np.ndarray, b: np.ndarray, x: np.ndarray, ridge: np.ndarray) -> None:
        x[x.sum(axis=1) == 0] = 1
        x /= x.sum(axis=1, keepdims=True) / self.total
        solve_shares(grams, b, x, self.total, self.fused.limit)
