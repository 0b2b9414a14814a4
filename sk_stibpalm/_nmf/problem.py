"""NMF as a problem for the solver, on shards of rows.

A term of the sum is a row of X, and it involves only that row's code. So a batch's codes
have an exact gradient, and one visit to a shard both steps its codes and summarises what H
needs to know. Only H uses the gradient estimator.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._solver import History, Iterate, Move, Plateau, Problem
from .data.rows import Factor
from .data.source import Source
from .losses import Terms
from .orders import Orders
from .plan import Plan
from .tightening import Limits, Tightening
from .visit import Findings, Visit, visit_shard

# The solver's numbers for the two blocks.
COMPONENTS, CODES = 0, 1


class Codes(NamedTuple):
    """The state of the block W: an Iterate with each shard, and the last visit's findings."""

    shards: list
    visit: Visit
    batch: int | None
    found: Findings
    metric: np.ndarray  # The curvature, averaged over recent batches.
    values: dict[int | None, float]  # Each batch's share of the objective at its last visit.
    moving: frozenset = frozenset()  # The batches whose momentum stands.
    violation: float = 0.0  # Of the last sweep of H and the one of W before it.

    @property
    def now(self) -> "Codes":
        return self

    @property
    def loss(self) -> float:
        return self.found.loss

    def at_rest(self) -> "Codes":
        return self._replace(moving=frozenset())


