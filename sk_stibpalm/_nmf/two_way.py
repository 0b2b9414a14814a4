"""NMF with stochastic gradients in both factors, for the paper's own geometries.

A Euclidean step gains little, so codes that move once an epoch would hold the whole fit
back. Here the gradient in H is estimated from a batch of rows and that in W from a batch of
columns, and both factors move in every iteration. X must be in memory.
"""

from dataclasses import dataclass

import numpy as np

from .._solver import Geometry, Problem, plain_geometry
from .data.rows import Factor, Rows
from .losses import Frobenius, Terms
from .plan import Plan
from .problem import CODES

_LOSS = Frobenius()


@dataclass
class TwoWayFactorization(Problem):
    """`rows` cuts X, and `columns` its transpose, into every n-th row."""

    rows: list[Rows]
    columns: list[Rows]
    plan: Plan

    def __post_init__(self) -> None:
        self.n_batches = len(self.rows)
        self.baseline = sum(map(_LOSS.baseline, self.rows))

    def _part(self, factor: np.ndarray, batch: int) -> Factor:
        return Factor(np.ascontiguousarray(factor[:, batch :: self.n_batches]))

    def objective(self, H: np.ndarray, W: np.ndarray) -> float:
        atoms, total = Factor(H), 0.0
        for batch, rows in enumerate(self.rows):
            terms = _LOSS.code_terms(rows, None, atoms)
            total += _LOSS.value(rows, self._part(W, batch), atoms, terms)
        return total + self.plan.H.penalty.value(H) + self.plan.W.penalty.value(W)

    def gradient(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> np.ndarray:
        own, other, batches = (W, H, self.columns) if block == CODES else (H, W, self.rows)
        chosen = range(self.n_batches) if batch is None else [batch]
        parts = [(batches[b], self._part(other, b)) for b in chosen]
        curvature = np.sum([part.gram for _, part in parts], axis=0)
        target = parts[0][0].gather(parts[0][1])
        for rows, part in parts[1:]:
            target += rows.gather(part)
        return _LOSS.gradient(Terms(curvature, target), own, self.n_batches / len(parts))

    def geometry(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> Geometry:
        """The step must suit the batch, and the whole too: the estimators mix the two."""
        own, other = (self.plan.W, H) if block == CODES else (self.plan.H, W)
        constant = _LOSS.lipschitz(Factor(other).gram)
        if batch is not None:
            constant = max(
                constant, self.n_batches * _LOSS.lipschitz(self._part(other, batch).gram)
            )
        return plain_geometry(own.bregman, block, constant, own.penalty.prox)

    def progress_scale(self, objective: float) -> float:
        return _LOSS.progress_scale(objective, self.baseline, self.plan.tol)
