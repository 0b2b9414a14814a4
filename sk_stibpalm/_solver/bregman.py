"""The Bregman geometries that suit any problem. A problem may bring others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

# prox(v, t) = argmin f(x) + |x - v|² / (2t). It may overwrite v.
Prox = Callable[[np.ndarray, float], np.ndarray]


class Geometry(Protocol):
    """A function φ that majorises the smooth term's curvature in one block, and that block's f."""

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        """Minimise ``f(v) + <v, gradient> + (D(v, x) - <v, M (center - x)>) / size`` over v.

        D is the Bregman distance of φ and M its Hessian, so for a quadratic φ this is a
        proximal step from `center`. The arguments must be left unchanged.
        """


@dataclass(frozen=True)
class Euclidean:
    """φ = L/2 |x|², where L is the Lipschitz constant of the gradient."""

    lipschitz: float
    prox: Prox

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        # Without curvature any step is safe.
        length = float(size / (self.lipschitz or 1.0))
        point = gradient * -length
        point += center
        return self.prox(point, length)


@dataclass(frozen=True)
class Quartic:
    """φ = c/4 |x|⁴ with c = L / |x_k|², whose least curvature at x_k is L."""

    lipschitz: float
    prox: Prox

    def step(
        self, x: np.ndarray, center: np.ndarray, gradient: np.ndarray, size: float
    ) -> np.ndarray:
        """Take a Euclidean step whose length solves a scalar equation. See `Geometry.step`."""
        x_squared = _squared_norm(x)
        euclidean = Euclidean(self.lipschitz, self.prox)

        # The minimiser v is a Euclidean step with its curvature times t = |v|² / |x_k|².
        def candidate(t: float) -> np.ndarray:
            return euclidean.step(x, center / t, gradient, size / t)

        def excess(t: float) -> float:
            return _squared_norm(candidate(t)) / x_squared - t

        first = candidate(1.0)
        ratio = _squared_norm(first) / x_squared if x_squared > 0 else 0.0
        if not 0 < ratio < np.inf:
            return first
        t = ratio ** (1 / 3)  # Exact when f is the indicator of a cone.
        point = candidate(t)
        if abs(_squared_norm(point) / x_squared - t) <= 100 * np.finfo(x.dtype).eps * t:
            return point
        # The norm falls as t grows, so the root lies between 1 and the first ratio.
        if not excess(ratio) * (ratio - 1) < 0:
            return candidate(ratio)
        return candidate(brentq(excess, 1.0, ratio, disp=False))


def _squared_norm(x: np.ndarray) -> float:
    return float(np.vdot(x, x))


def lipschitz_geometry(name: str, block: int, lipschitz: float, prox: Prox) -> Geometry:
    """Return the "euclidean" or "quartic" geometry. As in the paper, only block 0 is quartic."""
    kind = Quartic if name == "quartic" and block == 0 else Euclidean
    return kind(lipschitz, prox)
