"""NMF under the Frobenius loss, with steps on a `sketch` between the passes over X."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._solver import InertialWeights, Iterate, Momentum, StepParameters
from ..constraints import Constraint
from ..data.rows import Factor, Rows
from ..loops.hals import Sweeps
from ..loops.sketch import sketched_step
from ..starts import Start
from .base import Sharded
from .blocks import CODES, COMPONENTS, GramBlock
from .codes import CodeStep, stepped_codes
from .sketch import Basis, Sketch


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
