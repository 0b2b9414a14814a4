"""Half the squared error, with and without unobserved entries."""

import math

import numpy as np

from ..._solver import Adaptive, Weights
from ..constraints import Constraint
from ..data.factor import pair_product, pair_table
from ..data.rows import DenseRows, Factor, Rows, stored_only
from ..data.source import Data
from ..data.units import Units
from ..geometries import ColumnGram, Gram, sweep_order
from ..loops.products import affine, inner
from .base import SMALL, Coded, Loss, Patience, Summary, Terms

# Where the loss is under this share of |X|², its expansion has cancelled too many digits.
_NEARLY_EXACT = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-7}
# Sweeps that find most of a code's support before it is solved exactly.
_FIRST_SWEEPS = 12
# What a singular system gets on its diagonal, as a share of each component's squared norm. With
# holes it is larger, since a component that a row barely shows could get any code.
_RIDGE = 1e-12
_MASKED_RIDGE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-8}

# In the Gram geometry only alpha - gamma moves the exact minimiser, and gamma alone moves the
# point from which the sweeps start.
_EXACT_INERTIA = Adaptive(Weights(1.0, 0.1, 0.4, 0.0))
# Short steps with heavy inertia average the noise of many batches.
_SGD_INERTIA = Adaptive(Weights(0.6, 0.2, 0.0, 0.0), start=1.0, most=1.0)
# A stale correction and a heavy ball oscillate, unless the gradient is taken ahead.
_CORRECTED_INERTIA = Adaptive(Weights(0.6, 0.2, 0.6, 0.2), start=1.0, most=1.0)


