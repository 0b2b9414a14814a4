"""X as the solver sees it."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..._runtime.memory import memory_limit
from ..._solver import (
    WINDOW,
    Geometry,
    History,
    Iterate,
    PlateauCriterion,
    Problem,
    StepParameters,
    lipschitz_geometry,
)
from ..constraints import Constraint
from ..data.rows import once
from ..data.sources import SHARD, Data, Source
from ..data.units import Units
from ..init import Start
from ..kernels.dense import squared_sines
from ..kernels.sparse import padded_rank
from ..losses import Frobenius, Loss
from ..updates import GradientTerms, Gram, Multiplicative, Stepped, SweepOrders


@dataclass
class WorkingData:
    """X in working units, and the loss on it. Any number of runs can share it, at once too."""

    data: Data
    units: Units
    loss: Loss
    rank: int
    n_batches: int
    table: int  # The numbers, for each component, in SAGA's table of gradients.
    pass_cost: int  # In steps on a sketch of X, or 0 if the runs keep none.

    @once
    def source(self) -> Source:
        self.check_memory()
        data, read = self.data, self.units.reader(self.data, True)
        # Entries with weights are held as two arrays, which together may take the room of X.
        large = data.has_weight_array and not data.stats.sparse and data.stats.n_stored > SHARD // 4
        wasteful = large and 2 * np.dtype(self.units.dtype).itemsize > data.dtype.itemsize
        return data.shard(read, self.loss.expense * self.rank, self.n_batches, not wasteful)

    @once
    def baseline(self) -> float:
        """The loss of a fit that has learned nothing."""
        return self.source.total(self.loss.baseline)

    @property
    def copies(self) -> int:
        """About as many copies of W as a run holds."""
        return 10 if self.pass_cost else 6

    def release(self) -> None:
        """Free the working copies of X. They are made again if they are needed."""
        vars(self).pop("source", None)

    def in_users_units(self, H: np.ndarray) -> np.ndarray:
        return np.multiply(H, self.units.of_H, dtype=np.float64)

    def check_memory(self) -> None:
        """Refuse a rank whose working arrays exceed the machine's memory."""
        data, rank = self.data, self.rank
        n_samples, n_features = 0 if data.remote else data.shape[0], data.shape[1]
        numbers = self.copies * (n_samples + 2 * n_features) + 8 * rank + self.table
        numbers *= rank
        if data.stats.sparse:  # The packed copies, with their padding: H, and each shard's sum.
            numbers += padded_rank(rank) * (3 * n_features + 2 * n_samples)
        numbers += self.loss.curvature_size(rank) * n_features
        needed, present = numbers * np.dtype(self.units.dtype).itemsize, memory_limit()
        if needed > present:
            cure = "Lower n_components" + (", or raise batch_size." if self.table else ".")
            raise ValueError(
                f"n_components={rank} needs about {needed / 2**30:.3g} GiB for data of shape "
                f"{data.shape}, and the limit is this process's {present / 2**30:.3g} GiB. {cure}"
            )


# When a factorisation has converged.


# At tol = 1e-4, the components are at rest when they turn by less than this in an epoch: in
# radians, as the root of the mean square. A close fit defines them sharply, and they then creep
# far along valleys that the objective hardly shows. So the angle follows the share of the
# baseline that is left.
_TURN_PER_SHARE, _LEAST_TURN, _MOST_TURN = 0.7, 8e-4, 7e-3


class Settled(PlateauCriterion[np.ndarray, object]):
    """The objective has flattened, and the components have stopped turning.

    The objective flattens long before they do, and it is the components that people read.
    """

    def __init__(self, tol: float, scale: Callable[[float], float], baseline: float) -> None:
        super().__init__(tol, scale)
        self.components: deque[np.ndarray] = deque(maxlen=WINDOW + 1)
        self.baseline, self.pace = baseline, 1.0

    def observe(
        self, H: np.ndarray, W: object, objective: float, pace: float, span: float = 1
    ) -> None:
        if span > 1:
            # A sketch holds only what the fit explains. In a loose fit its steps say little about
            # the end, and counted in full they would stop it on a plateau.
            left = min(max(objective, 0) / (self.baseline or 1.0), 1)
            span = 1 + (span - 1) * (1 - math.sqrt(left)) ** 2
        super().observe(H, W, objective, pace, span)
        if not self.components:
            squared_sines(H[:1], H[:1])  # It compiles now, and not late in some later fit.
        self.components.append(H)
        self.pace = pace

    @property
    def met(self) -> bool:
        if not self.stalled:
            return False
        left = self.objectives[-1] / (self.baseline or 1.0)
        angle = min(max(_TURN_PER_SHARE * left, _LEAST_TURN), _MOST_TURN)
        # Near a minimum the objective is quadratic in the angle.
        allowed = self.window * self.pace * angle * math.sqrt(self.tol / 1e-4)
        first, last = self.components[-len(self.objectives)], self.components[-1]
        return math.sqrt(squared_sines(first, last) / len(last)) <= allowed


# How one factor is stepped: its constraint, and one class for each kind of geometry.


# The solver's numbers for the two blocks.
COMPONENTS, CODES = 0, 1
Estimate = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Block(ABC):
    """Small, as that of W travels to every shard."""

    index: int
    rank: int
    sweeps: int  # Of HALS, in each step.
    constraint: Constraint
    loss: Loss

    def limited(self, limit: int | None) -> "Block":
        return replace(self, constraint=self.constraint.limited(limit))

    def order(self, orders: SweepOrders) -> np.ndarray:
        return orders(self.rank, self.sweeps, self.constraint.fused.n_fixed)

    @abstractmethod
    def step(
        self, x: Iterate, terms: GradientTerms, move: StepParameters, order: np.ndarray
    ) -> Stepped:
        """One update of a factor whose exact terms are known."""

    @abstractmethod
    def estimated_step(
        self,
        x: Iterate,
        lhs: np.ndarray,
        estimate: Estimate,
        move: StepParameters,
        order: np.ndarray,
    ) -> Iterate:
        """One update of a factor whose gradient comes from an estimator."""


