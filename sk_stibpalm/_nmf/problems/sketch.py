"""What the products of the last two passes tell of X, so that further steps need no pass.

A pass gives the targets P = H0 X' and Q = W0 X. Nyström's sketch L = P' (W0 P')^-1 Q equals X on
the spans of H0 and of W0. As a control variate it gives H X' = P + (H - H0) L' for a nearby H.

L knows nothing of the residual, which drives the slow end of a fit. But the factors keep moving
in one direction, and along their last move the change in the targets is known exactly. So that
part of a new move follows this secant, and only the rest follows L. All of this holds with the
two factors exchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._runtime.threads import parallel_map
from ..._solver import InertialWeights, Iterate, Momentum, StepParameters
from ..constraints import Constraint
from ..data.rows import Factor, Rows
from ..init import Start
from ..kernels.dense import part_of
from ..kernels.hals import Sweeps, sketched_step
from .base import CODES, COMPONENTS, GramBlock, Sharded
from .batch import CodeStep, stepped_codes

# Directions in which W0 P' is under this share of its size are rounding, or beyond the rank of X.
_SINGULAR = 1e-6
# The secant is shortened by about this share, as the moves of the components are not independent.
_DAMPING = 0.05
# Fewer entries of a factor are not worth a thread.
_LEAST_PART = 1 << 16


class Basis(NamedTuple):
    """One factor, or a shard's part of it, at the last pass, and what is known there."""

    anchor: np.ndarray
    stack: np.ndarray  # The previous target, the target, and the move between the two anchors.
    sample_weight: np.ndarray | None  # Of its items, in every sum.

    @classmethod
    def at(
        cls, factor: Factor, rhs: np.ndarray, previous: "Basis | None"
    ) -> tuple["Basis", np.ndarray]:
        """And the last move's *probe*: its products with the target and with the last move."""
        x, sample_weight = factor.array, factor.sample_weight
        old, old_target = (previous.anchor, previous.rhs) if previous else (x, rhs)
        (rank, length), stack = x.shape, np.empty((3 * len(x), x.shape[1]), x.dtype)
        step = max(part_of(length), _LEAST_PART // rank)

        def fill(start: int) -> np.ndarray:
            part, own = slice(start, start + step), stack[:, start : start + step]
            own[:rank], own[rank : 2 * rank] = old_target[:, part], rhs[:, part]
            move = np.subtract(x[:, part], old[:, part], out=own[2 * rank :])
            return (move if sample_weight is None else move * sample_weight[part]) @ own[rank:].T

        probe = np.sum(parallel_map(fill, range(0, length or 1, step)), axis=0)
        return cls(x, stack, sample_weight), probe

    @property
    def rhs(self) -> np.ndarray:
        return self.stack[len(self.anchor) : 2 * len(self.anchor)]


class Sketch(NamedTuple):
    """What a pass leaves, beside the bases that stay with the shards."""

    basis: Basis  # Of H.
    to_components: np.ndarray  # The response of the target of W to a move of H.
    to_codes: np.ndarray

    @classmethod
    def of(cls, basis: Basis, core: np.ndarray, grams: tuple, probes: tuple) -> "Sketch":
        """`core` is W0 X H0'. The Gram matrices and the last moves' probes are of H and of W."""
        # A damped inverse of W0 X H0', whatever the scales of the components.
        rows, columns = _reciprocal_lengths(grams[1]), _reciprocal_lengths(grams[0])
        core = core * rows[:, None] * columns
        square = core.T @ core
        inverse = _solve(square, _SINGULAR**2 * square.trace(), core.T) * columns[:, None] * rows
        return cls(basis, _response(inverse.T, probes[0]), _response(inverse, probes[1]))


def _response(inverse: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The matrix that turns the probe of one factor's move into the shift of the other's target.

    `inverse` is that of the factor's anchor times its target, and `last` probes its last move.
    """
    rank = len(last)
    along, moves = last[:, :rank], last[:, rank:].astype(np.float64)
    scales = _reciprocal_lengths(moves)
    secant = _solve(moves * scales[:, None] * scales, _DAMPING, np.diag(scales)) * scales[:, None]
    out = np.zeros((2 * rank, 2 * rank))
    out[:rank, rank:], out[rank:, :rank] = inverse, -secant
    out[rank:, rank:] = secant - secant @ (along @ inverse)
    return out


def _reciprocal_lengths(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(gram.diagonal())
    return np.divide(1, lengths, out=np.zeros(len(gram)), where=lengths > 0)


def _solve(square: np.ndarray, ridge: float, right: np.ndarray) -> np.ndarray:
    """Zeros if `square` is zero or has overflowed, which leaves the targets as they are."""
    square.flat[:: len(square) + 1] += ridge
    solution, failed = lapack.dposv(square, right)[1:]
    return np.zeros_like(right) if failed else solution


# NMF under the Frobenius loss, with steps on a `sketch` between the passes over X.


class Moments(NamedTuple):
    """What the other factor needs to know of one that has stepped. They add up over shards."""

    gram: np.ndarray
    probe: np.ndarray
    value: float


class Components(NamedTuple):
    x: Iterate
    moments: Moments | None = None

    @property
    def current(self) -> np.ndarray:
        return self.x.current

    def restarted(self) -> "Components":
        return Components(self.x.restarted())


class SketchedCodes(NamedTuple):
    shards: list  # An Iterate and a Basis with each.
    moments: Moments  # Its value is the objective, without the penalty on H.
    sketch: Sketch
    resting: bool = False

    @property
    def current(self) -> "SketchedCodes":
        return self

    def restarted(self) -> "SketchedCodes":
        return self._replace(resting=True)


class _Step(NamedTuple):
    """It treats both factors alike."""

    sweeps: Sweeps
    weights: InertialWeights
    shift: np.ndarray

    def __call__(self, x: Iterate, basis: Basis) -> tuple[Iterate, Moments]:
        new, gram, probe, along = sketched_step(self.sweeps, x, self.weights, self.shift, basis)
        return Iterate(new, x.current, x.previous), Moments(gram, probe, -along)


def _step_task(
    _: None, shard: tuple, step: _Step, on_W: Constraint, forget: bool
) -> tuple[tuple, Moments]:
    W, (gram, probe, value) = step(shard[0].restarted() if forget else shard[0], shard[1])
    return (W, shard[1]), Moments(
        gram, probe, value + on_W.on_codes(Factor(W.current, shard[1].sample_weight))
    )


class _PassSums(NamedTuple):
    moments: Moments  # With the probe of the last move.
    rhs: np.ndarray
    core: np.ndarray


def _pass_task(rows: Rows, shard: tuple | None, update: CodeStep) -> tuple[tuple, _PassSums]:
    loss, (W, previous) = update.block.loss, shard or (None, None)
    W, terms, _ = stepped_codes(rows, W, update)
    terms = terms or loss.code_terms(rows, W.current, update.H)
    gram, rhs, value = loss.summarize(
        rows, now := Factor(W.current, rows.sample_weight), update.H, terms
    )
    basis, probe = Basis.at(now, terms.rhs, previous)
    moments = Moments(gram, probe, value + update.block.constraint.on_codes(now))
    return (W, basis), _PassSums(moments, rhs, now.weighted_by_sample.array @ terms.rhs.T)


class Sketched(Sharded[SketchedCodes]):
    """For constraints that a compiled sweep applies to each item alone."""

    H: GramBlock
    W: GramBlock

    def enter(self, start: Start) -> tuple[np.ndarray, SketchedCodes]:
        self.rounding = float(np.finfo(start.H.dtype).eps) / 2 * self.work.baseline
        self.max_steps = 4 * self.work.pass_cost
        H, codes = self._feasible(start)
        shards = codes and self.work.source.apply(lambda W: (W, None), codes)
        return H, self._pass(Factor(H), shards, None, self.first_move)

    def leave(self, W: SketchedCodes) -> list:
        return self.work.source.apply(lambda shard: shard[0].restarted(), W.shards)

    def start(self, block: int, value: np.ndarray | SketchedCodes) -> Components | SketchedCodes:
        return value if isinstance(value, SketchedCodes) else Components(Iterate.at(value))

    def objective(self, H: np.ndarray, W: SketchedCodes) -> float:
        return W.moments.value + self.H.constraint.value(H)

    def update(
        self, block: int, states: list, batch: int | None, move: StepParameters, estimate: Callable
    ) -> Components | SketchedCodes:
        H, W = states
        if block == COMPONENTS:
            self.orders.advance()
            return Components(*self._step(self.H, W.moments, W.sketch, move)(H.x, W.sketch.basis))
        self.history.passes += 1
        atoms = Factor(H.current)
        atoms.gram = H.moments.gram
        return self._pass(atoms, W.shards if self._solve is None else None, W, move)

    def on_epoch_end(self, accepted: bool) -> None:
        doubled = min(2 * self.max_steps or 1, 4 * self.work.pass_cost)
        self.max_steps = doubled if accepted else self.max_steps // 2

    def surrogate_steps(
        self, states: list, objective: float, momentum: Momentum, step_size: float
    ) -> tuple[list, float]:
        """Step on the sketch while a step gains about as much for its cost as the epoch does."""
        first, best, duration = objective, 0.0, 1.0
        for count in range(self.max_steps):
            move = StepParameters(momentum.weights(0, 0), step_size)
            H, W = self.update(COMPONENTS, states, None, move, NotImplemented), states[1]
            assert isinstance(H, Components) and H.moments is not None
            step = self._step(self.W, H.moments, W.sketch, move), self.W.constraint, W.resting
            shards, sums = self.work.source.map_states(_step_task, W.shards, *step)
            value = self.work.baseline + sums.value + np.vdot(sums.gram, H.moments.gram) / 2
            W = SketchedCodes(shards, sums._replace(value=value), W.sketch)
            gain = objective - self.objective(H.current, W)
            if not gain > -self.rounding:
                momentum.on_rejected(repeatedly=False)
                return [state.restarted() for state in states], duration
            states, objective, best = [H, W], objective - gain, max(best, gain)
            duration += 2 * (gain / best if gain > self.rounding else 1)
            momentum.on_accepted()
            average = (first - objective) / (self.work.pass_cost + count)
            if gain <= max(self.rounding, 0.75 * average):
                break
        return states, duration

    def _step(
        self, block: GramBlock, other: Moments, sketch: Sketch, move: StepParameters
    ) -> _Step:
        response = sketch.to_components if block.index == CODES else sketch.to_codes
        shift = (other.probe @ response).astype(self.work.units.dtype)
        sweeps = block.geometry(other.gram, block.order(self.orders)).sweeps(move.size)
        return _Step(sweeps, move.weights, shift)

    def _pass(
        self, H: Factor, shards: list | None, W: SketchedCodes | None, move: StepParameters | None
    ) -> SketchedCodes:
        """Step the codes on X itself, or solve them if there are none, and sketch X there."""
        source, solve = self.work.source, self.code_tol if shards is None else None
        update = CodeStep(self.W, self.W.order(self.orders), H, move, solve, W is None or W.resting)
        previous = W.sketch.basis if W and shards else None
        found: _PassSums
        shards, found = source.map(_pass_task, shards or source.blank, source.shards, update)
        basis, probe = Basis.at(H, found.rhs, previous)
        sums = found.moments
        sketch = Sketch.of(basis, found.core, (H.gram, sums.gram), (probe, sums.probe))
        return SketchedCodes(shards, sums._replace(probe=np.zeros_like(sums.probe)), sketch)
