"""What every form of the problem has, and how a fit enters and leaves it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..._solver import History, Iterate, PlateauCriterion, Problem, StepParameters
from ..constraints import Constraint
from ..geometries import SweepOrders
from ..starts import Start
from .blocks import Block
from .stopping import Settled
from .working import WorkingData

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
