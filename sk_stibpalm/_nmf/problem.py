"""NMF as a problem for the solver, on shards of rows.

A term of the sum is a row of X, and it involves only that row's code. So a batch's codes
have an exact gradient, and one visit to a shard both steps its codes and summarises what H
needs to know. Only H uses the gradient estimator.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._solver import Geometry, History, Iterate, Move, Problem
from .data.rows import Factor, Rows
from .data.source import Source
from .losses import Terms
from .model import Model, tightened

# The sweeps' orders repeat after this many epochs, which keeps them in a cache.
_ORDERS = 64
_STAGES = 11


@dataclass(frozen=True)
class Visit:
    """What to do with a shard's codes: `move` them, solve them `afresh`, or neither."""

    model: Model
    H: Factor
    move: Move | None = None
    afresh: bool = False
    forget: bool = False  # Drop the earlier iterates first.
    inertial: bool = True  # Keep them afterwards.


def visit_shard(rows: Rows, W: Iterate, visit: Visit) -> tuple[Iterate, tuple]:
    """The shard's new codes, and its terms for H and share of the objective."""
    model, H, terms = visit.model, visit.H, None
    if visit.afresh:
        codes, terms = model.solve_codes(rows, H)
        W = Iterate.at(codes)
    elif visit.move is not None:
        W, terms = model.step_codes(rows, W.at_rest() if visit.forget else W, H, visit.move)
    curvature, target, value = model.loss.summarize(rows, Factor(W.now), H, terms)
    value += model.penalties[1].value(W.now)
    return W if visit.inertial else W.at_rest(), (curvature, target, value)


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


@dataclass
class Tightening:
    """The limits on non-zeros fall in stages from `loose` to `tight`, by the epoch `last`.

    Components that may first grow dense find far better supports than those constrained
    from the start. The stages shrink towards the end, where each entry matters most.
    """

    loose: tuple[int | None, ...]
    tight: tuple[int | None, ...]
    last: int
    stage: int = 0

    @property
    def limits(self) -> list[int | None]:
        progress = 1 - (1 - self.stage / _STAGES) ** 2
        return [
            tight if loose is None or tight is None else tightened(loose, tight, progress)
            for loose, tight in zip(self.loose, self.tight, strict=True)
        ]

    def advance(self, epoch: int, stalled: bool) -> None:
        """The dense fit gets the first 40% of the epochs. A stage that stalls ends early."""
        share = epoch / self.last if self.last else 1.0
        due = int((share - 0.4) / 0.6 * (_STAGES - 1) + 1 + 1e-9)
        self.stage = min(max(self.stage + stalled, due), _STAGES)


@dataclass
class Factorization(Problem):
    source: Source
    model: Model
    history: History
    squared_norm: float
    tol: float
    n_batches: int = 1
    stochastic: bool = False
    code_inertia: bool = True
    tightening: Tightening | None = None

    def __post_init__(self) -> None:
        # A batch's codes are an epoch old, so they move first.
        self.blocks = (1, 0) if self.stochastic else (0, 1)
        self._afresh = False

    def first_codes(self, H: np.ndarray, shards: list | None, move: Move | None = None) -> Codes:
        """The state of W at the given codes, or at the best ones for H."""
        visit = Visit(self.model, Factor(H), move, afresh=shards is None, inertial=False)
        shards, terms, value = self._visit(shards or self.source.blank, visit, None)
        return Codes(shards, visit, None, terms, terms.curvature, {None: value})

    def _visit(self, shards: list, visit: Visit, batch: int | None) -> tuple[list, Terms, float]:
        chosen = self.source.shards
        chosen = chosen if batch is None else chosen[batch :: self.n_batches]
        if visit.afresh:  # On a cluster, the new codes must not descend from the old.
            shards = [None if at in chosen else state for at, state in enumerate(shards)]
        shards, (curvature, target, value) = self.source.map(visit_shard, shards, chosen, visit)
        return shards, Terms(curvature, target), value

    def _weight(self, batch: int | None) -> int:
        return 1 if batch is None else self.n_batches

    def start(self, block: int, value: Any) -> Any:
        return value if block else Iterate.at(value)

    def objective(self, H: np.ndarray, W: Codes) -> float:
        return sum(W.values.values()) + self.model.penalties[0].value(H)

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
            terms = self._visit(W.shards, replace(W.visit, forget=True), batch)[1]
        return self.model.loss.gradient(terms, H, self._weight(batch))

    def geometry(self, block: int, H: np.ndarray, W: Codes, batch: int | None) -> Geometry:
        return self.model.geometry(0, W.metric, H)

    def update(
        self, block: int, states: list[Any], batch: int | None, move: Move, estimate: Callable
    ) -> Any:
        if block == 0:
            H = super().update(block, states, batch, move, estimate)
            return H if self.stochastic else self.model.revive(H, states[1].terms.target)
        H, W = states[0].now, states[1]
        share = min(move.size, 1.0)
        if self.stochastic:  # The step size tames noise, and the codes' gradient has none.
            move = move._replace(size=1.0) if self.code_inertia else Move()
        forget = batch not in W.moving
        visit = Visit(self.model, Factor(H), move, self._afresh, forget, self.code_inertia)
        shards, terms, value = self._visit(W.shards, visit, batch)
        self.history.passes += 0.5 / self._weight(batch)
        metric = terms.curvature
        if batch is not None:
            # With the step size as its weight, no step overshoots the batch's own minimum.
            metric = (1 - share) * W.metric + share * self.n_batches * metric
        values = {key: old for key, old in W.values.items() if key is not None} | {batch: value}
        return Codes(shards, visit, batch, terms, metric, values, W.moving | {batch})

    def revise(self, epoch: int, stalled: bool) -> bool:
        if self.model.shuffle is not None:
            self.model = replace(self.model, shuffle=(self.model.shuffle + 1) % _ORDERS)
        memory = self.source.memory
        self._afresh = memory is not None and epoch % memory == memory - 1
        if self.tightening is None:
            return self._afresh
        self.tightening.advance(epoch, stalled)
        self.final = self.tightening.stage == _STAGES
        limits = self.tightening.limits
        changed = limits != [penalty.limit for penalty in self.model.penalties]
        self.model = self.model.with_limits(*limits)
        return changed or self._afresh

    def progress_scale(self, objective: float) -> float:
        return progress_scale(objective, self.squared_norm, self.tol, self.model.loss.beta)


def progress_scale(objective: float, squared_norm: float, tol: float, beta: float = 2) -> float:
    """What the change in an epoch is compared with.

    A loose fit (text) has little to gain and gains it slowly, so under the Frobenius loss
    the scale runs from a quarter of the objective to, for a close fit, four times. It has a
    floor because on the way to an exact fit, relative progress never slows.
    """
    scale = objective
    if beta == 2:
        scale = min(4 * objective, math.sqrt(objective * squared_norm / 32))
    return scale + 1e-3 * tol * squared_norm
