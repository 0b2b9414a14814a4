"""The constraints and penalties on a factor: the paper's f and g.

Each one wraps an `inner` one, down to `NonNegative`, and says how its step combines with that
one's. So the outermost stands for them all. A factor x has the shape (rank, n_items).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._types import Array
from .data.rows import Factor
from .kernels import nnls
from .kernels.dense import vdot
from .kernels.hals import project_sparse

Length = float | Array
# An entry with under this share of the largest weight in its row counts as not observed.
_UNOBSERVED = 1e-20


class FusedPart(NamedTuple):
    """The part of a constraint that kernels apply themselves, in the same pass as their step."""

    l1: float = 0.0
    l2: float = 0.0
    max_nonzero: int | None = None  # In each component, or in each code.
    n_fixed: int = 0
    signed: bool = False
    couples_rows: bool = False  # The constraint ties an item's entries, so sweeps cannot keep it.

    def item_penalties(self, x: Array) -> Array | float:
        """Return the penalty of each column of a non-negative x."""
        return (x * (self.l1 + self.l2 / 2 * x)).sum(axis=0) if self.l1 or self.l2 else 0.0


@dataclass(frozen=True)
class Constraint(ABC):
    """A new constraint needs only `prox`, and a penalty needs `value` too."""

    inner: Constraint

    def value(self, x: Array) -> float:
        """Return the penalty at a feasible x."""
        return self.inner.value(x)

    @abstractmethod
    def prox(self, x: Array, length: Length) -> Array:
        """Return the feasible v that minimises ``value(v) + sum((v - x)² / (2 length))``.

        `length` is a number. Under entry weights x is one row, and has a length for each entry.
        """

    def project(self, x: Array, weights: Array | float) -> Array:
        """Return a feasible point near x, which is a start or the result of a multiplicative step.

        Penalties are ignored. x is non-negative, and `weights` say how much each entry matters.
        """
        return self.prox(self.inner.project(x, weights), 0.0)

    def solve(self, grams: Array, rhs: Array, codes: Array, ridge: Array) -> None:
        """Solve `codes` in place, as `kernels.nnls` does. The system includes any penalty."""
        self.inner.solve(grams, rhs, codes, ridge)

    def improve(
        self, grams: Array, rhs: Array, old: Array, ridge: Array, swept: Callable[[], Array]
    ) -> Array:
        """Return better codes than `old`, for a constraint that `couples_rows`.

        The arrays are as for `solve`. `swept` gives the codes of sweeps that ignore the coupling.
        """
        return self.inner.improve(grams, rhs, old, ridge, swept)

    def weighted_value(self, W: Factor) -> float:
        """Return `value`, with each code counted as often as its sample weight says."""
        if W.sample_weight is None:
            return self.value(W.array)
        return float(np.sum(self.fused.item_penalties(W.array) * W.sample_weight, dtype=np.float64))

    @cached_property
    def fused(self) -> FusedPart:
        return self.inner.fused

    @cached_property
    def kinds(self) -> frozenset[type]:
        """The classes of this constraint and of all within it."""
        return frozenset([type(self), *(self.inner.kinds if self.inner else ())])

    @property
    def on_free_rows(self) -> Constraint:
        """The constraint on any rows that are not fixed."""
        return replace(self, inner=self.inner.on_free_rows)

    def with_max_nonzero(self, max_nonzero: int | None) -> Constraint:
        """Return the same constraint with another number of non-zeros, if it has such a limit."""
        return replace(self, inner=self.inner.with_max_nonzero(max_nonzero))


class NonNegative(Constraint):
    """x >= 0. This is always the innermost constraint."""

    fused = FusedPart()

    def __init__(self) -> None:
        super().__init__(None)  # type: ignore[arg-type]

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, x: Array, length: Length) -> Array:
        return np.maximum(x, 0)

    def project(self, x: Array, weights: Array | float) -> Array:
        return x

    def solve(self, grams: Array, rhs: Array, codes: Array, ridge: Array) -> None:
        nnls.solve_codes(grams, rhs, codes, ridge, None)

    @property
    def on_free_rows(self) -> Constraint:
        return self

    def with_max_nonzero(self, max_nonzero: int | None) -> Constraint:
        return self


@dataclass(frozen=True)
class ElasticNet(Constraint):
    """The penalty ``l1 sum(x) + l2 |x|² / 2`` of scikit-learn's NMF (Zou and Hastie, 2005)."""

    l1: float
    l2: float

    def value(self, x: Array) -> float:
        l1_term = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        l2_term = self.l2 * vdot(x, x) / 2 if self.l2 else 0.0
        return self.inner.value(x) + l1_term + l2_term

    def prox(self, x: Array, length: Length) -> Array:
        shrink = 1 / (1 + length * self.l2)
        shift = length * self.l1 if isinstance(length, np.ndarray) else min(length * self.l1, 1e30)
        return self.inner.prox((x - shift) * shrink, length * shrink)

    def project(self, x: Array, weights: Array | float) -> Array:
        return self.inner.project(x, weights)

    @cached_property
    def fused(self) -> FusedPart:
        return self.inner.fused._replace(l1=float(self.l1), l2=float(self.l2))


