"""scikit-learn's order of updates, and its two stopping rules."""

import math
from collections.abc import Callable

import numpy as np

from ...._solver import Iterate, PlateauCriterion, StepParameters
from ...data.rows import Factor, Rows
from ...kernels.hals import Sweeps
from ...problems.base import GramBlock
from ...problems.batch import ByRows, Codes, CodeStep, Sums, update_codes
from ...updates import Gram, Stepped, SweepOrders


class DrawnOrders(SweepOrders):
    """A new draw for every sweep."""

    def __init__(self, rng: np.random.RandomState) -> None:
        super().__init__(None)
        self.rng = rng

    def __call__(self, rank: int, sweeps: int, n_fixed: int) -> np.ndarray:
        return self.rng.permutation(rank).astype(np.intp)


class _ClassicGram(Gram):
    def sweeps(self, size: float) -> Sweeps:
        """They measure the violation, and a row that has no partner stays as it is."""
        return super().sweeps(size)._replace(idle=1.0, measures=True)


class ClassicGramBlock(GramBlock):
    def geometry(self, lhs: np.ndarray, order: np.ndarray) -> Gram:
        usual = super().geometry(lhs, order)
        return _ClassicGram(**vars(usual)) if type(usual) is Gram else usual


def _update_ahead(rows: Rows, W: Iterate, update: CodeStep) -> tuple[Iterate, Sums]:
    block, order, H, move, solve = update[:5]
    if move is None or solve is not None:
        return update_codes(rows, W, update)
    old, before = W.current, block.loss.measure_codes(rows, Factor(W.current), H)
    W, violation = block.step(W, before.terms, move, order)
    terms = block.loss.component_terms(rows, Factor(W.current), H)
    sums = Sums(*terms, before.value, block.constraint.value(old), violation)
    return Iterate(W.current, old, old), sums


class CodesAhead(ByRows):
    """scikit-learn moves W and then H. So here the codes run half an epoch ahead.

    They are measured before they move, and the result is their previous iterate.
    """

    _task = staticmethod(_update_ahead)

    def leave(self, W: Codes) -> list:
        return self.work.source.apply(lambda own: Iterate.at(own.previous), W.shards)

    def stopping_criterion(self, tol: float) -> PlateauCriterion:
        return _Rule(tol, self.tolerance_scale, self._stalled)

    def _stalled(self, epoch: int, W: Codes) -> bool:
        raise NotImplementedError


class _Rule(PlateauCriterion[np.ndarray, Codes]):
    def __init__(self, tol: float, scale: Callable, test: Callable[[int, Codes], bool]) -> None:
        super().__init__(tol, scale)
        self.test, self.epoch = test, 0

    def observe(
        self, H: np.ndarray, W: Codes, objective: float, pace: float, span: float = 1
    ) -> None:
        self.stalled, self.epoch = self.test(self.epoch, W), self.epoch + 1


class ProjectedGradient(CodesAhead):
    """Coordinate descent stops by the violation of an epoch's sweeps, against the first's."""

    violation = first = math.nan

    def _step_components(self, H: Iterate, W: Codes, move: StepParameters) -> Stepped:
        stepped, units = super()._step_components(H, W, move), self.work.units
        self.violation = stepped.violation + W.sums.violation * (units.of_H / units.of_W)
        return stepped

    def _stalled(self, epoch: int, W: Codes) -> bool:
        self.first = self.violation if epoch == 1 else self.first
        return self.violation <= self.tol * self.first


class TenEpochs(CodesAhead):
    """Multiplicative updates stop by ten epochs' gain in error, against the error at the start."""

    first = previous = math.nan

    def _stalled(self, epoch: int, W: Codes) -> bool:
        if epoch % 10 or not self.tol:
            return False
        error, previous = math.sqrt(max(W.sums.loss, 0.0)), self.previous
        self.first, self.previous = self.first if epoch else error, error
        return epoch > 0 and (previous - error < self.tol * self.first or error == 0)
