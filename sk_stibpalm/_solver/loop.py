"""The iteration, its guard against divergence and its stopping rule."""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .estimators import ESTIMATORS, Point
from .history import History
from .inertia import Momentum
from .problem import Problem
from .settings import Settings
from .step import Move

# Inertia makes single epochs uneven, so the stopping rule averages this many.
_WINDOW = 3
# After this many rejections in a row the step is tiny and the rises are rounding.
_PATIENCE = 12


class Status(Enum):
    CONVERGED = "The objective fell by less than tol an epoch."
    EXHAUSTED = "The maximum number of epochs was reached."
    STOPPED = "The callback stopped the run."
    DIVERGED = (
        "The objective overflowed, and the last finite iterate is returned. "
        "Lower the inertia or step_size, or leave the guard on."
    )


class Result(NamedTuple):
    x: Any
    y: Any
    objective: float
    status: Status


def solve(
    problem: Problem,
    x: Any,
    y: Any,
    settings: Settings,
    rng: np.random.RandomState | None = None,
    history: History | None = None,
    callback: Callable[[Any, Any, float], Any] | None = None,
) -> Result:
    """Run from (x, y), which are left unchanged.

    `rng` is needed by stochastic estimators only. Epochs are appended to `history`.
    `callback` sees x, y and the objective after each epoch, and stops the run by
    returning True.
    """
    history = history or History()
    run = _Run(problem, x, y, settings, rng, history)
    if not history.rows:
        history.record(run.objective)
    status = Status.EXHAUSTED
    for epoch in range(settings.max_iter):
        # Overflow is the guard's business.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if not run.epoch(problem.revise(epoch, run.stalled)):
                status = Status.DIVERGED
                break
        history.record(run.objective)
        if callback is not None and callback(*run.point, run.objective):
            status = Status.STOPPED
            break
        if run.stalled and problem.final:
            status = Status.CONVERGED
            break
    return Result(*run.point, run.objective, status)


class _Run:
    """The state of one call of `solve`."""

    def __init__(
        self,
        problem: Problem,
        x: Any,
        y: Any,
        settings: Settings,
        rng: Any,
        history: History,
    ) -> None:
        self.problem, self.settings, self.rng = problem, settings, rng
        self.stochastic = settings.gradient_estimator != "full"
        self.n_batches = problem.n_batches if self.stochastic else 1
        kind = ESTIMATORS[settings.gradient_estimator]
        self.estimators = [
            kind(partial(_counted_gradient, problem, history, block), self.n_batches)
            for block in (0, 1)
        ]
        self.momentum = Momentum(settings.inertia)
        self.step_size = settings.step_size
        self.states = [problem.start(0, x), problem.start(1, y)]
        self.objective = float(problem.objective(*self.point))
        self.recent = deque([self.objective], maxlen=_WINDOW + 1)
        self.k = 0
        self.rises = 0

    @property
    def point(self) -> Point:
        return self.states[0].now, self.states[1].now

    @property
    def stalled(self) -> bool:
        tol, recent = self.settings.tol, self.recent
        if tol == 0 or self.rises >= _PATIENCE:
            return tol > 0
        change = (max(recent) - min(recent)) / _WINDOW
        return len(recent) > _WINDOW and change <= tol * self.problem.progress_scale(recent[-1])

    def epoch(self, revised: bool) -> bool:
        """Visit every batch once and judge the outcome. False if the run has diverged."""
        if revised:
            self.recent.clear()
            self.rises = 0
        states = list(self.states)
        for batch, refresh in self._draw():
            self._iterate(states, batch, refresh)
        objective = float(self.problem.objective(states[0].now, states[1].now))
        comparable = self.momentum.guard and len(self.recent) > 0
        if math.isfinite(objective) and not (comparable and objective > self.objective):
            self._accept(states, objective)
        elif self.momentum.guard:
            self._reject()
        else:
            return False
        return True

    def _draw(self) -> list[tuple[int | None, bool]]:
        if not self.stochastic:
            return [(None, False)]
        chance = self.settings.refresh_probability or 1 / self.n_batches
        order = self.rng.permutation(self.n_batches)
        refresh = self.rng.random_sample(self.n_batches) < chance
        return list(zip(order.tolist(), refresh.tolist(), strict=True))

    def _iterate(self, states: list[Any], batch: int | None, refresh: bool) -> None:
        self.k += 1
        for block in self.problem.blocks:
            move = Move(self.momentum.weights(block, self.k), self.step_size, self.momentum.scaled)
            estimate = partial(self.estimators[block], batch=batch, refresh=refresh)
            states[block] = self.problem.update(block, states, batch, move, estimate)

    def _accept(self, states: list[Any], objective: float) -> None:
        self.states, self.objective, self.rises = states, objective, 0
        self.recent.append(objective)
        self.momentum.fell()
        if not self.stochastic:  # With noisy gradients, shorter steps are the way to converge.
            self.step_size = min(self.step_size * 1.1, self.settings.step_size)

    def _reject(self) -> None:
        """Stay, drop the momentum, and shorten the step if that was not enough last time."""
        self.states = [state.at_rest() for state in self.states]
        for estimator in self.estimators:
            estimator.restart()
        self.rises += 1
        self.momentum.rose(again=self.rises > 1)
        if self.rises > 1:
            self.step_size = max(self.step_size / 2, self.settings.step_size * 1e-12)


def _counted_gradient(
    problem: Problem, history: History, block: int, point: Point, batch: int | None
) -> np.ndarray:
    """A pass over the data is one full gradient of every block that moves."""
    share = 1.0 if batch is None else 1 / problem.n_batches
    history.passes += share / len(problem.blocks)
    return problem.gradient(block, *point, batch)
