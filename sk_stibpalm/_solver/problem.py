"""When a run has converged."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .bregman import Geometry
from .gradient_estimators import Point
from .step import Iterate, StepParameters

# The values of the two blocks: arrays, unless a problem stores one in pieces or has only one.
X = TypeVar("X")
Y = TypeVar("Y")

# Inertia makes single epochs uneven, so progress is averaged over this many.
WINDOW = 3


class PlateauCriterion(Generic[X, Y]):
    """The objective changes by less than `tol` of `scale(objective)` an epoch.

    A problem may bring a rule that asks for more, or for something else.
    """

    def __init__(self, tol: float, scale: Callable[[float], float]) -> None:
        self.tol, self.scale = tol, scale
        self.recent: deque[float] = deque()
        self.times: deque[float] = deque()
        self.stalled, self.span = False, 0.0  # The plain epochs that the recent ones are worth.

    @property
    def met(self) -> bool:
        """Whether to stop. `stalled` speaks of the objective alone."""
        return self.stalled

    def observe(self, x: X, y: Y, objective: float, pace: float, span: float = 1) -> None:
        """Take note of the start, or of an epoch that was kept and is worth `span` plain ones.

        `pace` is the share of the step size that the guard has left.
        """
        recent, times = self.recent, self.times
        recent.append(objective)
        times.append(now := times[-1] + span if times else 0)
        while now - times[0] > WINDOW <= now - times[1]:
            del recent[0], times[0]
        self.span = span = now - times[0]
        if self.tol > 0 and span >= WINDOW:
            self.stalled = max(recent) - min(recent) <= span * self.tol * self.scale(objective)

    def clear(self) -> None:
        """Forget the epochs so far: the problem has changed."""
        self.recent.clear()
        self.times.clear()
        self.stalled = False


# What the solver needs to know about a problem.


Estimate = Callable[[Point], np.ndarray]


class Problem(ABC, Generic[X, Y]):
    """Minimise f(x) + H(x, y) + g(y). Block 0 is x and block 1 is y.

    A problem holds data and never the iterate. The terms of H are split into `n_batches`
    batches, scaled so that their mean is H. A `batch` of None stands for all of H.
    """

    n_batches: int = 1
    # The blocks that an iteration updates, in order. A block left out stays fixed.
    blocks: tuple[int, ...] = (0, 1)
    # False while `on_epoch_begin` has stages to come, which keeps the solver from stopping.
    final: bool = True
    # The changes in the objective that a sketch cannot resolve.
    rounding: float = 0.0

    @abstractmethod
    def objective(self, x: X, y: Y) -> float:
        """f + H + g."""

    @abstractmethod
    def gradient(self, block: int, x: X, y: Y, batch: int | None) -> np.ndarray:
        """The gradient of H, or of one batch, in one block. The solver may keep the array."""

    def geometry(self, block: int, x: X, y: Y, batch: int | None) -> Geometry:
        """The block's geometry at the current point, unless `update` is overridden."""
        raise NotImplementedError

    def on_epoch_begin(self, epoch: int) -> bool:
        """Change the problem before an epoch, if need be, and say whether it changed.

        The objective after such an epoch is not compared with the one before.
        """
        return False

    def recompute_objective(self, x: X, y: Y) -> Any:
        """A state of y at which `objective` is exact, or None if it always is.

        An estimate that came out too low would make the guard reject every later epoch.
        """
        return None

    def tolerance_scale(self, objective: float) -> float:
        """What `tol` is relative to."""
        return abs(objective)

    def stopping_criterion(self, tol: float) -> PlateauCriterion[X, Y]:
        return PlateauCriterion(tol, self.tolerance_scale)

    def start(self, block: int, value: Any) -> Any:
        """A block's state at `value`: anything with the `now` and `restarted` of an Iterate."""
        return Iterate.at(value)

    def update(
        self, block: int, states: list, batch: int | None, move: StepParameters, estimate: Estimate
    ) -> Any:
        """The block's next state.

        A problem whose block is stored in pieces overrides this to apply `move` to each.
        """
        x, y = states[0].current, states[1].current
        geometry = self.geometry(block, x, y, batch)
        return move.apply(states[block], lambda u: estimate((x, u) if block else (u, y)), geometry)
