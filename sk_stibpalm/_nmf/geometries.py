"""The geometries that make NMF fast: HALS sweeps, and multiplicative steps."""

from dataclasses import dataclass

import numpy as np

from .._threads import split_range
from .data.rows import pair_product, pair_table
from .loops.hals import DEAD, project, sweep
from .loops.multiplicative import apply_ratios, find_ratios
from .loops.nnls import solve_codes
from .penalty import Penalty


@dataclass(frozen=True)
class Gram:
    """φ(x) = tr(x' A x) / 2, with A the loss's own Hessian.

    The step is then a non-negative least-squares problem, and a few sweeps of hierarchical
    alternating least squares (HALS; Cichocki and Phan, 2009) over the rows in `order` solve it
    well enough. Repeating them between products with X follows Gillis and Glineur (2012).
    """

    curvature: np.ndarray
    penalty: Penalty
    order: np.ndarray

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        penalty = self.penalty
        if penalty.per_sample and penalty.limit is not None:
            # No sweep can respect a limit that ties the rows together.
            target = self.product(center) - size * gradient
            return self.solve(target, np.maximum(center, 0), size).T.astype(x.dtype, order="C")
        return self.sweep(center, gradient, size, penalty.limit)

    def sweep(
        self, center: np.ndarray, gradient: np.ndarray, size: float, limit: int | None
    ) -> np.ndarray:
        l1, l2 = self.penalty.l1, self.penalty.l2
        return sweep(self.curvature, center, gradient, self.order, size, l1, l2, limit)

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.curvature @ x

    def matrices(self, rank: int) -> np.ndarray:
        return self.curvature[None]

    def solve(self, target: np.ndarray, start: np.ndarray, size: float = 1.0) -> np.ndarray:
        """The minimiser of ``φ(x) - <target, x> + size * penalty``, item-major, in float64."""
        rank = len(target)
        grams = np.add(self.matrices(rank), size * self.penalty.l2 * np.eye(rank), order="C")
        b = np.subtract(target.T, size * self.penalty.l1, dtype=np.float64, order="C")
        x = start.T.astype(np.float64, order="C")
        solve_codes(grams, b, x, self.penalty.limit)
        return x


class ColumnGram(Gram):
    """The Gram geometry with missing values, where each column has its own matrix."""

    def sweep(
        self, center: np.ndarray, gradient: np.ndarray, size: float, limit: int | None
    ) -> np.ndarray:
        table = pair_table(len(center))
        l1, l2 = (min(size * weight, 1e30) for weight in (self.penalty.l1, self.penalty.l2))
        x, change = center.copy(), np.zeros_like(center)
        for k in self.order:
            row = self.curvature[table[k]]
            pull = size * gradient[k] + l1 + np.einsum("ji,ji->i", row, change)
            bend = row[k] + l2
            # Where nothing was observed, nothing is predicted.
            new = np.maximum(row[k] * x[k] - pull, 0) / np.where(bend > DEAD, bend, np.inf)
            if limit is not None:
                new[project((new * np.sqrt(bend))[None], limit)[0] == 0] = 0
            x[k], change[k] = new, new - center[k]
        return x

    def product(self, x: np.ndarray) -> np.ndarray:
        return pair_product(self.curvature, x)

    def matrices(self, rank: int) -> np.ndarray:
        return self.curvature.T[:, pair_table(rank)]


@dataclass(frozen=True)
class Multiplicative:
    """The separable majoriser of a beta-divergence (Févotte and Idier, 2011).

    With the gradient split as P - N, the step multiplies each entry by a power of N / P.
    Zeros would stay zero for good, so an entry that ought to grow rises to at least `lift`
    times its component's mean (after Chi and Kolda, 2012).
    """

    positive: np.ndarray
    penalty: Penalty
    beta: float
    lift: float

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        beta, penalty = self.beta, self.penalty
        new, length, cost = np.empty_like(x), x.shape[1], 8 * len(x)
        numbers = float(size), penalty.l1, penalty.l2
        split_range(find_ratios, length, cost, x, gradient, self.positive, *numbers, new)
        if not 1 <= beta <= 2:
            new **= 1 / (2 - beta) if beta < 1 else 1 / (beta - 1)
        lifts = (
            x.sum(axis=1) * (self.lift * min(size, 1) / max(length, 1))
            if self.lift
            else np.zeros(len(x), x.dtype)
        )
        split_range(apply_ratios, length, cost, x, center, lifts, new)
        return penalty.restore(penalty.select(new, self.positive))
