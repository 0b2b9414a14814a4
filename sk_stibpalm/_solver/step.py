"""The update of one block: the formula of Algorithm 3.1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled
from .._runtime.threads import split_range
from .bregman import Geometry
from .inertia import Weights


class Iterate(NamedTuple):
    """x_k, x_{k-1} and x_{k-2}. No array is ever changed, so going back costs nothing."""

    now: np.ndarray
    before: np.ndarray
    earlier: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray) -> "Iterate":
        return cls(x, x, x)

    def at_rest(self) -> "Iterate":
        return Iterate.at(self.now)

    def ahead(self, first: float, second: float) -> np.ndarray:
        """``x_k + first * (x_k - x_{k-1}) + second * (x_{k-1} - x_{k-2})``."""
        now = self.now
        if now is self.before or not (first or second):
            return now
        out = np.empty(now.shape, now.dtype)
        number = now.dtype.type
        flat = tuple(x.ravel() for x in (*self, out))
        split_range(_extrapolate, now.size, 8, flat, number(first), number(second))
        return out


@compiled
def _extrapolate(arrays: tuple, first: float, second: float, start: int, stop: int) -> None:
    now, before, earlier, out = arrays
    # Unsigned indices need no test for wrapping around, which lets the loop vectorise.
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = now[i] + first * (now[i] - before[i]) + second * (before[i] - earlier[i])


class Move(NamedTuple):
    """The numbers that the solver chose for one update."""

    weights: Weights = Weights()
    size: float = 1.0
    scaled: bool = True

    def apply(
        self, x: Iterate, gradient_at: Callable[[np.ndarray], np.ndarray], geometry: Geometry
    ) -> Iterate:
        """Take the gradient ahead of x, and a Bregman step pushed by the last two moves."""
        alpha, gamma = self.weights[:2], self.weights[2:]
        u = x.ahead(*gamma)
        gradient = gradient_at(u)
        center = u if alpha == gamma else x.ahead(*alpha)
        if not self.scaled:
            gradient, center = gradient - (center - x.now), x.now
        return Iterate(geometry.step(x.now, center, gradient, self.size), x.now, x.before)
