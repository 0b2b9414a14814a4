"""What the user asks for, as it is handed to the many runs of one deblurring."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._solver import Adaptive, History, Inertia, Options, Settings

TILE = (16, 32)  # A term of a minibatch. Wide, because compiled loops vectorise along rows.


class Runner(NamedTuple):
    """The choice of solver, with the generator and the history that its runs share."""

    options: Options
    rng: np.random.RandomState
    history: History | None = None

    def settings(self, estimator: str, inertia: Inertia | Adaptive, steps: int | None) -> Settings:
        """With `steps`, a stage of that fixed length; without, a run to convergence."""
        best = inertia if estimator == "full" else None
        settings = self.options.settings(estimator, inertia=best)
        if steps is None:
            return settings
        return replace(settings, max_iter=min(steps, settings.max_iter), monitor=False, tol=0.0)

    def seeds(self, count: int) -> list[int]:
        """One for each task, so that results do not depend on the threads' order."""
        if self.options.estimator("full") == "full":
            return [0] * count
        return self.rng.randint(2**31 - 1, size=count).tolist()


class Request(NamedTuple):
    """A blur, and the prior and the solver with which the user wants it undone."""

    kernel: np.ndarray
    gamma: float
    alpha: float | str
    sigma: float | str
    runner: Runner
    confidence: float = 0.0  # In the kernel, once that has been judged.