@dataclass(frozen=True)
class SparseComponents(Constraint):
    """The l0 constraint on each row. It must wrap `NonNegative`, whose work it includes."""

    max_nonzero: int

    def prox(self, x: Array, length: Length) -> Array:
        if isinstance(length, np.ndarray):  # Keeping an entry gains x² / (2 length).
            return self.project(x, length**-0.5)
        return project_sparse(x, self.max_nonzero)

    def project(self, x: Array, weights: Array | float) -> Array:
        return np.where(self.prox(x * weights, 0.0) > 0, x, 0)

    @cached_property
    def fused(self) -> FusedPart:
        return FusedPart(max_nonzero=self.max_nonzero)

    def with_max_nonzero(self, max_nonzero: int | None) -> Constraint:
        return self if max_nonzero is None else replace(self, max_nonzero=max_nonzero)


class SparseCodes(SparseComponents):
    """The l0 constraint on each column."""

    def prox(self, x: Array, length: Length) -> Array:
        return np.ascontiguousarray(project_sparse(x.T, self.max_nonzero).T)

    def solve(self, grams: Array, rhs: Array, codes: Array, ridge: Array) -> None:
        nnls.solve_codes(grams, rhs, codes, ridge, self.max_nonzero)

    def improve(
        self, grams: Array, rhs: Array, old: Array, ridge: Array, swept: Callable[[], Array]
    ) -> Array:
        codes = swept()
        nnls.sparsify_codes(grams, rhs, codes, ridge, self.max_nonzero, old)
        return codes

    @cached_property
    def fused(self) -> FusedPart:
        return FusedPart(max_nonzero=self.max_nonzero, couples_rows=True)


@dataclass(frozen=True)
class UnitNorm(Constraint):
    """Each row has length 1 in the `norm` 1 or 2."""

    norm: int

    def prox(self, x: Array, length: Length) -> Array:
        """Project. The nearest sparse point keeps the largest entries (Kyrillidis et al., 2013)."""
        if isinstance(length, np.ndarray):
            return self._weighted_prox(x, length)
        precise = x.astype(np.float64)
        largest = precise.max(axis=1, keepdims=True)
        if self.norm == 1:  # No entry that is 1 below the largest reaches the simplex.
            kept = self.inner.prox(precise - largest + 1, length)
            shifts = (np.sort(kept)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, x.shape[1] + 1)
            return np.maximum(kept - shifts.max(axis=1, keepdims=True), 0).astype(x.dtype)
        kept = self.inner.prox(precise / np.where(largest > 0, largest, 1), length)
        empty = np.flatnonzero(largest <= 0)
        kept[empty, precise[empty].argmax(axis=1)] = 1
        return (kept / np.linalg.norm(kept, axis=1, keepdims=True)).astype(x.dtype)

    def _weighted_prox(self, x: Array, length: Array) -> Array:
        """Do `prox` for one row, by finding the Lagrange multiplier m of its norm.

        With d = 1 / length, the row is the inner constraint's step from ``x - m / d`` for the norm
        1, and from ``x d / (d + m)`` for the norm 2. Its norm falls as m grows. Entries that are
        not `usable` stay 0, since the loss would not notice the mass that is put there.
        """
        weights = 1 / length
        usable = x > 0 if self.norm == 2 else weights > _UNOBSERVED * weights.max()
        if not usable.any():
            return self.prox(x, 0.0)
        products, least = np.where(usable, x * weights, 0), weights[usable].min()

        def row(multiplier: float) -> Array:
            if self.norm == 1:
                return self.inner.prox(np.where(usable, x - multiplier * length, 0), length)
            # The multiplier must exceed -least, so it is given as the logarithm of its excess.
            diagonal = np.maximum(weights - least, 0) + math.exp(multiplier)
            return self.inner.prox(products / diagonal, 1 / diagonal)

        def excess(multiplier: float) -> float:
            return math.tanh(np.linalg.norm(row(multiplier)[0], self.norm) - 1)

        if self.norm == 1:
            low, high = (products - 2 * weights)[usable].min(), products[usable].max()
        else:
            high = math.log(2 * np.linalg.norm(products))
            low = high + math.log(_UNOBSERVED)
        if not math.isfinite(high - low):
            return x  # The guard rejects an overflow.
        if excess(low) > 0 > excess(high):
            low = brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False)
        return normalize_rows(row(low), self.norm, self.fused.max_nonzero)[0]

    def project(self, x: Array, weights: Array | float) -> Array:
        """Rescale the rows. Under Kullback-Leibler with the norm 1, that is the exact step."""
        return normalize_rows(self.inner.project(x, weights), self.norm, self.fused.max_nonzero)[0]


