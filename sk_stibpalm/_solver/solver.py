"""The record of a fit, which may span several runs of the solver."""

import math
import time
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .gradient_estimators import ESTIMATORS, SKETCH, Point, Sketched
from .inertia import Momentum
from .options import Settings
from .problem import Problem, X, Y
from .step import StepParameters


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


# The iteration, its guard against divergence and its stopping rule.


# After this many rejections in a row the step is tiny and nothing more is to be had.
_PATIENCE = 12
# If it still raises the objective by this share of its scale, that is more than rounding.
_ROUNDING = 1e-2
# For the stopping rule, the best step on a sketch counts as this many plain epochs, and the others
# by their gain. Fits then end at about the same objective with a sketch as without.
_SKETCHED_WORTH = 2.0
# A step's gain must be this share of the average. It is under 1, as momentum is worth keeping.
_WORTHWHILE = 0.75
# The steps on a sketch in one epoch cost at most as much as this many passes.
_MOST_SKETCHED = 4
# An epoch of full gradients: one batch of everything.
_WHOLE = [(None, False)]

Callback = Callable[[Any, Any, float], bool | None]


class Status(Enum):
    CONVERGED = "The objective fell by less than tol an epoch."
    EXHAUSTED = "The maximum number of epochs was reached."
    STOPPED = "The callback stopped the run."
    BELOW_FLOOR = "The objective fell under the floor that was set for the run."
    STUCK = (
        "Even the shortest step raised the objective, so the result may be far from a minimum. "
        "Try another init or random_state, float64 data, or data of a narrower range."
    )
    DIVERGED = (
        "The objective overflowed, and the last finite iterate is returned. "
        "Lower the inertia or step_size, or leave the guard on."
    )


class RunLimits(NamedTuple):
    """When a run ends, if it has not converged before."""

    last_epoch: int  # As the history counts them.
    floor: float = -math.inf  # Of the objective, while epochs are left.
    roughly: bool = False  # A stalled objective is enough, whatever more the problem's rule asks.


class SolverResult(NamedTuple):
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
    callback: Callback | None = None,
) -> SolverResult:
    """Run from (x, y), which are left unchanged.

    `rng` is needed by stochastic estimators only. Epochs are appended to `history`.
    `callback` sees x, y and the objective after each epoch, and stops the run by
    returning True.
    """
    solver = Solver(problem, x, y, settings, rng, history)
    status = solver.run(RunLimits(solver.history.epochs + settings.max_iter), callback)
    return SolverResult(*solver.point, solver.objective, status)


