"""A fit is a list of stages, and each starts where the last one stopped."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._solver import History, Settings, Solver, Status
from ..init import Start
from ..problems.base import Factorization, WorkingData

# Sees a function that gives H after each epoch, and returns True to stop.
Listener = Callable[[Callable[[], np.ndarray]], bool]


class Stage(NamedTuple):
    problem: Factorization
    settings: Settings
    ending: tuple[int, float, bool]
    follows: Collection[Status]  # It is passed over unless the fit so far has ended so.


class Run(NamedTuple):
    """The end of the last stage. H and the objectives are in the user's units."""

    H: np.ndarray
    objective: float
    codes_objective: float  # Without the penalty on H.
    status: Status
    history: History
    work: WorkingData
    codes: list  # An Iterate with each shard of `work`.


def run_stages(
    stages: Sequence[Stage], start: Start, rng: np.random.RandomState, listener: Listener | None
) -> Run:
    solver, status = _begin(stages[0], start, rng), Status.CONVERGED
    problem, history = stages[0].problem, stages[0].problem.history
    for stage in stages:
        if status not in stage.follows:
            continue
        if history.epochs >= stage.settings.max_iter:
            status = Status.EXHAUSTED
            break
        if stage.settings is solver.settings:  # The momentum carries over.
            solver.change_problem(stage.problem)
        else:
            start = _handed_over(problem, *solver.point, stage.problem.work)
            del solver  # It holds a W.
            solver = _begin(stage, start, rng)
        problem = stage.problem
        status = solver.run(
            stage.ending[0], listener and _callback(listener, problem.work), *stage.ending[1:]
        )
    return _result(problem, solver, status)


def _begin(stage: Stage, start: Start, rng: np.random.RandomState) -> Solver:
    problem = stage.problem
    H, W = problem.enter(start)
    if start.codes is not None:
        start.codes.clear()  # The callers' frames would keep this copy of W to the end.
    problem.history.unit = problem.work.units.of_loss(problem.work.loss.beta)
    return Solver(problem, H, W, stage.settings, rng, problem.history)


def _handed_over(problem: Factorization, H: np.ndarray, W: object, work: WorkingData) -> Start:
    """Codes cannot move to other shards, and are solved there."""
    if work is problem.work:
        problem.history.passes += 1
        return Start(H, problem.leave(W))
    return Start(work.units.working(problem.work.in_users_units(H)), None)


def _callback(listener: Listener, work: WorkingData) -> Callable:
    return lambda H, W, objective: listener(lambda: work.in_users_units(H))


def _result(problem: Factorization, solver: Solver, status: Status) -> Run:
    (working, W), history = solver.point, problem.history
    H, on_H = problem.work.in_users_units(working), problem.H.constraint.value(working)
    if not (np.isfinite(solver.objective) and np.isfinite(H).all()):
        raise ValueError(
            "The objective overflowed. Bring a custom start or fixed_components closer to "
            "the scale of X, use a beta_loss nearer to 1, or lower the inertia or step_size."
        )
    objective = history.rows[-1][0]
    without = objective - (on_H and on_H * history.unit)
    return Run(H, objective, without, status, history, problem.work, problem.leave(W))
