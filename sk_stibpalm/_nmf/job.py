"""Runs of the solver on prepared data, from any start."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._solver import History, Iterate, Move, Problem, Result, Status, solve
from .._types import Seed
from .data.local import LocalData
from .data.rows import Rows
from .data.source import Data
from .data.survey import canonical
from .orders import DrawnOrders, Orders
from .penalty import Block, Penalty, unit_rows
from .plan import Plan, make_plan
from .problem import Codes, Factorization
from .request import Given, Request
from .seeds import generator
from .starts import Setting, Start, given_codes, make_start, with_fixed, without_zeros
from .tightening import Limits, Tightening
from .two_way import TwoWayFactorization

# The epoch by which the limits on non-zeros are reached, if max_iter is at least twice that.
_TIGHTENED = 100

# Sees a function that gives H after each epoch, and returns True to stop.
Listener = Callable[[Callable[[], np.ndarray]], bool]


class Run(NamedTuple):
    """The end of a run. H and the objective are in the user's units."""

    H: np.ndarray
    objective: float
    codes_objective: float  # Without the penalty on H.
    status: Status
    outgrown: bool  # It needs to go on in float64.
    history: History
    job: "Job"
    codes: list  # An Iterate with each of the job's shards.


class _Course(NamedTuple):
    """What belongs to one run alone."""

    history: History
    rng: np.random.RandomState
    orders: Orders
    listener: Listener | None
    max_iter: int


