"""When a factorisation has converged: the default rule, and the two of scikit-learn."""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._solver import WINDOW, Plateau
from .loops.products import squared_sines

# At tol = 1e-4, the components are at rest when they turn by less than this in an epoch: in
# radians, as the root of the mean square. A close fit defines them sharply, and they then creep
# far along valleys that the objective hardly shows. So the angle follows the share of the
# baseline that is left.
_TURN_PER_SHARE, _LEAST_TURN, _MOST_TURN = 0.7, 8e-4, 7e-3


class Progress(Protocol):
    """The state of the codes, as far as the rules read it."""

    @property
    def violation(self) -> float: ...

    @property
    def loss(self) -> float: ...


class Rule(Plateau[np.ndarray, Progress]):
    """The objective has flattened. `baseline` is that of a fit that has learned nothing."""

    def __init__(self, tol: float, scale: Callable[[float], float], baseline: float) -> None:
        super().__init__(tol, scale)
        self.baseline = baseline


class Settled(Rule):
    """The objective has flattened, and the components have stopped turning.

    The objective flattens long before they do, and it is the components that people read.
    """

    def __init__(self, tol: float, scale: Callable[[float], float], baseline: float) -> None:
        super().__init__(tol, scale, baseline)
        self.components: deque[np.ndarray] = deque(maxlen=WINDOW + 1)
        self.pace = 1.0

    def observe(self, H: np.ndarray, W: Progress, objective: float, pace: float) -> None:
        super().observe(H, W, objective, pace)
        self.components.append(H)
        self.pace = pace

    @property
    def met(self) -> bool:
        if not self.stalled:
            return False
        left = self.recent[-1] / (self.baseline or 1.0)
        angle = min(max(_TURN_PER_SHARE * left, _LEAST_TURN), _MOST_TURN)
        # Near a minimum the objective is quadratic in the angle.
        allowed = WINDOW * self.pace * angle * math.sqrt(self.tol / 1e-4)
        return turn(self.components[0], self.components[-1]) <= allowed


def turn(A: np.ndarray, B: np.ndarray) -> float:
    """The root mean square of the angles between the rows of A and of B, if they are small."""
    return math.sqrt(squared_sines(A, B) / len(A))


class ProjectedGradient(Rule):
    """The rule of scikit-learn's coordinate descent: the violation, against the first epoch's."""

    first: float | None = None
    started = False

    def observe(self, H: np.ndarray, W: Progress, objective: float, pace: float) -> None:
        if self.started:
            self.first = W.violation if self.first is None else self.first
            self.stalled = W.violation <= self.tol * self.first
        self.started = True


class TenEpochs(Rule):
    """The rule of its multiplicative updates: ten epochs' gain in error, against the start."""

    epochs = 0
    first = previous = math.nan

    def observe(self, H: np.ndarray, W: Progress, objective: float, pace: float) -> None:
        error = math.sqrt(max(W.loss, 0.0))
        if self.epochs == 0:
            self.first = self.previous = error
        elif self.epochs % 10 == 0 and self.tol > 0:
            self.stalled = self.previous - error < self.tol * self.first or error == 0
            self.previous = error
        self.epochs += 1
