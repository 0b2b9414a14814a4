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
        self.recent: deque[float] = deque(maxlen=WINDOW + 1)
        self.stalled = False

    @property
    def met(self) -> bool:
        """Whether to stop. `stalled` speaks of the objective alone."""
        return self.stalled

    def observe(self, x: X, y: Y, objective: float, pace: float) -> None:
        """Take note of the start, or of an epoch that was kept.

        `pace` is the share of the step size that the guard has left.
        """
        recent = self.recent
        recent.append(objective)
        if self.tol > 0 and len(recent) > WINDOW:
            self.stalled = max(recent) - min(recent) <= WINDOW * self.tol * self.scale(objective)

    def clear(self) -> None:
        """Forget the epochs so far: the problem has changed."""
        self.recent.clear()
        self.stalled = False