@dataclass(frozen=True)
class QuadraticBlock(Block):
    loss: Frobenius

    @abstractmethod
    def geometry(self, lhs: np.ndarray, order: np.ndarray) -> Geometry: ...

    def estimated_step(
        self,
        x: Iterate,
        lhs: np.ndarray,
        estimate: Estimate,
        move: StepParameters,
        order: np.ndarray,
    ) -> Iterate:
        return move.apply(x, estimate, self.geometry(lhs, order).step)


@dataclass(frozen=True)
class GramBlock(QuadraticBlock):
    def geometry(self, lhs: np.ndarray, order: np.ndarray) -> Gram:
        return self.loss.geometry(lhs, self.constraint, order, self.index == CODES)

    def step(
        self, x: Iterate, terms: GradientTerms, move: StepParameters, order: np.ndarray
    ) -> Stepped:
        return self.geometry(terms.lhs, order).advance(x, terms.rhs, move)


@dataclass(frozen=True)
class PlainBlock(QuadraticBlock):
    """The paper's geometries, "euclidean" and "quartic"."""

    bregman: str

    def geometry(self, lhs: np.ndarray, order: np.ndarray) -> Geometry:
        lipschitz = self.loss.lipschitz(lhs)
        return lipschitz_geometry(self.bregman, self.index, lipschitz, self.constraint.prox)

    def step(
        self, x: Iterate, terms: GradientTerms, move: StepParameters, order: np.ndarray
    ) -> Stepped:
        geometry = self.geometry(terms.lhs, order)
        return Stepped(move.apply(x, lambda point: self.loss.gradient(terms, point), geometry.step))


@dataclass(frozen=True)
class MultiplicativeBlock(Block):
    geometry: Multiplicative

    def step(
        self, x: Iterate, terms: GradientTerms, move: StepParameters, order: np.ndarray
    ) -> Stepped:
        parts = GradientTerms(self.loss.product(terms.lhs, x.current), terms.rhs)
        return Stepped(self.geometry.advance(self.constraint, x, parts, move))

    def estimated_step(
        self,
        x: Iterate,
        lhs: np.ndarray,
        estimate: Estimate,
        move: StepParameters,
        order: np.ndarray,
    ) -> Iterate:
        plus = self.loss.product(lhs, x.current)
        return self.geometry.advance(
            self.constraint, x, GradientTerms(plus, plus - estimate(x.current)), move
        )


# What every form of the problem has, and how a fit enters and leaves it.


Y = TypeVar("Y")


class Limits(NamedTuple):
    """The most non-zeros in a component, and in a code."""

    H: int | None
    W: int | None


@dataclass
class Factorization(Problem[np.ndarray, Y]):
    work: WorkingData
    H: Block
    W: Block
    history: History
    orders: SweepOrders
    tol: float
    code_tol: float  # For codes that are solved, and not stepped.

    @property
    def limits(self) -> Limits:
        return Limits(self.H.constraint.fused.limit, self.W.constraint.fused.limit)

    def limited(self, limits: Limits) -> "Factorization":
        return replace(self, H=self.H.limited(limits.H), W=self.W.limited(limits.W))

    def tolerance_scale(self, objective: float) -> float:
        return self.work.loss.tolerance_scale(objective, self.work.baseline, self.tol)

    @abstractmethod
    def enter(self, start: Start) -> tuple[np.ndarray, Y]:
        """The solver's two blocks at `start`."""

    @abstractmethod
    def leave(self, W: Y) -> list:
        """An Iterate at rest for each shard, from the solver's second block."""

    def _feasible(self, start: Start) -> Start:
        """The start within the constraints, so that the guard compares like with like."""
        H, on_W = self.H.constraint.project(start.H, 1.0), self.W.constraint
        if start.codes is None or (H is start.H and on_W.fused.complete):
            return Start(H, start.codes)
        # The codes make up for any change in the length of a component.
        along, square = (np.einsum("kj,kj->k", H, A, dtype=np.float64) for A in (start.H, H))
        lengths = np.divide(along, square, out=np.ones(len(H)), where=square > 0)
        return Start(H, self.work.source.apply(_imposed, start.codes, on_W, lengths))


def _imposed(W: Iterate, constraint: Constraint, lengths: np.ndarray) -> Iterate:
    return Iterate.at(constraint.project(W.current * lengths[:, None].astype(W.current.dtype), 1.0))


@dataclass
class Sharded(Factorization[Y]):
    """Each shard keeps its own codes, which move once in a pass."""

    first_move: StepParameters | None = None  # Of the codes, before H has moved.
    solve_every: int | None = None  # The codes are solved afresh in every so many epochs.
    _solve = None  # The tol to which they are solved in this epoch, if they are.

    def gradient(self, block: int, H: np.ndarray, W: Y, batch: int | None) -> np.ndarray:
        raise NotImplementedError("An exact gradient is formed within the step that uses it.")

    def on_epoch_begin(self, epoch: int) -> bool:
        self.orders.advance()
        due = self.solve_every is not None and (epoch + 1) % self.solve_every == 0
        self._solve = self.code_tol if due else None
        return due

    def stopping_criterion(self, tol: float) -> PlateauCriterion:
        return Settled(tol, self.tolerance_scale, self.work.baseline)
