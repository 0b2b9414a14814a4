"""Half the squared error: plain, with a weight for each entry, or made robust by Huber's loss."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._runtime.threads import n_threads
from ..._solver import AdaptiveInertia, InertialWeights
from ..._types import Array
from ..constraints import Constraint
from ..data.rows import (
    DenseRows,
    Factor,
    RankOneWeights,
    Rows,
    SparseRows,
    gram_slices,
    only_stored_observed,
    pair_index,
    per_item_product,
    weighted_sum,
)
from ..data.sources import Data, sum_reports
from ..data.units import Units
from ..kernels.dense import quadratic_gradient, vdot
from ..kernels.nnls import guess_codes
from ..kernels.weights import huber_weights
from ..updates import GradientTerms, GramUpdate, PerItemGramUpdate, ResidualUpdate, sweep_order
from .base import SMALL, Loss, Solution, TermsAndValue

# Where the squared error is under this share of |X|², its expansion has cancelled too many digits.
_NEARLY_EXACT = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-7}
# So many sweeps find most of a code's support before it is solved exactly.
_FIRST_SWEEPS = 12
# What a singular system gets on its diagonal, as a share of each component's squared norm.
_RIDGE = 1e-12
# A row with missing values may barely observe a component, whose code is then nearly free. So its
# ridge is larger, and during a fit the diagonal counts as at least a share of its largest value.
_RIDGE_IF_MISSING = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-8}
_DAMPING_IF_MISSING = 1e-5
# The inertia of the Gram geometry for each gradient estimator. With exact gradients, only
# alpha - gamma moves the step's minimiser, and gamma moves the point from which the sweeps start.
# For SGD, short steps with heavy inertia average the noise of many batches. For the others, a stale
# correction and a heavy ball oscillate, unless the gradient is taken at the extrapolated point.
_EXACT_INERTIA = AdaptiveInertia(InertialWeights(1.0, 0.1, 0.4, 0.0))
_SGD_INERTIA = AdaptiveInertia(InertialWeights(0.6, 0.2, 0.0, 0.0), start=1.0, maximum=1.0)
_CORRECTED_INERTIA = AdaptiveInertia(InertialWeights(0.6, 0.2, 0.6, 0.2), start=1.0, maximum=1.0)
# A code under Huber's loss is reweighted until that gains less than this share of it, times tol.
_HUBER_GAIN, _MAX_HUBER_ROUNDS = 1e-3, 200


class Frobenius(Loss):
    """``|X - W H|² / 2``. The `lhs` of one factor is the Gram matrix of the other."""

    beta, bregman, quadratic = 2.0, "gram", True
    loose_fit_scale, close_fit_scale = 0.25, 4.0
    forgetting_power, warm_up_forgetting = 8, 0.0
    min_float32_entries, cost = SMALL, 1
    float32_noise = _NEARLY_EXACT[np.dtype(np.float32)]
    per_item = False  # Whether each item has its own Gram matrix.

    def code_terms(self, rows: Rows, W: Array | None, H: Factor) -> GradientTerms:
        return GradientTerms(H.gram, rows.dot_Xt(H))

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return GradientTerms(W.gram, rows.dot_X(W.weighted))

    def component_terms_and_value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> TermsAndValue:
        value = self.value(rows, W, H, code_terms)
        return self.component_terms(rows, W, H), value

    def value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> float:
        """Expand the square as ``|X|² - 2 <X, W H> + |W H|²``, unless the fit is nearly exact."""
        gram, rhs = code_terms or self.code_terms(rows, None, H)
        square = rows.squared_norm - 2 * vdot(rhs, W.weighted.array) + self._fitted_square(W, gram)
        return _checked_square(square, rows, W, H) / 2

    def _fitted_square(self, W: Factor, gram_of_H: Array) -> float:
        return vdot(W.gram, gram_of_H)

    def positive_part(self, lhs: Array, x: Array) -> Array:
        return lhs.astype(x.dtype) @ x

    def gradient(self, terms: GradientTerms, x: Array, scale: float = 1.0) -> Array:
        return quadratic_gradient(terms.lhs, x, terms.rhs, scale)

    def lipschitz(self, gram: Array) -> float:
        return float(np.linalg.eigvalsh(gram)[-1]) if np.isfinite(gram).all() else np.nan

    def gram_update(
        self, constraint: Constraint, n_sweeps: int, for_codes: bool, like_sklearn: bool = False
    ) -> GramUpdate:
        return GramUpdate(constraint, n_sweeps, like_sklearn)

    def ridge(self, H: Factor) -> Array:
        """Return the ridge of each component, from all its entries and not only the observed."""
        return H.exact_gram.diagonal() * _RIDGE

    def solve_codes(self, rows: Rows, H: Factor, constraint: Constraint, tol: float) -> Solution:
        return self.least_squares(rows, H, constraint)

    def refine_codes(
        self, rows: Rows, W: Array, H: Factor, constraint: Constraint, tol: float
    ) -> Solution:
        return self.least_squares(rows, H, constraint, W)

    def least_squares(
        self, rows: Rows, H: Factor, constraint: Constraint, guess: Array | None = None
    ) -> Solution:
        """Solve the codes by the active set method, from a `guess` or else from a few sweeps."""
        terms = self.code_terms(rows, None, H)
        update = self.gram_update(constraint, n_sweeps=1, for_codes=True)
        exact = terms._replace(lhs=H.exact_gram)
        if guess is None:  # For that float32 is enough, and twice as quick.
            large = terms.rhs.size > 1 << 13
            gradient = np.negative(terms.rhs, dtype=np.float32 if large else None)
            order = sweep_order(len(H.array), _FIRST_SWEEPS, 0)
            guess = update.sweep(exact.lhs, order, np.zeros_like(gradient), gradient, 1.0)
        return update.solve(exact, guess, self.ridge(H)), terms

    def inertia(self, bregman: str, estimator: str) -> AdaptiveInertia | None:
        if bregman == "gram":
            return {"full": _EXACT_INERTIA, "sgd": _SGD_INERTIA}.get(estimator, _CORRECTED_INERTIA)
        return super().inertia(bregman, estimator) if bregman == "multiplicative" else None

    def exact_norms(self, bregman: str, has_weight_matrix: bool, l2: bool) -> tuple[int, ...]:
        return () if bregman == "multiplicative" else (1, 2)

    def for_data(self, data: Data, units: Units) -> Loss:
        if data.has_weight_matrix:
            return WeightedFrobenius(_weight_ratio(data), data.has_missing)
        return Frobenius()

    def units_for_codes(self, data: Data, tol: float, H: Array) -> Units:
        # An exact solve would magnify the rounding of a float32 product.
        precise = data.has_weight_matrix or self.precision(data, tol) == np.float64
        dtype = np.float64 if precise else data.result_dtype
        return Units.choose(data, dtype, H, allow_unscaled=True)

    def baseline(self, rows: Rows) -> float:
        return rows.squared_norm / 2

    def common_form(
        self, past: GradientTerms, new: GradientTerms, past_per_item: bool
    ) -> tuple[Loss, GradientTerms, GradientTerms]:
        """Give every feature a copy of a shared Gram matrix, if the other terms have one each."""
        if not (self.per_item or past_per_item):
            return self, past, new

        def repeated(terms: GradientTerms) -> GradientTerms:
            triangle = terms.lhs[np.triu_indices(len(terms.rhs))]
            return terms._replace(lhs=np.repeat(triangle[:, None], terms.rhs.shape[1], 1))

        past = past if past_per_item else repeated(past)
        return WeightedFrobenius(), past, new if self.per_item else repeated(new)

    def terms_after_step(self, terms: GradientTerms, H: Array, on_H: Constraint) -> GradientTerms:
        return terms

    def rescale_terms(self, terms: GradientTerms, lengths: Array) -> GradientTerms:
        return GradientTerms(terms.lhs * np.outer(lengths, lengths), terms.rhs * lengths[:, None])


@dataclass(frozen=True)
class WeightedFrobenius(Frobenius):
    """``sum(V * (X - W H)**2) / 2``, where a missing entry has the weight 0.

    The `lhs` holds a Gram matrix for each item, as `PerItemGramUpdate` describes. The ridge and the
    damping shrink with the `weight_ratio`, so that a small weight is not taken for a missing value.
    """

    weight_ratio: float = 1.0  # The least positive weight over the largest.
    has_missing: bool = True

    per_item, cost = True, 2
    update_class = PerItemGramUpdate

    def code_terms(self, rows: Rows, W: Array | None, H: Factor) -> GradientTerms:
        assert rows.weight_matrix is not None
        return GradientTerms(rows.weight_matrix.dot_Xt(H.pair_products), rows.dot_Xt(H))

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        assert rows.weight_matrix is not None
        return GradientTerms(rows.weight_matrix.dot_X(W.pair_products), rows.dot_X(W.weighted))

    def value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> float:
        """Use the rows' Gram matrices if they are at hand, and otherwise the fitted values."""
        if code_terms is not None:
            return super().value(rows, W, H, code_terms)
        weights = rows.weight_matrix
        if not isinstance(weights, RankOneWeights):
            return _sum_of_squares(rows, W, H) / 2
        codes = Factor(W.array * np.sqrt(weights.of_rows), W.sample_weight)
        components = Factor(H.array * np.sqrt(weights.of_columns))
        at_gaps = weights.unobserved.fitted(Factor(codes.array), components)
        by_row = weights.unobserved.with_values(at_gaps**2).row_sums()
        fitted_square = vdot(codes.gram, components.gram) - weighted_sum(by_row, W.sample_weight)
        cross_term = vdot(rows.dot_Xt(H), W.weighted.array)
        return _checked_square(rows.squared_norm - 2 * cross_term + fitted_square, rows, W, H) / 2

    def least_squares(
        self, rows: Rows, H: Factor, constraint: Constraint, guess: Array | None = None
    ) -> Solution:
        """Solve the codes, forming the Gram matrices of a few rows at a time."""
        assert rows.weight_matrix is not None
        rhs, fused, ridge, rank = rows.dot_Xt(H), constraint.fused, self.ridge(H), len(H.array)
        W = np.empty_like(rhs)
        for at in gram_slices(rows.shape[0], rank):
            grams = rows.weight_matrix.row_grams(H, at)
            grams.reshape(len(grams), -1)[:, :: rank + 1] += fused.l2
            linear = np.subtract(rhs[:, at].T, fused.l1, dtype=np.float64, order="C")
            if guess is None:
                codes = guess_codes(grams + np.diag(ridge), linear, _FIRST_SWEEPS)
            else:
                codes = guess[:, at].T.astype(np.float64, order="C")
            constraint.solve(grams, linear, codes, ridge)
            W[:, at] = codes.T
        return W, None

    def _fitted_square(self, W: Factor, gram_of_H: Array) -> float:
        return vdot(per_item_product(gram_of_H, W.array), W.weighted.array)

    def positive_part(self, lhs: Array, x: Array) -> Array:
        return per_item_product(lhs, x)

    def gradient(self, terms: GradientTerms, x: Array, scale: float = 1.0) -> Array:
        return scale * (per_item_product(terms.lhs, x) - terms.rhs)

    def lipschitz(self, gram: Array) -> float:
        """Return the largest trace, which bounds every eigenvalue."""
        diagonal = pair_index(math.isqrt(2 * len(gram))).diagonal()
        return float(gram[diagonal].sum(axis=0).max(initial=0.0))

    def gram_update(
        self, constraint: Constraint, n_sweeps: int, for_codes: bool, like_sklearn: bool = False
    ) -> GramUpdate:
        damping = _DAMPING_IF_MISSING * self.weight_ratio if for_codes and self.has_missing else 0.0
        return self.update_class(constraint, n_sweeps, damping=damping)

    def ridge(self, H: Factor) -> Array:
        if self.has_missing:
            return self.weight_ratio * (H.gram.diagonal() * _RIDGE_IF_MISSING[H.array.dtype])
        return self.weight_ratio * super().ridge(H)

    def extra_memory(self, rank: int, n_rows: int, n_features: int) -> int:
        # Several sets of Gram matrices of H are alive at once: those of threads, sums and epochs.
        return rank * rank * (2 * n_rows + (6 + n_threads()) * n_features // 2)

    def rescale_terms(self, terms: GradientTerms, lengths: Array) -> GradientTerms:
        pairs = np.outer(lengths, lengths)[np.triu_indices(len(lengths))]
        return GradientTerms(terms.lhs * pairs[:, None], terms.rhs * lengths[:, None])


class ImputedFrobenius(Frobenius):
    """The squared error of data with few gaps, which are filled in with their fitted values.

    That majorises the loss on the observed entries, and has the Gram matrix of complete data. It is
    the EM algorithm, so an item converges the more slowly, the more of it is missing.
    """

    missing_needs_float64 = False

    def code_terms(self, rows: Rows, W: Array | None, H: Factor) -> GradientTerms:
        assert W is not None
        return GradientTerms(H.gram, rows.dot_Xt(H) + _filled_gaps(rows, Factor(W), H).dot_Xt(H))

    def component_terms_and_value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> TermsAndValue:
        """With the gaps filled by F, expand the square of ``X + F - W H``, which is 0 there."""
        filled = _filled_gaps(rows, W, H)
        filled.sample_weight = rows.sample_weight
        rhs = rows.dot_X(W.weighted) + filled.dot_X(W.weighted)
        square = rows.squared_norm + filled.squared_norm - 2 * vdot(rhs, H.array)
        square = _checked_square(square + vdot(W.gram, H.gram), rows, W, H)
        return GradientTerms(W.gram, rhs), square / 2

    def solve_codes(self, rows: Rows, H: Factor, constraint: Constraint, tol: float) -> Solution:
        return WeightedFrobenius().solve_codes(rows, H, constraint, tol)

    def extra_memory(self, rank: int, n_rows: int, n_features: int) -> int:
        return rank * rank * n_features  # The final codes need the products of pairs of components.


def _filled_gaps(rows: Rows, W: Factor, H: Factor) -> SparseRows:
    assert isinstance(rows.weight_matrix, DenseRows | RankOneWeights)
    gaps = rows.weight_matrix.unobserved
    return gaps.with_values(gaps.fitted(W, H))


class ObservedFrobenius(WeightedFrobenius):
    """The same loss for sparse rows whose stored entries are the observations.

    The `lhs` is that of `ResidualUpdate`. It cannot be added up, so X must be a single shard.
    """

    missing_needs_float64, single_shard = False, True
    update_class = ResidualUpdate

    def code_terms(self, rows: Rows, W: Array | None, H: Factor) -> GradientTerms:
        return GradientTerms((rows.weight_matrix, H), rows.dot_Xt(H))

    def component_terms_and_value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> TermsAndValue:
        assert only_stored_observed(rows)
        terms = GradientTerms((rows.transposed_weights, W), rows.dot_X(W.weighted))
        return terms, self.value(rows, W, H)

    def extra_memory(self, rank: int, n_rows: int, n_features: int) -> int:
        return 8 * rank * max(n_rows, n_features)  # For the observations of the longest items.


@dataclass(frozen=True)
class Huber(WeightedFrobenius):
    """Huber's loss (1964) on the weighted residuals, by iteratively reweighted least squares.

    At any point a reweighted squared error touches it from above, so a step on that lowers it.
    """

    threshold: float = 1.0

    def for_data(self, data: Data, units: Units) -> Loss:
        threshold = self.threshold / units.of_X / math.sqrt(units.of_entry_weight)
        return Huber(_weight_ratio(data), data.has_missing, min(threshold, 1e30))

    @property
    def _squares(self) -> WeightedFrobenius:
        return WeightedFrobenius(self.weight_ratio, self.has_missing)

    def code_terms(self, rows: Rows, W: Array | None, H: Factor) -> GradientTerms:
        assert W is not None
        reweighted = (self._reweight(p, Factor(W).columns(at), H)[0] for at, p in _pieces(rows))
        parts = [self._squares.code_terms(piece, None, H) for piece in reweighted]
        return GradientTerms._make(np.hstack(side) for side in zip(*parts, strict=True))

    def component_terms_and_value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> TermsAndValue:
        """Add up the terms of the reweighted squares, and Huber's loss, piece by piece."""
        total: list[TermsAndValue] = []
        for at, piece in _pieces(rows):
            codes = W.columns(at)
            reweighted, losses = self._reweight(piece, codes, H)
            terms = self._squares.component_terms(reweighted, codes, H)
            total = [sum_reports(*total, (terms, weighted_sum(losses, codes.sample_weight)))]
        return total[0]

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return self.component_terms_and_value(rows, W, H)[0]

    def value(
        self, rows: Rows, W: Factor, H: Factor, code_terms: GradientTerms | None = None
    ) -> float:
        losses = [self._reweight(piece, W.columns(at), H)[1] for at, piece in _pieces(rows)]
        return weighted_sum(np.concatenate(losses), W.sample_weight)

    def solve_codes(self, rows: Rows, H: Factor, constraint: Constraint, tol: float) -> Solution:
        gain = max(_HUBER_GAIN * min(tol, 1.0), 1e-14)
        return np.hstack([self._solve(p, H, constraint, gain) for _, p in _pieces(rows)]), None

    def _solve(self, rows: Rows, H: Factor, constraint: Constraint, gain: float) -> Array:
        """Reweight from the least-squares codes, each row until it gains less than `gain`."""
        W, _ = self._squares.least_squares(rows, H, constraint)
        active, last_losses = np.arange(W.shape[1]), np.inf
        for _round in range(_MAX_HUBER_ROUNDS):
            codes = W.take(active, axis=1)
            reweighted, losses = self._reweight(rows, Factor(codes), H)
            losses = losses + constraint.fused.item_penalties(codes)
            falling = last_losses - losses > gain * losses
            if not falling.any():
                break
            codes, _ = self._squares.least_squares(reweighted, H, constraint, codes)
            active, last_losses, rows = active[falling], losses[falling], rows.take_rows(falling)
            W[:, active] = codes[:, falling]
        return W

    def _reweight(self, rows: Rows, W: Factor, H: Factor) -> tuple[Rows, Array]:
        """Return the rows with the weights that hold at W H, and each row's loss."""
        fitted = rows.fitted(W, H) if only_stored_observed(rows) else W.array.T @ H.array
        values, weights = np.empty_like(fitted), np.empty_like(fitted)
        huber_weights(rows.values, rows.stored_weights, fitted, self.threshold, values, weights)
        losses = fitted  # The kernel has overwritten it.
        if only_stored_observed(rows):
            return rows.with_weights(values, weights), rows.with_values(losses).row_sums()
        return DenseRows(values, DenseRows(weights)), np.einsum("ij->i", losses)


def for_missing_values(form: str, data: Data) -> Loss:
    """Return the squared error in the form that the plan calls "imputed" or "residuals"."""
    return ImputedFrobenius() if form == "imputed" else ObservedFrobenius(_weight_ratio(data))


def _weight_ratio(data: Data) -> float:
    return data.stats.min_weight / data.stats.max_weight if data.stats.max_weight else 1.0


def _sum_of_squares(rows: Rows, W: Factor, H: Factor) -> float:
    """Return the weighted squared error, from the fitted value of each observed entry."""
    if only_stored_observed(rows):
        squares = np.square(rows.X - rows.fitted(W, H)) * rows.stored_weights
        return weighted_sum(rows.times_sample_weight(squares))
    errors = [_row_errors(piece, W.columns(at), H) for at, piece in rows.dense_pieces()]
    return weighted_sum(np.concatenate(errors), W.sample_weight)


def _checked_square(square: float, rows: Rows, W: Factor, H: Factor) -> float:
    """Return a squared error that came from an expansion, or a direct sum if digits cancelled."""
    if square < _NEARLY_EXACT[rows.dtype] * rows.squared_norm:
        affordable = math.prod(rows.shape) <= max(1000 * rows.n_stored, 1 << 20)
        if affordable or only_stored_observed(rows):
            return _sum_of_squares(rows, W, H)
    return max(square, 0.0)


def _row_errors(rows: DenseRows, W: Factor, H: Factor) -> Array:
    """Return each row's weighted squared error."""
    residual, weights = W.array.T @ H.array - rows.X, rows.stored_weights
    return np.einsum("ij,ij->i", residual, residual if weights is None else residual * weights)


def _pieces(rows: Rows) -> Iterator[tuple[slice, Rows]]:
    """Cut the rows into pieces that store every observed entry."""
    return iter([(slice(None), rows)]) if only_stored_observed(rows) else rows.dense_pieces()
