"""All that makes solver="cd" and "mu" give scikit-learn's own numbers.

That is its order of updates, its two stopping rules, its absolute epsilons and its random draws.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import RandomState
from scipy.linalg import lapack

from .._solver import Iterate, PlateauCriterion, StepParameters
from .._types import Array, Precision, Seed
from .data.rows import Factor, Rows
from .data.sources import Data, States
from .data.units import Units
from .init import OVERSAMPLING, Start, StartInput, generator, nndsvd_start, random_start
from .kernels.beta import MultiplicativeRule
from .losses import Beta, Loss
from .losses.base import TINY
from .problems.batch import BatchProblem, CodeStep, PassSums, ShardedCodes, update_codes
from .updates import COMPONENTS, GramUpdate

# scikit-learn's least fitted value, and the entry of a factor that it flushes to zero.
_EPSILON, _FLUSH = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# Where the largest value of X is under this, that epsilon would ruin the fit, and is scaled with X.
_TINY_DATA = 1e-4
# Outside this range of X's largest value, NNDSVD's threshold would take all, or its fill overflow.
_NNDSVD_RANGE = 1e-6, 1e24


def sklearn_loss(loss: Loss, data: Data, units: Units) -> Loss:
    """Give a beta-divergence scikit-learn's epsilon."""
    if not isinstance(loss, Beta):
        return loss
    largest = data.stats.max_abs or 1.0
    epsilon = _EPSILON * (largest if largest < _TINY_DATA else 1.0) / units.of_X
    return replace(loss, floor=max(epsilon, loss.floor), relative_floor=0.0, zero_cutoff=epsilon)


def sklearn_multiplicative_rule(loss: Loss, block: int, units: Units) -> MultiplicativeRule:
    """Return scikit-learn's step, in which zeros stay and only its own flush makes new ones."""
    beta, tiny = loss.beta, TINY[units.dtype]
    power = 1 / (2 - beta) if beta < 1 else loss.power
    if beta < 1 or (beta == 1 and block == COMPONENTS):
        unit = units.of_H if block == COMPONENTS else units.of_W
        flush = _FLUSH * min(units.of_X, 1.0) ** 0.5 / unit
        return MultiplicativeRule(power=power, tiny=max(flush, tiny))
    return MultiplicativeRule(power=power, tiny=tiny, tiny_to=tiny)


def _update_codes_ahead(rows: Rows, W: Any, code_step: CodeStep) -> tuple[Iterate, PassSums]:
    """Do `update_codes`, but measure the objective before the step, and keep the old codes too."""
    if code_step.step is None or code_step.solve_tol is not None:
        return update_codes(rows, W, code_step)
    loss, update, H, old = code_step.loss, code_step.update, code_step.H, W.current
    code_terms, value = loss.code_terms_and_value(rows, Factor(old), H)
    W, violation = update.step_on_terms(W, code_terms, code_step.step, code_step.order)
    terms = loss.component_terms(rows, Factor(W.current), H)
    sums = PassSums(terms, value, update.constraint.value(old), violation)
    return Iterate(W.current, old, old), sums


class SklearnProblem(BatchProblem):
    """scikit-learn moves W and then H, so here the codes run half an epoch ahead of the result."""

    task = staticmethod(_update_codes_ahead)
    violation = math.nan  # That of both factors' sweeps in the last epoch.

    def final_codes(self, W: ShardedCodes) -> States:
        return self.work.source.apply(lambda codes: Iterate.at(codes.previous), W.shards)

    def on_epoch_begin(self, epoch: int) -> bool:
        return False  # The codes are never solved, not even in Dask.

    def stopping_criterion(self, tol: float) -> PlateauCriterion:
        return SklearnCriterion(tol, self)

    def _step_components(
        self, H: Iterate, W: ShardedCodes, step: StepParameters
    ) -> tuple[Iterate, float]:
        (H, violation), units = super()._step_components(H, W, step), self.work.units
        self.violation = violation + W.sums.violation * (units.of_H / units.of_W)
        return H, violation


