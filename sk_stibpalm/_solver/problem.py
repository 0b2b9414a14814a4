"""What the solver needs to know about a problem, and the default stopping criterion."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .bregman import Geometry
from .gradient_estimators import Point
from .inertia import Iterate, Momentum, StepParameters

# The values of the two blocks: arrays, unless a problem stores one in pieces or has only one.
X = TypeVar("X")
Y = TypeVar("Y")

# Inertia makes the gain of single epochs vary, so progress is averaged over this many.
WINDOW = 3
# Rounding or noise explains a rise of under this share of the tolerance scale.
_ROUNDING_RISE = 1e-2


class PlateauCriterion(Generic[X, Y]):
    """Stops when the objective changes by less than ``tol * scale(objective)`` an epoch."""

    def __init__(self, tol: float, scale: Callable[[float], float]) -> None:
        self.tol, self.scale = tol, scale
        # The recent objectives, and when they were reached. Time is counted in plain epochs.
        self.objectives: deque[float] = deque()
        self.times: deque[float] = deque()
        self.window = 0.0  # The time that they span.
        self.stalled = False

    @property
    def met(self) -> bool:
        """Whether to stop. A subclass may ask for more than that the objective has `stalled`."""
        return self.stalled

    def observe(
        self, x: X, y: Y, objective: float, relative_step: float, equivalent_epochs: float = 1
    ) -> None:
        """Record the start, or an accepted epoch that is worth `equivalent_epochs` plain epochs.

        `relative_step` is the step size over the initial one, which the guard may have shortened.
        """
        objectives, times = self.objectives, self.times
        now = times[-1] + equivalent_epochs if times else 0
        objectives.append(objective)
        times.append(now)
        while now - times[0] > WINDOW <= now - times[1]:
            del objectives[0], times[0]
        self.window = now - times[0]
        if self.tol > 0 and self.window >= WINDOW:
            change = max(objectives) - min(objectives)
            self.stalled = change <= self.window * self.tol * self.scale(objective)

    def clear(self) -> None:
        """Forget the epochs so far, because the problem has changed."""
        self.objectives.clear()
        self.times.clear()
        self.stalled = False


class Problem(ABC, Generic[X, Y]):
    """Minimise f(x) + H(x, y) + g(y), where H is smooth. Block 0 is x and block 1 is y.

    H is the paper's name for the coupling term, and has nothing to do with the factor H of NMF.

    A problem holds the data, and the solver holds the iterate. The terms of H are split into
    `n_batches` batches, scaled so that their mean is H. A `batch` of None stands for all of H.
    Most problems define only `objective`, `gradient` and `geometry`.
    """

    n_batches: int = 1
    # The blocks that an iteration updates, in order. A block left out stays fixed.
    blocks: tuple[int, ...] = (0, 1)
    # False while `on_epoch_begin` has more changes to make, which keeps the solver from stopping.
    final: bool = True

    @abstractmethod
    def objective(self, x: X, y: Y) -> float:
        """Return f(x) + H(x, y) + g(y)."""

    def gradient(self, block: int, x: X, y: Y, batch: int | None) -> np.ndarray:
        """Return the gradient of H, or of one batch, in one block. The solver may keep it."""
        raise NotImplementedError("Define gradient, or an update that forms it within the step.")

    def geometry(self, block: int, x: X, y: Y, batch: int | None) -> Geometry:
        """Return the block's geometry at (x, y). Only the default `update` needs it."""
        raise NotImplementedError

    def initial_state(self, block: int, value: Any) -> Any:
        """Return a block's first state: any object with an Iterate's `current` and `restarted`."""
        return Iterate.at(value)

    def update(
        self,
        block: int,
        states: list[Any],
        batch: int | None,
        step: StepParameters,
        estimate: Callable[[Point], np.ndarray],
    ) -> Any:
        """Return the next state of one block, given the `states` of both.

        `estimate` is the gradient estimator, as a function of (x, y). A problem overrides this
        method if it stores a block in pieces, or forms the gradient within the step.
        """
        x, y = states[0].current, states[1].current

        def gradient_at(value: np.ndarray) -> np.ndarray:
            return estimate((x, value) if block else (value, y))

        return step.apply(states[block], gradient_at, self.geometry(block, x, y, batch).step)

    def on_epoch_begin(self, epoch: int) -> bool:
        """Change the problem before an epoch, if need be, and return whether it changed.

        The objective after such an epoch is not compared with the one before.
        """
        return False

    def on_epoch_end(self, accepted: bool) -> None:  # noqa: B027
        """Learn whether the guard accepted the epoch."""

    def surrogate_steps(
        self, states: list[Any], objective: float, momentum: Momentum, step_size: float
    ) -> tuple[list[Any], float]:
        """Begin an epoch with steps on a cheap approximation of the problem, if there is one.

        Returns the new states, and how many plain epochs the whole epoch is then worth.
        """
        return states, 1.0

    def recompute_objective(self, x: X, y: Y) -> Any:
        """Return a state of y at which `objective` is exact, or None if it always is.

        An estimate that came out too low would make the guard reject every later epoch.
        """
        return None

    def tolerance_scale(self, objective: float) -> float:
        """Return the size that `tol` is relative to."""
        return abs(objective)

    def is_minimum(self, objective: float, rises: list[float], stochastic: bool) -> bool:
        """Say whether a run has converged, given that ever shorter steps gave these `rises`."""
        return rises[-1] <= _ROUNDING_RISE * self.tolerance_scale(objective)

    def stopping_criterion(self, tol: float) -> PlateauCriterion[X, Y]:
        return PlateauCriterion(tol, self.tolerance_scale)
