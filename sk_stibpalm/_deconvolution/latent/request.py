"""The configuration of one deblurring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..._runtime.threads import parallel_map
from ..._solver import AdaptiveInertia, History, Inertia, Options, Settings
from ..images.planes import Shape

MINIBATCH_TILE = (
    16,
    32,
)  # Pixels in a term of a minibatch. Wide, because loops vectorise along rows.

T = TypeVar("T")
R = TypeVar("R")


class DeblurConfig(NamedTuple):
    """The checked parameters of a fit or a restoration. A stage adapts them with `_replace`."""

    options: Options  # Those of the solver.
    rng: np.random.RandomState
    history: History | None = None  # Shared by the many runs of the solver in one fit.
    alpha: float | str = "auto"
    sigma: float | str = "auto"
    gamma: float = 1.0  # The tone curve that the current stage assumes.
    confidence: float = 0.0  # In the blur that is to be undone.
    window: Shape | None = None  # The kernel's odd shape, if `kernel_size` fixes it.
    max_window: Shape = (1, 1)  # The shape to which the current search may grow a kernel.
    start: np.ndarray | None = None  # A kernel to refine, in place of a search from scratch.
    uniform_start: bool = False  # True for init="uniform".
    varying: bool | str = "auto"

    def settings(
        self,
        estimator: str,
        inertia: Inertia | AdaptiveInertia,
        steps: int | None,
        step_size: float = 1.0,
    ) -> Settings:
        """Return the solver's settings for a run of so many `steps`, or with None to convergence.

        `inertia` and `step_size` are a stage's defaults. They were tuned as a pair, so the step
        size applies only if the inertia does, and the user chose no step size.
        """
        default_inertia = inertia if estimator == "full" else None
        settings = self.options.settings(estimator, inertia=default_inertia)
        if settings.inertia is inertia and self.options.step_size == "auto":
            settings = replace(settings, step_size=step_size)
        if steps is None:
            return settings
        return replace(settings, max_iter=min(steps, settings.max_iter), monitor=False, tol=0.0)

    def seeds(self, count: int) -> list[int]:
        """Draw a seed for each task, so that results do not depend on the order of threads."""
        if self.options.estimator("full") == "full":
            return [0] * count
        return self.rng.randint(1, 2**31 - 1, size=count).tolist()

    def run_parallel(
        self, run: Callable[[T, "DeblurConfig"], R], items: Sequence[T], add_up: bool = True
    ) -> list[R]:
        """Call ``run(item, config)`` for all items in parallel, each with a history of its own.

        Those are then copied to `history`: summed row by row if the items are parts of one
        problem and so `add_up`, and otherwise one after the other.
        """
        last_row = [] if self.history is None else self.history.rows[-1:]
        histories, tasks = [History() for _ in items], []
        for item, history, seed in zip(items, histories, self.seeds(len(items)), strict=True):
            history.rows += last_row  # With an empty history the solver evaluates its start too.
            rng = np.random.RandomState(seed) if seed else self.rng
            tasks.append((item, self._replace(rng=rng, history=history)))
        results = parallel_map(lambda task: run(*task), tasks)
        for group in [histories] if add_up else [[history] for history in histories]:
            self._record_sum([history.rows[len(last_row) :] for history in group])
        return results

    def _record_sum(self, runs: list[list[tuple[float, float, float]]]) -> None:
        """Append the summed objectives of runs on the parts of one problem to `history`."""
        if self.history is None:
            return
        passes_before, has_start = self.history.passes, bool(self.history.rows)
        for rows in zip(*runs, strict=False):
            objectives, passes, _ = zip(*rows, strict=True)
            if passes[0] or not has_start:  # A row without passes is a start. One is enough.
                self.history.passes = passes_before + passes[0]
                self.history.record(sum(objectives))
