"""The iteration, its guard against divergence and its stopping rule."""

import math
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .estimators import ESTIMATORS, Point
from .history import History
from .inertia import Momentum
from .problem import Problem, X, Y
from .settings import Settings
from .step import Move

# After this many rejections in a row the step is tiny and nothing more is to be had.
_PATIENCE = 12
# If it still raises the objective by this share of its scale, that is more than rounding.
_ROUNDING = 1e-2
# An epoch of full gradients: one batch of everything.
_WHOLE = [(None, False)]


class Status(Enum):
    CONVERGED = "The objective fell by less than tol an epoch."
    EXHAUSTED = "The maximum number of epochs was reached."
    STOPPED = "The callback stopped the run."
    STUCK = (
        "Even the shortest step raised the objective, so the result may be far from a minimum. "
        "Try another init or random_state, float64 data, or data of a narrower range."
    )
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
    problem: Problem[X, Y],
    x: X,
    y: Y,
    settings: Settings,
    rng: np.random.RandomState | None = None,
    history: History | None = None,
    callback: Callable[[X, Y, float], bool | None] | None = None,
) -> Result:
    """Run from (x, y), which are left unchanged.

    `rng` is needed by stochastic estimators only. Epochs are appended to `history`.
    `callback` sees x, y and the objective after each epoch, and stops the run by
    returning True.
    """
    record_start = history is not None and not history.rows
    history = history or History()
    run = _Run(problem, x, y, settings, rng, history)
    if settings.monitor or record_start:
        run.objective = float(problem.objective(*run.point))
    if settings.monitor:
        run.rule.observe(*run.point, run.objective, 1.0)
    if record_start:
        history.record(run.objective)
    status = Status.EXHAUSTED
    errors = np.geterr()
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The guard's business.
        for epoch in range(settings.max_iter):
            run.advance(problem.revise(epoch, run.rule.stalled or run.gave_up))
            if not settings.monitor and epoch < settings.max_iter - 1:
                continue
            if not run.judge():
                status = Status.DIVERGED
                break
            history.record(run.objective)
            if callback is not None:
                with np.errstate(**errors):
                    if callback(*run.point, run.objective):
                        status = Status.STOPPED
                        break
            if problem.final and (run.gave_up or run.rule.met):
                status = Status.STUCK if run.gave_up and run.stuck else Status.CONVERGED
                break
    return Result(*run.point, run.objective, status)


class _Run:
    """The state of one call of `solve`."""

    def __init__(
        self,
        problem: Problem[X, Y],
        x: X,
        y: Y,
        settings: Settings,
        rng: np.random.RandomState | None,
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
        self.trial = list(self.states)
        self.objective = math.nan
        self.rule = problem.stopping_rule(settings.tol)
        self.comparable = settings.monitor  # The objective is that of the problem as it stands.
        self.rise = 0.0
        self.k = 0
        self.rises = 0

    @property
    def point(self) -> Point:
        return self.states[0].now, self.states[1].now

    @property
    def gave_up(self) -> bool:
        return self.rises >= _PATIENCE and self.settings.tol > 0

    @property
    def stuck(self) -> bool:
        return not self.rise <= _ROUNDING * self.problem.progress_scale(self.objective)

    def advance(self, revised: bool) -> None:
        """Visit every batch once, on trial."""
        if revised:
            self.rule.clear()
            self.rises, self.comparable = 0, False
        for batch, refresh in self._draw() if self.stochastic else _WHOLE:
            self._iterate(self.trial, batch, refresh)

    def judge(self) -> bool:
        """Keep or undo the epochs on trial. False if the run has diverged."""
        objective = float(self.problem.objective(self.trial[0].now, self.trial[1].now))
        guard = self.momentum.guard and self.settings.monitor
        rose = guard and self.comparable and objective > self.objective
        if math.isfinite(objective) and not rose:
            self._accept(objective)
        elif guard:
            self.rise = objective - self.objective
            self._reject()
        else:
            return False
        return True

    def _draw(self) -> list[tuple[int | None, bool]]:
        assert self.rng is not None
        chance = self.settings.refresh_probability or 1 / self.n_batches
        order = self.rng.permutation(self.n_batches)
        refresh = self.rng.random_sample(self.n_batches) < chance
        return list(zip(order.tolist(), refresh.tolist(), strict=True))

    def _iterate(self, states: list, batch: int | None, refresh: bool) -> None:
        self.k += 1
        momentum, problem = self.momentum, self.problem
        for block in problem.blocks:
            move = Move(momentum.weights(block, self.k), self.step_size, momentum.scaled)
            estimate = self.estimators[block]
            states[block] = problem.update(
                block, states, batch, move, partial(estimate, batch=batch, refresh=refresh)
            )

    def _accept(self, objective: float) -> None:
        self.states, self.objective, self.rises = list(self.trial), objective, 0
        self.comparable = True
        self.rule.observe(*self.point, objective, self.step_size / self.settings.step_size)
        self.momentum.fell()
        if not self.stochastic:  # With noisy gradients, shorter steps are the way to converge.
            self.step_size = min(self.step_size * 1.1, self.settings.step_size)

    def _reject(self) -> None:
        """Stay, drop the momentum, and shorten the step if that was not enough last time."""
        self.states = [state.at_rest() for state in self.states]
        self.trial = list(self.states)
        for estimator in self.estimators:
            estimator.restart()
        self.rises += 1
        self.momentum.rose(again=self.rises > 1)
        if self.rises > 1:
            self.step_size = max(self.step_size / 2, self.settings.step_size * 1e-12)
        if self.rises == 2 and (state := self.problem.reassess(*self.point)) is not None:
            self.states[1] = self.trial[1] = state
            self.objective = float(self.problem.objective(*self.point))


def _counted_gradient(
    problem: Problem, history: History, block: int, point: Point, batch: int | None
) -> np.ndarray:
    """A pass over the data is one full gradient of every block that moves."""
    share = 1.0 if batch is None else 1 / problem.n_batches
    history.passes += share / len(problem.blocks)
    return problem.gradient(block, *point, batch)
