"""One shard's part of an epoch: update its codes, and sum what H needs while it is in cache."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._solver import Geometry, Iterate, StepParameters, lipschitz_geometry
from ..data.containers import canonical
from ..data.rows import Factor, Rows
from ..data.sources import LocalData
from ..data.weights import RawRows
from ..init import Start, given_codes
from ..losses import Frobenius
from ..updates import GradientTerms, Stepped
from .base import CODES, COMPONENTS, Block, Factorization, GramBlock, PlainBlock, Sharded


class CodeStep(NamedTuple):
    """What to do with a shard's codes: `move` them, `solve` them to this tol, or neither."""

    block: Block
    order: np.ndarray
    H: Factor
    move: StepParameters | None = None
    solve: float | None = None
    forget: bool = False  # Drop the earlier iterates first.
    inertial: bool = False  # Keep them afterwards.


class Sums(NamedTuple):
    """The terms of H, the two parts of the objective that involve W, and W's violation."""

    lhs: np.ndarray
    rhs: np.ndarray
    loss: float
    penalty: float
    violation: float


def stepped_codes(
    rows: Rows, W: Any, update: CodeStep
) -> tuple[Iterate, GradientTerms | None, float]:
    """The new codes, their terms if those were formed, and the violation. A solve needs no W."""
    block, order, H, move, solve, forget, _ = update
    if solve is not None:
        codes, solved = block.loss.solve_codes(rows, H, block.constraint, solve)
        return Iterate.at(codes), solved, 0.0
    if move is None:
        return W, None, 0.0
    terms = block.loss.code_terms(rows, W.current, H)
    W, violation = block.step(W.restarted() if forget else W, terms, move, order)
    return W, terms, violation


def update_codes(rows: Rows, W: Iterate, update: CodeStep) -> tuple[Iterate, Sums]:
    W, terms, violation = stepped_codes(rows, W, update)
    block, now = update.block, Factor(W.current, rows.sample_weight)
    summary = block.loss.summarize(rows, now, update.H, terms)
    sums = Sums(*summary, block.constraint.on_codes(now), violation)
    return W if update.inertial else W.restarted(), sums


# NMF on shards of rows, with full gradients or with minibatches.
#
# A term of the sum is a row of X, and it involves only that row's code. So a batch's codes have an
# exact gradient, and only H uses the gradient estimator.


class Codes(NamedTuple):
    """The state of the block W: an Iterate with each shard, and what their last update found."""

    shards: list
    update: CodeStep
    batch: int | None
    sums: Sums
    metric: np.ndarray  # The curvature, averaged over recent batches.
    values: dict[int | None, float]  # Each batch's share of the objective at its last update.
    moving: frozenset = frozenset()  # The batches whose momentum stands.

    @property
    def current(self) -> "Codes":
        return self

    def restarted(self) -> "Codes":
        return self._replace(moving=frozenset())


@dataclass
class ByRows(Sharded[Codes]):
    """With full gradients."""

    code_inertia: bool = True

    _task = staticmethod(update_codes)

    def enter(self, start: Start) -> tuple[np.ndarray, Codes]:
        H, codes = self._feasible(start)
        return H, self._codes_at(H, codes, self.first_move)

    def leave(self, W: Codes) -> list:
        return self.work.source.apply(Iterate.restarted, W.shards)

    def _codes_at(self, H: np.ndarray, shards: list | None, move: StepParameters | None) -> Codes:
        """The state of W after `move` from the given codes, or at the best ones for H."""
        solve = self.code_tol if shards is None else None
        update = CodeStep(self.W, self.W.order(self.orders), Factor(H), move, solve)
        shards, sums = self._pass(shards or self.work.source.blank, update, None)
        return Codes(shards, update, None, sums, sums.lhs, {None: sums.loss + sums.penalty})

    def _pass(self, shards: list, update: CodeStep, batch: int | None) -> tuple[list, Sums]:
        source = self.work.source
        chosen = source.shards if batch is None else source.shards[batch :: self.n_batches]
        if update.solve is not None:  # On a cluster, the new codes must not descend from the old.
            shards = [None if at in chosen else state for at, state in enumerate(shards)]
        return source.map(self._task, shards, chosen, update)

    def start(self, block: int, value: np.ndarray | Codes) -> Iterate | Codes:
        return value if isinstance(value, Codes) else Iterate.at(value)

    def objective(self, H: np.ndarray, W: Codes) -> float:
        return sum(W.values.values()) + self.H.constraint.value(H)

    def update(
        self, block: int, states: list, batch: int | None, move: StepParameters, estimate: Callable
    ) -> Iterate | Codes:
        H, W = states
        if block == CODES:
            return self._step_codes(H.current, W, batch, move)
        H = self._step_components(H, W, move).x
        return H if self.W.constraint.fused.limit is None else self._revive(H, W.sums.rhs)

    def _step_components(self, H: Iterate, W: Codes, move: StepParameters) -> Stepped:
        self.history.passes += 0.5
        return self.H.step(H, GradientTerms(W.metric, W.sums.rhs), move, self.H.order(self.orders))

    def _step_codes(
        self, H: np.ndarray, W: Codes, batch: int | None, move: StepParameters
    ) -> Codes:
        manner = move, self._solve, batch not in W.moving, self.code_inertia
        update = CodeStep(self.W, self.W.order(self.orders), Factor(H), *manner)
        shards, sums = self._pass(W.shards, update, batch)
        self.history.passes += 0.5 / self.n_batches
        values = {batch: sums.loss + sums.penalty}
        return Codes(shards, update, batch, sums, sums.lhs, values, W.moving | {batch})

    def _revive(self, H: Iterate, rhs: np.ndarray) -> Iterate:
        """Make a component that no sample uses a near copy of the busiest, to share its samples.

        Under a limit on the codes it would otherwise never be chosen again. The objective does
        not change, as long as H has no penalty.
        """
        on_H, unused = self.H.constraint, np.flatnonzero(~rhs.any(axis=1))
        free = (unused >= on_H.fused.n_fixed).any()
        if not (free and isinstance(self.H, GramBlock)) or on_H.value(H.current):
            return H
        busiest = np.einsum("kj,kj->k", rhs, H.current).argmax()
        jitter = np.random.default_rng(self.history.epochs).uniform(0.95, 1.05, H.current.shape[1])
        revived, twin = H.current.copy(), (H.current[[busiest]] * jitter).astype(H.current.dtype)
        revived[unused[-1]] = on_H.of_free_rows.prox(twin, 0.0)
        return Iterate.at(revived)


