"""When a factorisation has converged."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from ..._solver import WINDOW, PlateauCriterion
from ..loops.products import squared_sines

# At tol = 1e-4, the components are at rest when they turn by less than this in an epoch: in
# radians, as the root of the mean square. A close fit defines them sharply, and they then creep
# far along valleys that the objective hardly shows. So the angle follows the share of the
# baseline that is left.
_TURN_PER_SHARE, _LEAST_TURN, _MOST_TURN = 0.7, 8e-4, 7e-3


class Settled(PlateauCriterion[np.ndarray, object]):
    """The objective has flattened, and the components have stopped turning.

    The objective flattens long before they do, and it is the components that people read.
    """

    def __init__(self, tol: float, scale: Callable[[float], float], baseline: float) -> None:
        super().__init__(tol, scale)
        self.components: deque[np.ndarray] = deque(maxlen=WINDOW + 1)
        self.baseline, self.pace = baseline, 1.0

    def observe(
        self, H: np.ndarray, W: object, objective: float, pace: float, span: float = 1
    ) -> None:
        if span > 1:
            # A sketch holds only what the fit explains. In a loose fit its steps say little about
            # the end, and counted in full they would stop it on a plateau.
            left = min(max(objective, 0) / (self.baseline or 1.0), 1)
            span = 1 + (span - 1) * (1 - math.sqrt(left)) ** 2
        super().observe(H, W, objective, pace, span)
        if not self.components:
            squared_sines(H[:1], H[:1])  # It compiles now, and not late in some later fit.
        self.components.append(H)
        self.pace = pace

    @property
    def met(self) -> bool:
        if not self.stalled:
            return False
        left = self.objectives[-1] / (self.baseline or 1.0)
        angle = min(max(_TURN_PER_SHARE * left, _LEAST_TURN), _MOST_TURN)
        # Near a minimum the objective is quadratic in the angle.
        allowed = self.window * self.pace * angle * math.sqrt(self.tol / 1e-4)
        first, last = self.components[-len(self.objectives)], self.components[-1]
        return math.sqrt(squared_sines(first, last) / len(last)) <= allowed
