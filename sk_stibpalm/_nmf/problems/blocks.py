"""How one factor is stepped: its constraint, and one class for each kind of geometry."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._solver import Geometry, Iterate, StepParameters, lipschitz_geometry
from ..constraints import Constraint
from ..geometries import GradientTerms, Gram, Multiplicative, Stepped, SweepOrders
from ..losses import Frobenius, Loss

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
