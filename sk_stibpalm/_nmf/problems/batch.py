"""NMF with full gradients, with minibatches of rows, or with minibatches of rows and of columns."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._solver import Geometry, Iterate, PlateauCriterion, StepParameters, lipschitz_geometry
from ..._types import Array
from ..data.containers import canonical
from ..data.rows import Factor, Rows
from ..data.sources import LocalData, States
from ..data.weights import RawRows
from ..init import Start, split_codes
from ..losses import Frobenius, Loss
from ..updates import CODES, COMPONENTS, GradientTerms, GramUpdate, LipschitzUpdate, Update
from .base import Factorization


class CodeStep(NamedTuple):
    """What a pass does with each shard's codes: solve them to `solve_tol`, `step`, or neither."""

    loss: Loss
    update: Update
    order: Array
    H: Factor
    step: StepParameters | None = None
    solve_tol: float | None = None
    restart: bool = False  # Drop the codes' momentum first.
    keep_momentum: bool = False  # Otherwise `update_codes` frees the earlier iterates.

    def apply(self, rows: Rows, W: Any) -> tuple[Iterate, GradientTerms | None, float]:
        """Return the new codes, their terms if those were formed, and the sweeps' violation."""
        if self.solve_tol is not None:
            on_W = self.update.constraint
            codes, terms = self.loss.solve_codes(rows, self.H, on_W, self.solve_tol)
            return Iterate.at(codes), terms, 0.0
        if self.step is None:
            return W, None, 0.0
        terms = self.loss.code_terms(rows, W.current, self.H)
        W = W.restarted() if self.restart else W
        W, violation = self.update.step_on_terms(W, terms, self.step, self.order)
        return W, terms, violation


class PassSums(NamedTuple):
    """What a pass reports: the terms of H, the loss, and W's penalty and violation."""

    terms: GradientTerms
    loss: float
    penalty: float
    violation: float


def update_codes(rows: Rows, W: Iterate | None, code_step: CodeStep) -> tuple[Iterate, PassSums]:
    """Update one shard's codes, and form the terms of H while the shard is in the cache."""
    W, code_terms, violation = code_step.apply(rows, W)
    codes = Factor(W.current, rows.sample_weight)
    terms, loss = code_step.loss.component_terms_and_value(rows, codes, code_step.H, code_terms)
    sums = PassSums(terms, loss, code_step.update.constraint.weighted_value(codes), violation)
    return W if code_step.keep_momentum else W.restarted(), sums


class ShardedCodes(NamedTuple):
    """The solver's state of W: an Iterate with each shard, and what the last pass found."""

    shards: States
    code_step: CodeStep
    batch: int | None
    sums: PassSums
    lhs: Array  # It defines the geometry of H. With minibatches, it is an average over recent ones.
    objectives: dict[int | None, float]  # Each batch's loss and penalty at its last update.
    with_momentum: frozenset[int | None] = frozenset()  # The batches that have any.

    @property
    def current(self) -> "ShardedCodes":
        return self

    def restarted(self) -> "ShardedCodes":
        return self._replace(with_momentum=frozenset())


