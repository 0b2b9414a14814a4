"""The solver's loop over epochs, its guard against divergence, and the history of a fit.

An *epoch* visits every batch of terms once. It is first made on trial. The *guard* then compares
the objective with that before the epoch, and rejects the epoch if the objective has risen.
"""

import math
import time
from collections.abc import Callable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .gradient_estimators import ESTIMATORS, Point
from .inertia import Momentum, StepParameters
from .options import Settings
from .problem import Problem, X, Y

# After this many rejected epochs in a row the step is tiny, and the run gives up.
_MAX_REJECTIONS = 12
# Without a guard, a run has diverged if it ends above its best objective by that one's size, and by
# this share of all its progress. The best iterate is then returned.
_DIVERGED_SHARE = 1e-3

Callback = Callable[[Any, Any, float], bool | None]


class History:
    """The objective, the passes over the data and the seconds, at the start and after each epoch.

    One history may span several runs of the solver. The solver's objective times `unit` is the
    user's. Whatever reads the data adds to `passes`.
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

    def to_user_units(self, value: float) -> float:
        return value * self.unit if value else 0.0  # The unit may be infinite.

    def record(self, objective: float) -> None:
        objective = self.to_user_units(objective)
        seconds = time.perf_counter() - self._began
        self.rows.append((objective, self.passes, seconds))
        if self.verbose:
            print(f"epoch {self.epochs:4d}  objective {objective:.6e}  time {seconds:.3f} s")

    def as_dict(self) -> dict[str, np.ndarray]:
        columns = np.array(self.rows, dtype=np.float64).reshape(-1, 3).T.copy()
        return dict(zip(("objective", "passes", "seconds"), columns, strict=True))


class Status(Enum):
    """Why a run ended. The values are the messages that users see."""

    CONVERGED = "The objective fell by less than tol an epoch."
    EXHAUSTED = "The maximum number of epochs was reached."
    STOPPED = "The callback stopped the run."
    BELOW_FLOOR = "The objective fell under the floor that was set for the run."
    STUCK = (
        "Even the shortest step raised the objective, so the result may be far from a minimum. "
        "Try another init or random_state, float64 data, or data of a narrower range."
    )
    DIVERGED = (
        "The objective overflowed or diverged, and the best iterate is returned. "
        "Lower the inertia or step_size, or leave the guard on."
    )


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
    """Minimise the objective of `problem` from (x, y), which are left unchanged.

    Only stochastic gradient estimators need `rng`. The epochs are appended to `history`.
    `callback` gets x, y and the objective after each epoch, and stops the run by returning True.
    """
    solver = Solver(problem, x, y, settings, rng, history)
    status = solver.run(solver.history.epochs + settings.max_iter, callback)
    return SolverResult(*solver.point, solver.objective, status)


class Solver:
    """The state of the iteration. A run can be continued, on a changed problem too."""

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
        estimator = ESTIMATORS[settings.gradient_estimator]
        self.estimators = [
            estimator(partial(_counted_gradient, problem, history, block), self.n_batches)
            for block in (0, 1)
        ]
        self.momentum = Momentum(settings.inertia)
        self.step_size = settings.step_size
        self.criterion = problem.stopping_criterion(settings.tol)

        # The two blocks after the last accepted epoch, and after the epoch that is on trial.
        self.states = [problem.initial_state(0, x), problem.initial_state(1, y)]
        self.trial = list(self.states)
        self.objective = math.nan
        # False if `objective` is unknown, or belongs to the problem as it was before a change.
        self.comparable = settings.monitor
        self.iteration = self.epoch = 0
        self.rises: list[float] = []  # Those of the epochs that were last rejected in a row.
        self.first_epoch = history.epochs

        if settings.monitor or record_start:
            self.objective = float(problem.objective(*self.point))
        if settings.monitor:
            self.criterion.observe(*self.point, self.objective, 1.0)
        if record_start:
            history.record(self.objective)
        self.first_objective = self.objective
        # Without a guard: the best objective and its states, while the current ones are worse.
        self.best: tuple[float, list[Any]] | None = None

    @property
    def point(self) -> Point:
        return self.states[0].current, self.states[1].current

    def run(
        self,
        last_epoch: int,
        callback: Callback | None = None,
        floor: float = -math.inf,
        stop_when_stalled: bool = False,
    ) -> Status:
        """Make epochs until convergence, or until the history holds `last_epoch` of them.

        The run also ends if the objective falls under `floor` while epochs are left. With
        `stop_when_stalled`, a stalled objective ends it, whatever else the criterion asks for.
        """
        status = self._run(last_epoch, callback, floor, stop_when_stalled)
        if self.best is None or status is Status.STOPPED:
            return status
        lowest, best_states = self.best
        margin = max(abs(lowest), _DIVERGED_SHARE * abs(self.first_objective - lowest))
        if status is not Status.DIVERGED and self.objective <= lowest + margin:
            return status
        self.objective, self.states, self.trial = lowest, best_states, list(best_states)
        return Status.DIVERGED

    def _run(
        self, last_epoch: int, callback: Callback | None, floor: float, stop_when_stalled: bool
    ) -> Status:
        """Make the epochs of `run`."""
        problem, criterion = self.problem, self.criterion
        n_epochs, callers_errstate = last_epoch - self.first_epoch, np.geterr()
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # The guard sees these.
            while self.epoch < n_epochs:
                equivalent_epochs = self._try_epoch()
                if not self.settings.monitor and self.epoch < n_epochs:
                    continue
                if not self._accept_or_reject(equivalent_epochs):
                    return Status.DIVERGED
                self.history.record(self.objective)
                if callback is not None:
                    with np.errstate(**callers_errstate):
                        if callback(*self.point, self.objective):
                            return Status.STOPPED
                if self.objective < floor and self.epoch < n_epochs:
                    return Status.BELOW_FLOOR
                if not problem.final:
                    continue
                if len(self.rises) >= _MAX_REJECTIONS and self.settings.tol > 0:
                    at_minimum = problem.is_minimum(self.objective, self.rises, self.stochastic)
                    return Status.CONVERGED if at_minimum else Status.STUCK
                if criterion.stalled if stop_when_stalled else criterion.met:
                    return Status.CONVERGED
        return Status.EXHAUSTED

    def change_problem(self, problem: Problem) -> None:
        """Continue with another problem in the same blocks, and keep the momentum."""
        if problem is not self.problem:
            self.problem = problem
            for block, estimator in enumerate(self.estimators):
                estimator.gradient = partial(_counted_gradient, problem, self.history, block)
            self._forget_objectives()

    def _forget_objectives(self) -> None:
        """The problem has changed, so earlier objectives must not be compared with later ones."""
        self.criterion.clear()
        self.rises, self.comparable, self.best = [], False, None

    def _try_epoch(self) -> float:
        """Advance `trial` by one epoch, and return how many plain epochs that is worth."""
        problem, equivalent_epochs = self.problem, 1.0
        if problem.on_epoch_begin(self.epoch):
            self._forget_objectives()
        self.epoch += 1
        if self.comparable:  # Otherwise the guard could not check such steps.
            self.trial, equivalent_epochs = problem.surrogate_steps(
                self.trial, self.objective, self.momentum, self.step_size
            )
        for batch, refresh in self._draw_batches():
            self.iteration += 1
            for block in problem.blocks:
                weights = self.momentum.weights(block, self.iteration)
                step = StepParameters(weights, self.step_size, self.momentum.scaled)
                estimate = partial(self.estimators[block], batch=batch, refresh=refresh)
                self.trial[block] = problem.update(block, self.trial, batch, step, estimate)
        return equivalent_epochs

    def _draw_batches(self) -> list[tuple[int | None, bool]]:
        """Return an epoch's batches, and for each whether SVRG or SARAH takes a full gradient."""
        if not self.stochastic:
            return [(None, False)]
        assert self.rng is not None
        probability = self.settings.refresh_probability or 1 / self.n_batches
        order = self.rng.permutation(self.n_batches)
        refresh = self.rng.random_sample(self.n_batches) < probability
        return list(zip(order.tolist(), refresh.tolist(), strict=True))

    def _accept_or_reject(self, equivalent_epochs: float) -> bool:
        """Keep or undo the epoch on trial. Return False if it overflowed and there is no guard."""
        objective = float(self.problem.objective(self.trial[0].current, self.trial[1].current))
        guarded = self.momentum.guard and self.settings.monitor
        has_risen = guarded and self.comparable and objective > self.objective
        if math.isfinite(objective) and not has_risen:
            self._accept(objective, equivalent_epochs)
        elif guarded:
            self.rises.append(objective - self.objective)
            self._reject()
        else:
            return False
        return True

    def _accept(self, objective: float, equivalent_epochs: float) -> None:
        """Keep the trial, and let the inertia and a shortened step grow again."""
        if self.comparable:
            best = self.best or (self.objective, self.states)
            self.best = best if objective > best[0] else None
        self.states, self.objective = list(self.trial), objective
        self.rises, self.comparable = [], True
        relative_step = self.step_size / self.settings.step_size
        self.criterion.observe(*self.point, objective, relative_step, equivalent_epochs)
        self.problem.on_epoch_end(accepted=True)
        self.momentum.on_accepted()
        if not self.stochastic:  # With noisy gradients, shorter steps are the way to converge.
            self.step_size = min(self.step_size * 1.1, self.settings.step_size)

    def _reject(self) -> None:
        """Drop the trial and the momentum. From the second rejection in a row, halve the step."""
        self.states = [state.restarted() for state in self.states]
        self.trial = list(self.states)
        for estimator in self.estimators:
            estimator.restart()
        self.problem.on_epoch_end(accepted=False)
        self.momentum.on_rejected(repeatedly=len(self.rises) > 1)
        if len(self.rises) > 1:
            self.step_size = max(self.step_size / 2, self.settings.step_size * 1e-12)
        if len(self.rises) == 2:
            exact_state = self.problem.recompute_objective(*self.point)
            if exact_state is not None:
                self.states[1] = self.trial[1] = exact_state
                self.objective = float(self.problem.objective(*self.point))


def _counted_gradient(
    problem: Problem, history: History, block: int, point: Point, batch: int | None
) -> np.ndarray:
    """Evaluate a gradient, and count it. One pass is a full gradient of every block that moves."""
    share_of_terms = 1.0 if batch is None else 1 / problem.n_batches
    history.passes += share_of_terms / len(problem.blocks)
    return problem.gradient(block, *point, batch)
