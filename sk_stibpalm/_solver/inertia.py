"""The inertial weights, fixed or adapted to the progress, and the step of Algorithm 3.1."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._runtime.jit import compiled
from .._runtime.threads import split_range
from .._validation import BOOLEAN, CALLABLE, NON_NEGATIVE, check

Schedule = float | Callable[[int], float]
# The names of the weights of the first block, and of the second.
_NAMES = (("alpha1", "alpha2", "gamma1", "gamma2"), ("beta1", "beta2", "mu1", "mu2"))


class InertialWeights(NamedTuple):
    """One block's weights on its last two moves, at one iteration. `Inertia` explains them."""

    alpha1: float = 0.0
    alpha2: float = 0.0
    gamma1: float = 0.0
    gamma2: float = 0.0

    def times(self, factor: float) -> "InertialWeights":
        return InertialWeights._make(factor * weight for weight in self)


@dataclass(frozen=True, repr=False)
class Inertia:
    """The eight inertial sequences of STiBPALM, for the ``inertia`` parameter.

    Each is a number >= 0, or a function that returns one for the iteration count
    k = 1, 2, ... Index 1 weighs the last move and index 2 the move before it.

    Parameters
    ----------
    alpha1, alpha2 : float or callable, default=0
        The push that earlier moves give to the step of the first block.
    beta1, beta2 : float or callable, default=0
        The same for the second block.
    gamma1, gamma2 : float or callable, default=0
        How far ahead the gradient of the first block is taken.
    mu1, mu2 : float or callable, default=0
        The same for the second block.
    scaled : bool, default=True
        Multiply alpha and beta by the geometry (the inverse step, if that is Euclidean),
        which makes them free of units. False uses them as the paper prints them.
    guard : bool, default=True
        Undo any epoch that raises the objective. Without the guard a run can diverge.

    Examples
    --------
    Two steps whose weights rise towards 0.4 and 0.3, in the first block only:

    >>> from sk_stibpalm import Inertia
    >>> inertia = Inertia(
    ...     alpha1=lambda k: 0.4 * (k - 1) / (k + 2),
    ...     alpha2=lambda k: 0.3 * (k - 1) / (k + 2),
    ... )
    >>> Inertia(alpha1=0.5, guard=False)
    Inertia(alpha1=0.5, guard=False)
    """

    _: KW_ONLY
    alpha1: Schedule = 0.0
    alpha2: Schedule = 0.0
    beta1: Schedule = 0.0
    beta2: Schedule = 0.0
    gamma1: Schedule = 0.0
    gamma2: Schedule = 0.0
    mu1: Schedule = 0.0
    mu2: Schedule = 0.0
    scaled: bool = True
    guard: bool = True

    def __post_init__(self) -> None:
        for name in _NAMES[0] + _NAMES[1]:
            check(name, getattr(self, name), NON_NEGATIVE, CALLABLE)
        check("scaled", self.scaled, BOOLEAN)
        check("guard", self.guard, BOOLEAN)

    def __repr__(self) -> str:
        changed = (f"{k}={v!r}" for k, v in vars(self).items() if v != getattr(Inertia, k))
        return f"Inertia({', '.join(changed)})"


Inertia.__module__ = "sk_stibpalm"  # Pickles name the public path, so this file can move.


def symmetric_inertia(weights: InertialWeights, ramp: bool = False) -> Inertia:
    """Give both blocks the same `weights`, times the paper's (k - 1) / (k + 2) if `ramp`."""

    def schedule(weight: float) -> Schedule:
        return (lambda k: weight * (k - 1) / (k + 2)) if ramp and weight else weight

    values: dict = {n: schedule(w) for names in _NAMES for n, w in zip(names, weights, strict=True)}
    return Inertia(**values)


@dataclass(frozen=True)
class AdaptiveInertia:
    """Weights ``w * shape``, where w grows while the objective falls and drops when it rises.

    w begins at `start`. An accepted epoch multiplies it by `growth`, up to `maximum`, and a
    rejected one divides it by `shrink` (Ang and Gillis, 2019).
    """

    shape: InertialWeights = InertialWeights(0.8, 0.2, 0.8, 0.2)
    start: float = 0.5
    growth: float = 1.05
    shrink: float = 1.5
    maximum: float = 0.99


# The same few factors come again and again, in both blocks and in every fit.
_scaled = lru_cache(maxsize=1024)(InertialWeights.times)


class Momentum:
    """The inertial weights during one run, which adapt as the guard accepts or rejects epochs."""

    def __init__(self, inertia: Inertia | AdaptiveInertia) -> None:
        self.inertia = inertia
        self.factor = inertia.start if isinstance(inertia, AdaptiveInertia) else 1.0
        self.scaled = isinstance(inertia, AdaptiveInertia) or inertia.scaled
        self.guard = isinstance(inertia, AdaptiveInertia) or inertia.guard

    def weights(self, block: int, k: int) -> InertialWeights:
        if isinstance(self.inertia, AdaptiveInertia):
            return _scaled(self.inertia.shape, self.factor)
        return InertialWeights(*(self._value(name, k) * self.factor for name in _NAMES[block]))

    def _value(self, name: str, k: int) -> float:
        value = getattr(self.inertia, name)
        if callable(value):
            value = value(k)
            check(f"{name}({k})", value, NON_NEGATIVE)
        return float(value)

    def on_accepted(self) -> None:
        if isinstance(self.inertia, AdaptiveInertia):
            self.factor = min(self.factor * self.inertia.growth, self.inertia.maximum)

    def on_rejected(self, repeatedly: bool) -> None:
        if isinstance(self.inertia, AdaptiveInertia):
            self.factor /= self.inertia.shrink
        elif repeatedly:
            # Weights that sum to over 1 diverge within a stochastic epoch at any step size.
            self.factor /= 2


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
