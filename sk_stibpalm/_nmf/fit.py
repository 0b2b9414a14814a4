"""A whole fit: the start, the runs of the solver, and the best of several starts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._solver import History, Iterate, Move, Result, Status, solve
from .data.local import LocalData
from .data.rows import Rows
from .data.source import Data
from .data.survey import canonical
from .losses import NEARLY_EXACT
from .model import Model
from .plan import Plan, make_plan
from .problem import Factorization, Tightening
from .request import Request, Units, make_model
from .starts import Start, given_codes, make_start, with_fixed
from .two_way import TwoWayFactorization

# The epoch by which the limits on non-zeros are reached, if max_iter is at least twice that.
_TIGHTENED = 100


class Fit(NamedTuple):
    H: np.ndarray
    W: np.ndarray | None  # Only where the codes must not be solved afresh.
    objective: float
    status: Status
    history: History


def fit(
    request: Request,
    data: Data,
    rank: int,
    rng: np.random.RandomState,
    fixed: np.ndarray | None,
    H: np.ndarray | None = None,
    W: np.ndarray | None = None,
) -> Fit:
    """Fit from the given H and W, from H and its best codes, or from `request.init`."""
    if data.survey.n_observed == 0:
        raise ValueError(
            f"X has no observed entry: all are NaN or missing_values={request.missing}. "
            "Check the data, or change missing_values."
        )
    history = History(request.options.verbose)
    job = _Job(request, data, rank, rng, fixed, make_plan(request, data, rank), H)
    classic = request.options.solver in ("cd", "mu") or request.beta != 2
    usual = "nndsvda" if classic else "rotated"
    init = request.init or (usual if rank <= min(data.shape) else "random")
    best = job.run(history, *(job.drawn(init) if H is None else job.given(H, W)))
    for _ in range(request.n_init - 1):  # NNDSVD would find the same start again.
        other = job.run(History(request.options.verbose), *job.drawn("random"))
        best = other if other.objective < best.objective else best
    return best


class _Job:
    """The data in working units, from which any number of starts can be run."""

    def __init__(
        self,
        request: Request,
        data: Data,
        rank: int,
        rng: np.random.RandomState,
        fixed: np.ndarray | None,
        plan: Plan,
        typical_H: np.ndarray | None,
    ) -> None:
        self.request, self.data, self.rank, self.rng = request, data, rank, rng
        self.fixed, self.plan = fixed, plan
        known = fixed if typical_H is None else typical_H
        self.units = Units.choose(data, plan.dtype, request.bregman != "multiplicative", known)
        self.n_batches = min(plan.n_batches, data.shape[1]) if plan.two_way else plan.n_batches
        self.source = data.shard(self.units.reader(data), rank, self.n_batches, reuse=True)
        _, (self.squared_norm,) = self.source.map(_norm_task, self.source.blank, self.source.shards)
        shuffle = None if request.options.solver == "cd" else 0
        if request.shuffle:
            shuffle = int(rng.randint(2**31))
        model = make_model(request, data, self.units, rank, fixed)
        self.model = replace(model, lift=plan.lift, shuffle=shuffle)
        self.keeps_zeros = request.options.solver == "mu" and request.init == "custom"

    def given(self, H: np.ndarray, W: np.ndarray | None) -> Start:
        codes = None if W is None else given_codes(self.source, W, 1 / self.units.of_W)
        return self.model.penalties[0].restore(self.units.working(H)), codes

    def drawn(self, init: str) -> Start:
        units, fixed = self.units, self.model.penalties[0].fixed
        top = self.data.survey.most / units.of_X
        H, codes = make_start(init, self.data, self.source, self.rank, units.dtype, top, self.rng)
        return (H, codes) if fixed is None else (with_fixed(H, fixed), None)

    def run(self, history: History, H: np.ndarray, codes: list | None) -> Fit:
        history.unit = self.units.of_loss(self.request.beta)
        run = self._run_two_way if self.plan.two_way else self._run_shards
        result = run(history, H, codes)
        H = np.multiply(result.x, self.units.of_H, dtype=np.float64)
        if result.status is Status.STOPPED:
            return self._continue_in_float64(history, H)
        if not (np.isfinite(result.objective) and np.isfinite(H).all()):
            raise ValueError(
                "The objective overflowed. Bring a custom start or fixed_components closer to "
                "the scale of X, use a beta_loss nearer to 1, or lower the inertia or step_size."
            )
        W = self._own_codes(result.y) if self.keeps_zeros else None
        return Fit(H, W, history.rows[-1][0], result.status, history)

    def _run_shards(self, history: History, H: np.ndarray, codes: list | None) -> Result:
        plan, tightening = self.plan, self._tightening(H, codes)
        model = self.model if tightening is None else self.model.with_limits(*tightening.limits)
        H, codes = self._feasible(model, H, codes)
        problem = self._problem(history, model, plan, tightening)
        # scikit-learn's solvers move W first. With that step here, H follows their iterates.
        classic = self.request.options.solver in ("cd", "mu") and codes is not None
        first = Move() if classic else None
        W = problem.first_codes(H, codes, first)
        if codes is not None:
            codes.clear()  # The callers' frames would keep this copy of W to the end.
        result = self._solve(problem, plan, history, H, W)
        if plan.finish is None or result.status is not Status.CONVERGED:
            return result
        if history.epochs == self.request.options.max_iter:
            return result._replace(status=Status.EXHAUSTED)
        problem = self._problem(history, problem.model, plan.finish, None)
        H, W = result.x, problem.first_codes(result.x, result.y.shards, Move())
        del result
        history.passes += 1
        return self._solve(problem, plan.finish, history, H, W)

    def _run_two_way(self, history: History, H: np.ndarray, codes: list | None) -> Result:
        assert isinstance(self.data, LocalData)
        H, codes = self._feasible(self.model, H, codes)
        if codes is None:
            codes = self._problem(history, self.model, self.plan, None).first_codes(H, None).shards
        W = self.source.join([W.now.T for W in codes], self.rank, H.dtype).T.copy()
        read, n = self.units.reader(self.data), self.n_batches
        rows, columns = (
            [read(X[at::n]) for at in range(n)] for X in (self.data.X, canonical(self.data.X.T))
        )
        problem = TwoWayFactorization((rows, columns), self.model, self.plan.settings.tol)
        return self._solve(problem, self.plan, history, H, W)

    def _tightening(self, H: np.ndarray, codes: list | None) -> Tightening | None:
        """None for the paper's geometries, and for a start that is within the limits."""
        of_H, of_W = self.model.penalties
        if self.model.bregman in ("euclidean", "quartic") or (of_H.limit or of_W.limit) is None:
            return None
        densest = int(np.count_nonzero(H[of_H.n_fixed :], axis=1).max(initial=0))
        loose_H = densest if of_H.limit and densest > of_H.limit else None
        loose_W = self.rank if of_W.limit and codes is not None else None
        if loose_H is None and loose_W is None:
            return None
        last = min(_TIGHTENED, self.request.options.max_iter // 2)
        return Tightening((loose_H, loose_W), (of_H.limit, of_W.limit), last)

    def _feasible(self, model: Model, H: np.ndarray, codes: list | None) -> Start:
        """The start within the limits, so that the guard compares like with like."""
        of_H, of_W = model.penalties
        if codes is not None and of_W.limit is not None:
            codes, _ = self.source.map(_project_task, codes, self.source.shards, model)
        return H if of_H.limit is None else of_H.restore(of_H.project(H)), codes

    def _problem(
        self, history: History, model: Model, plan: Plan, tightening: Tightening | None
    ) -> Factorization:
        return Factorization(
            self.source,
            replace(model, sweeps=plan.sweeps),
            history,
            self.squared_norm,
            plan.settings.tol,
            plan.n_batches,
            plan.stochastic,
            plan.code_inertia,
            tightening,
        )

    def _solve(self, problem: Any, plan: Plan, history: History, H: np.ndarray, W: Any) -> Result:
        budget = self.request.options.max_iter
        settings = replace(plan.settings, max_iter=budget - history.epochs)
        noise = NEARLY_EXACT[np.dtype(np.float32)] * self.squared_norm / 2

        def outgrew_float32(H: np.ndarray, W: Any, objective: float) -> bool:
            return objective < noise and problem.final and history.epochs < budget

        mixed = plan.dtype == np.float32 and self.data.result_dtype == np.float64
        watch = mixed and self.request.beta == 2 and not self.keeps_zeros
        return solve(problem, H, W, settings, self.rng, history, outgrew_float32 if watch else None)

    def _continue_in_float64(self, history: History, H: np.ndarray) -> Fit:
        plan = replace(self.plan.finish or self.plan, dtype=np.float64)
        job = _Job(self.request, self.data, self.rank, self.rng, self.fixed, plan, H)
        return job.run(history, *job.given(H, None))

    def _own_codes(self, codes: Any) -> np.ndarray:
        if self.plan.two_way:
            return np.multiply(codes.T, self.units.of_W, dtype=np.float64)
        pieces = [np.multiply(W.now.T, self.units.of_W, dtype=np.float64) for W in codes.shards]
        return self.source.join(pieces, self.rank, np.float64)


def _norm_task(rows: Rows, _: None) -> tuple[None, tuple]:
    return None, (rows.squared_norm,)


def _project_task(rows: Rows, W: Iterate, model: Model) -> tuple[Iterate, tuple]:
    return Iterate.at(model.penalties[1].project(W.now)), ()
