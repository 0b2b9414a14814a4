"""NMF under the Frobenius loss, with cheap steps on a sketch of X between the passes over it.

A pass at the *anchors* W0 and H0 gives the right-hand sides P = H0 X' and Q = W0 X. Nyström's
sketch L = P' (W0 P')^-1 Q equals X on the spans of H0 and of W0. As a control variate it gives
H X' = P + (H - H0) L' for a nearby H.

L knows nothing of the residual, which drives the slow end of a fit. But the factors keep moving
in one direction, and along the move between the last two anchors, the change in P is known exactly.
So that part of a new move follows this secant, and only the rest follows L. All of this holds with
the two factors exchanged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._runtime.threads import parallel_map
from ..._solver import InertialWeights, Iterate, Momentum, StepParameters
from ..._types import Array
from ..constraints import Constraint
from ..data.rows import Factor, Rows
from ..data.sources import States
from ..init import Start
from ..kernels.dense import part_length
from ..kernels.hals import Subproblem, sweep_on_sketch
from ..updates import COMPONENTS, GramUpdate
from .base import Factorization
from .batch import CodeStep

# Directions in which W0 P' is under this share of its size are rounding, or beyond the rank of X.
_SINGULAR = 1e-6
# The secant is shortened by about this share, as the moves of the components are not independent.
_SECANT_DAMPING = 0.05
# Fewer entries of a factor are not worth a thread.
_MIN_ENTRIES_PER_THREAD = 1 << 16
# An epoch's steps on the sketch cost at most as much as this many passes.
_MAX_PASSES_WORTH = 4
# They go on while each gains this share of the epoch's average for its cost. It is under 1, as
# momentum is worth keeping.
_MIN_RELATIVE_GAIN = 0.75
# For the stopping criterion, the best of them counts as this many plain epochs, and the others by
# their gain. Fits then end at about the same objective with a sketch as without.
_BEST_STEP_EPOCHS = 2.0


class SketchBasis(NamedTuple):
    """What the last two passes tell about one factor, or about a shard's part of it.

    `vectors` is (3 rank, n_items): the previous right-hand side, the latest, and the move between
    the two anchors. The *projections* of any move are its products with the last two.
    """

    anchor: Array
    vectors: Array
    sample_weight: Array | None

    @classmethod
    def at(cls, x: Factor, rhs: Array, old: "SketchBasis | None") -> tuple["SketchBasis", Array]:
        """Return the basis at the new anchor x, and the projections of the move that led there."""
        anchor, weights, (rank, n_items) = x.array, x.sample_weight, x.array.shape
        old_anchor, old_rhs = (old.anchor, old.vectors[rank : 2 * rank]) if old else (anchor, rhs)
        vectors = np.empty((3 * rank, n_items), anchor.dtype)
        length = max(part_length(n_items), _MIN_ENTRIES_PER_THREAD // rank)

        def fill(start: int) -> Array:
            items, part = slice(start, start + length), vectors[:, start : start + length]
            part[:rank], part[rank : 2 * rank] = old_rhs[:, items], rhs[:, items]
            move = np.subtract(anchor[:, items], old_anchor[:, items], out=part[2 * rank :])
            return (move if weights is None else move * weights[items]) @ part[rank:].T

        projections = np.sum(parallel_map(fill, range(0, n_items or 1, length)), axis=0)
        return cls(anchor, vectors, weights), projections


def responses(
    core: Array, gram_H: Array, gram_W: Array, move_of_H: Array, move_of_W: Array
) -> tuple[Array, Array]:
    """Return how a move of H changes the right-hand side of W, and how one of W changes H's.

    The move's projections times such a (2 rank, 2 rank) matrix are the `correction` for
    `sweep_on_sketch`. `core` is W0 X H0'. The last two arguments are (rank, 2 rank): for each
    factor, the move between the last two anchors times the transpose of [right-hand side; move].
    """
    # A damped inverse of the core, whatever the scales of the components.
    rows, columns = _inverse_lengths(gram_W), _inverse_lengths(gram_H)
    core = core * rows[:, None] * columns
    square = core.T @ core
    inverse = _ridge_solve(square, _SINGULAR**2 * square.trace(), core.T) * columns[:, None] * rows
    return _response(inverse.T, move_of_H), _response(inverse, move_of_W)


def _response(inverse_core: Array, last: Array) -> Array:
    """Follow the secant along the `last` move, and Nyström's sketch for the rest."""
    rank = len(last)
    on_rhs, on_move = last[:, :rank], last[:, rank:].astype(np.float64)
    scales = _inverse_lengths(on_move)
    cosines = on_move * scales[:, None] * scales
    secant = _ridge_solve(cosines, _SECANT_DAMPING, np.diag(scales)) * scales[:, None]
    out = np.zeros((2 * rank, 2 * rank))
    out[:rank, rank:], out[rank:, :rank] = inverse_core, -secant
    out[rank:, rank:] = secant - secant @ (on_rhs @ inverse_core)
    return out


