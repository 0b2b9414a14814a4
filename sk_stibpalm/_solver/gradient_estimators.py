"""Estimators of one block's gradient.

The terms are split once into batches, and an epoch visits each batch once in random order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# A point (x, y), and the gradient there of one batch or, for None, of all terms.
Point = tuple[Any, Any]
Oracle = Callable[[Point, int | None], np.ndarray]


class Full:
    """The exact gradient, and the interface of every estimator.

    A call returns the estimate at a point from one batch. `refresh` asks for a full gradient.
    """

    def __init__(self, gradient: Oracle, n_batches: int) -> None:
        self.gradient = gradient
        self.n_batches = n_batches

    def __call__(self, point: Point, batch: int | None, refresh: bool) -> np.ndarray:
        return self.gradient(point, None)

    def restart(self) -> None:
        """Forget what was learned at points that the guard has rejected."""


class SGD(Full):
    """The gradient of the batch alone."""

    def __call__(self, point: Point, batch: int | None, refresh: bool) -> np.ndarray:
        return self.gradient(point, batch)


class SAGA(Full):
    """The batch's gradient, corrected by a table of each batch's latest gradient.

    The first epoch is SGD and fills the table, since gradients at the start say little
    about later ones. After a restart the table is filled at once.
    """

    def __init__(self, gradient: Oracle, n_batches: int) -> None:
        super().__init__(gradient, n_batches)
        self.table: dict[int | None, np.ndarray] = {}
        self.mean: Any = None
        self.stale = False

    def __call__(self, point: Point, batch: int | None, refresh: bool) -> np.ndarray:
        """Return the batch's gradient, less its entry in the table, plus the table's mean."""
        if self.stale:
            self.table = {b: self.gradient(point, b) for b in range(self.n_batches)}
            self.stale = False
        new = self.gradient(point, batch)
        if batch not in self.table:
            self.table[batch] = new
            return new
        if self.mean is None or batch == 0:  # Summing afresh keeps rounding from piling up.
            self.mean = sum(self.table.values()) / self.n_batches
        change = new - self.table[batch]
        estimate = change + self.mean
        change /= self.n_batches
        self.mean += change
        self.table[batch] = new
        return estimate

    def restart(self) -> None:
        self.table, self.mean, self.stale = {}, None, True


class SVRG(Full):
    """The last full gradient, plus the change in the batch's gradient since then."""

    anchor: tuple[Point, np.ndarray] | None = None

    def __call__(self, point: Point, batch: int | None, refresh: bool) -> np.ndarray:
        if refresh or self.anchor is None:
            self.anchor = point, self.gradient(point, None)
            return self.anchor[1]
        anchor, estimate = self.anchor
        return self.gradient(point, batch) - self.gradient(anchor, batch) + estimate

    def restart(self) -> None:
        self.anchor = None


class SARAH(SVRG):
    """The last estimate, plus the change in the batch's gradient since then."""

    def __call__(self, point: Point, batch: int | None, refresh: bool) -> np.ndarray:
        self.anchor = point, super().__call__(point, batch, refresh)
        return self.anchor[1]


ESTIMATORS: dict[str, type[Full]] = {
    "full": Full,
    "sgd": SGD,
    "saga": SAGA,
    "sarah": SARAH,
    "svrg": SVRG,
}