class BatchProblem(Factorization[ShardedCodes]):
    """Full gradients. H steps on the terms from the last pass, and then one pass steps W."""

    task = staticmethod(update_codes)

    def initial_blocks(self, start: Start) -> tuple[Array, ShardedCodes]:
        H, codes = self.feasible(start)
        return H, self._full_pass(H, codes, self.first_step)

    def final_codes(self, W: ShardedCodes) -> States:
        return self.work.source.apply(Iterate.restarted, W.shards)

    def objective(self, H: Array, W: ShardedCodes) -> float:
        return sum(W.objectives.values()) + self.update_H.constraint.value(H)

    def update(
        self,
        block: int,
        states: States,
        batch: int | None,
        step: StepParameters,
        estimate: Callable,
    ) -> Iterate | ShardedCodes:
        """Step one factor. A component that no sparse code uses is then revived."""
        H, W = states
        if block == CODES:
            return self._step_codes(H.current, W, batch, step)
        H, _ = self._step_components(H, W, step)
        sparse_codes = self.update_W.constraint.fused.max_nonzero is not None
        return self._revive_unused(H, W.sums.terms.rhs) if sparse_codes else H

    def _step_components(
        self, H: Iterate, W: ShardedCodes, step: StepParameters
    ) -> tuple[Iterate, float]:
        self.history.passes += 0.5
        order = self.orders.order_for(self.update_H)
        return self.update_H.step_on_terms(H, W.sums.terms, step, order)

    def _step_codes(
        self, H: Array, W: ShardedCodes, batch: int | None, step: StepParameters
    ) -> ShardedCodes:
        """Make a pass over one batch, or over all of X, in which the codes take a `step`."""
        code_step = self._code_step(H, step, solve=self.solves_codes)._replace(
            restart=batch not in W.with_momentum, keep_momentum=self.stage.code_inertia
        )
        shards, sums = self._pass(W.shards, code_step, batch)
        self.history.passes += 0.5 / self.n_batches
        objectives = {batch: sums.loss + sums.penalty}
        moved = W.with_momentum | {batch}
        return ShardedCodes(shards, code_step, batch, sums, sums.terms.lhs, objectives, moved)

    def _full_pass(
        self, H: Array, codes: States | None, step: StepParameters | None
    ) -> ShardedCodes:
        """Make a state without momentum from the `codes` after a `step`, or from solved ones."""
        code_step = self._code_step(H, step, solve=codes is None)
        shards, sums = self._pass(codes, code_step, None)
        objectives: dict[int | None, float] = {None: sums.loss + sums.penalty}
        return ShardedCodes(shards, code_step, None, sums, sums.terms.lhs, objectives)

    def _code_step(self, H: Array, step: StepParameters | None, solve: bool) -> CodeStep:
        order = self.orders.order_for(self.update_W)
        solve_tol = self.code_tol if solve else None
        return CodeStep(self.work.loss, self.update_W, order, Factor(H), step, solve_tol)

    def _pass(
        self, codes: States | None, code_step: CodeStep, batch: int | None
    ) -> tuple[States, PassSums]:
        source = self.work.source
        shards = source.shards if batch is None else source.shards[batch :: self.n_batches]
        if codes and code_step.solve_tol is not None:  # In Dask, new codes must not depend on old.
            codes = [None if shard in shards else W for shard, W in enumerate(codes)]
        return source.map(self.task, codes, code_step, shards=shards)

    def _revive_unused(self, H: Iterate, rhs: Array) -> Iterate:
        """Make a component that no sample uses a near copy of the most used, to share its samples.

        Under an l0 constraint on the codes it would otherwise never be chosen again. The objective
        does not change, as long as H has no penalty.
        """
        on_H, unused = self.update_H.constraint, np.flatnonzero(~rhs.any(axis=1))
        any_free = (unused >= on_H.fused.n_fixed).any()
        if not (any_free and isinstance(self.update_H, GramUpdate)) or on_H.value(H.current):
            return H
        revived = H.current.copy()
        most_used = np.einsum("kj,kj->k", rhs, H.current).argmax()
        jitter = np.random.default_rng(self.history.epochs).uniform(0.95, 1.05, revived.shape[1])
        twin = (revived[[most_used]] * jitter).astype(revived.dtype)
        revived[unused[-1]] = on_H.on_free_rows.prox(twin, 0.0)
        return Iterate.at(revived)


class MinibatchProblem(BatchProblem):
    """Minibatches of rows. A row involves only its own code, so only H needs a gradient estimator.

    A batch's codes are an epoch old, so they move first.
    """

    blocks = (CODES, COMPONENTS)

    def update(
        self,
        block: int,
        states: States,
        batch: int | None,
        step: StepParameters,
        estimate: Callable,
    ) -> Iterate | ShardedCodes:
        """Step a batch's codes with their exact gradient, or H with an estimated one."""
        H, W = states
        if block == COMPONENTS:
            order = self.orders.order_for(self.update_H)
            gradient_at = partial(self._estimated_gradient, estimate, W)
            return self.update_H.step_on_gradient(H, W.lhs, gradient_at, step, order)
        # The step size tames noise, and the codes' gradient has none.
        full_step = step._replace(size=1.0) if self.stage.code_inertia else StepParameters()
        new = self._step_codes(H.current, W, batch, full_step)
        # With the step size as the batch's weight, no step overshoots the batch's own minimum.
        weight = min(step.size, 1.0)
        lhs = (1 - weight) * W.lhs + weight * self.n_batches * new.lhs
        earlier = {key: value for key, value in W.objectives.items() if key is not None}
        return new._replace(lhs=lhs, objectives=earlier | new.objectives)

    def gradient(self, block: int, H: Array, W: ShardedCodes, batch: int | None) -> Array:
        """Return the gradient in H or, under a divergence, in log H.

        SAGA, SARAH and SVRG reuse old gradients. Where a fitted value was nearly 0, a divergence's
        gradient is huge, and would blow up an entry that has since grown. That in log H is bounded.
        """
        sums = W.sums
        if batch != W.batch:  # Other batches' codes are stale, so they take the same step on trial.
            _, sums = self._pass(W.shards, W.code_step._replace(restart=True), batch)
        gradient = self.work.loss.gradient(sums.terms, H, 1 if batch is None else self.n_batches)
        return gradient if self.work.loss.quadratic else gradient * H

    def _estimated_gradient(self, estimate: Callable, W: ShardedCodes, H: Array) -> Array:
        """Return the estimated gradient in H itself. At zeros, only the latest batch's is known."""
        if self.work.loss.quadratic:
            return estimate((H, W))
        latest = self.work.loss.gradient(W.sums.terms, H, self.n_batches)
        return np.divide(estimate((H, W)), H, out=latest, where=H > 0)

    def recompute_objective(self, H: Array, W: ShardedCodes) -> ShardedCodes | None:
        if W.batch is None:
            return None
        self.history.passes += 1  # The batches' losses were measured at earlier values of H.
        return self._full_pass(H, W.shards, StepParameters())