def normalize_rows(H: Array, norm: int, max_nonzero: int | None = None) -> tuple[Array, Array]:
    """Return H with rows of length 1, and their old lengths. A row of zeros becomes constant."""
    largest = np.abs(H).max(axis=1, keepdims=True).astype(np.float64)
    scaled = H / np.where(largest > 0, largest, 1)  # Squares of H itself could overflow.
    scaled[largest[:, 0] == 0, :max_nonzero] = 1
    lengths = np.linalg.norm(scaled, norm, axis=1, keepdims=True)
    return (scaled / lengths).astype(H.dtype), (largest * lengths)[:, 0]


@dataclass(frozen=True)
class Simplex(Constraint):
    """Each column adds up to `total`."""

    total: float

    def prox(self, x: Array, length: Length) -> Array:
        max_nonzero = self.fused.max_nonzero
        inner = SparseComponents(NonNegative(), max_nonzero) if max_nonzero else NonNegative()
        shares = UnitNorm(inner, 1).prox(x.T / self.total, length)
        return np.multiply(shares.T, self.total, order="C")

    def project(self, x: Array, weights: Array | float) -> Array:
        sums = x.sum(axis=0)
        return self.prox(x / np.where(sums > 0, sums, 1) * self.total, 0.0)

    def solve(self, grams: Array, rhs: Array, codes: Array, ridge: Array) -> None:
        codes[codes.sum(axis=1) == 0] = 1
        codes /= codes.sum(axis=1, keepdims=True) / self.total
        nnls.solve_on_simplex(grams, rhs, codes, self.total, self.fused.max_nonzero)

    def improve(
        self, grams: Array, rhs: Array, old: Array, ridge: Array, swept: Callable[[], Array]
    ) -> Array:
        self.solve(grams, rhs, old, ridge)  # No entry can move alone, so sweeps are of no use.
        return old

    @cached_property
    def fused(self) -> FusedPart:
        return self.inner.fused._replace(couples_rows=True)


@dataclass(frozen=True)
class Signed(Constraint):
    """The inner constraint holds for |x|, and signs are free (semi-NMF; Ding et al., 2010)."""

    def value(self, x: Array) -> float:
        return self.inner.value(np.abs(x) if self.fused.l1 else x)

    def prox(self, x: Array, length: Length) -> Array:
        return np.copysign(self.inner.prox(np.abs(x), length), x)

    def project(self, x: Array, weights: Array | float) -> Array:
        return np.copysign(self.inner.project(np.abs(x), weights), x)

    @cached_property
    def fused(self) -> FusedPart:
        return self.inner.fused._replace(signed=True)


@dataclass(frozen=True)
class FixedRows(Constraint):
    """The first rows equal `rows`, and the inner constraint holds for the others."""

    rows: Array

    def prox(self, x: Array, length: Length) -> Array:
        return self._restore(self.inner.prox(x, length))

    def project(self, x: Array, weights: Array | float) -> Array:
        return self._restore(self.inner.project(x, weights))

    def _restore(self, x: Array) -> Array:
        x[: len(self.rows)] = self.rows
        return x

    @cached_property
    def fused(self) -> FusedPart:
        return self.inner.fused._replace(n_fixed=len(self.rows))

    @property
    def on_free_rows(self) -> Constraint:
        return self.inner
