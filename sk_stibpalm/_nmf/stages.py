"""One run of a plan: its start, and then its stages, each from where the last one stopped."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from .._solver import History, Solver, Status
from .._types import Array, Seed
from .._validation import is_integer
from . import init as starts
from .constraints import Constraint
from .data.sources import Data, States
from .data.units import Units
from .init import Start, StartInput, generator
from .init_geometric import adapt_to_simplex, semi_nmf_start
from .losses import Frobenius, Loss
from .losses.frobenius import for_missing_values
from .params import resolve_max_nonzero
from .plan import Plan, Stage
from .problems.base import Factorization, WorkingData
from .problems.batch import BatchProblem, MinibatchProblem, TwoWayProblem
from .problems.sketch import SketchProblem
from .sklearn_compat import SklearnProblem, sklearn_loss, sklearn_multiplicative_rule, sklearn_start
from .updates import CODES, COMPONENTS, LipschitzUpdate, MultiplicativeUpdate, SweepOrders, Update

# It is called after each epoch with a function that gives H, and returns True to stop the run.
EpochCallback = Callable[[Callable[[], Array]], bool]

_PROBLEMS: dict[str, Callable[..., Factorization]] = {
    "batch": BatchProblem,
    "sketch": SketchProblem,
    "minibatch": MinibatchProblem,
    "two-way": TwoWayProblem,
    "scikit-learn": SklearnProblem,
}
# The l0 constraints tighten in so many steps, and are in force by this epoch or by half of
# max_iter. The first step, which is not constrained, may take this share of those epochs.
_CONTINUATION_STEPS, _CONTINUATION_EPOCHS, _UNCONSTRAINED_SHARE = 11, 100, 0.4


class Run(NamedTuple):
    """The end of a run. H and the objectives are in the user's units."""

    H: Array
    objective: float
    objective_of_codes: float  # Without the penalty on H.
    status: Status
    history: History
    work: WorkingData
    codes: States  # An Iterate with each shard of `work`, in its units.


def working_data(plan: Plan, data: Data, stage: Stage) -> WorkingData:
    loss = plan.params.loss.for_data(data, stage.units)
    if plan.missing_form is not None:
        loss = for_missing_values(plan.missing_form, data)
    if plan.like_sklearn == "exact":
        loss = sklearn_loss(loss, data, stage.units)
    return WorkingData(data, stage, loss, plan.factors.rank)


def run_once(
    plan: Plan, work: WorkingData, init: str, seed: Seed, callback: EpochCallback | None
) -> Run:
    """Run the plan from the start called `init`, which is drawn from `seed`."""
    # scikit-learn's stopping rules look back, so a run that float32 cannot finish begins again.
    may_repeat = plan.like_sklearn == "exact" and work.stage.float32_floor > 0
    same_seed = copy.deepcopy(generator(seed)) if may_repeat and not is_integer(seed) else seed
    rng, orders = generator(seed), SweepOrders(work.rank)
    if plan.sweep_order == "scikit-learn":
        orders.rng = generator(seed)
    elif plan.sweep_order != "cyclic":
        orders.seed = int(rng.randint(2**31)) if plan.sweep_order == "shuffled" else 0
    start = _make_start(plan, work, init, rng, seed)
    run = run_stages(plan, work, start, orders, rng, plan.params.max_iter, callback)
    if may_repeat and run.status is Status.BELOW_FLOOR:
        precise = working_data(plan, work.data, plan.stages[-1])
        return run_once(plan, precise, init, same_seed, callback)
    return run


