"""The beta-divergences other than Frobenius (Févotte and Idier, 2011)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._solver import Iterate, Move, Weights
from ..._types import Precision
from ..data.rows import Factor, Rows, SparseRows, inner, stored_only
from ..data.source import Data
from ..data.units import Units
from ..penalty import Block, tightened
from .base import Coded, Loss, Summary, Terms

# The inertia with which codes are solved.
_CODE_MOVE = Move(Weights(alpha1=0.8))


@dataclass(frozen=True)
class Beta(Loss):
    """A beta-divergence, beta != 2. The curvature is the gradient's positive part.

    The terms hold at the point where they were formed and nowhere else. Fitted values count
    as at least `floor` wherever they divide.
    """

    beta: float
    floor: float = 0.0

    def check(self, data: Data) -> None:
        if self.beta <= 0 and data.survey.least == 0:
            raise ValueError(
                "When beta_loss <= 0 and X contains zeros, the solver may diverge. Add a small "
                "value to X, mark zeros as unobserved with missing_values=0, or use a positive "
                "beta_loss."
            )

    def precision(self, data: Data, tol: float) -> Precision:
        return super().precision(data, tol) if 1 <= self.beta <= 2 else np.float64

    def bound_to(self, data: Data, units: Units) -> Loss:
        # Under beta < 1 small values matter as much as large ones, so the floor is below them all.
        least = min(data.survey.least / units.of_X, 1.0) if self.beta < 1 else 0.0
        return replace(self, floor=max(1e-9 * (least or 1.0), 1e-30))

    def reported(self, units: Units) -> Loss:
        """With scikit-learn's floor, for data of its scale."""
        floor = float(np.finfo(np.float32).eps) / max(units.of_X, 1.0)
        return replace(self, floor=floor) if self.beta >= 1 else self

    def code_terms(self, rows: Rows, W: np.ndarray, H: Factor) -> Terms:
        return Summary(*self._pass(rows, Factor(W), H, for_codes=True)).terms

    def summarize(self, rows: Rows, W: Factor, H: Factor, codes: Terms | None) -> Summary:
        return Summary(*self._pass(rows, W, H, for_codes=False))

    def solve_codes(self, rows: Rows, H: Factor, block: Block, tol: float) -> Coded:
        W, limit = Iterate.at(_even_codes(rows, H)), block.penalty.limit
        steps = max(round(-15 * math.log10(max(tol, 1e-12))), 30) if tol < math.inf else 20
        # A fixed schedule, since a guard or a stopping rule would tie the rows together.
        block = replace(block, revives_zeros=False)
        for k in range(steps):
            if limit is not None:
                block = block.with_limit(tightened(block.rank, limit, 3 * k / steps - 1))
            move = _CODE_MOVE if 1 < k < 0.9 * steps else Move()
            W = self.step(block, W, self.code_terms(rows, W.now, H), move, block.order(None))
        return Coded(W.now, None)

    def _pass(self, rows: Rows, W: Factor, H: Factor, for_codes: bool) -> tuple:
        """The terms of one factor, and with those of H the loss."""
        if isinstance(rows, SparseRows) and self.beta == 1:
            return self._sparse_kullback_leibler(rows, W, H, for_codes)
        if stored_only(rows):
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


def _even_codes(rows: Rows, H: Factor) -> np.ndarray:
    """Equal codes that give each row its own sum."""
    column_sums = H.array.sum(axis=0, keepdims=True)
    wanted = rows.project(Factor(np.ones_like(column_sums)))
    given = column_sums.sum() if rows.mask is None else rows.mask.project(Factor(column_sums))
    level = np.divide(wanted, given, out=np.zeros_like(wanted), where=given > 0)
    return (H.sums > 0) * level
