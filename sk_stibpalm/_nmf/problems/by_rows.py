"""NMF on shards of rows, with full gradients or with minibatches.

A term of the sum is a row of X, and it involves only that row's code. So a batch's codes have an
exact gradient, and only H uses the gradient estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._solver import Iterate, StepParameters
from ..data.rows import Factor
from ..geometries import GradientTerms, Stepped
from ..starts import Start
from .base import Sharded
from .blocks import CODES, COMPONENTS, GramBlock
from .codes import CodeStep, Sums, update_codes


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
