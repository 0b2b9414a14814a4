"""NMF as a problem for the solver, on shards of rows.

A term of the sum is a row of X, and it involves only that row's code. So a batch's codes
have an exact gradient, and one visit to a shard both steps its codes and summarises what H
needs to know. Only H uses the gradient estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._solver import Geometry, History, Iterate, Move, Problem
from .data.rows import Factor, Rows
from .data.source import Source
from .losses import Loss, Summary, Terms
from .penalty import Block
from .plan import Plan
from .tightening import Limits, Tightening

# The solver's numbers for the two blocks.
COMPONENTS, CODES = 0, 1
# The sweeps' orders repeat after this many epochs, which keeps them in a cache.
_ORDERS = 64


class Visit(NamedTuple):
    """What to do with a shard's codes: `move` them, `solve` them to this tol, or neither."""

    loss: Loss
    block: Block
    order: np.ndarray
    H: Factor
    move: Move | None = None
    solve: float | None = None
    forget: bool = False  # Drop the earlier iterates first.
    inertial: bool = False  # Keep them afterwards.


def visit_shard(rows: Rows, W: Iterate, visit: Visit) -> tuple[Iterate, Summary]:
    """The shard's new codes, and its terms for H and share of the objective."""
    loss, block, H, terms = visit.loss, visit.block, visit.H, None
    if visit.solve is not None:
        codes, terms = loss.solve_codes(rows, H, block, visit.solve)
        W = Iterate.at(codes)
    elif visit.move is not None:
        terms = loss.code_terms(rows, W.now, H)
        W = loss.step(block, W.at_rest() if visit.forget else W, terms, visit.move, visit.order)
    summary = loss.summarize(rows, Factor(W.now), H, terms)
    summary = summary._replace(value=summary.value + block.penalty.value(W.now))
    return W if visit.inertial else W.at_rest(), summary


@dataclass(frozen=True)
class Codes:
    """The state of the block W: an Iterate with each shard, and the last visit's findings."""

    shards: list
    visit: Visit
    batch: int | None
    terms: Terms
    metric: np.ndarray  # The curvature, averaged over recent batches.
    values: dict[int | None, float]  # Each batch's share of the objective at its last visit.
    moving: frozenset = frozenset()  # The batches whose momentum stands.

    @property
    def now(self) -> "Codes":
        return self

    def at_rest(self) -> "Codes":
        return replace(self, moving=frozenset())


class Factorization(Problem[np.ndarray, Codes]):
    """`shuffle` picks the order of the components in each sweep. None is cyclic."""

    def __init__(
        self,
        source: Source,
        plan: Plan,
        history: History,
        squared_norm: float,
        code_tol: float,
        shuffle: int | None,
        tightening: Tightening | None = None,
    ) -> None:
        self.source, self.plan, self.history = source, plan, history
        self.squared_norm, self.code_tol, self.shuffle = squared_norm, code_tol, shuffle
        self.loss, self.H, self.W = plan.loss, plan.H, plan.W
        self.n_batches, self.stochastic = plan.n_batches, plan.stochastic
        # A batch's codes are an epoch old, so they move first.
        self.blocks = (CODES, COMPONENTS) if self.stochastic else (COMPONENTS, CODES)
        self.tightening, self._solving = tightening, False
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
        visit = Visit(self.loss, self.W, self.W.order(self.shuffle), Factor(H), move, solve)
        shards, summary = self._visit(shards or self.source.blank, visit, None)
        return Codes(shards, visit, None, summary.terms, summary.curvature, {None: summary.value})

    def _visit(self, shards: list, visit: Visit, batch: int | None) -> tuple[list, Summary]:
        chosen = self.source.shards
        chosen = chosen if batch is None else chosen[batch :: self.n_batches]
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
        terms = W.terms
        if batch != W.batch:
            # Other batches' codes are stale. Bring them level with this batch's, on trial.
            terms = self._visit(W.shards, W.visit._replace(forget=True), batch)[1].terms
        return self.loss.gradient(terms, H, self._weight(batch))

    def geometry(self, block: int, H: np.ndarray, W: Codes, batch: int | None) -> Geometry:
        return self.loss.geometry(self.H, W.metric, H, self.H.order(self.shuffle))

    def update(
        self, block: int, states: list, batch: int | None, move: Move, estimate: Callable
    ) -> Iterate | Codes:
        H, W = states
        if block == CODES:
            return self._update_codes(H.now, W, batch, move)
        H = super().update(block, states, batch, move, estimate)
        return H if self.stochastic else self._revive(H, W.terms.target)

    def _update_codes(self, H: np.ndarray, W: Codes, batch: int | None, move: Move) -> Codes:
        share, inertial = min(move.size, 1.0), self.plan.code_inertia
        if self.stochastic:  # The step size tames noise, and the codes' gradient has none.
            move = move._replace(size=1.0) if inertial else Move()
        solve = self.code_tol if self._solving else None
        order, forget = self.W.order(self.shuffle), batch not in W.moving
        visit = Visit(self.loss, self.W, order, Factor(H), move, solve, forget, inertial)
        shards, summary = self._visit(W.shards, visit, batch)
        self.history.passes += 0.5 / self._weight(batch)
        metric = summary.curvature
        if batch is not None:
            # With the step size as its weight, no step overshoots the batch's own minimum.
            metric = (1 - share) * W.metric + share * self.n_batches * metric
        values: dict[int | None, float] = {
            key: old for key, old in W.values.items() if key is not None
        }
        values[batch] = summary.value
        return Codes(shards, visit, batch, summary.terms, metric, values, W.moving | {batch})

    def _revive(self, H: Iterate, target: np.ndarray) -> Iterate:
        """Make a component that no sample uses a near copy of the busiest, to share its samples.

        Under a limit on the codes it would otherwise never be chosen again. The objective does
        not change, as long as H has no penalty.
        """
        of_H, of_W = self.H.penalty, self.W.penalty
        if of_W.limit is None or of_H.l1 or of_H.l2 or self.H.bregman != "gram":
            return H
        unused = np.flatnonzero(~target.any(axis=1))
        if not (unused >= of_H.n_fixed).any():
            return H
        busiest = np.einsum("kj,kj->k", target, H.now).argmax()
        jitter = np.random.default_rng(self.shuffle or 0).uniform(0.95, 1.05, H.now.shape[1])
        revived = H.now.copy()
        revived[unused[-1]] = of_H.project((H.now[[busiest]] * jitter).astype(revived.dtype))
        return Iterate.at(revived)

    def revise(self, epoch: int, stalled: bool) -> bool:
        if self.shuffle is not None:
            self.shuffle = (self.shuffle + 1) % _ORDERS
        memory = self.source.memory
        self._solving = memory is not None and epoch % memory == memory - 1
        if self.tightening is None:
            return self._solving
        self.tightening.advance(epoch, stalled)
        self.final = self.tightening.done
        return self._limit(self.tightening.limits) or self._solving

    def progress_scale(self, objective: float) -> float:
        return self.loss.progress_scale(objective, self.squared_norm, self.plan.tol)
