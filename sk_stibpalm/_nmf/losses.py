"""The data terms, on one shard of rows.

In either factor x, every loss's gradient is ``product(curvature, x) - target``, and both
of these `Terms` add up over shards.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeGuard

import numpy as np

from .data.rows import Factor, Piece, Rows, SparseRows, inner
from .loops.products import affine

# Where the loss is under this share of |X|², its expansion has cancelled too many digits.
NEARLY_EXACT = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-7}


class Terms(NamedTuple):
    curvature: np.ndarray
    target: np.ndarray


class Frobenius:
    """Half the squared error. The curvature is the other factor's Gram matrix."""

    beta = 2.0

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> Terms:
        return Terms(H.gram, rows.project(H))

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: Terms | None) -> tuple:
        """The terms of H, and the loss. `codes` spares a product if it is at hand."""
        value = self.value(rows, W, H, codes or self.code_terms(rows, None, H))
        return self._curvature(rows, W), rows.gather(W), value

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        return W.gram

    def _model_norm(self, W: Factor, codes: Terms) -> float:
        return float(np.vdot(W.gram, codes.curvature))

    def value(self, rows: Rows, W: Factor, H: Factor, codes: Terms) -> float:
        total = rows.squared_norm
        square = total - 2 * inner(codes.target, W.array) + self._model_norm(W, codes)
        if square < NEARLY_EXACT[rows.dtype] * total:
            if _stored_only(rows):
                square = float(np.square(rows.values - rows.fitted(W, H)).sum(dtype=np.float64))
            elif math.prod(rows.shape) <= max(1000 * rows.n_stored, 1 << 20):
                square = sum(_squared_residual(piece, W, H) for piece in rows.pieces())
        return max(square, 0.0) / 2

    def product(self, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
        return curvature.astype(x.dtype) @ x

    def gradient(self, terms: Terms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return affine(terms.curvature, x, terms.target, scale)

    def lipschitz(self, curvature: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(curvature)[-1]) if np.isfinite(curvature).all() else np.nan


class MaskedFrobenius(Frobenius):
    """Half the squared error on the observed entries.

    Every column of a factor has its own Gram matrix, whose upper triangle is that column of
    the curvature.
    """

    def code_terms(self, rows: Rows, W: np.ndarray | None, H: Factor) -> Terms:
        assert rows.mask is not None
        return Terms(rows.mask.project(H.pairs), rows.project(H))

    def _curvature(self, rows: Rows, W: Factor) -> np.ndarray:
        assert rows.mask is not None
        return rows.mask.gather(W.pairs)

    def _model_norm(self, W: Factor, codes: Terms) -> float:
        return inner(self.product(codes.curvature, W.array), W.array)

    def product(self, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.stack([np.einsum("ji,ji->i", curvature[row], x) for row in pair_table(len(x))])

    def gradient(self, terms: Terms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        return scale * (self.product(terms.curvature, x) - terms.target)

    def lipschitz(self, curvature: np.ndarray) -> float:
        """The largest trace, which bounds every eigenvalue."""
        diagonal = pair_table(math.isqrt(2 * len(curvature))).diagonal()
        return float(curvature[diagonal].sum(axis=0).max(initial=0.0))


@cache
def pair_table(rank: int) -> np.ndarray:
    """Where entry (k, j) of a symmetric matrix lies in its packed upper triangle."""
    table = np.empty((rank, rank), np.intp)
    k, j = np.triu_indices(rank)
    table[k, j] = table[j, k] = np.arange(len(k))
    return table


def _stored_only(rows: Rows) -> TypeGuard[SparseRows]:
    return isinstance(rows.mask, SparseRows)


def _squared_residual(piece: Piece, W: Factor, H: Factor) -> float:
    part, values, seen = piece
    residual = W.array[:, part].T @ H.array - values
    if seen is not None:
        residual *= seen
    return inner(residual.T, residual.T)


@dataclass(frozen=True)
class Beta:
    """A beta-divergence, beta != 2. The curvature is the gradient's positive part.

    The terms hold at the point where they were formed and nowhere else. Fitted values count
    as at least `floor` wherever they divide.
    """

    beta: float
    floor: float

    def code_terms(self, rows: Rows, W: np.ndarray, H: Factor) -> Terms:
        return Terms(*self._pass(rows, Factor(W), H, for_codes=True)[:2])

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: Terms | None) -> tuple:
        return self._pass(rows, W, H, for_codes=False)

    def value(self, rows: Rows, W: Factor, H: Factor, codes: Terms | None) -> float:
        return self._pass(rows, W, H, for_codes=False)[2]

    def product(self, curvature: np.ndarray, x: np.ndarray) -> np.ndarray:
        return curvature.astype(x.dtype, copy=False)

    def gradient(self, terms: Terms, x: np.ndarray, scale: float = 1.0) -> np.ndarray:
        gradient = self.product(terms.curvature, x) - terms.target
        if scale != 1:
            gradient *= scale
        return gradient

    def _pass(self, rows: Rows, W: Factor, H: Factor, for_codes: bool) -> tuple:
        """The terms of one factor, and with those of H the loss."""
        if isinstance(rows, SparseRows) and self.beta == 1:
            return self._sparse_kullback_leibler(rows, W, H, for_codes)
        if _stored_only(rows):
            plus, minus, value = self._entries(rows.values, rows.fitted(W, H), None, for_codes)
            parts = rows.holding(plus), rows.holding(minus)
            return *(p.project(H) if for_codes else p.gather(W) for p in parts), value
        positive, negative = np.zeros((2, *(W if for_codes else H).array.shape), rows.dtype)
        total = 0.0
        for part, values, seen in rows.pieces():
            codes = W.array[:, part]
            plus, minus, value = self._entries(values, codes.T @ H.array, seen, for_codes)
            total += value
            for out, entries in (positive, plus), (negative, minus):
                if for_codes:
                    out[:, part] = H.sums if entries is None else H.array @ entries.T
                else:
                    out += codes.sum(axis=1)[:, None] if entries is None else codes @ entries
        return positive, negative, total

    def _sparse_kullback_leibler(
        self, rows: SparseRows, W: Factor, H: Factor, for_codes: bool
    ) -> tuple:
        negative, ratios = rows.ratio_product(W, H, self.floor, for_codes)
        if for_codes:
            return H.sums if rows.mask is None else rows.mask.project(H), negative, 0.0
        if rows.mask is None:
            positive, fitted = W.sums, float(np.vdot(W.sums, H.sums))
        else:
            positive = rows.mask.gather(W)
            fitted = inner(positive, H.array)
        return positive, negative, max(_entropy(rows.values, ratios) + fitted, 0.0)

    def _entries(
        self, x: np.ndarray, fitted: np.ndarray, seen: np.ndarray | None, for_codes: bool
    ) -> tuple:
        """fitted^(beta - 1) (None for all ones), x fitted^(beta - 2) and the divergence."""
        beta = self.beta
        floored = np.maximum(fitted, self.floor)
        ratio = x / floored
        plus, minus = seen, ratio
        if beta != 1:
            plus = floored ** (beta - 1) if seen is None else seen * floored ** (beta - 1)
            minus = ratio * plus
        if for_codes:
            return plus, minus, 0.0
        if beta == 1:
            fitted = fitted if seen is None else fitted * seen
            value = _entropy(x, ratio.copy()) + fitted.sum(dtype=np.float64)
        elif beta == 0:
            ratio = ratio if seen is None else ratio[seen > 0]
            value = (ratio - 1 - np.log(ratio)).sum(dtype=np.float64)
        else:
            own = np.power(x, beta, out=np.zeros_like(x), where=x > 0)
            terms = own + ((beta - 1) * np.where(x > 0, floored, fitted) - beta * x) * plus
            value = terms.sum(dtype=np.float64) / (beta * (beta - 1))
        return plus, minus, max(float(value), 0.0)


def _entropy(x: np.ndarray, ratios: np.ndarray) -> float:
    """The sum of ``x log(ratio) - x``. Overwrites `ratios`."""
    np.maximum(ratios, np.finfo(ratios.dtype).tiny, out=ratios)
    np.log(ratios, out=ratios)
    ratios -= 1
    ratios *= x
    return float(ratios.sum(dtype=np.float64))


Loss = Frobenius | Beta
