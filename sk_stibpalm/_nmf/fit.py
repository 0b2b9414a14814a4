"""A whole fit: the start, the runs of the solver, and the best of several starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._solver import History, Iterate, Move, Problem, Result, Status, solve
from .data.local import LocalData
from .data.rows import Rows
from .data.source import Data
from .data.survey import canonical
from .penalty import Block, Penalty
from .plan import Plan, make_plan
from .problem import Codes, Factorization
from .request import Given, Request
from .starts import Start, given_codes, make_start, with_fixed
from .tightening import Limits, Tightening
from .two_way import TwoWayFactorization

# The epoch by which the limits on non-zeros are reached, if max_iter is at least twice that.
_TIGHTENED = 100


class Fit(NamedTuple):
    H: np.ndarray
    W: np.ndarray | None  # Only where the last iterate is the result.
    objective: float
    status: Status
    history: History


def fit(request: Request, data: Data, given: Given, rng: np.random.RandomState) -> Fit:
    """Fit from the given H and W, from H and its best codes, or from `request.init`."""
    if data.survey.n_observed == 0:
        raise ValueError(
            f"X has no observed entry: all are NaN or missing_values={request.missing}. "
            "Check the data, or change missing_values."
        )
    history = History(request.verbose)
    job = _Job(request, data, given, rng, make_plan(request, data, given))
    start = job.drawn(job.plan.init) if given.H is None else job.start_at(given.H, given.W)
    best = job.run(history, start)
    for _ in range(request.n_init - 1):  # NNDSVD would find the same start again.
        other = job.run(History(request.verbose), job.drawn("random"))
        best = other if other.objective < best.objective else best
    return best


class _Job:
    """The data in working units, from which any number of starts can be run."""

    def __init__(
        self, request: Request, data: Data, given: Given, rng: np.random.RandomState, plan: Plan
    ) -> None:
        self.request, self.data, self.given, self.rng, self.plan = request, data, given, rng, plan
        self.units, self.rank = plan.units, given.rank
        self.source = data.shard(self.units.reader(data), self.rank, plan.n_batches, reuse=True)
        self.squared_norm = self.source.total(lambda rows: rows.squared_norm)
        self.shuffle = None if request.preset.cyclic else 0
        if request.shuffle:
            self.shuffle = int(rng.randint(2**31))

    def start_at(self, H: np.ndarray, W: np.ndarray | None) -> Start:
        codes = None if W is None else given_codes(self.source, W, 1 / self.units.of_W)
        return Start(self.plan.H.penalty.restore(self.units.working(H)), codes)

    def drawn(self, init: str) -> Start:
        units, fixed = self.units, self.plan.H.penalty.fixed
        top = self.data.survey.most / units.of_X
        start = make_start(init, self.data, self.source, self.rank, units.dtype, top, self.rng)
        return start if fixed is None else Start(with_fixed(start.H, fixed), None)

    def run(self, history: History, start: Start) -> Fit:
        history.unit = self.units.of_loss(self.plan.loss.beta)
        run = self._run_two_way if self.plan.two_way else self._run_shards
        result = run(history, start)
        H = np.multiply(result.x, self.units.of_H, dtype=np.float64)
        if result.status is Status.STOPPED:
            return self._continue_in_float64(history, H)
        if not (np.isfinite(result.objective) and np.isfinite(H).all()):
            raise ValueError(
                "The objective overflowed. Bring a custom start or fixed_components closer to "
                "the scale of X, use a beta_loss nearer to 1, or lower the inertia or step_size."
            )
        W = self._own_codes(result.y) if self.plan.keeps_codes else None
        return Fit(H, W, history.rows[-1][0], result.status, history)

    def _run_shards(self, history: History, start: Start) -> Result:
        plan = self.plan
        problem = self._problem(history, plan, self._tightening(start))
        H, codes = self._feasible(problem.H, problem.W, start)
        # scikit-learn's solvers move W first. With that step here, H follows their iterates.
        W = problem.first_codes(H, codes, Move() if plan.codes_first and codes else None)
        if start.codes is not None:
            start.codes.clear()  # The callers' frames would keep this copy of W to the end.
        del codes
        result = self._solve(problem, plan, history, H, W)
        if plan.finish is None or result.status is not Status.CONVERGED:
            return result
        if history.epochs == self.request.max_iter:
            return result._replace(status=Status.EXHAUSTED)
        shuffle, problem = problem.shuffle, self._problem(history, plan.finish, None)
        problem.shuffle = shuffle
        H, W = result.x, problem.first_codes(result.x, result.y.shards, Move())
        del result
        history.passes += 1
        return self._solve(problem, plan.finish, history, H, W)

    def _run_two_way(self, history: History, start: Start) -> Result:
        assert isinstance(self.data, LocalData)
        H, codes = self._feasible(self.plan.H, self.plan.W, start)
        if codes is None:
            codes = self._problem(history, self.plan, None).first_codes(H, None).shards
        W = self.source.join([W.now.T for W in codes], self.rank, self.units.dtype).T.copy()
        read, n = self.units.reader(self.data), self.plan.n_batches
        X = self.data.X
        rows, columns = ([read(A[at::n]) for at in range(n)] for A in (X, canonical(X.T)))
        return self._solve(TwoWayFactorization(rows, columns, self.plan), self.plan, history, H, W)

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
        """The start within the limits, so that the guard compares like with like."""
        (H, codes), of_H = start, for_H.penalty
        if codes is not None and for_W.penalty.limit is not None:
            codes, _ = self.source.map(_project_task, codes, self.source.shards, for_W.penalty)
        return Start(H if of_H.limit is None else of_H.restore(of_H.project(H)), codes)

    def _problem(
        self, history: History, plan: Plan, tightening: Tightening | None
    ) -> Factorization:
        facts = self.squared_norm, self.request.tol, self.shuffle
        return Factorization(self.source, plan, history, *facts, tightening)

    def _solve(
        self, problem: Problem, plan: Plan, history: History, H: np.ndarray, W: np.ndarray | Codes
    ) -> Result:
        budget = self.request.max_iter
        settings = replace(plan, max_iter=budget - history.epochs)
        noise = plan.loss.float32_noise(self.squared_norm)

        def outgrew_float32(H: np.ndarray, W: np.ndarray | Codes, objective: float) -> bool:
            return objective < noise and problem.final and history.epochs < budget

        mixed = self.units.dtype == np.float32 and self.data.result_dtype == np.float64
        watch = mixed and not plan.keeps_codes
        return solve(problem, H, W, settings, self.rng, history, outgrew_float32 if watch else None)

    def _continue_in_float64(self, history: History, H: np.ndarray) -> Fit:
        given = self.given._replace(H=H, W=None)
        plan = make_plan(self.request, self.data, given, np.float64)
        job = _Job(self.request, self.data, given, self.rng, plan.finish or plan)
        return job.run(history, job.start_at(H, None))

    def _own_codes(self, codes: np.ndarray | Codes) -> np.ndarray:
        if not isinstance(codes, Codes):
            return np.multiply(codes.T, self.units.of_W, dtype=np.float64)
        pieces = [np.multiply(W.now.T, self.units.of_W, dtype=np.float64) for W in codes.shards]
        return self.source.join(pieces, self.rank, np.float64)


def _project_task(rows: Rows, W: Iterate, penalty: Penalty) -> tuple[Iterate, float]:
    return Iterate.at(penalty.project(W.now)), 0.0
