"""What the user asks for, as it is handed to the many runs of one deblurring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._runtime.threads import parallel_map
from ..._solver import AdaptiveInertia, History, Inertia, Options, Settings
from ..blur.models import Blur
from ..images.planes import Region

T = TypeVar("T")
R = TypeVar("R")

TILE = (16, 32)  # A term of a minibatch. Wide, because compiled loops vectorise along rows.


class Runner(NamedTuple):
    """The choice of solver, with the generator and the history that its runs share."""

    options: Options
    rng: np.random.RandomState
    history: History | None = None

    def settings(
        self,
        estimator: str,
        inertia: Inertia | AdaptiveInertia,
        steps: int | None,
        stride: float = 1.0,
    ) -> Settings:
        """With `steps`, a stage of that fixed length; without, a run to convergence.

        Steps are `stride` times as long if this `inertia` is taken, and the user chose no length.
        """
        best = inertia if estimator == "full" else None
        settings = self.options.settings(estimator, inertia=best)
        if settings.inertia is inertia and self.options.step_size == "auto":
            settings = replace(settings, step_size=stride)
        if steps is None:
            return settings
        return replace(settings, max_iter=min(steps, settings.max_iter), monitor=False, tol=0.0)

    def seeds(self, count: int) -> list[int]:
        """One for each task, so that results do not depend on the threads' order."""
        if self.options.estimator("full") == "full":
            return [0] * count
        return self.rng.randint(1, 2**31 - 1, size=count).tolist()

    def side_by_side(
        self, run: Callable[[T, "Runner"], R], parts: Sequence[T], as_one: bool = True
    ) -> list[R]:
        """Runs of fixed length. The history records them `as_one`, or else one after the other."""
        logs = [History() for _ in parts]
        known = [] if self.history is None else self.history.rows[-1:]
        for log in logs:
            log.rows += known  # An empty history has the start evaluated too.
        seeds = self.seeds(len(parts))
        rngs = [np.random.RandomState(seed) if seed else self.rng for seed in seeds]
        runners = map(partial(Runner, self.options), rngs, logs)
        results = parallel_map(lambda task: run(*task), list(zip(parts, runners, strict=True)))
        for group in [logs] if as_one else [[log] for log in logs]:
            self._record([log.rows[len(known) :] for log in group])
        return results

    def _record(self, logs: list[list[tuple[float, float, float]]]) -> None:
        """The rows of runs on the parts of one problem."""
        if self.history is not None:
            before, started = self.history.passes, bool(self.history.rows)
            for rows in zip(*logs, strict=False):
                if rows[0][1] or not started:  # A history has one start.
                    self.history.passes = before + rows[0][1]
                    self.history.record(sum(row[0] for row in rows))


class Request(NamedTuple):
    """A blur, and the prior and the solver with which the user wants it undone."""

    blur: Blur
    gamma: float
    alpha: float | str
    sigma: float | str
    runner: Runner
    confidence: float = 0.0  # In the blur, once that has been judged.

    def within(self, region: Region) -> "Request":
        """The same for a part of the picture."""
        return self._replace(blur=self.blur.seen_from([side.start for side in region]))
