"""Limits on the number of non-zeros. They wrap `NonNegative` alone, whose work they include."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..loops.hals import project_sparse
from ..loops.nnls import limit_codes, solve_codes
from .base import Constraint, Fused

if TYPE_CHECKING:
    from ..geometries import Gram


@dataclass(frozen=True)
class SparseComponents(Constraint):
    """Each row has at most `limit` non-zeros."""

    limit: int

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return project_sparse(x, self.limit)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return np.where(self.prox(x * weights, 0.0) > 0, x, 0)

    @cached_property
    def fused(self) -> Fused:
        return Fused(limit=self.limit)

    def limited(self, limit: int | None) -> Constraint:
        return self if limit is None else replace(self, limit=limit)


class SparseCodes(SparseComponents):
    """Each column has at most `limit` non-zeros."""

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return np.ascontiguousarray(project_sparse(x.T, self.limit).T)

    def gram_step(self, gram: Gram, *step: np.ndarray, size: float) -> np.ndarray:
        """No sweep over rows can respect this limit, so each code is pruned after one."""
        x, center, gradient = step
        rhs = gram.product(center) - size * gradient
        grams, b, codes = gram.systems(rhs, gram.sweep(center, gradient, size), size)
        limit_codes(grams, b, codes, gram.ridge(x.dtype), self.limit, x.T.astype(float, order="C"))
        return codes.T.astype(x.dtype, order="C")

    def solve(self, grams: np.ndarray, b: np.ndarray, x: np.ndarray, ridge: np.ndarray) -> None:
        solve_codes(grams, b, x, ridge, self.limit)

    @cached_property
    def fused(self) -> Fused:
        return Fused(limit=self.limit, complete=False)
