"""Half the squared error, plain or with a weight for each entry."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._solver import AdaptiveInertia, InertialWeights
from ..constraints import Constraint
from ..data.rows import DenseRows, Factor, Rows, counted_sum, pair_product, pair_table, stored_only
from ..data.sources import Data, add_up
from ..data.units import Units
from ..kernels.dense import affine, inner
from ..kernels.weights import huber
from ..updates import ColumnGram, Gram, sweep_order
from .base import SMALL, Coded, GradientTerms, Loss, Patience, Summary

# Where the loss is under this share of |X|², its expansion has cancelled too many digits.
_NEARLY_EXACT = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-7}
# Sweeps that find most of a code's support before it is solved exactly.
_FIRST_SWEEPS = 12
# What a singular system gets on its diagonal, as a share of each component's squared norm.
_RIDGE = 1e-12
# A row with holes may barely show a component, which could then get any code. So its ridge is
# larger than that of a complete row.
_HOLED_RIDGE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-8}
# In a fit, a row that shows under this share of a component is not fitted as if it showed even
# less, or its code could grow without bound.
_BARELY_SHOWN = 1e-5
# In the Gram geometry only alpha - gamma moves the exact minimiser, and gamma alone moves the
# point from which the sweeps start.
_EXACT_INERTIA = AdaptiveInertia(InertialWeights(1.0, 0.1, 0.4, 0.0))
# Short steps with heavy inertia average the noise of many batches.
_SGD_INERTIA = AdaptiveInertia(InertialWeights(0.6, 0.2, 0.0, 0.0), start=1.0, maximum=1.0)
# A stale correction and a heavy ball oscillate, unless the gradient is taken ahead.
_CORRECTED_INERTIA = AdaptiveInertia(InertialWeights(0.6, 0.2, 0.6, 0.2), start=1.0, maximum=1.0)


class Frobenius(Loss):
    """The curvature is the other factor's Gram matrix."""

    beta = 2.0
    bregman = "gram"
    quadratic = True
    patience = Patience(0.25, 4.0)
    forgetting, haste = 8, 0.0
    small, expense = SMALL, 1
    shared = True  # All items have the same Gram matrix.

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> GradientTerms:
        return GradientTerms(H.gram, rows.dot_Xt(H))

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> Summary:
        value = self.value(rows, W, H, codes)
        return Summary(self._curvature(rows, W), rows.dot_X(W.weighted_by_sample), value)

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return GradientTerms(self._curvature(rows, W), rows.dot_X(W.weighted_by_sample))

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        return W.gram

    def _model_norm(self, W: Factor, codes: GradientTerms) -> float:
        return inner(W.gram, codes.lhs)

    def value(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> float:
        codes = codes or self.code_terms(rows, None, H)
        square = (
            rows.squared_norm
            - 2 * inner(codes.rhs, W.weighted_by_sample.array)
            + self._model_norm(W, codes)
        )
        if square < 2 * self.nearly_exact(rows):
            if stored_only(rows):
                squares = np.square(rows.X - rows.fitted(W, H)) * rows.weights
                square = counted_sum(rows.weighted_by_sample(squares), None)
            elif math.prod(rows.shape) <= max(1000 * rows.n_stored, 1 << 20):
                each = [_squared_residuals(piece, W.part(at), H) for at, piece in rows.pieces()]
                square = counted_sum(np.concatenate(each), W.sample_weight)
        return max(square, 0.0) / 2

    def nearly_exact(self, rows: Rows) -> float:
        """The loss under which it must be summed entry by entry."""
        return _NEARLY_EXACT[rows.dtype] * rows.squared_norm / 2

    def product(self, lhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        return lhs.astype(x.dtype) @ x

    def gradient(self, terms: GradientTerms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return affine(terms.lhs, x, terms.rhs, scale)

    def lipschitz(self, lhs: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(lhs)[-1]) if np.isfinite(lhs).all() else np.nan

    def geometry(
        self, lhs: np.ndarray, constraint: Constraint, order: np.ndarray, of_codes: bool
    ) -> Gram:
        return Gram(lhs, constraint, order)

    def ridge(self, H: Factor) -> np.ndarray:
        """Each component is judged whole, not by what a row happens to show of it."""
        return H.exact_gram.diagonal() * _RIDGE

    def solve_codes(self, rows: Rows, H: Factor, on_W: Constraint, tol: float) -> Coded:
        return self.least_squares(rows, H, on_W, None)

    def least_squares(
        self, rows: Rows, H: Factor, on_W: Constraint, guess: np.ndarray | None
    ) -> Coded:
        terms = self.code_terms(rows, None, H)
        rhs, order = terms.rhs, sweep_order(len(H.array), _FIRST_SWEEPS, 0, 0)
        geometry = self.geometry(H.exact_gram if self.shared else terms.lhs, on_W, order, True)
        if guess is None:  # For that float32 is enough, and twice as quick.
            quick = self.shared and rhs.size > 1 << 13
            slope = np.negative(rhs, dtype=np.float32 if quick else None)
            guess = geometry.sweep(np.zeros_like(slope), slope, 1.0)
        codes = geometry.solve(rhs, guess, self.ridge(H))
        return Coded(codes.T.astype(rhs.dtype, order="C"), terms)

    def inertia(self, bregman: str, estimator: str) -> AdaptiveInertia | None:
        if bregman == "gram":
            return {"full": _EXACT_INERTIA, "sgd": _SGD_INERTIA}.get(estimator, _CORRECTED_INERTIA)
        return super().inertia(bregman, estimator) if bregman == "multiplicative" else None

    def exact_norms(self, bregman: str, has_entry_weights: bool, squares: bool) -> tuple[int, ...]:
        return (
            ()
            if bregman == "multiplicative" or (has_entry_weights and bregman == "gram")
            else (1, 2)
        )

    def bound_to(self, data: Data, units: Units) -> Loss:
        return (
            WeightedFrobenius(*WeightedFrobenius.facts(data))
            if data.has_entry_weights
            else Frobenius()
        )

    def coding_units(self, data: Data, tol: float, H: np.ndarray) -> Units:
        # An exact solve would magnify the rounding of a float32 product.
        exact = data.has_entry_weights or self.precision(data, tol) == np.float64
        return Units.choose(data, np.float64 if exact else data.result_dtype, True, H)

    def baseline(self, rows: Rows) -> float:
        return rows.squared_norm / 2

    def float32_noise(self, baseline: float) -> float:
        return _NEARLY_EXACT[np.dtype(np.float32)] * baseline

    def averaged(
        self, past: GradientTerms, new: GradientTerms, has_entry_weights: bool
    ) -> tuple[Loss, GradientTerms, GradientTerms]:
        def by_column(terms: GradientTerms, packed: bool) -> GradientTerms:
            if packed:
                return terms
            triangle = terms.lhs[np.triu_indices(len(terms.rhs))]
            return terms._replace(lhs=np.repeat(triangle[:, None], new.rhs.shape[1], 1))

        if self.shared and not has_entry_weights:
            return self, past, new
        return (
            WeightedFrobenius(),
            by_column(past, has_entry_weights),
            by_column(new, not self.shared),
        )

    def moved(self, terms: GradientTerms, H: np.ndarray, on_H: Constraint) -> GradientTerms:
        return terms

    def rescaled(self, terms: GradientTerms, lengths: np.ndarray) -> GradientTerms:
        return GradientTerms(terms.lhs * np.outer(lengths, lengths), terms.rhs * lengths[:, None])


@dataclass(frozen=True)
class WeightedFrobenius(Frobenius):
    """An unobserved entry has the weight 0.

    Every item has its own Gram matrix, whose upper triangle is its column of the curvature.
    """

    # The least weight over the largest, so that light is not taken for barely shown.
    min_weight: float = 1.0
    has_missing: bool = True

    shared = False
    expense = 2

    @staticmethod
    def facts(data: Data) -> tuple[float, bool]:
        stats = data.stats
        return stats.min_weight / stats.max_weight if stats.max_weight else 1.0, data.has_missing

    def geometry(
        self, lhs: np.ndarray, constraint: Constraint, order: np.ndarray, of_codes: bool
    ) -> Gram:
        damping = _BARELY_SHOWN * self.min_weight if of_codes and self.has_missing else 0.0
        return ColumnGram(lhs, constraint, order, damping)

    def ridge(self, H: Factor) -> np.ndarray:
        if self.has_missing:
            return self.min_weight * (H.gram.diagonal() * _HOLED_RIDGE[H.array.dtype])
        return self.min_weight * super().ridge(H)

    def curvature_size(self, rank: int) -> int:
        return 2 * rank * rank

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> GradientTerms:
        assert rows.weight_matrix is not None
        return GradientTerms(rows.weight_matrix.dot_Xt(H.pairs), rows.dot_Xt(H))

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        assert rows.weight_matrix is not None
        return rows.weight_matrix.dot_X(W.pairs)

    def _model_norm(self, W: Factor, codes: GradientTerms) -> float:
        return inner(self.product(codes.lhs, W.array), W.weighted_by_sample.array)

    def product(self, lhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        return pair_product(lhs, x)

    def gradient(self, terms: GradientTerms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return scale * (self.product(terms.lhs, x) - terms.rhs)

    def lipschitz(self, lhs: np.ndarray) -> float:
        """The largest trace, which bounds every eigenvalue."""
        diagonal = pair_table(math.isqrt(2 * len(lhs))).diagonal()
        return float(lhs[diagonal].sum(axis=0).max(initial=0.0))

    def rescaled(self, terms: GradientTerms, lengths: np.ndarray) -> GradientTerms:
        pairs = np.outer(lengths, lengths)[np.triu_indices(len(lengths))]
        return GradientTerms(terms.lhs * pairs[:, None], terms.rhs * lengths[:, None])


def _squared_residuals(piece: DenseRows, W: Factor, H: Factor) -> np.ndarray:
    """Their sum in each row."""
    residual = W.array.T @ H.array - piece.X
    weighted = residual if piece.weight_matrix is None else residual * piece.weight_matrix.values
    return np.einsum("ij,ij->i", residual, weighted)


# Huber's loss (1964) on the weighted residuals, by iteratively reweighted least squares.
#
# At any point, weighted squares touch it from above. So a step on those lowers it.


_MOST_ROUNDS = 200
# A code is solved when a round lowers its row's loss by less than this share, times tol.
_GAIN = 1e-3


@dataclass(frozen=True)
class Huber(WeightedFrobenius):
    threshold: float = 1.0

    def bound_to(self, data: Data, units: Units) -> Loss:
        threshold = self.threshold / units.of_X / math.sqrt(units.of_weights)
        return Huber(*self.facts(data), min(threshold, 1e30))

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> GradientTerms:
        assert W is not None
        squares = (
            self._squares(piece, Factor(W).part(at), H)[0] for at, piece in _observed_pieces(rows)
        )
        found = [self._plain.code_terms(piece, None, H) for piece in squares]
        return GradientTerms._make(np.hstack(parts) for parts in zip(*found, strict=True))

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> Summary:
        total = None
        for at, piece in _observed_pieces(rows):
            squares, losses = self._squares(piece, own := W.part(at), H)
            terms = self._plain.component_terms(squares, own, H)
            found = Summary(*terms, counted_sum(losses, own.sample_weight))
            total = found if total is None else add_up(total, found)
        assert total is not None
        return total

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return self.summarize(rows, W, H, None).terms

    def value(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> float:
        losses = [self._squares(piece, W.part(at), H)[1] for at, piece in _observed_pieces(rows)]
        return counted_sum(np.concatenate(losses), W.sample_weight)

    def solve_codes(self, rows: Rows, H: Factor, on_W: Constraint, tol: float) -> Coded:
        gain = max(_GAIN * min(tol, 1.0), 1e-14)
        return Coded(
            np.hstack([self._solved(own, H, on_W, gain) for _, own in _observed_pieces(rows)]), None
        )

    def _solved(self, rows: Rows, H: Factor, on_W: Constraint, gain: float) -> np.ndarray:
        """From the codes of least squares. Each row stops by itself."""
        W = self._plain.least_squares(rows, H, on_W, None).W
        going, last = np.arange(W.shape[1]), np.inf
        for _ in range(_MOST_ROUNDS):
            codes = W.take(going, axis=1)
            squares, losses = self._squares(rows, Factor(codes), H)
            losses = losses + on_W.fused.penalties(codes)
            falling = last - losses > gain * losses
            if not falling.any():
                break
            new = self._plain.least_squares(squares, H, on_W, codes).W
            going, last, rows = going[falling], losses[falling], rows.chosen(falling)
            W[:, going] = new[:, falling]
        return W

    @property
    def _plain(self) -> WeightedFrobenius:
        return WeightedFrobenius(self.min_weight, self.has_missing)

    def _squares(self, rows: Rows, W: Factor, H: Factor) -> tuple[Rows, np.ndarray]:
        """The rows with the weights that hold at W H, and the loss of each."""
        fitted = rows.fitted(W, H) if stored_only(rows) else W.array.T @ H.array
        out = np.empty_like(fitted), np.empty_like(fitted)
        huber(rows.values, rows.weights, fitted, out, self.threshold)
        if stored_only(rows):
            return rows.weighted(*out), rows.holding(fitted).row_sums()
        return DenseRows(out[0], DenseRows(out[1])), np.einsum("ij->i", fitted)


def _observed_pieces(rows: Rows) -> Iterator[tuple[slice, Rows]]:
    """The loss depends on every observed entry of W H."""
    return iter([(slice(None), rows)]) if stored_only(rows) else rows.pieces()
