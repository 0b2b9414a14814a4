"""The geometries that make NMF fast: HALS sweeps, and multiplicative steps."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._runtime.threads import split_range
from .._solver import Iterate, StepParameters
from .constraints import Constraint
from .data.rows import pair_product, pair_table
from .kernels.beta import multiply_factor
from .kernels.hals import DEAD, Sweeps, sweep_columns

# The order in which HALS sweeps visit the components.


# The permutations repeat after this many epochs, which keeps them in a cache.
_PERIOD = 64


@lru_cache(maxsize=512)
def sweep_order(rank: int, sweeps: int, shuffle: int | None, n_fixed: int) -> np.ndarray:
    """The components that some sweeps visit.

    Non-negative components all correlate positively, which is the worst case of the cyclic
    order (Lee and Wright, 2019). A new permutation for each sweep converges far sooner.
    """
    free = np.tile(np.arange(n_fixed, rank), (sweeps, 1))
    if shuffle is None:
        return free.ravel()
    return np.random.default_rng(shuffle).permuted(free, axis=1).ravel()


class SweepOrders:
    """A fixed series of permutations, from the one numbered `shuffle`. None is cyclic."""

    def __init__(self, shuffle: int | None) -> None:
        self.shuffle = shuffle

    def __call__(self, rank: int, sweeps: int, n_fixed: int) -> np.ndarray:
        return sweep_order(rank, sweeps, self.shuffle, n_fixed)

    def advance(self) -> None:
        """Go on to the next epoch."""
        if self.shuffle is not None:
            self.shuffle = (self.shuffle + 1) % _PERIOD


# The geometry of a quadratic loss's own Hessian, in which a step is a few HALS sweeps.


class GradientTerms(NamedTuple):
    """In either factor x, the gradient is ``product(lhs, x) - rhs``."""

    lhs: np.ndarray
    rhs: np.ndarray


class Stepped(NamedTuple):
    x: Iterate
    violation: float = 0.0  # Of the optimality conditions, where HALS sweeps measured it.


@dataclass
class Gram:
    """φ(x) = tr(x' A x) / 2, with A the `lhs`.

    The step is then a non-negative least-squares problem, and a few sweeps of hierarchical
    alternating least squares (HALS; Cichocki and Phan, 2009) over the rows in `order` solve it
    well enough. Repeating them between products with X follows Gillis and Glineur (2012).
    """

    lhs: np.ndarray
    constraint: Constraint
    order: np.ndarray

    def advance(self, x: Iterate, rhs: np.ndarray, move: StepParameters) -> Stepped:
        """`move` with the exact gradient, in one compiled pass where that can be."""
        if not (move.scaled and self.constraint.fused.complete):
            return self._apply(x, rhs, move)
        new, violation = self.sweeps(move.size).inertial(x, move.weights, rhs)
        return Stepped(Iterate(new, x.current, x.previous), violation)

    def sweeps(self, size: float) -> Sweeps:
        l1, l2, limit, _, complete, signed = self.constraint.fused
        # An l1 penalty clears a row that has no partner.
        numbers = size, l1, l2, limit if complete else None, float(not l1)
        return Sweeps(self.lhs, self.order, *numbers, signed=signed)

    def _apply(self, x: Iterate, rhs: np.ndarray, move: StepParameters) -> Stepped:
        return Stepped(move.apply(x, lambda point: self.product(point) - rhs, self.step))

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        return self.constraint.gram_step(self, x, center, gradient, size=size)

    def row_by_row(self, *step: np.ndarray, size: float) -> np.ndarray:
        """Sweeps in which each row's minimum is a proximal step."""
        x, center, gradient = step
        if self.constraint.fused.complete:
            return self.sweep(center, gradient, size)
        rhs, prox = self.product(center) - size * gradient, self.constraint.of_free_rows.prox
        gram, x = self.lhs.astype(x.dtype), x.copy()
        for k in self.order:
            if (bend := float(gram[k, k])) > DEAD:
                pull = rhs[k] - gram[k] @ x + gram[k, k] * x[k]
                x[k] = prox(pull[None].astype(np.float64) / bend, size / bend)[0]
        return x

    def sweep(self, center: np.ndarray, gradient: np.ndarray, size: float) -> np.ndarray:
        """Sweeps that apply only the fused part of the constraint."""
        return self.sweeps(size).plain(center, gradient)

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.lhs.astype(x.dtype) @ x

    def matrices(self, rank: int) -> np.ndarray:
        """A fresh float64 array of them."""
        return self.lhs[None].astype(np.float64, order="C")

    def ridge(self, dtype: np.dtype) -> np.ndarray:
        """What a singular system gets on its diagonal: a little over its rounding in `dtype`."""
        return self.lhs.diagonal() * (1e-12 if dtype == np.float64 else 1e-6)

    def solve(self, rhs: np.ndarray, start: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """The minimiser of ``φ(x) - <rhs, x> + penalty``, item-major, in float64."""
        grams, b, x = self.systems(rhs, start, 1.0)
        self.constraint.solve(grams, b, x, ridge)
        return x

    def systems(self, rhs: np.ndarray, start: np.ndarray, size: float) -> tuple[np.ndarray, ...]:
        """Each item's matrix, right-hand side and start, with the elastic net in them."""
        rank, (l1, l2) = len(rhs), self.constraint.fused[:2]
        grams = self.matrices(rank)
        grams += size * l2 * np.eye(rank)
        b = np.subtract(rhs.T, size * l1, dtype=np.float64, order="C")
        return grams, b, start.T.astype(np.float64, order="C")


@dataclass
class ColumnGram(Gram):
    """The Gram geometry with weights or missing values, where each column has its own matrix."""

    damping: float = 0.0  # A row's least curvature, as a share of its largest in any column.

    def advance(self, x: Iterate, rhs: np.ndarray, move: StepParameters) -> Stepped:
        return self._apply(x, rhs, move)

    def ridge(self, dtype: np.dtype) -> np.ndarray:
        return self._floors() * (1e-4 if dtype == np.float64 else 0.1)

    def _floors(self) -> np.ndarray:
        diagonal = pair_table(math.isqrt(2 * len(self.lhs))).diagonal()
        if not self.damping:
            return np.zeros(len(diagonal))
        return self.damping * self.lhs[diagonal].max(axis=1, initial=0).astype(np.float64)

    def row_by_row(self, *step: np.ndarray, size: float) -> np.ndarray:
        center, gradient = step[1:]
        if self.constraint.fused.complete:
            return self.sweep(center, gradient, size)
        x, rest, floors = center.copy(), self.constraint.of_free_rows, self._floors()
        for turn, k in enumerate(self.order):
            self._sweep((x, center, gradient), self.order[turn : turn + 1], size, floors)
            bend = self.lhs[pair_table(len(x))[k, k]] + min(size * rest.fused.l2, 1e30)
            x[k] = rest.project(x[k : k + 1], np.sqrt(bend))[0]
        return x

    def sweep(self, center: np.ndarray, gradient: np.ndarray, size: float) -> np.ndarray:
        self._sweep((x := center.copy(), center, gradient), self.order, size, self._floors())
        return x

    def _sweep(self, step: tuple, order: np.ndarray, size: float, floors: np.ndarray) -> None:
        (rank, length), dtype, fused = step[0].shape, step[0].dtype, self.constraint.fused
        matrices = np.ascontiguousarray(self.lhs, dtype), pair_table(rank), floors
        step = tuple(np.ascontiguousarray(array, dtype) for array in step)
        numbers = float(size), min(size * fused.l1, 1e30), min(size * fused.l2, 1e30), fused.signed
        cost = 4 * rank * (len(order) + rank)
        split_range(sweep_columns, length, cost, matrices, step, order, numbers)

    def product(self, x: np.ndarray) -> np.ndarray:
        return pair_product(self.lhs, x)

    def matrices(self, rank: int) -> np.ndarray:
        return self.lhs.T.astype(np.float64, order="C").take(pair_table(rank), axis=1)


# The separable majoriser of a beta-divergence (Févotte and Idier, 2011), with inertia.


# Products of smaller entries would be slow denormals.
SMALLEST = {np.float32: 1e-19, np.float64: 1e-140}


class Zeros(NamedTuple):
    """What multiplicative steps do with small entries, which they move only slowly.

    An entry that ought to grow rises to at least `regrowth` of its item's mass (after Chi and
    Kolda, 2012), and one under `share` of it becomes zero. One under `least` becomes `kept`.
    """

    regrowth: float = 0.0
    share: float = 0.0
    least: float = 0.0
    kept: float = 0.0


class Multiplicative(NamedTuple):
    """With the gradient split as P - N, a step multiplies each entry by a `power` of N / P.

    Its Bregman function is the entropy, so inertia acts on logarithms: it cannot leave the orthant,
    and ignores the scale of rows and columns. The gradient is known at the iterate alone, so
    the iterate is the extrapolated point, and the results of the last two steps stand behind it.
    """

    zeros: Zeros = Zeros()
    power: float = 1.0
    implicit: bool = True  # A penalty on squares is taken at the new point.

    def numbers(self, constraint: Constraint, move: StepParameters, resting: bool) -> tuple:
        """A step from rest has no inertia and no regrowth, and so it cannot raise the objective."""
        inertia = (0.0, 0.0) if resting or not move.scaled else move.weights[:2]
        small = (0.0, *self.zeros[1:]) if resting else self.zeros
        return move.size, self.power, *constraint.fused[:2], *inertia, *small

    def advance(
        self, constraint: Constraint, x: Iterate, terms: GradientTerms, move: StepParameters
    ) -> Iterate:
        (plus, minus), now, resting = terms, x.current, x.current is x.previous
        first, second = move.weights[:2]
        if not move.scaled:
            minus, first, second = minus + (x.extrapolate(first, second) - now), 0.0, 0.0
        new, inertial = np.empty_like(now), first + second > 0
        ahead = np.empty_like(now) if inertial else new[:0]
        numbers = self.numbers(constraint, move, resting), self.implicit and constraint.fused.l2 > 0
        arguments = (*x,), (plus, minus), *numbers, (new, ahead)
        split_range(multiply_factor, now.shape[1], 64 * len(now), *arguments)
        if not inertial:
            return Iterate(constraint.project(new, plus), now, x.previous)
        earlier = x.previous if second and not resting else new
        return Iterate(constraint.project(ahead, plus), new, earlier)