class SklearnCriterion(PlateauCriterion[Array, ShardedCodes]):
    """Coordinate descent stops when an epoch's violation is `tol` of the first epoch's.

    Multiplicative updates stop when ten epochs gain less than `tol` of the error at the start.
    """

    def __init__(self, tol: float, problem: SklearnProblem) -> None:
        super().__init__(tol, problem.tolerance_scale)
        self.problem, self.epoch, self.first, self.previous = problem, -1, math.nan, math.nan

    def observe(self, H: Array, W: ShardedCodes, *_: Any) -> None:  # type: ignore[override]
        """Apply the rule of the problem's solver, at the start or after an epoch."""
        self.epoch, self.stalled = self.epoch + 1, False
        if isinstance(self.problem.update_H, GramUpdate):
            self.first = self.problem.violation if self.epoch == 1 else self.first
            self.stalled = self.problem.violation <= self.tol * self.first
        elif self.epoch % 10 == 0 and self.tol:
            error = math.sqrt(max(W.sums.loss, 0.0))
            if self.epoch == 0:
                self.first = error
            else:
                self.stalled = self.previous - error < self.tol * self.first or error == 0
            self.previous = error


def sklearn_start(init: str, X: StartInput, rng: RandomState, seed: Seed) -> Start:
    """Compute scikit-learn's start, draw for draw. NNDSVD's threshold is in the user's units."""
    if init == "random":
        return random_start(X, rng)
    largest, (low, high) = X.data.stats.max_abs or 1.0, _NNDSVD_RANGE
    scale = 1.0 if low < largest < high else largest
    return nndsvd_start(init, X, *_randomized_svd(X, rng), scale, generator(seed))


def _randomized_svd(X: StartInput, rng: RandomState) -> tuple[Array, States]:
    """Return V and the scores that `sklearn.utils.extmath.randomized_svd` finds.

    The draws, the number of power iterations and the side that they begin on are the same. Only
    the bases in between differ.
    """
    source, dtype, rank = X.source, X.units.dtype, X.rank
    shorter, wide = min(X.data.shape), X.data.shape[0] < X.data.shape[1]
    draws = rng.normal(size=(shorter, rank + OVERSAMPLING))[:, :shorter]
    n_iterations = 1 if draws.shape[1] == shorter else 7 if rank < 0.1 * shorter else 4

    def to_samples(V: Array) -> tuple[States, Array]:
        return source.map(lambda rows, _, V: _with_gram(rows.dot_Xt(V)), None, Factor(V))

    def to_features(Y: States, YYt: Array) -> Array:
        R = _orthonormalizer(YYt, dtype)
        return source.map(lambda rows, Y: (None, rows.dot_X(Factor(R @ Y))), Y)[1]

    def multiplied(Y: States, matrix: Array) -> tuple[States, Array]:
        return source.map(lambda _, Y, M: _with_gram(M @ Y), Y, matrix.astype(dtype))

    def orthonormal(V: Array) -> Array:
        return _orthonormalizer(Factor(V).exact_gram, dtype) @ V

    V: Array = draws.T.astype(dtype, order="C")
    if wide:
        V = to_features([np.ascontiguousarray(Y.T) for Y in source.split(V.T)], np.eye(len(V)))
    for _ in range(n_iterations):
        V = to_features(*to_samples(orthonormal(V)))
    V = orthonormal(orthonormal(V))
    Y, YYt = to_samples(V)
    if wide:
        rotation = np.linalg.eigh(YYt)[1].T[::-1][:rank]
        return rotation.astype(dtype) @ V, multiplied(Y, rotation)[0]
    Y, YYt = multiplied(Y, _orthonormalizer(YYt, np.float64))
    B = to_features(Y, YYt)
    rotation = np.linalg.eigh(Factor(B).exact_gram)[1].T[::-1][:rank]
    V = rotation @ B
    values = np.linalg.norm(V, axis=1, keepdims=True)
    scores, _ = multiplied(Y, (values * rotation) @ _orthonormalizer(YYt, np.float64))
    return (V / np.maximum(values, 1e-300)).astype(dtype), scores


def _orthonormalizer(YYt: Array, dtype: Precision) -> Array:
    """Return the triangular matrix that makes the independent rows of Y orthonormal."""
    lengths = np.sqrt(YYt.diagonal())
    lengths[lengths <= 1e-30 * lengths.max()] = np.inf
    cosines = YYt / lengths / lengths[:, None]
    cosines.flat[:: len(YYt) + 1] = 1 + 1e-13
    cholesky, _ = lapack.dpotrf(cosines, lower=1)
    return (lapack.dtrtri(cholesky, lower=1)[0] / lengths).astype(dtype)


def _with_gram(Y: Array) -> tuple[Array, Array]:
    return Y, Factor(Y).exact_gram
