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
from .model import Model
from .problem import progress_scale

_LOSS = Frobenius()


@dataclass
class TwoWayFactorization(Problem):
    """``batches[0]`` cuts X, and ``batches[1]`` its transpose, into every n-th row."""

    batches: tuple[list[Rows], list[Rows]]
    model: Model
    tol: float

    def __post_init__(self) -> None:
        self.n_batches = len(self.batches[0])
        self.squared_norm = sum(rows.squared_norm for rows in self.batches[0])

    def _part(self, factor: np.ndarray, batch: int) -> Factor:
        return Factor(np.ascontiguousarray(factor[:, batch :: self.n_batches]))

    def objective(self, H: np.ndarray, W: np.ndarray) -> float:
        atoms, total = Factor(H), 0.0
        for batch, rows in enumerate(self.batches[0]):
            terms = _LOSS.code_terms(rows, None, atoms)
            total += _LOSS.value(rows, self._part(W, batch), atoms, terms)
        return total + self.model.penalties[0].value(H) + self.model.penalties[1].value(W)

    def gradient(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> np.ndarray:
        own, other = (W, H) if block else (H, W)
        chosen = range(self.n_batches) if batch is None else [batch]
        parts = [(self.batches[block][b], self._part(other, b)) for b in chosen]
        curvature = np.sum([part.gram for _, part in parts], axis=0)
        target = parts[0][0].gather(parts[0][1])
        for rows, part in parts[1:]:
            target += rows.gather(part)
        return _LOSS.gradient(Terms(curvature, target), own, self.n_batches / len(parts))

    def geometry(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> Geometry:
        """The step must suit the batch, and the whole too: the estimators mix the two."""
        other = H if block else W
        constant = _LOSS.lipschitz(Factor(other).gram)
        if batch is not None:
            constant = max(
                constant, self.n_batches * _LOSS.lipschitz(self._part(other, batch).gram)
            )
        return plain_geometry(self.model.bregman, block, constant, self.model.penalties[block].prox)

    def progress_scale(self, objective: float) -> float:
        return progress_scale(objective, self.squared_norm, self.tol)
