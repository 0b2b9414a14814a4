"""The update of one block: the formula of Algorithm 3.1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled
from .._runtime.threads import split_range
from .bregman import Geometry
from .inertia import InertialWeights


class Iterate(NamedTuple):
    """x_k, x_{k-1} and x_{k-2}. No array is ever changed, so going back costs nothing."""

    current: np.ndarray
    previous: np.ndarray
    before_previous: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray) -> "Iterate":
        return cls(x, x, x)

    def restarted(self) -> "Iterate":
        return Iterate.at(self.current)

    def extrapolate(self, first: float, second: float) -> np.ndarray:
        """``x_k + first * (x_k - x_{k-1}) + second * (x_{k-1} - x_{k-2})``."""
        current = self.current
        if current is self.previous or not (first or second):
            return current
        out = np.empty(current.shape, current.dtype)
        number = current.dtype.type
        flat = tuple(x.ravel() for x in (*self, out))
        split_range(_extrapolate, current.size, 8, flat, number(first), number(second))
        return out


@compiled
def _extrapolate(arrays: tuple, first: float, second: float, start: int, stop: int) -> None:
    current, previous, before_previous, out = arrays
    # Unsigned indices need no test for wrapping around, which lets the loop vectorise.
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = (
            current[i]
            + first * (current[i] - previous[i])
            + second * (previous[i] - before_previous[i])
        )


class StepParameters(NamedTuple):
    """The numbers that the solver chose for one update."""

    weights: InertialWeights = InertialWeights()
    size: float = 1.0
    scaled: bool = True

    def apply(
        self, x: Iterate, gradient_at: Callable[[np.ndarray], np.ndarray], geometry: Geometry
    ) -> Iterate:
        """Take the gradient ahead of x, and a Bregman step pushed by the last two moves."""
        alpha, gamma = self.weights[:2], self.weights[2:]
        u = x.extrapolate(*gamma)
        gradient = gradient_at(u)
        center = u if alpha == gamma else x.extrapolate(*alpha)
        if not self.scaled:
            gradient, center = gradient - (center - x.current), x.current
        return Iterate(geometry.step(x.current, center, gradient, self.size), x.current, x.previous)