class Factorization(Problem[np.ndarray, Codes]):
    def __init__(
        self,
        source: Source,
        plan: Plan,
        history: History,
        baseline: float,
        code_tol: float,
        orders: Orders,
        tightening: Tightening | None = None,
    ) -> None:
        self.source, self.plan, self.history = source, plan, history
        self.baseline, self.code_tol, self.orders = baseline, code_tol, orders
        self.loss, self.H, self.W = plan.loss, plan.H, plan.W
        self._all = source.shards
        self._exchange_rate = plan.units.of_H / plan.units.of_W  # Between the two violations.
        self.n_batches, self.stochastic = plan.n_batches, plan.stochastic
        # A batch's codes are an epoch old, so they move first.
        self.blocks = (CODES, COMPONENTS) if self.stochastic else (COMPONENTS, CODES)
        self.tightening, self._solving, self._violation = tightening, False, 0.0
        if tightening is not None:
            self._limit(tightening.limits)

    def _limit(self, limits: Limits) -> bool:
        """Impose `limits`, and say whether they are new."""
        if limits == (self.H.penalty.limit, self.W.penalty.limit):
            return False
        self.H, self.W = self.H.with_limit(limits.H), self.W.with_limit(limits.W)
        return True

    def first_codes(self, H: np.ndarray, shards: list | None, move: Move | None = None) -> Codes:
        """The state of W at the given codes, or at the best ones for H."""
        solve = self.code_tol if shards is None else None
        visit = Visit(self.loss, self.W, self.orders(self.W), Factor(H), move, solve)
        visit = visit._replace(leading=self.plan.faithful)
        shards, found = self._visit(shards or self.source.blank, visit, None)
        return Codes(
            shards, visit, None, found, found.curvature, {None: found.loss + found.penalty}
        )

    def _visit(self, shards: list, visit: Visit, batch: int | None) -> tuple[list, Findings]:
        chosen = self._all if batch is None else self._all[batch :: self.n_batches]
        if visit.solve is not None:  # On a cluster, the new codes must not descend from the old.
            shards = [None if at in chosen else state for at, state in enumerate(shards)]
        return self.source.map(visit_shard, shards, chosen, visit)

    def _weight(self, batch: int | None) -> int:
        return 1 if batch is None else self.n_batches

    def start(self, block: int, value: np.ndarray | Codes) -> Iterate | Codes:
        return value if isinstance(value, Codes) else Iterate.at(value)

    def objective(self, H: np.ndarray, W: Codes) -> float:
        return sum(W.values.values()) + self.H.penalty.value(H)

    def reassess(self, H: np.ndarray, W: Codes) -> Codes | None:
        if W.batch is None:
            return None
        # The batches' losses were measured at earlier values of H.
        self.history.passes += 1
        return self.first_codes(H, W.shards, Move())

    def gradient(self, block: int, H: np.ndarray, W: Codes, batch: int | None) -> np.ndarray:
        found = W.found
        if batch != W.batch:
            # Other batches' codes are stale. Bring them level with this batch's, on trial.
            found = self._visit(W.shards, W.visit._replace(forget=True), batch)[1]
        return self.loss.gradient(Terms(found.curvature, found.target), H, self._weight(batch))

    def update(
        self, block: int, states: list, batch: int | None, move: Move, estimate: Callable
    ) -> Iterate | Codes:
        H, W = states
        if block == CODES:
            return self._update_codes(H.now, W, batch, move)
        order = self.orders(self.H)
        if self.stochastic:
            return self.loss.estimated_step(
                self.H, H, W.metric, lambda u: estimate((u, W)), move, order
            )
        self.history.passes += 0.5
        H, violation = self.loss.step(self.H, H, Terms(W.metric, W.found.target), move, order)
        self._violation = violation + W.found.violation * self._exchange_rate
        return H if self.W.penalty.limit is None else self._revive(H, W.found.target)

    def _update_codes(self, H: np.ndarray, W: Codes, batch: int | None, move: Move) -> Codes:
        share, plan = min(move.size, 1.0), self.plan
        if self.stochastic:  # The step size tames noise, and the codes' gradient has none.
            move = move._replace(size=1.0) if plan.code_inertia else Move()
        solve = self.code_tol if self._solving else None
        manner = batch not in W.moving, plan.code_inertia, plan.faithful
        visit = Visit(self.loss, self.W, self.orders(self.W), Factor(H), move, solve, *manner)
        shards, found = self._visit(W.shards, visit, batch)
        self.history.passes += 0.5 / self._weight(batch)
        metric, values = found.curvature, {batch: found.loss + found.penalty}
        if batch is not None:
            # With the step size as its weight, no step overshoots the batch's own minimum.
            metric = (1 - share) * W.metric + share * self.n_batches * metric
            values = {key: old for key, old in W.values.items() if key is not None} | values
        return Codes(
            shards, visit, batch, found, metric, values, W.moving | {batch}, self._violation
        )

    def _revive(self, H: Iterate, target: np.ndarray) -> Iterate:
        """Make a component that no sample uses a near copy of the busiest, to share its samples.

        Under a limit on the codes it would otherwise never be chosen again. The objective does
        not change, as long as H has no penalty.
        """
        of_H = self.H.penalty
        if of_H.l1 or of_H.l2 or self.H.bregman != "gram":
            return H
        unused = np.flatnonzero(~target.any(axis=1))
        if not (unused >= of_H.n_fixed).any():
            return H
        busiest = np.einsum("kj,kj->k", target, H.now).argmax()
        jitter = np.random.default_rng(self.history.epochs).uniform(0.95, 1.05, H.now.shape[1])
        revived = H.now.copy()
        revived[unused[-1]] = of_H.project((H.now[[busiest]] * jitter).astype(revived.dtype))
        return Iterate.at(revived)

    def revise(self, epoch: int, stalled: bool) -> bool:
        self.orders.advance()
        memory = None if self.plan.faithful else self.source.memory
        self._solving = memory is not None and epoch % memory == memory - 1
        if self.tightening is None:
            return self._solving
        self.tightening.advance(epoch, stalled)
        self.final = self.tightening.done
        return self._limit(self.tightening.limits) or self._solving

    def progress_scale(self, objective: float) -> float:
        return self.loss.progress_scale(objective, self.baseline, self.plan.tol)

    def stopping_rule(self, tol: float) -> Plateau:
        return self.plan.stopping(tol, self.progress_scale, self.baseline)