class Solver:
    """The state of the iteration. It can go on where it stopped, on a changed problem too."""

    def __init__(
        self,
        problem: Problem[X, Y],
        x: X,
        y: Y,
        settings: Settings,
        rng: np.random.RandomState | None,
        history: History | None,
    ) -> None:
        record_start = history is not None and not history.rows
        self.history = history = history or History()
        self.problem, self.settings, self.rng = problem, settings, rng
        self.stochastic = settings.gradient_estimator != "full"
        self.n_batches = problem.n_batches if self.stochastic else 1
        kind = Sketched if settings.pass_cost else ESTIMATORS[settings.gradient_estimator]
        count = _MOST_SKETCHED * settings.pass_cost or self.n_batches
        self.estimators = [
            kind(partial(_counted_gradient, problem, history, block), count) for block in (0, 1)
        ]
        self.momentum = Momentum(settings.inertia)
        self.step_size = settings.step_size
        self.states = [problem.start(0, x), problem.start(1, y)]
        self.trial = list(self.states)
        self.objective = math.nan
        self.rule = problem.stopping_criterion(settings.tol)
        self.comparable = settings.monitor  # The objective is that of the problem as it stands.
        self.rise, self.span = 0.0, 1.0
        self.k = self.epoch = self.rises = 0
        self.first_epoch = history.epochs
        if settings.monitor or record_start:
            self.objective = float(problem.objective(*self.point))
        if settings.monitor:
            self.rule.observe(*self.point, self.objective, 1.0)
        if record_start:
            history.record(self.objective)

    def run(self, ending: RunLimits, callback: Callback | None = None) -> Status:
        problem, errors, last = self.problem, np.geterr(), ending.last_epoch - self.first_epoch
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The guard's business.
            while self.epoch < last:
                self._advance()
                if not self.settings.monitor and self.epoch < last:
                    continue
                if not self._judge():
                    return Status.DIVERGED
                self.history.record(self.objective)
                if callback is not None:
                    with np.errstate(**errors):
                        if callback(*self.point, self.objective):
                            return Status.STOPPED
                if self.objective < ending.floor and self.epoch < last:
                    return Status.BELOW_FLOOR
                if problem.final and self.gave_up:
                    return Status.STUCK if self.stuck else Status.CONVERGED
                if problem.final and (self.rule.stalled if ending.roughly else self.rule.met):
                    return Status.CONVERGED
        return Status.EXHAUSTED

    def change(self, problem: Problem) -> None:
        """Go on with another problem in the same blocks, and keep the momentum."""
        if problem is not self.problem:
            self.problem = problem
            for block, estimator in enumerate(self.estimators):
                estimator.gradient = partial(_counted_gradient, problem, self.history, block)
            self._forget()

    def _forget(self) -> None:
        """Objectives so far are not to be compared with those to come."""
        self.rule.clear()
        self.rises, self.comparable = 0, False

    @property
    def point(self) -> Point:
        return self.states[0].current, self.states[1].current

    @property
    def gave_up(self) -> bool:
        return self.rises >= _PATIENCE and self.settings.tol > 0

    @property
    def stuck(self) -> bool:
        return not self.rise <= _ROUNDING * self.problem.tolerance_scale(self.objective)

    def _advance(self) -> None:
        """Visit every batch once, on trial."""
        if self.problem.on_epoch_begin(self.epoch):
            self._forget()
        self.epoch += 1
        if self.settings.pass_cost:
            # An epoch that the guard cannot judge takes no step on trust.
            self._follow_sketch(self.estimators[0].sketched * self.comparable)
        for batch, refresh in self._draw() if self.stochastic else _WHOLE:
            self._iterate(self.trial, batch, refresh)

    def _follow_sketch(self, most: int) -> None:
        """Step while a step gains about as much for its cost as the epoch does on average.

        The guard watches these steps too, by the objective that the sketch gives.
        """
        objective, rounding, best, self.span = self.objective, self.problem.rounding, 0.0, 1.0
        for step in range(most):
            trial = list(self.trial)
            self._iterate(trial, SKETCH, False)
            gain = objective - self.problem.objective(trial[0].current, trial[1].current)
            if not gain > -rounding:
                self.trial = [state.restarted() for state in self.trial]
                self.momentum.rose(again=False)
                return
            self.trial, objective, best = trial, objective - gain, max(best, gain)
            self.span += _SKETCHED_WORTH * (gain / best if gain > rounding else 1)
            self.momentum.fell()
            average = (self.objective - objective) / (self.settings.pass_cost + step)
            if gain <= max(rounding, _WORTHWHILE * average):
                return

    def _judge(self) -> bool:
        """Keep or undo the epochs on trial. False if the run has diverged."""
        objective = float(self.problem.objective(self.trial[0].current, self.trial[1].current))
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
            move = StepParameters(momentum.weights(block, self.k), self.step_size, momentum.scaled)
            estimate = self.estimators[block]
            states[block] = problem.update(
                block, states, batch, move, partial(estimate, batch=batch, refresh=refresh)
            )

    def _accept(self, objective: float) -> None:
        self.states, self.objective, self.rises = list(self.trial), objective, 0
        self.comparable = True
        pace = self.step_size / self.settings.step_size
        self.rule.observe(*self.point, objective, pace, self.span)
        self.estimators[0].confirm()  # The first one counts the steps on a sketch.
        self.momentum.fell()
        if not self.stochastic:  # With noisy gradients, shorter steps are the way to converge.
            self.step_size = min(self.step_size * 1.1, self.settings.step_size)

    def _reject(self) -> None:
        """Stay, drop the momentum, and shorten the step if that was not enough last time."""
        self.states = [state.restarted() for state in self.states]
        self.trial = list(self.states)
        for estimator in self.estimators:
            estimator.restart()
        self.rises += 1
        self.momentum.rose(again=self.rises > 1)
        if self.rises > 1:
            self.step_size = max(self.step_size / 2, self.settings.step_size * 1e-12)
        if self.rises == 2 and (state := self.problem.recompute_objective(*self.point)) is not None:
            self.states[1] = self.trial[1] = state
            self.objective = float(self.problem.objective(*self.point))


def _counted_gradient(
    problem: Problem, history: History, block: int, point: Point, batch: int | None
) -> np.ndarray:
    """A pass over the data is one full gradient of every block that moves."""
    share = 1.0 if batch is None else (batch != SKETCH) / problem.n_batches
    history.passes += share / len(problem.blocks)
    return problem.gradient(block, *point, batch)
