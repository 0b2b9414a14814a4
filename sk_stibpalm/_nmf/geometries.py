"""The geometries that make NMF fast: HALS sweeps, and multiplicative steps."""

import math
from typing import NamedTuple

import numpy as np

from .._solver import Iterate, Move
from .._threads import split_range
from .data.rows import pair_product, pair_table
from .loops.hals import DEAD, inertial_sweep, project, sweep
from .loops.multiplicative import multiply_factor
from .loops.nnls import limit_codes, solve_codes
from .penalty import Block, Penalty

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


class Gram:
    """φ(x) = tr(x' A x) / 2, with A the loss's own Hessian.

    The step is then a non-negative least-squares problem, and a few sweeps of hierarchical
    alternating least squares (HALS; Cichocki and Phan, 2009) over the rows in `order` solve it
    well enough. Repeating them between products with X follows Gillis and Glineur (2012).
    """

    def __init__(self, curvature: np.ndarray, penalty: Penalty, order: np.ndarray) -> None:
        self.curvature, self.penalty, self.order = curvature, penalty, order

    def advance(self, x: Iterate, target: np.ndarray, move: Move) -> Stepped:
        """`move` with the exact gradient, in one compiled pass where that can be."""
        penalty = self.penalty
        if not move.scaled or penalty.norm or (penalty.per_sample and penalty.limit is not None):
            return self._apply(x, target, move)
        numbers = move.size, penalty.l1, penalty.l2, float(penalty.classic or not penalty.l1)
        new, violation = inertial_sweep(
            self.curvature, x, move.weights, target, self.order, numbers, penalty.limit
        )
        return Stepped(Iterate(new, x.now, x.before), violation)

    def _apply(self, x: Iterate, target: np.ndarray, move: Move) -> Stepped:
        return Stepped(move.apply(x, lambda point: self.product(point) - target, self))

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        penalty = self.penalty
        if penalty.per_sample and penalty.limit is not None:
            # No sweep can respect a limit that ties the rows together, so each code is pruned.
            target, free = (
                self.product(center) - size * gradient,
                self.sweep(center, gradient, size, None),
            )
            grams, b, codes = self._system(target, free, size)
            limit_codes(
                grams, b, codes, self.ridge(x.dtype), penalty.limit, x.T.astype(float, order="C")
            )
            return codes.T.astype(x.dtype, order="C")
        if penalty.norm is not None:
            return self._unit_sweep(x, self.product(center) - size * gradient, size)
        return self.sweep(center, gradient, size, penalty.limit)

    def _unit_sweep(self, x: np.ndarray, target: np.ndarray, size: float) -> np.ndarray:
        """Sweeps over rows of unit length. Each row's minimum is a projection."""
        penalty, gram, x = self.penalty, self.curvature.astype(x.dtype), x.copy()
        for k in self.order:
            if gram[k, k] > DEAD:
                pull = target[k] - gram[k] @ x + gram[k, k] * x[k] - np.float64(size * penalty.l1)
                x[k] = penalty.to_unit(pull[None] / (gram[k, k] + size * penalty.l2))[0]
        return x

    def sweep(
        self, center: np.ndarray, gradient: np.ndarray, size: float, limit: int | None
    ) -> np.ndarray:
        l1, l2 = self.penalty.l1, self.penalty.l2
        return sweep(self.curvature, center, gradient, self.order, size, l1, l2, limit)

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.curvature.astype(x.dtype) @ x

    def matrices(self, rank: int) -> np.ndarray:
        return self.curvature[None]

    def ridge(self, dtype: np.dtype) -> np.ndarray:
        """What a singular system gets on its diagonal: a little over its rounding in `dtype`."""
        return self.curvature.diagonal() * (1e-12 if dtype == np.float64 else 1e-6)

    def solve(self, target: np.ndarray, start: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """The minimiser of ``φ(x) - <target, x> + penalty``, item-major, in float64."""
        grams, b, x = self._system(target, start, 1.0)
        solve_codes(grams, b, x, ridge, self.penalty.limit)
        return x

    def _system(self, target: np.ndarray, start: np.ndarray, size: float) -> tuple[np.ndarray, ...]:
        rank = len(target)
        grams = np.add(self.matrices(rank), size * self.penalty.l2 * np.eye(rank), order="C")
        b = np.subtract(target.T, size * self.penalty.l1, dtype=np.float64, order="C")
        return grams, b, start.T.astype(np.float64, order="C")


class ColumnGram(Gram):
    """The Gram geometry with missing values, where each column has its own matrix."""

    def advance(self, x: Iterate, target: np.ndarray, move: Move) -> Stepped:
        return self._apply(x, target, move)

    def ridge(self, dtype: np.dtype) -> np.ndarray:
        diagonal = pair_table(math.isqrt(2 * len(self.curvature))).diagonal()
        largest = self.curvature[diagonal].max(axis=1).astype(np.float64)
        return largest * (1e-9 if dtype == np.float64 else 1e-6)

    def sweep(
        self, center: np.ndarray, gradient: np.ndarray, size: float, limit: int | None
    ) -> np.ndarray:
        table = pair_table(len(center))
        l1, l2 = (min(size * weight, 1e30) for weight in (self.penalty.l1, self.penalty.l2))
        damping = _BARELY_SHOWN * self.penalty.per_sample
        x, change = center.copy(), np.zeros_like(center)
        for k in self.order:
            row = self.curvature[table[k]]
            pull = size * gradient[k] + l1 + np.einsum("ji,ji->i", row, change)
            bend = np.maximum(row[k], damping * row[k].max()) + l2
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


def multiplicative_step(block: Block, x: Iterate, terms: Terms, move: Move) -> Iterate:
    """The separable majoriser of a beta-divergence (Févotte and Idier, 2011), with inertia.

    With the gradient split as P - N, the step multiplies each entry by a power of N / P. Its
    Bregman function is the entropy, so inertia acts on logarithms: it cannot leave the orthant,
    and ignores the scale of rows and columns. The gradient is known at the iterate alone, so
    the iterate is the extrapolated point, and the results of the last two steps stand behind it.
    """
    penalty, (plus, minus), now = block.penalty, terms, x.now
    first, second = move.weights[:2]
    if not move.scaled:
        minus, first, second = minus + (x.ahead(first, second) - now), 0.0, 0.0
    new, inertial = np.empty_like(now), first + second > 0
    ahead = np.empty_like(now) if inertial else new[:0]
    # A step from rest has no inertia and no lift, and so it cannot raise the objective.
    resting = now is x.before
    inertia = (0.0, 0.0) if resting else (first, second)
    small = (0.0, *block.zeros[1:]) if resting else (*block.zeros,)
    step = move.size, block.power, penalty.l1, penalty.l2
    implicit = penalty.l2 > 0 and not penalty.classic
    arguments = *x, plus, minus, step, implicit, inertia, small, new, ahead
    split_range(multiply_factor, now.shape[1], 64 * len(now), *arguments)
    if not inertial:
        return Iterate(penalty.imposed(new, plus), now, x.before)
    return Iterate(penalty.imposed(ahead, plus), new, x.before if second and not resting else new)
