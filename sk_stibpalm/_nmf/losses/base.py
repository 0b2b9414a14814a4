"""What a fit needs to know about a loss. Nothing outside this folder asks which one it has."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._solver import AdaptiveInertia, InertialWeights
from ..._types import Precision
from ..constraints import Constraint
from ..data.rows import Factor, Rows, row_weights
from ..data.sources import Data
from ..data.units import Units
from ..updates import SMALLEST, GradientTerms, Zeros

# Smaller problems gain nothing from float32, and are solved in float64 whatever the input.
SMALL = 1 << 15
# float32 cannot resolve the progress that a tighter tol asks about.
_TIGHT = 1e-5
_INERTIA = AdaptiveInertia(InertialWeights(0.8, 0.2, 0.0, 0.0), start=0.7, growth=1.1, shrink=1.2)
_NOISY_INERTIA = AdaptiveInertia(InertialWeights(0.4, 0.1, 0.0, 0.0))
# See `Zeros`. The regrowth is a share of what an average component explains of the item.
_REGROWTH = 0.01
_NEGLIGIBLE = {np.float32: 1e-8, np.float64: 1e-12}


class Summary(NamedTuple):
    """What a shard reports: the terms of H, and the loss. All three add up over shards."""

    lhs: np.ndarray
    rhs: np.ndarray
    value: float

    @property
    def terms(self) -> GradientTerms:
        return GradientTerms(self.lhs, self.rhs)


class Coded(NamedTuple):
    """Codes, as (rank, rows), and their terms if those hold wherever the codes are."""

    W: np.ndarray
    terms: GradientTerms | None


class Patience(NamedTuple):
    loose: float
    close: float


class Loss(ABC):
    """The data term, on one shard of rows. The defaults suit multiplicative steps."""

    # Multiplying X and W H by c multiplies the loss by c ** beta.
    beta: float
    # The geometry that "auto" stands for, and whether any other can be chosen.
    bregman = "multiplicative"
    quadratic = False
    patience = Patience(1.0, 8.0)
    # In a stream, a row's weight grows with this power of its place, less one. Early rows were
    # coded with a poor H and must fade, but a divergence punishes a rare feature forgotten.
    forgetting = 2
    # A multiplicative step takes H only a little way, so a young stream forgets this much faster
    # still, in powers of e for each step.
    haste = 1.5
    # Its epochs cost enough to gain from float32 from this many entries.
    small = SMALL // 8
    expense = 3  # Of its terms, in products with X.

    @abstractmethod
    def code_terms(self, rows: Rows, W: np.ndarray, H: Factor) -> GradientTerms:
        """The terms of W."""

    @abstractmethod
    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> Summary:
        """The terms of H, and the loss. `codes` may spare a product if it is at hand."""

    @abstractmethod
    def solve_codes(self, rows: Rows, H: Factor, on_W: Constraint, tol: float) -> Coded:
        """The best codes for H. Each depends on its own row alone."""

    def value(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> float:
        return self.summarize(rows, W, H, codes).value

    def measure_codes(self, rows: Rows, W: Factor, H: Factor) -> Summary:
        """The terms of W, and the loss."""
        terms = self.code_terms(rows, W.array, H)
        return Summary(*terms, self.value(rows, W, H, terms))

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        """The terms of H alone."""
        return self.summarize(rows, W, H, None).terms

    def product(self, lhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The positive part of the gradient at x."""
        return lhs.astype(x.dtype, copy=False)

    def gradient(self, terms: GradientTerms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        gradient = self.product(terms.lhs, x) - terms.rhs
        if scale != 1:
            gradient *= scale
        return gradient

    def inertia(self, bregman: str, estimator: str) -> AdaptiveInertia | None:
        """What inertia="auto" stands for. None leaves it to the solver."""
        return _INERTIA if estimator == "full" else _NOISY_INERTIA

    @property
    def power(self) -> float:
        """Of the ratio in a multiplicative step. From 0 to 2, beta allows 1 in practice."""
        if self.beta > 2:
            return 1 / (self.beta - 1)
        return 1 / (2 - self.beta) if self.beta < 0 else 1.0

    def zeros(self, rank: int, dtype: Precision) -> Zeros:
        return Zeros(_REGROWTH / rank, _NEGLIGIBLE[dtype], SMALLEST[dtype])

    def exact_norms(self, bregman: str, has_entry_weights: bool, squares: bool) -> tuple[int, ...]:
        """The norms that a step can keep at 1 exactly. `squares` says that H has an l2 penalty."""
        return ()

    def check(self, data: Data) -> None:  # noqa: B027
        """Refuse data on which the loss is not defined."""

    def bound_to(self, data: Data, units: Units) -> "Loss":
        """The form of this loss that serves `data`."""
        return self

    def reported(self, units: Units) -> "Loss":
        """The form of this loss that `reconstruction_err_` reports."""
        return self

    def precision(self, data: Data, tol: float, small: int = SMALL) -> Precision:
        """The precision in which to work: float64 for data of under `small` entries."""
        if data.stats.n_stored < small:
            return np.float64
        if data.result_dtype == np.float64 and (
            tol < _TIGHT or (data.has_missing and not data.weights_vary)
        ):
            return np.float64
        return np.float32

    def coding_units(self, data: Data, tol: float, H: np.ndarray) -> Units:
        """The units and precision in which to solve the codes."""
        return Units.choose(
            data, np.float64 if data.has_entry_weights else self.precision(data, tol), False, H
        )

    def baseline(self, rows: Rows) -> float:
        """The loss of a fit that has learned nothing: here, each row's mean."""
        ones = Factor(np.ones((1, rows.shape[1]), rows.dtype))
        return self.value(rows, Factor(row_means(rows)[None], rows.sample_weight), ones, None)

    def float32_noise(self, baseline: float) -> float:
        """The objective under which float32 can no longer tell progress."""
        return 1e-7 * baseline

    def tolerance_scale(self, objective: float, baseline: float, tol: float) -> float:
        """What the change in an epoch is compared with.

        A loose fit (text) has little to gain and gains it slowly, so the scale runs from
        `patience.loose` times the objective to, for a close fit, `patience.close` times. It has
        a floor because on the way to an exact fit, relative progress never slows.
        """
        loose, close = self.patience
        scale = min(close * objective, loose * math.sqrt(abs(objective) * max(baseline, objective)))
        return scale + 2e-3 * tol * baseline

    def curvature_size(self, rank: int) -> int:
        """The numbers for each feature that the curvature of H takes, beyond a factor's."""
        return 0

    def averaged(
        self, past: GradientTerms, new: GradientTerms, has_entry_weights: bool
    ) -> tuple["Loss", GradientTerms, GradientTerms]:
        """The loss and the two terms in one form, for a stream that may have had holes."""
        return self, past, new

    def moved(self, terms: GradientTerms, H: np.ndarray, on_H: Constraint) -> GradientTerms:
        """A stream's averaged terms, after H has stepped on them.

        They hold at one point only, so they move to the new H, where they are at rest.
        """
        return terms._replace(rhs=terms.lhs + on_H.fused.l1 + on_H.fused.l2 * H)

    def rescaled(self, terms: GradientTerms, lengths: np.ndarray) -> GradientTerms:
        """The terms of H, once its rows have been divided by `lengths`."""
        return GradientTerms(terms.lhs * lengths[:, None], terms.rhs * lengths[:, None])


def row_means(rows: Rows) -> np.ndarray:
    """With the weights of the entries."""
    weights = row_weights(rows)
    return rows.row_sums() / np.where(weights > 0, weights, 1)
