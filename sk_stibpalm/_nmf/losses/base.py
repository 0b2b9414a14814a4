"""What a fit needs to know about a loss."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._solver import AdaptiveInertia, InertialWeights
from ..._types import Array, Precision
from ..constraints import Constraint
from ..data.rows import Factor, Rows, row_weights
from ..data.sources import Data
from ..data.units import Units
from ..kernels.beta import MultiplicativeRule
from ..updates import GradientTerms

# Under the Frobenius loss, data of fewer entries gains nothing from float32.
SMALL = 1 << 15
# Products of smaller entries would be slow denormals.
TINY = {np.float32: 1e-19, np.float64: 1e-140}
# float32 cannot resolve the progress that a smaller tol asks about.
_MIN_FLOAT32_TOL = 1e-5
# The inertia of multiplicative steps, with exact and with estimated gradients.
_INERTIA = AdaptiveInertia(InertialWeights(0.8, 0.2, 0.0, 0.0), start=0.7, growth=1.1, shrink=1.2)
_NOISY_INERTIA = AdaptiveInertia(InertialWeights(0.4, 0.1, 0.0, 0.0))
# See `MultiplicativeRule`. The regrowth is a share of an average component's mass.
_REGROWTH = 0.01
_NEGLIGIBLE = {np.float32: 1e-8, np.float64: 1e-12}

# The terms of one factor, and the loss. Those of H add up over shards.
TermsAndValue = tuple[GradientTerms, float]
# Codes, and their terms if those hold at any codes.
Solution = tuple[Array, GradientTerms | None]


class Loss(ABC):
    """The loss on one shard of rows. The defaults suit a loss with multiplicative steps.

    W is (rank, n_rows) and H is (rank, n_features). Where a method takes `code_terms`, they are
    those of W if already known, and may spare a product with X.
    """

    beta: float  # Multiplying X and W H by c multiplies the loss by c ** beta.
    bregman = "multiplicative"  # The geometry that "auto" stands for.
    quadratic = False  # Only then can another geometry be chosen.
    # See `tolerance_scale`.
    loose_fit_scale, close_fit_scale = 1.0, 8.0
    # In a stream, the weight of row n grows like n ** (forgetting_power - 1). Early rows were
    # coded with a poor H and must fade, but a divergence punishes a rare feature forgotten.
    forgetting_power = 2
    # A multiplicative step takes H only a little way, so during its warm-up a stream also forgets
    # by the factor exp(-warm_up_forgetting) in each step.
    warm_up_forgetting = 1.5
    min_float32_entries = SMALL // 8
    float32_noise = 1e-7  # Under this share of the `baseline`, float32 cannot measure progress.
    cost = 3  # Of its terms, in products with X.
    missing_needs_float64 = True  # The Gram matrices of incomplete rows may be nearly singular.
    single_shard = False  # The terms of H cannot be added over shards.

    @abstractmethod
    def code_terms(self, rows: Rows, W: Array, H: Factor) -> GradientTerms:
        """Return the terms of the gradient in W."""

    @abstractmethod
    def component_terms_and_value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> TermsAndValue:
        """Return the terms of the gradient in H, and the loss."""

    @abstractmethod
    def solve_codes(self, rows: Rows, H: Factor, constraint: Constraint, tol: float) -> Solution:
        """Find the best codes for H. Each must depend on its own row alone."""

    def refine_codes(
        self, rows: Rows, W: Array, H: Factor, constraint: Constraint, tol: float
    ) -> Solution:
        """Do `solve_codes`, given codes W that are nearly the answer."""
        return self.solve_codes(rows, H, constraint, tol)

    def value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> float:
        return self.component_terms_and_value(rows, W, H, code_terms)[1]

    def code_terms_and_value(self, rows: Rows, W: Factor, H: Factor) -> TermsAndValue:
        terms = self.code_terms(rows, W.array, H)
        return terms, self.value(rows, W, H, terms)

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return self.component_terms_and_value(rows, W, H)[0]

    def positive_part(self, lhs: Array, x: Array) -> Array:
        """Return the positive part of the gradient at x."""
        return lhs.astype(x.dtype, copy=False)

    def gradient(self, terms: GradientTerms, x: Array, scale: float = 1.0) -> Array:
        gradient = self.positive_part(terms.lhs, x) - terms.rhs
        if scale != 1:
            gradient *= scale
        return gradient

    def inertia(self, bregman: str, estimator: str) -> AdaptiveInertia | None:
        """Return what inertia="auto" stands for, or None to leave it to the solver."""
        return _INERTIA if estimator == "full" else _NOISY_INERTIA

    @property
    def power(self) -> float:
        """The power of the ratio in a multiplicative step. For beta in [0, 2], 1 will do."""
        if self.beta > 2:
            return 1 / (self.beta - 1)
        return 1 / (2 - self.beta) if self.beta < 0 else 1.0

    def multiplicative_rule(self, rank: int, dtype: Precision) -> MultiplicativeRule:
        small = {"regrowth": _REGROWTH / rank, "negligible": _NEGLIGIBLE[dtype]}
        return MultiplicativeRule(power=self.power, tiny=TINY[dtype], **small)

    def exact_norms(self, bregman: str, has_weight_matrix: bool, l2: bool) -> tuple[int, ...]:
        """Return the norms of H's rows that a step can hold at 1, given any `l2` penalty on H."""
        return ()

    def check(self, data: Data) -> None:  # noqa: B027
        """Refuse data on which the loss is not defined."""

    def for_data(self, data: Data, units: Units) -> "Loss":
        """Return the form of this loss that serves `data` in the working `units`."""
        return self

    def as_reported(self, units: Units) -> "Loss":
        """Return the form of this loss that `reconstruction_err_` reports."""
        return self

    def precision(self, data: Data, tol: float, min_entries: int = SMALL) -> Precision:
        """Choose float32 where it is accurate enough, and X has at least `min_entries`."""
        if data.stats.n_stored < min_entries:
            return np.float64
        singular = self.missing_needs_float64 and data.has_missing and not data.weights_vary
        delicate = tol < _MIN_FLOAT32_TOL or singular
        return np.float64 if delicate and data.result_dtype == np.float64 else np.float32

    def units_for_codes(self, data: Data, tol: float, H: Array) -> Units:
        """Choose the units and the precision in which to solve the codes for H."""
        dtype = np.float64 if data.has_weight_matrix else self.precision(data, tol)
        return Units.choose(data, dtype, H)

    def baseline(self, rows: Rows) -> float:
        """Return the loss of a fit that has learned nothing: here, of each row's mean."""
        ones = Factor(np.ones((1, rows.shape[1]), rows.dtype))
        return self.value(rows, Factor(row_means(rows)[None], rows.sample_weight), ones)

    def tolerance_scale(self, objective: float, baseline: float, tol: float) -> float:
        """Return the size that an epoch's gain, over `tol`, is compared with.

        A loose fit, as of text, has little to gain and gains it slowly. So the scale runs from
        `loose_fit_scale` times the objective to, for a close fit, `close_fit_scale` times. It has a
        floor, because on the way to an exact fit the relative gain never slows.
        """
        loose = self.loose_fit_scale * math.sqrt(abs(objective) * max(baseline, objective))
        return min(self.close_fit_scale * objective, loose) + 2e-3 * tol * baseline

    def extra_memory(self, rank: int, n_rows: int, n_features: int) -> int:
        """Return how many more numbers than the factors its terms take, for `n_rows` at a time."""
        return 0

    # The rest serves `partial_fit`, which keeps an average of the terms of H.

    def common_form(
        self, past: GradientTerms, new: GradientTerms, past_per_item: bool
    ) -> tuple["Loss", GradientTerms, GradientTerms]:
        """Return a loss and both terms in one form, though only one may have had entry weights."""
        return self, past, new

    def terms_after_step(self, terms: GradientTerms, H: Array, on_H: Constraint) -> GradientTerms:
        """Move terms that hold at one point only to the new H, by making it stationary."""
        return terms._replace(rhs=terms.lhs + on_H.fused.l1 + on_H.fused.l2 * H)

    def rescale_terms(self, terms: GradientTerms, lengths: Array) -> GradientTerms:
        """Return the terms of H after its rows have been divided by `lengths`."""
        return GradientTerms(terms.lhs * lengths[:, None], terms.rhs * lengths[:, None])


def row_means(rows: Rows) -> Array:
    """Return each row's mean, with the weights of its entries."""
    weights = row_weights(rows)
    return rows.row_sums() / np.where(weights > 0, weights, 1)