class Job:
    """The data in working units. Any number of runs can share it, at once too."""

    def __init__(
        self, request: Request, data: Data, given: Given, plan: Plan | None = None
    ) -> None:
        if data.survey.n_observed == 0:
            raise ValueError(
                f"X has no observed entry: all are NaN or missing_values={request.missing}. "
                "Check the data, or change missing_values."
            )
        self.request, self.data, self.given = request, data, given
        self.plan = plan = plan or make_plan(request, data, given)
        self.units, self.rank = plan.units, given.rank
        self.source = data.shard(self.units.reader(data, True), self.rank, plan.n_batches, True)
        self.baseline = self.source.total(plan.loss.baseline)

    def run(self, init: str | None, seed: Seed, listener: Listener | None = None) -> Run:
        """Run from `init` or, for None, from the given factors."""
        request, history, rng = self.request, History(self.request.verbose), generator(seed)
        orders = Orders(None if request.preset.cyclic else 0)
        if request.shuffle:
            faithful = self.plan.faithful
            orders = DrawnOrders(generator(seed)) if faithful else Orders(int(rng.randint(2**31)))
        start = self._given() if init is None else self._drawn(init, rng, seed)
        course = _Course(history, rng, orders, listener, request.max_iter)
        if not self.plan.faithful:
            return self._completed(course, start)
        run = self._run(course, start)  # Its stopping rule looks back, so it cannot be handed over.
        return self._in_float64().run(init, seed, listener) if run.outgrown else run

    def _completed(self, course: _Course, start: Start) -> Run:
        run = self._run(course, start)
        if not run.outgrown:
            return run
        job = self._in_float64()
        return job._run(course, Start(job.plan.H.penalty.restore(job.units.working(run.H)), None))

    def _in_float64(self) -> "Job":
        plan = make_plan(self.request, self.data, self.given, np.float64)
        return Job(self.request, self.data, self.given, plan.finish or plan)

    def rerun(self, H: np.ndarray, max_iter: int, listener: Listener | None) -> Run:
        """Run with full gradients from H, in working units, and its best codes."""
        course = _Course(History(self.request.verbose), generator(0), Orders(0), listener, max_iter)
        return self._completed(course, Start(self._spread(H), None))

    def _spread(self, H: np.ndarray) -> np.ndarray:
        return without_zeros(Start(H, None), self.source, 0.01).H if self.plan.lifts else H

    def _given(self) -> Start:
        _, _, H, W = self.given
        assert H is not None
        codes = None if W is None else given_codes(self.source, W, 1 / self.units.of_W)
        return Start(self.plan.H.penalty.restore(self.units.working(H)), codes)

    def _drawn(self, init: str, rng: np.random.RandomState, seed: Seed) -> Start:
        setting = Setting(self.data, self.source, self.units, self.rank, self.plan.faithful)
        start, fixed = make_start(init, setting, rng, seed), self.plan.H.penalty.fixed
        if self.plan.lifts and init in ("rotated", "nndsvd"):
            start = without_zeros(start, self.source, 0.5)
        return start if fixed is None else Start(with_fixed(start.H, fixed), None)

    def _run(self, course: _Course, start: Start) -> Run:
        history = course.history
        history.unit = self.units.of_loss(self.plan.loss.beta)
        result = (self._run_two_way if self.plan.two_way else self._run_shards)(course, start)
        H = np.multiply(result.x, self.units.of_H, dtype=np.float64)
        if not (np.isfinite(result.objective) and np.isfinite(H).all()):
            raise ValueError(
                "The objective overflowed. Bring a custom start or fixed_components closer to "
                "the scale of X, use a beta_loss nearer to 1, or lower the inertia or step_size."
            )
        if self.plan.two_way:
            codes = given_codes(self.source, result.y.T, 1.0)
        else:
            codes, _ = self.source.map(
                _last_task, result.y.shards, self.source.shards, self.plan.faithful
            )
        on_H = self.plan.H.penalty.value(result.x)
        objective = history.rows[-1][0]
        outgrown = result.status is Status.STOPPED and self._outgrown(course, result.objective)
        without = objective - (on_H and on_H * history.unit)
        return Run(H, objective, without, result.status, outgrown, history, self, codes)

    def _run_shards(self, course: _Course, start: Start) -> Result:
        plan, history = self.plan, course.history
        problem = self._problem(course, plan, self._tightening(start))
        H, codes = self._feasible(problem.H, problem.W, start)
        # scikit-learn's solvers move W first. With that step here, H follows their iterates.
        W = problem.first_codes(H, codes, Move() if plan.codes_first and codes else None)
        if start.codes is not None:
            start.codes.clear()  # The callers' frames would keep this copy of W to the end.
        del codes
        result = self._solve(problem, plan, course, H, W)
        if plan.finish is None or result.status is not Status.CONVERGED:
            return result
        if history.epochs == course.max_iter:
            return result._replace(status=Status.EXHAUSTED)
        problem = self._problem(course, plan.finish, None)
        H, W = result.x, problem.first_codes(result.x, result.y.shards, Move())
        del result
        history.passes += 1
        return self._solve(problem, plan.finish, course, H, W)

    def _run_two_way(self, course: _Course, start: Start) -> Result:
        assert isinstance(self.data, LocalData)
        H, codes = self._feasible(self.plan.H, self.plan.W, start)
        if codes is None:
            codes = self._problem(course, self.plan, None).first_codes(H, None).shards
        W = self.source.join([W.now.T for W in codes], self.rank, self.units.dtype).T.copy()
        read, n = self.units.reader(self.data), self.plan.n_batches
        X = self.data.X
        rows, columns = ([read(A[at::n]) for at in range(n)] for A in (X, canonical(X.T)))
        return self._solve(TwoWayFactorization(rows, columns, self.plan), self.plan, course, H, W)

    def _tightening(self, start: Start) -> Tightening | None:
        """None for the paper's geometries, and for a start that is within the limits."""
        of_H = self.plan.H.penalty
        tight = Limits(of_H.limit, self.plan.W.penalty.limit)
        if not (self.plan.tightens and any(tight)):
            return None
        densest = int(np.count_nonzero(start.H[of_H.n_fixed :], axis=1).max(initial=0))
        loose = Limits(
            densest if tight.H and densest > tight.H else None,
            self.rank if tight.W and start.codes is not None else None,
        )
        last = min(_TIGHTENED, self.request.max_iter // 2)
        return Tightening(loose, tight, last) if any(loose) else None

    def _feasible(self, for_H: Block, for_W: Block, start: Start) -> Start:
        """The start within the constraints, so that the guard compares like with like."""
        (H, codes), of_H, lengths = start, for_H.penalty, None
        if of_H.limit is not None:
            H = of_H.restore(of_H.project(H))
        if of_H.norm is not None:
            H, lengths = unit_rows(H, of_H.norm, of_H.limit)
            H, lengths[: of_H.n_fixed] = of_H.restore(H), 1
        if codes is not None and (for_W.penalty.limit or of_H.norm):
            codes, _ = self.source.map(
                _project_task, codes, self.source.shards, for_W.penalty, lengths
            )
        return Start(H, codes)

    def _problem(self, course: _Course, plan: Plan, tightening: Tightening | None) -> Factorization:
        facts = self.baseline, self.request.tol, course.orders
        return Factorization(self.source, plan, course.history, *facts, tightening)

    def _outgrown(self, course: _Course, objective: float) -> bool:
        """Whether float64 data, worked in float32, is now fitted too closely for that."""
        mixed = self.units.dtype == np.float32 and self.data.result_dtype == np.float64
        noise = self.plan.loss.float32_noise(self.baseline) if mixed else 0.0
        if self.plan.keeps_codes:  # Without a guard, only the iterates need to be exact.
            noise *= 1e-5 * self.plan.faithful
        return objective < noise and course.history.epochs < course.max_iter

    def _solve(
        self, problem: Problem, plan: Plan, course: _Course, H: np.ndarray, W: np.ndarray | Codes
    ) -> Result:
        history, listener = course.history, course.listener

        def watch(H: np.ndarray, W: np.ndarray | Codes, objective: float) -> bool:
            if listener and listener(lambda: np.multiply(H, self.units.of_H, dtype=np.float64)):
                return True
            return problem.final and self._outgrown(course, objective)

        if plan.max_iter != (left := course.max_iter - history.epochs):
            plan = replace(plan, max_iter=left)
        watched = listener or self.units.dtype == np.float32
        return solve(problem, H, W, plan, course.rng, history, watch if watched else None)


def _last_task(rows: Rows, W: Iterate, leading: bool) -> tuple[Iterate, float]:
    return Iterate.at(W.before if leading else W.now), 0.0


def _project_task(
    rows: Rows, W: Iterate, penalty: Penalty, lengths: np.ndarray | None
) -> tuple[Iterate, float]:
    codes = W.now if lengths is None else W.now * lengths[:, None].astype(rows.dtype)
    return Iterate.at(penalty.project(codes)), 0.0
