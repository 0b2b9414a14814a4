"""Components of length 1."""

from dataclasses import dataclass

import numpy as np

from .base import Constraint


@dataclass(frozen=True)
class UnitNorm(Constraint):
    """Each row has length 1 in the `norm` 1 or 2.

    Under either, the nearest sparse point keeps the largest entries (Kyrillidis et al., 2013).
    """

    norm: int

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        wide = x.astype(np.float64)
        top = wide.max(axis=1, keepdims=True)
        if self.norm == 1:  # No entry that is 1 below the largest reaches the simplex.
            kept = self.inner.prox(wide - top + 1, length)
            bars = (np.sort(kept)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, x.shape[1] + 1)
            return np.maximum(kept - bars.max(axis=1, keepdims=True), 0).astype(x.dtype)
        kept = self.inner.prox(wide / np.where(top > 0, top, 1), length)
        empty = np.flatnonzero(top <= 0)
        kept[empty, wide[empty].argmax(axis=1)] = 1
        return (kept / np.linalg.norm(kept, axis=1, keepdims=True)).astype(x.dtype)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """Rescaling is the exact step under Kullback-Leibler, with the norm 1."""
        return unit_rows(self.inner.project(x, weights), self.norm, self.fused.limit)[0]


def unit_rows(H: np.ndarray, norm: int, limit: int | None) -> tuple[np.ndarray, np.ndarray]:
    """H with its rows scaled to length 1, and their lengths. A row of zeros becomes even."""
    top = np.abs(H).max(axis=1, keepdims=True).astype(np.float64)
    unit = H / np.where(top > 0, top, 1)  # Squares of the rows as they are could overflow.
    unit[top[:, 0] == 0, :limit] = 1
    lengths = np.linalg.norm(unit, norm, axis=1, keepdims=True)
    return (unit / lengths).astype(H.dtype), (top * lengths)[:, 0]