def _make_start(plan: Plan, work: WorkingData, init: str, rng: RandomState, seed: Seed) -> Start:
    """Convert the given factors or compute a start, and adapt it to the loss and constraints."""
    factors, data, source, units, rank = plan.factors, work.data, work.source, work.units, work.rank
    if init == "given":
        assert factors.H is not None
        H, W = units.working_H(factors.with_fixed(factors.H)), factors.W
        codes = None if W is None else starts.split_codes(source, W, 1 / units.of_W, units.dtype)
        return Start(H, codes)
    if plan.like_sklearn == "exact":
        return sklearn_start(init, StartInput(data, source, units, rank, source.shards), rng, seed)
    source = starts.Equilibrated(source, data) if data.has_nonuniform_weights else source
    X = StartInput(data, source, units, rank, starts.sample_shards(data, source, rank))
    if plan.params.is_semi_nmf and rank <= min(data.shape):
        max_nonzero = resolve_max_nonzero(plan.params.max_nonzero_H, data.shape[1])
        start = semi_nmf_start(X, rng, init == "random", max_nonzero)
    else:
        start = starts.make_start(init, X, rng, seed)
    if plan.fills_zeros and init in ("rotated", "nndsvd"):
        start = starts.fill_zeros(start, source, 0.5)
    if isinstance(source, starts.Equilibrated):
        start = source.unscale(start)
    if plan.params.sum_to_one:
        start = adapt_to_simplex(start, work.source, units, plan.params.is_semi_nmf)
    if factors.fixed is not None:
        start = Start(starts.insert_fixed(start.H, units.working_H(factors.fixed)), None)
    return start


def run_stages(
    plan: Plan,
    work: WorkingData,
    start: Start,
    orders: SweepOrders,
    rng: RandomState,
    max_epochs: int,
    callback: EpochCallback | None,
) -> Run:
    """Run the plan's stages from the one that `work` was made for, for `max_epochs` in all."""
    history, first = History(plan.params.verbose), plan.stages.index(work.stage)
    stages = plan.stages[first : first + 1 if plan.like_sklearn == "exact" else None]
    problem = _make_problem(plan, stages[0], work, history, orders)
    schedule = _continuation(problem, start, max_epochs) if plan.continuation else []
    solver, status = _run_stage(problem, schedule, start, rng, max_epochs, callback)
    for stage in stages[1:]:
        if status is not stage.runs_after:
            continue
        if history.epochs >= max_epochs:
            status = Status.EXHAUSTED
            break
        if stage.units == work.units:  # The shards stay, and so the codes can.
            history.passes += 1
            start = Start(solver.point[COMPONENTS], problem.final_codes(solver.point[CODES]))
        else:
            H = work.units.users_H(solver.point[COMPONENTS])
            work = working_data(plan, work.data, stage)
            start = Start(stage.units.working_H(H), None)
        del solver  # It holds a W.
        problem = _make_problem(plan, stage, work, history, orders)
        solver, status = _run_stage(problem, [], start, rng, max_epochs, callback)

    H, W = solver.point
    users_H = work.units.users_H(H)
    penalty = problem.update_H.constraint.value(H)
    if not (np.isfinite(solver.objective) and np.isfinite(users_H).all()):
        raise ValueError(
            "The objective overflowed. Bring a custom start or fixed_components closer to "
            "the scale of X, use a beta_loss nearer to 1, or lower the inertia or step_size."
        )
    objective = history.to_user_units(solver.objective)
    of_codes = objective - history.to_user_units(penalty)
    return Run(users_H, objective, of_codes, status, history, work, problem.final_codes(W))


def _run_stage(
    problem: Factorization,
    schedule: list[tuple[Factorization, int]],
    start: Start,
    rng: RandomState,
    max_epochs: int,
    callback: EpochCallback | None,
) -> tuple[Solver, Status]:
    """Run one stage, after the looser problems of a `schedule`. The momentum carries over."""
    stage, work, history = problem.stage, problem.work, problem.history
    first, _ = schedule[0] if schedule else (problem, 0)
    H, W = first.initial_blocks(start)
    if start.codes is not None:
        start.codes.clear()  # The callers' frames would keep this copy of W to the end.
    history.unit = work.units.of_loss(work.loss.beta)
    solver = Solver(first, H, W, stage.settings, rng, history)
    del H, W

    def on_epoch(H: Array, *_: object) -> bool:
        return callback is not None and callback(lambda: work.units.users_H(H))

    for looser, last_epoch in schedule:
        solver.change_problem(looser)
        status = solver.run(last_epoch, on_epoch, stop_when_stalled=True)
        if status in (Status.STOPPED, Status.DIVERGED):
            return solver, status
    solver.change_problem(problem)
    floor = -math.inf
    if stage.float32_floor:
        floor = stage.float32_floor * (work.loss.float32_noise * work.baseline)
    return solver, solver.run(max_epochs, on_epoch, floor, stop_when_stalled=stage.hands_over)


