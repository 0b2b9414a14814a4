"""The beta-divergences other than the squared error (Févotte and Idier, 2011)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._runtime.threads import split_range
from ..._solver import InertialWeights, Iterate, StepParameters
from ..._types import Array, Chunk, Precision
from ..constraints import Constraint, ElasticNet, NonNegative
from ..data.rows import DenseRows, Factor, Rows, SparseRows, divide_by_weights, only_stored_observed
from ..data.sources import Data
from ..data.units import Units
from ..kernels import beta as kernels
from ..kernels import newton
from ..kernels.dense import vdot
from ..updates import GradientTerms, MultiplicativeUpdate
from .base import SMALL, TINY, Loss, Solution, TermsAndValue, row_means

# A fitted value counts as at least this share of its entry of X, and at least the absolute floor.
_RELATIVE_FLOOR = 1e-9
_FLOOR = {np.float32: 1e-30, np.float64: 1e-150}
# For beta under 0.5, float32 serves only if the least value is over this share of the largest.
_FLOAT32_RANGE = 1e-19
# Codes are solved in float32 only if no row's largest value is under this share of X's largest.
_TINY_ROW = 1e-10
# The inertia of each multiplicative step that brings a code within reach of Newton's method.
_FIRST_STEPS = [
    StepParameters(InertialWeights(a)) for a in (0.5, 0.5, 0.6, 0.7, 0.7, 0.7, 0.7, 0.0)
]
# In the last of them, a shrinking component that explains under this share of a row is dropped.
_NEGLIGIBLE_IN_CODE = 1e-3


@dataclass(frozen=True)
class Beta(Loss):
    """A beta-divergence. The fields are those of the kernels' `Divergence`."""

    beta: float
    floor: float = 0.0
    relative_floor: float = _RELATIVE_FLOOR
    zero_cutoff: float = 0.0

    @cached_property
    def divergence(self) -> kernels.Divergence:
        numbers = self.beta, self.floor, self.relative_floor, self.zero_cutoff
        return kernels.Divergence._make(map(float, numbers))

    def check(self, data: Data) -> None:
        if self.beta <= 0 and data.stats.min_value == 0:
            raise ValueError(
                "When beta_loss <= 0 and X contains zeros, the solver may diverge. Add a small "
                "value to X, mark zeros as unobserved with missing_values=0, or use a positive "
                "beta_loss."
            )

    def exact_norms(self, bregman: str, has_weight_matrix: bool, l2: bool) -> tuple[int, ...]:
        return (1,) if self.beta == 1 and not (has_weight_matrix or l2) else ()

    def precision(self, data: Data, tol: float, min_entries: int = SMALL) -> Precision:
        narrow = data.stats.min_value > _FLOAT32_RANGE * data.stats.max_abs
        powers_fit = 0.5 <= self.beta <= 2 or (0 <= self.beta < 0.5 and narrow)
        return super().precision(data, tol, min_entries) if powers_fit else np.float64

    def units_for_codes(self, data: Data, tol: float, H: Array) -> Units:
        dtype = super().units_for_codes(data, tol, H).dtype
        tiny = _TINY_ROW * data.stats.max_abs
        if dtype == np.float32 and data.stats.min_value < tiny:
            n_tiny = data.shard(None, len(H)).total(lambda block: _count_tiny_rows(block.X, tiny))
            dtype = np.float64 if n_tiny else dtype
        return Units.choose(data, dtype, H)

    def for_data(self, data: Data, units: Units) -> Loss:
        # The floor's most negative power must leave room for sums.
        return replace(self, floor=_FLOOR[units.dtype] ** (1 / max(1 - self.beta, 1)))

    def as_reported(self, units: Units) -> Loss:
        """Use scikit-learn's floor, for data of its scale."""
        if self.beta < 1 or self.zero_cutoff:
            return self
        return replace(self, floor=float(np.finfo(np.float32).eps) / max(units.of_X, 1.0))

    def code_terms(self, rows: Rows, W: Array, H: Factor) -> GradientTerms:
        return self._terms(rows, Factor(W), H, for_codes=True, measure=False)[0]

    def code_terms_and_value(self, rows: Rows, W: Factor, H: Factor) -> TermsAndValue:
        return self._terms(rows, W, H, for_codes=True, measure=True)

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return self._terms(rows, W, H, for_codes=False, measure=False)[0]

    def component_terms_and_value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> TermsAndValue:
        return self._terms(rows, W, H, for_codes=False, measure=True)

    def _terms(
        self, rows: Rows, W: Factor, H: Factor, for_codes: bool, measure: bool
    ) -> TermsAndValue:
        """Return the terms of W if `for_codes` and otherwise of H, and the loss if `measure`."""
        if isinstance(rows, DenseRows):
            return self._dense_terms(rows, W, H, for_codes, measure)
        if self.beta == 1:
            return self._sparse_kullback_leibler_terms(rows, W, H, for_codes, measure)
        if only_stored_observed(rows):
            assert rows.stored_weights is not None
            values = rows.values
            negative = rows.fitted(W, H)
            positive = rows.stored_weights.copy()
            if W.sample_weight is not None:
                values, positive = map(rows.times_sample_weight, (values, positive))
            value = kernels.differentiate_all(values, negative, positive, self.divergence)
            parts = rows.with_values(positive), rows.with_values(negative)
            products = (part.dot_Xt(H) if for_codes else part.dot_X(W) for part in parts)
            return GradientTerms._make(products), max(value, 0.0)
        # The zeros are observed, and this loss depends on their fitted values one by one.
        sums, total = np.zeros((2, *(W if for_codes else H).array.shape), rows.dtype), 0.0
        for at, piece in rows.dense_pieces():
            terms, value = self._dense_terms(piece, W.columns(at), H, for_codes, measure)
            sums[:, :, at if for_codes else slice(None)] += terms
            total += value
        return GradientTerms._make(sums), total

    def _dense_terms(
        self, rows: DenseRows, W: Factor, H: Factor, for_codes: bool, measure: bool
    ) -> TermsAndValue:
        """Do `_terms`. Without weights, Kullback-Leibler's denominator is the other's row sums."""
        factor, other = (W.array, H) if for_codes else (H.array, W)
        numerator = np.empty_like(factor)
        constant = self.beta == 1 and rows.weight_matrix is None
        denominator = numerator[:0] if constant else np.empty_like(factor)
        data = *rows.flat, rows.tiles[0 if for_codes else 1]
        factors = for_codes, factor, other.array, other.sample_weight
        outputs = measure, denominator, numerator
        value = kernels.dense_gradient_terms(*data, *factors, self.divergence, *outputs)
        value = value if value > 0 or self.zero_cutoff else value * 0  # NaN must stay.
        return GradientTerms(other.row_sums if constant else denominator, numerator), value

    def _sparse_kullback_leibler_terms(
        self, rows: SparseRows, W: Factor, H: Factor, for_codes: bool, measure: bool
    ) -> TermsAndValue:
        """Do `_terms` on the stored entries. The others add only the sum of their fitted values."""
        (factor, other), weights = (W, H) if for_codes else (H, W), rows.weight_matrix
        numerator, ratios = rows.ratio_product(W, H, self.floor, self.relative_floor, for_codes)
        if weights is None:
            denominator = other.row_sums
        else:
            denominator = weights.dot_Xt(H) if for_codes else weights.dot_X(W.weighted)
        terms = GradientTerms(denominator, numerator)
        if not measure:
            return terms, 0.0
        fitted_sum = vdot(denominator, factor.row_sums if weights is None else factor.array)
        if rows.weights_vary and rows.stored_weights is not None:
            ratios = divide_by_weights(ratios, rows.stored_weights)
        values = rows.stacked.values if rows.stacked else rows.times_sample_weight(rows.values)
        entropy = kernels.relative_entropy(values, ratios)
        return terms, max(entropy + fitted_sum, 0.0)

    def solve_codes(self, rows: Rows, H: Factor, constraint: Constraint, tol: float) -> Solution:
        """Take a fixed series of multiplicative steps, and then use Newton's method on each row."""
        if isinstance(rows, SparseRows) and self.beta != 1 and not only_stored_observed(rows):
            pieces = (
                self.solve_codes(piece, H, constraint, tol) for _, piece in rows.dense_pieces()
            )
            return np.hstack([W for W, _ in pieces]), None
        return self._solve_from(_even_codes(rows, H), _FIRST_STEPS, rows, H, constraint, tol), None

    def refine_codes(
        self, rows: Rows, W: Array, H: Factor, constraint: Constraint, tol: float
    ) -> Solution:
        """Start from W plus a trace of every component, since no step leaves a fitted value of 0.

        The trace is negligible, so the multiplicative step drops it where it is not wanted.
        """
        if isinstance(rows, SparseRows) and self.beta != 1:
            return self.solve_codes(rows, H, constraint, tol)
        W = W + _NEGLIGIBLE_IN_CODE / 2 * _even_codes(rows, H)
        return self._solve_from(W, _FIRST_STEPS[-1:], rows, H, constraint, tol), None

    def _solve_from(
        self,
        start: Array,
        steps: list[StepParameters],
        rows: Rows,
        H: Factor,
        constraint: Constraint,
        tol: float,
    ) -> Array:
        """Do `solve_codes` from the codes `start`, with these multiplicative `steps`."""
        fused, rank = constraint.fused, len(H.array)
        penalty = ElasticNet(NonNegative(), fused.l1, fused.l2)
        rule = kernels.MultiplicativeRule(power=self.power, tiny=TINY[rows.dtype.type])
        iterate = Iterate.at(start)
        for step in steps:
            terms = self.code_terms(rows, iterate.current, H)
            if step is _FIRST_STEPS[-1]:
                rule = rule._replace(negligible=_NEGLIGIBLE_IN_CODE / rank)
            update = MultiplicativeUpdate(penalty, 1, rule, self.positive_part)
            iterate, _ = update.step_on_terms(iterate, terms, step)
        W = iterate.current
        if isinstance(rows, DenseRows):
            solve, longest_row = partial(newton.solve_dense, *rows.flat, H.array), rows.shape[1]
        else:
            weights = rows.values[:0] if rows.stored_weights is None else rows.stored_weights
            solve = partial(newton.solve_sparse, rows.csr, weights, H.packed)
            longest_row = int(np.diff(rows.indptr).max(initial=0))
        newton_tol, max_nonzero = min(10.0 * tol, 1.0), fused.max_nonzero or rank
        settings = self.divergence, fused.l1, fused.l2, newton_tol, max_nonzero

        def solve_range(start: int, stop: int) -> None:
            solve(terms.lhs, W, *newton.newton_work(*settings, W, longest_row), start, stop)

        entries_per_row = rows.n_stored // max(W.shape[1], 1)
        split_range(solve_range, W.shape[1], 20 * rank * (entries_per_row + 8 * rank))
        return W


def _count_tiny_rows(X: Chunk, tiny: float) -> int:
    """Count the rows that have a positive value, but none as large as `tiny`."""
    if isinstance(X, np.ndarray):
        largest = np.fmax.reduce(X, axis=1)
    else:
        starts = X.indptr[:-1]
        largest = np.fmax.reduceat(X.data, starts[starts < X.indptr[1:]])
    return int(np.count_nonzero((largest > 0) & (largest < tiny)))


def _even_codes(rows: Rows, H: Factor) -> Array:
    """Return codes with which every component explains an equal share of the row's sum."""
    sums = H.row_sums
    scales = np.divide(1 / len(sums), sums, out=0 * sums, where=sums > 0)
    return scales * (row_means(rows) * rows.shape[1])