class TwoWayProblem(Factorization[Array]):
    """Stochastic gradients in both factors, as the paper has them. X must be in memory.

    A Euclidean step gains little, so codes that move once an epoch would hold the fit back. Here
    the gradient in H is estimated from a batch of rows, and that in W from a batch of columns.
    Batch b of n has every n-th of them, from the b-th.
    """

    update_H: LipschitzUpdate
    loss = Frobenius()

    def initial_blocks(self, start: Start) -> tuple[Array, Array]:
        """Cut X and its transpose into batches, and gather the codes in one array."""
        (H, codes), work, n = self.feasible(start), self.work, self.n_batches
        if codes is None:
            order = self.orders.order_for(self.update_W)
            code_step = CodeStep(work.loss, self.update_W, order, Factor(H), None, self.code_tol)
            codes, _ = work.source.map(update_codes, None, code_step)
        assert isinstance(work.data, LocalData)
        read, X = work.units.reader(work.data), work.data.raw_rows(slice(0, work.data.shape[0])).X
        self.rows, self.columns = (
            [read(RawRows(A[batch::n])) for batch in range(n)] for A in (X, canonical(X.T))
        )
        W = work.source.join([W.current.T for W in codes], work.rank, work.units.dtype)
        return H, W.T.copy()

    def final_codes(self, W: Array) -> States:
        return split_codes(self.work.source, W.T, 1.0, self.work.units.dtype)

    def stopping_criterion(self, tol: float) -> PlateauCriterion:
        return PlateauCriterion(tol, self.tolerance_scale)

    def _batch_of(self, factor: Array, batch: int) -> Factor:
        return Factor(np.ascontiguousarray(factor[:, batch :: self.n_batches]))

    def objective(self, H: Array, W: Array) -> float:
        components, loss = Factor(H), 0.0
        for batch, rows in enumerate(self.rows):
            loss += self.loss.value(rows, self._batch_of(W, batch), components)
        return loss + self.update_H.constraint.value(H) + self.update_W.constraint.value(W)

    def gradient(self, block: int, H: Array, W: Array, batch: int | None) -> Array:
        factor, other, X = (W, H, self.columns) if block == CODES else (H, W, self.rows)
        batches = range(self.n_batches) if batch is None else [batch]
        parts = [self._batch_of(other, b) for b in batches]
        gram = np.sum([part.gram for part in parts], axis=0)
        rhs = X[batches[0]].dot_X(parts[0])
        for b, part in zip(batches[1:], parts[1:], strict=True):
            rhs += X[b].dot_X(part)
        return self.loss.gradient(GradientTerms(gram, rhs), factor, self.n_batches / len(parts))

    def geometry(self, block: int, H: Array, W: Array, batch: int | None) -> Geometry:
        """Use the larger Lipschitz constant, of the batch or of all: the estimators mix the two."""
        update, other = (self.update_W, H) if block == CODES else (self.update_H, W)
        constant = self.loss.lipschitz(Factor(other).gram)
        if batch is not None:
            of_batch = self.loss.lipschitz(self._batch_of(other, batch).gram)
            constant = max(constant, self.n_batches * of_batch)
        return lipschitz_geometry(self.update_H.bregman, block, constant, update.constraint.prox)