def _continuation(
    final: Factorization, start: Start, max_epochs: int
) -> list[tuple[Factorization, int]]:
    """List problems with looser l0 constraints that lead up to `final`, each with its last epoch.

    Components that may first grow dense find far better supports than those constrained from the
    start. So the limits fall geometrically, in steps that shrink towards the end, where each entry
    matters most. The list is empty if the start is sparse enough.
    """
    on_H, on_W = final.update_H.constraint.fused, final.update_W.constraint.fused
    tight = on_H.max_nonzero, on_W.max_nonzero
    densest = int(np.count_nonzero(start.H[on_H.n_fixed :], axis=1).max(initial=0))
    loose_H = densest if on_H.max_nonzero and densest > on_H.max_nonzero else None
    loose_W = len(start.H) if on_W.max_nonzero and start.codes is not None else None
    n_epochs, schedule, problems = min(_CONTINUATION_EPOCHS, max_epochs // 2), [], {tight: final}
    for step in range(_CONTINUATION_STEPS if loose_H or loose_W else 0):
        progress = 1 - (1 - step / _CONTINUATION_STEPS) ** 2
        limits = (
            _between(loose_H, on_H.max_nonzero, progress),
            _between(loose_W, on_W.max_nonzero, progress),
        )
        # Equal limits must give the same object, or the solver would take it for a change.
        problem = problems.setdefault(limits, final.with_max_nonzero(*limits))
        share = _UNCONSTRAINED_SHARE + (1 - _UNCONSTRAINED_SHARE) * step / (_CONTINUATION_STEPS - 1)
        schedule.append((problem, math.ceil(share * n_epochs - 1e-9)))
    return schedule


def _between(loose: int | None, tight: int | None, progress: float) -> int | None:
    if loose is None or tight is None:
        return tight
    return max(tight, int(loose * (tight / loose) ** progress + 1e-9))


def _make_problem(
    plan: Plan, stage: Stage, work: WorkingData, history: History, orders: SweepOrders
) -> Factorization:
    """Build the problem of one stage, with the updates of both factors."""
    params, units, (n_samples, n_features) = plan.params, work.units, work.data.shape
    on_H = params.constraint_on_H(units, n_samples, n_features, plan.factors.fixed)
    on_W = params.constraint_on_W(units, work.rank, n_features)
    update_H = make_update(plan, COMPONENTS, on_H, stage.sweeps_H, work.loss, units)
    update_W = make_update(plan, CODES, on_W, stage.sweeps_W, work.loss, units)
    return _PROBLEMS[stage.problem](work, stage, update_H, update_W, history, orders, params.tol)


def make_update(
    plan: Plan, block: int, constraint: Constraint, n_sweeps: int, loss: Loss, units: Units
) -> Update:
    """Build the update of one factor in the plan's geometry."""
    like_sklearn = plan.like_sklearn is not None
    if plan.geometry == "multiplicative":
        rule = loss.multiplicative_rule(plan.factors.rank, units.dtype)
        rule = sklearn_multiplicative_rule(loss, block, units) if like_sklearn else rule
        return MultiplicativeUpdate(
            constraint, n_sweeps, rule, loss.positive_part, not like_sklearn
        )
    assert isinstance(loss, Frobenius)
    if plan.geometry == "gram":
        return loss.gram_update(constraint, n_sweeps, block == CODES, like_sklearn)
    return LipschitzUpdate(
        constraint, n_sweeps, plan.geometry, block, loss.lipschitz, loss.gradient
    )