class Frobenius(Loss):
    """The curvature is the other factor's Gram matrix."""

    beta = 2.0
    bregman = "gram"
    quadratic = True
    patience = Patience(0.25, 4.0)
    forgetting = 8
    small, expense = SMALL, 1
    gram = Gram

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> Terms:
        return Terms(H.gram, rows.project(H))

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: Terms | None) -> Summary:
        value = self.value(rows, W, H, codes)
        return Summary(self._curvature(rows, W), rows.gather(W), value)

    def component_terms(self, rows: Rows, W: Factor, H: Factor) -> Terms:
        return Terms(self._curvature(rows, W), rows.gather(W))

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        return W.gram

    def _model_norm(self, W: Factor, codes: Terms) -> float:
        return inner(W.gram, codes.curvature)

    def value(self, rows: Rows, W: Factor, H: Factor, codes: Terms | None) -> float:
        codes = codes or self.code_terms(rows, None, H)
        square = rows.squared_norm - 2 * inner(codes.target, W.array) + self._model_norm(W, codes)
        if square < 2 * self.nearly_exact(rows):
            if stored_only(rows):
                square = float(np.square(rows.values - rows.fitted(W, H)).sum(dtype=np.float64))
            elif math.prod(rows.shape) <= max(1000 * rows.n_stored, 1 << 20):
                square = sum(_squared_residual(*piece, W, H) for piece in rows.pieces())
        return max(square, 0.0) / 2

    def nearly_exact(self, rows: Rows) -> float:
        """The loss under which it must be summed entry by entry."""
        return _NEARLY_EXACT[rows.dtype] * rows.squared_norm / 2

    def product(self, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
        return curvature.astype(x.dtype) @ x

    def gradient(self, terms: Terms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return affine(terms.curvature, x, terms.target, scale)

    def lipschitz(self, curvature: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(curvature)[-1]) if np.isfinite(curvature).all() else np.nan

    def solve_codes(self, rows: Rows, H: Factor, on_W: Constraint, tol: float) -> Coded:
        terms = self.code_terms(rows, None, H)
        target, exact = terms.target, H.exact_gram
        shared = self.gram is Gram
        order = sweep_order(len(target), _FIRST_SWEEPS, 0, 0)
        geometry = self.gram(exact if shared else terms.curvature, on_W, order, of_codes=True)
        # The sweeps only supply a guess, for which float32 is enough and twice as quick.
        slope = np.negative(target, dtype=np.float32 if shared and target.size > 1 << 13 else None)
        guess = geometry.sweep(np.zeros_like(slope), slope, 1.0)
        # Each component is judged whole, not by what this row happens to show of it.
        ridge = exact.diagonal() * (_RIDGE if shared else _MASKED_RIDGE[target.dtype])
        return Coded(geometry.solve(target, guess, ridge).T.astype(target.dtype, order="C"), terms)

    def inertia(self, bregman: str, estimator: str) -> Adaptive | None:
        if bregman == "gram":
            return {"full": _EXACT_INERTIA, "sgd": _SGD_INERTIA}.get(estimator, _CORRECTED_INERTIA)
        return super().inertia(bregman, estimator) if bregman == "multiplicative" else None

    def exact_norms(self, bregman: str, masked: bool, squares: bool) -> tuple[int, ...]:
        return () if bregman == "multiplicative" or (masked and bregman == "gram") else (1, 2)

    def bound_to(self, data: Data, units: Units) -> Loss:
        return MaskedFrobenius() if data.masked else Frobenius()

    def unmasked(self) -> Loss:
        return Frobenius()

    def coding_units(self, data: Data, tol: float, H: np.ndarray) -> Units:
        # An exact solve would magnify the rounding of a float32 product.
        exact = data.masked or self.precision(data, tol) == np.float64
        return Units.choose(data, np.float64 if exact else data.result_dtype, True, H)

    def baseline(self, rows: Rows) -> float:
        return rows.squared_norm / 2

    def float32_noise(self, baseline: float) -> float:
        return _NEARLY_EXACT[np.dtype(np.float32)] * baseline

    def averaged(self, past: Terms, new: Terms, masked: bool) -> tuple[Loss, Terms, Terms]:
        def by_column(terms: Terms, packed: bool) -> Terms:
            if packed:
                return terms
            triangle = terms.curvature[np.triu_indices(len(terms.target))]
            return terms._replace(curvature=np.repeat(triangle[:, None], new.target.shape[1], 1))

        holes = self.gram is ColumnGram
        if not (masked or holes):
            return self, past, new
        return MaskedFrobenius(), by_column(past, masked), by_column(new, holes)

    def moved(self, terms: Terms, H: np.ndarray, on_H: Constraint) -> Terms:
        return terms

    def rescaled(self, terms: Terms, lengths: np.ndarray) -> Terms:
        pairs = np.outer(lengths, lengths)
        if self.gram is ColumnGram:
            pairs = pairs[np.triu_indices(len(lengths))][:, None]
        return Terms(terms.curvature * pairs, terms.target * lengths[:, None])


class MaskedFrobenius(Frobenius):
    """Half the squared error on the observed entries.

    Every column of a factor has its own Gram matrix, whose upper triangle is that column of
    the curvature.
    """

    gram = ColumnGram

    def curvature_size(self, rank: int) -> int:
        return 2 * rank * rank

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> Terms:
        assert rows.mask is not None
        return Terms(rows.mask.project(H.pairs), rows.project(H))

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        assert rows.mask is not None
        return rows.mask.gather(W.pairs)

    def _model_norm(self, W: Factor, codes: Terms) -> float:
        return inner(self.product(codes.curvature, W.array), W.array)

    def product(self, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
        return pair_product(curvature, x)

    def gradient(self, terms: Terms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return scale * (self.product(terms.curvature, x) - terms.target)

    def lipschitz(self, curvature: np.ndarray) -> float:
        """The largest trace, which bounds every eigenvalue."""
        diagonal = pair_table(math.isqrt(2 * len(curvature))).diagonal()
        return float(curvature[diagonal].sum(axis=0).max(initial=0.0))


def _squared_residual(part: slice, piece: DenseRows, W: Factor, H: Factor) -> float:
    residual = W.array[:, part].T @ H.array - piece.values
    if piece.mask is not None:
        residual *= piece.mask.values
    return inner(residual, residual)