def _inverse_lengths(gram: Array) -> Array:
    lengths = np.sqrt(gram.diagonal())
    return np.divide(1, lengths, out=np.zeros(len(gram)), where=lengths > 0)


def _ridge_solve(matrix: Array, ridge: float, rhs: Array) -> Array:
    """Solve a system, or return zeros if it is zero or has overflowed. `matrix` is overwritten."""
    matrix.flat[:: len(matrix) + 1] += ridge
    _, solution, failed = lapack.dposv(matrix, rhs)
    return np.zeros_like(rhs) if failed else solution


class SketchedCodes(NamedTuple):
    """The solver's state of W, with the sketch from the last pass."""

    shards: States  # An Iterate and a SketchBasis with each.
    gram: Array
    projections: Array  # Of its move since the pass.
    objective: float  # Without the penalty on H.
    basis_of_H: SketchBasis
    response_to_H: Array
    response_to_W: Array
    has_momentum: bool = True

    @property
    def current(self) -> "SketchedCodes":
        return self

    def restarted(self) -> "SketchedCodes":
        return self._replace(has_momentum=False)


class SketchStep(NamedTuple):
    """The arguments of `sweep_on_sketch` that all items of a factor share."""

    gram: Array
    order: Array
    subproblem: Subproblem
    inertia: InertialWeights
    correction: Array


def _sweep(x: Iterate, basis: SketchBasis, step: SketchStep) -> tuple[Iterate, tuple]:
    """Step either factor on the sketch. Also return the three sums of `sweep_on_sketch`."""
    new, *sums = sweep_on_sketch(x, **step._asdict(), **basis._asdict())
    return Iterate(new, x.current, x.previous), tuple(sums)


def _sketch_task(_: None, shard: Any, on_W: Constraint, restart: bool, step: SketchStep) -> tuple:
    """Step a shard's codes on the sketch. The last report is their penalty less <W, rhs>."""
    W, basis = shard
    W, (gram, projections, dot) = _sweep(W.restarted() if restart else W, basis, step)
    penalty = on_W.weighted_value(Factor(W.current, basis.sample_weight))
    return (W, basis), (gram, projections, -dot + penalty)


def _pass_task(rows: Rows, shard: Any, code_step: CodeStep) -> tuple:
    """Update a shard's codes on X itself, and report its part of all that the sketch needs."""
    (W, old_basis), loss, H = shard or (None, None), code_step.loss, code_step.H
    W, code_terms, _ = code_step.apply(rows, W)
    code_terms = code_terms or loss.code_terms(rows, W.current, H)
    codes = Factor(W.current, rows.sample_weight)
    terms, value = loss.component_terms_and_value(rows, codes, H, code_terms)
    basis, projections = SketchBasis.at(codes, code_terms.rhs, old_basis)
    objective = value + code_step.update.constraint.weighted_value(codes)
    return (W, basis), (terms, projections, objective, codes.weighted.array @ code_terms.rhs.T)


