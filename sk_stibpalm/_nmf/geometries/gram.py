"""The geometry of a quadratic loss's own Hessian, in which a step is a few HALS sweeps."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._solver import Iterate, Move
from ..constraints import Constraint
from ..data.factor import pair_product, pair_table
from ..loops.hals import DEAD, Sweeps
from ..loops.nnls import solve_codes

# A row that shows under this share of a component is not fitted as if it showed even less, or
# its code could grow without bound.
_BARELY_SHOWN = 1e-5


class Terms(NamedTuple):
    """In either factor x, the gradient is ``product(curvature, x) - target``."""

    curvature: np.ndarray
    target: np.ndarray


class Stepped(NamedTuple):
    x: Iterate
    violation: float = 0.0  # Of the optimality conditions, where HALS sweeps measured it.


@dataclass
class Gram:
    """φ(x) = tr(x' A x) / 2, with A the `curvature`.

    The step is then a non-negative least-squares problem, and a few sweeps of hierarchical
    alternating least squares (HALS; Cichocki and Phan, 2009) over the rows in `order` solve it
    well enough. Repeating them between products with X follows Gillis and Glineur (2012).
    """

    curvature: np.ndarray
    constraint: Constraint
    order: np.ndarray
    of_codes: bool = False

    def advance(self, x: Iterate, target: np.ndarray, move: Move) -> Stepped:
        """`move` with the exact gradient, in one compiled pass where that can be."""
        if not (move.scaled and self.constraint.fused.complete):
            return self._apply(x, target, move)
        new, violation = self.sweeps(move.size).inertial(x, move.weights, target)
        return Stepped(Iterate(new, x.now, x.before), violation)

    def sweeps(self, size: float) -> Sweeps:
        l1, l2, limit, _, complete = self.constraint.fused
        # An l1 penalty clears a row that has no partner.
        return Sweeps(
            self.curvature, self.order, size, l1, l2, limit if complete else None, float(not l1)
        )

    def _apply(self, x: Iterate, target: np.ndarray, move: Move) -> Stepped:
        return Stepped(move.apply(x, lambda point: self.product(point) - target, self))

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return self.constraint.gram_step(self, x, center, gradient, size=size)

    def row_by_row(self, *step: np.ndarray, size: float) -> np.ndarray:
        """Sweeps in which each row's minimum is a proximal step."""
        x, center, gradient = step
        if self.constraint.fused.complete:
            return self.sweep(center, gradient, size)
        target, prox = self.product(center) - size * gradient, self.constraint.of_free_rows.prox
        gram, x = self.curvature.astype(x.dtype), x.copy()
        for k in self.order:
            if (bend := float(gram[k, k])) > DEAD:
                pull = target[k] - gram[k] @ x + gram[k, k] * x[k]
                x[k] = prox(pull[None].astype(np.float64) / bend, size / bend)[0]
        return x

    def sweep(self, center: np.ndarray, gradient: np.ndarray, size: float) -> np.ndarray:
        """Sweeps that apply only the fused part of the constraint."""
        return self.sweeps(size).plain(center, gradient)

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.curvature.astype(x.dtype) @ x

    def matrices(self, rank: int) -> np.ndarray:
        return self.curvature[None]

    def ridge(self, dtype: np.dtype) -> np.ndarray:
        """What a singular system gets on its diagonal: a little over its rounding in `dtype`."""
        return self.curvature.diagonal() * (1e-12 if dtype == np.float64 else 1e-6)

    def solve(self, target: np.ndarray, start: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """The minimiser of ``φ(x) - <target, x> + penalty``, item-major, in float64."""
        grams, b, x = self.systems(target, start, 1.0)
        solve_codes(grams, b, x, ridge, self.constraint.fused.limit)
        return x

    def systems(self, target: np.ndarray, start: np.ndarray, size: float) -> tuple[np.ndarray, ...]:
        """Each item's matrix, right-hand side and start, with the elastic net in them."""
        rank, (l1, l2) = len(target), self.constraint.fused[:2]
        grams = np.add(self.matrices(rank), size * l2 * np.eye(rank), order="C")
        b = np.subtract(target.T, size * l1, dtype=np.float64, order="C")
        return grams, b, start.T.astype(np.float64, order="C")


class ColumnGram(Gram):
    """The Gram geometry with missing values, where each column has its own matrix."""

    def advance(self, x: Iterate, target: np.ndarray, move: Move) -> Stepped:
        return self._apply(x, target, move)

    def ridge(self, dtype: np.dtype) -> np.ndarray:
        diagonal = pair_table(math.isqrt(2 * len(self.curvature))).diagonal()
        largest = self.curvature[diagonal].max(axis=1).astype(np.float64)
        return largest * (1e-9 if dtype == np.float64 else 1e-6)

    def row_by_row(self, *step: np.ndarray, size: float) -> np.ndarray:
        return self.sweep(step[1], step[2], size, self.constraint.of_free_rows)

    def sweep(
        self, center: np.ndarray, gradient: np.ndarray, size: float, rest: Constraint | None = None
    ) -> np.ndarray:
        table = pair_table(len(center))
        l1, l2 = (min(size * weight, 1e30) for weight in self.constraint.fused[:2])
        damping = _BARELY_SHOWN * self.of_codes
        x, change = center.copy(), np.zeros_like(center)
        for k in self.order:
            row = self.curvature[table[k]]
            pull = size * gradient[k] + l1 + np.einsum("ji,ji->i", row, change)
            bend = np.maximum(row[k], damping * row[k].max()) + l2
            # Where nothing was observed, nothing is predicted.
            new = np.maximum(row[k] * x[k] - pull, 0) / np.where(bend > DEAD, bend, np.inf)
            x[k] = new if rest is None else rest.impose(new[None], np.sqrt(bend))[0]
            change[k] = x[k] - center[k]
        return x

    def product(self, x: np.ndarray) -> np.ndarray:
        return pair_product(self.curvature, x)

    def matrices(self, rank: int) -> np.ndarray:
        return self.curvature.T[:, pair_table(rank)]
