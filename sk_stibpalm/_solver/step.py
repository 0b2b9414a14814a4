"""The update of one block: the formula of Algorithm 3.1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled
from .._runtime.threads import split_range
from .inertia import InertialWeights


class Iterate(NamedTuple):
    """A block's x_k, x_{k-1} and x_{k-2}. No array is ever changed, so a step is easily undone."""

    current: np.ndarray
    previous: np.ndarray
    before_previous: np.ndarray

    @classmethod
    def at(cls, x: np.ndarray) -> "Iterate":
        """Return the iterate at x without momentum."""
        return cls(x, x, x)

    def restarted(self) -> "Iterate":
        """Return the same point without momentum."""
        return Iterate.at(self.current)

    def extrapolate(self, first: float, second: float) -> np.ndarray:
        """Return ``x_k + first * (x_k - x_{k-1}) + second * (x_{k-1} - x_{k-2})``."""
        current = self.current
        if current is self.previous or not (first or second):
            return current
        out = np.empty(current.shape, current.dtype)
        number = current.dtype.type
        flat = [x.ravel() for x in (*self, out)]
        split_range(_extrapolate, current.size, 8, *flat, number(first), number(second))
        return out


@compiled
def _extrapolate(
    x: np.ndarray,
    previous: np.ndarray,
    before_previous: np.ndarray,
    out: np.ndarray,
    first: float,
    second: float,
    start: int,
    stop: int,
) -> None:
    """Write the entries `start` to `stop` of `Iterate.extrapolate`. The arrays are flat."""
    # Unsigned indices need no test for wrapping around, which lets the loop vectorise.
    for i in range(np.uint64(start), np.uint64(stop)):
        out[i] = x[i] + first * (x[i] - previous[i]) + second * (previous[i] - before_previous[i])


class StepParameters(NamedTuple):
    """The inertial weights and the step size of one update. `scaled` is that of `Inertia`."""

    weights: InertialWeights = InertialWeights()
    size: float = 1.0
    scaled: bool = True

    def apply(
        self,
        x: Iterate,
        gradient_at: Callable[[np.ndarray], np.ndarray],
        bregman_step: Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray],
    ) -> Iterate:
        """Take one inertial step from x. `bregman_step` is the `step` of a `Geometry`.

        The gradient is taken at x extrapolated by (gamma1, gamma2), and the step is centred on x
        extrapolated by (alpha1, alpha2).
        """
        alpha = self.weights.alpha1, self.weights.alpha2
        gamma = self.weights.gamma1, self.weights.gamma2
        lookahead = x.extrapolate(*gamma)
        gradient = gradient_at(lookahead)
        center = lookahead if alpha == gamma else x.extrapolate(*alpha)
        if not self.scaled:  # As the paper prints it, the inertia is a linear term.
            gradient, center = gradient - (center - x.current), x.current
        new = bregman_step(x.current, center, gradient, self.size)
        return Iterate(new, x.current, x.previous)