class SketchProblem(Factorization[SketchedCodes]):
    """An epoch takes several steps of both factors on the sketch, one more of H, and a pass.

    The pass's exact objective shows how far the sketch can be trusted. The most steps on it are
    halved when the guard rejects an epoch, and doubled again when it accepts one.
    """

    update_H: GramUpdate
    update_W: GramUpdate

    def initial_blocks(self, start: Start) -> tuple[Array, SketchedCodes]:
        self.max_steps = _MAX_PASSES_WORTH * self.stage.pass_cost
        # The sketch cannot resolve smaller changes of the objective.
        self.rounding = float(np.finfo(start.H.dtype).eps) / 2 * self.work.baseline
        H, codes = self.feasible(start)
        shards = codes and self.work.source.apply(lambda W: (W, None), codes)
        return H, self._pass(Factor(H), shards, None, self.first_step)

    def final_codes(self, W: SketchedCodes) -> States:
        return self.work.source.apply(lambda shard: shard[0].restarted(), W.shards)

    def objective(self, H: Array, W: SketchedCodes) -> float:
        return W.objective + self.update_H.constraint.value(H)

    def on_epoch_end(self, accepted: bool) -> None:
        doubled = min(2 * self.max_steps or 1, _MAX_PASSES_WORTH * self.stage.pass_cost)
        self.max_steps = doubled if accepted else self.max_steps // 2

    def surrogate_steps(
        self, states: States, objective: float, momentum: Momentum, step_size: float
    ) -> tuple[States, float]:
        """Step on the sketch while that pays. Its own objective guards these steps."""
        (H, W), at_start, best_gain, equivalent_epochs = states, objective, 0.0, 1.0
        for count in range(self.max_steps):
            step = StepParameters(momentum.weights(COMPONENTS, count), step_size)
            new_H = self._step_components(H, W, step)
            new_W = self._step_codes(W, step)
            gain = objective - self.objective(new_H.current, new_W)
            if not gain > -self.rounding:
                momentum.on_rejected(repeatedly=False)
                return [H.restarted(), W.restarted()], equivalent_epochs
            momentum.on_accepted()
            H = new_H
            W = new_W
            objective = objective - gain
            best_gain = max(best_gain, gain)
            share_of_best = gain / best_gain if gain > self.rounding else 1
            equivalent_epochs += _BEST_STEP_EPOCHS * share_of_best
            average_gain = (at_start - objective) / (self.stage.pass_cost + count)
            if gain <= max(self.rounding, _MIN_RELATIVE_GAIN * average_gain):
                break
        return [H, W], equivalent_epochs

    def update(
        self,
        block: int,
        states: States,
        batch: int | None,
        step: StepParameters,
        estimate: Callable,
    ) -> Iterate | SketchedCodes:
        """End the epoch: H steps on the sketch once more, and then W steps in a pass over X."""
        H, W = states
        if block == COMPONENTS:
            return self._step_components(H, W, step)
        self.history.passes += 1
        components = Factor(H.current)
        components.gram = self.gram_of_H
        return self._pass(components, None if self.solves_codes else W.shards, W, step)

    def _sketch_step(
        self, update: GramUpdate, gram: Array, step: StepParameters, correction: Array
    ) -> SketchStep:
        order = self.orders.order_for(update)
        correction = correction.astype(self.work.units.dtype)
        return SketchStep(gram, order, update.subproblem(step.size), step.weights, correction)

    def _step_components(self, H: Iterate, W: SketchedCodes, step: StepParameters) -> Iterate:
        """Step H on the sketch, and keep the two sums that the next step of W needs."""
        self.orders.advance()
        on_H = self._sketch_step(self.update_H, W.gram, step, W.projections @ W.response_to_W)
        H, (self.gram_of_H, self.projections_of_H, _) = _sweep(H, W.basis_of_H, on_H)
        return H

    def _step_codes(self, W: SketchedCodes, step: StepParameters) -> SketchedCodes:
        """Step W on the sketch, and estimate the objective.

        That is ``|X|² / 2 - <W, rhs> + <W W', H H'> / 2``, plus the penalty on W.
        """
        correction = self.projections_of_H @ W.response_to_H
        on_W = self._sketch_step(self.update_W, self.gram_of_H, step, correction)
        shared = self.update_W.constraint, not W.has_momentum, on_W
        shards, sums = self.work.source.map_states(_sketch_task, W.shards, *shared)
        gram, projections, penalty_less_cross_term = sums
        value = self.work.baseline + penalty_less_cross_term + np.vdot(gram, self.gram_of_H) / 2
        return W._replace(
            shards=shards, gram=gram, projections=projections, objective=value, has_momentum=True
        )

    def _pass(
        self, H: Factor, shards: States | None, W: SketchedCodes | None, step: StepParameters | None
    ) -> SketchedCodes:
        """Step the codes on X itself, or solve them if there are none, and sketch X there."""
        solve_tol = self.code_tol if shards is None else None
        restart = not (W and W.has_momentum)
        order = self.orders.order_for(self.update_W)
        old_basis = W.basis_of_H if W and shards else None
        code_step = CodeStep(self.work.loss, self.update_W, order, H, step, solve_tol, restart)
        shards, sums = self.work.source.map(_pass_task, shards, code_step)
        terms, move_of_W, objective, core = sums
        basis, move_of_H = SketchBasis.at(H, terms.rhs, old_basis)
        sketch = basis, *responses(core, H.gram, terms.lhs, move_of_H, move_of_W)
        return SketchedCodes(shards, terms.lhs, np.zeros_like(move_of_W), objective, *sketch)
