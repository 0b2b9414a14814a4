"""What a fit needs to know about a constraint or penalty on a factor.

Each one wraps those `inner` it, down to `NonNegative`. So its step can say how it combines with
theirs, and the step of the outermost is that of them all.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..data.factor import Factor
from ..loops.nnls import solve_codes

if TYPE_CHECKING:
    from ..geometries import Gram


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
