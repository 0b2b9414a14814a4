"""The record of a fit, which may span several runs of the solver."""

import time

import numpy as np


class History:
    """Objective, passes over the data and seconds: at the start and after each epoch.

    `unit` turns the solver's objective into the user's. Whoever reads the data adds to
    `passes`.
    """

    def __init__(self, verbose: int = 0, unit: float = 1.0) -> None:
        self.verbose = verbose
        self.unit = unit
        self.passes = 0.0
        self.rows: list[tuple[float, float, float]] = []
        self._began = time.perf_counter()

    @property
    def epochs(self) -> int:
        return max(len(self.rows) - 1, 0)

    def record(self, objective: float) -> None:
        objective, seconds = objective and objective * self.unit, time.perf_counter() - self._began
        self.rows.append((objective, self.passes, seconds))
        if self.verbose:
            print(f"epoch {self.epochs:4d}  objective {objective:.6e}  time {seconds:.3f} s")

    def as_dict(self) -> dict[str, np.ndarray]:
        columns = np.array(self.rows, dtype=np.float64).reshape(-1, 3).T.copy()
        return dict(zip(("objective", "passes", "seconds"), columns, strict=True))
