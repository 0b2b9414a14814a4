"""The paper's f and g: what is asked of one factor. Each kind is one class in one file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .data.rows import Factor
from .kernels.dense import inner
from .kernels.hals import project_sparse
from .kernels.nnls import limit_codes, solve_codes, solve_shares

# What a fit needs to know about a constraint or penalty on a factor.
#
# Each one wraps those `inner` it, down to `NonNegative`. So its step can say how it combines with
# theirs, and the step of the outermost is that of them all.


if TYPE_CHECKING:
    from .updates import Gram


class Fused(NamedTuple):
    """The part of a constraint that compiled loops apply, in the same pass as their step."""

    l1: float = 0.0
    l2: float = 0.0
    limit: int | None = None  # On the non-zeros of each component, or of each code.
    n_fixed: int = 0
    complete: bool = True  # A compiled HALS sweep leaves nothing more to do.
    signed: bool = False

    def penalties(self, x: np.ndarray) -> np.ndarray | float:
        """That of each item of a non-negative x."""
        return (x * (self.l1 + self.l2 / 2 * x)).sum(axis=0) if self.l1 or self.l2 else 0.0


@dataclass(frozen=True)
class Constraint(ABC):
    """`prox` is all that a constraint needs. A penalty needs `value` too."""

    inner: Constraint

    def value(self, x: np.ndarray) -> float:
        """The penalty at a feasible x, which has the shape (rank, items)."""
        return self.inner.value(x)

    @abstractmethod
    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        """The feasible v that minimises ``value(v) + |v - x|² / (2 length)``."""

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """A feasible point near a start, or near the result of a multiplicative step.

        x is non-negative, and `weights` say how much each of its entries matters.
        """
        return self.prox(self.inner.project(x, weights), 0.0)

    def gram_step(self, gram: Gram, *step: np.ndarray, size: float) -> np.ndarray:
        """`Gram.step`. Only a constraint that ties the rows together needs its own."""
        return self.inner.gram_step(gram, *step, size=size)

    def solve(self, grams: np.ndarray, b: np.ndarray, x: np.ndarray, ridge: np.ndarray) -> None:
        """Make each row of x minimise ``x'Ax / 2 - b'x``. Any penalty is in those already."""
        self.inner.solve(grams, b, x, ridge)

    def on_codes(self, W: Factor) -> float:
        """`value`, with each code counted as often as its row."""
        if W.sample_weight is None:
            return self.value(W.array)
        return float(np.sum(self.fused.penalties(W.array) * W.sample_weight, dtype=np.float64))

    @cached_property
    def fused(self) -> Fused:
        return self.inner.fused._replace(complete=False)

    @property
    def of_free_rows(self) -> Constraint:
        """What holds for a row that moves."""
        return replace(self, inner=self.inner.of_free_rows)

    def limited(self, limit: int | None) -> Constraint:
        """The same, with another limit in place of its limit on non-zeros."""
        return replace(self, inner=self.inner.limited(limit))


class NonNegative(Constraint):
    """The innermost constraint."""

    fused = Fused()

    def __init__(self) -> None:
        super().__init__(None)  # type: ignore[arg-type]

    def value(self, x: np.ndarray) -> float:
        return 0.0

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return np.maximum(x, 0)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return x

    def gram_step(self, gram: Gram, *step: np.ndarray, size: float) -> np.ndarray:
        return gram.row_by_row(*step, size=size)

    def solve(self, grams: np.ndarray, b: np.ndarray, x: np.ndarray, ridge: np.ndarray) -> None:
        solve_codes(grams, b, x, ridge, None)

    @property
    def of_free_rows(self) -> Constraint:
        return self

    def limited(self, limit: int | None) -> Constraint:
        return self


# The penalty of scikit-learn's NMF (Zou and Hastie, 2005).


@dataclass(frozen=True)
class ElasticNet(Constraint):
    """``l1 sum(x) + l2 |x|² / 2``."""

    l1: float
    l2: float

    def value(self, x: np.ndarray) -> float:
        sums = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        return self.inner.value(x) + sums + (self.l2 * inner(x, x) / 2 if self.l2 else 0.0)

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        shrink = 1 / (1 + length * self.l2)
        return self.inner.prox((x - min(length * self.l1, 1e30)) * shrink, length * shrink)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return self.inner.project(x, weights)

    @cached_property
    def fused(self) -> Fused:
        return Fused(float(self.l1), float(self.l2), *self.inner.fused[2:])


# Limits on the number of non-zeros. They wrap `NonNegative` alone, whose work they include.


if TYPE_CHECKING:
    from .updates import Gram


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


# Components of length 1.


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


# Codes that are shares of a whole.


if TYPE_CHECKING:
    from .updates import Gram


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


# Components that may be negative: semi-NMF (Ding, Li and Jordan, 2010).


@dataclass(frozen=True)
class Signed(Constraint):
    """What is asked `inner` holds for the sizes of the entries, and their signs are free."""

    def value(self, x: np.ndarray) -> float:
        return self.inner.value(np.abs(x)) if self.fused.l1 else self.inner.value(x)

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return np.copysign(self.inner.prox(np.abs(x), length), x)

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return np.copysign(self.inner.project(np.abs(x), weights), x)

    @cached_property
    def fused(self) -> Fused:
        inner = self.inner.fused
        plain = inner.complete and not inner.l1 and inner.limit is None
        return inner._replace(signed=True, complete=plain)


# Components that are known beforehand.


@dataclass(frozen=True)
class FixedRows(Constraint):
    """The first rows are `rows`, whatever is asked of the others. Sweeps pass them over."""

    rows: np.ndarray

    def prox(self, x: np.ndarray, length: float) -> np.ndarray:
        return self._restored(self.inner.prox(x, length))

    def project(self, x: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        return self._restored(self.inner.project(x, weights))

    def _restored(self, x: np.ndarray) -> np.ndarray:
        x[: len(self.rows)] = self.rows
        return x

    @cached_property
    def fused(self) -> Fused:
        return self.inner.fused._replace(n_fixed=len(self.rows))

    @property
    def of_free_rows(self) -> Constraint:
        return self.inner
