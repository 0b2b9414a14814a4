"""When a run has converged."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

X = TypeVar("X")
Y = TypeVar("Y")

# Inertia makes single epochs uneven, so progress is averaged over this many.
WINDOW = 3


class Plateau(Generic[X, Y]):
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
