"""The beta-divergences other than Frobenius (Févotte and Idier, 2011)."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._runtime.threads import split_range
from ..._solver import InertialWeights, Iterate, StepParameters
from ..._types import Chunk, Precision
from ..constraints import Constraint, ElasticNet, NonNegative
from ..data.rows import DenseRows, Factor, Rows, SparseRows, stored_only, unweighted
from ..data.sources import Data
from ..data.units import Units, unread
from ..kernels import newton
from ..kernels.beta import differentiate_all, entropy
from ..kernels.dense import divergence_terms, inner
from ..updates import SMALLEST, Multiplicative, Zeros
from .base import SMALL, Coded, GradientTerms, Loss, Summary, row_means

# A fitted value counts as at least this share of its entry of X, and at least the floor.
_SHARE = 1e-9
_FLOORS = {np.float32: 1e-30, np.float64: 1e-150}
# The least value, as a share of the largest, that float32 can weigh as much as the largest.
_FLOAT32_RANGE = 1e-19
# The same for the largest value of a row that is to get its own best code.
_TINY_ROW = 1e-10
# The inertia of the multiplicative steps that bring a code within reach of Newton's method.
_APPROACH = [StepParameters(InertialWeights(a)) for a in (0.5, 0.5, 0.6, 0.7, 0.7, 0.7, 0.7, 0.0)]
# After them, a component that shrinks and explains under this share of a row is dropped.
_SLIGHT = 1e-3


@dataclass(frozen=True)
class Beta(Loss):
    """The curvature is the gradient's positive part. The terms hold at one point only."""

    beta: float
    floor: float = 0.0
    share: float = _SHARE
    cut: float = 0.0  # Entries of X up to this count as zeros in the value.

    @cached_property
    def form(self) -> np.ndarray:
        return np.array([self.beta, self.floor, self.share, self.cut])

    def check(self, data: Data) -> None:
        if self.beta <= 0 and data.stats.least == 0:
            raise ValueError(
                "When beta_loss <= 0 and X contains zeros, the solver may diverge. Add a small "
                "value to X, mark zeros as unobserved with missing_values=0, or use a positive "
                "beta_loss."
            )

    def exact_norms(self, bregman: str, has_entry_weights: bool, squares: bool) -> tuple[int, ...]:
        return (1,) if self.beta == 1 and not (has_entry_weights or squares) else ()

    def precision(self, data: Data, tol: float, small: int = SMALL) -> Precision:
        narrow = data.stats.least > _FLOAT32_RANGE * data.stats.most
        ample = 0.5 <= self.beta <= 2 or (0 <= self.beta < 0.5 and narrow)
        return super().precision(data, tol, small) if ample else np.float64

    def coding_units(self, data: Data, tol: float, H: np.ndarray) -> Units:
        dtype, bar = super().coding_units(data, tol, H).dtype, _TINY_ROW * data.stats.most
        if dtype == np.float32 and data.stats.least < bar:
            tiny = data.shard(unread, len(H)).total(lambda block: _tiny_rows(block.X, bar))
            dtype = np.float64 if tiny else dtype
        return Units.choose(data, dtype, False, H)

    def bound_to(self, data: Data, units: Units) -> Loss:
        # The floor's most negative power must leave room for sums.
        return replace(self, floor=_FLOORS[units.dtype] ** (1 / max(1 - self.beta, 1)))

    def reported(self, units: Units) -> Loss:
        """With scikit-learn's floor, for data of its scale."""
        if self.beta < 1 or self.cut:
            return self
        return replace(self, floor=float(np.finfo(np.float32).eps) / max(units.of_X, 1.0))

    def code_terms(self, rows: Rows, W: np.ndarray, H: Factor) -> GradientTerms:
        return self._pass(rows, Factor(W), H, True, False).terms

    def measure_codes(self, rows: Rows, W: Factor, H: Factor) -> Summary:
        return self._pass(rows, W, H, True, True)

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> GradientTerms:
        return self._pass(rows, W, H, False, False).terms

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: GradientTerms | None) -> Summary:
        return self._pass(rows, W, H, False, True)

    def _pass(self, rows: Rows, W: Factor, H: Factor, for_codes: bool, measure: bool) -> Summary:
        """The terms of one factor, and the loss if `measure`."""
        if isinstance(rows, DenseRows):
            return self._dense(rows, W, H, for_codes, measure)
        if self.beta == 1:
            return self._sparse_kullback_leibler(rows, W, H, for_codes, measure)
        if stored_only(rows):
            assert rows.weights is not None
            minus, values, plus = rows.fitted(W, H), rows.values, rows.weights.copy()
            if W.sample_weight is not None:
                values, plus = rows.weighted_by_sample(values), rows.weighted_by_sample(plus)
            value = differentiate_all(values, minus, plus, self.form)
            first, second = (rows.holding(p) for p in (plus, minus))
            if for_codes:
                return Summary(first.dot_Xt(H), second.dot_Xt(H), max(value, 0.0))
            return Summary(first.dot_X(W), second.dot_X(W), max(value, 0.0))
        # This loss depends on every entry of W H.
        terms, value = np.zeros((2, *(W if for_codes else H).array.shape), rows.dtype), 0.0
        for part, piece in rows.pieces():
            found = self._dense(piece, W.part(part), H, for_codes, measure)
            terms[:, :, part if for_codes else slice(None)] += found.terms
            value += found.value
        return Summary(terms[0], terms[1], value)

    def _dense(
        self, rows: DenseRows, W: Factor, H: Factor, for_codes: bool, measure: bool
    ) -> Summary:
        own, other = (W.array, H) if for_codes else (H.array, W)
        minus, constant = np.empty_like(own), self.beta == 1 and rows.weight_matrix is None
        plus = minus[:0] if constant else np.empty_like(own)
        tiles, factors = rows.tiles[not for_codes], (own, other.array)
        terms = factors, self.form, measure, (plus, minus), other.sample_weight
        value = divergence_terms(rows.arrays, tiles, for_codes, *terms)
        value = value if value > 0 or self.cut else value * 0
        return Summary(other.sums if constant else plus, minus, value)

    def _sparse_kullback_leibler(
        self, rows: SparseRows, W: Factor, H: Factor, for_codes: bool, measure: bool
    ) -> Summary:
        own, other = (W, H) if for_codes else (H, W)
        minus, ratios = rows.ratio_product(W, H, (self.floor, self.share), for_codes)
        if rows.weight_matrix is None:
            plus = other.sums
        else:
            plus = (
                rows.weight_matrix.dot_Xt(H)
                if for_codes
                else rows.weight_matrix.dot_X(W.weighted_by_sample)
            )
        if not measure:
            return Summary(plus, minus, 0.0)
        fitted = inner(plus, own.sums if rows.weight_matrix is None else own.array)
        if rows.weights_vary and rows.weights is not None:
            ratios = unweighted(ratios, rows.weights)
        return Summary(
            plus, minus, max(entropy(rows.weighted_by_sample(rows.values), ratios) + fitted, 0.0)
        )

    def solve_codes(self, rows: Rows, H: Factor, on_W: Constraint, tol: float) -> Coded:
        """A fixed series of multiplicative steps, and then Newton's method on each row."""
        if isinstance(rows, SparseRows) and self.beta != 1 and not stored_only(rows):
            pieces = [self.solve_codes(piece, H, on_W, tol).W for _, piece in rows.pieces()]
            return Coded(np.hstack(pieces), None)
        (l1, l2, limit), rank = on_W.fused[:3], len(H.array)
        free, zeros = ElasticNet(NonNegative(), l1, l2), Zeros(least=SMALLEST[rows.dtype.type])
        iterate = Iterate.at(_even_codes(rows, H))
        for move in _APPROACH:
            terms = self.code_terms(rows, iterate.current, H)
            if move is _APPROACH[-1]:
                zeros = zeros._replace(share=_SLIGHT / rank)
            iterate = Multiplicative(zeros, self.power).advance(free, iterate, terms, move)
        W = iterate.current
        numbers = l1, l2, min(10 * tol, 1.0), float(np.finfo(W.dtype).eps)
        problem = (terms.lhs, self.form, numbers, limit or rank)
        if isinstance(rows, DenseRows):
            solve, longest = partial(newton.solve_dense, rows.arrays, H.array), rows.shape[1]
        else:
            weights = rows.weights if rows.weights_vary else rows.values[:0]
            solve = partial(newton.solve_sparse, (*rows.csr, weights), H.packed)
            longest = int(np.diff(rows.indptr).max(initial=0))

        def some_codes(*part: int) -> None:
            solve(problem, W, newton.spaces_for(rank, longest, W.dtype), part)

        entries = rows.n_stored // max(W.shape[1], 1)
        split_range(some_codes, W.shape[1], 20 * rank * (entries + 8 * rank))
        return Coded(W, None)


def _tiny_rows(chunk: Chunk, bar: float) -> int:
    """How many rows have a positive value, but none above `bar`."""
    if isinstance(chunk, np.ndarray):
        largest = np.fmax.reduce(chunk, axis=1)
    else:
        starts = chunk.indptr[:-1]
        largest = np.fmax.reduceat(chunk.data, starts[starts < chunk.indptr[1:]])
    return int(np.count_nonzero((largest > 0) & (largest < bar)))


def _even_codes(rows: Rows, H: Factor) -> np.ndarray:
    """Codes with which every component explains as much, and about the row's own sum."""
    scales = np.divide(1 / H.array.shape[0], H.sums, out=0 * H.sums, where=H.sums > 0)
    return scales * (row_means(rows) * rows.shape[1])