@dataclass
class Minibatches(ByRows):
    """A batch's codes are an epoch old, so they move first."""

    blocks = (CODES, COMPONENTS)

    def __post_init__(self) -> None:
        self.n_batches = self.work.n_batches

    def update(
        self, block: int, states: list, batch: int | None, move: StepParameters, estimate: Callable
    ) -> Iterate | Codes:
        H, W = states
        if block == COMPONENTS:
            order = self.H.order(self.orders)
            return self.H.estimated_step(H, W.metric, lambda u: estimate((u, W)), move, order)
        # The step size tames noise, and the codes' gradient has none.
        whole = move._replace(size=1.0) if self.code_inertia else StepParameters()
        new, share = self._step_codes(H.current, W, batch, whole), min(move.size, 1.0)
        # With the step size as its weight, no step overshoots the batch's own minimum.
        metric = (1 - share) * W.metric + share * self.n_batches * new.metric
        values = {key: old for key, old in W.values.items() if key is not None} | new.values
        return new._replace(metric=metric, values=values)

    def gradient(self, block: int, H: np.ndarray, W: Codes, batch: int | None) -> np.ndarray:
        sums = W.sums
        if batch != W.batch:
            # Other batches' codes are stale. Bring them level with this batch's, on trial.
            sums = self._pass(W.shards, W.update._replace(forget=True), batch)[1]
        weight = 1 if batch is None else self.n_batches
        return self.work.loss.gradient(GradientTerms(sums.lhs, sums.rhs), H, weight)

    def recompute_objective(self, H: np.ndarray, W: Codes) -> Codes | None:
        if W.batch is None:
            return None
        # The batches' losses were measured at earlier values of H.
        self.history.passes += 1
        return self._codes_at(H, W.shards, StepParameters())


# NMF with stochastic gradients in both factors, for the paper's own geometries.
#
# A Euclidean step gains little, so codes that move once an epoch would hold the whole fit
# back. Here the gradient in H is estimated from a batch of rows and that in W from a batch of
# columns, and both factors move in every iteration. X must be in memory.


_LOSS = Frobenius()


class TwoWay(Factorization[np.ndarray]):
    H: PlainBlock
    W: PlainBlock

    def enter(self, start: Start) -> tuple[np.ndarray, np.ndarray]:
        """`rows` cuts X, and `columns` its transpose, into every n-th row."""
        (H, codes), work = self._feasible(start), self.work
        source, read, n = work.source, work.units.reader(work.data), work.n_batches
        if codes is None:
            update = CodeStep(self.W, self.W.order(self.orders), Factor(H), solve=self.code_tol)
            codes, _ = source.map(update_codes, source.blank, source.shards, update)
        assert isinstance(work.data, LocalData)
        sides, self.n_batches = (work.data.X, canonical(work.data.X.T)), n
        self.rows, self.columns = ([read(RawRows(A[at::n])) for at in range(n)] for A in sides)
        return H, source.join([W.current.T for W in codes], work.rank, work.units.dtype).T.copy()

    def leave(self, W: np.ndarray) -> list:
        return given_codes(self.work.source, W.T, 1.0, self.work.units.dtype)

    def _part(self, factor: np.ndarray, batch: int) -> Factor:
        return Factor(np.ascontiguousarray(factor[:, batch :: self.n_batches]))

    def objective(self, H: np.ndarray, W: np.ndarray) -> float:
        atoms, total = Factor(H), 0.0
        for batch, rows in enumerate(self.rows):
            total += _LOSS.value(rows, self._part(W, batch), atoms, None)
        return total + self.H.constraint.value(H) + self.W.constraint.value(W)

    def gradient(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> np.ndarray:
        own, other, batches = (W, H, self.columns) if block == CODES else (H, W, self.rows)
        chosen = range(self.n_batches) if batch is None else [batch]
        parts = [(batches[b], self._part(other, b)) for b in chosen]
        lhs = np.sum([part.gram for _, part in parts], axis=0)
        rhs = parts[0][0].dot_X(parts[0][1])
        for rows, part in parts[1:]:
            rhs += rows.dot_X(part)
        return _LOSS.gradient(GradientTerms(lhs, rhs), own, self.n_batches / len(parts))

    def geometry(self, block: int, H: np.ndarray, W: np.ndarray, batch: int | None) -> Geometry:
        """The step must suit the batch, and the whole too: the estimators mix the two."""
        own, other = (self.W, H) if block == CODES else (self.H, W)
        constant = _LOSS.lipschitz(Factor(other).gram)
        if batch is not None:
            own_part = _LOSS.lipschitz(self._part(other, batch).gram)
            constant = max(constant, self.n_batches * own_part)
        return lipschitz_geometry(own.bregman, block, constant, own.constraint.prox)
